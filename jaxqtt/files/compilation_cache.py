"""Keeping compiled kernels between processes."""

import contextlib
import importlib
import zlib
from pathlib import Path

import jax

from jaxqtt.files.storage import cache_folder

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def _is_whole(content: bytes) -> bool:
    """JAX compresses with Zstandard if that is installed, and else with zlib."""
    for module in ("compression.zstd", "zstandard") if content.startswith(_ZSTD_MAGIC) else (zlib.__name__,):
        try:
            return bool(importlib.import_module(module).decompress(content))
        except ImportError:
            continue
        except Exception:
            break
    return False


def _drop_truncated_entries(folder: Path) -> None:
    """JAX writes entries in place, and warns of a truncated one for ever. Each is looked at once after it changes."""
    mark = folder / "checked"
    since = mark.stat().st_mtime_ns if mark.exists() else 0
    mark.touch()
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            if entry.stat().st_ctime_ns >= since and not _is_whole(entry.read_bytes()):
                entry.unlink()


def enable_compilation_cache() -> None:
    """Turn on JAX's persistent cache in jaxqtt's cache folder, unless a folder is set already.

    The command line does this itself. It changes JAX's settings for the whole process, so importing does not.
    """
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):
        (folder := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
        _drop_truncated_entries(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
