"""Reference systems as pyproj holds them: from what people and files write, and to the CF attributes of their axes."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.geo.transformer import PointTransformer, metres_apart
from fieldblup.geo.units import ratio, unit_of

if TYPE_CHECKING:
    from pyproj import CRS

_OFFSETS = ("false_easting", "false_northing")
_CODE_KEYS = ("epsg_code", "epsg")
_DEFINITION = re.compile(r"\s*(?:\+(?:proj|init)=|[A-Za-z_]+\s*\[|[A-Za-z]+::?\w+(?:\+\d+)?\s*$|urn:|\d{4,6}\s*$)")
"""The start of a PROJ string or of well-known text, or a code. pyproj would also take any word for part of a name."""
_DATUM_SHIFT = 1000.0
"""Metres by which a code and the parameters beside it may disagree, since the parameters often leave the datum out."""


def system(given: object) -> CRS:
    """The reference system that a code, a text or an object stands for."""
    import pyproj

    try:
        return pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{given!r} is not a coordinate reference system ({error}). Try a code like EPSG:28992."
        ) from error


def from_attribute(value: object) -> CRS | None:
    """The system that an attribute defines; None if it holds something else, such as a variable's name or prose."""
    if value is None:
        return None
    text = str(value.to_wkt() if hasattr(value, "to_wkt") else value)
    if not _DEFINITION.match(text):
        return None
    try:
        return system(re.sub(r"^\s*\+init=(\w+:\d+).*", r"\1", text))
    except InputError:
        return None


def from_grid_mapping(mapping: xr.DataArray, north: xr.DataArray, east: xr.DataArray) -> CRS:
    """The system of a CF grid mapping. An EPSG code in it names the system, unless the parameters contradict that."""
    import pyproj

    attrs = {str(key): value for key, value in mapping.attrs.items()}
    coded = None
    if "crs_wkt" not in attrs and "spatial_ref" not in attrs:
        codes = [value for key, value in attrs.items() if key.lower() in _CODE_KEYS]
        coded = from_attribute(codes[0]) if codes else None
    if any(attrs.get(key) for key in _OFFSETS):  # CF has them in the unit of the axes, and pyproj in metres
        metres = metres_per_unit(east, attrs.get("perspective_point_height")) or 1.0
        attrs |= {key: attrs[key] * metres for key in _OFFSETS if isinstance(attrs.get(key), int | float | np.number)}
    try:
        described = pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        if coded is not None:
            return coded
        raise InputError(
            f"Cannot read the reference system in {mapping.name!r} ({error}). Name it with crs= (--crs)."
        ) from error
    return coded if coded is not None and _agree(coded, described, north, east) else described


def _agree(coded: CRS, described: CRS, north: xr.DataArray, east: xr.DataArray) -> bool:
    """Whether two systems put the middle of the data in the same place, but for a shift of the datum."""
    if coded.is_geographic or described.is_geographic:
        return coded.is_geographic and described.is_geographic and not described.is_derived
    coded_unit = coded.axis_info[0].unit_conversion_factor
    metres = metres_per_unit(east) or coded_unit
    x = np.array([float(east.mean()) * metres])
    y = np.array([float(north.mean()) * metres])
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        moved = PointTransformer(described, coded)(x, y)
        return bool(metres_apart(x / coded_unit, y / coded_unit, *moved, coded)[0] <= _DATUM_SHIFT)
    return False


def to_grid_mapping(crs: CRS) -> dict[str, object]:
    """The attributes of a CF grid mapping, with those that GDAL and CDO look for."""
    attrs: dict[str, object] = crs.to_cf()
    attrs["spatial_ref"] = attrs["crs_wkt"]
    if crs.is_projected:  # CDO needs it to remap, and reads no WKT
        with warnings.catch_warnings(action="ignore"), suppress(RuntimeError):
            attrs["proj_params"] = crs.to_proj4().removesuffix(" +type=crs")
    return attrs


def looks_geographic(attrs: Mapping[Hashable, object]) -> bool:
    """Whether a grid mapping is one of angles, as far as can be told without loading pyproj."""
    if wkt := str(attrs.get("crs_wkt") or attrs.get("spatial_ref") or ""):
        return not re.search(r"PROJ(CS|CRS)\[|LOCAL_CS\[|ENGCRS\[", wkt)
    return str(attrs.get("grid_mapping_name", "latitude_longitude")).endswith("latitude_longitude")


def is_undefined(crs: CRS) -> bool:
    """Whether a system only stands in for none, as the two that every GeoPackage has do."""
    return bool(re.match(r"(?i)undefined (geographic|cartesian) SRS|undefined SRS", crs.name))


def metres_per_unit(axis: xr.DataArray, height: float | None = None) -> float | None:
    """The length of an axis's unit. The angles of a satellite's view count as arcs at its `height`."""
    unit = unit_of(axis)
    if not unit:
        return None
    metres = ratio(unit, "m")
    if metres is None and height is not None and (radians := ratio(unit, "rad")):
        return radians * float(height)
    return metres


def degrees_per_unit(crs: CRS) -> float:
    """The size of a geographic system's unit: 1 as a rule, and 0.9 for the grads of some French systems."""
    degrees = math.degrees(crs.axis_info[0].unit_conversion_factor)
    return 1.0 if math.isclose(degrees, 1) else round(degrees, 12)


def axis_marks(crs: CRS, in_degrees: bool = False) -> list[dict[str, str]]:
    """The CF attributes of a system's northward and eastward axis, in its own unit or else `in_degrees`."""
    if not crs.is_geographic:
        metres = crs.axis_info[0].unit_conversion_factor
        units = "m" if metres == 1 else f"{metres!r} m"
        return [{"standard_name": f"projection_{axis}_coordinate", "units": units} for axis in "yx"]
    if crs.is_derived:
        marks = [("grid_latitude", "degrees"), ("grid_longitude", "degrees")]
    else:
        marks = [("latitude", "degrees_north"), ("longitude", "degrees_east")]
    if not in_degrees and degrees_per_unit(crs) != 1:
        marks = [(standard_name, crs.axis_info[0].unit_name) for standard_name, _ in marks]
    return [{"standard_name": standard_name, "units": units} for standard_name, units in marks]
