"""The public routes that `jit` can trace, each as a function and its argument, at any size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

import jaxqtt as jq
from jaxqtt.tt.factors import widest_ranks

_BETA = 4.0
_KELDYSH = ["".join(str(1 + (number >> shift & 1)) for shift in range(4)) for number in range(16)]


class Route(NamedTuple):
    function: Callable[[PyTree], PyTree]
    argument: PyTree

    def gradient(self) -> "Route":
        def loss(argument: PyTree) -> jax.Array:
            leaves = [
                leaf for leaf in jax.tree.leaves(self.function(argument)) if jnp.issubdtype(leaf.dtype, jnp.inexact)
            ]
            return sum(leaf.real.sum() for leaf in leaves)

        return Route(jax.grad(loss), self.argument)


def _random(grid: jq.QuanticsGrid, rank: int, dtype: DTypeLike, **parameters: str) -> jq.QuanticsTrain:
    """Only shapes matter to a compiler."""
    rng, bonds = np.random.default_rng(0), [1, *widest_ranks(grid.dims, rank), 1]
    cores = [rng.normal(size=shape).astype(dtype) for shape in zip(bonds, grid.dims, bonds[1:])]
    return jq.QuanticsTrain(jq.TensorTrain(cores), grid, parameters)


def routes(bits: int, rank: int) -> dict[str, Callable[[], Route]]:
    """By name. Routes that go site by site, as those of `max_rank` do, get fewer bits."""
    few, low, bath = min(bits, 5), min(rank, 30), jq.Bath.flat(0.6, 3.0)

    def loop(bits: int, dtype: DTypeLike, layout: str = "fused", rank: int = rank) -> tuple[jq.QuanticsTrain, ...]:
        edge = 2**bits * np.pi / _BETA
        vertex, bubble = (jq.QuanticsGrid(bits, (-edge,) * ndim, edge, layout) for ndim in (3, 2))
        return _random(vertex, rank, dtype, channel="t"), _random(bubble, max(2, rank // 2), dtype, channel="t")

    def product(**options: int) -> Callable[[PyTree], PyTree]:
        return lambda own: jq.bse_product(own[0], own[1], own[0], **options)

    def keldysh() -> Route:
        vertex, bubble = loop(min(bits, 8), np.complex64)
        return Route(product(rank=rank), (dict.fromkeys(_KELDYSH, vertex), dict.fromkeys(_KELDYSH, bubble)))

    def parquet(U: jax.Array) -> jq.ParquetState:
        equations = jq.ParquetEquations(U=U, beta=_BETA, bath=bath, bits=min(bits, 10))
        own = min(rank, 64)
        return jax.lax.scan(
            lambda state, _: (equations.step(state, rank=own), None), equations.start(rank=own), length=4
        )[0]

    def projected(own: PyTree) -> PyTree:
        changed = jq.change_channel(own[0], "t", "a", max_rank=low).with_parameters(channel="t")
        return jq.bse_product(changed, own[1], changed, max_rank=low)

    def of_one_train(qtt: jq.QuanticsTrain) -> PyTree:
        line = jq.partial_sum(jq.fix_variable(qtt, 0, 0.0), 0)
        values = qtt.evaluate(np.ones((4096, 3), int)), qtt.sum(), qtt.norm(), qtt.inner(qtt), line.dense()
        return values, (qtt + qtt).round(max_rank=rank), jq.fourier(line, max_rank=3), jq.to_layout(qtt, "fused")

    def interpolated(a: jax.Array) -> PyTree:
        grid = jq.QuanticsGrid(bits, (0.0, 0.0), 1.0)
        return jq.interpolate_fixed(
            lambda x, y: 1 / (a + x + y).astype(jnp.float32), grid, rank=min(rank, 40), return_error=True
        )

    def vertex(formalism: jq.Matsubara | jq.Keldysh, **options: str) -> Route:
        psfs = jq.anderson_psfs(
            U=0.2, level=-0.06, beta=20, energies=[0.1], couplings=[0.1], bins=(-4, 0, 2), sigma=0.7
        )
        return Route(
            lambda own: jq.compress_fixed(jq.vertex(own, formalism, **options).tabulated(1e-3), rank=rank), psfs
        )

    def susceptibility() -> Route:
        psfs, mesh = jq.anderson_psfs(U=1.0, level=-0.4, beta=2.0), 2 ** min(bits, 7)
        diagonal = 2 * np.pi / mesh * np.outer(np.arange(mesh), (1, 1))
        return Route(lambda t: jq.lattice_susceptibility(psfs, jq.Lattice.square(t), mesh=mesh)(diagonal), 0.1)

    return {
        "product": lambda: Route(product(rank=rank), loop(bits, float)),
        "product, complex and interleaved, with its error": lambda: Route(
            product(rank=rank, return_error=True), loop(bits, complex, "interleaved")
        ),
        "product, Keldysh, single precision": keldysh,
        "product, eight at once": lambda: Route(
            jax.vmap(product(rank=rank)), jax.tree.map(lambda core: np.stack([core] * 8), loop(bits, np.float32))
        ),
        "change of channel": lambda: Route(
            lambda own: jq.change_channel(own, "t", "p", rank=rank), loop(bits, float)[0]
        ),
        "ladder": lambda: Route(lambda own: jq.solve_bse(*own, rank=rank, iterations=10)[0], loop(bits, float)),
        "parquet steps": lambda: Route(parquet, 1.0),
        "change of channel and product, max_rank": lambda: Route(projected, loop(few, complex, rank=low)),
        "one train": lambda: Route(of_one_train, loop(few, np.float32, "interleaved")[0]),
        "interpolation": lambda: Route(interpolated, 0.1),
        "vertex, Matsubara": lambda: vertex(jq.Matsubara(min(bits, 8))),
        "vertex, Keldysh": lambda: vertex(jq.Keldysh(min(bits, 6), 0.8), component="2121"),
        "lattice susceptibility": susceptibility,
    }
