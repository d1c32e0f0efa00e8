"""Families as single pytrees."""

from collections.abc import Sequence
from typing import TypeVar

from jaxqtt.errors import InputError
from jaxqtt.quantics.stacks import stack_of
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.spectra.alignment import stack_psfs
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tt.train import TensorTrain

Member = TypeVar("Member", TensorTrain, QuanticsTrain, PSFs)


def stack(members: Sequence[Member]) -> Member:
    """Trains, quantics trains or sets of spectra as one pytree with the family along the first axis of each leaf.

    Ranks and energies are padded to fit. The result can be mapped over by `vmap` and `map_batch`. Quantics trains keep
    their own parameters and reports, and in Matsubara they may differ in temperature.
    """
    kinds = {type(member) for member in members}
    if kinds not in ({TensorTrain}, {QuanticsTrain}, {PSFs}):
        raise InputError(
            f"stack takes trains or spectra, all of one kind; got {sorted(kind.__name__ for kind in kinds)}"
        )
    if isinstance(members[0], PSFs):
        return stack_psfs(members)
    if isinstance(members[0], TensorTrain):
        return TensorTrain.stack(members)
    return stack_of(members)
