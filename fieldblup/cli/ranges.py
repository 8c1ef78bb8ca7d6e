"""Target coordinates from text such as `x=0:100:0.5`."""

import math
import re
from collections.abc import Collection, Sequence
from decimal import Decimal

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo import grids
from fieldblup.geo.crs import is_geographic
from fieldblup.geo.frame import Frame
from fieldblup.geo.names import find, match
from fieldblup.geo.position_names import LATITUDE_NAMES, LONGITUDE_NAMES
from fieldblup.geo.roles import comes_round, is_time
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells

_NEARLY_WHOLE = 1e-3
"""A range that is this close to a whole number of steps reaches its end, as one in steps of 0.0833333 is meant to."""


def coordinates(grid: Sequence[str], cells: Sequence[str], frame: Frame) -> dict[str, object]:
    """The targets that --grid and --cells give, as `predict` takes them."""
    nodes = _by_coordinate(grid, "--grid", frame)
    edges = _by_coordinate(cells, "--cells", frame)
    if both := nodes.keys() & edges.keys():
        raise InputError(f"{listed(both)} is in both --grid and --cells. Keep one.")
    if too_few := [name for name, values in edges.items() if values.size < 2]:
        raise InputError(f"--cells needs at least two edges along {too_few[0]!r}.")
    grids.check_size({name: values.size for name, values in (nodes | edges).items()})
    return {**nodes, **{name: Cells(values) for name, values in edges.items()}}


def check_whole_sites(given: Collection[str], frame: Frame) -> None:
    """Refuse to move scattered sites along only some of their coordinates."""
    for name in frame.along:
        tied = [other for other in given if set(frame.data[other].dims) & set(frame.data[name].dims)]
        if tied and name not in given:
            raise InputError(
                f"The targets give {listed(sorted(tied))} but not {name!r}, which goes with it. Add --grid {name}=..."
            )


def _by_coordinate(texts: Sequence[str], flag: str, frame: Frame) -> dict[str, Array]:
    values = {}
    for text in texts:
        typed, equals, listing = text.partition("=")
        if not equals:
            raise InputError(f"{flag} takes a coordinate and its values, as in x=0:100:0.5, not {text!r}.")
        name = find(typed, frame.along) or _usual_names(frame).get(typed.strip().lower(), typed)
        name = match(name, frame.along, "coordinate", "The field (see --along)")
        if name in values:
            raise InputError(f"{flag} names {name!r} twice. Keep one.")
        values[name] = parse(listing, frame.data[name])
    return values


def _usual_names(frame: Frame) -> dict[str, str]:
    """The horizontal coordinates may be called x and y, or lon and lat, whatever their names are."""
    if frame.plane is None:
        return {}
    north, east = frame.plane
    if is_geographic(frame.data[north]):
        return dict.fromkeys(LATITUDE_NAMES, north) | dict.fromkeys(LONGITUDE_NAMES, east)
    return {"y": north, "x": east}


def parse(text: str, like: xr.DataArray) -> Array:
    """`START:END:STEP` (or with slashes, for times of day), a list, or one value, of the same kind as `like`."""
    is_dated = is_time(like)
    has_time_of_day = is_dated and re.search(r"[T ]\d", text)
    parts = text.split("/" if "/" in text or has_time_of_day else ":")
    try:
        if len(parts) == 3:
            start, end, step = parts
            return _time_range(start, end, step, like) if is_dated else _number_range(start, end, step, like)
        values = np.array([_time(word, like) if is_dated else _finite(word) for word in text.split(",")])
    except InputError:
        raise
    except (ValueError, ArithmeticError) as error:
        example = "2020-01-01:2020-02-01:1D" if is_dated else "0:100:0.5"
        raise InputError(
            f"Cannot read {like.name}={text}. Give START:END:STEP as in {like.name}={example}, or a list with commas."
        ) from error
    return values if "," in text else values.reshape(())


def _finite(text: str) -> float:
    value = float(text)
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def _count(steps: Decimal | float, like: xr.DataArray) -> int:
    if steps < 0:
        raise InputError(f"The step along {like.name!r} leads away from the end. Change its sign, or swap the ends.")
    count = math.floor(steps) + 1
    grids.check_length(count, like.name)
    return count


def _number_range(start: str, end: str, step: str, like: xr.DataArray) -> Array:
    first, last, stride = (Decimal(repr(_finite(word))) for word in (start, end, step))
    if (last - first) * stride < 0 and comes_round(like):
        last += Decimal(360).copy_sign(stride)
        if abs(last - first) >= 180:
            raise InputError(
                f"The step along {like.name!r} leads away from the end. Change its sign, or to go the other way "
                f"round the globe, end at {last.normalize():f}."
            )
    steps = (last - first) / stride
    if steps == round(steps) or abs(steps - round(steps)) >= _NEARLY_WHOLE:
        return grids.even_nodes(first, stride, _count(steps, like))
    return np.linspace(float(first), float(last), _count(round(steps), like))


def _time(text: str, like: xr.DataArray) -> np.datetime64 | np.timedelta64 | cftime.datetime:
    if like.dtype.kind == "m":
        return _duration(text)
    if not re.match(r"\s*\d{4}-\d\d", text):
        raise ValueError(text)
    if like.dtype.kind == "M":
        date: np.datetime64 = pd.Timestamp(text).to_datetime64()
        return date
    calendar = like.values.flat[0].calendar
    in_calendar: cftime.datetime = xr.date_range(text.strip(), periods=1, calendar=calendar, use_cftime=True)[0]
    return in_calendar


def _duration(text: str) -> np.timedelta64:
    if not re.search("[a-zA-Z]", text):
        raise InputError(f"The time step {text!r} needs a unit, as in 1D, 6h or 30min.")
    duration: np.timedelta64 = pd.Timedelta(text).to_timedelta64()
    return duration


def _time_range(start: str, end: str, step: str, like: xr.DataArray) -> Array:
    first = _time(start, like)
    span = _time(end, like) - first  # type: ignore[operator]
    stride = pd.Timedelta(_duration(step))
    if isinstance(first, cftime.datetime):
        count = _count(span / stride.to_pytimedelta(), like)
        return np.asarray(first + np.arange(count) * stride.to_pytimedelta())
    count = _count(pd.Timedelta(span) / stride, like)
    return np.asarray(first + np.arange(count) * stride.to_timedelta64())
