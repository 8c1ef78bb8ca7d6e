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

_JITTER = 0.005
"""The share of the smallest step by which positions may scatter about a node. It allows for their rounding in a file,
and not for sites that were really laid out unevenly."""
_LEAST_FILL = 0.1
"""The share of a grid's nodes that must have a row. It keeps a grid within ten times the size of its table."""
_LEAST_SNAPPED_FILL = 0.5
"""The same for positions that have to be moved, which takes more evidence of a grid."""
_LEAST_REVISITED = 0.25
"""The share of the rows that must lie at revisited positions, so that a stray repeat does not make slices."""


def snapped(values: np.ndarray) -> np.ndarray:
    """Values with each tight cluster replaced by its median, if all clusters are far narrower than their spacing."""
    if values.dtype.kind != "f":
        return values
    distinct = np.unique(values)
    steps = np.diff(distinct)
    ranked = np.sort(steps)
    spacings = ranked[1:][ranked[:-1] <= _JITTER * ranked[1:]]  # the steps that are far longer than the next shorter
    for spacing in spacings[::-1]:
        cluster_of_distinct = np.concatenate([[0], np.cumsum(steps >= spacing)])
        clusters = pd.Series(values).groupby(cluster_of_distinct[np.searchsorted(distinct, values)])
        if (clusters.max() - clusters.min()).max() <= _JITTER * spacing:
            centres: np.ndarray = clusters.transform("median").to_numpy()
            return centres
    return values


def product_columns(frame: pd.DataFrame) -> list[str]:
    """Two or more columns whose values, in all combinations, make up the rows; none if there are no such."""
    names: list[str] = []
    node_of_row = np.zeros(len(frame), dtype=int)
    nodes = 1
    for name in frame.select_dtypes("number").dropna(axis="columns"):
        codes, levels = pd.factorize(snapped(frame[name].to_numpy()))
        crossed_nodes = nodes * len(levels)
        if not 1 < len(levels) < len(frame) or len(frame) % crossed_nodes:
            continue
        crossed = node_of_row * len(levels) + codes
        rows_per_node = np.bincount(crossed, minlength=crossed_nodes)
        if np.ptp(rows_per_node) == 0:
            names.append(name)
            node_of_row = crossed
            nodes = crossed_nodes
    return names if nodes == len(frame) else []


def as_points(frame: pd.DataFrame, coordinates: Sequence[str]) -> xr.Dataset:
    """Every row a point, in the table's order."""
    dataset = xr.Dataset({name: ("point", frame[name].to_numpy()) for name in frame})
    return dataset.set_coords([name for name in frame if name in coordinates or name in LABEL_NAMES])


def tells_apart(frame: pd.DataFrame, keys: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the columns `names` differ among rows with the same `keys`, as a rule and not for a stray repeat."""
    if not names or not _repeats(frame, keys):
        return False
    site_of_row = frame.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    is_new_visit = ~frame.duplicated([*keys, *names]).to_numpy()
    is_revisited = np.bincount(site_of_row[is_new_visit]) > 1
    if is_revisited.all():
        return True
    return bool(is_revisited.sum() > 1 and is_revisited[site_of_row].mean() >= _LEAST_REVISITED)


def _repeats(frame: pd.DataFrame, keys: Sequence[str]) -> bool:
    """Whether two rows agree in all of these columns."""
    return bool(frame.duplicated(list(keys)).any())


def arrange(
    frame: pd.DataFrame, positions: Sequence[str], time: str | None, levels: Sequence[str], per_station: Sequence[str]
) -> xr.Dataset:
    """The most structured layout that holds each row in a place of its own. Known stations are never a grid."""
    levels = [name for name in levels if frame[name].notna().all()]
    times = [time] if time and frame[time].notna().all() else []
    if not positions:
        is_series = times and not _repeats(frame, times)
        return _on_axes(frame, times) if is_series else as_points(frame, times)

    time_slices = times if tells_apart(frame, positions, times) else []
    level_slices = levels if tells_apart(frame, [*positions, *time_slices], levels) else []
    slices = [*time_slices, *level_slices]
    if level_slices and times and frame[time].nunique() == 1:
        slices = [*times, *level_slices]  # the one time of a set of profiles is an axis too

    if not per_station and not _repeats(frame, [*slices, *positions]):
        # Jittered positions never repeat, so they do not show that the times or the levels are slices.
        wider = [names for names in (times, [*times, *levels]) if set(names) > set(slices)]
        for names in (slices, *wider):
            grid = _as_grid(frame, names, positions)
            if grid is not None:
                return grid.set_coords(times)
    for names in (slices, time_slices):
        stations = _as_stations(frame, names, positions, per_station)
        if stations is not None:
            return stations.set_coords(times)
    return as_points(frame, [*positions, *times])


def _fill(frame: pd.DataFrame, slices: Sequence[str], positions: Sequence[str]) -> float:
    """The share of a grid's nodes that have a row; 0 if the rows are no grid."""
    sizes = [frame[name].nunique() for name in positions]
    nodes = math.prod(sizes)
    if len(frame) < _LEAST_FILL * nodes:
        return 0.0
    sites = len(frame.drop_duplicates(list(positions)))
    are_lined_up = sites == nodes or sites >= 2 * max(sizes)  # scattered sites have a line of the grid each
    if not are_lined_up or _repeats(frame, [*slices, *positions]):
        return 0.0
    slice_count = math.prod(frame[name].nunique() for name in slices)
    return float(len(frame) / (nodes * slice_count))


def _as_grid(frame: pd.DataFrame, slices: Sequence[str], positions: Sequence[str]) -> xr.Dataset | None:
    fill = _fill(frame, slices, positions)
    if fill < 1:
        on_nodes = frame.assign(**{name: snapped(frame[name].to_numpy()) for name in positions})
        snapped_fill = 0.0 if on_nodes.equals(frame) else _fill(on_nodes, slices, positions)
        if snapped_fill > max(fill, _LEAST_SNAPPED_FILL):
            _warn_of_snapping(frame, on_nodes, positions)
            frame = on_nodes
            fill = snapped_fill
    return _on_axes(frame, [*slices, *positions]) if fill >= _LEAST_FILL else None


def _warn_of_snapping(frame: pd.DataFrame, on_nodes: pd.DataFrame, positions: Sequence[str]) -> None:
    for name in positions:
        shift = (frame[name] - on_nodes[name]).abs().max()
        if shift > 1e-9 * frame[name].abs().max():
            warn(
                f"The rows form a grid once {name!r} is moved by up to {shift:.2g}, and are read as that grid. "
                "To keep them as they are, give points=True (--points)."
            )


def _on_axes(frame: pd.DataFrame, dims: Sequence[str]) -> xr.Dataset:
    """Each row at its node of the product of the columns `dims`."""
    codes, axes = zip(*(pd.factorize(frame[dim], sort=True) for dim in dims), strict=True)
    row_at_node = np.full([len(axis) for axis in axes], -1)
    row_at_node[codes] = np.arange(len(frame))
    variables = {}
    for name in frame:
        if name not in dims:
            values = pd.api.extensions.take(frame[name].to_numpy(), row_at_node.ravel(), allow_fill=True)
            variables[name] = (dims, values.reshape(row_at_node.shape))
    dataset = xr.Dataset(variables, {dim: axis.to_numpy() for dim, axis in zip(dims, axes, strict=True)})
    if row_at_node.size == len(frame):
        return dataset
    return dataset.assign_coords({LISTED: (dims, row_at_node >= 0)})


def _as_stations(
    frame: pd.DataFrame, slices: Sequence[str], positions: Sequence[str], per_station: Sequence[str]
) -> xr.Dataset | None:
    """Stations × time. A station is a position and a label; a repeated row gets a twin of its station."""
    if not slices:
        return None
    labels = [name for name in LABEL_NAMES if name in frame]
    keys = [*positions, *labels[:1]] if _repeats(frame, [*slices, *positions]) else list(positions)
    twin_number = frame.groupby([*slices, *keys], sort=False, dropna=False).cumcount().to_numpy()
    stations = frame.groupby([*keys, twin_number], sort=False, dropna=False)

    slice_count = math.prod(frame[name].nunique() for name in slices)
    without_twins = frame[twin_number == 0]
    station_count = (~without_twins.duplicated(keys)).sum()
    if len(without_twins) < _LEAST_FILL * slice_count * station_count:
        return None
    if len(frame) < _LEAST_FILL**2 * slice_count * stations.ngroups:  # twins may thin it out, but only so far
        return None

    constant = [name for name in (*labels, *per_station) if (stations[name].nunique(dropna=False) == 1).all()]
    of_station = list(dict.fromkeys([*positions, *constant]))
    readings = frame.drop(columns=of_station).rename(columns={"station": "station_label"})
    readings = readings.assign(station=stations.ngroup().to_numpy())
    dataset = _on_axes(readings, [*slices, "station"]).drop_vars(["station", LISTED], errors="ignore")
    first_rows = frame[(stations.cumcount() == 0).to_numpy()]
    return dataset.assign_coords({name: ("station", first_rows[name].to_numpy()) for name in of_station})
