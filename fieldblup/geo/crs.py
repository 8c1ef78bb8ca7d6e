"""The reference system of labelled data: where it is stated, whether the positions fit it, and how to change it.

pyproj is loaded only to read a system, not to carry it along.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Hashable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo import systems
from fieldblup.geo.links import BOUNDS, linked
from fieldblup.geo.position_names import LATITUDE_NAMES, named_pair
from fieldblup.geo.roles import comes_round, horizontal, is_latitude, is_longitude
from fieldblup.geo.transformer import PointTransformer, metres_apart
from fieldblup.geo.units import ratio, unit_of
from fieldblup.linalg.arrays import Array

if TYPE_CHECKING:
    from pyproj import CRS

WGS84 = "EPSG:4326"
LATITUDES = (-90.5, 90.5)
"""The degrees that a latitude can have. The cells of a global raster may overhang a pole a little."""
LONGITUDES = (-720.0, 1080.0)
"""The degrees that a longitude can have. Tracks and the grids of ocean models go on for more than one turn."""

_MAPPING_NAME = "spatial_ref"
"""The variable that holds a system given by its code, as GDAL and rioxarray call it."""
_MAPPING_KEYS = {"grid_mapping_name", "crs_wkt", "spatial_ref", "epsg_code"}
_SAME_PLACE = 2.0
"""Metres between two readings of a position that count as one place: the accuracy of WGS 84 itself."""

Labelled = xr.DataArray | xr.Dataset
_Data = TypeVar("_Data", xr.DataArray, xr.Dataset)


# Where a system is stated


def is_grid_mapping(variable: xr.DataArray | xr.Variable) -> bool:
    """Whether a variable's attributes describe a reference system."""
    return not _MAPPING_KEYS.isdisjoint(variable.attrs)


def grid_mappings(data: Labelled) -> dict[Hashable, list[str]]:
    """The coordinates that hold a reference system, each with the coordinates that it is said to be for."""
    link = str(data.attrs.get("grid_mapping") or data.encoding.get("grid_mapping") or "").strip()
    if not link or isinstance(data, xr.Dataset):
        return {name: [] for name, coord in data.coords.variables.items() if is_grid_mapping(coord)}
    # The link is one name, or has CF's long form, "projection: x y degrees: lat lon".
    entries = re.findall(r"([^\s:]+)\s*:((?:\s*[^\s:]+(?=\s|$)(?!\s*:))*)", link) or [(link, "")]
    return {name: axes.split() for name, axes in entries if name in data.coords}


def grid_mapping_link(source: xr.DataArray, present: Collection[Hashable]) -> str:
    """The attribute `grid_mapping` of a result that has the coordinates `present`."""
    kept = {name: axes for name, axes in grid_mappings(source).items() if all(axis in present for axis in axes)}
    if len(kept) > 1 and all(kept.values()):
        return " ".join(f"{name}: {' '.join(axes)}" for name, axes in kept.items())
    return str(next(iter(kept), ""))


def system(given: object) -> CRS:
    """The reference system that a code, a text or an object stands for."""
    return systems.parsed(given)


def is_geographic(north: xr.DataArray) -> bool:
    """Whether a northward coordinate is a true latitude, by its metadata or its name."""
    return is_latitude(north) or str(north.name).lower() in LATITUDE_NAMES


def in_degrees(data: Labelled, north: str, east: str) -> bool:
    """Whether two coordinates are a latitude and a longitude, by their values too."""
    return is_geographic(data[north]) and comes_round(data[east]) and not _beyond(data[north].values, LATITUDES).any()


def crs_of(data: Labelled, north: str, east: str) -> CRS | None:
    """The system that two coordinates are in, if the data state one: in a grid mapping, or in an attribute `crs`."""
    mappings = grid_mappings(data)
    if not mappings:
        return _crs_in_attribute(data, north, east)
    names = [name for name, axes in mappings.items() if not axes or {north, east} <= set(axes)]
    stated = [systems.from_grid_mapping(data[name], data[north], data[east]) for name in names]
    if not stated:
        return None
    has_latitudes = is_geographic(data[north])
    of_same_kind = [crs for crs in stated if (crs.is_geographic and not crs.is_derived) == has_latitudes]
    crs = (of_same_kind or stated)[0]
    if crs.is_projected and is_latitude(data[north]):
        return crs.geodetic_crs
    return crs


def known_crs(data: Labelled, north: str, east: str) -> CRS | None:
    """The system that the data state; WGS 84 for latitudes and longitudes that state none."""
    stated = crs_of(data, north, east)
    return system(WGS84) if stated is None and in_degrees(data, north, east) else stated


def _crs_attributes(data: Labelled) -> dict[str, object]:
    """The different attributes `crs` of an array, or of a dataset and its variables, by their text."""
    every_attrs = [data.attrs]
    if isinstance(data, xr.Dataset):
        every_attrs += [variable.attrs for variable in data.data_vars.variables.values()]
    return {str(attrs["crs"]): attrs["crs"] for attrs in every_attrs if "crs" in attrs}


def _crs_in_attribute(data: Labelled, north: str, east: str) -> CRS | None:
    """The system in an attribute `crs`. That is no standard and is easily left stale, so it must fit the positions."""
    values = _crs_attributes(data)
    if len(values) != 1 or (WGS84 in values and in_degrees(data, north, east)):
        return None  # latitudes and longitudes are taken to be in WGS 84 in any case
    crs = systems.from_attribute(*values.values())
    if crs is None or _contradiction(crs, data[north], data[east], "The data"):
        return None
    return crs


def in_crs_units(axis: xr.DataArray, crs: CRS) -> float:
    """The factor from an axis's values to the unit of its system. An axis without a unit is taken to be in that."""
    unit = unit_of(axis)
    crs_unit = crs.axis_info[0].unit_name
    if not unit or (unit.startswith("degree") and crs_unit == "degree") or (unit, crs_unit) == ("m", "metre"):
        return 1.0  # the common cases, which need no Pint
    if crs.is_geographic:
        size = ratio(unit, "rad")
    else:
        size = systems.metres_per_unit(axis, crs.to_cf().get("perspective_point_height"))
    if size is not None:
        factor = float(size / crs.axis_info[0].unit_conversion_factor)
        return 1.0 if math.isclose(factor, 1) else factor
    _check_kind_of_unit(axis, crs)
    warn(f"{axis.name!r} is in {unit!r}, which is no known unit. It is taken to be {crs_unit}, as in {crs.name}.")
    return 1.0


# Whether the positions can be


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
        is_in_range = not _beyond(north.values, LATITUDES).any() and not _beyond(east.values, LONGITUDES).any()
        is_sound = is_in_range and all(_in_degree_units(axis) or not unit_of(axis) for axis in (north, east))
    else:
        is_sound = not _in_degree_units(north) and not _in_degree_units(east)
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
        _check_kind_of_unit(axis, crs)
        if crs.is_geographic:
            _check_angles(data, axis, limits, 1.0 if unit_of(axis) else systems.degrees_per_unit(crs))


def _in_degree_units(axis: xr.DataArray) -> bool:
    return unit_of(axis).lower().startswith(("deg", "°"))


def _beyond(degrees: Array, limits: tuple[float, float]) -> Array:
    return np.asarray((degrees < limits[0]) | (degrees > limits[1]))


def _check_angles(data: Labelled, coord: xr.DataArray, limits: tuple[float, float], degrees: float = 1.0) -> None:
    if unit_of(coord) and not _in_degree_units(coord):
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
    is_beyond = _beyond(positions, limits)
    if not is_beyond.any():
        return np.empty(0)
    arrays = data.data_vars.variables.values() if isinstance(data, xr.Dataset) else [data.variable]
    is_observed = np.zeros(coord.shape, bool)
    for array in arrays:
        if array.dtype.kind in "iufb" and set(coord.dims) <= set(array.dims):
            others = [dim for dim in array.dims if dim not in coord.dims]
            is_observed |= array.notnull().any(others).transpose(*coord.dims).values
    return np.asarray(positions[is_beyond & is_observed])


def _check_kind_of_unit(axis: xr.DataArray, crs: CRS) -> None:
    """Refuse a length in a system of angles, and an angle in a system of lengths."""
    unit = unit_of(axis)
    if unit and ratio(unit, "m" if crs.is_geographic else "rad") is not None:
        raise InputError(
            f"{axis.name!r} is in {unit}, but its reference system, {crs.name}, is in {crs.axis_info[0].unit_name}. "
            "Correct its `units`, or name the right system with crs= (--crs)."
        )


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
    is_wrong = _beyond(x * degrees, LONGITUDES) | _beyond(y * degrees, LATITUDES)
    return bool(is_wrong.any() and 2 * is_wrong.sum() >= np.isfinite(x).sum())


def _contradiction(crs: CRS, north: xr.DataArray, east: xr.DataArray, source: object) -> str | None:
    """Why two coordinates cannot be in a system, if their kind tells that."""
    if crs.is_projected and is_geographic(north) and abs(north).max() <= 90:
        return f"{source} has latitudes and longitudes, but {crs.name} is projected."
    if not crs.is_geographic:
        return None
    has_lengths = bool(unit_of(north)) and not _in_degree_units(north) and ratio(unit_of(north), "m") is not None
    degrees = 1.0 if _in_degree_units(north) else systems.degrees_per_unit(crs)
    is_beyond = _beyond(north.values * degrees, LATITUDES).any() or _beyond(east.values * degrees, LONGITUDES).any()
    if has_lengths or is_beyond:
        return f"{listed([north.name, east.name])} of {source} cannot be degrees, as {crs.name} has them."
    return None


# Attaching a system


def with_crs(dataset: xr.Dataset, given: object) -> xr.Dataset:
    """Attach a reference system in place of any other, and mark the horizontal coordinates accordingly.

    Angles in another unit, such as grads, become degrees, since a latitude is taken to be in those everywhere.
    """
    crs = system(given)
    earlier = list(grid_mappings(dataset))
    name = earlier[0] if earlier else _MAPPING_NAME
    attrs = systems.to_grid_mapping(crs)
    if earlier and "GeoTransform" in dataset[name].attrs:
        attrs["GeoTransform"] = dataset[name].attrs["GeoTransform"]
    dataset = dataset.drop_vars(earlier).assign_coords({name: xr.Variable((), 0, attrs)}).copy()
    for key in dataset.data_vars:
        variable = dataset.variables[key]
        variable.attrs.pop("grid_mapping", None)
        variable.attrs.pop("crs", None)
        variable.encoding["grid_mapping"] = name
    for axis, marks in zip(horizontal(dataset) or (), systems.axis_marks(crs, in_degrees=True), strict=False):
        if crs.is_geographic and systems.degrees_per_unit(crs) != 1:
            dataset = _with_degrees(dataset, axis, crs)
        dataset[axis].attrs = marks | dataset[axis].attrs
    return dataset


def _with_degrees(dataset: xr.Dataset, axis: str, crs: CRS) -> xr.Dataset:
    """With an axis of angles and its bounds in degrees, and without a unit."""
    if _in_degree_units(dataset[axis]):
        return dataset
    factor = in_crs_units(dataset[axis], crs) * systems.degrees_per_unit(crs)
    converted = {}
    for name in (axis, *linked(dataset.variables[axis], *BOUNDS)):
        if name in dataset.variables:
            converted[name] = dataset.variables[name].copy(data=dataset.variables[name].values * factor)
            converted[name].attrs.pop("units", None)
    return dataset.assign_coords(converted)


def with_crs_attribute(data: _Data) -> _Data:
    """With the system of an attribute `crs`, in which older programs state it, as a grid mapping."""
    if not _crs_attributes(data) or grid_mappings(data):
        return data
    plane = horizontal(data)
    crs = None if plane is None else _crs_in_attribute(data, *plane)
    if crs is None:
        return data
    if isinstance(data, xr.Dataset):
        return with_crs(data, crs)
    array = with_crs(data.to_dataset(name="the values"), crs)["the values"]
    array.name = data.name
    return array


def with_stated_crs(dataset: xr.Dataset, given: object, source: object) -> xr.Dataset:
    """`with_crs` for a system that the caller says the data are in. It must not contradict them."""
    crs = system(given)
    plane = horizontal(dataset)
    if plane is None:
        return with_crs(dataset, crs)
    north, east = (dataset[name] for name in plane)
    advice = "crs= (--crs) only names the system that the positions are in; --to-crs transforms them."
    if contradiction := _contradiction(crs, north, east, source):
        raise InputError(f"{contradiction} {advice}")
    if crs.is_projected and (is_latitude(north) or is_longitude(east)):
        # They cannot be degrees, or that would have been a contradiction.
        return with_crs(_unmarked(dataset, plane), crs)
    try:
        stated = crs_of(dataset, *plane)
        if stated is not None:
            in_crs_units(north, stated)
    except InputError:  # a system that cannot be read, or that the axes contradict, is replaced
        stated = None
    is_credible = stated is not None and not _contradiction(stated, north, east, source)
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


# From one system to another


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
    if theirs.is_geographic and _in_degree_units(north):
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
