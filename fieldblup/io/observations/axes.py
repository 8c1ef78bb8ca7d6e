"""The coordinates to krige along when none are named, and what they leave unexplained."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.roles import default_along, horizontal, is_identifier, is_position, is_time, is_vertical
from fieldblup.io.tables.layout import CALENDAR_NAMES, LABEL_NAMES, LISTED
from fieldblup.linalg.arrays import Array

_MOST_NAMED = 5
"""The columns that a warning lists."""
_STEADY = 0.15
"""The share of the usual step by which most steps of a time series differ from it at most: months do by a tenth."""


def is_measured(name: Hashable) -> bool:
    """Whether a column of numbers is neither an identifier nor a part of a date."""
    return not is_identifier(name) and str(name).lower() not in CALENDAR_NAMES


def _unlabelled_grid(array: xr.DataArray) -> tuple[str, ...]:
    """The last two dimensions, if no coordinate lies along them."""
    dims = array.dims[-2:]
    has_coordinate = any(set(dims) & set(coord.dims) for coord in array.coords.variables.values())
    if array.ndim < 2 or has_coordinate or any(map(is_identifier, dims)):
        return ()
    return tuple(map(str, dims))


def chosen_along(dataset: xr.Dataset, name: str, source: object) -> tuple[str, ...]:
    """The library's choice for one variable of a file, unless the other variables make it doubtful."""
    array = dataset[name]
    if dims := _unlabelled_grid(array):
        warn(f"{source} has no coordinates along {listed(dims)}, so the indices are used. To choose, give --along.")
        return dims
    columns = [key for key, column in dataset.variables.items() if key != name and column.dims == array.dims[-1:]]
    numeric = [key for key in columns if dataset.variables[key].dtype.kind in "iuf" and is_measured(key)]
    advice = f"If the positions are among {listed(numeric)}, name them with --along, x first"
    try:
        along = default_along(array)
    except InputError as error:
        if len(numeric) < 2:
            raise
        raise InputError(f"Cannot tell which coordinates of {source} to krige along. {advice}.") from error

    could_be_positions = len([key for key in numeric if key not in along]) > 1
    is_series = array.ndim == 1 and not horizontal(array) and is_time(array[along[0]])
    if is_series and could_be_positions:
        advice += f"; for a time series, give --along {along[0]}."
        if any(_names_sites(dataset[key]) for key in columns) or not _is_steady(array[along[0]].values):
            raise InputError(f"Cannot tell whether {source} holds places or a time series. {advice}")
        warn(f"{source} is taken to be a time series. {advice}")
    return along


def _names_sites(column: xr.DataArray) -> bool:
    """Whether a column holds names, most of which occur once."""
    holds_names = is_identifier(column.name) or column.name in LABEL_NAMES or column.dtype.kind in "OUS"
    return holds_names and not is_time(column) and 2 * len(pd.unique(column.values)) > column.size


def _is_steady(times: Array) -> bool:
    steps = np.array(np.diff(times) / (times[-1] - times[0]), float)
    is_usual = np.abs(steps / np.median(steps) - 1) <= _STEADY
    return bool(is_usual.mean() >= 0.5)


def warn_of_pooling(dataset: xr.Dataset, name: str, along: Sequence[str], used: Sequence[str]) -> None:
    """Name what tells values apart that are taken for repeats, or for parts of one map."""
    array = dataset[name]
    if any(axis not in array.coords for axis in along):
        return
    site_dims = {dim for axis in along for dim in array[axis].dims}
    spoken_for = (name, LISTED, *along, *used, *LABEL_NAMES)
    columns = [
        key
        for key, column in dataset.variables.items()
        if key not in spoken_for and site_dims <= set(column.dims) <= set(array.dims)
    ]
    if len(site_dims) != 1 or not columns or array.size > limits.EAGER_VALUES:
        return
    (dim,) = site_dims
    numbered = {other for other in array.dims if other != dim and other not in array.coords}
    levels = [key for key in columns if numbered & set(dataset.variables[key].dims) and _is_level(dataset[key])]
    if not levels:
        _warn_of_repeats(dataset, columns, along, dim)
        return
    level = dataset[levels[0]]
    if (level.max([dim]) > level.min([dim])).any():
        warn(
            f"{level.name!r} varies within each map, since the slices are the numbers along {listed(numbered)}. "
            f"To krige along it too, give --along {_joined_by(dataset, along, level.name)}."
        )


def _joined_by(dataset: xr.Dataset, along: Sequence[str], name: Hashable) -> str:
    """The value of --along with one more coordinate, x first."""
    plane = (horizontal(dataset) or ())[::-1]
    x_first = sorted(along, key=lambda axis: plane.index(axis) if axis in plane else len(plane))
    return ",".join([*x_first, str(name)])


def _is_level(variable: xr.DataArray) -> bool:
    """Air pressure in hPa may as well be something measured."""
    return is_vertical(variable) and str(variable.attrs.get("units")).lower() not in ("pa", "hpa", "mb", "mbar")


def _warn_of_repeats(dataset: xr.Dataset, columns: list[Hashable], along: Sequence[str], dim: Hashable) -> None:
    """A time or a depth in which repeats differ is always named; other columns only if a quarter of the rows repeat."""
    positions = pd.DataFrame({axis: dataset[axis].values for axis in along if dataset[axis].ndim})
    sites = positions.groupby(list(positions), dropna=False).ngroup().to_numpy()
    order = np.argsort(sites, kind="stable")
    repeats = np.flatnonzero(np.diff(sites[order]) == 0)
    if not repeats.size:
        return
    are_many = 4 * repeats.size >= sites.size
    differing = []
    likely = []
    for key in columns:
        column = dataset[key]
        earlier = column.variable.isel({dim: order[repeats]})
        later = column.variable.isel({dim: order[repeats + 1]})
        if not ((earlier != later) & (earlier.notnull() | later.notnull())).any():
            continue
        differing.append(key)
        is_time_or_depth = is_position(column) and (is_time(column) or is_vertical(column))
        has_few_values = 2 * len(pd.unique(column.values.ravel())) <= column.size
        if is_time_or_depth or (has_few_values and are_many):
            likely.append(key)
    named = likely or (differing if are_many else [])
    if named:
        warn(
            f"{repeats.size} row(s) share their position with another, and differ from it in "
            f"{listed(named[:_MOST_NAMED])}. They are taken as repeated measurements. If that is a coordinate, give "
            f"--along {_joined_by(dataset, along, named[0])}."
        )
