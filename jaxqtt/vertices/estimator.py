"""Sums of dressed correlators: the parts of the vertex, and plain correlators as the simplest case.

An *estimator* gives the vertex without dividing by propagators, which would magnify the errors of the spectra. It uses
the *composite* operator q = [d, H_int] beside d. To *dress* a leg is to sum over both, each with its weight Y.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact, Real

from jaxqtt.arrays import Array, Module, RealScalar, namespace
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.level_shift import with_level_shift
from jaxqtt.kernels.shapes import Frequencies, Selectors, Values
from jaxqtt.progress import activity
from jaxqtt.spectra.operators import LEGS, pair_legs
from jaxqtt.spectra.psfs import PSFs, stored_keys
from jaxqtt.vertices.channels import SPLITS, Split
from jaxqtt.vertices.partials import Correlator
from jaxqtt.vertices.regrouped import split_sum
from jaxqtt.vertices.self_energy import SelfEnergy
from jaxqtt.vertices.sums import Leg, Weights, defining_sum

# The sign and the bosonic operators of each asymptotic part.
ASYMPTOTIC = {
    "k2t": (1, "Q34"),
    "k2t_prime": (1, "Q12"),
    "k2p": (-1, "Q24"),
    "k2p_prime": (1, "Q13"),
    "k2a": (-1, "Q23"),
    "k2a_prime": (1, "Q14"),
    "k1t": (1, "Q12 Q34"),
    "k1p": (1, "Q13 Q24"),
    "k1a": (-1, "Q14 Q23"),
}
PARTS = ("core", "full", *ASYMPTOTIC, "bare")
SELF_ENERGIES = ("asymmetric", "symmetric", "retarded")


class Piece(Module):
    """A correlator whose operators each stand for one leg or for a merged pair of legs."""

    correlator: Correlator
    operators: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    sign: int = eqx.field(static=True, default=1)

    def belongs_to(self, split: Split) -> bool:
        if len(self.operators) == 4:
            return any(partial.belongs_to(split) for partial in self.correlator.partials)
        return self.operators[0] in split


class Estimator(Module):
    """The sum of `pieces` and the bare interaction. With `dressing` = (Σ_L, Σ_R), single legs are dressed."""

    pieces: tuple[Piece, ...]
    dressing: tuple[SelfEnergy, SelfEnergy] | None = None
    bare: RealScalar | None = None

    def _sigma(
        self, formalism: Formalism, leg: int, frequency: Frequencies
    ) -> Complex[Array, "*points indices indices"] | None:
        """The self-energy that dresses a leg: Σ_L for an annihilator and Σ_R for a creator. None without dressing."""
        if self.dressing is None:
            return None
        if leg % 2 == 0:
            return self.dressing[0].matrix(formalism, frequency)
        return self.dressing[1].matrix(formalism, -frequency).swapaxes(-1, -2)

    def _leg(self, formalism: Formalism, selectors: Selectors, leg: int, frequency: Frequencies) -> Leg:
        return Leg(formalism, frequency, _weights(formalism, selectors[leg], self._sigma(formalism, leg, frequency)))

    def _legs(
        self, formalism: Formalism, selectors: Selectors, frequencies: Sequence[Frequencies], pieces: Sequence[Piece]
    ) -> dict[tuple[int, ...], Leg]:
        single = {operator for piece in pieces for operator in piece.operators if len(operator) == 1}
        return {(leg,): self._leg(formalism, selectors, leg, frequencies[leg]) for (leg,) in sorted(single)}

    def leg_weights(
        self, formalism: Formalism, selectors: Selectors, frequencies: Float[Array, " samples"]
    ) -> tuple[list[Inexact[Array, "samples _choices roles"]], RealScalar]:
        """For each of the four legs the weights of shape (frequencies, choices, roles), and a constant Σ₀.

        The weights are those of the operators `d` and `q - Σ₀ d`, where Σ₀ is Re Σ at the first frequency.
        """
        sigmas = [self._sigma(formalism, leg, frequencies) for leg in range(2)]
        constant: RealScalar = 0.0
        weights = [_weights(formalism, selectors[leg], sigmas[leg % 2]) for leg in range(4)]
        if sigmas[0] is not None:
            constant = sigmas[0][0, 0, -1].real
            weights = [(np.eye(2) + constant * np.eye(2, k=1)) @ own for own in weights]
        return [namespace(own).broadcast_to(own, (len(frequencies), *own.shape[-2:])) for own in weights], constant

    def constant(self, formalism: Formalism, selectors: Selectors) -> RealScalar:
        """The bare vertex."""
        if self.bare is None:
            return 0.0
        return self.bare * (
            _merged(formalism, selectors, (0, 1)) @ formalism.flip @ _merged(formalism, selectors, (2, 3))
        )

    def __call__(self, formalism: Formalism, selectors: Selectors, frequencies: Sequence[Frequencies]) -> Values:
        """The defining sums, at one vector of frequencies per leg.

        Without a bare vertex, each leg's selector may have further axes, which broadcast with the frequencies.
        """
        legs = self._legs(formalism, selectors, frequencies, self.pieces)
        total = self.constant(formalism, selectors) + 0j * frequencies[0]
        for piece in self.pieces:
            for pair in (operator for operator in piece.operators if operator not in legs):
                legs[pair] = _bosonic_leg(formalism, selectors, pair, frequencies[pair[0]] + frequencies[pair[1]])
            total = total + piece.sign * defining_sum(formalism, piece.correlator, [legs[o] for o in piece.operators])
        return total

    def vanishes(self, formalism: Formalism, selectors: Selectors) -> bool:
        """By causality: a Keldysh vertex with all indices 2, or a correlator with all indices 1."""
        is_vertex = self.dressing is not None or any(len(piece.operators[0]) == 2 for piece in self.pieces)
        return formalism.name == "keldysh" and bool(np.all(np.asarray(selectors)[:, int(is_vertex)] == 1))

    def splits(self) -> list[Split]:
        """The splits of the legs to which some piece contributes."""
        return [split for split in SPLITS.values() if any(piece.belongs_to(split) for piece in self.pieces)]

    def split_term(
        self,
        formalism: Formalism,
        selectors: Selectors,
        split: Split,
        b: Real[Array, "rows 1"],
        x: Real[Array, "rows x"],
        y: Real[Array, "rows y"],
        all_pairs: bool,
    ) -> Values:
        """All that depends on the bosonic frequency of `split`, for the pairs of legs (x, b - x) and (y, -b - y).

        `b` has shape (B, 1), `x` (B, X) and `y` (B, Y). The result is (B, X, Y) with `all_pairs`, else (B, X).
        """
        by_leg = dict(zip(split[0] + split[1], (x, b - x, y, -b - y)))
        pieces = [piece for piece in self.pieces if piece.belongs_to(split)]
        legs = self._legs(formalism, selectors, [by_leg[leg] for leg in range(4)], pieces)
        legs |= {pair: _bosonic_leg(formalism, selectors, pair, sign * b) for pair, sign in zip(split, (1, -1))}
        total = 0j * (x[:, :, None] + y[:, None] if all_pairs else x)
        for piece in pieces:
            operators = [legs[operator] for operator in piece.operators]
            if len(operators) == 4:
                total = total + split_sum(formalism, piece.correlator, split, legs[split[0]], operators, all_pairs)
                continue
            # K1 and K2 depend on the legs of one pair at most.
            values = piece.sign * defining_sum(formalism, piece.correlator, operators)
            if all_pairs:
                values = values[:, None, :] if piece.operators[0] == split[0] else values[:, :, None]
            total = total + values
        return total


def _weights(
    formalism: Formalism,
    selector: Float[Array, "*#points indices"],
    sigma: Complex[Array, "*#points indices indices"] | None,
) -> Weights:
    """The dressing of one leg: the symbol Y of the paper's Sec. II D, in the row of the leg's Keldysh index.

        Y_d = -Σ(±ω)        Y_q = X

    The self-energy `sigma` has the upper sign for an annihilator. X is `formalism.flip`. Without `sigma`, Y is 1.
    """
    if sigma is None:
        return (selector @ formalism.roles.T)[..., None, :]
    xp = namespace(sigma, selector)
    plain = -xp.einsum("...ab,...abr->...r", sigma, selector[..., None, None] * formalism.roles.T)
    composite = selector @ (formalism.roles @ formalism.flip).T
    return xp.stack([plain, xp.broadcast_to(composite, plain.shape)], axis=-2)


def _merged(formalism: Formalism, selectors: Selectors, pair: tuple[int, ...]) -> Float[Array, "*points indices"]:
    return namespace(selectors).einsum("mab,...a,...b->...m", formalism.merge, selectors[pair[0]], selectors[pair[1]])


def pair_weights(formalism: Formalism, selectors: Selectors, pair: tuple[int, ...]) -> Weights:
    """Those of a pair of legs that is merged into one bosonic operator, which is its only choice."""
    return (_merged(formalism, selectors, pair) @ formalism.roles.T)[..., None, :]


def _bosonic_leg(formalism: Formalism, selectors: Selectors, pair: tuple[int, ...], frequency: Frequencies) -> Leg:
    return Leg(formalism, frequency, pair_weights(formalism, selectors, pair))


def _piece(psfs: PSFs, formalism: Formalism, part: str, spin: str, is_dressed: bool = True) -> Piece:
    sign, names = ASYMPTOTIC.get(part, (1, ""))
    pairs = [pair_legs(name) for name in names.split()]
    singles = [leg for leg in range(4) if not any(leg in pair for pair in pairs)]
    correlator = Correlator.gather(
        with_level_shift(formalism, functools.partial(psfs.spectrum, spin=spin)),
        [[name] for name in names.split()] + [LEGS[leg][: 2 if is_dressed else 1] for leg in singles],
        [False] * len(pairs) + [True] * len(singles),
        [2] * len(pairs) + [1] * len(singles) if singles else formalism.widths_of_k1(),
        origin_of=functools.partial(stored_keys, psfs, spin=spin),
    )
    return Piece(correlator, (*pairs, *((leg,) for leg in singles)), sign)


def vertex_estimator(psfs: PSFs, formalism: Formalism, part: str, spin: str, self_energy: str) -> Estimator:
    """The symmetric improved estimator of one part of the vertex, as in the paper's Sec. II D.

    The asymptotic decomposition splits the full vertex by the frequencies on which its parts depend:

        Γ = Γ_core + Σ_r [K2_r(ω_r, ν_r) + K2'_r(ω_r, ν'_r) + K1_r(ω_r)] + Γ_bare

        Γ_core = Σ_{a_i = d, q} Y_a1 Y_a3 G_con[a1, a2†, a3, a4†] Y_a2 Y_a4

    r runs over the channels a, p and t, G_con is the connected correlator, and Y the dressing of `_weights`. K2 is the
    same sum with two legs merged into one bosonic operator, and K1 the correlator of two such operators (App. B).
    """
    # The small files come first, so that a fault in them shows before the large ones are read.
    parts = [*ASYMPTOTIC, "core"] if part == "full" else [] if part == "bare" else [part]
    bare = psfs.interaction if part in ("full", "bare") and spin == "updown" else None
    dressing = None
    if any(not name.startswith("k1") for name in parts):
        sides = ("symmetric",) * 2 if self_energy == "symmetric" else ("left", "right")
        left, right = (SelfEnergy(psfs, formalism, side, self_energy == "retarded") for side in sides)
        dressing = left, right
    with activity("reading the spectra"):
        return Estimator(tuple(_piece(psfs, formalism, name, spin) for name in parts), dressing, bare)


def correlators_of_the_parts(psfs: PSFs, formalism: Formalism, spin: str) -> Estimator:
    """The pieces of the full vertex with d alone on their legs. These are correlators, whose legs are not amputated."""
    return Estimator(tuple(_piece(psfs, formalism, name, spin, is_dressed=False) for name in (*ASYMPTOTIC, "core")))


def plain_estimator(correlator: Correlator) -> Estimator:
    """An undressed correlator."""
    return Estimator((Piece(correlator, tuple((leg,) for leg in range(len(correlator.widths)))),))
