"""A propagator and a full vertex that another solver has measured on a box of Matsubara frequencies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Complex, Float, Inexact, Real

from jaxqtt.arrays import Array, Module, namespace
from jaxqtt.description import Description
from jaxqtt.errors import InputError, require_choice
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.notebook import html_summary
from jaxqtt.spectra.operators import SPINS
from jaxqtt.vertices.channels import CHANNELS, require_channel
from jaxqtt.vertices.function import FrequencyFunction


def _looked_up(values: Inexact[Array, "..."], multiples: Sequence[Real[Array, "..."]]) -> Inexact[Array, "..."]:
    """Entries of an array on meshes around 0, at frequencies in units of πT. NaN stands for those beyond it."""
    xp, indices, is_known = namespace(values, multiples), [], True
    for multiple, size in zip(multiples, values.shape):
        is_inside = xp.abs(multiple) < size
        indices.append(xp.where(is_inside, (multiple + size - 1) // 2, 0).astype(int))
        is_known = is_known & is_inside
    return xp.where(is_known, xp.asarray(values)[tuple(indices)], np.nan)


class MeasuredPropagator(Module):
    """The rule of a `FrequencyFunction` that looks G up."""

    values: Complex[Array, " frequencies"]

    def __call__(
        self, formalism: Formalism, selectors: Float[Array, "2 1"], legs: Sequence[Real[Array, "..."]]
    ) -> Complex[Array, "..."]:
        return _looked_up(self.values, legs[:1])


class MeasuredVertex(Module):
    """The rule that looks Γ up. `noise` estimates the error of each value, and `least_noise` is a user's own figure."""

    values: Complex[Array, "omega nu nu_prime"]
    noise: Float[Array, "omega nu nu_prime"]
    least_noise: float = eqx.field(static=True, default=0.0)

    def __call__(
        self, formalism: Formalism, selectors: Float[Array, "4 1"], legs: Sequence[Real[Array, "..."]]
    ) -> Complex[Array, "..."]:
        return _looked_up(self.values, _in_channel_t(legs))

    def relative_noise(self, legs: Sequence[Real[np.ndarray, "..."]]) -> float:
        """The largest noise at these points, over the largest value there."""
        noise, peak = (np.abs(_looked_up(own, _in_channel_t(legs))).max() for own in (self.noise, self.values))
        return max(self.least_noise, float(noise / peak) if peak else 0.0)


def _in_channel_t(legs: Sequence[Real[Array, "..."]]) -> list[Real[Array, "..."]]:
    return [legs[0] + legs[1], -legs[0], legs[3]]


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """What `load_triqs` returns: G and the full vertex, as functions that `compress` and the diagrammatics take.

    Beyond the measured frequencies their values are NaN, and so are those of their trains. `U` is None unless it was
    given or found in the file.

        measured = load_triqs("solver.h5")
        qtt, report = compress(measured.vertex("updown"), tol=10 * measured.noise["updown"])
    """

    beta: float
    green: MeasuredPropagator
    vertices: Mapping[str, MeasuredVertex]
    U: float | None = None
    origin: str = "memory"

    @property
    def spins(self) -> tuple[str, ...]:
        return tuple(self.vertices)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of measured ω, ν and ν'."""
        return next(iter(self.vertices.values())).values.shape

    @property
    def bits(self) -> tuple[int, int]:
        """The fewest bosonic and fermionic bits whose grid holds all measured values."""
        return (self.shape[0] - 1).bit_length(), (self.shape[1] - 1).bit_length()

    @property
    def noise(self) -> dict[str, float]:
        """For each spin, the vertex's largest statistical error over its largest value, from broken symmetries."""
        return {
            spin: max(rule.least_noise, float(rule.noise.max() / (np.abs(rule.values).max() or 1.0)))
            for spin, rule in self.vertices.items()
        }

    @property
    def occupation(self) -> float:
        """`<n↑ + n↓>` from the sum over G, whose real part is continued as 1/ν²."""
        positive = np.asarray(self.green.values)[len(self.green.values) // 2 :].real
        tail = positive[-1] * (len(positive) - 0.5) ** 2 * scipy.special.polygamma(1, len(positive) + 0.5)
        return float(1 + 4 * (positive.sum() + tail) / self.beta)

    def _formalism(self, bits: int | Sequence[int] | None) -> Matsubara:
        return Matsubara(self.bits if bits is None else bits, beta=self.beta)

    def _described(self, about: Description) -> Description:
        return about._replace(formalism=Matsubara.name, beta=self.beta, U=self.U)

    def vertex(self, spin: str, bits: int | Sequence[int] | None = None, *, channel: str = "t") -> FrequencyFunction:
        """The full vertex on the grid of `Matsubara(bits)`; by default on the smallest that holds it."""
        spin, channel = require_choice("spin", spin, SPINS), require_channel(channel)
        if spin not in self.vertices:
            raise InputError(f"{self.origin}: G2 was measured only for spin {self.spins[0]}, and not for {spin}")
        return FrequencyFunction(
            self.vertices[spin],
            self._formalism(bits),
            np.ones((4, 1)),
            CHANNELS[channel],
            (False, True, True),
            self._described(Description("vertex", "full", channel, spin)),
            measured=(self.shape[0], self.shape[1]),
        )

    def propagator(self, bits: int | Sequence[int] | None = None) -> FrequencyFunction:
        """G(ν), for `bubble`. By default it has the grid of `vertex`; calls reach all measured frequencies."""
        return FrequencyFunction(
            self.green,
            self._formalism(bits),
            np.ones((2, 1)),
            ((1,), (-1,)),
            (True,),
            self._described(Description("correlator", operators="F1,F1dag")),
            measured=(self.shape[0], len(self.green.values)),
        )

    @property
    def facts(self) -> dict[str, object]:
        """As plain data."""
        known = {"beta": self.beta, "U": self.U, "shape": list(self.shape), "bits": list(self.bits)}
        return known | {"highest_nu": math.pi * (self.shape[1] - 1) / self.beta, "noise": self.noise}

    def _repr_html_(self) -> str:
        return html_summary("Measurement", {"origin": self.origin, **self.facts})

    def __repr__(self) -> str:
        return f"Measurement(shape={self.shape}, spins={self.spins}, beta={self.beta}, from {self.origin!r})"
