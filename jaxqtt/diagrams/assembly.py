"""The full vertex from its parts, and the spin combinations."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Int

from jaxqtt.arrays import Scalar
from jaxqtt.description import Description
from jaxqtt.devices import led_by_host
from jaxqtt.diagrams.channels import FERMIONIC, OneOrAll, index_map, mapped_with_zeros, require_vertex
from jaxqtt.diagrams.outside import IndexMap, known_part
from jaxqtt.errors import InputError, require_choice
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.parameters import BINDING_PARAMETERS
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid, shared_parameters
from jaxqtt.quantics.variables import constant
from jaxqtt.tt.products.truncation import Truncation, truncation_of
from jaxqtt.tt.tolerance import Measured, tightened
from jaxqtt.vertices.channels import variable_map
from jaxqtt.vertices.constructors import channel_of, own_variables
from jaxqtt.vertices.estimator import ASYMPTOTIC

# The weights of upup and updown.
COMBINATIONS = {"density": (1, 1), "magnetic": (1, -1), "singlet": (-1, 2), "triplet": (1, 0)}
_SAME_MODEL = ("U", "level", "gamma", "sigma", "line_shape", "component")
# The eighteen small steps of an assembly share a fifth of the tolerance, and its last rounding most of the rest.
_STEP_SHARE, _FINAL_SHARE = 0.01, 0.75


def _combined(upup: OneOrAll, updown: OneOrAll, name: str, truncation: Truncation) -> QuanticsTrain:
    parallel, opposite = require_single(upup), require_single(updown)
    parallel.description.require("the argument upup", spin="upup")
    opposite.description.require("the argument updown", spin="updown")
    shared_parameters(parallel, opposite, binding=(*_SAME_MODEL, "part"))
    first, second = COMBINATIONS[name]
    total = (first * parallel + second * opposite).measured_round(truncation)
    return total.promised("the combination", truncation.tol, truncation.max_rank, stacklevel=5).with_parameters(
        spin=name
    )


@for_each_member
@led_by_host
def spin_combination(
    upup: OneOrAll,
    updown: OneOrAll,
    name: str,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
) -> OneOrAll:
    """The "density" (↑↑ + ↑↓), "magnetic" (↑↑ - ↑↓), "singlet" (2 ↑↓ - ↑↑) or "triplet" (↑↑) vertex."""
    name, truncation = require_choice("name", name, COMBINATIONS), truncation_of(tol, max_rank, rank, upup, updown)
    if isinstance(upup, Mapping) and isinstance(updown, Mapping):
        return {key: _combined(upup[key], updown[key], name, truncation) for key in upup}
    return _combined(upup, updown, name, truncation)


def _bare_value(core: Description) -> float:
    if core.spin == "upup":
        return 0.0
    if core.spin != "updown" or core.U is None:
        raise InputError("the core does not record its spin and U; give bare")
    return core.U if core.component is None else core.U / 2 * (core.component.count("1") % 2)


def _to_own_frequencies(part: str, core: QuanticsTrain) -> Int[np.ndarray, "own 3"]:
    """The matrix from the core's three frequencies to those of an asymptotic class."""
    return variable_map(channel_of(part), str(core.description.channel))[list(own_variables(part))]


def _require_fits(part: str, qtt: QuanticsTrain, core: QuanticsTrain) -> None:
    require_single(qtt).description.require(f"the entry {part}", part=part)
    binding = [name for name in BINDING_PARAMETERS if name != "channel" or require_single(qtt).grid.ndim == 3]
    shared_parameters(core, qtt, binding=(*binding, *_SAME_MODEL, "spin"))
    if qtt.grid.ndim == 3:
        return require_same_grid(core.grid, qtt.grid)
    variables = list(own_variables(part))
    if (
        qtt.grid.ndim != len(variables)
        or qtt.grid.scales < core.grid.scales
        or not math.isclose(qtt.grid.steps[0], core.grid.steps[0])
    ):
        raise InputError(
            f"{part} needs its own frequencies, with the core's step and at least its bits: {qtt.grid} and {core.grid}"
        )


def _index_map(part: str, qtt: QuanticsTrain, core: QuanticsTrain) -> IndexMap:
    if qtt.grid.ndim == 3:
        return IndexMap(np.eye(3, dtype=int), np.zeros(3, int), qtt.grid)
    return index_map(_to_own_frequencies(part, core), FERMIONIC[list(own_variables(part))], qtt.grid, core.grid)


def _embedded(part: str, qtt: QuanticsTrain, core: QuanticsTrain, truncation: Truncation) -> Measured[QuanticsTrain]:
    """An asymptotic class as a function of the core's three frequencies."""
    if qtt.grid.ndim == 3:
        return Measured(qtt)
    return mapped_with_zeros([qtt], _index_map(part, qtt, core), core.grid, truncation)[0]


@for_each_member
@led_by_host
def assemble_vertex(
    core: QuanticsTrain,
    asymptotics: Iterable[QuanticsTrain] | Mapping[str, QuanticsTrain],
    *,
    bare: Scalar | None = None,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
) -> QuanticsTrain:
    """The full vertex: the core, the nine trains of K1, K2 and K2', and the bare vertex.

        Γ = Γ_core + Σ_r [K2_r(ω_r, ν_r) + K2'_r(ω_r, ν'_r) + K1_r(ω_r)] + Γ_bare

    This is the asymptotic decomposition of the paper's Sec. II D, where r runs over the channels a, p and t.

    The classes come from `asymptotic`, with the core's frequency step. Those of another channel reach up to three
    times as far as the core's box, so give them two more bits. With fewer, the result is known only on the central box
    that they cover, `grid.known`. `bare` follows from the core's parameters by default.
    """
    if not isinstance(asymptotics, Mapping):
        asymptotics = {require_single(qtt).description.part or "unnamed": qtt for qtt in asymptotics}
    truncation = truncation_of(tol, max_rank, rank, core, dict(asymptotics))
    require_vertex(core).description.require("assembling", part="core")
    if set(asymptotics) != set(ASYMPTOTIC) or core.description.channel is None:
        raise InputError(
            f"assembling needs a core with its channel and all of {', '.join(ASYMPTOTIC)}; got {', '.join(asymptotics)}"
        )
    for part, qtt in asymptotics.items():
        _require_fits(part, qtt, core)
    known = known_part(core.grid, [_index_map(part, qtt, core) for part, qtt in asymptotics.items()])
    core = QuanticsTrain(core.train, known, core.parameters)
    start = constant(_bare_value(core.description) if bare is None else bare, core)

    def attempt(strictness: float) -> Measured[QuanticsTrain]:
        # The classes can be far larger than their sum, so their errors are added up as they are.
        total, fine = Measured(start), truncation.with_share(_STEP_SHARE * strictness)
        for part, qtt in asymptotics.items():
            term = _embedded(part, qtt, core, fine)
            summed = total.result + core.with_train(term.result.train)
            total = summed.measured_round(fine).after(total.error + term.error)
        return (total.result + core).measured_round(truncation.with_share(_FINAL_SHARE)).after(total.error)

    return tightened(attempt, tol).promised("the full vertex", tol, max_rank).with_parameters(part="full")
