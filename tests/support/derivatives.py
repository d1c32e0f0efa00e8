"""Finite differences, and a count of compilations."""

from contextlib import contextmanager

import jax
import numpy as np

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compilations.append(event) if event.endswith("backend_compile_duration") else None
)


@contextmanager
def count_compilations():
    """Yields a function that gives the number so far."""
    start = len(_compilations)
    yield lambda: len(_compilations) - start


def assert_derivatives(function, point, step=1e-5, plain=None, forward=True):
    """Reverse and forward mode against central differences of `plain`, along a random direction."""
    rng = np.random.default_rng(0)

    def random_like(leaf):
        return (
            rng.normal(size=np.shape(leaf)) + (1j * rng.normal(size=np.shape(leaf)) if np.iscomplexobj(leaf) else 0)
        ) * np.abs(leaf)

    direction = jax.tree.map(random_like, point)
    plain = plain or jax.jit(function)
    above, below = (plain(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction)) for h in (step, -step))
    exact = (above - below) / (2 * step)
    gradient = jax.jit(jax.grad(function))(point)
    slopes = [
        sum(np.sum(np.asarray(g) * d).real for g, d in zip(*map(jax.tree.leaves, (gradient, direction)), strict=True))
    ]
    if forward:
        slopes.append(jax.jit(lambda x, d: jax.jvp(function, (x,), (d,))[1])(point, direction))
    assert exact != 0 and all(abs(slope - exact) <= 1e-5 * abs(exact) for slope in slopes), (slopes, exact)
