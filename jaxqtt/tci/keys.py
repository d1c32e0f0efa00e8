"""Points packed into a few machine words, so that a point is the sum of its prefix and its suffix."""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxqtt.arrays import Array


@dataclass(frozen=True)
class Packing:
    """Mixed-radix keys of shape (..., words) for the points of a tensor of shape `dims`."""

    dims: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def for_dims(cls, dims: tuple[int, ...]) -> "Packing":
        return cls(dims, jax.dtypes.canonicalize_dtype(np.int64))

    @cached_property
    def strides(self) -> np.ndarray:
        """Shape (sites, words): the key of digit 1 on each site."""
        words: list[list[int]] = [[]]
        for site, size in enumerate(self.dims):
            if size * math.prod(self.dims[s] for s in words[-1]) > np.iinfo(self.dtype).max:
                words.append([])
            words[-1].append(site)
        strides = np.zeros((len(self.dims), len(words)), self.dtype)
        for word, sites in enumerate(words):
            strides[sites, word] = np.cumprod([1] + [self.dims[site] for site in sites[:-1]])
        return strides

    def pack(self, points: np.ndarray) -> np.ndarray:
        return points.astype(self.dtype, copy=False) @ self.strides

    def unpack(self, keys: Array) -> Array:
        """Digits of shape (..., sites), from NumPy or traced keys."""
        words = keys if keys.shape[-1] == 1 else keys[..., self.strides.argmax(axis=1)]
        strides, sizes = self.strides.max(axis=1), np.array(self.dims, self.dtype)
        if not (sizes & (sizes - 1)).any():
            return (words >> np.log2(strides).round().astype(self.dtype)) & (sizes - 1)
        return words // strides % sizes


def distinct(keys: np.ndarray) -> np.ndarray:
    """The distinct rows of `keys`."""
    ordered = keys[np.lexsort(keys.T)]
    return ordered[np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])[: len(keys)]]
