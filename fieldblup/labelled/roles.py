"""What a coordinate stands for, from its CF metadata or its name."""

from collections.abc import Callable, Hashable

import xarray as xr

from fieldblup.errors import InputError, listed

_EAST = {"degrees_east", "degree_east", "degree_e", "degrees_e", "degreee", "degreese"}
_NORTH = {"degrees_north", "degree_north", "degree_n", "degrees_n", "degreen", "degreesn"}

LATITUDE_NAMES = ("lat", "latitude")
LONGITUDE_NAMES = ("lon", "longitude", "long", "lng")
_HORIZONTAL_NAMES = (
    (("y", "northing", "rlat"), ("x", "easting", "rlon")),
    (LATITUDE_NAMES, LONGITUDE_NAMES),
)

_NUMBERED = {"member", "ensemble", "realization", "realisation", "number", "run", "station", "site", "id", "band"}
"""Dimensions whose numbers are names, not positions."""

_Test = Callable[[xr.DataArray], bool]


def _attribute(coord: xr.DataArray, name: str) -> str:
    return str(coord.attrs.get(name, "")).strip().lower()


def is_longitude(coord: xr.DataArray) -> bool:
    """Whether CF metadata marks a coordinate as longitude. Its name does not count."""
    return _attribute(coord, "units") in _EAST or _attribute(coord, "standard_name") == "longitude"


def is_latitude(coord: xr.DataArray) -> bool:
    """Whether CF metadata marks a coordinate as latitude. Its name does not count."""
    return _attribute(coord, "units") in _NORTH or _attribute(coord, "standard_name") == "latitude"


def is_time(coord: xr.DataArray) -> bool:
    """Whether a coordinate holds dates, of any calendar, or durations."""
    if coord.dtype.kind == "O" and coord.size:
        return hasattr(coord.values.flat[0], "calendar")
    return coord.dtype.kind in "Mm"


def _projected(axis: str, rotated: str) -> _Test:
    names = {f"projection_{axis}_coordinate", f"projection_{axis}_angular_coordinate", rotated}

    def test(coord: xr.DataArray) -> bool:
        marked = _attribute(coord, "standard_name") in names or _attribute(coord, "axis") == axis
        return marked and not is_latitude(coord) and not is_longitude(coord)

    return test


def _named(names: tuple[str, ...]) -> _Test:
    return lambda coord: str(coord.name).strip().lower() in names


_BY_METADATA = ((_projected("y", "grid_latitude"), _projected("x", "grid_longitude")), (is_latitude, is_longitude))
_BY_NAME = tuple((_named(north), _named(east)) for north, east in _HORIZONTAL_NAMES)


def _find(data: xr.DataArray | xr.Dataset, test: _Test) -> str | None:
    """The numeric coordinate that passes a test; a dimension's own comes first."""
    found = [name for name, coord in data.coords.items() if coord.dtype.kind in "iuf" and test(coord)]
    return str(min(found, key=lambda name: name not in data.dims)) if found else None


def horizontal(data: xr.DataArray | xr.Dataset) -> tuple[str, str] | None:
    """The names of the northward and the eastward coordinate, if the data have both."""
    for tests in _BY_METADATA + _BY_NAME:
        north, east = (_find(data, test) for test in tests)
        if north is not None and east is not None:
            return north, east
    return None


def _is_axis(data: xr.DataArray, dim: Hashable) -> bool:
    if dim not in data.coords or "cf_role" in data[dim].attrs:
        return False
    numbered = {str(dim).lower(), _attribute(data[dim], "standard_name")} & _NUMBERED
    return not numbered and (data[dim].dtype.kind in "iuf" or is_time(data[dim]))


def default_along(data: xr.DataArray) -> tuple[str, ...]:
    """The coordinates to krige along when the caller names none, in the data's order of dimensions.

    These are the CF horizontal coordinates (projected ones before latitude and longitude), else those with the
    obvious names, else every dimension with numeric or time labels. Coordinates of a single value are left out.
    """
    marked = [_find(data, test) for tests in _BY_METADATA for test in tests]
    axes = [str(dim) for dim in data.dims if _is_axis(data, dim)]
    for candidates in (horizontal(data) or (), marked, axes):
        names = [name for name in candidates if name is not None and data[name].size > 1]
        if names:
            return tuple(sorted(names, key=lambda name: min(map(data.dims.index, data[name].dims))))
    raise InputError(
        f"Cannot tell which coordinates of {data.name or 'the data'!r} to krige along: none is horizontal, and no "
        f"dimension has several numeric or time labels. Name them with along= (--along); it has {listed(data.coords)}."
    )
