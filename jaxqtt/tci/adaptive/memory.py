"""Remembered samples: hash tables that take whole batches of keys."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Inexact, Integer, Num, Shaped

from jaxqtt.tci.keys import Keys
from jaxqtt.tt.shapes import Positions

# Past this many samples the table starts afresh, which bounds it to about 400 MB.
CAPACITY = 2**23
_BATCH = 2**18
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_FIRST_SLOTS, _CACHE_BATCH = 2**17, 2**17
# In bytes. NumPy gathers records of these sizes without a function call for each.
_QUICK_RECORD_SIZES = 8, 16, 32

# A structured array, with the fields "key" and "value".
Records: TypeAlias = Shaped[np.ndarray, " _records"]


def _slots(keys: Integer[np.ndarray, "count words"], count: int) -> Integer[np.ndarray, " count"]:
    """A hash of each key, below the power of two `count`."""
    mixed = np.zeros(len(keys), np.uint64)
    for word in keys.T:
        mixed ^= word.astype(np.int64, copy=False).view(np.uint64)
        mixed *= _MIXER
        mixed ^= mixed >> np.uint64(32)
    mixed *= _MIXER
    mixed >>= np.uint64(65 - count.bit_length())
    return mixed.view(np.int64)


class SampleMemory:
    """Calls `evaluate` only on keys that it has not seen. `evaluations` counts those.

    Keys and values are stored in their order of arrival, and an *entry* is a position in that order. The hash table
    has one entry in each *slot*, or -1. A key whose slot is taken by another tries the next one.
    """

    def __init__(self, evaluate: Callable[[Keys], Num[np.ndarray, " _points"]], words: int, dtype: np.dtype) -> None:
        self.evaluate = evaluate
        self.evaluations = 0
        self._count = 0
        self._keys = np.empty((0, words), dtype)
        self._values = np.empty(0, np.float32)
        self._entries = np.empty(0, np.int32)

    def __call__(self, keys: Integer[np.ndarray, "count words"]) -> Inexact[np.ndarray, " count"]:
        if len(keys) > _BATCH:
            return np.concatenate([self(keys[start : start + _BATCH]) for start in range(0, len(keys), _BATCH)])
        if self._count + len(keys) > len(self._keys):
            self._make_room(len(keys))
        first = self._count
        self._keys[first : first + len(keys)] = keys
        entries, slots = self._claim(first, len(keys))
        new = np.flatnonzero(entries == np.arange(first, first + len(keys)))
        if len(new):
            # Close the gaps that known and repeated keys left among the provisional entries.
            final = np.empty(len(keys), np.int32)
            final[new] = np.arange(first, first + len(new))
            provisional = entries >= first
            entries[provisional] = final[entries[provisional] - first]
            self._entries[slots[new]] = final[new]
            fresh = keys[new]
            self._store(fresh, self.evaluate(fresh))
        return self._values.take(entries)

    def _store(self, keys: Integer[np.ndarray, "count words"], values: Num[np.ndarray, " count"]) -> None:
        if values.dtype != self._values.dtype:
            widened = np.empty(len(self._values), np.result_type(values, self._values))
            widened[: self._count] = self._values[: self._count]
            self._values = widened
        span = slice(self._count, self._count + len(keys))
        self._keys[span], self._values[span] = keys, values
        self._count += len(keys)
        self.evaluations += len(keys)

    def _claim(self, first: int, count: int) -> tuple[Positions, Positions]:
        """Entry and slot of each key stored from `first` on; an unknown key takes a free slot."""
        keys = self._keys[first : first + count]
        mask, slot = len(self._entries) - 1, _slots(keys, len(self._entries))
        entries, slots, pending = np.empty(count, np.int32), slot.copy(), np.arange(count)
        while len(pending):
            free = np.flatnonzero(self._entries.take(slot) < 0)
            self._entries[slot[free]] = first + pending[free]
            held = self._entries.take(slot)
            entries[pending], slots[pending] = held, slot
            taken = np.flatnonzero((self._keys.take(held, axis=0) != keys).any(axis=1))
            pending, keys, slot = pending[taken], keys[taken], (slot[taken] + 1) & mask
        return entries, slots

    def _make_room(self, count: int) -> None:
        if self._count + count > CAPACITY:
            self._count = 0
        size = min(CAPACITY, max(2**15, 1 << (3 * (self._count + count)).bit_length()))
        keys, values = self._keys[: self._count], self._values[: self._count]
        self._keys, self._values = np.empty((size, keys.shape[1]), keys.dtype), np.empty(size, values.dtype)
        self._keys[: self._count], self._values[: self._count] = keys, values
        self._entries = np.full(4 * size, -1, np.int32)
        self._claim(0, self._count)


class SampleCache:
    """The same for compiled functions, which may cost less than a search: each key has one slot, and the latest stays.

    So a few points are evaluated twice. A slot holds a *record*, the key beside its value: the time of a look-up goes
    into reaching a random place in memory, and this way there is only one.
    """

    def __init__(self, evaluate: Callable[[Keys], Num[np.ndarray, " _points"]], words: int, dtype: np.dtype) -> None:
        self.evaluate = evaluate
        self.evaluations = 0
        self._key_type = np.dtype((dtype, (words,)))
        # Only the first values tell their type.
        self._records = self._free_records(0, np.dtype(float))

    def _free_records(self, count: int, value_type: np.dtype) -> Records:
        size = self._key_type.itemsize + value_type.itemsize
        padded = next((quick for quick in _QUICK_RECORD_SIZES if quick >= size), size)
        layout = np.dtype({"names": ["key", "value"], "formats": [self._key_type, value_type], "itemsize": padded})
        records = np.zeros(count, layout)
        records["key"] = -1  # No key is negative.
        return records

    def __call__(self, keys: Integer[np.ndarray, "count words"]) -> Inexact[np.ndarray, " count"]:
        if len(keys) > _CACHE_BATCH or not len(keys):
            parts = [self(keys[start : start + _CACHE_BATCH]) for start in range(0, len(keys), _CACHE_BATCH)]
            return np.concatenate(parts) if parts else self._records["value"][:0]
        if not self.evaluations:
            return self._begin_with(keys)
        if len(self._records) < min(self.evaluations + len(keys), CAPACITY):
            self._grow()
        slots = _slots(keys, len(self._records))
        found = self._records.take(slots)
        is_new = found["key"] != keys
        new = np.flatnonzero(is_new.any(axis=1) if keys.shape[1] > 1 else is_new)
        values = found["value"].copy()
        if len(new):
            fresh_keys = keys.take(new, axis=0)
            values[new] = fresh = self.evaluate(fresh_keys)
            self._store(slots.take(new), fresh_keys, fresh)
            self.evaluations += len(new)
        return values

    def _begin_with(self, keys: Integer[np.ndarray, "count words"]) -> Inexact[np.ndarray, " count"]:
        values = self.evaluate(keys)
        self._records = self._free_records(_FIRST_SLOTS, values.dtype)
        self._store(_slots(keys, _FIRST_SLOTS), keys, values)
        self.evaluations = len(keys)
        return values

    def _store(
        self,
        slots: Integer[np.ndarray, " count"],
        keys: Integer[np.ndarray, "count words"],
        values: Num[np.ndarray, " count"],
    ) -> None:
        records = np.empty(len(slots), self._records.dtype)
        records["key"], records["value"] = keys, values
        self._records.put(slots, records)

    def _grow(self) -> None:
        held = self._records.take(np.flatnonzero(self._records["key"][:, 0] >= 0))
        self._records = self._free_records(min(CAPACITY, 4 * len(self._records)), held["value"].dtype)
        self._records.put(_slots(held["key"], len(self._records)), held)
