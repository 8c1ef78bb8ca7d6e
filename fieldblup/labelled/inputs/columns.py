"""Columns that each have their own labels along a coordinate, such as model levels with a pressure field."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import xarray as xr

from fieldblup.errors import listed
from fieldblup.geo.roles import horizontal, is_time, is_vertical
from fieldblup.labelled.inputs.scales import Scale
from fieldblup.linalg.arrays import Array


def column_dims(
    data: xr.DataArray, scales: Sequence[Scale], not_points: Collection[str]
) -> tuple[set[Hashable], list[str]]:
    """The dimensions that tell columns apart, and notes on what was decided.

    One coordinate cannot place values along several dimensions. If no other coordinate of the kernel lies along
    them, it runs along the one in which it changes most, and the others are a batch. The horizontal coordinates make
    no columns, nor do those with cells or an interval, which `not_points` names.
    """
    plane = horizontal(data) or ()
    horizontal_dims = {dim for name in plane for dim in data[name].dims}
    columns: set[Hashable] = set()
    notes = []
    for scale in scales:
        name = scale.name
        coord = data[name]
        taken = {dim for other in scales if other.name != name for dim in data[other.name].dims}
        free = [dim for dim in coord.dims if dim not in taken and data.sizes[dim] > 1]
        if len(free) < 2 or name in plane or name in not_points:
            continue

        upright = [dim for dim in free if dim not in horizontal_dims]
        varies_horizontally = len(upright) < len(free)
        if not upright or not (varies_horizontally or is_vertical(coord) or is_time(coord)):
            notes.append(f"The values along {listed(free)} were pooled, as one set of observations along {name!r}.")
            continue

        positions = scale.positions(coord)
        spans = {dim: _spans(positions, (coord.dims.index(dim),)).mean() for dim in upright}
        along = max(upright, key=spans.__getitem__)
        across = [dim for dim in free if dim != along]
        columns |= set(across)
        notes.append(f"{name!r} runs along {along!r}, so each column along {listed(across)} was predicted by itself.")
    return columns, notes


def longest_column(positions: Array, batch_ndim: int) -> Array:
    """The positions of the column that spans most, from an array whose first dimensions are the batch."""
    spans = _spans(positions, tuple(range(batch_ndim, positions.ndim)))
    return np.asarray(positions[np.unravel_index(spans.argmax(), spans.shape)])


def _spans(positions: Array, axes: tuple[int, ...]) -> Array:
    """From the least position to the largest along some axes; 0 where all are NaN."""
    return np.asarray(np.nan_to_num(np.fmax.reduce(positions, axes) - np.fmin.reduce(positions, axes)))
