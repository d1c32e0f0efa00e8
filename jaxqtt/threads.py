"""The cores that this process may use, and threads for host work that mixes matrix products with elementwise steps."""

import contextvars
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from jaxqtt.host_memory import free_host_memory

Item = TypeVar("Item")
Result = TypeVar("Result")
# What the intermediate arrays of one thread may take.
_BYTES_PER_THREAD = 2**28
# The cores of a worker that has others beside it.
_share: contextvars.ContextVar[int | None] = contextvars.ContextVar("share", default=None)


@cache
def machine_cores() -> int:
    """Within the limits of a batch job and the quota of a container."""
    from joblib import cpu_count

    return cpu_count()


def usable_cores() -> int:
    """The machine's, or the share of a worker."""
    return _share.get() or machine_cores()


@cache
def blas() -> ThreadpoolController:
    """The BLAS libraries of NumPy and SciPy."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """Those that BLAS is set to, within the usable cores. Apple's Accelerate cannot be asked, and counts as all."""
    cores = usable_cores()
    return min(cores, max((library["num_threads"] for library in blas().info()), default=cores))


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Within the block, BLAS and our own threads and processes use so many cores."""
    token = _share.set(count)
    try:
        with blas().limit(limits=count):
            yield
    finally:
        _share.reset(token)


@contextmanager
def one_pool() -> Iterator[None]:
    """For work that alternates between NumPy and SciPy. Where each brings its own BLAS, the idle threads of one spin
    on the cores of the other, so SciPy's gets none.
    """
    others = [library["filepath"] for library in blas().info() if "numpy" not in library["filepath"]]
    with blas().select(filepath=others).limit(limits=1 if len(others) < len(blas()) else None):
        yield


def _as_in_this_thread(work: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """A new thread starts with empty context variables, and without the settings of JAX's `with` blocks."""
    import jax

    context, settings = contextvars.copy_context(), jax.config.values
    device, precision = settings["jax_default_device"], settings["jax_default_matmul_precision"]
    has_doubles = settings["jax_enable_x64"]

    def in_worker(item: Item) -> Result:
        _share.set(1)
        with jax.default_device(device), jax.default_matmul_precision(precision), jax.enable_x64(has_doubles):
            return work(item)

    return lambda item: context.copy().run(in_worker, item)


def _thread_count(items: int, cores: int) -> int:
    # Three items on two cores end sooner side by side than in two rounds.
    wanted = items if items < 2 * cores else cores
    return wanted if wanted <= 2 else min(wanted, max(2, free_host_memory() // (2 * _BYTES_PER_THREAD)))


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> Generator[Result, None, None]:
    """`map`, by default with the threads that BLAS would have used. BLAS alone leaves them idle between products.

    Each has a BLAS of one thread. OpenBLAS holds one lock around all its threaded products, so those would take turns.
    """
    count = _thread_count(len(items), threads or blas_threads())
    if count <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(count)
    with blas().limit(limits=1):
        try:
            yield from pool.map(_as_in_this_thread(work), items)
        finally:
            pool.shutdown(cancel_futures=True)
