"""Truncation to a fixed rank, which minimises the Frobenius error. Traceable and differentiable.

A sweep projects each bond on a basis. Its *carry* holds the sites behind it in that basis, and extending the carry by
one site gives the `matrix` of the next bond. The *guide* is the carry of an earlier sweep from the other end: it tells
what the sites ahead make of the bond. The new basis holds the dominant directions of `matrix @ guide.T`.

Slots that these leave free take directions of the matrix that have no weight now but can gain it, as those of `b` do in
`a + s b` at s = 0. That is what keeps derivatives right there.

Factors multiply the first core of a train. So the last sweep runs towards it, and leaves all weight in it again.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Integer

from jaxqtt.arrays import Array, Matrix, RealScalar, TracedMatrix, adjoint, is_traced, namespace
from jaxqtt.devices import accelerator, full_precision
from jaxqtt.errors import require_memory
from jaxqtt.progress import activity
from jaxqtt.tt.doubts import Doubts, has_exact_rank, has_tie, numerical_rank, with_doubts
from jaxqtt.tt.factors import Factors, as_plain_cores, extend, mirrored, widest_ranks
from jaxqtt.tt.shapes import Core, Cores
from jaxqtt.tt.subspace import dominant_basis, left_singular, moving_basis

# A singular value counts as clearly non-zero from this multiple of the noise on.
_CLEARLY = 1e3
# From a bond's number, its matrix and its rank: the basis, and the doubts about its derivatives if it has any.
_Choice = Callable[[int, Matrix, int], tuple[Matrix, Doubts | None]]


def size_of(values: Inexact[Array, "..."], axis: int | None = None) -> RealScalar | Float[Array, " columns"]:
    """A constant power of two near the largest magnitude. Dividing by it keeps long trains from overflowing."""
    xp = namespace(values)
    largest = xp.abs(values if xp is np else jax.lax.stop_gradient(values)).max(axis=axis)
    return xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1] - 1)


@full_precision
def gram_factors(cores: Cores) -> tuple[list[Matrix], list[RealScalar]]:
    """For each bond from left to right, the sites behind it in an orthonormal basis, and the size divided out of it.

    The last bond is the end of the train, where the factor's magnitude times all sizes is the norm.
    """
    factors: list[Matrix] = [np.ones((1, 1), cores[0].dtype)]
    sizes = []
    for core in as_plain_cores(cores):
        matrix = (factors[-1] @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        if isinstance(matrix, np.ndarray):
            factor: Matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
        else:
            factor = adjoint(dominant_basis(matrix / size_of(matrix, axis=0), matrix.shape[1])) @ matrix
        sizes.append(size_of(factor))
        factors.append(factor / sizes[-1])
    return factors[1:], sizes


def _spare_directions(matrix: Matrix, dominant: TracedMatrix) -> tuple[TracedMatrix, Integer[jax.Array, ""]]:
    """Constant, orthonormal columns for what the matrix spans outside `dominant`, and how many there would be."""
    matrix, dominant = jax.lax.stop_gradient((matrix, dominant))
    # One column more than there are slots shows whether all directions find room.
    if matrix.shape[1] > dominant.shape[1] + 1:
        matrix = matrix @ _sketch(matrix, dominant.shape[1] + 1)
    scale = jnp.linalg.norm(matrix)
    u, singular = left_singular(matrix - dominant @ (adjoint(dominant) @ matrix))
    count = numerical_rank(singular, scale)
    return u * (np.arange(len(singular)) < count), count


def _sketch(matrix: Matrix, columns: int) -> TracedMatrix:
    """Fixed numbers without structure. A formula compiles much faster than a random generator."""
    row, column = (jnp.arange(1, size + 1, dtype=matrix.real.dtype) for size in (matrix.shape[1], columns))
    return jnp.sin(jnp.outer(jnp.sqrt(2 * row) + row, jnp.sqrt(3 * column) + column))


@functools.partial(jax.jit, static_argnames="rank")
def _traced_basis(matrix: TracedMatrix, guide: TracedMatrix, rank: int) -> tuple[TracedMatrix, Doubts]:
    weighted = matrix @ guide.T
    u, singular = left_singular(weighted)
    rank = min(rank, len(singular))
    dominant, used = moving_basis(rank, weighted, u, singular, singular[0]), numerical_rank(singular)
    spare, wanted = _spare_directions(matrix, dominant)
    slots = np.arange(rank)
    spare = jnp.where(slots < used, 0, spare[:, jnp.maximum(slots - used, 0)])
    # The spare directions stay orthogonal to the dominant ones as these move.
    basis = dominant + spare - dominant @ (adjoint(dominant) @ spare)
    guide_singular, is_deficient = left_singular(guide)[1], has_exact_rank(singular, rank)
    # Directions that only the guide has are without weight on this side of the bond, and cannot be kept.
    is_lost = (used + wanted > rank) | (numerical_rank(guide_singular, _CLEARLY * guide_singular[0]) > used)
    first = has_tie(singular, rank) | (is_deficient & is_lost)
    return basis, jnp.stack([first, is_deficient | has_exact_rank(guide_singular, len(guide_singular))])


def _guided_basis(matrix: Matrix, guide: Matrix, rank: int) -> tuple[Matrix, Doubts | None]:
    if namespace(matrix, guide) is np:
        return dominant_basis(matrix @ guide.T, rank, drop_null=True), None
    return _traced_basis(matrix, guide, rank)


class _Swept(NamedTuple):
    cores: list[Core]
    carries: list[Matrix]
    doubts: list[Doubts]


def _sweep(factors: Factors, ranks: Sequence[int], choose: _Choice, whole: float = math.inf) -> _Swept:
    """From left to right, over as many bonds as there are `ranks`. Up to `whole` rows that fit are all kept."""
    swept = _Swept([], [], [])
    carry: Matrix = np.ones((1, 1), factors.first[0].dtype)
    basis: Matrix
    for bond, (first, second, rank) in enumerate(zip(*factors, ranks)):
        matrix, incoming = extend(carry, first, second), len(carry)
        if len(matrix) <= min(rank, whole):
            basis, carry = np.eye(len(matrix), dtype=matrix.dtype), matrix
        else:
            basis, doubts = choose(bond, matrix, rank)
            carry = adjoint(basis) @ matrix
            swept.doubts.extend([] if doubts is None else [doubts])
        size = size_of(carry)
        swept.cores.append((basis * size).reshape(incoming, -1, basis.shape[1]))
        swept.carries.append(carry := carry / size)
    return swept


def _guided_by(guides: Sequence[Matrix]) -> _Choice:
    """`guides` are the carries of a sweep in the other direction."""
    return lambda bond, matrix, rank: _guided_basis(matrix, guides[-1 - bond], rank)


def identities(dims: Sequence[int], dtype: np.dtype) -> list[Core]:
    """Cores that hand the digits of the last sites to the bond before them."""
    sizes = [math.prod(dims[site:]) for site in range(len(dims))]
    return [np.eye(size, dtype=dtype).reshape(size, dim, -1) for size, dim in zip(sizes, dims)]


def _exact_tail(factors: Factors, carry: Matrix, start: int) -> list[Core]:
    """The sites from `start` on, on the smallest bonds that their shapes allow. This is linear in every core."""
    dims, ranks, end, cores = factors.dims, factors.ranks(math.inf), len(factors.dims), []
    while end > start + 1 and ranks[end - 2] == math.prod(dims[end - 1 :]):
        end -= 1
    for site in range(start, end - 1):
        matrix, incoming = extend(carry, factors.first[site], factors.second[site]), len(carry)
        identity = np.eye(min(matrix.shape), dtype=matrix.dtype)
        core, carry = (identity, matrix) if len(matrix) <= matrix.shape[1] else (matrix, identity)
        cores.append(core.reshape(incoming, dims[site], -1))
    ahead: Matrix = np.ones((1, 1), factors.first[0].dtype)
    for first, second in zip(*(mirrored(own[end:]) for own in factors)):
        # The new digit is the most significant one.
        extended = extend(ahead, first, second).reshape(len(ahead), -1, first.shape[-1] * second.shape[-1])
        ahead = extended.swapaxes(0, 1).reshape(-1, extended.shape[2])
    centre = extend(carry, factors.first[end - 1], factors.second[end - 1]) @ ahead.T
    return [*cores, centre.reshape(len(carry), dims[end - 1], -1), *identities(dims[end:], centre.dtype)]


@full_precision
def _truncated(factors: Factors, max_rank: int, limit: int, guides_for: Callable[[], Sequence[Matrix]]) -> list[Core]:
    """The last sweep, from right to left, as far as a bond exceeds `max_rank`. It truncates to `limit`."""
    backward = factors.mirrored()
    count = max((bond + 1 for bond, rank in enumerate(backward.ranks(math.inf)) if rank > max_rank), default=0)
    # A bond that is rounded afterwards must not hide which of its directions can gain weight.
    swept = _sweep(backward, backward.ranks(limit)[:count], _guided_by(guides_for() if count else ()), whole=max_rank)
    carry = swept.carries[-1] if count else np.ones((1, 1), factors.first[0].dtype)
    first, *rest = _exact_tail(backward, carry, count)
    return mirrored([*swept.cores, with_doubts(first, swept.doubts), *rest])


def has_spare_bonds(cores: Cores) -> bool:
    """Whether a bond is larger than the number of points on one side of it."""
    dims = [math.prod(core.shape[1:-1]) for core in cores]
    return any(core.shape[-1] > widest for core, widest in zip(cores, widest_ranks(dims, math.inf)))


@full_precision
def on_smallest_bonds(cores: Cores) -> list[Core]:
    """The same tensor, with no bond larger than the number of points on either side of it."""
    return _exact_tail(Factors.of_one(cores), np.ones((1, 1), cores[0].dtype), 0)


@activity("rounding")
def round_to_rank(cores: Cores, max_rank: int) -> list[Core]:
    """The TT-SVD truncation."""
    if all(core.shape[2] <= max_rank for core in cores):
        return list(cores)
    return _truncated(Factors.of_one(cores), max_rank, max_rank, lambda: gram_factors(cores)[0][:-1])


def _zip_up(factors: Factors) -> _Choice:
    """A first guess from each factor's own weights on a bond, without knowing what their product makes of it."""
    firsts, seconds = (gram_factors(mirrored(cores))[0][-2::-1] for cores in factors)

    def choose(bond: int, matrix: Matrix, rank: int) -> tuple[Matrix, None]:
        first, second = firsts[bond], seconds[bond]
        by_second = (matrix.reshape(-1, second.shape[1]) @ second.T).reshape(len(matrix), first.shape[1], -1)
        weighted: Matrix = (first @ by_second).reshape(len(matrix), -1)
        if weighted.shape[1] > 8 * len(matrix) and weighted.size > 2**16:
            # Half the digits are lost here, and the following sweeps restore them.
            weighted = weighted / size_of(weighted)
            weighted = weighted @ adjoint(weighted)
        return dominant_basis(weighted, rank, drop_null=True), None

    return choose


@activity("multiplying")
def contract_to_rank(first: Cores, second: Cores, max_rank: int) -> list[Core]:
    """Zip-up and one variational sweep each way, a little above `max_rank`, at O(χ⁴)."""
    factors, rank = Factors(first, second), max_rank + max_rank // 5 + 6
    device = accelerator() if is_traced(factors) else None
    require_memory(f"a product at rank {max_rank}", factors.working_memory(rank), "lower the ranks", device)

    def guides() -> list[Matrix]:
        ranks, backward = factors.ranks(rank), factors.mirrored()
        return _sweep(factors, ranks, _guided_by(_sweep(backward, ranks[::-1], _zip_up(backward)).carries)).carries

    return _truncated(factors, max_rank, rank, guides)


@full_precision
def split_dense(array: Inexact[Array, "*dims"], max_rank: int | None = None) -> list[Core]:
    """Cores of a dense array, one site per axis; exact unless `max_rank` truncates."""
    cores: list[Core] = []
    doubts: list[Doubts] = []
    rest, limit = array.reshape(1, -1), max_rank or array.size
    for site, size in enumerate(array.shape[:-1]):
        matrix = rest.reshape(len(rest) * size, -1)
        if isinstance(matrix, np.ndarray) or len(matrix) <= min(limit, matrix.shape[1]):
            basis = dominant_basis(matrix, limit)
        elif matrix.shape[1] <= limit:
            last = with_doubts(matrix.reshape(len(rest), size, -1), doubts)
            return [*cores, last, *identities(array.shape[site + 1 :], array.dtype)]
        else:
            u, singular = left_singular(matrix)
            basis, is_deficient = moving_basis(limit, matrix, u, singular, singular[0]), has_exact_rank(singular, limit)
            doubts.append(jnp.stack([is_deficient | has_tie(singular, limit), is_deficient]))
        cores.append(basis.reshape(len(rest), size, -1))
        rest = adjoint(basis) @ matrix
    return [*cores, with_doubts(rest[:, :, None], doubts)]
