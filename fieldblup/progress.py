"""How long steps report their progress. Nothing is shown unless a caller asks, nor before a step has taken a moment."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm as Bar

MOMENT = 1.0
"""Seconds that a step may take unseen."""

_SHOWN = ContextVar("shown", default=False)


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    """Show, on standard error, the steps that this thread runs inside the block."""
    token = _SHOWN.set(wanted)
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def step(name: str, total: int | None = None, unit: str = "step") -> Iterator[Callable[[], None]]:
    """A step of `total` parts, if that is known. Call what it yields once after each part.

    Examples
    --------
    >>> with step("Fitting", 3, "candidate") as advance:
    ...     for _ in range(3):
    ...         advance()
    """
    wanted = _SHOWN.get()
    start = time.monotonic()
    done = 0
    bar: Bar | None = None

    def advance() -> None:
        nonlocal bar, done
        done += 1
        if bar is not None:
            bar.update()
        elif wanted and done != total and time.monotonic() - start >= MOMENT:
            from tqdm import tqdm  # most runs never need it

            pause = 0.1 if sys.stderr.isatty() else 10  # a log file keeps every update
            bar = tqdm(desc=name, total=total, initial=done, unit=unit, leave=False, mininterval=pause)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
