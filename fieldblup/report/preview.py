"""One small map of a field that was given no targets."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from fieldblup.geo import grids
from fieldblup.geo.frame import Frame
from fieldblup.geo.roles import is_time
from fieldblup.labelled.field import Field
from fieldblup.labelled.targets.placed import Layers

_MAP_SIDE = 120
_SERIES_LENGTH = 1200
"""About so many targets along each side of a map, or along a series, fill a picture on a page."""


def drawn_along(frame: Frame) -> list[str]:
    """The horizontal coordinates; else the two, or the one, that come last."""
    return list(frame.plane or [name for name in frame.along if frame.data[name].size > 1][-2:])


def fullest_slice(frame: Frame) -> dict[Hashable, int]:
    """The place, along the dimensions that are not drawn, with the most observations."""
    drawn_dims = {dim for name in drawn_along(frame) for dim in frame.data[name].dims}
    counts = frame.data.variable.count(list(drawn_dims))
    index = np.unravel_index(counts.values.argmax(), counts.shape)
    return dict(zip(counts.dims, map(int, index), strict=True))


def preview(field: Field, covariates: Layers) -> xr.Dataset:
    """The prediction in the fullest slice. A coordinate that is not drawn, such as a depth, takes its middle value."""
    frame = field._layout.frame
    fullest = fullest_slice(frame)
    shown = frame.data.isel(fullest)
    drawn = drawn_along(frame)
    coords: dict[str, object] = dict(_nodes(frame.data, drawn, has_gaps=bool(shown.isnull().any())))
    for name in set(frame.along) - set(drawn):
        values = np.sort(shown[name].values[shown[name].notnull().values])
        coords[name] = xr.Variable((), values[len(values) // 2], shown[name].attrs)
    coords |= {covariate.name: raster for covariate, raster in covariates.items() if raster is not None}
    batch = {dim: index for dim, index in fullest.items() if dim not in frame.dims}
    result = field.predict(coords, chunks=dict.fromkeys(batch, 1) or None)
    return result.isel(batch).compute()


def _nodes(data: xr.DataArray, names: list[str], has_gaps: bool) -> dict[str, xr.Variable]:
    side = _MAP_SIDE if len(names) > 1 else _SERIES_LENGTH
    if all(name in data.dims for name in names):
        return {name: _among_nodes(data[name], side, has_gaps) for name in names}
    return {name: _across(data[name], side) for name in names}


def _across(coord: xr.DataArray, count: int) -> xr.Variable:
    """Evenly from the first position to the last."""
    low, high = (coord.min().values[()], coord.max().values[()]) if is_time(coord) else grids.extent(coord)
    return xr.Variable([coord.name], low + (high - low) * np.linspace(0, 1, count), coord.attrs)


def _among_nodes(axis: xr.DataArray, side: int, has_gaps: bool) -> xr.Variable:
    """A short axis is refined, and a long one thinned: without gaps to midpoints, since a node would show no error."""
    fine = grids.refined_axis(axis, max(2, math.ceil(side / axis.size)))
    longest_whole = side // 2 if has_gaps else side
    if axis.size <= longest_whole:
        return fine
    first = 0 if has_gaps else 1
    return fine[first :: 2 * max(1, axis.size // (2 * side))]
