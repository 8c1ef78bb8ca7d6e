"""Labelled positions, from one reference system to another."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.geo import systems
from fieldblup.geo.crs import WGS84, Labelled, crs_of, in_crs_units, in_degree_units
from fieldblup.geo.systems import system
from fieldblup.geo.transformer import PointTransformer, metres_apart
from fieldblup.linalg.arrays import Array

if TYPE_CHECKING:
    from pyproj import CRS

_SAME_PLACE = 2.0
"""Metres between two readings of a position that count as one place: the accuracy of WGS 84 itself."""


def transformed(north: xr.DataArray, east: xr.DataArray, ours: CRS, theirs: CRS) -> tuple[xr.Variable, xr.Variable]:
    """Positions in `ours` as the northward and eastward ones of `theirs`, in its unit.

    A position is NaN if either system cannot hold it: if it is infinite or absurdly far, as the far pole of a polar
    projection is, or does not come back when it is transformed back, as a corner of a Mollweide map does not.
    """
    sizes = {**north.sizes, **east.sizes}
    x = east.variable.to_base_variable().astype(float) * in_crs_units(east, ours)
    y = north.variable.to_base_variable().astype(float) * in_crs_units(north, ours)
    new_x, new_y = PointTransformer(ours, theirs)(x.set_dims(sizes).values, y.set_dims(sizes).values)
    north_marks, east_marks = systems.axis_marks(theirs)
    return xr.Variable(list(sizes), new_y, north_marks), xr.Variable(list(sizes), new_x, east_marks)


def displacement(ours: CRS, theirs: CRS, north: xr.DataArray, east: xr.DataArray) -> float:
    """The most metres by which positions in `theirs` are misplaced if taken to be in `ours`; 0 if that is slight."""
    if ours.equals(theirs, ignore_axis_order=True):
        return 0.0
    if ours.is_geographic != theirs.is_geographic:
        return math.inf
    try:
        transformer = PointTransformer(theirs, ours)
    except InputError:
        return math.inf
    x, y = np.meshgrid(_ends_and_middle(east), _ends_and_middle(north))
    if theirs.is_geographic and in_degree_units(north):
        y = y.clip(-90, 90)
    true_x, true_y = transformer(x * in_crs_units(east, theirs), y * in_crs_units(north, theirs))
    distances = metres_apart(x * in_crs_units(east, ours), y * in_crs_units(north, ours), true_x, true_y, ours)
    largest = float(max(distances[np.isfinite(distances)], default=math.inf))
    return largest if largest > _SAME_PLACE else 0.0


def _ends_and_middle(axis: xr.DataArray) -> list[float]:
    return [float(axis.min()), float(axis.mean()), float(axis.max())]


def mover(
    theirs: CRS | None, data: Labelled, plane: tuple[str, str], on_sphere: bool
) -> tuple[Callable[[Array], Array] | None, list[str]]:
    """What takes points (east, north) in another system to the data's `plane`, if anything has to, and a note.

    A point that has no place there becomes infinite, and not NaN, with which the ring of a polygon would not close.
    """
    if theirs is None:
        return None, []
    east, north = plane
    ours = crs_of(data, north, east)
    if ours is None and not on_sphere:
        note = f"The data state no reference system, so they were taken to be in the geometries', {theirs.name}."
        return None, [note]
    if ours is None:
        ours = system(WGS84)
    units = np.array([in_crs_units(data[name], ours) for name in plane])
    if ours.equals(theirs, ignore_axis_order=True):
        return (None if (units == 1).all() else lambda points: points / units), []
    transformer = PointTransformer(theirs, ours)

    def move(points: Array) -> Array:
        moved = np.transpose(transformer(points[:, 0], points[:, 1])) / units
        return np.where(np.isnan(moved), np.inf, moved)

    return move, [f"The geometries were transformed from {theirs.name} to {ours.name}."]
