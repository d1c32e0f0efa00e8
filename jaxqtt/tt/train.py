"""The tensor train."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Num, PyTree
from numpy.typing import ArrayLike, DTypeLike

from jaxqtt.arrays import Array, IndicesLike, Scalar, is_traced, namespace, on_host
from jaxqtt.devices import accelerator_of, full_precision
from jaxqtt.errors import InputError, require_indices, require_integer, require_memory, require_tolerance
from jaxqtt.notebook import byte_size, html_summary
from jaxqtt.tt import norms, projection, rounding
from jaxqtt.tt.evaluation import Lookup, evaluate_traced, join_all
from jaxqtt.tt.factors import added, widest_ranks
from jaxqtt.tt.products.truncation import Truncation, truncation_of
from jaxqtt.tt.real import real_within
from jaxqtt.tt.shapes import Core, HostCore
from jaxqtt.tt.skeleton import Skeleton
from jaxqtt.tt.tolerance import Measured, tightened

# From this many points on, a train on an accelerator is evaluated there.
_ACCELERATED_POINTS = 2**16


def stacked_cores(members: Sequence[Sequence[Core]]) -> list[Inexact[Array, "members ..."]]:
    """Site by site, padded with zeros to common ranks."""
    stacks: list[Inexact[Array, "members ..."]] = []
    is_any_traced = is_traced(members)
    for cores in zip(*members):
        shape = np.max([core.shape for core in cores], axis=0)
        if is_any_traced:
            stacks.append(jnp.stack([jnp.pad(core, [(0, size) for size in shape - core.shape]) for core in cores]))
            continue
        stack = np.zeros((len(cores), *shape), np.result_type(*{core.dtype for core in cores}))
        for padded, core in zip(stack, cores):
            padded[tuple(map(slice, core.shape))] = core
        stacks.append(stack)
    return stacks


class TensorTrain(eqx.Module):
    """A tensor `T[i1, .., iL] = A1[i1] A2[i2] .. AL[iL]`, as an immutable pytree.

    `cores[l]` has shape (left rank, `dims[l]`, right rank), and the outer ranks are 1. In a stack of trains, as
    `vmap` returns it, every core has the leading axes `batch_shape`, and so has every result.
    """

    cores: tuple[Inexact[jax.Array, "*batch _left _digit _right"], ...]

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        arrays = [core if isinstance(core, jax.Array) else np.asarray(core) for core in cores]
        shapes = [array.shape for array in arrays]
        if not shapes or any(len(shape) < 3 or 0 in shape or shape[:-3] != shapes[0][:-3] for shape in shapes):
            raise InputError(f"cores must have shapes (left rank, size, right rank); got {shapes}")
        if [1] + [shape[-1] for shape in shapes] != [shape[-3] for shape in shapes] + [1]:
            raise InputError(f"the ranks of neighbouring cores must match, and the outer ones be 1; got {shapes}")
        dtype = jnp.result_type(
            float if all(a.dtype.kind in "biu" for a in arrays) else 0.0, *{a.dtype for a in arrays}
        )
        converted = [array if array.dtype == dtype else array.astype(dtype) for array in arrays]
        on_devices = [array for array in converted if isinstance(array, jax.Array)]
        self.cores = tuple(on_devices if len(on_devices) == len(converted) else jax.device_put(converted))

    @classmethod
    def from_dense(
        cls, array: Num[Array, "*dims"], *, tol: float | None = None, max_rank: int | None = None
    ) -> "TensorTrain":
        """The train of a dense array, one site per axis. Exact unless `tol` or `max_rank` is given."""
        array = namespace(array).asarray(array)
        if array.ndim == 0 or array.size == 0 or not (is_traced(array) or np.isfinite(array).all()):
            raise InputError(f"a dense array needs at least one axis and finite entries; got shape {array.shape}")
        if tol is not None or max_rank is not None:
            truncation_of(tol, max_rank, None, array)
        array = array.astype(float) if array.dtype.kind in "biu" else array
        if tol is None:
            return cls(projection.split_dense(array, max_rank))
        array = np.asarray(array)
        exact, dtype = projection.split_dense(rounding.in_double([array])[0]), jnp.result_type(array.dtype)

        def attempt(strictness: float) -> Measured[list[HostCore]]:
            cores = rounding.round_to_tolerance(exact, strictness * tol, max_rank, dtype).result
            return Measured(cores, float(np.abs(join_all(cores).ravel() - array.ravel()).max()), np.abs(array).max())

        return cls([core.astype(dtype) for core in tightened(attempt, tol).promised("the train", tol, max_rank)])

    @classmethod
    def stack(cls, trains: Sequence["TensorTrain"]) -> "TensorTrain":
        """Trains of equal `dims` as one stack, padded with zeros to common ranks."""
        if not trains:
            raise InputError("there are no trains to stack")
        for train in trains:
            trains[0].require_like(train)
        is_any_traced = is_traced(trains)
        return cls(stacked_cores([train.cores if is_any_traced else train.host_cores() for train in trains]))

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(core.shape[-2] for core in self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of all bonds, the two outer ones of size 1 included."""
        return (1, *(core.shape[-1] for core in self.cores))

    @property
    def rank(self) -> int:
        """The largest of `ranks`."""
        return max(self.ranks)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.cores[0].shape[:-3]

    @property
    def is_stack(self) -> bool:
        return bool(self.batch_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.cores[0].dtype

    @property
    def nbytes(self) -> int:
        return sum(core.size for core in self.cores) * self.dtype.itemsize

    def require_like(self, other: "TensorTrain") -> None:
        """Raise unless `other` has the same sites and batch axes."""
        if (self.dims, self.batch_shape) != (other.dims, other.batch_shape):
            raise InputError(f"the trains do not match: {self!r} and {other!r}")

    def operands(self, *others: PyTree) -> tuple[ModuleType, list[Core]]:
        """The array namespace for work on this train and `others`, and the cores as arrays of it."""
        xp = namespace(self, others)
        return xp, list(on_host(self.cores) if xp is np else self.cores)

    def working_cores(self, *others: PyTree) -> list[Core]:
        """The cores as NumPy arrays, unless this train or one of `others` is traced."""
        return self.operands(*others)[1]

    def host_cores(self) -> list[HostCore]:
        return on_host(self.cores)

    def member(self, position: int) -> "TensorTrain":
        """One train of a stack."""
        if not self.batch_shape:
            raise InputError("this is a single train, not a stack")
        require_integer("position", position, -self.batch_shape[0], self.batch_shape[0] - 1)
        return TensorTrain([core[position] for core in self.working_cores()])

    def without_padding(self) -> "TensorTrain":
        """A single train, less the zeros at the end of each bond that a stack has added."""
        cores = self.host_cores()
        bonds = [1, *(1 + np.flatnonzero(core.any(axis=(0, 1))).max(initial=0) for core in cores)]
        return TensorTrain([core[:left, :, :right] for core, left, right in zip(cores, bonds, bonds[1:])])

    def members(self) -> list["TensorTrain"]:
        return [self.member(position) for position in range(self.batch_shape[0])]

    def _over_stack(
        self, method: Callable[..., Inexact[Array, "..."]], *others: "TensorTrain"
    ) -> Inexact[jax.Array, "batch ..."]:
        if namespace(self, others) is jnp:
            return jnp.asarray(jax.vmap(method)(self, *others))
        results = [method(*members) for members in zip(self.members(), *(other.members() for other in others))]
        return jax.device_put(np.stack(results))

    def evaluate(self, indices: IndicesLike) -> Inexact[jax.Array, "*points"]:
        """Entries at `indices`, of shape (..., sites). Under tracing, an index out of range gives NaN."""
        indices = require_indices(indices, self.dims)
        if self.batch_shape:
            return self._over_stack(lambda train: train.evaluate(indices))
        points = indices.reshape(-1, len(self.cores))
        is_compiled = is_traced(self, points) or (len(points) >= _ACCELERATED_POINTS and accelerator_of(self))
        values = evaluate_traced(self.cores, points) if is_compiled else Lookup(self.host_cores(), len(points))(points)
        return jax.device_put(values.reshape(indices.shape[:-1]))

    def dense(self) -> Inexact[jax.Array, "*dims"]:
        """The whole tensor, one axis per site."""
        return jax.device_put(self.flat().reshape(*self.batch_shape, *self.dims))

    def flat(self) -> Inexact[Array, "*batch entries"]:
        """All entries along one axis, the last site running fastest."""
        size = math.prod(self.batch_shape + self.dims) * self.dtype.itemsize
        require_memory("the dense tensor", 2 * size, "evaluate the entries that you need instead")
        if self.batch_shape:
            return self._over_stack(TensorTrain.flat)
        return join_all(self.working_cores()).reshape(-1)

    @full_precision
    def sum(self) -> Inexact[jax.Array, "*batch"]:
        """The sum of all entries."""
        cores = self.working_cores()
        product = cores[0].sum(axis=-2)
        for core in cores[1:]:
            product = product @ core.sum(axis=-2)
        return jax.device_put(product[..., 0, 0])

    def inner(self, other: "TensorTrain") -> Inexact[jax.Array, "*batch"]:
        """The sum of `conj(self) * other` over all entries."""
        self.require_like(other)
        if self.batch_shape:
            return self._over_stack(TensorTrain.inner, other)
        return jax.device_put(norms.inner(self.working_cores(other), other.working_cores(self)))

    def norm(self) -> Float[jax.Array, "*batch"]:
        """The Frobenius norm, accurate also for the difference of two nearly equal trains."""
        if self.batch_shape:
            return self._over_stack(TensorTrain.norm)
        return jax.device_put(norms.norm(self.working_cores()))

    def max_abs(self) -> float:
        """The largest magnitude of an entry; beyond 65536 entries, the largest that a search finds."""
        if self.batch_shape:
            return max(member.max_abs() for member in self.members())
        return rounding.largest_difference(Skeleton(rounding.in_double(self.cores)))

    def round(self, *, tol: float | None = None, max_rank: int | None = None, rank: int | None = None) -> "TensorTrain":
        """A train of lower rank.

        `tol` bounds the largest error over the largest entry. `max_rank` truncates by SVD, is traceable and
        differentiable, and has the last word if both are given. A missed `tol` gives a `ConvergenceWarning`.
        `rank` is traceable too, and keeps the largest error small instead of the Frobenius norm.
        """
        truncation = truncation_of(tol, max_rank, rank, self)
        if self.batch_shape and is_traced(self):
            return jax.vmap(lambda train: train.round(max_rank=max_rank, rank=rank))(self)
        if self.batch_shape:
            return TensorTrain.stack([member.round(tol=tol, max_rank=max_rank, rank=rank) for member in self.members()])
        return self.measured_round(truncation).promised("the rounded train", tol, max_rank)

    def measured_round(self, truncation: Truncation, dtype: DTypeLike | None = None) -> Measured["TensorTrain"]:
        """`round` as a step of another operation: of a single train, to `dtype`, and with its error for a warning."""
        cores, error, peak = truncation.rounded(self.working_cores(), dtype)
        return Measured(TensorTrain(cores), error, peak)

    def padded(self, rank: int) -> "TensorTrain":
        """The same tensor, with zeros up to the largest shapes that `rank` allows. Products at that `rank` keep these
        shapes, so this is the first iterate of a `scan`.
        """
        if self.rank > require_integer("rank", rank, 1):
            raise InputError(f"a train of rank {self.rank} cannot be padded to {rank}; round the train first")
        if self.batch_shape:
            raise InputError("padded takes a single train; map it over the stack with jax.vmap")
        bonds, (xp, cores) = [1, *widest_ranks(self.dims, rank), 1], self.operands()
        if projection.has_spare_bonds(cores):
            cores = projection.on_smallest_bonds(cores)
        widths = [[(0, a - len(core)), (0, 0), (0, b - core.shape[2])] for core, a, b in zip(cores, bonds, bonds[1:])]
        return TensorTrain(list(map(xp.pad, cores, widths)))

    def astype(self, dtype: DTypeLike) -> "TensorTrain":
        return TensorTrain([core.astype(np.dtype(dtype)) for core in self.working_cores()])

    def as_real(self, tol: float = 1e-10) -> "TensorTrain":
        """With real cores, whose products are three times as quick. It is an error if that changes an entry by more
        than `tol` of the largest. Matsubara vertices and bubbles are real at half filling.
        """
        if is_traced(self) or self.batch_shape:
            raise InputError("as_real looks at the values of a single train; call it outside of jit, vmap and grad")
        cores = real_within(self.host_cores(), require_tolerance("tol", tol)).result
        if np.iscomplexobj(cores[0]):
            raise InputError(f"the train has an imaginary part above tol = {tol:g} of its largest entry")
        return TensorTrain(cores).astype(np.finfo(self.dtype).dtype)

    def conj(self) -> "TensorTrain":
        """The complex conjugate."""
        return TensorTrain([core.conj() for core in self.working_cores()])

    def __add__(self, other: "TensorTrain") -> "TensorTrain":
        """The exact sum, whose ranks are the sums of the ranks."""
        if not isinstance(other, TensorTrain):
            return NotImplemented
        self.require_like(other)
        return TensorTrain(added([self.working_cores(other), other.working_cores(self)]))

    def __mul__(self, factor: Scalar | Num[Array, "*batch"]) -> "TensorTrain":
        """Scale by a number, or a stack by one number per member."""
        if isinstance(factor, eqx.Module) or np.shape(factor) not in ((), self.batch_shape):
            raise InputError("* scales a train by a number; use multiply for the elementwise product of two trains")
        xp, cores = self.operands(factor)
        factor = factor if isinstance(factor, int | float | complex) else xp.asarray(factor)[..., None, None, None]
        return TensorTrain([cores[0] * factor, *cores[1:]])

    __rmul__ = __mul__
    # NumPy scalars on the left would otherwise try to turn the train into an array.
    __array_ufunc__ = None

    def __truediv__(self, divisor: Scalar | Num[Array, "*batch"]) -> "TensorTrain":
        return self * (1 / divisor)

    def __neg__(self) -> "TensorTrain":
        return self * -1

    def __sub__(self, other: "TensorTrain") -> "TensorTrain":
        return self + -other

    def facts(self) -> dict[str, object]:
        """What a notebook shows."""
        dense = byte_size(math.prod(self.batch_shape + self.dims) * self.dtype.itemsize)
        stacked = {"batch shape": self.batch_shape} if self.batch_shape else {}
        return {
            **stacked,
            "ranks": self.ranks,
            "dtype": self.dtype,
            "size": f"{byte_size(self.nbytes)}, against {dense} dense",
        }

    def _repr_html_(self) -> str:
        return html_summary("TensorTrain", {"dims": self.dims, **self.facts()})

    def __repr__(self) -> str:
        stacked = f", batch_shape={self.batch_shape}" if self.batch_shape else ""
        dims = f"({self.dims[0]},) * {len(self.dims)}" if len(set(self.dims)) == 1 else self.dims
        return f"TensorTrain(dims={dims}, rank={self.rank}, dtype={self.dtype}{stacked})"
