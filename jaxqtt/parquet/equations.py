"""One iteration of the parquet equations."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxqtt.arrays import RealScalar, is_traced, namespace
from jaxqtt.devices import led_by_host
from jaxqtt.diagrams.loop_terms import Sunrise, schwinger_dyson_sum
from jaxqtt.errors import ConvergenceWarning, InputError, require_integer, require_positive, require_real
from jaxqtt.parquet.arithmetic import (
    Arithmetic,
    added,
    as_self_energy,
    by_variable,
    dressed,
    gathered,
    joined,
    transposed,
)
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.channels import (
    BEYOND_BARE,
    LADDERS,
    Combination,
    Term,
    bare_weight,
    irreducible_terms,
    terms_of,
    transposed_terms,
)
from jaxqtt.parquet.given_vertex import beyond_bare
from jaxqtt.parquet.lines import BUBBLE_RANK, Lines, bubbles_of, lines_of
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
from jaxqtt.tt.factors import Terms
from jaxqtt.tt.products.truncation import CrossFit, Truncation, truncation_of
from jaxqtt.tt.tolerance import MaybeWithError
from jaxqtt.tt.train import TensorTrain

MIN_BITS, MAX_BITS = 2, 18
# Shares of an operation's tolerance. The errors of I, and of a vertex times a line, are averaged along the loop.
IRREDUCIBLE_SHARE, DRESSING_SHARE = 2.0, 1.5
# Σ is much smaller than the terms of its sums, and these have low ranks.
SELF_ENERGY_SHARE = 0.03
# A model this close to particle-hole symmetry, relative to its energies, is taken to have it.
_SYMMETRIC = 1e-12


class LadderParts(NamedTuple):
    """One channel's `irreducible` and `full` vertex, and the two halves of its loop: each of them times one line. The
    `irreducible` one is transposed, so that the loop's frequency is the second of both vertices.
    """

    irreducible: TensorTrain
    full: TensorTrain
    left: TensorTrain
    right: TensorTrain


class ParquetEquations(eqx.Module):
    """The equations of one model, to iterate them yourself. A pytree; the arguments are those of `solve_parquet`.

    At a fixed rank, a step can be compiled:

        equations = ParquetEquations(U=1.0, beta=2.0, bath=bath, bits=4)
        step = jax.jit(lambda state: equations.step(state, rank=30))
        state = step(equations.start(rank=30))
    """

    U: RealScalar
    level: RealScalar
    hybridisation: OnBox
    beyond_bare: TensorTrain | None
    box: Box = eqx.field(static=True)
    # Whether the level is tied to half filling, in a bath that is symmetric. Tracing does not hide this.
    stays_symmetric: bool = eqx.field(static=True)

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
        self.stays_symmetric = level is None and self._has_symmetry(0.0, 0.0)

    def _has_symmetry(self, offset: RealScalar, scale: RealScalar) -> bool:
        """For a level that is `offset` above half filling. `scale` is an energy besides those of the bath."""
        if self.beyond_bare is not None and self.beyond_bare.dtype.kind == "c":
            return False
        hybridisation = np.asarray(self.hybridisation)
        return bool(np.abs(offset + hybridisation.real).max() <= _SYMMETRIC * (scale + np.abs(hybridisation).max()))

    @property
    def is_symmetric(self) -> bool:
        """Whether the model is known to have particle-hole symmetry, which makes all vertices real."""
        if self.stays_symmetric or is_traced(self):
            return self.stays_symmetric
        return self._has_symmetry(float(self.level) + float(self.U) / 2, abs(float(self.U)))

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

    def assembled(self, state: ParquetState, combination: Combination, terms: list[Term]) -> Terms:
        """The bare vertex of a combination, plus some of its terms."""
        return gathered(self.box, terms, self.sources(state), self.box.constant(bare_weight(combination) * self.U))

    def full(self, state: ParquetState, combination: Combination, arithmetic: Arithmetic) -> TensorTrain:
        return arithmetic.sum_of(self.assembled(state, combination, terms_of(combination)))

    def _require_own(self, state: ParquetState) -> ParquetState:
        if not isinstance(state, ParquetState) or state.self_energy.shape != (self.box.size,):
            raise InputError("the state must come from start or step of equations with the same bits")
        return state

    def _in_fixed_shapes(self, state: ParquetState, truncation: Truncation) -> ParquetState:
        """A cross fit stays real if it can."""
        is_real = isinstance(truncation, CrossFit) and state.is_real and self.is_symmetric
        reducible = {name: train.astype(float if is_real else complex) for name, train in state.reducible.items()}
        padded = {name: train.padded(truncation.max_rank or 1) for name, train in reducible.items()}
        return ParquetState(state.self_energy, padded)

    @led_by_host
    def start(
        self, *, max_rank: int | None = None, rank: int | None = None, state: ParquetState | None = None
    ) -> ParquetState:
        """The Hartree solution, or an earlier `state` on the same box, such as that of a `ParquetResult`.

        With `rank` or `max_rank` it has the shapes that `step` returns at that rank.
        """
        if state is None:
            box = self.box
            hartree = (
                self.U / 2 if self.stays_symmetric else hartree_term(box.wide, self.U, self.level, self.hybridisation)
            )
            state = ParquetState(hartree + np.zeros(box.size, complex), dict.fromkeys(LADDERS, box.constant(0.0)))
        if max_rank is None and rank is None:
            return self._require_own(state)
        truncation, reducible = truncation_of(None, max_rank, rank), self._require_own(state).reducible
        cut = Arithmetic(self.box, truncation).each([added([train]) for train in reducible.values()])
        return self._in_fixed_shapes(ParquetState(state.self_energy, dict(zip(reducible, cut))), truncation)

    @led_by_host
    def step(
        self,
        state: ParquetState,
        *,
        tol: float | None = None,
        max_rank: int | None = None,
        rank: int | None = None,
        return_error: bool = False,
    ) -> MaybeWithError[ParquetState]:
        """One iteration, without mixing. With `rank`, or `max_rank` alone, it is a pure function for `jit` and `scan`.

        `tol` is what each operation aims at. Unlike `solve_parquet`, a step checks nothing. With `rank` and
        `return_error` it gives (state, error): an estimate of the largest relative error of its sums and products.
        """
        truncation, state = (
            truncation_of(tol, max_rank, rank, self, state, return_error=return_error),
            self._require_own(state),
        )
        if tol is None:
            arithmetic = Arithmetic(self.box, truncation)
            image = self._in_fixed_shapes(self.iterated(state, arithmetic), truncation)
            return (image, namespace(arithmetic.errors).array(arithmetic.errors).max()) if return_error else image
        if return_error:
            raise InputError(
                "a step to a tolerance measures no error; give rank with return_error, or use solve_parquet"
            )
        arithmetic = Arithmetic.aiming_at(self.box, tol, max_rank, abs(float(self.U)))
        image = self.iterated(state, arithmetic)
        if arithmetic.is_capped:
            warnings.warn(f"max_rank = {max_rank} keeps the parquet step from tol", ConvergenceWarning, stacklevel=3)
        return image

    def ladder_parts(self, state: ParquetState, lines: Lines, arithmetic: Arithmetic) -> dict[str, LadderParts]:
        """The parquet equation for the I of each ladder, and `F = I + Φ`."""
        combinations = [ladder.combination for ladder in LADDERS.values()]
        sums = [self.assembled(state, own, transposed_terms(irreducible_terms(own))) for own in combinations]
        if arithmetic.is_padded:
            # The exact sum has twice the rank, and all six dressings would be padded to that.
            found = arithmetic.each([*sums, *(self.assembled(state, own, terms_of(own)) for own in combinations)])
            irreducible, full = found[: len(LADDERS)], found[len(LADDERS) :]
        else:
            irreducible = arithmetic.with_share(IRREDUCIBLE_SHARE).each(sums)
            full = [transposed(own) + state.reducible[name] for own, name in zip(irreducible, LADDERS)]
        pairs = [(lines.first, own) for own in irreducible]
        pairs += [(lines.second[combination.channel], own) for combination, own in zip(combinations, full)]
        halves = arithmetic.with_share(DRESSING_SHARE).each([dressed([pair]) for pair in pairs])
        lefts, rights = map(transposed, halves[: len(LADDERS)]), halves[len(LADDERS) :]
        return dict(zip(LADDERS, map(LadderParts, irreducible, full, lefts, rights)))

    def iterated(self, state: ParquetState, arithmetic: Arithmetic) -> ParquetState:
        """The Bethe-Salpeter equations `Φ = c T Σ I G G F`, and then Schwinger-Dyson with the new Φ.

        At the solution `I G G F` equals `F G G I`. Taking their mean gives every iterate crossing symmetry.
        """
        green, is_real = self.green(state), state.is_real and self.is_symmetric
        lines = lines_of(green, is_real, arithmetic)
        parts = self.ladder_parts(state, lines, arithmetic)
        loops = [joined([(own.left * ladder_prefactor(name, self.box), own.right)]) for name, own in parts.items()]
        reducible = dict(zip(parts, arithmetic.symmetrised(loops)))
        vertices, bubbles = (
            by_channel(self.sources(ParquetState(state.self_energy, reducible))),
            bubbles_of(lines, green, arithmetic),
        )
        beyond_second_order = self_energy_of(
            [(vertices[own], bubbles[own], lines.second[own]) for own in "tp"], arithmetic
        )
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


def self_energy_of(
    diagrams: Sequence[tuple[Sequence[TensorTrain], TensorTrain, TensorTrain]], arithmetic: Arithmetic
) -> OnBox:
    """`-T Σ_ω G Σ_x Γ T Π`. A diagram has vertices, the bubble that closes them, and the second line of its channel."""
    sunrises = [
        Sunrise(list(map(by_variable, own)), by_variable(bubble), by_variable(line)) for own, bubble, line in diagrams
    ]
    fine = arithmetic.with_share(SELF_ENERGY_SHARE).for_low_rank(*BUBBLE_RANK)
    return as_self_energy(schwinger_dyson_sum(sunrises, fine.truncation), arithmetic.box)


def symmetrised(self_energy: OnBox, real_part: RealScalar | None) -> OnBox:
    """With `Σ(-ν) = Σ(ν)*` restored, which truncation disturbs, and the `real_part` that half filling dictates."""
    self_energy = (self_energy + namespace(self_energy).conj(self_energy[::-1])) / 2
    return self_energy if real_part is None else real_part + 1j * self_energy.imag
