"""Any function of the values of trains, by cross interpolation."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Inexact, Int
from numpy.typing import ArrayLike

from jaxqtt.errors import InputError
from jaxqtt.quantics.exploring import OnAllScales
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import describe_point, pivot_digits
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.train import QuanticsTrain, shared_grid, shared_parameters
from jaxqtt.tci.adaptive.compiled import require_untraced
from jaxqtt.tci.adaptive.driver import adapt
from jaxqtt.tci.course import warn_unless_converged
from jaxqtt.tci.report import Pivots, Progress, Report, Start
from jaxqtt.tci.strategy import Strategy, given_points
from jaxqtt.tci.target import Target
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.rounding import in_double
from jaxqtt.tt.search import largest
from jaxqtt.tt.skeleton import Skeleton
from jaxqtt.tt.train import TensorTrain

Train = TypeVar("Train", TensorTrain, QuanticsTrain)
_LANDMARKS_PER_RANK = 6
_POINTS_PER_CALL = 2**14


def _landmarks(train: TensorTrain) -> Int[np.ndarray, "count sites"]:
    """A train's features, however narrow: the points that suffer most if it is cut to rank 0, 1, 2, 4 and so on."""
    skeleton = Skeleton(in_double(train.cores))
    exact, ranks = Lookup(skeleton.cores, 256), np.array([len(bond.singular) for bond in skeleton.bonds], int)
    cuts = [[np.zeros((1, size, 1)) for size in train.dims]]
    cuts += [skeleton.cut_to(np.minimum(ranks, 2**power)) for power in range((train.rank - 1).bit_length())]
    found = []
    for cut in cuts:
        points = np.unique(skeleton.worst_points(cut), axis=0)
        found.append(points[largest(np.abs(exact(points) - Lookup(cut, 256)(points)), _LANDMARKS_PER_RANK)])
    return np.concatenate(found)


def _padded_length(count: int) -> int:
    """A function written in JAX is compiled for each length, so only powers of four are used."""
    length = 256
    while length < count:
        length *= 4
    return length


class _Composition:
    """`f` of the trains' values, as a batched function of digits."""

    def __init__(self, f: Callable[..., ArrayLike], trains: Sequence[TensorTrain], grid: QuanticsGrid | None) -> None:
        self.f, self.grid = f, grid
        self.lookups = [Lookup(train.working_cores(), _POINTS_PER_CALL) for train in trains]
        self.landmarks = np.unique(np.concatenate([_landmarks(train) for train in trains]), axis=0)

    def __call__(self, points: Int[np.ndarray, "count sites"]) -> Inexact[np.ndarray, " count"]:
        if self.grid is not None and self.grid.margins:
            # Unknown points repeat the nearest known one, so that `f` never sees a value without meaning.
            first, last = np.array([(own[0], own[-1]) for own in self.grid.known]).T
            points = np.asarray(self.grid.index_to_digits(np.clip(self.grid.digits_to_index(points), first, last)))
        padding = (0, _padded_length(len(points)) - len(points))
        operands = [np.pad(lookup(points), padding, mode="edge") for lookup in self.lookups]
        with np.errstate(all="ignore"):
            values = np.asarray(self.f(*operands))
        if values.shape != operands[0].shape:
            raise InputError(f"f must act on each element: it turned shape {operands[0].shape} into {values.shape}")
        return values[: len(points)].astype(np.result_type(values, np.float32))

    def explore(
        self, rng: np.random.Generator, centres: Int[np.ndarray, "count sites"]
    ) -> Int[np.ndarray, "count sites"]:
        """Half of the points lie around the landmarks instead."""
        assert self.grid is not None
        landmarks = self.landmarks[rng.integers(len(self.landmarks), size=len(centres))]
        return np.asarray(
            OnAllScales.of(self.grid)(rng, np.where(rng.random((len(centres), 1)) < 0.5, landmarks, centres))
        )

    def target(self, dims: tuple[int, ...]) -> Target:
        grid = self.grid
        if grid is None:
            return Target(self, dims, batched=True)
        return Target(
            self, dims, batched=True, explore=self.explore, describe=lambda point: describe_point(grid, point)
        )


def _plain_trains(trains: Sequence[Train]) -> list[TensorTrain]:
    kinds = {type(train) for train in trains}
    if kinds not in ({TensorTrain}, {QuanticsTrain}):
        names = sorted(kind.__name__ for kind in kinds) or "none"
        raise InputError(f"elementwise takes a function and then trains or quantics trains, of one kind; got {names}")
    plain = [train if isinstance(train, TensorTrain) else train.train for train in trains]
    if any(train.batch_shape for train in plain):
        raise InputError("elementwise takes single trains; take a member of the stack")
    require_untraced(plain)
    return plain


def elementwise(
    f: Callable[..., ArrayLike],
    *trains: Train,
    tol: float = 1e-8,
    max_rank: int | None = None,
    pivots: Start = None,
    seed: int = 0,
    strategy: Strategy | None = None,
) -> tuple[Train, Report]:
    """The train of `f(a[i], b[i], ..)` for trains a, b, .. on one grid, and its report.

    `f` gets one vector of values per train, and may use NumPy or JAX. The options are those of `interpolate`, or for
    plain trains of `cross`. The error is measured against `f` of the trains as they are: it leaves out their own
    errors, which `f` may amplify.

        screened, report = elementwise(lambda a, b: 1 / (1 - a * b), first, second, tol=1e-6)
    """
    plain = _plain_trains(trains)
    quantics = [require_single(train) for train in trains if isinstance(train, QuanticsTrain)]
    parameters, grid = shared_parameters(*quantics), shared_grid(*quantics) if quantics else None
    for train in plain:
        plain[0].require_like(train)
    if not callable(f) or isinstance(f, QuanticsTrain):
        raise InputError(f"the first argument must be a function; got {type(f).__name__}")
    composition, dims = _Composition(f, plain, grid), plain[0].dims
    if not isinstance(pivots, Pivots | Progress):
        given = given_points(pivots if grid is None else pivot_digits(pivots, grid), dims)
        pivots = np.concatenate([given, composition.landmarks])
    result, report = adapt(composition.target(dims), tol, max_rank, pivots, seed, strategy)
    warn_unless_converged(report)
    return (result if grid is None else QuanticsTrain(result, grid, parameters, report)), report  # type: ignore[return-value]
