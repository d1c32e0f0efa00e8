"""Inner products and the Frobenius norm."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqtt.arrays import Matrix, RealScalar, Scalar, adjoint, namespace
from jaxqtt.devices import full_precision
from jaxqtt.tt.projection import gram_factors
from jaxqtt.tt.shapes import Core, Cores


@full_precision
def inner(first: Cores, second: Cores) -> Scalar:
    """The sum of `conj(first) * second` over all entries."""
    overlap: Matrix = np.ones((1, 1), first[0].dtype)
    for mine, theirs in zip(first, second):
        carried = (overlap @ theirs.reshape(len(theirs), -1)).reshape(-1, theirs.shape[2])
        overlap = adjoint(mine.reshape(-1, mine.shape[2])) @ carried
    return overlap[0, 0]


def _norm(cores: Cores) -> RealScalar:
    xp, (factors, sizes) = namespace(cores), gram_factors(cores)
    return xp.ldexp(xp.abs(factors[-1][0, 0]), sum(xp.frexp(size)[1] - 1 for size in sizes))


_traced_norm = jax.custom_jvp(_norm)


@_traced_norm.defjvp
def _norm_jvp(primals: tuple[list[Core]], tangents: tuple[list[Core]]) -> tuple[RealScalar, RealScalar]:
    # The inner product is a polynomial in the cores, so all its derivatives are right whatever their ranks.
    (cores,), value = primals, _traced_norm(*primals)
    direction = [cores[0] / jnp.where(value > 0, value, 1), *cores[1:]]
    return value, jax.jvp(lambda moved: inner(direction, moved).real, primals, tangents)[1]


def norm(cores: Cores) -> RealScalar:
    """By orthogonalisation, which is accurate also for the difference of two nearly equal trains."""
    return _norm(cores) if namespace(cores) is np else _traced_norm(list(cores))
