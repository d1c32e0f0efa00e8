"""The periodic box of frequencies on which the parquet equations are solved.

It is twice as wide as the box that a user asks for, and its frequencies add modulo its width. A change of channel then
only permutes points, so crossing symmetry is exact and no edge raises the ranks. Users see the central half.

Trains in this package have one site per scale. A vertex's digit is `4 bit(ω) + 2 bit(ν) + bit(ν')`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxqtt.arrays import Array
from jaxqtt.diagrams.loop_check import indices_at_all_scales
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import from_scale_cores, scale_cores
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.evaluation import join
from jaxqtt.tt.factors import as_plain_cores
from jaxqtt.tt.train import TensorTrain

# Which of ω, ν, ν' are fermionic.
_FERMIONIC = np.array([0, 1, 1])
# The root of 2a + a²/3 = 1; see `Box.tail_weights`.
_TAIL_CURVATURE = math.sqrt(12) - 3
_EXTRA_BITS = 4


@dataclass(frozen=True)
class Box:
    """`2**bits` Matsubara frequencies per variable, around 0."""

    bits: int
    beta: float

    @property
    def size(self) -> int:
        return 2**self.bits

    @property
    def step(self) -> float:
        return 2 * math.pi / self.beta

    @property
    def nu(self) -> Float[np.ndarray, " size"]:
        return (np.arange(self.size) - self.size / 2 + 0.5) * self.step

    @property
    def omega(self) -> Float[np.ndarray, " size"]:
        return (np.arange(self.size) - self.size / 2) * self.step

    def doubled(self, times: int = 1) -> "Box":
        return Box(self.bits + times, self.beta)

    @property
    def wide(self) -> "Box":
        """For the sums over G alone. They cost only Fourier transforms, and set how Σ falls off."""
        return self.doubled(_EXTRA_BITS)

    def middle(self, count: int) -> slice:
        """The `count` frequencies nearest to 0."""
        return slice(max(0, (self.size - count) // 2), (self.size + count) // 2)

    @property
    def tail_weights(self) -> Float[np.ndarray, " size"]:
        """`w = 1 + a (ν/Λ)²` for the half width Λ, by which each propagator in a loop is multiplied.

        Two propagators fall off as 1/ν², so the box misses 2/Λ of their integral. With w² it gains just that,
        and the error of a loop at low frequencies falls as 1/Λ² instead of 1/Λ.
        """
        return 1 + _TAIL_CURVATURE * (2 * self.nu / (self.size * self.step)) ** 2

    def offset(self, matrix: Int[np.ndarray, "old new"]) -> Int[np.ndarray, " old"]:
        """What makes `matrix @ indices + offset` the indices of `matrix @ frequencies`.

        The frequencies are the first of (ω, ν, ν'). A single old one is fermionic.
        """
        old = _FERMIONIC if len(matrix) == 3 else 1
        return (matrix @ (_FERMIONIC[: matrix.shape[1]] - self.size) + self.size - old) // 2

    def digits(self, indices: Int[np.ndarray, "points 3"]) -> Int[np.ndarray, "points sites"]:
        bits = (indices[:, None] >> np.arange(self.bits)[::-1, None]) & 1
        return bits @ np.array([4, 2, 1])

    def indices(self, digits: Int[np.ndarray, "points sites"]) -> Int[np.ndarray, "points 3"]:
        bits = (digits[:, None] >> np.array([2, 1, 0])[:, None]) & 1
        return bits @ 2 ** np.arange(self.bits)[::-1]

    def at_all_scales(self, rng: np.random.Generator, *shape: int) -> Int[np.ndarray, "..."]:
        return indices_at_all_scales(rng, self.bits, *shape)

    def constant(self, value: float | Float[Array, ""]) -> TensorTrain:
        return TensorTrain([np.ones((1, 8, 1))] * self.bits) * value

    def on_grid(self, train: TensorTrain, layout: str, parameters: Mapping[str, str | float]) -> QuanticsTrain:
        """A vertex on this box, in the form that the rest of the library takes."""
        lower, upper = ((edge * self.size + _FERMIONIC) * self.step / 2 for edge in (-1, 1))
        return from_scale_cores(train.working_cores(), QuanticsGrid(self.bits, lower, upper, layout), parameters)


def from_grid(vertex: QuanticsTrain) -> TensorTrain:
    """The inverse of `Box.on_grid`."""
    return TensorTrain(as_plain_cores(scale_cores(vertex)))


# In the central half of a box, the two leading bits of every index are 01 or 10. So the second digit is 7 - the first.
_CENTRAL = 7 * np.arange(1, 9)


def resized(train: TensorTrain, bits: int) -> TensorTrain:
    """The vertex on a box of other `bits` at the same temperature: its central part, or with zeros around it."""
    cores = train.working_cores()
    while len(cores) > bits:
        cores = [join(cores[0], cores[1])[:, _CENTRAL], *cores[2:]]
    while len(cores) < bits:
        second = np.eye(8)[:, ::-1, None] * cores[0][0][:, None]
        cores = [np.eye(8)[None], second, *cores[1:]]
    return TensorTrain(cores)
