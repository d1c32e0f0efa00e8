"""The dual Bethe-Salpeter equation of one model at real frequencies, ready to be solved at any q and ω."""

import copy
import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.errors import InputError, require_memory
from jaxqtt.lattice.mesh import Mesh, Points
from jaxqtt.lattice.response.equation import Rung
from jaxqtt.lattice.retarded.band_pairs import LEAST_WIDTH, WIDEST, Hats
from jaxqtt.lattice.retarded.bubbles import BubblesAt, LatticeBubble, Weights, joint_weights
from jaxqtt.lattice.retarded.conservation import BARE_LEGS, ELASTIC_BELOW, Conservation, InelasticDefect
from jaxqtt.lattice.retarded.keldysh_vertex import KeldyshVertex
from jaxqtt.lattice.retarded.ladder import Blocks, Legs, closed, ladder_legs
from jaxqtt.lattice.retarded.lines import Lines, LineTable
from jaxqtt.lattice.retarded.panels import RealPanels
from jaxqtt.lattice.retarded.settings import RealSettings
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.threads import in_threads

# ω = 0 stands for this share of T, where the Ward identity is still a difference.
_STATIC = 1e-6
# Over T: the finest hats resolve the lines at the Fermi level, within these limits.
FINEST_HAT, _WIDEST_FINEST_HAT = 1 / 12, 1 / 2
# Where lines are sharp also far from the Fermi level, as at small U, the hats there are finer by this factor.
_FOR_SHARP_LINES = 0.6
# Lines that are narrower than the first number of level spacings of the mesh get hats of the second.
_RESOLVED_SPACINGS, _HAT_SPACINGS = 3.0, 4.0
_MOST_HATS, _KEPT_FREQUENCIES = 2000, 64
# A local χ counts as suppressed below this share of its bubble.
_SUPPRESSED = 0.25


class Responses(NamedTuple):
    """χ, the bubble, and χ by the plain equation, which does not conserve."""

    susceptibility: Complex[np.ndarray, "*points"]
    bubble: Complex[np.ndarray, "*points"]
    plain: Complex[np.ndarray, "*points"]


def _hats(lines: Lines, mesh: Mesh, resolution: float | None) -> tuple[Hats, float]:
    """With their finest width."""
    energies, width, T = np.asarray(mesh.energies()), lines.width_at_fermi_level, 1 / lines.beta
    if resolution is None:
        spacing = float((mesh.lattice.velocities / mesh.shape).max())
        for_mesh = _HAT_SPACINGS * spacing * (width < _RESOLVED_SPACINGS * spacing)
        resolution = max(float(np.clip(width / LEAST_WIDTH, FINEST_HAT * T, _WIDEST_FINEST_HAT * T)), for_mesh)
    # A shifted mesh may reach a little further.
    margin = 0.01 * np.ptp(energies) + resolution
    below, fermi_level, above = lines.shifted(np.ptp(energies) / 4 * np.arange(-1, 2))
    is_sharp = max(below.imag, above.imag) < LEAST_WIDTH * WIDEST * np.ptp(energies)
    hats = Hats.covering(
        energies.min() - margin,
        energies.max() + margin,
        fermi_level.real,
        resolution,
        _FOR_SHARP_LINES if is_sharp else 1.0,
    )
    if len(hats.energies) > _MOST_HATS:
        raise InputError(f"resolution = {resolution:g} needs more than {_MOST_HATS} energies; raise it")
    return hats, resolution


def _density(panels: RealPanels, bubble: Blocks, legs: Legs = BARE_LEGS) -> Complex[np.ndarray, " points"]:
    """χ from a change of Σ, as G[22] of the change of G."""
    return -((bubble[:, 2] * legs) @ panels.weights).sum(axis=1) / (math.sqrt(2) * 2j * math.pi)


class RealEquation:
    """`settings` are complete, and `energy` is that of the impurity. Without interaction there is no vertex.

    An equation that `has_gap` takes the form for Mott insulators. By default the lines decide that.
    """

    def __init__(
        self,
        psfs: PSFs,
        channel: str,
        mesh: Mesh,
        settings: RealSettings,
        energy: float,
        is_free: bool,
        has_gap: bool | None = None,
    ) -> None:
        assert settings.omega_max is not None
        self.mesh, self.settings, self.omega_max = mesh, settings, settings.omega_max
        self._lines = Lines(psfs, settings.formalism)
        self.has_gap = self._lines.have_a_gap(channel) if has_gap is None else has_gap
        self._distances = settings.distances(self._lines.beta, energy)
        self._hats, self.resolution = _hats(self._lines, mesh, settings.resolution)
        uniform = self._on_hats(np.zeros(1, int), None)[0]
        self._table = LineTable(self._lines, self._hats, uniform.sum(axis=0), 2 * self.omega_max, self.has_gap)
        self._uniform = self._table.basis.T @ uniform @ self._table.basis
        self._channel, self._energy, self._is_free = channel, energy, is_free
        self._rungs: dict[float, Rung] = {}

    @functools.cached_property
    def _vertex(self) -> KeldyshVertex:
        assert self.settings.accuracy is not None
        lines = self._lines
        return KeldyshVertex(lines.psfs, self._channel, lines.broadening, self.settings.accuracy, not self.has_gap)

    def with_order(self, order: int) -> "RealEquation":
        """It shares the tables that this one has made so far."""
        other = copy.copy(self)
        other.settings, other._rungs = dataclasses.replace(self.settings, order=order), {}
        vars(other).pop("_inelastic_defect", None)
        return other

    def with_wider_lines(self) -> "RealEquation":
        settings = dataclasses.replace(self.settings.with_wider_lines(), resolution=self.resolution)
        return RealEquation(
            self._lines.psfs, self._channel, self.mesh, settings, self._energy, self._is_free, self.has_gap
        )

    def _on_hats(self, points: Points, shift: tuple[float, ...] | None) -> list[Float[np.ndarray, "hats hats"]]:
        size = 8 * len(points) * len(self._hats.energies) ** 2
        require_memory(f"{len(points)} momenta", size, "ask for fewer at once")
        places = self._hats.places(np.asarray(self.mesh.energies(shift)))
        return list(in_threads(functools.partial(joint_weights, self._hats, self.mesh, places), points.tolist()))

    def joint_weights(self, points: Points, shift: tuple[float, ...] | None = None) -> Weights:
        """All that the equation needs of these momenta, at any ω. `shift` is that of `Mesh.energies`."""
        return [self._table.basis.T @ own @ self._table.basis for own in self._on_hats(points, shift)]

    def panels(self, omega: float) -> RealPanels:
        assert self.settings.order is not None
        return RealPanels.of_real_loop(omega, self._distances, self.settings.order)

    def _rung(self, omega: float, panels: RealPanels) -> Rung:
        if omega not in self._rungs:
            latest = list(self._rungs.items())[1 - _KEPT_FREQUENCIES :]
            self._rungs = dict(latest) | {omega: self._vertex.rung(omega, panels)}
        return self._rungs[omega]

    def _bubbles(self, omega: float, panels: RealPanels, weights: Weights) -> LatticeBubble:
        """At q = 0, and then at the momenta of these weights."""
        return BubblesAt(self._table, omega, panels).of_lattice([self._uniform, *weights])

    def _plain(self, omega: float, panels: RealPanels, bubbles: LatticeBubble) -> Complex[np.ndarray, " points"]:
        rung = self._rung(omega, panels)
        (legs,) = ladder_legs(np.asarray(rung.vertex), bubbles.dual, np.reshape(rung.right, (1, 3, -1)))
        return closed(rung, bubbles.dual, legs)

    @functools.cached_property
    def _inelastic_defect(self) -> InelasticDefect:
        def uniform(omega: float) -> complex:
            panels = self.panels(omega)
            return self._plain(omega, panels, self._bubbles(omega, panels, [])).item()

        return InelasticDefect(uniform, float(self._lines.broadening.widths[0]))

    @functools.cached_property
    def _is_suppressed(self) -> bool:
        """As the density is near a Mott transition. It then cancels most of the bubble, whose errors it would magnify,
        and is better built on the impurity's own χ. Otherwise not, since that carries the logarithmic broadening.
        """
        omega = _STATIC / self._lines.beta
        panels = self.panels(omega)
        uniform = self._bubbles(omega, panels, [])
        local_bubble = _density(panels, uniform.whole - uniform.dual).real.item()
        return bool(self._rung(omega, panels).local.real < _SUPPRESSED * local_bubble)

    @property
    def elastic_below(self) -> float:
        """In an insulator, all weight below this frequency stands for a peak at ω = 0. Else it is 0."""
        return ELASTIC_BELOW * float(self._lines.broadening.widths[0]) * self.has_gap

    def solved(self, omega: float, weights: Weights) -> Responses:
        """At one ω from 0 to `omega_max`, for the momenta of these weights."""
        omega = max(omega, _STATIC / self._lines.beta)
        panels = self.panels(omega)
        with_uniform = self._bubbles(omega, panels, weights)
        uniform, bubbles = (LatticeBubble(*(own[part] for own in with_uniform)) for part in (0, slice(1, None)))
        bare = _density(panels, bubbles.whole)
        if self._is_free:
            return Responses(bare, bare, bare)
        if not self.settings.conserving:
            plain = self._plain(omega, panels, bubbles)
            return Responses(plain, bare, plain)
        if self.has_gap:
            plain = self._plain(omega, panels, with_uniform)
            return Responses(plain[1:] - self._inelastic_defect(omega, plain[0]), bare, plain[1:])
        rung = self._rung(omega, panels)
        conservation = Conservation(rung, self._lines, omega, panels, uniform)
        solutions = ladder_legs(np.asarray(rung.vertex), bubbles.dual, conservation.sources)
        legs = conservation.corrected(solutions, bubbles)
        if self._is_suppressed:
            conserving = conservation.closed_by_the_vertex(legs, bubbles)
        else:
            conserving = _density(panels, bubbles.whole, legs)
        return Responses(conserving, bare, closed(rung, bubbles.dual, solutions[0]))
