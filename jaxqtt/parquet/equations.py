"""One iteration of the parquet equations."""

import warnings
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxqtt.arrays import RealScalar, is_traced, namespace
from jaxqtt.errors import ConvergenceWarning, InputError, require_integer, require_positive, require_real
from jaxqtt.parquet.arithmetic import Arithmetic
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.channels import BEYOND_BARE, LADDERS, Combination, Term, bare_weight, irreducible_terms, terms_of
from jaxqtt.parquet.given_vertex import beyond_bare
from jaxqtt.parquet.lines import Lines, bubbles_of, lines_of
from jaxqtt.parquet.propagator import (
    OnBox,
    continued,
    excess_occupation,
    hartree_term,
    hybridisation_on,
    three_lines,
)
from jaxqtt.parquet.state import ParquetState
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.dyson import dyson
from jaxqtt.tt.train import TensorTrain, check_truncation

MIN_BITS, MAX_BITS = 2, 18
# Shares of an operation's tolerance. The errors of I, and of a vertex times a line, are averaged along the loop.
IRREDUCIBLE_SHARE, DRESSING_SHARE = 2.0, 1.5
# Σ is much smaller than the terms of its sums, and these have low ranks.
SELF_ENERGY_SHARE = 0.03
# A model this close to particle-hole symmetry, relative to its energies, is taken to have it.
_SYMMETRIC = 1e-12


class LadderParts(NamedTuple):
    """One channel's `irreducible` and `full` vertex, and the two halves of its loop: each of them times one line."""

    irreducible: TensorTrain
    full: TensorTrain
    left: TensorTrain
    right: TensorTrain


class ParquetEquations(eqx.Module):
    """The equations of one model, to iterate them yourself. A pytree; the arguments are those of `solve_parquet`.

    At a fixed rank, a step can be compiled:

        equations = ParquetEquations(U=1.0, beta=2.0, bath=bath, bits=4)
        step = jax.jit(lambda state: equations.step(state, max_rank=30))
        state = step(equations.start(max_rank=30))
    """

    U: RealScalar
    level: RealScalar
    hybridisation: OnBox
    beyond_bare: TensorTrain | None
    box: Box = eqx.field(static=True)

    def __init__(
        self,
        *,
        U: RealScalar,
        beta: float,
        bath: Bath | None,
        bits: int,
        level: RealScalar | None = None,
        irreducible: QuanticsTrain | None = None,
    ) -> None:
        if is_traced(beta):
            raise InputError("beta sets the grid of the parquet equations, and cannot be traced")
        if bath is not None and not isinstance(bath, Bath):
            raise InputError(f"bath must be a Bath, or None for an isolated atom; got {type(bath).__name__}")
        self.U = require_real("U", U)
        self.level = -self.U / 2 if level is None else require_real("level", level)
        self.box = Box(require_integer("bits", bits, MIN_BITS, MAX_BITS) + 1, require_positive("beta", beta))
        self.hybridisation = hybridisation_on(self.box.wide, bath)
        self.beyond_bare = None if irreducible is None else beyond_bare(irreducible, self.U, self.box)

    @property
    def is_symmetric(self) -> bool:
        """Whether the model is known to have particle-hole symmetry, which makes all vertices real."""
        if is_traced(self) or (self.beyond_bare is not None and self.beyond_bare.dtype.kind == "c"):
            return False
        asymmetry = np.abs(self.level + self.U / 2 + self.hybridisation.real).max()
        return bool(asymmetry <= _SYMMETRIC * (abs(self.U) + np.abs(self.hybridisation).max()))

    def wide_green(self, state: ParquetState) -> OnBox:
        wide = self.box.wide
        return dyson(1j * wide.nu, self.level, self.hybridisation, continued(state.self_energy, self.box, wide))

    def green(self, state: ParquetState) -> OnBox:
        return self.wide_green(state)[self.box.wide.middle(self.box.size)]

    def occupation(self, state: ParquetState) -> RealScalar:
        """Of one spin."""
        return 0.5 + excess_occupation(self.box.wide, self.wide_green(state))

    def second_order(self, state: ParquetState) -> OnBox:
        """What the bare vertex gives in the Schwinger-Dyson equation, over U²."""
        green = self.wide_green(state)
        return three_lines(self.box.wide, green, green, green)[self.box.wide.middle(self.box.size)]

    def sources(self, state: ParquetState) -> dict[str, TensorTrain]:
        """The trains to which the terms of the parquet decomposition refer."""
        return state.reducible if self.beyond_bare is None else state.reducible | {BEYOND_BARE: self.beyond_bare}

    def assembled(
        self, state: ParquetState, combination: Combination, terms: list[Term], arithmetic: Arithmetic
    ) -> TensorTrain:
        """The bare vertex of a combination, plus some of its terms."""
        return arithmetic.gathered(terms, self.sources(state), self.box.constant(bare_weight(combination) * self.U))

    def full(self, state: ParquetState, combination: Combination, arithmetic: Arithmetic) -> TensorTrain:
        return self.assembled(state, combination, terms_of(combination), arithmetic)

    def start(self, *, max_rank: int | None = None) -> ParquetState:
        """The Hartree solution. With `max_rank` it has the shapes that `step` returns at that rank."""
        hartree = hartree_term(self.box.wide, self.U, self.level, self.hybridisation)
        state = ParquetState(hartree + np.zeros(self.box.size, complex), dict.fromkeys(LADDERS, self.box.constant(0.0)))
        return state if max_rank is None else state.padded(require_integer("max_rank", max_rank, 1))

    def step(self, state: ParquetState, *, tol: float | None = None, max_rank: int | None = None) -> ParquetState:
        """One iteration, without mixing. With `max_rank` alone it is a pure function for `jit` and `scan`.

        `tol` is what each operation aims at. Unlike `solve_parquet`, a step checks nothing.
        """
        check_truncation(tol, max_rank, self, state)
        if not isinstance(state, ParquetState) or state.self_energy.shape != (self.box.size,):
            raise InputError("the state must come from start or step of equations with the same bits")
        if tol is None and max_rank is not None:
            return self.iterated(state, Arithmetic(self.box, None, max_rank)).padded(max_rank)
        arithmetic = Arithmetic(self.box, tol, max_rank, abs(float(self.U)))
        image = self.iterated(state, arithmetic)
        if arithmetic.capped:
            warnings.warn(f"max_rank = {max_rank} keeps the parquet step from tol", ConvergenceWarning, stacklevel=2)
        return image

    def ladder_parts(self, state: ParquetState, name: str, lines: Lines, arithmetic: Arithmetic) -> LadderParts:
        """The parquet equation for the I of one ladder, and `F = I + Φ`."""
        combination, fine = LADDERS[name].combination, arithmetic.with_share(DRESSING_SHARE)
        irreducible = self.assembled(
            state, combination, irreducible_terms(combination), arithmetic.with_share(IRREDUCIBLE_SHARE)
        )
        full = irreducible + state.reducible[name]
        left = fine.times_line_behind([(irreducible, lines.first)])
        return LadderParts(
            irreducible, full, left, fine.times_line_in_front([(full, lines.second[combination.channel])])
        )

    def iterated(self, state: ParquetState, arithmetic: Arithmetic) -> ParquetState:
        """The Bethe-Salpeter equations `Φ = c T Σ I G G F`, and then Schwinger-Dyson with the new Φ.

        At the solution `I G G F` equals `F G G I`. Taking their mean gives every iterate crossing symmetry.
        """
        green = self.green(state)
        is_real = not is_traced(state) and state.is_real and self.is_symmetric
        lines, reducible = lines_of(green, is_real, arithmetic), {}
        for name in LADDERS:
            parts = self.ladder_parts(state, name, lines, arithmetic)
            reducible[name] = arithmetic.joined_both_ways(
                [(parts.left * ladder_prefactor(name, self.box), parts.right)]
            )
        fine = arithmetic.with_share(SELF_ENERGY_SHARE)
        bubbles = bubbles_of(lines, green, arithmetic)
        vertices = by_channel(self.sources(ParquetState(state.self_energy, reducible)))
        closed = {channel: fine.closed([(own, bubbles[channel]) for own in vertices[channel]]) for channel in "tp"}
        beyond_second_order = last_sum([(closed[channel], lines.second[channel]) for channel in "tp"], fine)
        self_energy = self.U * (self.occupation(state) + self.U * self.second_order(state) + beyond_second_order)
        return ParquetState(symmetrised(self_energy, self.U / 2 if is_real else None), reducible)


def ladder_prefactor(name: str, box: Box) -> float:
    """`c T`, and the sign of two lines."""
    return -LADDERS[name].sign / box.beta


def by_channel(sources: dict[str, TensorTrain]) -> dict[str, list[TensorTrain]]:
    """The parts of Γ↑↓ with their weights in the Schwinger-Dyson equation, by the channel they are stored in."""
    parts: dict[str, list[TensorTrain]] = {"t": [sources[BEYOND_BARE]] if BEYOND_BARE in sources else [], "p": []}
    for name, ladder in LADDERS.items():
        parts[ladder.combination.channel].append(sources[name] * ladder.in_self_energy)
    return parts


def last_sum(pairs: list[tuple[TensorTrain, TensorTrain]], arithmetic: Arithmetic) -> OnBox:
    """`-T Σ_ω K(ω, -ν) G`, for pairs of a vertex K that a bubble has closed, and the second line of its channel."""
    return arithmetic.summed_over_omega(pairs).flat()[::-1] * (1j / arithmetic.box.beta)


def symmetrised(self_energy: OnBox, real_part: RealScalar | None) -> OnBox:
    """With `Σ(-ν) = Σ(ν)*` restored, which truncation disturbs, and the `real_part` that half filling dictates."""
    self_energy = (self_energy + namespace(self_energy).conj(self_energy[::-1])) / 2
    return self_energy if real_part is None else real_part + 1j * self_energy.imag
