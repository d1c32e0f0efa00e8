"""Points packed into a few machine words, their *keys*, so that a point is the sum of its prefix and its suffix."""

import math
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Integer

from jaxqtt.arrays import SameArray
from jaxqtt.tt.shapes import Points, Positions

Keys: TypeAlias = Integer[np.ndarray, "_points _words"]


@dataclass(frozen=True)
class Packing:
    """Mixed-radix keys for the points of a tensor of shape `dims`. `strides` has the key of digit 1 on each site."""

    dims: tuple[int, ...]
    dtype: np.dtype
    strides: Integer[np.ndarray, "sites words"] = field(compare=False)

    @classmethod
    def for_dims(cls, dims: tuple[int, ...]) -> "Packing":
        dtype = jax.dtypes.canonicalize_dtype(np.int64)
        words: list[list[int]] = [[]]
        for site, size in enumerate(dims):
            if size * math.prod(dims[earlier] for earlier in words[-1]) > np.iinfo(dtype).max:
                words.append([])
            words[-1].append(site)
        strides = np.zeros((len(dims), len(words)), dtype)
        for word, sites in enumerate(words):
            strides[sites, word] = np.cumprod([1] + [dims[site] for site in sites[:-1]])
        return cls(dims, dtype, strides)

    @property
    def words(self) -> int:
        return self.strides.shape[1]

    def pack(self, points: Points) -> Keys:
        return points.astype(self.dtype, copy=False) @ self.strides

    def unpack(self, keys: Integer[SameArray, "*points words"]) -> Integer[SameArray, "*points sites"]:
        words = keys if keys.shape[-1] == 1 else keys[..., self.strides.argmax(axis=1)]
        strides, sizes = self.strides.max(axis=1), np.array(self.dims, self.dtype)
        are_powers_of_two = not (sizes & (sizes - 1)).any()
        if are_powers_of_two:
            return (words >> np.log2(strides).round().astype(self.dtype)) & (sizes - 1)
        return words // strides % sizes


def first_copies(keys: Keys) -> Positions:
    """Where each distinct row of `keys` first appears, in the order of the keys' values."""
    order = np.lexsort(keys.T)
    ordered = keys[order]
    return order[np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])[: len(keys)]]


def distinct(keys: Keys) -> Keys:
    """The distinct rows of `keys`."""
    return keys[first_copies(keys)]
