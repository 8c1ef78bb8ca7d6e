"""The values of a layer, such as a covariate or a mask, at the positions of a frame."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.geo.axes import unwrapped
from fieldblup.geo.frame import Frame
from fieldblup.geo.projection import Projection
from fieldblup.geo.roles import comes_round

_BAND = "band"
"""What rioxarray calls the dimension of a raster's bands."""


def lies_on(layer: xr.DataArray, frame: Frame) -> bool:
    """Whether a layer has a value at each of the frame's positions as it is, once their labels are aligned."""
    if frame.foreign_system(layer) is not None:
        return False
    for name in frame.along:
        if name not in layer.coords or not layer[name].ndim:
            continue
        ours = frame.data[name].variable
        theirs = layer[name].variable
        if name in layer.indexes and name in frame.data.indexes:
            if not frame.data.indexes[name].isin(layer.indexes[name]).all():
                return False
        elif not theirs.equals(ours):
            return False
    return True


def at_positions(layer: xr.DataArray, frame: Frame, what: str, classes: bool = False) -> xr.DataArray | None:
    """The layer itself if it lies on the frame, or else samples of it; None if it is known only at other points.

    A raster may be in another system, and have other names for its axes. Numbers are interpolated bilinearly. The
    nearest cell's value is taken for `classes` and text, beside a gap, and in the outer half cell. Outside it is NaN.
    """
    foreign = frame.foreign_system(layer)
    shared = frame if foreign is None else frame.without_plane()
    layer = _in_slice_of(frame, shared.adopted(layer, what), what)
    if foreign is None:
        frame.check_comparable(layer, what)
        if lies_on(layer, frame):
            return layer
    names = [name for name in shared.along if name in layer.coords and layer[name].ndim]
    if not all(name in layer.dims for name in (*names, *(foreign.names if foreign else ()))):
        return None
    return _sampled(layer, _positions(frame, names, foreign, what), classes)


def _in_slice_of(frame: Frame, layer: xr.DataArray, what: str) -> xr.DataArray:
    """A layer at the one date or level that the data have, and without the band of a raster that has only one."""
    if layer.sizes.get(_BAND) == 1 and _BAND not in frame.data.dims:
        layer = layer.squeeze(_BAND, drop=True)
    for dim in layer.indexes:
        label = frame.data.coords.get(dim)
        if dim in frame.along or dim not in layer.dims or label is None or label.ndim:
            continue
        try:
            layer = layer.sel({dim: label.values[()]}, drop=True)
        except KeyError as error:
            raise InputError(f"{what} lacks the data's {dim!r}, which is {label.values[()]}.") from error
    return layer


def _positions(frame: Frame, names: list[str], foreign: Projection | None, what: str) -> dict[str, xr.Variable]:
    """Where to sample a raster: along `names`, and along its own axes if it is in another system."""
    spanned = names if foreign is None else [*names, *(frame.plane or ())]
    sizes = {dim: size for name in spanned for dim, size in frame.data[name].sizes.items()}
    count = math.prod(sizes.values())
    if count > limits.SAMPLED_CELLS:
        raise InputError(f"{what} would be sampled at {count:.3g} targets in memory. Predict the region in parts.")
    positions = {name: frame.data[name].variable for name in names}
    if foreign is not None and frame.projection is not None:
        positions |= foreign.positions_of(frame.projection)
    return positions


def _sampled(raster: xr.DataArray, positions: Mapping[str, xr.Variable], classes: bool) -> xr.DataArray:
    """The result keeps the labels of the raster's other dimensions."""
    indices = {name: _fractional_index(raster[name], at) for name, at in positions.items()}
    values = raster.variable.to_base_variable().compute()
    samples = values.isel({name: index.fillna(0).round().astype(int) for name, index in indices.items()})
    if not classes and raster.dtype.kind in "iuf":
        samples = _bilinear(values, indices).fillna(samples)
    if samples.dtype.kind in "US":
        samples = samples.astype(object)  # which can hold a NaN
    for index in indices.values():
        samples = samples.where(index.notnull())
    labels = {dim: raster[dim].variable for dim in raster.indexes if dim in raster.dims and dim not in positions}
    attrs = {"units": raster.attrs["units"]} if "units" in raster.attrs else {}
    return xr.DataArray(samples.data, labels, samples.dims, raster.name, attrs)


def _bilinear(values: xr.Variable, indices: Mapping[str, xr.Variable]) -> xr.Variable:
    """The weighted sum of the corners of each position's cell."""
    total = xr.Variable((), 0.0)
    for corner in np.ndindex(*(2 for _ in indices)):
        weight = xr.Variable((), 1.0)
        node = {}
        for upper, (name, index) in zip(corner, indices.items(), strict=True):
            lower = index.fillna(0) // 1
            fraction = index - lower
            weight = weight * (fraction if upper else 1 - fraction)
            node[name] = (lower + upper).clip(max=values.sizes[name] - 1).astype(int)
        total = total + weight * values.isel(node)
    return total


def _fractional_index(axis: xr.DataArray, positions: xr.Variable) -> xr.Variable:
    """Where positions fall along an axis, counted in its cells; NaN beyond its outer cells."""
    nodes = unwrapped(axis)
    order = np.argsort(nodes)
    if axis.size < 2 or not (np.abs(np.diff(order)) == 1).all():
        raise InputError(f"To be sampled, a raster needs two or more values of {axis.name!r}, in order. Sort it.")
    at = positions.values
    if nodes.dtype.kind not in "iuf":  # times become shares of the axis's span
        start, span = nodes[0], nodes[-1] - nodes[0]
        at = (at - start) / span
        nodes = (nodes - start) / span
        order = np.argsort(nodes)
    nodes = nodes[order].astype(float)
    at = np.asarray(at, float)
    low = nodes[0] - (nodes[1] - nodes[0]) / 2
    high = nodes[-1] + (nodes[-1] - nodes[-2]) / 2
    if comes_round(axis):
        at = (at - low) % 360 + low
    inside = (at >= low) & (at <= high)
    return xr.Variable(positions.dims, np.where(inside, np.interp(at, nodes, order), np.nan))
