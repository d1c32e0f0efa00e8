"""Ladder DΓA on one mesh and one box: the ladders at each ω, their correction, and the sum for Σ."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Inexact

from jaxqtt.lattice.ladder.correction import corrected, sum_rule_gap
from jaxqtt.lattice.ladder.peak import StaticPeak
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS
from jaxqtt.lattice.response.equation import bubbles, ladders
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex, Resolution
from jaxqtt.lattice.response.panels import Panels
from jaxqtt.lattice.steps import Step, Steps
from jaxqtt.progress import activity
from jaxqtt.threads import in_threads


class Sums(NamedTuple):
    """Σ(k, x) at the nodes of the `fermions`, and χ by channel at those of the `bosons`; the magnetic one corrected by
    λ = `shift`. `has_crossed` says by channel whether the ladder of DMFT is unstable. The static χ has its `peak`
    with the height 1 / `gap`.
    """

    fermions: Panels
    bosons: Panels
    self_energy: Complex[np.ndarray, "fermions *mesh"]
    susceptibilities: dict[str, Inexact[np.ndarray, "bosons *mesh"]]
    shift: float
    has_crossed: dict[str, bool]
    peak: StaticPeak
    gap: float


def _frequencies(resolution: Resolution) -> tuple[Panels, Panels]:
    """The fermions x of Σ, and the bosons. Σ at x draws on ω around x, so those reach twice as far."""
    fermions = Panels.from_zero(max(resolution.half_box // 4, resolution.order), resolution.order)
    return fermions, Panels.from_zero(2 * int(fermions.edges[-1]), resolution.order)


def require_room(mesh: Mesh, resolution: Resolution) -> None:
    panels = _frequencies(resolution)
    fermions, bosons = 2 * len(panels[0].nodes), len(panels[1].nodes)
    most_nodes = len(Panels.of_loop(int(panels[1].edges[-1]), *resolution).nodes)
    kept, at_once = 2 * bosons * fermions + 6 * most_nodes, 10 * bosons + 2 * fermions
    # Finding the distinct momenta takes time, so the least that they can need comes first.
    mesh.require_memory(16 * at_once * mesh.size)
    mesh.require_memory(16 * (kept * len(mesh.distinct) + at_once * mesh.size))


class Summation:
    """The terms at -ω are the conjugates of those at ω and -x, so only ω >= 0 is solved, for x of both signs."""

    def __init__(self, impurity: ImpurityVertex, mesh: Mesh, resolution: Resolution, finite: bool) -> None:
        self._impurity, self._mesh, self._resolution, self._finite = impurity, mesh, resolution, finite
        self._fermions, self._bosons = _frequencies(resolution)
        self._x = np.concatenate([self._fermions.nodes, -self._fermions.nodes - 1])
        require_room(mesh, resolution)
        self._energies = np.asarray(mesh.energies())

    def _ladders(self, boson: int) -> Step:
        """At the distinct momenta: χ of both channels, and the bracket in Σ as its `magnetic_legs` and the `rest`."""
        step: Step = {}
        to_x, bubble, rest = Panels.of_loop(boson, *self._resolution).interpolation(-self._x - 1), None, 0.0
        for channel in SPIN_CHANNELS:
            rung, placement = self._impurity.rung(channel, boson, self._resolution)
            bubble = bubbles(rung, self._energies, self._mesh.distinct) if bubble is None else bubble
            (step[channel], legs, has_crossed), at_x = ladders(rung, bubble), (to_x @ placement).toarray().T
            step |= {f"{channel}_local": rung.local, f"{channel}_crossed": has_crossed.any()}
            if channel == "magnetic":
                step["magnetic_legs"] = 1.5 * legs @ at_x
                rest -= 1.5 * rung.right @ at_x + np.asarray(bubble) @ (rung.vertex.T @ at_x)
            else:
                rest -= 0.5 * (legs - rung.right) @ at_x
        return step | {"rest": rest}

    def _on_mesh(self, values: Inexact[np.ndarray, "rows distinct"]) -> Inexact[np.ndarray, "rows *mesh"]:
        return values[:, self._mesh.class_of].reshape(-1, *self._mesh.shape)

    def _half_sum(self, fermion: int, brackets: Complex[np.ndarray, "bosons distinct"]) -> Complex[np.ndarray, "*mesh"]:
        """Over ω >= 0, at one x. G jumps at ω = x, so it is summed against the polynomials of the bracket."""
        fine, axes = self._bosons.refined([fermion]), tuple(range(1, 1 + len(self._mesh.shape)))
        weights = self._bosons.interpolation(fine.nodes).T * np.where(fine.nodes, fine.weights, 0.5)
        energies = self._energies.ravel()[self._mesh.distinct]
        lines = weights @ (1 / (self._impurity.lines(fermion - fine.nodes)[:, None] - energies))
        in_space = scipy.fft.fftn(self._on_mesh(lines), axes=axes) * scipy.fft.ifftn(self._on_mesh(brackets), axes=axes)
        return scipy.fft.ifftn(in_space.sum(axis=0))

    def __call__(self, name: str, steps: Steps, variant: str = "") -> Sums:
        impurity, bosons = self._impurity, self._bosons
        found = steps.each(name, self._ladders, bosons.nodes.tolist(), variant)
        chi = {channel: np.stack([own[channel] for own in found]) for channel in SPIN_CHANNELS}
        local = np.array([sum(own[f"{channel}_local"] for channel in SPIN_CHANNELS) for own in found])
        shares = np.bincount(self._mesh.class_of) / self._mesh.size
        weights = np.where(bosons.nodes, 2 * bosons.weights, 1)
        # Any difference between the kinetic energies of lattice and impurity leaves a tail in 1/ω².
        weights[-1] += 2 * bosons.nodes[-1] ** 2 / (bosons.edges[-1] - 0.5)
        bare, total = chi["magnetic"], weights @ (local - chi["density"].real @ shares)
        inverse = 1 / bare[0].real
        peak = StaticPeak(self._mesh, self._on_mesh(inverse[None])[0], self._finite)
        gap = sum_rule_gap(peak, bare[1:], np.outer(weights[1:], shares), total)
        shift = gap - peak.least
        dynamic = corrected(bare[1:], shift)
        chi["magnetic"] = np.vstack([1 / (inverse - peak.least + gap), dynamic])
        factor = (1 + impurity.U * np.vstack([peak.smoothed(gap), dynamic])) / (1 + impurity.U * bare)

        def at_x(position: int) -> Complex[np.ndarray, "*mesh"]:
            legs, rest = (np.stack([own[part][:, position] for own in found]) for part in ("magnetic_legs", "rest"))
            return self._half_sum(int(self._x[position]), factor * legs + rest)

        with activity("self-energy"):
            positive, negative = np.split(np.stack(list(in_threads(at_x, range(len(self._x))))), 2)
        local_part = impurity.self_energy(self._fermions.nodes).reshape(-1, *[1] * len(self._mesh.shape))
        return Sums(
            self._fermions,
            bosons,
            local_part + impurity.U / impurity.beta * (positive + negative.conj()),
            {
                channel: self._on_mesh(own.real if self._mesh.lattice.is_real else own.conj())
                for channel, own in chi.items()
            },
            shift,
            {channel: bool(found[0][f"{channel}_crossed"]) for channel in SPIN_CHANNELS},
            peak,
            gap,
        )
