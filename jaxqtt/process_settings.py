"""Settings of a whole process. The command line and its workers may make them; a library must not."""

import ctypes
import gc
import os
import platform
import sys

# Parameters of glibc's `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
# Python's default of 700 has the collector walk JAX's modules again and again while they are imported.
_ALLOCATIONS_PER_COLLECTION = 50_000


def tune_process() -> None:
    """Have glibc reuse the memory of intermediate arrays, where by default each is mapped and zeroed anew."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in ((_MMAP_THRESHOLD, 2**25), (_TRIM_THRESHOLD, 2**28), (_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(parameter, value)


def share_the_gpu() -> None:
    """Take its memory as needed. By default JAX reserves three quarters, and a second process finds too little."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def leave_the_gpu_alone() -> None:
    """For work on the host alone. Merely opening a GPU takes time, and some of its memory."""
    if "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"
