"""A small memory of recent results, shared by the tiles that one process computes."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")
_MOST_ENTRIES = 256
"""Keeps the sum of the sizes quick, since it is taken for every new entry."""
_MEASURED_MODULES = ("fieldblup.kriging.", "fieldblup.linalg.", "fieldblup.measures.", "scipy.sparse.")
"""`footprint` looks inside the objects whose classes come from these."""


class Cache(Generic[T]):
    """Keeps results up to a budget of bytes, dropping the oldest. It is empty again after pickling."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._entries: dict[Hashable, tuple[T, int]] = {}
        """Each result with its size in bytes."""
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Cache[T]], tuple[int]]:
        return Cache, (self._budget,)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The result that is kept under the key, or else a new one from `make`."""
        entry = self._entries.get(key)
        if entry is not None:
            return entry[0]
        value = make()
        size = footprint((key, value))
        with self._lock:
            self._entries[key] = value, size
            while self._bytes_taken() > self._budget or len(self._entries) > _MOST_ENTRIES:
                oldest = next(iter(self._entries))
                del self._entries[oldest]
        return value

    def admits(self, key: Hashable, size: int) -> bool:
        """Whether a result of so many bytes is kept, or could be without dropping another."""
        with self._lock:
            has_room = self._bytes_taken() + size <= self._budget and len(self._entries) < _MOST_ENTRIES
            return key in self._entries or has_room

    def _bytes_taken(self) -> int:
        return sum(size for _, size in self._entries.values())


def footprint(value: object) -> int:
    """The bytes in the arrays that an object of the engine holds, less the attributes that it lists as `shared`."""
    total = 0
    seen = set()
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            total += item.nbytes
        elif isinstance(item, bytes):
            total += len(item)
        elif isinstance(item, list | tuple):
            waiting += item
        elif isinstance(item, dict):
            waiting += item.values()
        elif type(item).__module__.startswith(_MEASURED_MODULES) and not isinstance(item, Cache):
            shared = getattr(item, "shared", ())
            attributes = getattr(item, "__dict__", {})
            waiting += (attribute for name, attribute in attributes.items() if name not in shared)
    return total
