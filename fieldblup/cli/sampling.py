"""The values of a raster at other positions."""

import numpy as np
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.geo.axes import unwrapped
from fieldblup.geo.roles import comes_round


def sampled(raster: xr.DataArray, at: dict[str, xr.Variable], classes: bool) -> xr.Variable:
    """Bilinear values; the nearest cell's for classes, beside a gap and in the outer half cell; NaN outside."""
    places = {name: _fractional_index(raster[name], positions) for name, positions in at.items()}
    values = raster.variable.to_base_variable()
    nearest = values.isel({name: place.fillna(0).round().astype(int) for name, place in places.items()})
    if not classes and raster.dtype.kind in "iuf":
        nearest = _bilinear(values, places).fillna(nearest)
    for place in places.values():
        nearest = nearest.where(place.notnull())
    return nearest


def _bilinear(values: xr.Variable, places: dict[str, xr.Variable]) -> xr.Variable:
    total = xr.Variable((), 0.0)
    for corner in np.ndindex(*[2] * len(places)):
        weight, index = xr.Variable((), 1.0), {}
        for upper, (name, place) in zip(corner, places.items(), strict=True):
            lower = place.fillna(0) // 1
            weight = weight * (place - lower if upper else 1 - place + lower)
            index[name] = (lower + upper).clip(max=values.sizes[name] - 1).astype(int)
        total = total + weight * values.isel(index)
    return total


def _fractional_index(axis: xr.DataArray, positions: xr.Variable) -> xr.Variable:
    """Where positions fall along an axis, counted in its cells; NaN beyond its outer cells."""
    nodes, at = unwrapped(axis), positions.values
    if nodes.dtype.kind not in "iuf":
        nodes, at = ((each - nodes[0]) / (nodes[-1] - nodes[0]) for each in (nodes, at))
    order = np.argsort(nodes)
    nodes, at = nodes[order].astype(float), np.asarray(at, float)
    if axis.size < 2 or not (np.abs(np.diff(order)) == 1).all():
        raise InputError(f"To be sampled, a raster needs two or more values of {axis.name!r}, in order. Sort it.")
    low, high = nodes[0] - (nodes[1] - nodes[0]) / 2, nodes[-1] + (nodes[-1] - nodes[-2]) / 2
    at = (at - low) % 360 + low if comes_round(axis) else at
    return xr.Variable(positions.dims, np.where((at >= low) & (at <= high), np.interp(at, nodes, order), np.nan))
