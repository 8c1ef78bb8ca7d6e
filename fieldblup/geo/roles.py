"""What a coordinate or a variable stands for, from its CF metadata or its name."""

import re
from collections.abc import Callable, Collection, Hashable, Iterable

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.position_names import LONGITUDE_NAMES, USUAL_NAMES, named_pair

_EAST_UNITS = {"degrees_east", "degree_east", "degree_e", "degrees_e", "degreee", "degreese"}
_NORTH_UNITS = {"degrees_north", "degree_north", "degree_n", "degrees_n", "degreen", "degreesn"}

_NUMBERED = {"member", "ensemble", "realization", "realisation", "number", "run", "station", "site", "id", "band"}
"""Dimensions whose numbers are names, not positions."""
_IDENTIFIER = re.compile(
    r"(?i:(?:.*[\W_])?(?:id|no|nr|fid|code)\.?|(?:object|bh|hole|site|well|station)id)|.*[a-z]I[Dd]"
)

_VERTICAL_NAMES = {"z", "depth", "height", "level", "lev", "plev", "p", "pres", "pressure"}
_VERTICAL_UNITS = {"pa", "hpa", "mb", "mbar", "millibar", "dbar", "decibar"}
_VERTICAL_STANDARD = {"depth", "height", "air_pressure", "sea_water_pressure"}
_DEGREE_UNITS = {"deg", "degree", "degrees", "°"}
_ANGLE_UNITS = _DEGREE_UNITS | {"degree_true", "degrees_true", "rad", "radian", "radians"}
_DIRECTION_WORDS = {"direction", "dir", "wdir", "azimuth", "bearing", "heading", "aspect", "phase"}

Coordinate = xr.DataArray | xr.Variable
_Test = Callable[[Hashable, xr.Variable], bool]


def _attribute(coord: Coordinate, name: str) -> str:
    return str(coord.attrs.get(name, "")).strip().lower()


def is_longitude(coord: Coordinate) -> bool:
    """Whether CF metadata marks a coordinate as longitude. Its name does not count."""
    return _attribute(coord, "units") in _EAST_UNITS or _attribute(coord, "standard_name") == "longitude"


def is_latitude(coord: Coordinate) -> bool:
    """Whether CF metadata marks a coordinate as latitude. Its name does not count."""
    return _attribute(coord, "units") in _NORTH_UNITS or _attribute(coord, "standard_name") == "latitude"


def comes_round(coord: xr.DataArray) -> bool:
    """Whether 360 more is the same place: a longitude, or a coordinate named so whose units and values allow it."""
    if is_longitude(coord):
        return True
    if str(coord.name).strip().lower() not in LONGITUDE_NAMES or _attribute(coord, "standard_name"):
        return False
    units = _attribute(coord, "units")
    if (units and units not in _DEGREE_UNITS) or coord.dtype.kind not in "iuf" or not coord.size:
        return False
    low = float(np.fmin.reduce(coord.values, axis=None))
    high = float(np.fmax.reduce(coord.values, axis=None))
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


def is_grid_index(coord: Coordinate) -> bool:
    """Whether metadata say that a coordinate only numbers a model's cells, though they may mark it as an axis."""
    words = re.split(r"[\W_]+", f"{_attribute(coord, 'standard_name')} {_attribute(coord, 'long_name')}")
    return "index" in words and _attribute(coord, "units") in ("", "1", "none", "nondimensional")


def _marked_as(axis: str, rotated: str, with_indices: bool = False) -> _Test:
    """The test for the axis "x" or "y" of a projection, or for its counterpart on a rotated pole."""
    standard_names = {f"projection_{axis}_coordinate", f"projection_{axis}_angular_coordinate", rotated}

    def test(name: Hashable, coord: xr.Variable) -> bool:
        if _attribute(coord, "standard_name") not in standard_names and _attribute(coord, "axis") != axis:
            return False
        return not is_latitude(coord) and not is_longitude(coord) and (with_indices or not is_grid_index(coord))

    return test


def _named(names: tuple[str, ...]) -> _Test:
    return lambda name, coord: str(name).strip().lower() in names


_BY_METADATA: tuple[tuple[_Test, _Test], ...] = (
    (_marked_as("y", "grid_latitude"), _marked_as("x", "grid_longitude")),
    (lambda name, coord: is_latitude(coord), lambda name, coord: is_longitude(coord)),
    (_marked_as("y", "grid_latitude", with_indices=True), _marked_as("x", "grid_longitude", with_indices=True)),
)
"""The tests for a northward and an eastward coordinate, in the order of preference."""
_BY_NAME = tuple((_named(north), _named(east)) for north, east in USUAL_NAMES)


def _numeric_coords(data: xr.DataArray | xr.Dataset) -> dict[Hashable, xr.Variable]:
    return {name: coord for name, coord in data.coords.variables.items() if coord.dtype.kind in "iuf"}


def _passing(test: _Test, coords: dict[Hashable, xr.Variable], dims: Collection[Hashable]) -> str | None:
    """The coordinate that passes a test; a dimension's own comes first."""
    names = [name for name, coord in coords.items() if test(name, coord)]
    return str(min(names, key=lambda name: name not in dims)) if names else None


def horizontal(data: xr.DataArray | xr.Dataset) -> tuple[str, str] | None:
    """The names of the northward and the eastward coordinate, if the data have both."""
    coords = _numeric_coords(data)
    for is_north, is_east in _BY_METADATA + _BY_NAME:
        north = _passing(is_north, coords, data.dims)
        east = _passing(is_east, coords, data.dims)
        if north is not None and east is not None:
            return north, east
    pair = named_pair(coords)
    return None if pair is None else (pair.north, pair.east)


def is_horizontal(coord: xr.DataArray) -> bool:
    """Whether a coordinate is northward or eastward, by its metadata or its name."""
    return any(test(coord.name, coord.variable) for tests in _BY_METADATA + _BY_NAME for test in tests)


def is_identifier(name: Hashable) -> bool:
    """Whether a name is that of numbers which tell one thing from another, and measure nothing."""
    if name in ("NO", "no"):  # nitric oxide, unlike "No"
        return False
    return str(name).lower() in _NUMBERED or bool(_IDENTIFIER.fullmatch(str(name)))


def is_position(coord: xr.DataArray) -> bool:
    """Whether a coordinate holds numbers or times that say where a value is, and not merely which one it is."""
    if is_identifier(coord.name) or _attribute(coord, "standard_name") in _NUMBERED or "cf_role" in coord.attrs:
        return False
    return coord.dtype.kind in "iuf" or is_time(coord)


def default_along(data: xr.DataArray) -> tuple[str, ...]:
    """The coordinates to krige along when the caller names none, in the data's order of dimensions.

    These are the CF horizontal coordinates (projected ones before latitude and longitude), else those with the
    obvious names, else every dimension with numeric or time labels. Coordinates of a single value are left out.
    Times and heights alone are not taken where other coordinates look like positions under unknown names.
    """
    names = _with_several_values(data, horizontal(data) or ())
    if not names:
        coords = _numeric_coords(data)
        marked = [_passing(test, coords, data.dims) for tests in _BY_METADATA for test in tests]
        names = _with_several_values(data, dict.fromkeys(filter(None, marked)))
    if not names:
        axes = [str(dim) for dim in data.dims if dim in data.coords and is_position(data[dim])]
        names = _with_several_values(data, axes)
        if names:
            _check_no_other_positions(data, names)
    if not names:
        raise InputError(
            f"Cannot tell which coordinates of {data.name or 'the data'!r} to krige along: none is horizontal, and no "
            "dimension has several numeric or time labels. Name them with along= (--along); it has "
            f"{listed(data.coords)}."
        )
    return tuple(sorted(names, key=lambda name: min(map(data.dims.index, data[name].dims))))


def _with_several_values(data: xr.DataArray, names: Iterable[str]) -> list[str]:
    return [name for name in names if data[name].size > 1]


def _is_time_or_height(coord: xr.DataArray) -> bool:
    return is_time(coord) or is_vertical(coord)


def _check_no_other_positions(data: xr.DataArray, axes: list[str]) -> None:
    """Refuse to take times and heights alone, if two or more other coordinates could be the positions."""
    if not all(_is_time_or_height(data[name]) for name in axes):
        return
    others = [data[name] for name, coord in data.coords.variables.items() if set(coord.dims) - set(axes)]
    names = [coord.name for coord in others if is_position(coord) and not _is_time_or_height(coord) and coord.size > 1]
    if len(names) > 1:
        raise InputError(
            f"Cannot tell which of {listed(names)} are the positions of {data.name or 'the data'!r}. Name the "
            f"coordinates with along= (--along), x first; or name {listed(axes)} to krige along that alone."
        )


def misreadings(values: xr.DataArray) -> list[str]:
    """A caution if the values are marked as something of which a weighted mean says nothing."""
    label = "The variable" if values.name is None else repr(values.name)
    if _is_direction(values):
        return [
            f"{label} is a direction, but is predicted as a plain number, so that 180° lies between 350° and 10°. "
            "Predict its sine and cosine, or the components of the vector."
        ]
    if _holds_class_codes(values):
        return [
            f"{label} holds the codes of classes, but is predicted as a number, which gives codes that lie between "
            "them. Predict an indicator for each class, as in (data == code).where(data.notnull())."
        ]
    return []


def _is_direction(values: xr.DataArray) -> bool:
    standard_name = _attribute(values, "standard_name")
    units = _attribute(values, "units")
    is_angle = units in _ANGLE_UNITS if units else standard_name.endswith("direction")
    words = re.split(r"[\W_]+", f"{values.name} {standard_name} {_attribute(values, 'long_name')}".lower())
    return is_angle and not _DIRECTION_WORDS.isdisjoint(words)


def _holds_class_codes(values: xr.DataArray) -> bool:
    """The codes 0 and 1 alone are an indicator, whose mean is a probability."""
    has_flags = bool({"flag_values", "flag_masks", "flag_meanings"} & values.attrs.keys())
    is_named_so = _attribute(values, "standard_name").endswith(("_type", "status_flag", "_classification"))
    codes = set(np.ravel(values.attrs.get("flag_values", ())).tolist())
    return (has_flags or is_named_so) and codes != {0, 1}
