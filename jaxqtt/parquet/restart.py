"""A first guess from the solution of another model, temperature or box."""

import math

import numpy as np

from jaxqtt.parquet.arithmetic import Arithmetic
from jaxqtt.parquet.box import Box, resized
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.parquet.state import ParquetState
from jaxqtt.tt.factors import Factors, Terms
from jaxqtt.tt.real import real_part
from jaxqtt.tt.shapes import HostCore
from jaxqtt.tt.train import TensorTrain


def _widening_map(bits: int) -> list[HostCore]:
    """Cores (bond, old digit, new digit, bond) that take a box of `bits` to one twice as wide.

    Outside the old box, a variable reads its first point, which lies on the periodic edge. So a reducible vertex keeps
    its asymptotic values. For one variable, the first bond carries the leading bit, the others whether it is inside.
    """
    first, second, rest = np.eye(2)[None, None], np.zeros((2, 2, 2, 2)), np.zeros((2, 2, 2, 2))
    for bit in range(2):
        second[bit, bit, 1 - bit, 1] = second[bit, 0, bit, 0] = rest[1, bit, bit, 1] = rest[0, 0, bit, 0] = 1
    cores = [first, second, *[rest] * (bits - 1)]
    cores[-1] = cores[-1].sum(axis=-1, keepdims=True)
    return [np.kron(np.kron(core, core), core) for core in cores]


def _widened(train: TensorTrain, arithmetic: Arithmetic) -> TensorTrain:
    cores = [np.ones((1, 1, 1)), *train.host_cores()]
    widening = [core[:, None] for core in _widening_map(len(train.cores))]
    return arithmetic.sum_of(Terms([Factors([core[:, None, None] for core in cores], widening)]))


def _moved_vertex(train: TensorTrain, finer: int, arithmetic: Arithmetic) -> TensorTrain:
    """On the box of `arithmetic`, whose frequencies are about `2**finer` times closer."""
    cores = [*train.host_cores(), *[np.ones((1, 8, 1))] * finer]
    for _ in range(min(-finer, len(cores) - 2)):
        cores = [*cores[:-2], cores[-2] @ cores[-1][:, 0]]
    train = TensorTrain(cores)
    while len(train.cores) < arithmetic.box.bits:
        train = _widened(train, arithmetic)
    return resized(train, arithmetic.box.bits)


def _moved_dynamic_part(dynamic: OnBox, old: Box, new: Box) -> OnBox:
    """Linear between the user's frequencies, and falling off as 1/ν beyond them."""
    central = old.middle(old.size // 2)
    return np.interp(new.nu, old.nu[central], dynamic[central]) * np.minimum(1, old.nu[central][-1] / np.abs(new.nu))


def moved_state(
    state: ParquetState, old: ParquetEquations, new: ParquetEquations, arithmetic: Arithmetic
) -> ParquetState:
    """Everything beyond the Hartree term is scaled like the second order in U."""
    factor = float(new.U / old.U) ** 2 if old.U else 0.0
    reducible = {
        name: _moved_vertex(train * factor, round(math.log2(new.box.beta / old.box.beta)), arithmetic)
        for name, train in state.reducible.items()
    }
    old_hartree = old.U * old.occupation(state)
    self_energy = factor * _moved_dynamic_part(np.asarray(state.self_energy - old_hartree), old.box, new.box)
    if new.is_symmetric:
        reducible = {name: TensorTrain(real_part(train.host_cores())) for name, train in reducible.items()}
        return ParquetState(new.U / 2 + 1j * self_energy.imag, reducible)
    # The interaction moves the Hartree term away from its own self-consistent value, by about as much as before.
    correction = factor * (old_hartree - old.start().self_energy[0])
    return ParquetState(new.start().self_energy + correction + self_energy, reducible)
