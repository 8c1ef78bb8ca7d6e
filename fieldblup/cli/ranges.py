"""Target coordinates from text such as `x=0:100:0.5`, and from refining an axis."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.geo.axes import even_step, unwrapped
from fieldblup.geo.roles import comes_round, is_time


@dataclass(frozen=True)
class Planned:
    """Values whose number is known before they are made, so that too many can be refused."""

    sizes: dict[Any, int]
    make: Callable[[], np.ndarray]


def parse(text: str, like: xr.DataArray) -> Planned:
    """`START:END:STEP` (or with slashes, for times of day), a list, or one value, of the same kind as `like`."""
    dated = is_time(like)
    parts = text.split("/" if "/" in text or (dated and re.search(r"[T ]\d", text)) else ":")
    try:
        if len(parts) == 3:
            start, end, step = parts
            return (_time_range if dated else _number_range)(start, end, step, like)
        values = np.array([_time(each, like) if dated else _finite(each) for each in text.split(",")])
    except InputError:
        raise
    except (ValueError, ArithmeticError) as error:
        example = "2020-01-01:2020-02-01:1D" if dated else "0:100:0.5"
        raise InputError(
            f"Cannot read {like.name}={text}. Give START:END:STEP as in {like.name}={example}, or a list with commas."
        ) from error
    return Planned({like.name: values.size}, lambda: values) if "," in text else Planned({}, lambda: values.reshape(()))


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _count(steps: Any, like: xr.DataArray) -> int:
    if steps < 0:
        raise InputError(f"The step along {like.name!r} leads away from the end. Change its sign, or swap the ends.")
    return _limited(math.floor(steps) + 1, like.name)


def _limited(count: int, name: object) -> int:
    if count > limits.AXIS_POINTS:
        raise InputError(
            f"That makes {Decimal(count):.3g} targets along {name!r}; the limit is {limits.AXIS_POINTS:,}. "
            "Take a larger step or a smaller refinement."
        )
    return count


def _number_range(start: str, end: str, step: str, like: xr.DataArray) -> Planned:
    first, last, stride = (Decimal(repr(_finite(each))) for each in (start, end, step))
    if (last - first) * stride < 0 and comes_round(like):
        beyond = last + Decimal(360).copy_sign(stride)
        if abs(beyond - first) >= 180:
            raise InputError(
                f"The step along {like.name!r} leads away from the end. Change its sign, or to go the other way "
                f"round the globe, end at {beyond.normalize():f}."
            )
        last = beyond
    steps = (last - first) / stride
    whole = abs(steps - round(steps)) < 1e-3  # a step such as 0.0833333 still reaches the end
    count = _count(round(steps) if whole else steps, like)
    final = last if whole and count > 1 else first + (count - 1) * stride
    digits = max(-int(each.as_tuple().exponent) for each in (first, stride))
    exact = final == first + (count - 1) * stride and digits < 15

    def make() -> np.ndarray:
        values = np.linspace(float(first), float(final), count)
        return values.round(digits) if exact else values

    return Planned({like.name: count}, make)


def _time(text: str, like: xr.DataArray) -> Any:
    if like.dtype.kind == "m":
        return _duration(text)
    if not re.match(r"\s*\d{4}-\d\d", text):
        raise ValueError(text)
    if like.dtype.kind == "M":
        return pd.Timestamp(text).to_datetime64()
    return xr.date_range(text.strip(), periods=1, calendar=like.values.flat[0].calendar, use_cftime=True)[0]


def _duration(text: str) -> np.timedelta64:
    if not re.search("[a-zA-Z]", text):
        raise InputError(f"The time step {text!r} needs a unit, as in 1D, 6h or 30min.")
    duration: np.timedelta64 = pd.Timedelta(text).to_timedelta64()
    return duration


def _time_range(start: str, end: str, step: str, like: xr.DataArray) -> Planned:
    first, last, stride = _time(start, like), _time(end, like), pd.Timedelta(_duration(step))
    span = last - first if isinstance(first, cftime.datetime) else pd.Timedelta(last - first)
    count = _count(span / stride.to_pytimedelta(), like)
    each = stride.to_pytimedelta() if isinstance(first, cftime.datetime) else stride.to_timedelta64()
    return Planned({like.name: count}, lambda: first + np.arange(count) * each)


def refined(coord: xr.DataArray, factor: int) -> Planned:
    """A coordinate with each step of each of its dimensions divided by `factor`. The old nodes stay."""
    sizes = {dim: _limited((size - 1) * factor + 1, dim) for dim, size in coord.sizes.items()}

    def make() -> np.ndarray:
        values = unwrapped(coord)
        crossed = not np.array_equal(values, coord.values, equal_nan=values.dtype.kind == "f")
        if values.dtype.kind in "iuf":
            even = values.ndim == 1 and values.dtype.itemsize < 8 and even_step(values)
            values = np.linspace(float(values[0]), float(values[-1]), values.size) if even else values.astype(float)
        elif values.dtype.kind in "Mm":
            values = values.astype(np.result_type(values.dtype, f"{values.dtype.kind}8[us]"))
        for axis in range(values.ndim):
            values = _subdivided(values, factor, axis)
        return (values + 180) % 360 - 180 if crossed and comes_round(coord) and values.ndim > 1 else values

    return Planned(sizes, make)


def _subdivided(values: np.ndarray, factor: int, axis: int) -> np.ndarray:
    values = np.moveaxis(values, axis, -1)
    between = values[..., :-1, None] + np.diff(values)[..., None] * np.arange(factor) / factor
    between[..., 0] = values[..., :-1]
    return np.moveaxis(np.concatenate([between.reshape(*values.shape[:-1], -1), values[..., -1:]], -1), -1, axis)
