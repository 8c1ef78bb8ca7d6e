"""What a coordinate or a variable stands for, from its CF metadata or its name."""

import re
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.position_names import LATITUDE_NAMES as LATITUDE_NAMES
from fieldblup.geo.position_names import LONGITUDE_NAMES, PLAIN, named_pair

_EAST = {"degrees_east", "degree_east", "degree_e", "degrees_e", "degreee", "degreese"}
_NORTH = {"degrees_north", "degree_north", "degree_n", "degrees_n", "degreen", "degreesn"}

_NUMBERED = {"member", "ensemble", "realization", "realisation", "number", "run", "station", "site", "id", "band"}
"""Dimensions whose numbers are names, not positions."""
_IDENTIFIER = re.compile(
    r"(?i:(?:.*[\W_])?(?:id|no|nr|fid|code)\.?|(?:object|bh|hole|site|well|station)id)|.*[a-z]I[Dd]"
)

_VERTICAL_NAMES = {"z", "depth", "height", "level", "lev", "plev", "p", "pres", "pressure"}
_VERTICAL_UNITS = {"pa", "hpa", "mb", "mbar", "millibar", "dbar", "decibar"}
_VERTICAL_STANDARD = {"depth", "height", "air_pressure", "sea_water_pressure"}
_DEGREES = {"", "deg", "degree", "degrees", "°"}

Coordinate = xr.DataArray | xr.Variable
_Test = Callable[[Hashable, xr.Variable], bool]


def _attribute(coord: Coordinate, name: str) -> str:
    return str(coord.attrs.get(name, "")).strip().lower()


def is_longitude(coord: Coordinate) -> bool:
    """Whether CF metadata marks a coordinate as longitude. Its name does not count."""
    return _attribute(coord, "units") in _EAST or _attribute(coord, "standard_name") == "longitude"


def is_latitude(coord: Coordinate) -> bool:
    """Whether CF metadata marks a coordinate as latitude. Its name does not count."""
    return _attribute(coord, "units") in _NORTH or _attribute(coord, "standard_name") == "latitude"


def comes_round(coord: xr.DataArray) -> bool:
    """Whether 360 more is the same place: a longitude, or a coordinate named so whose units and values allow it."""
    if is_longitude(coord):
        return True
    named = str(coord.name).strip().lower() in LONGITUDE_NAMES and not _attribute(coord, "standard_name")
    if not named or _attribute(coord, "units") not in _DEGREES or coord.dtype.kind not in "iuf" or not coord.size:
        return False
    low, high = (float(end.reduce(coord.values, axis=None)) for end in (np.fmin, np.fmax))
    return low >= -360 and high <= 720 and high - low <= 360.001


def is_vertical(coord: xr.DataArray) -> bool:
    """Whether a coordinate says how far up or down a value is. The elevation of the ground does not."""
    return (
        _attribute(coord, "axis") == "z"
        or _attribute(coord, "positive") in ("up", "down")
        or _attribute(coord, "units") in _VERTICAL_UNITS
        or _attribute(coord, "standard_name") in _VERTICAL_STANDARD
        or str(coord.name).strip().lower() in _VERTICAL_NAMES
    )


def is_time(coord: xr.DataArray) -> bool:
    """Whether a coordinate holds dates, of any calendar, or durations."""
    if coord.dtype.kind == "O" and coord.size:
        return hasattr(coord.values.flat[0], "calendar")
    return coord.dtype.kind in "Mm"


def _projected(axis: str, rotated: str) -> _Test:
    names = {f"projection_{axis}_coordinate", f"projection_{axis}_angular_coordinate", rotated}

    def test(name: Hashable, coord: xr.Variable) -> bool:
        marked = _attribute(coord, "standard_name") in names or _attribute(coord, "axis") == axis
        return marked and not is_latitude(coord) and not is_longitude(coord)

    return test


def _named(names: tuple[str, ...]) -> _Test:
    return lambda name, coord: str(name).strip().lower() in names


_BY_METADATA: tuple[tuple[_Test, _Test], ...] = (
    (_projected("y", "grid_latitude"), _projected("x", "grid_longitude")),
    (lambda name, coord: is_latitude(coord), lambda name, coord: is_longitude(coord)),
)
_BY_NAME = tuple((_named(north), _named(east)) for north, east in PLAIN)


def _find(data: xr.DataArray | xr.Dataset, test: _Test) -> str | None:
    """The numeric coordinate that passes a test; a dimension's own comes first."""
    found = [name for name, coord in data.coords.variables.items() if coord.dtype.kind in "iuf" and test(name, coord)]
    return str(min(found, key=lambda name: name not in data.dims)) if found else None


def horizontal(data: xr.DataArray | xr.Dataset) -> tuple[str, str] | None:
    """The names of the northward and the eastward coordinate, if the data have both."""
    for tests in _BY_METADATA + _BY_NAME:
        north, east = (_find(data, test) for test in tests)
        if north is not None and east is not None:
            return north, east
    pair = named_pair(name for name, coord in data.coords.variables.items() if coord.dtype.kind in "iuf")
    return None if pair is None else (pair.north, pair.east)


def is_horizontal(coord: xr.DataArray) -> bool:
    """Whether a coordinate is northward or eastward, by its metadata or its name."""
    return any(test(coord.name, coord.variable) for tests in _BY_METADATA + _BY_NAME for test in tests)


def is_identifier(name: Hashable) -> bool:
    """Whether a name is that of numbers which tell one thing from another, and measure nothing."""
    return str(name).lower() in _NUMBERED or (bool(_IDENTIFIER.fullmatch(str(name))) and name not in ("NO", "no"))


def is_position(coord: xr.DataArray) -> bool:
    """Whether a coordinate holds numbers or times that say where a value is, and not merely which one it is."""
    names = is_identifier(coord.name) or _attribute(coord, "standard_name") in _NUMBERED or "cf_role" in coord.attrs
    return not names and (coord.dtype.kind in "iuf" or is_time(coord))


def default_along(data: xr.DataArray) -> tuple[str, ...]:
    """The coordinates to krige along when the caller names none, in the data's order of dimensions.

    These are the CF horizontal coordinates (projected ones before latitude and longitude), else those with the
    obvious names, else every dimension with numeric or time labels. Coordinates of a single value are left out.
    Times and heights alone are not taken where other coordinates look like positions under unknown names.
    """
    marked = [_find(data, test) for tests in _BY_METADATA for test in tests]
    axes = [str(dim) for dim in data.dims if dim in data.coords and is_position(data[dim])]
    for candidates in (horizontal(data) or (), marked, axes):
        names = [name for name in candidates if name is not None and data[name].size > 1]
        if names:
            if candidates is axes:
                _check_no_others(data, names)
            return tuple(sorted(names, key=lambda name: min(map(data.dims.index, data[name].dims))))
    raise InputError(
        f"Cannot tell which coordinates of {data.name or 'the data'!r} to krige along: none is horizontal, and no "
        f"dimension has several numeric or time labels. Name them with along= (--along); it has {listed(data.coords)}."
    )


def _check_no_others(data: xr.DataArray, axes: list[str]) -> None:
    if all(is_time(data[name]) or is_vertical(data[name]) for name in axes):
        others = [data[name] for name, coord in data.coords.variables.items() if set(coord.dims) - set(axes)]
        others = [each for each in others if is_position(each) and not is_time(each) and not is_vertical(each)]
        if len(names := [each.name for each in others if each.size > 1]) > 1:
            raise InputError(
                f"Cannot tell which of {listed(names)} are the positions of {data.name or 'the data'!r}. Name the "
                f"coordinates with along= (--along), x first; or name {listed(axes)} to krige along that alone."
            )


def misreadings(values: xr.DataArray) -> list[str]:
    """A caution if the values are marked as something of which a weighted mean says nothing."""
    label, standard = "The variable" if values.name is None else repr(values.name), _attribute(values, "standard_name")
    words = set(re.split(r"[\W_]+", f"{values.name} {standard} {_attribute(values, 'long_name')}".lower()))
    units = _attribute(values, "units")
    angular = (units and units in _DEGREES | {"degree_true", "degrees_true", "rad", "radian", "radians"}) or (
        not units and standard.endswith("direction")
    )
    if angular and words & {"direction", "dir", "wdir", "azimuth", "bearing", "heading", "aspect", "phase"}:
        return [
            f"{label} is a direction, but is predicted as a plain number, so that 180° lies between 350° and 10°. "
            "Predict its sine and cosine, or the components of the vector."
        ]
    codes = set(np.ravel(values.attrs.get("flag_values", ())).tolist())
    flagged = {"flag_values", "flag_masks", "flag_meanings"} & values.attrs.keys()
    if (flagged or standard.endswith(("_type", "status_flag", "_classification"))) and codes != {0, 1}:
        return [
            f"{label} holds the codes of classes, but is predicted as a number, which gives codes that lie between "
            "them. Predict an indicator for each class, as in (data == code).where(data.notnull())."
        ]
    return []
