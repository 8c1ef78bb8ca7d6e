"""The coordinate reference system: which variable holds it, what it means, and whether two agree.

pyproj is loaded only to read a system, not to carry it along.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.position_names import LATITUDE_NAMES
from fieldblup.geo.roles import comes_round, horizontal, is_latitude
from fieldblup.geo.units import ratio, unit_of
from fieldblup.linalg.arrays import Array

if TYPE_CHECKING:
    from pyproj import CRS

WGS84 = "EPSG:4326"
_NAME = "spatial_ref"
"""The variable that holds a system given by its code, as GDAL and rioxarray call it."""
_MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
_OFFSETS = ("false_easting", "false_northing")
_SAME_PLACE = 2.0
"""Metres between two readings of a position that count as one place: the accuracy of WGS 84 itself."""
_EARTH_RADIUS = 6_371_000.0

Labelled = xr.DataArray | xr.Dataset


def is_grid_mapping(variable: xr.DataArray | xr.Variable) -> bool:
    return not _MARKS.isdisjoint(variable.attrs)


def grid_mappings(data: Labelled) -> dict[Hashable, list[str]]:
    """The coordinates that hold a reference system, each with the coordinates that it is said to be for."""
    link = str(data.attrs.get("grid_mapping") or data.encoding.get("grid_mapping") or "").strip()
    if not link or isinstance(data, xr.Dataset):
        return {name: [] for name, coord in data.coords.variables.items() if is_grid_mapping(coord)}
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


def crs_of(data: Labelled, north: str, east: str) -> CRS | None:
    """The system that two coordinates are in, if the data state one."""
    names = [name for name, axes in grid_mappings(data).items() if not axes or {north, east} <= set(axes)]
    systems = [_read(data[name], data[east]) for name in names]
    geographic = is_geographic(data[north])
    crs = min(systems, key=lambda each: (each.is_geographic and not each.is_derived) != geographic, default=None)
    if crs is not None and crs.is_projected and is_latitude(data[north]):
        return crs.geodetic_crs
    return crs


def _read(mapping: xr.DataArray, east: xr.DataArray) -> CRS:
    import pyproj

    attrs = {str(key): value for key, value in mapping.attrs.items()}
    if any(attrs.get(key) for key in _OFFSETS):  # CF has them in the unit of the axes, and pyproj in metres
        metres = _metres(east, attrs.get("perspective_point_height")) or 1.0
        attrs |= {key: attrs[key] * metres for key in _OFFSETS if isinstance(attrs.get(key), int | float | np.number)}
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read the reference system in {mapping.name!r} ({error}). Name it with crs= (--crs)."
        ) from error


def _metres(axis: xr.DataArray, height: float | None = None) -> float | None:
    """The length of an axis's unit. The angles of a satellite's view count as arcs at its `height`."""
    unit = unit_of(axis)
    metres = ratio(unit, "m") if unit else None
    if unit and metres is None and height is not None and (radians := ratio(unit, "rad")):
        return radians * float(height)
    return metres


def in_crs_units(axis: xr.DataArray, crs: CRS) -> float:
    """The factor from an axis's values to the unit of its system. An axis without a unit is taken to be in that."""
    unit, own = unit_of(axis), crs.axis_info[0]
    if not unit or (unit.startswith("degree") and own.unit_name == "degree") or (unit, own.unit_name) == ("m", "metre"):
        return 1.0
    size = ratio(unit, "rad") if crs.is_geographic else _metres(axis, crs.to_cf().get("perspective_point_height"))
    if size is not None:
        return 1.0 if math.isclose(size, own.unit_conversion_factor) else float(size / own.unit_conversion_factor)
    if ratio(unit, "m" if crs.is_geographic else "rad") is not None:
        raise InputError(
            f"{axis.name!r} is in {unit}, but its reference system, {crs.name}, is in {own.unit_name}. "
            "Correct its `units`, or name the right system with crs= (--crs)."
        )
    warn(f"{axis.name!r} is in {unit!r}, which is no known unit. It is taken to be {own.unit_name}, as in {crs.name}.")
    return 1.0


def displacement(ours: CRS, theirs: CRS, north: xr.DataArray, east: xr.DataArray) -> float:
    """The most metres by which positions in `theirs` are misplaced if taken to be in `ours`; 0 if that is slight."""
    import pyproj

    if ours.equals(theirs, ignore_axis_order=True):
        return 0.0
    if ours.is_geographic != theirs.is_geographic:
        return math.inf
    ends = ([float(axis.min()), float(axis.mean()), float(axis.max())] for axis in (east, north))
    x, y = np.meshgrid(*ends)
    try:
        transformer = pyproj.Transformer.from_crs(theirs, ours, always_xy=True)
    except pyproj.exceptions.ProjError:
        return math.inf
    moved = transformer.transform(x * in_crs_units(east, theirs), y * in_crs_units(north, theirs))
    with np.errstate(invalid="ignore"):
        across, up = moved[0] - x * in_crs_units(east, ours), moved[1] - y * in_crs_units(north, ours)
        across = (across + 180) % 360 - 180 if ours.is_geographic else across
    unit = ours.axis_info[0].unit_conversion_factor * (_EARTH_RADIUS if ours.is_geographic else 1)
    distances = np.hypot(across, up) * unit
    largest = float(max(distances[np.isfinite(distances)], default=math.inf))
    return largest if largest > _SAME_PLACE else 0.0


def system(given: Any) -> CRS:
    """The reference system that a code, a text or an object stands for."""
    import pyproj

    try:
        return pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{given!r} is not a coordinate reference system ({error}). Try a code like EPSG:28992."
        ) from error


def in_degrees(data: Labelled, north: str, east: str) -> bool:
    """Whether two coordinates are a latitude and a longitude, by their values too."""
    return is_geographic(data[north]) and comes_round(data[east]) and not (abs(data[north].values) > 90.5).any()


def known_crs(data: Labelled, north: str, east: str) -> CRS | None:
    """The system that the data state; WGS 84 for latitudes and longitudes that state none."""
    stated = crs_of(data, north, east)
    return system(WGS84) if stated is None and in_degrees(data, north, east) else stated


def transformed(north: xr.DataArray, east: xr.DataArray, ours: CRS, theirs: CRS) -> tuple[xr.Variable, xr.Variable]:
    """Positions in `ours` as the northward and eastward ones of `theirs`, in its unit; NaN where it has none."""
    import pyproj

    y, x = (each.variable.to_base_variable().astype(float) * in_crs_units(each, ours) for each in (north, east))
    sizes = {**y.sizes, **x.sizes}
    try:
        transformer = pyproj.Transformer.from_crs(ours, theirs, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"Positions cannot be transformed from {ours.name} to {theirs.name} ({error}).") from error
    moved = np.array(transformer.transform(x.set_dims(sizes).values, y.set_dims(sizes).values))
    moved = np.where(np.isfinite(moved).all(axis=0), moved, np.nan)
    marks = _axis_marks(theirs)
    return xr.Variable(list(sizes), moved[1], marks[0]), xr.Variable(list(sizes), moved[0], marks[1])


def mover(
    theirs: Any, data: Labelled, plane: tuple[str, str], on_sphere: bool
) -> tuple[Callable[[Array], Array] | None, list[str]]:
    """What takes points (east, north) in another system to the data's `plane`, if anything has to, and a note."""
    if theirs is None:
        return None, []
    import pyproj

    ours, notes = crs_of(data, *plane[::-1]), []
    if ours is None and not on_sphere:
        return None, [
            f"The data state no reference system, so they were taken to be in the geometries', {theirs.name}."
        ]
    if ours is None:
        ours = system(WGS84)
    units = np.array([in_crs_units(data[name], ours) for name in plane])
    if not ours.equals(theirs, ignore_axis_order=True):
        notes = [f"The geometries were transformed from {theirs.name} to {ours.name}."]
    elif (units == 1).all():
        return None, []
    try:
        transformer = pyproj.Transformer.from_crs(theirs, ours, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"The geometries cannot be transformed from {theirs.name} to {ours.name} ({error})."
        ) from error
    return lambda points: np.transpose(transformer.transform(*points.T)) / units, notes


def with_stated_crs(dataset: xr.Dataset, given: Any, source: object) -> xr.Dataset:
    """`with_crs` for a system that the caller says the data are in. It must not contradict them."""
    crs, plane = system(given), horizontal(dataset)
    if plane is not None:
        north, east = (dataset[name] for name in plane)
        advice = "crs= (--crs) only names the system that the positions are in; --to-crs transforms them."
        try:
            own = crs_of(dataset, *plane)
            if own is not None:
                in_crs_units(north, own)
        except InputError:  # a system that cannot be read, or that the axes contradict, is replaced
            own = None
        if crs.is_projected and is_geographic(north) and abs(north).max() <= 90:
            raise InputError(f"{source} has latitudes and longitudes, but {crs.name} is projected. {advice}")
        lengths = bool(unit_of(north)) and ratio(unit_of(north), "m") is not None
        if crs.is_geographic and (lengths or abs(north).max() > 90.5 or abs(east).max() > 720):
            raise InputError(f"{listed(plane)} of {source} cannot be degrees, as {crs.name} has them. {advice}")
        if own is not None and displacement(crs, own, north, east):
            raise InputError(f"{source} states that it is in {own.name}, not in {crs.name}. {advice}")
    return with_crs(dataset, crs)


def with_crs(dataset: xr.Dataset, given: Any) -> xr.Dataset:
    """Attach a reference system in place of any other, and mark the horizontal coordinates accordingly."""
    crs = system(given)
    earlier = list(grid_mappings(dataset))
    name = earlier[0] if earlier else _NAME
    attrs = crs.to_cf()
    attrs |= {"spatial_ref": attrs["crs_wkt"]}
    if crs.is_projected:  # CDO needs it to remap, and reads no WKT
        with warnings.catch_warnings(action="ignore"), suppress(RuntimeError):
            attrs["proj_params"] = crs.to_proj4().removesuffix(" +type=crs")
    if earlier and "GeoTransform" in dataset[name].attrs:
        attrs["GeoTransform"] = dataset[name].attrs["GeoTransform"]
    dataset = dataset.drop_vars(earlier).assign_coords({name: xr.Variable((), 0, attrs)}).copy()
    for key in dataset.data_vars:
        dataset.variables[key].attrs.pop("grid_mapping", None)
        dataset.variables[key].encoding["grid_mapping"] = name
    for axis, marks in zip(horizontal(dataset) or (), _axis_marks(crs), strict=False):
        dataset[axis].attrs = marks | dataset[axis].attrs
    return dataset


def _axis_marks(crs: CRS) -> list[dict[str, str]]:
    """The CF attributes of a system's northward and eastward axis."""
    if crs.is_geographic and crs.is_derived:
        marks = [("grid_latitude", "degrees"), ("grid_longitude", "degrees")]
    elif crs.is_geographic:
        marks = [("latitude", "degrees_north"), ("longitude", "degrees_east")]
    else:
        metres = crs.axis_info[0].unit_conversion_factor
        marks = [(f"projection_{axis}_coordinate", "m" if metres == 1 else f"{metres!r} m") for axis in "yx"]
    return [{"standard_name": standard_name, "units": units} for standard_name, units in marks]
