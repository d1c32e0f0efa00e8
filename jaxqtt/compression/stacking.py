"""Families as single pytrees."""

from collections.abc import Sequence
from typing import Any

from jaxqtt.errors import InputError
from jaxqtt.quantics.train import QuanticsTrain, shared_grid, shared_parameters
from jaxqtt.spectra.alignment import stack_psfs
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tt.train import TensorTrain


def stack(members: Sequence[Any]) -> Any:
    """Trains, quantics trains or sets of spectra as one pytree with the family along the first axis of each leaf.

    Ranks and energies are padded to fit. The result can be mapped over by `vmap` and `map_batch`.
    """
    kinds = {type(member) for member in members}
    if kinds == {PSFs}:
        return stack_psfs(members)
    if kinds == {TensorTrain}:
        return TensorTrain.stack(members)
    if kinds != {QuanticsTrain}:
        raise InputError(
            f"stack takes trains or spectra, all of one kind; got {sorted(kind.__name__ for kind in kinds)}"
        )
    parameters = shared_parameters(*members)
    grid = shared_grid(*members)
    return QuanticsTrain(TensorTrain.stack([member.train for member in members]), grid, parameters)
