"""Sharing a job among threads of our own, and keeping those of BLAS out of their way.

NumPy and SciPy each bring a BLAS whose threads spin for a tenth of a second after any call that woke them, and take
the cores from all other work. SciPy's wrappers of BLAS and LAPACK hold the interpreter's lock; NumPy's release it.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
THREADS = min(os.cpu_count() or 1, 4)
"""For a large job, which is bound by memory beyond that."""
LARGE = 2**21
"""The numbers in an array from which one pass over it is worth sharing."""
_LOCK, _SHARING, _LIMIT = threading.Lock(), threading.Lock(), ExitStack()
_users = 0


@cache
def _libraries() -> Any:
    return ThreadpoolController()  # finding them takes longer than a small fit


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Its threads stay, since new ones tend to start on the caller's core. A forked process needs its own."""
    return ThreadPoolExecutor(THREADS - 1, "fieldblup")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For thousands of small products and factorisations, which threads slow a hundredfold when the cores are busy.

    The limit holds for the whole process, so the first thread to come sets it and the last to leave lifts it.
    """
    global _users
    with _LOCK:
        if not _users:
            _LIMIT.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()


def for_each(work: Callable[[T], R], items: Sequence[T], is_large: bool) -> list[R]:
    """The results of independent parts of a job, from several threads if it is large.

    Only the main thread shares out work, and one job at a time: a worker, ours or Dask's, has no cores to spare.
    """
    if not is_large:
        return [work(item) for item in items]
    waiting, results = deque(enumerate(items)), dict[int, R]()

    def take_turns() -> None:
        try:
            while entry := _next(waiting):
                results[entry[0]] = work(entry[1])
        finally:
            waiting.clear()  # after an error or an interrupt the other threads stop too

    with one_blas_thread(), ExitStack() as stack:
        others = []
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and len(items) > 1 and _SHARING.acquire(blocking=False):
            stack.callback(_SHARING.release)
            others = [_pool(os.getpid()).submit(take_turns) for _ in range(min(THREADS, len(items)) - 1)]
        try:
            take_turns()
        finally:
            for other in others:
                if not other.cancel():
                    other.result()
    return [results[k] for k in range(len(items))]


def _next(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
