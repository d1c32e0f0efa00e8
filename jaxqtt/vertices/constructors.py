"""The public ways from spectra to functions of frequency."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxqtt.arrays import is_traced
from jaxqtt.description import Description
from jaxqtt.errors import InputError, require_choice, require_tolerance
from jaxqtt.kernels.formalism import Component, Formalism, name_of
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.level_shift import level_shift_of, with_level_shift
from jaxqtt.kernels.line_shape import completed_keldysh
from jaxqtt.kernels.shapes import Selectors
from jaxqtt.spectra.operators import MEAN, SPINS, is_fermionic, require_operators
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.spectra.spectrum import Spectrum
from jaxqtt.vertices.channels import CHANNELS, require_channel
from jaxqtt.vertices.estimator import ASYMPTOTIC, PARTS, SELF_ENERGIES, plain_estimator, vertex_estimator
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.latest import shared_estimator
from jaxqtt.vertices.partials import Correlator
from jaxqtt.vertices.self_energy import SelfEnergy

_VERTEX_VARIABLES = (False, True, True)
AnyFormalism = TypeVar("AnyFormalism", bound=Formalism)


def completed_by(psfs: PSFs, formalism: AnyFormalism) -> AnyFormalism:
    """With all that was left open taken from the data."""
    if isinstance(formalism, Keldysh):
        return cast(AnyFormalism, completed_keldysh(psfs, formalism))
    return formalism.completed(psfs.parameters)


def _completed(formalism: Formalism, psfs: PSFs | None) -> Formalism:
    if not isinstance(formalism, Formalism):
        raise InputError(
            f"formalism must be Matsubara(bits=...) or Keldysh(bits=..., omega_max=...); got {formalism!r}"
        )
    if psfs is not None and not isinstance(psfs, PSFs):
        raise InputError(f"psfs must come from load_psfs, anderson_psfs or siam_psfs; got {type(psfs).__name__}")
    if not jax.config.read("jax_enable_x64"):
        raise InputError("correlators cancel several digits and need JAX's 64-bit mode; unset JAX_ENABLE_X64")
    if psfs is None:
        return formalism.completed({})
    if formalism.name == "keldysh" and psfs.has_fitted_bath:
        raise InputError(
            "these spectra are of a bath that was fitted at Matsubara frequencies, and its few levels are not the band "
            "at real ones; solve with a table of -Im Δ(ω), or with Bath.levels if you mean those levels"
        )
    for name, reason in psfs.unusable:
        if name in formalism.parameters and formalism.parameters[name] is None and name not in psfs.parameters:
            raise InputError(f"{reason}; give {name}")
    return completed_by(psfs, formalism)


def _described(function: FrequencyFunction, psfs: PSFs | None) -> FrequencyFunction:
    """With the parameters of the model and of the formalism."""
    model = {} if psfs is None else {"beta": psfs.beta, "U": psfs.U, "level": psfs.level}
    added = {name: value for name, value in {**model, **function.formalism.parameters}.items() if value is not None}
    traced = {name: jnp.asarray(value, float) for name, value in added.items() if is_traced(value)}
    known = {name: own if isinstance(own, str) else float(own) for name, own in added.items() if name not in traced}
    about = function.description.updated(**known, formalism=function.formalism.name)
    return dataclasses.replace(function, description=about, traced=traced)  # type: ignore[arg-type]


def _selectors(formalism: Formalism, component: Component | None, legs: int) -> Selectors | None:
    """None stands for all Keldysh components."""
    return None if component is None and formalism.name == "keldysh" else formalism.selectors(component, legs)


def _accuracy(accuracy: float | None) -> float | None:
    return None if accuracy is None else require_tolerance("accuracy", accuracy)


def vertex(
    psfs: PSFs,
    formalism: Formalism,
    *,
    part: str = "core",
    channel: str = "p",
    spin: str = "upup",
    component: Component | None = None,
    accuracy: float | None = None,
    self_energy: str = "asymmetric",
) -> FrequencyFunction:
    """One part of the four-point vertex, as a function of (ω, ν, ν') in the parametrisation `channel`.

    `part` is "core", "full", "bare", or an asymptotic class such as "k1t", "k2p" or "k2a_prime". `component` is the
    Keldysh component, such as "2121"; without it, all 16. `accuracy` bounds the largest error over the largest
    value; by default it is 1e-6, and inside `compress` 4 % of `tol`. `self_energy` is "asymmetric", in
    Matsubara also "symmetric", and in Keldysh also "retarded": Σ^K then follows from Σ^R in thermal equilibrium.

        core = vertex(psfs, Matsubara(bits=8), part="core", channel="p", spin="upup")
    """
    part, spin = require_choice("part", part, PARTS), require_choice("spin", spin, SPINS)
    channel, accuracy, formalism = require_channel(channel), _accuracy(accuracy), _completed(formalism, psfs)
    selectors = _selectors(formalism, component, 4)
    settings = (
        part,
        spin,
        require_choice("self_energy", self_energy, SELF_ENERGIES),
        formalism.name,
        formalism.widths_of_k1(),
        level_shift_of(formalism),
    )
    rule = shared_estimator(
        psfs, settings, functools.partial(vertex_estimator, psfs, formalism, part, spin, self_energy)
    )
    about = Description("vertex", part, channel, spin, component=name_of(component)).updated(self_energy=self_energy)
    function = FrequencyFunction(rule, formalism, selectors, CHANNELS[channel], _VERTEX_VARIABLES, about, accuracy)
    return _described(function, psfs)


def channel_of(part: str) -> str:
    """The own channel of an asymptotic class, such as "t" of "k2t_prime"."""
    return part[2]


def own_variables(part: str) -> tuple[int, ...]:
    """Which of ω, ν, ν' an asymptotic class depends on, in its own channel."""
    return (0,) if part.startswith("k1") else (0, 2) if part.endswith("prime") else (0, 1)


def asymptotic(
    psfs: PSFs,
    formalism: Formalism,
    *,
    part: str,
    spin: str = "upup",
    component: Component | None = None,
    self_energy: str = "asymmetric",
) -> FrequencyFunction:
    """An asymptotic class in the frequencies of its own channel: K1(ω), K2(ω, ν) or K2'(ω, ν')."""
    part = require_choice("part", part, ASYMPTOTIC)
    whole = vertex(
        psfs, formalism, part=part, channel=channel_of(part), spin=spin, component=component, self_energy=self_energy
    )
    kept = own_variables(part)
    legs = tuple(tuple(row[variable] for variable in kept) for row in whole.legs)
    return dataclasses.replace(whole, legs=legs, fermionic=_VERTEX_VARIABLES[: len(kept)])


def _parametrisation(fermionic: Sequence[bool], channel: str) -> tuple[tuple[tuple[int, ...], ...], tuple[bool, ...]]:
    """The legs' frequencies in terms of the variables, and the variables' statistics."""
    if len(fermionic) == 2 and fermionic[0] == fermionic[1]:
        return ((1,), (-1,)), (fermionic[0],)
    if len(fermionic) == 3 and sum(fermionic) == 2:
        fermions = iter([(0, 1), (-1, -1)])
        return tuple(next(fermions) if is_fermion else (1, 0) for is_fermion in fermionic), (False, True)
    if len(fermionic) == 4 and all(fermionic):
        return CHANNELS[channel], _VERTEX_VARIABLES
    raise InputError("a correlator takes two fermions, two bosons, one boson and two fermions, or four fermions")


class _Operators(NamedTuple):
    """Those of a plain correlator. `spectrum_of` gives the spectrum for an order of the `names`."""

    names: Sequence[str]
    fermionic: Sequence[bool]
    spectrum_of: Callable[[tuple[str, ...]], Spectrum]

    def gathered(
        self, formalism: Formalism, permutation: Sequence[int] | None, widths: Sequence[int] | None
    ) -> Correlator:
        count = len(self.names)
        if permutation is not None and sorted(permutation) != list(range(count)):
            raise InputError(f"permutation must order the positions 0 to {count - 1}; got {permutation}")
        if widths is None:
            widths = [2 if count == 3 and not is_fermion else 1 for is_fermion in self.fermionic]
        if np.shape(widths) != (count,) or any(int(width) != width or width < 1 for width in widths):
            raise InputError(f"widths must hold one positive integer per operator; got {widths}")
        orders = None if permutation is None else [tuple(map(int, permutation))]
        spectrum_of = with_level_shift(formalism, self.spectrum_of)
        return Correlator.gather(spectrum_of, [[name] for name in self.names], self.fermionic, widths, orders)


def _plain(
    psfs: PSFs | None,
    operators: _Operators,
    formalism: Formalism,
    about: Description,
    channel: str,
    component: Component | None,
    permutation: Sequence[int] | None,
    widths: Sequence[int] | None,
    accuracy: float | None,
) -> FrequencyFunction:
    """A correlator without dressing."""
    channel, formalism, accuracy = require_channel(channel), _completed(formalism, psfs), _accuracy(accuracy)
    legs, variables = _parametrisation(operators.fermionic, channel)
    selectors = _selectors(formalism, component, len(legs))
    rule = plain_estimator(operators.gathered(formalism, permutation, widths))
    about = about._replace(
        quantity="correlator", channel=channel if len(legs) == 4 else None, component=name_of(component)
    )
    return _described(FrequencyFunction(rule, formalism, selectors, legs, variables, about, accuracy), psfs)


def correlator(
    psfs: PSFs,
    formalism: Formalism,
    operators: Sequence[str] = ("F1", "F1dag"),
    *,
    spin: str = "upup",
    channel: str = "p",
    component: Component | None = None,
    permutation: Sequence[int] | None = None,
    widths: Sequence[int] | None = None,
    accuracy: float | None = None,
) -> FrequencyFunction:
    """The correlator of two to four operators, connected unless they are two fermions. By default, G(ν).

    Two operators take (ν, -ν) or (ω, -ω). Of three, the boson takes ω and the fermions ν and -ω - ν. Four follow
    `channel`. `permutation` selects one partial correlator, with its sign. `widths` are the operators' Keldysh
    widths in units of `gamma`.
    """
    names, spin = require_operators(operators), require_choice("spin", spin, SPINS)
    own = _Operators(names, list(map(is_fermionic, names)), functools.partial(PSFs.spectrum, psfs, spin=spin))
    order = None if permutation is None else ",".join(map(str, permutation))
    about = Description(spin=spin, operators=",".join(names), permutation=order)
    return _plain(psfs, own, formalism, about, channel, component, permutation, widths, accuracy)


def partial_correlator(
    spectrum: Spectrum,
    formalism: Formalism,
    statistics: str,
    *,
    channel: str = "p",
    component: Component | None = None,
    widths: Sequence[int] | None = None,
    accuracy: float | None = None,
) -> FrequencyFunction:
    """The partial correlator of one spectrum. `statistics` has "b" or "f" for each operator, as in "bff".

    The variables are those of `correlator`. Temperature and broadening have to be set in the formalism.
    """
    if set(statistics) - {"b", "f"} or len(statistics) != len(spectrum.axes) + 1:
        raise InputError(f"statistics needs b or f for each of {len(spectrum.axes) + 1} operators; got {statistics!r}")
    own = _Operators(statistics, [letter == "f" for letter in statistics], lambda _: spectrum)
    about = Description().updated(statistics=statistics)
    return _plain(None, own, formalism, about, channel, component, range(len(statistics)), widths, accuracy)


def self_energy(
    psfs: PSFs, formalism: Formalism, *, estimator: str | None = None, component: Component | None = None
) -> FrequencyFunction:
    """Σ(ν) from the "left", "right" or, in Matsubara, "symmetric" improved estimator.

    The default is the symmetric one, which errs least. In Keldysh, or if its spectra are missing, it is the left one.
    """
    formalism = _completed(formalism, psfs)
    is_complete = {(MEAN, "upup"), (("Q1", "Q1dag"), "upup"), (("F1", "Q1dag"), "upup")} <= psfs.spectra.keys()
    estimator = estimator or ("symmetric" if formalism.name == "matsubara" and is_complete else "left")
    return _of_self_energy(psfs, formalism, SelfEnergy(psfs, formalism, estimator), component)


def causal_estimator(psfs: PSFs, formalism: Keldysh) -> FrequencyFunction:
    """Σ^R(ν) from the symmetric estimator, whose imaginary part cannot turn positive under a positive kernel."""
    completed = _completed(formalism, psfs)
    return _of_self_energy(psfs, completed, SelfEnergy(psfs, completed, "symmetric", from_retarded=True), "12")


def _of_self_energy(
    psfs: PSFs, formalism: Formalism, rule: SelfEnergy, component: Component | None
) -> FrequencyFunction:
    selectors = _selectors(formalism, component, 2)
    about = Description("self-energy", component=name_of(component)).updated(estimator=rule.estimator)
    return _described(FrequencyFunction(rule, formalism, selectors, ((1,), (-1,)), (True,), about), psfs)
