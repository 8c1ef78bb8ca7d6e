"""Rows as a grid, stations × time or scattered points, whichever they are."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import warn
from fieldblup.labelled.roles import LATITUDE_NAMES, LONGITUDE_NAMES

TIME_NAMES = ("time", "date", "datetime", "timestamp", "year")
LEVEL_NAMES = ("level", "depth", "layer")
LABEL_NAMES = ("station", "station_id", "site", "id", "name", "station_name")
KNOWN_NAMES = frozenset(("x", "y", "easting", "northing", *LATITUDE_NAMES, *LONGITUDE_NAMES, *TIME_NAMES, *LABEL_NAMES))

LISTED = "listed"
"""The coordinate that marks the nodes of a grid that had a row, if some had none."""

_JITTER = 0.005  # of the smallest step
_LEAST_FILL = 0.1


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


def arrange(frame: pd.DataFrame, positions: Sequence[str], time: str | None, per_station: Sequence[str]) -> xr.Dataset:
    """The most structured layout that holds each row in a place of its own. Known stations are never a grid."""
    levels = [name for name in LEVEL_NAMES if name in frame and name not in positions and frame[name].notna().all()]
    times = [time] if time and frame[time].notna().all() else []
    if not positions:
        unique = times and not frame.duplicated(times).any()
        return _on_axes(frame, times) if unique else as_points(frame, times)
    for slices in dict.fromkeys([(), tuple(times), (*times, *levels)]):
        if not frame.duplicated([*slices, *positions]).any():
            dataset = None if per_station else _as_grid(frame, slices, positions)
            if dataset is None:
                dataset = _as_stations(frame, slices, positions, per_station)
            if dataset is not None:
                return dataset.set_coords(times)
    dataset = _as_stations(frame, times, positions, per_station)
    return as_points(frame, [*positions, *times]) if dataset is None else dataset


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
    """Stations × time. A station is a position; where two share one, their labels tell them apart."""
    if not slices:
        return None
    labels = [name for name in LABEL_NAMES if name in frame]
    keys = [*positions, *labels[:1]] if frame.duplicated([*slices, *positions]).any() else list(positions)
    sites = frame.groupby(keys, sort=False)
    size = sites.ngroups * math.prod(frame[name].nunique() for name in slices)
    if frame.duplicated([*slices, *keys]).any() or sites.ngroups == len(frame) or len(frame) < _LEAST_FILL * size:
        return None
    constant = [name for name in (*labels, *per_station) if (sites[name].nunique(dropna=False) == 1).all()]
    fixed = list(dict.fromkeys([*positions, *constant]))
    readings = frame.drop(columns=fixed).rename(columns={"station": "station_label"}).assign(station=sites.ngroup())
    dataset = _on_axes(readings, [*slices, "station"]).drop_vars(["station", LISTED], errors="ignore")
    stations = frame.drop_duplicates(keys)
    return dataset.assign_coords({name: ("station", stations[name].to_numpy()) for name in fixed})
