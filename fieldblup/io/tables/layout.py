"""Rows as a grid, stations × time or scattered points, whichever they are."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import warn
from fieldblup.geo.position_names import LATITUDE_NAMES, LONGITUDE_NAMES

TIME_NAMES = ("time", "date", "datetime", "timestamp", "year")
CALENDAR_NAMES = ("year", "month", "day", "hour", "minute")
LEVEL_NAMES = ("level", "depth", "layer")
LABEL_NAMES = ("station", "station_id", "site", "id", "name", "station_name")
KNOWN_NAMES = frozenset(("x", "y", "easting", "northing", *LATITUDE_NAMES, *LONGITUDE_NAMES, *TIME_NAMES, *LABEL_NAMES))

LISTED = "listed"
"""The coordinate that marks the nodes of a grid that had a row, if some had none."""

_JITTER = 0.005  # of the smallest step
_LEAST_FILL = 0.1
_LEAST_REVISITED = 0.25  # of the rows


def snapped(values: np.ndarray) -> np.ndarray:
    """Values with each tight cluster replaced by its median, if all clusters are far narrower than their spacing."""
    if values.dtype.kind != "f":
        return values
    distinct = np.unique(values)
    steps = np.diff(distinct)
    ranked = np.sort(steps)
    for spacing in ranked[1:][ranked[:-1] <= _JITTER * ranked[1:]][::-1]:
        cluster = np.concatenate([[0], np.cumsum(steps >= spacing)])
        groups = pd.Series(values).groupby(cluster[np.searchsorted(distinct, values)])
        if (groups.max() - groups.min()).max() <= _JITTER * spacing:
            centres: np.ndarray = groups.transform("median").to_numpy()
            return centres
    return values


def product_columns(frame: pd.DataFrame) -> list[str]:
    """Two or more columns whose values, in all combinations, make up the rows; none if there are no such."""
    names: list[str] = []
    nodes, size = np.zeros(len(frame), dtype=int), 1
    for name in frame.select_dtypes("number").dropna(axis="columns"):
        codes, levels = pd.factorize(snapped(frame[name].to_numpy()))
        if 1 < len(levels) < len(frame) and len(frame) % (size * len(levels)) == 0:
            crossed = nodes * len(levels) + codes
            if np.ptp(np.bincount(crossed, minlength=size * len(levels))) == 0:
                names, nodes, size = [*names, name], crossed, size * len(levels)
    return names if size == len(frame) else []


def as_points(frame: pd.DataFrame, coordinates: Sequence[str]) -> xr.Dataset:
    """Every row a point, in the table's order."""
    dataset = xr.Dataset({name: ("point", frame[name].to_numpy()) for name in frame})
    return dataset.set_coords([name for name in frame if name in coordinates or name in LABEL_NAMES])


def tells_apart(frame: pd.DataFrame, keys: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the columns `names` differ among rows with the same `keys`, as a rule and not for a stray repeat."""
    if not names or not frame.duplicated(list(keys)).any():
        return False
    sites = frame.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    revisited = np.bincount(sites[~frame.duplicated([*keys, *names]).to_numpy()]) > 1
    return bool(revisited.all() or (revisited.sum() > 1 and revisited[sites].mean() >= _LEAST_REVISITED))


def arrange(
    frame: pd.DataFrame, positions: Sequence[str], time: str | None, levels: Sequence[str], per_station: Sequence[str]
) -> xr.Dataset:
    """The most structured layout that holds each row in a place of its own. Known stations are never a grid."""
    levels = [name for name in levels if frame[name].notna().all()]
    times = [time] if time and frame[time].notna().all() else []
    if not positions:
        unique = times and not frame.duplicated(times).any()
        return _on_axes(frame, times) if unique else as_points(frame, times)
    by_time = times * tells_apart(frame, positions, times)
    by_level = levels * tells_apart(frame, [*positions, *by_time], levels)
    slices = [*(times if by_level and times and frame[time].nunique() == 1 else by_time), *by_level]
    dataset = None
    if not per_station and not frame.duplicated([*slices, *positions]).any():
        jittered = [each for each in (times, [*times, *levels]) if set(each) > set(slices)]  # no position repeats
        grids = (_as_grid(frame, each, positions) for each in (slices, *jittered))
        dataset = next((grid for grid in grids if grid is not None), None)
    for tried in (slices, by_time):
        dataset = _as_stations(frame, tried, positions, per_station) if dataset is None else dataset
    return as_points(frame, [*positions, *times]) if dataset is None else dataset.set_coords(times)


def _fill(frame: pd.DataFrame, slices: Sequence[str], positions: Sequence[str]) -> float:
    """The share of a grid's nodes that have a row; 0 if the rows are no grid."""
    sizes = [frame[name].nunique() for name in positions]
    if len(frame) < _LEAST_FILL * math.prod(sizes):
        return 0.0
    sites = len(frame.drop_duplicates(list(positions)))
    lined_up = sites == math.prod(sizes) or sites >= 2 * max(sizes)
    if not lined_up or frame.duplicated([*slices, *positions]).any():
        return 0.0
    return float(len(frame) / math.prod([*sizes, *(frame[name].nunique() for name in slices)]))


def _as_grid(frame: pd.DataFrame, slices: Sequence[str], positions: Sequence[str]) -> xr.Dataset | None:
    fill = _fill(frame, slices, positions)
    if fill < 1:
        tidy = frame.assign(**{name: snapped(frame[name].to_numpy()) for name in positions})
        tidy_fill = 0.0 if tidy.equals(frame) else _fill(tidy, slices, positions)
        if tidy_fill > max(fill, 0.5):
            _warn_of_snapping(frame, tidy, positions)
            frame, fill = tidy, tidy_fill
    return _on_axes(frame, [*slices, *positions]) if fill >= _LEAST_FILL else None


def _warn_of_snapping(frame: pd.DataFrame, tidy: pd.DataFrame, positions: Sequence[str]) -> None:
    for name in positions:
        shift = (frame[name] - tidy[name]).abs().max()
        if shift > 1e-9 * frame[name].abs().max():
            warn(
                f"The rows form a grid once {name!r} is moved by up to {shift:.2g}, and are read as that grid. "
                "To keep them as they are, give points=True (--points)."
            )


def _on_axes(frame: pd.DataFrame, dims: Sequence[str]) -> xr.Dataset:
    """Each row at its node of the product of the columns `dims`."""
    codes, axes = zip(*(pd.factorize(frame[dim], sort=True) for dim in dims), strict=True)
    rows = np.full([len(axis) for axis in axes], -1)
    rows[codes] = np.arange(len(frame))
    dataset = xr.Dataset(
        {
            name: (
                dims,
                pd.api.extensions.take(frame[name].to_numpy(), rows.ravel(), allow_fill=True).reshape(rows.shape),
            )
            for name in frame
            if name not in dims
        },
        {dim: axis.to_numpy() for dim, axis in zip(dims, axes, strict=True)},
    )
    return dataset if rows.size == len(frame) else dataset.assign_coords({LISTED: (dims, rows >= 0)})


def _as_stations(
    frame: pd.DataFrame, slices: Sequence[str], positions: Sequence[str], per_station: Sequence[str]
) -> xr.Dataset | None:
    """Stations × time. A station is a position and a label; a repeated row gets a twin of its station."""
    if not slices:
        return None
    labels = [name for name in LABEL_NAMES if name in frame]
    keys = [*positions, *labels[:1]] if frame.duplicated([*slices, *positions]).any() else list(positions)
    twins = frame.groupby([*slices, *keys], sort=False, dropna=False).cumcount().to_numpy()
    sites = frame.groupby([*keys, twins], sort=False, dropna=False)
    count, first = math.prod(frame[name].nunique() for name in slices), frame[twins == 0]
    if len(first) < _LEAST_FILL * count * (~first.duplicated(keys)).sum():
        return None
    if len(frame) < _LEAST_FILL**2 * count * sites.ngroups:
        return None
    constant = [name for name in (*labels, *per_station) if (sites[name].nunique(dropna=False) == 1).all()]
    fixed = list(dict.fromkeys([*positions, *constant]))
    readings = frame.drop(columns=fixed).rename(columns={"station": "station_label"})
    readings = readings.assign(station=sites.ngroup().to_numpy())
    dataset = _on_axes(readings, [*slices, "station"]).drop_vars(["station", LISTED], errors="ignore")
    stations = frame[(sites.cumcount() == 0).to_numpy()]
    return dataset.assign_coords({name: ("station", stations[name].to_numpy()) for name in fixed})
