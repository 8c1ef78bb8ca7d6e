"""The coordinates that a command kriges along when none are named, and what they leave unexplained."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.roles import default_along, horizontal, is_identifier, is_position, is_time, is_vertical
from fieldblup.io.tables.layout import CALENDAR_NAMES, LABEL_NAMES, LISTED

_STEADY = 0.15
"""The share of the usual step by which most steps of a time series differ from it at most: months do by a tenth."""


def is_measured(name: Hashable) -> bool:
    """Whether a column of numbers is neither an identifier nor a part of a date."""
    return not is_identifier(name) and str(name).lower() not in CALENDAR_NAMES


def unlabelled_grid(array: xr.DataArray) -> tuple[str, ...]:
    """The last two dimensions, if no coordinate lies along them."""
    dims = array.dims[-2:]
    described = any(set(dims) & set(coord.dims) for coord in array.coords.variables.values())
    return () if array.ndim < 2 or described or any(map(is_identifier, dims)) else tuple(map(str, dims))


def chosen_along(dataset: xr.Dataset, name: str, source: object) -> tuple[str, ...]:
    """The library's choice for one variable of a file, unless the other variables make it doubtful."""
    array = dataset[name]
    if dims := unlabelled_grid(array):
        warn(f"{source} has no coordinates along {listed(dims)}, so the indices are used. To choose, give --along.")
        return dims
    beside = [key for key, each in dataset.variables.items() if key != name and each.dims == array.dims[-1:]]
    others = [key for key in beside if dataset.variables[key].dtype.kind in "iuf" and is_measured(key)]
    advice = f"If the positions are among {listed(others)}, name them with --along, x first"
    try:
        along = default_along(array)
    except InputError as error:
        if len(others) < 2:
            raise
        raise InputError(f"Cannot tell which coordinates of {source} to krige along. {advice}.") from error
    others = [key for key in others if key not in along]
    if len(others) > 1 and array.ndim == 1 and not horizontal(array) and is_time(array[along[0]]):
        advice += f"; for a time series, give --along {along[0]}."
        if any(_names_sites(dataset[key]) for key in beside) or not _is_steady(array[along[0]].values):
            raise InputError(f"Cannot tell whether {source} holds places or a time series. {advice}")
        warn(f"{source} is taken to be a time series. {advice}")
    return along


def _names_sites(column: xr.DataArray) -> bool:
    named = is_identifier(column.name) or column.name in LABEL_NAMES or column.dtype.kind in "OUS"
    return named and not is_time(column) and 2 * len(pd.unique(column.values)) > column.size


def _is_steady(times: np.ndarray) -> bool:
    steps = np.array(np.diff(times) / (times[-1] - times[0]), float)
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) <= _STEADY) >= 0.5)


def warn_of_pooling(dataset: xr.Dataset, name: str, along: Sequence[str], used: Sequence[str]) -> None:
    """Name what tells values apart that are taken for repeats, or for parts of one map."""
    array = dataset[name]
    if any(each not in array.coords for each in along):
        return
    dims = {dim for each in along for dim in array[each].dims}
    others = [
        key
        for key, each in dataset.variables.items()
        if key not in (name, LISTED, *along, *used, *LABEL_NAMES) and dims <= set(each.dims) <= set(array.dims)
    ]
    if len(dims) != 1 or not others or array.size > limits.EAGER_VALUES:
        return
    dim = dims.pop()
    numbered = {each for each in array.dims if each != dim and each not in array.coords}
    for key in others:
        if numbered & set(dataset.variables[key].dims) and _is_level(other := dataset[key]):
            if (other.max([dim]) > other.min([dim])).any():
                warn(
                    f"{key!r} varies within each map, since the slices are the numbers along {listed(numbered)}. "
                    f"To krige along it too, give --along {','.join([*_x_first(dataset, along), str(key)])}."
                )
            return
    _warn_of_repeats(dataset, others, along, dim)


def _x_first(dataset: xr.Dataset, along: Sequence[str]) -> list[str]:
    plane = (horizontal(dataset) or ())[::-1]
    return sorted(along, key=lambda name: plane.index(name) if name in plane else 2)


def _is_level(variable: xr.DataArray) -> bool:
    """Air pressure in hPa may as well be something measured."""
    return is_vertical(variable) and str(variable.attrs.get("units")).lower() not in ("pa", "hpa", "mb", "mbar")


def _warn_of_repeats(dataset: xr.Dataset, others: list[Hashable], along: Sequence[str], dim: Hashable) -> None:
    positions = pd.DataFrame({each: dataset[each].values for each in along if dataset[each].ndim})
    sites = positions.groupby(list(positions), dropna=False).ngroup().to_numpy()
    order = np.argsort(sites, kind="stable")
    repeats = np.flatnonzero(np.diff(sites[order]) == 0)
    if not repeats.size:
        return
    differing, likely = [], []
    for key in others:
        variable = dataset.variables[key]
        first, second = (variable.isel({dim: order[repeats + step]}) for step in (0, 1))
        if ((first != second) & (first.notnull() | second.notnull())).any():
            differing.append(key)
            recurs = 2 * len(pd.unique(variable.values.ravel())) <= variable.size
            placing = is_position(column := dataset[key]) and (is_time(column) or is_vertical(column))
            likely += [key] * (placing or (recurs and 4 * repeats.size >= sites.size))
    if named := likely or (differing if 4 * repeats.size >= sites.size else []):
        more = ",".join([*_x_first(dataset, along), str(named[0])])
        warn(
            f"{repeats.size} row(s) share their position with another, and differ from it in {listed(named[:5])}. They "
            f"are taken as repeated measurements. If that is a coordinate, give --along {more}."
        )
