"""Self-energies from the improved estimators."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import equinox as eqx
import numpy as np
from jaxtyping import Inexact

from jaxqtt.arrays import Array, Module, RealScalar, namespace
from jaxqtt.errors import InputError, require_choice
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.level_shift import with_level_shift
from jaxqtt.kernels.shapes import Frequencies, Selectors, Values
from jaxqtt.spectra.operators import LEGS, MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.partials import Correlator
from jaxqtt.vertices.sums import Leg, defining_sum

ESTIMATORS = ("left", "right", "symmetric")
# At each point a matrix in the Keldysh indices, which in Matsubara has a single entry.
_Matrices = Inexact[Array, "*_points _indices _indices"]


def _product(first: _Matrices, second: _Matrices) -> _Matrices:
    """Of stacks of tiny matrices, for which this beats `@`."""
    return reduce(add, (first[..., :, k, None] * second[..., None, k, :] for k in range(first.shape[-1])))


def _inverse(matrix: _Matrices) -> _Matrices:
    if matrix.shape[-1] == 1:
        return 1 / matrix
    determinant = matrix[..., :1, :1] * matrix[..., 1:, 1:] - matrix[..., :1, 1:] * matrix[..., 1:, :1]
    return matrix[..., ::-1, ::-1].swapaxes(-1, -2) * np.array([[1, -1], [-1, 1]]) / determinant


class SelfEnergy(Module):
    """The improved estimators for the self-energy that dresses a leg in the paper's Sec. II D.

        left:  X G[q,d†] G⁻¹        right:  G⁻¹ G[d,q†] X        symmetric:  <Q12> + G[q,q†] - G[q,d†] G[d,q†] / G

    G[a,b] is the correlator of two operators, and G that of d and d†. q = [d, H_int], and <Q12> is the Hartree term.
    X is `formalism.flip`.
    """

    correlator: Correlator
    hartree: RealScalar | None
    # If this is given, only Σ^R is estimated, and Σ^K = 2i tanh(βν/2) Im Σ^R.
    equilibrium_beta: RealScalar | None
    estimator: str = eqx.field(static=True)

    def __init__(self, psfs: PSFs, formalism: Formalism, estimator: str, from_retarded: bool = False) -> None:
        if from_retarded and formalism.name != "keldysh":
            raise InputError("the retarded self-energy estimator is for Keldysh frequencies only")
        self.equilibrium_beta = psfs.beta if from_retarded else None
        self.estimator = require_choice("estimator", estimator, ESTIMATORS)
        if self.estimator == "symmetric" and formalism.name != "matsubara" and not from_retarded:
            raise InputError("the symmetric self-energy estimator is for Matsubara frequencies only")
        choices = (LEGS[0][: 1 if self.estimator == "right" else 2], LEGS[1][: 1 if self.estimator == "left" else 2])
        # A leg of the vertex is broadened by the other three. Matsubara has no widths.
        widths = (1, 1) if self.estimator == "symmetric" else (3, 1) if self.estimator == "right" else (1, 3)
        self.correlator = Correlator.gather(with_level_shift(formalism, psfs.spectrum), choices, (True, True), widths)
        mean = psfs.spectrum(MEAN).weights if self.estimator == "symmetric" else None
        self.hartree = None if mean is None else namespace(mean).array(mean)

    def matrix(self, formalism: Formalism, frequency: Frequencies) -> _Matrices:
        """Shape (..., index, index). In Keldysh it is [[Σ^K, Σ^R], [Σ^A, 0]]."""
        sigma = self._estimated(formalism, frequency)
        if self.equilibrium_beta is None:
            return sigma
        xp, retarded = namespace(sigma, self.equilibrium_beta), sigma[..., 0, -1]
        keldysh = 2j * xp.tanh(self.equilibrium_beta * frequency / 2) * retarded.imag
        return xp.stack([keldysh, retarded, retarded.conj(), 0 * retarded], axis=-1).reshape(*retarded.shape, 2, 2)

    def _estimated(self, formalism: Formalism, frequency: Frequencies) -> _Matrices:
        legs = Leg(formalism, frequency[..., None, None]), Leg(formalism, -frequency[..., None, None])
        choices = self.correlator.partials[0].choices

        def green(*composite: int) -> _Matrices:
            """G[a, b†], where 0 stands for d and 1 for q. The two legs' indices broadcast into a matrix."""
            weights = [np.eye(n)[choice, :, None] * formalism.roles.T[:, None] for n, choice in zip(choices, composite)]
            weighted = [legs[0].reweighted(weights[0][:, None]), legs[1].reweighted(weights[1])]
            return defining_sum(formalism, self.correlator, weighted)

        if self.estimator == "left":
            return _product(formalism.flip, _product(green(1, 0), _inverse(green(0, 0))))
        if self.estimator == "right":
            return _product(_product(_inverse(green(0, 0)), green(0, 1)), formalism.flip)
        assert self.hartree is not None
        # In Keldysh this takes the retarded entries alone, and `matrix` completes them.
        plain, right, left, both = (green(*composite)[..., -1:, :1] for composite in np.ndindex(2, 2))
        return self.hartree + both - left * right / plain

    def __call__(self, formalism: Formalism, selectors: Selectors, frequencies: Sequence[Frequencies]) -> Values:
        matrix = self.matrix(formalism, frequencies[0])
        return namespace(matrix, selectors).einsum("...ab,a,b->...", matrix, selectors[0], selectors[1])
