"""Stacks of quantics trains: making one from its members, and taking an operation on single trains over them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError
from jaxqtt.progress import activity
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.parameters import AnyParameter, is_varying, stacked_parameters
from jaxqtt.quantics.train import QuanticsTrain, in_units_of_temperature, joint_grid
from jaxqtt.tci.report import Report
from jaxqtt.tt.train import TensorTrain

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_Parameters = Mapping[str, AnyParameter]


def grid_of_stack(
    grids: Sequence[QuanticsGrid], parameters: Sequence[_Parameters]
) -> tuple[QuanticsGrid, Sequence[_Parameters]]:
    """And the parameters of its members. Matsubara grids of different temperatures are one grid in units of T."""
    if (
        len({(own.get("frequency_unit"), own.get("beta")) for own in parameters if not is_varying(own.get("beta", 0))})
        > 1
    ):
        grids, parameters = zip(*map(in_units_of_temperature, grids, parameters))
    if len(formalisms := {str(own["formalism"]) for own in parameters if "formalism" in own}) > 1:
        raise InputError(f"the members differ in formalism: {' and '.join(sorted(formalisms))}")
    if len({own.get("frequency_unit") for own in parameters}) > 1:
        raise InputError("some members count frequencies in units of T, and the temperature of others is unknown")
    return joint_grid(list(dict.fromkeys(grids))), parameters


def described_stack(
    train: TensorTrain,
    grids: Sequence[QuanticsGrid],
    parameters: Sequence[_Parameters],
    reports: Sequence[Report | None],
) -> QuanticsTrain:
    """With each member's own."""
    grid, parameters = grid_of_stack(grids, parameters)
    return QuanticsTrain(train, grid, stacked_parameters(parameters), reports=tuple(reports) if any(reports) else None)


def stack_of(members: Sequence[QuanticsTrain]) -> QuanticsTrain:
    grids, parameters = [own.grid for own in members], [dict(own.parameters) for own in members]
    train = TensorTrain.stack([own.train for own in members])
    return described_stack(train, grids, parameters, [own.report for own in members])


def _knows_stacks(node: object) -> bool:
    return hasattr(node, "is_stack")


def _is_list_of_members(node: object) -> bool:
    """Such as one set of spectra for each member. A list of trains is just several operands."""
    if not isinstance(node, list | tuple) or not node:
        return False
    return all(_knows_stacks(own) and not isinstance(own, QuanticsTrain | TensorTrain) for own in node)


def _member_count(operand: PyTree) -> int:
    return len(operand) if _is_list_of_members(operand) else len(jax.tree.leaves(operand)[0])


def _member(operand: PyTree, position: int, keeps_padding: bool) -> PyTree:
    if isinstance(operand, QuanticsTrain):
        member = operand.member(position)
        return member.with_train(operand.train.member(position)) if keeps_padding else member
    if _is_list_of_members(operand):
        return operand[position]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[position], operand)


def _joined(*parts: Any) -> PyTree:  # noqa: ANN401
    """One part of all members' results. Arrays of different lengths are filled up with NaN."""
    if isinstance(parts[0], QuanticsTrain | TensorTrain):
        return stack_of(parts) if isinstance(parts[0], QuanticsTrain) else TensorTrain.stack(parts)
    if len({np.shape(part) for part in parts}) == 1:
        return np.stack(parts)
    longest = max(map(len, parts))
    return np.stack([np.pad(part, (0, longest - len(part)), constant_values=np.nan) for part in parts])


def joined_results(results: Sequence[PyTree]) -> PyTree:
    """Results of one form as a single one of that form, with stacks for its trains."""
    return jax.tree.map(_joined, *results, is_leaf=_knows_stacks)


def for_each_member(operation: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lets an operation on single trains take stacks. An operand that is no stack serves all members.

    Concrete members go one by one, each with its own parameters and ranks. Traced ones go through `vmap`.
    """

    @functools.wraps(operation)
    def over_stacks(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        operands, structure = jax.tree.flatten(
            (arguments, keywords), is_leaf=lambda node: _knows_stacks(node) or _is_list_of_members(node)
        )
        if not any(isinstance(own, QuanticsTrain | TensorTrain) and own.is_stack for own in operands):
            return operation(*arguments, **keywords)
        stacks = {
            place: own for place, own in enumerate(operands) if getattr(own, "is_stack", _is_list_of_members(own))
        }
        if len(counts := set(map(_member_count, stacks.values()))) > 1:
            raise InputError(f"the stacks differ in their numbers of members: {sorted(counts)}")

        def on_members(members: dict[int, PyTree]) -> Result:
            own_arguments, own_keywords = jax.tree.unflatten(structure, (dict(enumerate(operands)) | members).values())
            return operation(*own_arguments, **own_keywords)

        if is_traced([own for own in operands if isinstance(own, QuanticsTrain | TensorTrain)]):
            if any(map(_is_list_of_members, stacks.values())):
                raise InputError("under jit, vmap and grad, join a list of spectra with stack")
            return jax.vmap(on_members)(stacks)
        # At a fixed rank, members of one shape share a compiled program.
        keeps_padding = keywords.get("rank") is not None
        with activity("member") as shown:
            results = [
                on_members({place: _member(own, position, keeps_padding) for place, own in stacks.items()})
                for position in shown.counting(range(counts.pop()))
            ]
        return joined_results(results)

    return over_stacks
