"""Using all cores for host work that mixes matrix products with elementwise steps."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
# Each thread holds its own intermediate arrays.
_MAX_THREADS = 8


@cache
def blas() -> ThreadpoolController:
    """The BLAS libraries of NumPy and SciPy."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    return max((library["num_threads"] for library in blas().info()), default=1)


@contextmanager
def one_pool() -> Iterator[None]:
    """For work that alternates between NumPy and SciPy. Where each brings its own BLAS, the idle threads of one spin
    on the cores of the other, so SciPy's gets none.
    """
    others = [library["filepath"] for library in blas().info() if "numpy" not in library["filepath"]]
    with blas().select(filepath=others).limit(limits=1 if len(others) < len(blas()) else None):
        yield


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None) -> Iterator[Result]:
    """`map`, by default with the threads that BLAS would have used. BLAS alone leaves them idle between products."""
    available = threads or blas_threads()
    # Three items on two cores end sooner side by side than in two rounds.
    workers = min(len(items) if len(items) < 2 * available else available, _MAX_THREADS)
    if workers <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(workers)
    with blas().limit(limits=max(1, available // workers)):
        try:
            yield from pool.map(work, items)
        finally:
            pool.shutdown(cancel_futures=True)
