"""Whether positions can be: on the globe, and in the system that is stated or named for them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo import systems
from fieldblup.geo.crs import (
    LATITUDES,
    LONGITUDES,
    Labelled,
    beyond,
    check_kind_of_unit,
    contradiction,
    crs_of,
    grid_mappings,
    in_crs_units,
    in_degree_units,
    with_crs,
)
from fieldblup.geo.moving import displacement
from fieldblup.geo.position_names import named_pair
from fieldblup.geo.roles import horizontal, is_latitude, is_longitude
from fieldblup.geo.systems import system
from fieldblup.geo.units import ratio, unit_of
from fieldblup.linalg.arrays import Array

if TYPE_CHECKING:
    from pyproj import CRS


def check_positions(data: Labelled) -> None:
    """Refuse a latitude or a longitude that cannot be, and axes whose unit contradicts their reference system.

    Only what is marked or stated counts, since `lat` and `lon` may be the names of a plane's axes. A position at which
    nothing was observed may hold any code.
    """
    for name, coord in data.coords.variables.items():
        if coord.dtype.kind in "iuf" and (is_latitude(coord) or is_longitude(coord)):
            _check_angles(data, data[name], LATITUDES if is_latitude(coord) else LONGITUDES)
    mappings = grid_mappings(data)
    plane = horizontal(data) if mappings else None
    if plane is None or is_latitude(data[plane[0]]):
        return
    north, east = (data[name] for name in plane)
    if all(systems.looks_geographic(data[name].attrs) for name in mappings):
        if any(map(is_latitude, data.coords.variables.values())):
            return  # the system is meant for those latitudes, and not for the plane
        is_in_range = not beyond(north.values, LATITUDES).any() and not beyond(east.values, LONGITUDES).any()
        is_sound = is_in_range and all(in_degree_units(axis) or not unit_of(axis) for axis in (north, east))
    else:
        is_sound = not in_degree_units(north) and not in_degree_units(east)
    if not is_sound:  # only now is it worth loading pyproj and Pint
        _check_against_system(data, north, east)


def _check_against_system(data: Labelled, north: xr.DataArray, east: xr.DataArray) -> None:
    try:
        crs = crs_of(data, str(north.name), str(east.name))
    except InputError:  # a system that cannot be read is an error only where it is used
        return
    if crs is None or "perspective_point_height" in crs.to_cf():  # a satellite's axes are angles or lengths
        return
    for axis, limits in ((north, LATITUDES), (east, LONGITUDES)):
        check_kind_of_unit(axis, crs)
        if crs.is_geographic:
            _check_angles(data, axis, limits, 1.0 if unit_of(axis) else systems.degrees_per_unit(crs))


def _check_angles(data: Labelled, coord: xr.DataArray, limits: tuple[float, float], degrees: float = 1.0) -> None:
    if unit_of(coord) and not in_degree_units(coord):
        degrees = ratio(unit_of(coord), "degree") or 1.0
    wrong = _observed_beyond(data, coord, (limits[0] / degrees, limits[1] / degrees))
    if wrong.size:
        kind = "latitude" if limits == LATITUDES else "longitude"
        raise InputError(
            f"{coord.name!r} is a {kind}, but {wrong.size:,} of its values cannot be one, such as {wrong[0]:.10g}. "
            "See whether the axes are swapped, declare a code for a gap with missing= (--missing), or name the "
            "system that the positions are in with crs= (--crs)."
        )


def _observed_beyond(data: Labelled, coord: xr.DataArray, limits: tuple[float, float]) -> Array:
    """The values of a coordinate that lie beyond the limits, and at which something was observed."""
    positions = coord.values
    is_beyond = beyond(positions, limits)
    if not is_beyond.any():
        return np.empty(0)
    arrays = data.data_vars.variables.values() if isinstance(data, xr.Dataset) else [data.variable]
    is_observed = np.zeros(coord.shape, bool)
    for array in arrays:
        if array.dtype.kind in "iufb" and set(coord.dims) <= set(array.dims):
            others = [dim for dim in array.dims if dim not in coord.dims]
            is_observed |= array.notnull().any(others).transpose(*coord.dims).values
    return np.asarray(positions[is_beyond & is_observed])


def warn_of_false_degrees(dataset: xr.Dataset, source: object) -> None:
    """Warn of positions that are only named like a latitude and a longitude, and cannot be."""
    plane = horizontal(dataset)
    pair = named_pair(plane or ())
    if pair is None or not pair.geographic or grid_mappings(dataset):
        return
    for name, limits in ((pair.north, LATITUDES), (pair.east, LONGITUDES)):
        wrong = _observed_beyond(dataset, dataset[name], limits)
        if wrong.size:
            warn(
                f"{name!r} of {source} has {wrong.size:,} value(s) that cannot be degrees, such as {wrong[0]:.10g}, so "
                f"{listed(plane or ())} are not taken for a latitude and a longitude. See whether they are swapped, "
                "or have lost a decimal mark. If they are projected, name their system with crs= (--crs)."
            )
            return


def cannot_be_in(crs: CRS, x: Array, y: Array) -> bool:
    """Whether a system is one of angles that half or more of the positions cannot be, so that the claim is wrong."""
    if not crs.is_geographic:
        return False
    degrees = systems.degrees_per_unit(crs)
    is_wrong = beyond(x * degrees, LONGITUDES) | beyond(y * degrees, LATITUDES)
    return bool(is_wrong.any() and 2 * is_wrong.sum() >= np.isfinite(x).sum())


def with_stated_crs(dataset: xr.Dataset, given: object, source: object) -> xr.Dataset:
    """`with_crs` for a system that the caller says the data are in. It must not contradict them."""
    crs = system(given)
    plane = horizontal(dataset)
    if plane is None:
        return with_crs(dataset, crs)
    north, east = (dataset[name] for name in plane)
    advice = "crs= (--crs) only names the system that the positions are in; --to-crs transforms them."
    if conflict := contradiction(crs, north, east, source):
        raise InputError(f"{conflict} {advice}")
    if crs.is_projected and (is_latitude(north) or is_longitude(east)):
        # They cannot be degrees, or that would have been a contradiction.
        return with_crs(_unmarked(dataset, plane), crs)
    try:
        stated = crs_of(dataset, *plane)
        if stated is not None:
            in_crs_units(north, stated)
    except InputError:  # a system that cannot be read, or that the axes contradict, is replaced
        stated = None
    is_credible = stated is not None and not contradiction(stated, north, east, source)
    if stated is not None and is_credible and displacement(crs, stated, north, east):
        raise InputError(f"{source} states that it is in {stated.name}, not in {crs.name}. {advice}")
    return with_crs(dataset, crs)


def _unmarked(dataset: xr.Dataset, plane: tuple[str, str]) -> xr.Dataset:
    """Without the attributes that wrongly call two axes a latitude and a longitude."""
    dataset = dataset.copy()
    for name, axis in zip(plane, "YX", strict=True):
        kept = {key: value for key, value in dataset[name].attrs.items() if key not in ("standard_name", "units")}
        dataset[name].attrs = kept | {"axis": axis}
    return dataset
