"""The order and the spacing of coordinate axes, and their division into tiles."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from fieldblup.geo.roles import comes_round, horizontal
from fieldblup.linalg.regular import RegularAxis

_MOST_ROUNDING = 1 / 8  # of a step


def map_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions of a map's rows and columns; none if the result is no map."""
    dims = tuple(dict.fromkeys(dim for name in horizontal(result) or () for dim in result[name].dims))
    return dims if len(dims) == 2 else ()


def in_map_order(result: xr.Dataset) -> xr.Dataset:
    """With y and x as the last dimensions, where GDAL, GMT and CDO expect them."""
    dims = map_dims(result)
    maps = {name: each.variable for name, each in result.items() if dims and set(dims) <= set(each.dims)}
    return result.assign({name: each.transpose(..., *dims) for name, each in maps.items()})


def unwrapped(coord: xr.DataArray) -> np.ndarray:
    """A coordinate's values; longitudes go on across the seam where that leaves each axis in order."""
    values = coord.values
    if not comes_round(coord):
        return values
    for axis in range(values.ndim):
        turned = np.unwrap(values, period=360, axis=axis).astype(values.dtype)
        steps = np.diff(turned, axis=axis)
        if values.ndim > 1 or (steps > 0).all() or (steps < 0).all():
            values = np.where(np.isfinite(turned), turned, values)
    return values


def even_step(values: np.ndarray, tolerance: float = 0.0) -> float | None:
    """The step of an axis that is even up to the rounding of its type, or up to `tolerance` steps."""
    axis = RegularAxis.along(values, max(tolerance, _MOST_ROUNDING))
    if axis is None:
        return None
    exact = values.astype(float)
    single = values.dtype.kind == "f" and (exact.astype(np.float32) == exact).all()
    rounding = 2 * np.finfo(np.float32 if single else float).eps * np.abs(exact).max() / abs(axis.step)
    return axis.step if axis.misfit(exact) <= max(rounding, tolerance) else None


def evened(size: int, side: int) -> int:
    """The smallest side that cuts `size` cells into as few tiles as `side` does, so that the last is about full."""
    return math.ceil(size / math.ceil(size / side)) if size else side
