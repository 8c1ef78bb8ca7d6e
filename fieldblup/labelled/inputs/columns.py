"""Columns that each have their own labels along a coordinate, such as model levels with a pressure field."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import xarray as xr

from fieldblup.errors import listed
from fieldblup.geo.roles import horizontal, is_time, is_vertical
from fieldblup.labelled.inputs.scales import Scale
from fieldblup.linalg.arrays import Array


def column_dims(
    data: xr.DataArray, scales: Sequence[Scale], supported: Collection[str]
) -> tuple[set[Hashable], list[str]]:
    """The dimensions that tell columns apart, and notes on what was decided.

    One coordinate cannot place values along several dimensions. If no other coordinate of the kernel lies along
    them, it runs along the one in which it changes most, and the others are a batch.
    """
    plane, names = horizontal(data) or (), [scale.name for scale in scales]
    across = {dim for name in plane for dim in data[name].dims}
    columns: set[Hashable] = set()
    notes = []
    for scale in scales:
        name, coord = scale.name, data[scale.name]
        taken = {dim for other in names if other != name for dim in data[other].dims}
        free = [dim for dim in coord.dims if dim not in taken and data.sizes[dim] > 1]
        upright = [dim for dim in free if dim not in across]
        if len(free) < 2 or name in plane or name in supported:
            continue
        if not upright or not (len(upright) < len(free) or is_vertical(coord) or is_time(coord)):
            notes.append(f"The values along {listed(free)} were pooled, as one set of observations along {name!r}.")
            continue
        at = scale.positions(coord)
        own = max(upright, key=lambda dim: _spans(at, (coord.dims.index(dim),)).mean())
        others = [dim for dim in free if dim != own]
        columns |= set(others)
        notes.append(f"{name!r} runs along {own!r}, so each column along {listed(others)} was predicted by itself.")
    return columns, notes


def longest_column(at: Array, batch: int) -> Array:
    """The positions of the column that reaches farthest, from an array whose first dimensions are the batch."""
    spans = _spans(at, tuple(range(batch, at.ndim)))
    return np.asarray(at[np.unravel_index(spans.argmax(), spans.shape)])


def _spans(at: Array, axes: tuple[int, ...]) -> Array:
    return np.asarray(np.nan_to_num(np.fmax.reduce(at, axes) - np.fmin.reduce(at, axes)))
