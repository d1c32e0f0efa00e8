"""Ladder DΓA on one mesh and one box: the ladders at each ω, their correction, and the sum for Σ."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Inexact

from jaxqtt.lattice.ladder.correction import corrected, sum_rule_shift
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
    λ = `shift`. `has_crossed` says by channel whether the ladder of DMFT is unstable.
    """

    fermions: Panels
    bosons: Panels
    self_energy: Complex[np.ndarray, "fermions *mesh"]
    susceptibilities: dict[str, Inexact[np.ndarray, "bosons *mesh"]]
    shift: float
    has_crossed: dict[str, bool]


class Summation:
    """The terms at -ω are the conjugates of those at ω and -x, so only ω >= 0 is solved, for x of both signs."""

    def __init__(self, impurity: ImpurityVertex, mesh: Mesh, resolution: Resolution) -> None:
        self._impurity, self._mesh, self._resolution = impurity, mesh, resolution
        half_box, order = resolution
        # Σ at x draws on ω around x, so the bosons reach twice as far.
        self._fermions = Panels.from_zero(max(half_box // 4, order), order)
        self._bosons = Panels.from_zero(2 * int(self._fermions.edges[-1]), order)
        self._x = np.concatenate([self._fermions.nodes, -self._fermions.nodes - 1])
        bosons, fermions = len(self._bosons.nodes), len(self._x)
        most_nodes = len(Panels.of_loop(int(self._bosons.edges[-1]), half_box, order).nodes)
        kept, at_once = 2 * bosons * fermions + 6 * most_nodes, 10 * bosons + 2 * fermions
        mesh.require_memory(16 * (kept * len(mesh.distinct) + at_once * mesh.size))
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

    def __call__(self, name: str, steps: Steps) -> Sums:
        impurity, bosons = self._impurity, self._bosons
        found = steps.each(name, self._ladders, bosons.nodes.tolist())
        chi = {channel: np.stack([own[channel] for own in found]) for channel in SPIN_CHANNELS}
        local = np.array([sum(own[f"{channel}_local"] for channel in SPIN_CHANNELS) for own in found])
        shares = np.bincount(self._mesh.class_of) / self._mesh.size
        weights = np.where(bosons.nodes, 2 * bosons.weights, 1)
        # Any difference between the kinetic energies of lattice and impurity leaves a tail in 1/ω².
        weights[-1] += 2 * bosons.nodes[-1] ** 2 / (bosons.edges[-1] - 0.5)
        shift = sum_rule_shift(
            chi["magnetic"], np.outer(weights, shares), weights @ (local - chi["density"].real @ shares)
        )
        bare, chi["magnetic"] = chi["magnetic"], corrected(chi["magnetic"], shift)
        factor = (1 + impurity.U * chi["magnetic"]) / (1 + impurity.U * bare)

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
            {channel: self._on_mesh(own.real if self._mesh.lattice.is_real else own) for channel, own in chi.items()},
            shift,
            {channel: bool(found[0][f"{channel}_crossed"]) for channel in SPIN_CHANNELS},
        )
