"""A device against the CPU and against known values: one small case for each kind of work that it gets."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from jaxqtt.compression.adaptive import compress
from jaxqtt.errors import DerivativeWarning
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import interpolate_fixed
from jaxqtt.quantics.products import contract
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.solving.exact.anderson import anderson_psfs
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.constructors import vertex

_MATRIX_PRODUCT, _BITS, _RANK = "wax,wxb->wab", 6, 64


class _Case(NamedTuple):
    """`run` gives values that have to be within `limit` of the `exact` ones, relative to the largest."""

    run: Callable[[], ArrayLike]
    exact: Inexact[np.ndarray, "..."]
    limit: float


class Trial(NamedTuple):
    """`first_seconds` include compilation. A case that raised has its `failure`, and no error."""

    case: str
    device: str
    error: float
    limit: float
    first_seconds: float = math.nan
    seconds: float = math.nan
    failure: str | None = None

    @property
    def has_passed(self) -> bool:
        return self.error <= self.limit


def _kernel() -> tuple[QuanticsTrain, Inexact[np.ndarray, "size size size"]]:
    """A function with ridges like those of a vertex, and its product with itself."""
    omega, nu, nu_prime = np.indices((2**_BITS,) * 3) - 2 ** (_BITS - 1)
    values = 1 / (1 + (nu - nu_prime) ** 2 / 16) + 1 / (2 + (omega + nu + nu_prime) ** 2 / 16) / (1 + nu**2 / 64)
    train = QuanticsTrain.from_dense(values, QuanticsGrid(_BITS, (0.0,) * 3, 1.0, "fused"), max_rank=_RANK)
    values = np.asarray(train.dense())
    return train.padded(_RANK), values @ values


def _product_under_jit() -> _Case:
    (train, exact), product = _kernel(), jax.jit(lambda own: contract(_MATRIX_PRODUCT, own, own, rank=_RANK))
    return _Case(lambda: product(train).dense(), exact, 1e-3)


def _product_to_tolerance() -> _Case:
    train, exact = _kernel()

    def run() -> ArrayLike:
        product = contract(_MATRIX_PRODUCT, train, train, tol=1e-4)
        assert isinstance(product, QuanticsTrain)
        return product.dense()

    return _Case(run, exact, 1e-4)


def _single_precision() -> _Case:
    """It fails a hundredfold where matrix products keep only ten bits."""
    grid, indices = QuanticsGrid(16), np.arange(0, 2**16, 16)[:, None]

    def values(a: jax.Array) -> jax.Array:
        train = interpolate_fixed(lambda x: (1 / (a + x)).astype(jnp.float32), grid, rank=8)
        assert isinstance(train, QuanticsTrain)
        return train.evaluate(indices)

    compiled = jax.jit(values)
    return _Case(lambda: compiled(0.1), 1 / (0.1 + indices[:, 0] / 2**16), 5e-5)


def _derivatives() -> _Case:
    """The slopes of a truncated matrix, and the number of warnings: one, where its kept and dropped values tie."""
    slope = jax.jit(jax.grad(lambda s: TensorTrain.from_dense(jnp.diag(jnp.array([3, s, 1])), max_rank=2).sum()))

    def run() -> ArrayLike:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DerivativeWarning)
            right, doubtful = float(slope(2.0)), float(slope(1.0))
            jax.effects_barrier()
        return [right, math.isfinite(doubtful), sum(own.category is DerivativeWarning for own in caught)]

    return _Case(run, np.ones(3), 1e-10)


def _deficient_rank(dtype: type[np.inexact], limit: float) -> _Case:
    """A sum of equal trains has singular values that are zero, which a device's SVD must not turn into NaN."""
    rng = np.random.default_rng(0)
    train = TensorTrain(
        [rng.normal(size=shape).astype(dtype) for shape in zip((1, 4, 9, 9, 4), (4,) * 5, (4, 9, 9, 4, 1))]
    )
    rounded = jax.jit(jax.vmap(lambda factor: (train + factor * train).round(max_rank=12).dense()))
    factors = np.array([0, 1, -0.5], dtype)
    return _Case(lambda: rounded(factors), np.multiply.outer(1 + factors, train.dense()), limit)


def _core_through_a_table() -> _Case:
    psfs = anderson_psfs(U=0.2, level=-0.06, beta=20, energies=[0.1], couplings=[0.1], bins=(-3, 0, 2))
    indices = 2 ** (_BITS - 1) + np.random.default_rng(0).integers(-3, 3, (16, 3))
    exact = np.asarray(vertex(psfs, Matsubara(_BITS), spin="updown").reference(indices))

    def run() -> ArrayLike:
        return compress(vertex(psfs, Matsubara(_BITS), spin="updown"), tol=1e-4)[0].evaluate(indices)

    return _Case(run, exact, 1e-3)


CASES: dict[str, Callable[[], _Case]] = {
    "product under jit": _product_under_jit,
    "product to a tolerance": _product_to_tolerance,
    "single precision": _single_precision,
    "deficient rank": partial(_deficient_rank, np.complex128, 1e-12),
    "the same in single": partial(_deficient_rank, np.float32, 2e-5),
    "derivatives and warnings": _derivatives,
    "core through a table": _core_through_a_table,
}


def _tried(name: str, device: jax.Device) -> Trial:
    place, seconds = f"{device.platform}:{device.id}", []
    try:
        with jax.default_device(device):
            case = CASES[name]()
            for _ in range(2):
                started = time.perf_counter()
                found = np.asarray(case.run())
                seconds.append(time.perf_counter() - started)
    except Exception as failure:
        # Whatever a device raises is the finding, and the other cases still tell something.
        return Trial(name, place, math.inf, 0.0, failure=f"{type(failure).__name__}: {failure}")
    error = float(np.abs(found - case.exact).max() / np.abs(case.exact).max())
    return Trial(name, place, error, case.limit, seconds[0], seconds[1])


def trials(devices: list[jax.Device]) -> Iterator[Trial]:
    """Each case on each device."""
    return (_tried(name, device) for name in CASES for device in devices)
