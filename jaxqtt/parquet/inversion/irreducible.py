"""From the full vertex of spectra to its irreducible parts, by inverting the Bethe-Salpeter equations."""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxqtt.compression.adaptive import compress
from jaxqtt.defaults import PARQUET_MAX_RANK, PARQUET_TOL
from jaxqtt.devices import led_by_host
from jaxqtt.errors import ConvergenceWarning, InputError, require_choice, require_integer
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.parquet.arithmetic import Arithmetic, added, gathered
from jaxqtt.parquet.assembly import checked_sum, published
from jaxqtt.parquet.box import Box, from_grid
from jaxqtt.parquet.channels import LEGS, OWN_CHANNELS, SAME_FREQUENCIES, Combination, Term, as_matrix, terms_of
from jaxqtt.parquet.equations import MAX_BITS, MIN_BITS
from jaxqtt.parquet.given_vertex import FULLY_IRREDUCIBLE
from jaxqtt.parquet.inversion.divergence import NEAR_DIVERGENCE, Eigenvalues, eigenvalues_of
from jaxqtt.parquet.inversion.newton import Equation, inverted
from jaxqtt.parquet.problem import require_residual
from jaxqtt.parquet.propagator import OnBox, hybridisation_on
from jaxqtt.quantics.grid import LAYOUTS
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.spectra.dyson import dyson
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tt.real import real_within
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.channels import CHANNELS, variable_map
from jaxqtt.vertices.constructors import correlator, self_energy, vertex

# Shares of the tolerance: compressing the full vertex, one operation, and an imaginary part that is dropped.
_COMPRESSION_SHARE, _OPERATION_SHARE, _IMAGINARY_SHARE = 0.3, 0.25, 0.05
_CROSSED_IN_P = as_matrix(variable_map("p", "p", LEGS[True]))
# Each spin's vertex in terms of the three ladders.
_FROM_LADDERS = {
    "density": [Term(1, "density", SAME_FREQUENCIES)],
    "magnetic": [Term(1, "magnetic", SAME_FREQUENCIES)],
    "singlet": [Term(1, "pairing", _CROSSED_IN_P), Term(1, "pairing", SAME_FREQUENCIES)],
    "triplet": [Term(1, "pairing", _CROSSED_IN_P), Term(-1, "pairing", SAME_FREQUENCIES)],
}


# One vertex for each of the three ladders.
Ladders = Mapping[str, TensorTrain]


@dataclass(frozen=True, eq=False)
class IrreducibleVertices:
    """`channels` has the irreducible vertices "density" and "magnetic" in t, and "singlet" and "triplet" in p.
    `fully_irreducible` is the `updown` vertex in t that `solve_parquet` takes.

    `residual` is the largest `|F - I - c I Π F|`, over the larger of F and I. `eigenvalues` says, for the density,
    magnetic and pairing equation, how near it is to a divergence. `near_divergence` names those that are near.
    """

    channels: Mapping[str, QuanticsTrain]
    fully_irreducible: QuanticsTrain
    converged: bool
    residual: float
    eigenvalues: Mapping[str, Eigenvalues]
    near_divergence: tuple[str, ...]


def _green(psfs: PSFs, box: Box) -> OnBox:
    """From Σ and the bath where that is known. This G is the more accurate one, and the one of `solve_parquet`."""
    formalism = Matsubara(box.bits)
    if psfs.bath is None or psfs.level is None:
        return np.asarray(correlator(psfs, formalism)(box.nu))
    sigma = np.asarray(self_energy(psfs, formalism)(box.nu))
    return dyson(1j * box.nu, psfs.level, hybridisation_on(box, psfs.bath), sigma)


def _updown(
    psfs: PSFs, box: Box, channel: str, is_crossed: bool, tol: float, max_rank: int
) -> tuple[TensorTrain, bool]:
    """Γ↑↓ or its crossed form, and whether its compression converged."""
    function = vertex(psfs, Matsubara(box.bits), part="full", channel=channel, spin="updown")
    function = dataclasses.replace(function, legs=tuple(CHANNELS[channel][leg] for leg in LEGS[is_crossed]))
    train, report = compress(function, tol=_COMPRESSION_SHARE * tol, layout="fused", max_rank=max_rank)
    cores = real_within(from_grid(train).host_cores(), _IMAGINARY_SHARE * tol).result
    return TensorTrain(cores), report.converged


def _near_divergence(eigenvalues: Mapping[str, Eigenvalues]) -> tuple[str, ...]:
    near = tuple(name for name, found in eigenvalues.items() if found.smallest < NEAR_DIVERGENCE)
    for name in near:
        smallest = eigenvalues[name].smallest
        warnings.warn(
            f"the {name} channel is near a vertex divergence: 1 + cΠF has an eigenvalue of size {smallest:.2g}, "
            f"which can enlarge all errors of the irreducible vertices {1 / max(smallest, 1e-16):.2g} times",
            ConvergenceWarning,
            stacklevel=4,
        )
    return near


def _inverted_ladders(
    full: Ladders, green: OnBox, eigenvalues: Mapping[str, Eigenvalues], arithmetic: Arithmetic, tol: float
) -> tuple[Ladders, float]:
    """The I of each F, and the largest residual."""
    is_real = np.abs(green.real).max() <= _IMAGINARY_SHARE * tol * np.abs(green).max()
    found = {
        name: inverted(Equation(name, full[name], green, is_real, arithmetic), eigenvalues[name], tol) for name in full
    }
    cause = "it may diverge at a frequency ω other than 0"
    if arithmetic.is_capped:
        cause = f"max_rank = {arithmetic.truncation.max_rank} binds"
    for name, (_, residual) in found.items():
        if not residual <= tol:
            message = f"the {name} equation is not inverted: the residual is {residual:.2g} and tol is {tol:.2g}"
            warnings.warn(f"{message}; {cause}", ConvergenceWarning, stacklevel=4)
    return {name: own.irreducible for name, own in found.items()}, max(own.residual for own in found.values())


def _grown_large(full: Ladders, irreducible: Ladders) -> tuple[str, ...]:
    """The ladders whose I is far above their F. That shows a divergence which the eigenvalues at ω = 0 do not."""
    factors = {name: own.max_abs() / (full[name].max_abs() or 1.0) for name, own in irreducible.items()}
    near = tuple(name for name, factor in factors.items() if factor > 1 / NEAR_DIVERGENCE)
    for name in near:
        message = f"the {name} channel is near a vertex divergence: I is {factors[name]:.2g} times as large as F"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return near


def _fully_irreducible(box: Box, updown: TensorTrain, reducible: Ladders, tol: float, size: float) -> TensorTrain:
    """Λ: the full `updown` vertex in the channel t, less all that is reducible."""
    subtracted = [term._replace(weight=-term.weight) for term in terms_of(Combination(1, 0, "t"))]
    # Λ is the small difference of five terms, each with errors of the size tol. Keeping those would multiply its rank.
    return Arithmetic.aiming_at(box, tol, None, size).sum_of(gathered(box, subtracted, reducible, updown))


@led_by_host
def irreducible_vertices(
    psfs: PSFs,
    *,
    bits: int,
    tol: float = PARQUET_TOL,
    layout: str = "interleaved",
    max_rank: int = PARQUET_MAX_RANK,
) -> IrreducibleVertices:
    """The irreducible vertex of each channel and the fully irreducible one, on `2**bits` Matsubara frequencies.

    Near a vertex divergence, and if `tol` is missed, there is a `ConvergenceWarning`.

        found = irreducible_vertices(psfs, bits=6)
        solve_parquet(U=psfs.U, level=psfs.level, beta=psfs.beta, bath=psfs.bath, bits=6,
                      irreducible=found.fully_irreducible)
    """
    tol, layout = require_residual(tol), require_choice("layout", layout, LAYOUTS)
    if not isinstance(psfs, PSFs):
        raise InputError(f"psfs must come from load_psfs, nrg_psfs or anderson_psfs; got {type(psfs).__name__}")
    box = Box(require_integer("bits", bits, MIN_BITS, MAX_BITS) + 1, float(psfs.beta))
    arithmetic = Arithmetic.aiming_at(box, _OPERATION_SHARE * tol, require_integer("max_rank", max_rank, 1))
    forms = (("t", False), ("t", True), ("p", True))
    (direct, crossed, pairing), compressed = zip(*(_updown(psfs, box, *form, tol, max_rank) for form in forms))
    full = {"density": arithmetic.sum_of(added([2 * direct, -crossed])), "magnetic": -crossed, "pairing": pairing}
    green = _green(psfs, box)
    eigenvalues = {name: eigenvalues_of(box, name, green, train) for name, train in full.items()}
    near = _near_divergence(eigenvalues)

    irreducible, residual = _inverted_ladders(full, green, eigenvalues, arithmetic, tol)
    near += _grown_large(full, {name: own for name, own in irreducible.items() if name not in near})

    size = max(own.max_abs() for own in (*full.values(), *irreducible.values()))
    model = {name: float(psfs.parameters[name]) for name in ("U", "level") if name in psfs.parameters}

    def publish(train: TensorTrain, part: str, spin: str, channel: str) -> QuanticsTrain:
        return published(train, box, layout, tol, part=part, spin=spin, channel=channel, **model)

    channels = {
        spin: publish(checked_sum(box, terms, irreducible, tol=tol, size=size), "irreducible", spin, OWN_CHANNELS[spin])
        for spin, terms in _FROM_LADDERS.items()
    }
    reducible = {name: arithmetic.sum_of(added([full[name], -irreducible[name]])) for name in full}
    fully = publish(_fully_irreducible(box, direct, reducible, tol, size), FULLY_IRREDUCIBLE, "updown", "t")
    return IrreducibleVertices(channels, fully, all(compressed) and residual <= tol, residual, eigenvalues, near)
