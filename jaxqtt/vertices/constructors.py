"""The public ways from spectra to functions of frequency."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError, require_choice, require_tolerance
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.spectra.operators import SPINS, is_fermionic, require_operators
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.spectra.spectrum import Spectrum
from jaxqtt.vertices.channels import CHANNELS, require_channel
from jaxqtt.vertices.estimator import ASYMPTOTIC, PARTS, plain_estimator, vertex_estimator
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.partials import Correlator
from jaxqtt.vertices.self_energy import SelfEnergy

_VERTEX_VARIABLES = (False, True, True)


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
    for name, reason in psfs.unusable:
        if name in formalism.parameters and formalism.parameters[name] is None and name not in psfs.parameters:
            raise InputError(f"{reason}; give {name}")
    return formalism.completed(psfs.parameters)


def _labels(psfs: PSFs | None, formalism: Formalism, component: Any, **labels: Any) -> tuple[tuple[str, Any], ...]:
    if psfs is not None:
        labels |= {name: psfs.parameters.get(name) for name in ("beta", "U", "level")}
    labels |= formalism.parameters
    labels["component"] = None if component is None or is_traced(component) else "".join(map(str, np.ravel(component)))
    known = {name: value for name, value in labels.items() if value is not None and not is_traced(value)}
    return tuple((name, value if isinstance(value, str) else float(value)) for name, value in known.items())


def _selectors(formalism: Formalism, component: Any, legs: int) -> Any:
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
    component: Any = None,
    accuracy: float | None = None,
    self_energy: str = "asymmetric",
) -> FrequencyFunction:
    """One part of the four-point vertex, as a function of (ω, ν, ν') in the parametrisation `channel`.

    `part` is "core", "full", "bare", or an asymptotic class such as "k1t", "k2p" or "k2a_prime". `component` is the
    Keldysh component, such as "2121"; without it, all 16. `accuracy` bounds the largest error over the largest
    value; by default it is 1e-6, and inside `compress` a hundredth of `tol`. `self_energy` is "asymmetric", in
    Matsubara also "symmetric", and in Keldysh also "retarded": Σ^K then follows from Σ^R in thermal equilibrium.

        gamma = vertex(psfs, Matsubara(bits=8), part="core", channel="p", spin="upup")
    """
    part, spin = require_choice("part", part, PARTS), require_choice("spin", spin, SPINS)
    channel, accuracy, formalism = require_channel(channel), _accuracy(accuracy), _completed(formalism, psfs)
    selectors = _selectors(formalism, component, 4)
    labels = _labels(
        psfs, formalism, component, quantity="vertex", part=part, channel=channel, spin=spin, self_energy=self_energy
    )
    rule = vertex_estimator(psfs, formalism, part, spin, self_energy)
    return FrequencyFunction(rule, formalism, selectors, CHANNELS[channel], _VERTEX_VARIABLES, labels, accuracy)


def own_variables(part: str) -> tuple[int, ...]:
    """Which of ω, ν, ν' an asymptotic class depends on, in its own channel."""
    return (0,) if part.startswith("k1") else (0, 2) if part.endswith("prime") else (0, 1)


def asymptotic(
    psfs: PSFs,
    formalism: Formalism,
    *,
    part: str,
    spin: str = "upup",
    component: Any = None,
    self_energy: str = "asymmetric",
) -> FrequencyFunction:
    """An asymptotic class in the frequencies of its own channel: K1(ω), K2(ω, ν) or K2'(ω, ν')."""
    part = require_choice("part", part, ASYMPTOTIC)
    whole = vertex(psfs, formalism, part=part, channel=part[2], spin=spin, component=component, self_energy=self_energy)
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


def _plain(
    psfs: PSFs | None,
    spectrum_of: Any,
    names: Sequence[str],
    fermionic: Sequence[bool],
    formalism: Formalism,
    permutation: Sequence[int] | None,
    widths: Sequence[int] | None,
    options: dict[str, Any],
) -> FrequencyFunction:
    channel, accuracy, component = (
        require_channel(options.pop("channel")),
        options.pop("accuracy"),
        options.pop("component"),
    )
    formalism, accuracy = _completed(formalism, psfs), _accuracy(accuracy)
    legs, variables = _parametrisation(fermionic, channel)
    selectors = _selectors(formalism, component, len(names))
    if permutation is not None and sorted(permutation) != list(range(len(names))):
        raise InputError(f"permutation must order the positions 0 to {len(names) - 1}; got {permutation}")
    if widths is None:
        widths = [2 if len(names) == 3 and not is_fermion else 1 for is_fermion in fermionic]
    if np.shape(widths) != (len(names),) or any(int(width) != width or width < 1 for width in widths):
        raise InputError(f"widths must hold one positive integer per operator; got {widths}")
    orders = None if permutation is None else [tuple(map(int, permutation))]
    rule = plain_estimator(Correlator.gather(spectrum_of, [[name] for name in names], fermionic, widths, orders))
    labels = _labels(
        psfs, formalism, component, quantity="correlator", channel=channel if len(names) == 4 else None, **options
    )
    return FrequencyFunction(rule, formalism, selectors, legs, variables, labels, accuracy)


def correlator(
    psfs: PSFs,
    formalism: Formalism,
    operators: Sequence[str] = ("F1", "F1dag"),
    *,
    spin: str = "upup",
    channel: str = "p",
    component: Any = None,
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
    options = dict(channel=channel, accuracy=accuracy, component=component, spin=spin, operators=",".join(names))
    options["permutation"] = None if permutation is None else ",".join(map(str, permutation))
    spectrum_of = functools.partial(PSFs.spectrum, psfs, spin=spin)
    return _plain(
        psfs, spectrum_of, names, [is_fermionic(name) for name in names], formalism, permutation, widths, options
    )


def partial_correlator(
    spectrum: Spectrum,
    formalism: Formalism,
    statistics: str,
    *,
    channel: str = "p",
    component: Any = None,
    widths: Sequence[int] | None = None,
    accuracy: float | None = None,
) -> FrequencyFunction:
    """The partial correlator of one spectrum. `statistics` has "b" or "f" for each operator, as in "bff".

    The variables are those of `correlator`. Temperature and broadening have to be set in the formalism.
    """
    if set(statistics) - {"b", "f"} or len(statistics) != len(spectrum.axes) + 1:
        raise InputError(f"statistics needs b or f for each of {len(spectrum.axes) + 1} operators; got {statistics!r}")
    options = dict(channel=channel, accuracy=accuracy, component=component, statistics=statistics)
    fermionic = [letter == "f" for letter in statistics]
    return _plain(None, lambda _: spectrum, statistics, fermionic, formalism, range(len(statistics)), widths, options)


def self_energy(
    psfs: PSFs, formalism: Formalism, *, estimator: str = "left", component: Any = None
) -> FrequencyFunction:
    """Σ(ν) from the "left", "right" or, in Matsubara, "symmetric" improved estimator."""
    formalism = _completed(formalism, psfs)
    selectors, rule = _selectors(formalism, component, 2), SelfEnergy(psfs, formalism, estimator)
    labels = _labels(psfs, formalism, component, quantity="self-energy", estimator=rule.estimator)
    return FrequencyFunction(rule, formalism, selectors, ((1,), (-1,)), (True,), labels)
