"""Points from one reference system to another. This is the only module that asks PROJ to move a position."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

import numpy as np

from fieldblup.errors import InputError, warn
from fieldblup.linalg.arrays import Array

if TYPE_CHECKING:
    from pyproj import CRS

_EARTH_RADIUS = 6_371_000.0

_FARTHEST = 1e8
"""Metres from a projection's origin beyond which a position is off the map, as the far pole of a polar one is.

False eastings that begin with the number of a zone reach 6.5e7.
"""
_ROUND_TRIP = 1e4
"""Metres by which a position may miss itself on the way there and back.

The two ways may take different datum shifts, which differ by far less. A point off the globe misses by far more.
"""
_CYLINDRICAL = re.compile(r"^Mercator|Pseudo Mercator|Cylindrical")
"""Projections whose maps go on past the antimeridian, so that an easting may come back one turn away."""


class PointTransformer:
    """Takes eastings and northings in the unit of `source` to those of `target`."""

    def __init__(self, source: CRS, target: CRS) -> None:
        import pyproj

        self._source = source
        self._target = target
        try:
            self._proj = pyproj.Transformer.from_crs(source, target, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise InputError(
                f"Positions cannot be transformed from {source.name} to {target.name} ({error})."
            ) from error
        self._is_chosen_by_place = self._proj.name == "unknown"
        """Whether PROJ has several operations, and takes for each point one that is valid there."""

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The positions in the target system; NaN for those that either system cannot hold."""
        new_x, new_y = map(np.asarray, self._proj.transform(x, y))
        is_held = _can_be(x, y, self._source) & _can_be(new_x, new_y, self._target)
        has_inverse = self._proj.has_inverse or self._is_chosen_by_place
        if has_inverse and not (self._source.is_geographic and self._target.is_geographic):
            is_held &= self._round_trip(x, y, new_x, new_y) <= _ROUND_TRIP
        if is_held.any() and _datums_may_differ(self._source, self._target):
            self._warn_of_missing_shift(np.asarray(x)[is_held], np.asarray(y)[is_held])
        return np.where(is_held, new_x, np.nan), np.where(is_held, new_y, np.nan)

    def _round_trip(self, x: Array, y: Array, new_x: Array, new_y: Array) -> Array:
        """The metres by which each position misses itself when it is transformed back."""
        back_x, back_y = self._proj.transform(new_x, new_y, direction="INVERSE")
        if _is_cylindrical(self._source):
            back_x = x
        return metres_apart(x, y, back_x, back_y, self._source)

    def _warn_of_missing_shift(self, x: Array, y: Array) -> None:
        """Where PROJ knows no shift between two datums, it takes a "ballpark" operation that leaves the shift out."""
        operations = [self._proj.description]
        if self._is_chosen_by_place:
            for outermost in {x.argmin(), x.argmax(), y.argmin(), y.argmax()}:
                self._proj.transform(float(x[outermost]), float(y[outermost]))
                operations.append(self._proj.get_last_used_operation().description)
        if any("Ballpark geographic" in operation or "Ballpark geocentric" in operation for operation in operations):
            warn(
                f"No shift from the datum {_datum_name(self._source)!r} to {_datum_name(self._target)!r} is known at "
                "these positions, so none was applied. They may be off by as much as some hundred metres. If that "
                "matters, name the system with its shift, as +towgs84= does."
            )


def metres_apart(x: Array, y: Array, other_x: Array, other_y: Array, crs: CRS) -> Array:
    """The distance between nearby positions in one system; NaN where one of them is not finite."""
    unit = crs.axis_info[0].unit_conversion_factor  # in metres, or in radians
    with np.errstate(invalid="ignore", over="ignore"):
        across = (other_x - x) * unit
        up = (other_y - y) * unit
        if not crs.is_geographic:
            return np.asarray(np.hypot(across, up))
        across = (across + math.pi) % math.tau - math.pi
        return np.asarray(_EARTH_RADIUS * np.hypot(across * np.cos(y * unit), up))


def _can_be(x: Array, y: Array, crs: CRS) -> Array:
    """Which positions are finite, and lie neither beyond a pole nor absurdly far from a projection's origin."""
    unit = crs.axis_info[0].unit_conversion_factor
    if crs.is_geographic:
        pole = math.pi / 2 / unit * (1 + 1e-6)  # the rounding of single precision is allowed
        return np.asarray(np.isfinite(x) & (np.abs(y) <= pole))
    return np.asarray(np.maximum(np.abs(x), np.abs(y)) <= _FARTHEST / unit)


def _is_cylindrical(crs: CRS) -> bool:
    projection = crs.coordinate_operation
    return projection is not None and bool(_CYLINDRICAL.search(projection.method_name))


def _datum_name(crs: CRS) -> str:
    geodetic = crs.geodetic_crs
    return "unknown" if geodetic is None or geodetic.datum is None else str(geodetic.datum.name)


def _datums_may_differ(source: CRS, target: CRS) -> bool:
    """Whether a shift between the datums is to be expected.

    The sphere of a weather model has none: its latitudes are meant as they are. Nor has a datum without a name on the
    ellipsoid of the other system.
    """
    if source.ellipsoid is None or target.ellipsoid is None:
        return False
    if not source.ellipsoid.inverse_flattening or not target.ellipsoid.inverse_flattening:
        return False
    is_unnamed = any(re.match("(?i)unknown|undefined|not.specified", _datum_name(crs)) for crs in (source, target))
    return not is_unnamed or abs(source.ellipsoid.semi_major_metre - target.ellipsoid.semi_major_metre) > 1
