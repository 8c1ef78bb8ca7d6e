"""Named parameters, checks on their values, and lengths that carry a unit of time."""

import datetime
import math
import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Final, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array

ESTIMATE: Final = "estimate"

Extent: TypeAlias = float | str | datetime.timedelta | np.timedelta64
"""A distance, or a time such as "6h"."""
LengthLike: TypeAlias = Extent | Mapping[str, Extent | None] | None
"""What the argument `length` may be: one for all coordinates, or one for each. None is left to a fit."""
ArrayFunction: TypeAlias = Callable[[Array], ArrayLike]
"""A user's function of one coordinate. It may return a constant."""
T = TypeVar("T")


@dataclass(frozen=True)
class Parameter:
    """One number of a factor, as that declares it to fits and reports."""

    name: str
    """The keyword that takes it."""
    kind: Literal["length", "angle", "shape"]
    """A length is bounded by the data's spacing and extent, an angle by nothing, and a shape by its `bounds`."""
    value: float | None
    """None if it waits for a fit."""
    along: str | None = None
    """The coordinate, if the keyword takes one value for each."""
    spans: tuple[str, ...] = ()
    """The coordinates in which a length is measured, or that an angle turns."""
    bounds: tuple[float, float, float] = (0.1, 1.0, 10.0)
    """The least, a typical and the largest value of a shape."""
    ceiling: float = math.inf
    """What a shape cannot exceed, however far a fit widens its bounds."""


class Frozen(Mapping[str, T]):
    """A mapping that cannot be changed. Unlike a `MappingProxyType`, it can be pickled."""

    def __init__(self, entries: Mapping[str, T]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: str) -> T:
        return self._entries[key]

    def __contains__(self, key: object) -> bool:
        return key in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)


class Duration(float):
    """A length of time, in seconds."""

    def __repr__(self) -> str:
        for unit, seconds in (("D", 86400.0), ("h", 3600.0), ("min", 60.0)):
            if self >= seconds:
                return f"'{self / seconds:.6g}{unit}'"
        return f"'{float(self):.6g}s'"


def is_estimate(value: object) -> bool:
    return isinstance(value, str) and value == ESTIMATE


def finite(value: object, what: str) -> float:
    """A real number as a float; NumPy and xarray scalars count. `what` names the value in a message."""
    is_scalar_array = getattr(value, "shape", None) == ()
    if is_scalar_array and hasattr(value, "dtype") and hasattr(value, "item") and value.dtype.kind in "iuf":
        value = value.item()
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: object, what: str) -> float:
    number = finite(value, what)
    if number <= 0:
        raise InputError(f"{what} must be positive, not {value!r}.")
    return number


def whole(value: object, what: str, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{what} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def extent(value: object, what: str) -> float:
    """A positive number, or a `Duration` if the value carries a unit of time."""
    if isinstance(value, Duration):
        return Duration(positive(float(value), what))
    if not isinstance(value, str | datetime.timedelta | np.timedelta64):
        return positive(value, what)
    try:
        seconds = _seconds(value)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{what} must be a number or a time such as '30D' or '6h', not {value!r}.") from error
    return Duration(positive(seconds, what))


def _seconds(time: str | datetime.timedelta | np.timedelta64) -> float:
    if isinstance(time, str):
        if not time.rstrip()[-1:].isalpha() and ":" not in time:
            raise ValueError("no unit")
        # A count of one unit is multiplied here, because pandas holds no more than 292 years in nanoseconds.
        if parts := re.fullmatch(r"\s*([\d.]+(?:e[+-]?\d+)?)\s*([^\W\d]+)\s*", time):
            count, unit = parts.groups()
            return float(count) * float(pd.Timedelta(1, unit).value) / 1e9
    return float(pd.Timedelta(time).total_seconds())
