"""The kinds of arrays that trains consist of."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float, Inexact, Integer

from jaxqtt.arrays import Array

# A core has one axis of digits, unless an operation has split that up, or it belongs to a stack.
Core: TypeAlias = Inexact[Array, "_left *_digits _right"]
Cores: TypeAlias = Sequence[Core]
HostCore: TypeAlias = Inexact[np.ndarray, "_left *_digits _right"]
HostCores: TypeAlias = Sequence[HostCore]
# Either kind, the same throughout a call.
SameCore = TypeVar("SameCore", bound=Core)

Points: TypeAlias = Integer[np.ndarray, "_points _sites"]
AnyPoints: TypeAlias = Integer[Array, "_points _sites"]
# Positions in a list of points, rows or columns.
Positions: TypeAlias = Integer[np.ndarray, " _positions"]
# A tensor that is known point by point, and a magnitude to search the largest of.
AtPoints: TypeAlias = Callable[[Points], Inexact[np.ndarray, " _points"]]
Score: TypeAlias = Callable[[Points], Float[np.ndarray, " _points"]]
