"""A small memory of recent results, shared by the tiles that one process computes."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")
_HOLDERS = ("fieldblup.kriging.", "fieldblup.linalg.", "fieldblup.measures.", "scipy.sparse.")


class Cache(Generic[T]):
    """Keeps results up to a total size, dropping the oldest. It is empty again after pickling."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._entries: dict[Hashable, tuple[T, int]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._budget,)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        if (entry := self._entries.get(key)) is not None:
            return entry[0]
        value = make()
        size = footprint((key, value))
        with self._lock:
            self._entries[key] = value, size
            while sum(size for _, size in self._entries.values()) > self._budget or len(self._entries) > 256:
                del self._entries[next(iter(self._entries))]
        return value

    def admits(self, key: Hashable, size: int) -> bool:
        """Whether a result of so many bytes is kept, or could be without dropping another."""
        with self._lock:
            taken = sum(size for _, size in self._entries.values())
            return key in self._entries or (taken + size <= self._budget and len(self._entries) < 256)


def footprint(value: object) -> int:
    """The bytes in the arrays that an object of the engine holds, less the attributes that it lists as `shared`."""
    total, seen, waiting = 0, set(), [value]
    while waiting:
        one = waiting.pop()
        if id(one) in seen:
            continue
        seen.add(id(one))
        if isinstance(one, np.ndarray):
            total += one.nbytes
        elif isinstance(one, bytes):
            total += len(one)
        elif isinstance(one, list | tuple):
            waiting += one
        elif isinstance(one, dict):
            waiting += one.values()
        elif type(one).__module__.startswith(_HOLDERS) and not isinstance(one, Cache):
            shared = getattr(one, "shared", ())
            waiting += (part for name, part in getattr(one, "__dict__", {}).items() if name not in shared)
    return total
