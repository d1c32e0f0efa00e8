"""How well a set of spectra meets the exact identities of the Anderson model."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from jaxqtt.arrays import is_traced
from jaxqtt.checks.real_frequencies import BroadenedSpectra, TooSharp
from jaxqtt.checks.sum_rules import four_point_error, two_point_error
from jaxqtt.checks.vertex_identities import VertexIdentities
from jaxqtt.devices import on_the_host
from jaxqtt.errors import InputError, require_choice
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.notebook import html_summary
from jaxqtt.progress import activity
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.psfs import MissingSpectrum, PSFs
from jaxqtt.vertices import constructors

_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True)
class Identities:
    """Relative errors. One that could not be measured is None, and `skipped` gives the reason under its name.

    `ward` is the larger of `ward_density` and `ward_magnetic`, and `sum_rules` the largest of all sum rules.

    The others say what the broadening costs at real frequencies. `causality` is the largest positive Im Σ^R over the
    largest |Im Σ^R|, and `fluctuation_dissipation` the error of `G^K = 2i tanh(ν/2T) Im G^R`. The `continued` ones
    take a retarded function to the four lowest Matsubara frequencies, and compare it with the Matsubara one.
    """

    ward: float | None
    ward_density: float | None
    ward_magnetic: float | None
    schwinger_dyson: float | None
    sum_rules: float | None
    skipped: Mapping[str, str]
    causality: float | None = None
    fluctuation_dissipation: float | None = None
    continued_propagator: float | None = None
    continued_self_energy: float | None = None
    continued_k1: float | None = None

    def _repr_html_(self) -> str:
        measured = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        return html_summary("Identities", measured | {name: f"skipped: {why}" for name, why in self.skipped.items()})


@activity("checking the identities")
@on_the_host
def check_identities(
    psfs: PSFs, *, bath: Bath | None = None, self_energy: str = "asymmetric", broadening: Keldysh | None = None
) -> Identities:
    """The errors of the spectra themselves, from truncation, discretisation and binning, which no compression reports.

    The Ward identity and the Schwinger-Dyson equation are tested at the 16 lowest Matsubara frequencies, on the full
    vertex with the given `self_energy` option of `vertex`. The Ward identity needs the `bath`, unless the spectra
    remember theirs. The figures at real frequencies are for the `broadening` of a `Keldysh` formalism, whose grid does
    not matter; by default for that of the spectra, if they record one.

        checks = check_identities(psfs)
        checks.ward, checks.schwinger_dyson, checks.sum_rules
    """
    if not isinstance(psfs, PSFs) or not isinstance(bath, Bath | None):
        raise InputError(f"expected PSFs, and a Bath or none; got {type(psfs).__name__} and {type(bath).__name__}")
    if not isinstance(broadening, Keldysh | None):
        raise InputError(f"broadening must be Keldysh(bits, omega_max, gamma=..., sigma=...); got {broadening!r}")
    if is_traced(psfs.parameters):
        raise InputError("check_identities runs on the host; call it outside jit, vmap and grad")
    estimator = require_choice("self_energy", self_energy, ("asymmetric", "symmetric"))
    bath, skipped = bath or psfs.bath, {}

    def measured(name: str, check: Callable[[], _Result]) -> _Result | None:
        try:
            return check()
        except (MissingSpectrum, TooSharp) as missing:
            skipped[name] = str(missing)
            return None

    sum_rules = [measured("two_point_sum_rules", lambda: two_point_error(psfs))]
    sum_rules.append(measured("four_point_sum_rules", lambda: four_point_error(psfs)))
    ward = schwinger_dyson = None
    if psfs.U is None:
        skipped |= dict.fromkeys(("ward", "schwinger_dyson", "sum_rules_with_U"), "U is unknown; give it when loading")
    elif identities := measured("schwinger_dyson", lambda: VertexIdentities(psfs, estimator)):
        schwinger_dyson = measured("schwinger_dyson", identities.schwinger_dyson)
        if bath is None:
            skipped["ward"] = "the bath is unknown; give it"
        else:
            ward = measured("ward", lambda: identities.ward(bath))
    else:
        skipped["ward"] = skipped["schwinger_dyson"]
    worst_sum_rule = max((error for error in sum_rules if error is not None), default=None)
    density, magnetic = ward or (None, None)
    checks = Identities(max(ward) if ward else None, density, magnetic, schwinger_dyson, worst_sum_rule, skipped)
    if broadening is None and (psfs.sigma is None or psfs.unusable or psfs.has_fitted_bath):
        return checks
    broadened = measured("real_frequencies", lambda: BroadenedSpectra(psfs, broadening or Keldysh(1, 1.0)))
    if broadened is None or (errors := measured("real_frequencies", broadened.errors)) is None:
        return checks
    return dataclasses.replace(
        checks, **errors._asdict(), continued_k1=measured("continued_k1", broadened.continued_k1)
    )


def occupation(psfs: PSFs) -> float:
    """`<n↑ + n↓>`."""
    return 2 * float(np.sum(psfs.spectrum(("F1dag", "F1")).weights))


@on_the_host
def quasiparticle_weight(psfs: PSFs) -> float:
    """`Z = 1 / (1 - Im Σ(iπT) / πT)`, which is the true weight at temperatures far below the Kondo scale."""
    lowest = math.pi / float(psfs.beta)
    sigma = complex(constructors.self_energy(psfs, Matsubara(1))(lowest))
    return 1 / (1 - sigma.imag / lowest)
