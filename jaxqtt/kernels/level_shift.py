"""The thermal state's share of the thermal line shape: one random shift of all axes of a spectrum together.

That is a linear map of the weights, done once. Unbinned peaks are copied to each shift. Binned ones would then grow too
many, so they are shared among the nodes of a grid, on which the kernel can be interpolated in its energy.
"""

import functools
import math
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jaxtyping import Float

from jaxqtt.arrays import Array, Frozen, is_traced, namespace
from jaxqtt.errors import InputError, require_memory
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.keldysh import ASSUMED_SIGMA, Keldysh
from jaxqtt.kernels.lagrange import NodeAxis
from jaxqtt.kernels.thermal import Thermal
from jaxqtt.spectra.alignment import Alignment
from jaxqtt.spectra.spectrum import Spectrum, merge_energies

SpectrumOf = Callable[[tuple[str, ...]], Spectrum]

# By the number of axes: how many shifts are averaged, and the spacing of the grid over the width of a line.
_SHIFTS, _SPACING = {1: 24, 2: 16, 3: 9}, {1: 0.2, 2: 0.4, 3: 0.4}
_ORDER, _MOST_NODES = 8, 10**5
# Over T: the grid for a traced γ serves from the first to the second.
_TRACED_GAMMAS = (0.5, 2.0)


@functools.lru_cache(maxsize=16)
def _grid(gamma: float, sigma: float, beta: float, spacing: float, reach: float) -> Float[np.ndarray, " nodes"]:
    """Symmetric about 0. All reaches share their nodes, so that spectra stay aligned."""
    nodes, width = [0.0], functools.partial(Thermal(beta, 0.0).widths, gamma, sigma)
    while len(nodes) <= _ORDER or nodes[-_ORDER] < reach:
        middle = nodes[-1] + spacing * width(np.array(nodes[-1])) / 2
        nodes.append(nodes[-1] + spacing * float(width(np.array(middle))))
        if len(nodes) > _MOST_NODES:
            raise InputError("thermal lines this narrow need too many energies for binned spectra; raise sigma")
    return np.concatenate([-np.array(nodes[:0:-1]), nodes])


def _planned(formalism: Keldysh) -> tuple[float, float, float, float]:
    """Concrete γ, σ and β that give no wider lines than the true ones, and the largest γ."""
    (gamma, sigma), beta = formalism.widths, formalism.beta
    assert beta is not None
    if is_traced(gamma) and is_traced(beta):
        raise InputError("the thermal line shape plans its energies from gamma or beta, so only one can be traced")
    least, most = (own / float(beta) for own in _TRACED_GAMMAS) if is_traced(gamma) else (float(gamma),) * 2
    planned_beta = _TRACED_GAMMAS[0] / least if is_traced(beta) else float(beta)
    return least, ASSUMED_SIGMA if is_traced(sigma) else float(sigma), planned_beta, most


def _sharing(
    formalism: Keldysh, energies: Float[np.ndarray, " energies"], shifts: Float[Array, " shifts"], spacing: float
) -> tuple[Float[np.ndarray, " nodes"], Float[Array, "shifts energies nodes"]]:
    """The nodes of one axis, and the share of each in each shifted energy."""
    gamma, sigma, beta, widest = _planned(formalism)
    # The farthest point of a Gauss-Hermite rule lies below √(2n) widths, and the mean below one more.
    margin = widest * (math.sqrt(2 * len(shifts)) + 1) if is_traced(shifts) else float(np.abs(shifts).max())
    nodes = _grid(gamma, sigma, beta, spacing, 2.0 ** math.ceil(math.log2(np.abs(energies).max() + margin)))
    first, last = (np.searchsorted(nodes, energies + side * margin) + side * (_ORDER // 2 + 1) for side in (-1, 1))
    used = np.unique(np.concatenate([np.arange(*own) for own in zip(first, last)]))

    scale = 4 * gamma
    positions = namespace(shifts).arcsinh((shifts[:, None] + energies) / scale)
    return nodes[used], NodeAxis([np.arcsinh(nodes / scale)], _ORDER).dense_matrix(positions, used)


class _OnGrid:
    """Shifts binned spectra of so many axes. It works out each axis once, and each pair of conjugate spectra."""

    def __init__(
        self, formalism: Keldysh, shifts: Float[Array, " shifts"], chances: Float[Array, " shifts"], axes: int
    ) -> None:
        self._formalism, self._chances = formalism, chances
        self._sharing = functools.cache(lambda energies: _sharing(formalism, energies.array, shifts, _SPACING[axes]))
        # Spectra and their results, under their largest weight, until their conjugates come.
        self._waiting: dict[float, tuple[Spectrum, Spectrum]] = {}

    def __call__(self, spectrum: Spectrum) -> Spectrum:
        if len(spectrum.axes) < 3 or is_traced(spectrum, self._chances):
            return self._shifted(spectrum)
        largest = float(spectrum.weights.max(initial=0))
        earlier, shifted = self._waiting.pop(largest, (None, None))
        if earlier is not None and shifted is not None and spectrum.is_reverse_of(earlier):
            return Spectrum(shifted.energies[::-1], shifted.weights.T)
        self._waiting[largest] = spectrum, self._shifted(spectrum)
        return self._waiting[largest][1]

    def _shifted(self, spectrum: Spectrum) -> Spectrum:
        alignment = Alignment([spectrum])
        nodes, shares = zip(*(self._sharing(Frozen(own)) for own in alignment.energies))
        # One order of operators has up to 16 spectra.
        require_memory("the thermal line shape", 16 * 8.0 * math.prod(map(len, nodes)), "raise sigma or gamma")
        (weights,) = alignment.dense()
        xp = namespace(weights, self._chances)
        total = xp.zeros((math.prod(map(len, nodes[:-1])), len(nodes[-1])))
        for shift, chance in enumerate(self._chances):
            moved = weights
            # Each product takes the first axis away, and appends its nodes as the last. So nothing is transposed.
            for axis, own in enumerate(shares):
                moved = moved.reshape(own.shape[1], -1).T @ (own[shift] if axis else chance * own[shift])
            total += moved
        total = xp.reshape(total, tuple(map(len, nodes)))
        if is_traced(gamma := self._formalism.widths[0]):
            least, *_, most = _planned(self._formalism)
            total = xp.where((gamma > 0.99 * least) & (gamma < 1.01 * most), total, np.nan)
        return Spectrum(nodes, total)


def _copied(spectrum: Spectrum, shifts: Float[np.ndarray, " shifts"], chances: Float[Array, " shifts"]) -> Spectrum:
    assert spectrum.indices is not None
    axes, indices = [], []
    for energies, own in zip(spectrum.energies, spectrum.indices.T):
        moved, places = merge_energies((shifts[:, None] + energies).ravel())
        axes.append(moved)
        indices.append(places.reshape(len(shifts), -1)[:, own].ravel())
    return Spectrum(axes, (chances[:, None] * spectrum.weights).ravel(), np.stack(indices, axis=1))


def level_shift_of(formalism: Formalism) -> Hashable:
    """Equal for formalisms that shift the spectra alike."""
    if not isinstance(formalism, Keldysh) or formalism.thermal is None:
        return None
    return object() if is_traced(formalism) else tuple(map(float, jax.tree.leaves(formalism)))


def with_level_shift(formalism: Formalism, spectrum_of: SpectrumOf) -> SpectrumOf:
    """The spectra that the kernels of this formalism are summed over. Only the thermal line shape changes them."""
    if not isinstance(formalism, Keldysh) or (thermal := formalism.thermal) is None:
        return spectrum_of

    rules = {axes: thermal.shifts(formalism.widths[0], count) for axes, count in _SHIFTS.items()}
    on_grid = {axes: _OnGrid(formalism, *rule, axes) for axes, rule in rules.items()}

    def shifted(operators: tuple[str, ...]) -> Spectrum:
        spectrum = spectrum_of(operators)
        shifts, chances = rules[len(spectrum.axes)]
        if spectrum.indices is None or is_traced(shifts):
            return on_grid[len(spectrum.axes)](spectrum)
        return _copied(spectrum, np.asarray(shifts), chances)

    return shifted
