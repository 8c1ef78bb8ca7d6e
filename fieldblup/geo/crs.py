"""The reference system of labelled data: where it is stated, and how one is attached.

pyproj is loaded only to read a system, not to carry it along.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo import systems
from fieldblup.geo.links import BOUNDS, linked
from fieldblup.geo.position_names import LATITUDE_NAMES
from fieldblup.geo.roles import comes_round, horizontal, is_latitude
from fieldblup.geo.systems import system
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

Labelled = xr.DataArray | xr.Dataset
_Data = TypeVar("_Data", xr.DataArray, xr.Dataset)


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


def is_geographic(north: xr.DataArray) -> bool:
    """Whether a northward coordinate is a true latitude, by its metadata or its name."""
    return is_latitude(north) or str(north.name).lower() in LATITUDE_NAMES


def in_degrees(data: Labelled, north: str, east: str) -> bool:
    """Whether two coordinates are a latitude and a longitude, by their values too."""
    return is_geographic(data[north]) and comes_round(data[east]) and not beyond(data[north].values, LATITUDES).any()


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
    if crs.is_projected and (is_latitude(data[north]) or in_degrees(data, north, east)):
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
    if crs is None or contradiction(crs, data[north], data[east], "The data"):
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
    check_kind_of_unit(axis, crs)
    warn(f"{axis.name!r} is in {unit!r}, which is no known unit. It is taken to be {crs_unit}, as in {crs.name}.")
    return 1.0


def in_degree_units(axis: xr.DataArray) -> bool:
    return unit_of(axis).lower().startswith(("deg", "°"))


def beyond(degrees: Array, limits: tuple[float, float]) -> Array:
    return np.asarray((degrees < limits[0]) | (degrees > limits[1]))


def check_kind_of_unit(axis: xr.DataArray, crs: CRS) -> None:
    """Refuse a length in a system of angles, and an angle in a system of lengths."""
    unit = unit_of(axis)
    if unit and ratio(unit, "m" if crs.is_geographic else "rad") is not None:
        raise InputError(
            f"{axis.name!r} is in {unit}, but its reference system, {crs.name}, is in {crs.axis_info[0].unit_name}. "
            "Correct its `units`, or name the right system with crs= (--crs)."
        )


def contradiction(crs: CRS, north: xr.DataArray, east: xr.DataArray, source: object) -> str | None:
    """Why two coordinates cannot be in a system, if their kind tells that."""
    if crs.is_projected and is_geographic(north) and abs(north).max() <= 90:
        return f"{source} has latitudes and longitudes, but {crs.name} is projected."
    if not crs.is_geographic:
        return None
    has_lengths = bool(unit_of(north)) and not in_degree_units(north) and ratio(unit_of(north), "m") is not None
    degrees = 1.0 if in_degree_units(north) else systems.degrees_per_unit(crs)
    is_beyond = beyond(north.values * degrees, LATITUDES).any() or beyond(east.values * degrees, LONGITUDES).any()
    if has_lengths or is_beyond:
        return f"{listed([north.name, east.name])} of {source} cannot be degrees, as {crs.name} has them."
    return None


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
    if in_degree_units(dataset[axis]):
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
