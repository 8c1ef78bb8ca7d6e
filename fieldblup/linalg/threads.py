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
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
THREADS = min(os.cpu_count() or 1, 4)
"""The threads that share a large job. Beyond four it is bound by memory."""
LARGE = 2**21
"""The numbers in an array from which one pass over it is worth sharing."""
_SHARING = threading.Lock()
"""Held while a job is shared out."""
_BLAS_LIMIT = ExitStack()
"""Holds BLAS to one thread for as long as `_limit_users` is above 0. `_LIMIT_LOCK` guards both."""
_LIMIT_LOCK = threading.Lock()
_limit_users = 0


@cache
def _libraries() -> ThreadpoolController:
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
    global _limit_users
    with _LIMIT_LOCK:
        if not _limit_users:
            _BLAS_LIMIT.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _limit_users += 1
    try:
        yield
    finally:
        with _LIMIT_LOCK:
            _limit_users -= 1
            if not _limit_users:
                _BLAS_LIMIT.close()


def for_each(work: Callable[[T], R], items: Sequence[T], is_large: bool) -> list[R]:
    """The results of independent parts of a job, from several threads if it is large.

    Only the main thread shares out work, and one job at a time: a worker, ours or Dask's, has no cores to spare.
    """
    if not is_large:
        return [work(item) for item in items]
    waiting = deque(enumerate(items))
    results: dict[int, R] = {}

    def take_turns() -> None:
        try:
            while entry := _next(waiting):
                place, item = entry
                results[place] = work(item)
        finally:
            waiting.clear()  # after an error or an interrupt the other threads stop too

    with one_blas_thread(), ExitStack() as stack:
        workers = []
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and len(items) > 1 and _SHARING.acquire(blocking=False):
            stack.callback(_SHARING.release)
            workers = [_pool(os.getpid()).submit(take_turns) for _ in range(min(THREADS, len(items)) - 1)]
        try:
            take_turns()
        finally:
            for worker in workers:
                if not worker.cancel():
                    worker.result()
    return [results[k] for k in range(len(items))]


def _next(waiting: deque[T]) -> T | None:
    """Take the first entry. Asking for the length first would leave time for another thread to take it."""
    try:
        return waiting.popleft()
    except IndexError:
        return None
