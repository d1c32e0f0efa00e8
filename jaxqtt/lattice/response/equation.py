"""The dual Bethe-Salpeter equation at one ω: compiled, mapped over q, and differentiable in the energies of
the band.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jaxqtt.arrays import Array, is_traced, unbatched_on_cpu
from jaxqtt.devices import accelerator, free_memory, full_precision
from jaxqtt.errors import require_memory
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.threads import in_threads

# Momenta that are solved together. A CPU keeps its matrices in the cache, and an accelerator wants many.
_AT_ONCE_ON_CPU, _AT_ONCE_ON_ACCELERATOR = 16, (4, 16, 64, 256, 1024, 4096)
_GROUPS_PER_CALL = 8
# On an accelerator, the matrices of one call take at most this many bytes. A momentum holds so many of them at once.
_BYTES_AT_ONCE, _MATRICES_PER_MOMENTUM = 2e9, 4


class Rung(NamedTuple):
    """The impurity's side of the equation, on nodes of ν. The second half of them are -ω - ν of the first.

    `vertex` is T F, summed against the polynomial of each node. `right` is ℓ, `left` is T ℓ′ with the weights of the
    sum, and `local` is the impurity's χ. For the first half, `lines` are those at -ν and -ν - ω, and `local_bubble` is
    g g.
    """

    vertex: Complex[Array, "nodes nodes"]
    right: Complex[Array, " nodes"]
    left: Complex[Array, " nodes"]
    local: Inexact[Array, ""]
    lines: Complex[Array, "half 2"] | None = None
    local_bubble: Complex[Array, " half"] | None = None


class Ladders(NamedTuple):
    """χ_q and ℓ_q. At ω = 0, `has_crossed` says that an odd number of the eigenvalues of F Π lie above 1."""

    susceptibility: Complex[Array, " points"]
    legs: Complex[Array, "points nodes"]
    has_crossed: Bool[Array, " points"]


@jax.jit
def _bubbles(
    rung: Rung, energies: Float[Array, "*mesh"], points: Int[Array, " points"]
) -> Complex[Array, "points nodes"]:
    indices = jnp.unravel_index(points, energies.shape)

    # Recomputing in the backward pass keeps the memory of a gradient at one mesh too.
    @jax.checkpoint
    def of_node(node: tuple[Complex[Array, "2"], Complex[Array, ""]]) -> Complex[Array, "2 points"]:
        (first, second), local = node
        pairs = jnp.fft.ifftn(jnp.fft.ifftn(1 / (first - energies)) * jnp.fft.fftn(1 / (second - energies))) - local
        # Exchanging the two lines and reversing their frequencies gives the conjugate at -q.
        return jnp.stack([pairs[indices], pairs[tuple(-index for index in indices)].conj()])

    return jax.lax.map(of_node, (rung.lines, rung.local_bubble)).transpose(2, 1, 0).reshape(len(points), -1)


def bubbles(
    rung: Rung, energies: Float[Array, "*mesh"], points: Int[np.ndarray, " points"]
) -> Complex[Array, "points nodes"]:
    """Π_q / T at these points of the mesh. One frequency is transformed at a time."""
    few = _AT_ONCE_ON_CPU * _GROUPS_PER_CALL
    found = _bubbles(rung, energies, np.pad(points, (0, max(0, few - len(points)))))
    return (found if is_traced(found) or accelerator() else np.asarray(found))[: len(points)]


def bubbles_between(
    rung: Rung, mesh: Mesh, momenta: Float[np.ndarray, "points dimension"], shift: Sequence[float] | None = None
) -> Complex[np.ndarray, "points nodes"]:
    """Π_q / T at any momenta, each by its own sum over the mesh. `shift` is that of `Mesh.energies`."""
    assert rung.lines is not None and rung.local_bubble is not None
    lines, origin = np.asarray(rung.lines), np.zeros(len(mesh.shape)) if shift is None else np.array(shift)
    energies = np.ravel(mesh.energies(origin.tolist()))

    def half(momentum: Float[np.ndarray, " dimension"]) -> Complex[np.ndarray, " half"]:
        moved = np.ravel(mesh.energies((origin + momentum * mesh.shape / (2 * np.pi)).tolist()))
        return np.array([np.mean(1 / ((first - energies) * (second - moved))) for first, second in lines])

    def whole(momentum: Float[np.ndarray, " dimension"]) -> Complex[np.ndarray, " nodes"]:
        forward = half(momentum) - rung.local_bubble
        backward = forward if mesh.lattice.is_real else half(-momentum) - rung.local_bubble
        return np.concatenate([forward, backward.conj()])

    return np.stack(list(in_threads(whole, list(momenta))))


def bubbles_at(bubble: Complex[Array, "points nodes"], rows: Int[np.ndarray, " rows"]) -> Complex[Array, "rows nodes"]:
    """On a device, plain indexing would compile seven programs for each shape."""
    return bubble[rows] if isinstance(bubble, np.ndarray) else jnp.take(bubble, rows, axis=0)


def _ladder(rung: Rung, bubble: Complex[jax.Array, " nodes"]) -> Ladders:
    """At one q. One factorisation serves the solution, its derivatives and the determinant."""
    size, loop = len(bubble), rung.vertex * bubble
    matrix = jax.lax.stop_gradient(jnp.eye(size) - loop)
    factors = unbatched_on_cpu(lambda own: jax.scipy.linalg.lu_factor(own), matrix)

    def solver(trans: int) -> jax.tree_util.Partial:
        def solved(lu: jax.Array, pivots: jax.Array, values: jax.Array) -> jax.Array:
            return jax.scipy.linalg.lu_solve((lu, pivots), values, trans)

        return jax.tree_util.Partial(lambda _, values: unbatched_on_cpu(solved, *factors, values))

    legs = jax.lax.custom_linear_solve(lambda own: own - rung.vertex @ (bubble * own), rung.right, solver(0), solver(1))
    susceptibility = rung.local - (rung.left * bubble * legs).sum()
    phase = jnp.angle(jnp.diagonal(factors[0])).sum() + np.pi * (factors[1] != jnp.arange(size)).sum()
    return Ladders(susceptibility, legs, jnp.cos(phase) < 0)


@functools.partial(jax.jit, static_argnames="at_once")
@full_precision
def _ladders(rung: Rung, bubble: Complex[Array, "points nodes"], at_once: int) -> Ladders:
    return jax.lax.map(jax.checkpoint(functools.partial(_ladder, rung)), bubble, batch_size=at_once)


def _at_once_on(device: jax.Device, unknowns: int, momenta: int) -> int:
    """A power of 4, so that few shapes are compiled: the least that holds all momenta, if memory allows."""
    size = 16 * _MATRICES_PER_MOMENTUM * unknowns**2
    require_memory(f"an equation with {unknowns} unknowns", size, "take a smaller box or order", device)
    fitting = min(_BYTES_AT_ONCE, free_memory(device) / 2) / size
    counts = [count for count in _AT_ONCE_ON_ACCELERATOR if count <= fitting] or [1]
    return next((count for count in counts if count >= momenta), counts[-1])


def ladders(rung: Rung, bubble: Complex[Array, "points nodes"]) -> Ladders:
    """The solution for each of the bubbles. Concrete ones go through one compiled shape, and come back to the host."""
    device = accelerator()
    at_once = _at_once_on(device, len(rung.left), len(bubble)) if device else _AT_ONCE_ON_CPU
    if is_traced(rung, bubble):
        return _ladders(rung, bubble, min(at_once, len(bubble)))
    size, rung = at_once * (1 if device else _GROUPS_PER_CALL), jax.device_put(rung)

    def piece(start: int) -> Ladders:
        rows = np.minimum(start + np.arange(size), len(bubble) - 1)
        return jax.tree.map(np.asarray, _ladders(rung, bubbles_at(bubble, rows), at_once))

    pieces = in_threads(piece, range(0, len(bubble), size), 1 if device else None)
    return Ladders(*(np.concatenate(parts)[: len(bubble)] for parts in zip(*pieces)))


def leading_eigenvalue(rung: Rung, bubble: Complex[Array, " nodes"]) -> float:
    """The largest real part of those of F Π at one q. The paramagnet turns unstable where it reaches 1."""
    return float(np.linalg.eigvals(np.asarray(rung.vertex) * np.asarray(bubble)).real.max())
