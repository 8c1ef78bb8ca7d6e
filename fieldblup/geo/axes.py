"""The order and the spacing of coordinate axes, and their division into tiles."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from fieldblup.geo.longitudes import unwrapped_in_order
from fieldblup.geo.roles import comes_round, horizontal
from fieldblup.linalg.regular import RegularAxis

_MOST_ROUNDING = 1 / 8
"""The share of a step by which rounding may move a node. Well below a half, so that it stays clear which node it is."""


def map_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions of a map's rows and columns; none if the result is no map."""
    plane = horizontal(result)
    if plane is None:
        return ()
    north, east = plane
    dims = tuple(dict.fromkeys([*result[north].dims, *result[east].dims]))
    return dims if len(dims) == 2 else ()


def in_map_order(result: xr.Dataset) -> xr.Dataset:
    """With y and x as the last dimensions, where GDAL, GMT and CDO expect them."""
    dims = map_dims(result)
    maps = {name: array.variable for name, array in result.items() if dims and set(dims) <= set(array.dims)}
    return result.assign({name: variable.transpose(..., *dims) for name, variable in maps.items()})


def unwrapped(coord: xr.DataArray) -> np.ndarray:
    """A coordinate's values; longitudes go on across the seam where that leaves each axis in order."""
    return unwrapped_in_order(coord.values) if comes_round(coord) else coord.values


def even_step(values: np.ndarray, tolerance: float = 0.0) -> float | None:
    """The step of an axis that is even up to the rounding of its type, or up to `tolerance` steps."""
    axis = RegularAxis.along(values, max(tolerance, _MOST_ROUNDING))
    if axis is None:
        return None
    exact = values.astype(float)
    was_single_precision = values.dtype.kind == "f" and (exact.astype(np.float32) == exact).all()
    epsilon = np.finfo(np.float32 if was_single_precision else float).eps
    rounding = 2 * epsilon * np.abs(exact).max() / abs(axis.step)
    return axis.step if axis.misfit(exact) <= max(rounding, tolerance) else None


def evened(size: int, side: int) -> int:
    """The smallest side that cuts `size` cells into as few tiles as `side` does, so that the last is about full."""
    if not size:
        return side
    tiles = math.ceil(size / side)
    return math.ceil(size / tiles)
