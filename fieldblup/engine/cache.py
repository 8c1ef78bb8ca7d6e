"""A small memory of recent results, shared by the tiles that one process computes."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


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


def footprint(value: object, seen: set[int] | None = None) -> int:
    """The bytes in the arrays that an object of the engine holds."""
    seen = set() if seen is None else seen
    if id(value) in seen or isinstance(value, Cache):
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray | bytes):
        return len(value) if isinstance(value, bytes) else value.nbytes
    if isinstance(value, dict):
        return sum(footprint(part, seen) for part in value.values())
    if isinstance(value, list | tuple):
        return sum(footprint(part, seen) for part in value)
    if type(value).__module__.startswith(("fieldblup.", "scipy.sparse.")):
        return footprint(getattr(value, "__dict__", None), seen)
    return 0
