"""A reference system together with the axes of a map in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from fieldblup.geo.crs import Labelled, in_crs_units, known_crs
from fieldblup.geo.moving import transformed
from fieldblup.geo.systems import degrees_per_unit, system

if TYPE_CHECKING:
    from pyproj import CRS

_MOST_DISTORTION = 2.0
"""A projection suits some positions while its scale varies by less than this factor among them and their directions.

Beyond that, no one length of a kernel would mean the same distance everywhere.
"""
_TRIED_POSITIONS = 2000
"""The scale changes slowly, so it is tried at a sample of the positions."""
_ROUNDING = 1e-6
"""The degrees by which a position may be off once it has been transformed there and back."""
_TRIED_SIDE = 65
"""The nodes along each side of a grid at which it is tried first whether the grid leaves the globe."""


@dataclass(frozen=True, eq=False)
class Projection:
    """The axes `north` and `east` give the names and the units, and may hold positions."""

    crs: CRS
    north: xr.DataArray
    east: xr.DataArray

    @classmethod
    def named(cls, code: CRS | str | int) -> Projection:
        """A system with the usual names for its axes."""
        crs = system(code)
        in_degrees = crs.is_geographic and not crs.is_derived
        north, east = ("lat", "lon") if in_degrees else ("y", "x")
        return cls(crs, xr.DataArray(name=north), xr.DataArray(name=east))

    @classmethod
    def of(cls, data: Labelled, plane: tuple[str, str] | None) -> Projection | None:
        """That of the northward and the eastward coordinate in `plane`, if their system is known."""
        if plane is None:
            return None
        crs = known_crs(data, *plane)
        return None if crs is None else cls(crs, data[plane[0]], data[plane[1]])

    @property
    def names(self) -> tuple[str, str]:
        return str(self.north.name), str(self.east.name)

    def renamed(self, north: str, east: str) -> Projection:
        return replace(self, north=self.north.rename(north), east=self.east.rename(east))

    def positions_of(self, other: Projection) -> dict[str, xr.Variable]:
        """The positions of another's axes, under this one's names and in its units. NaN where it has none."""
        moved = transformed(other.north, other.east, other.crs, self.crs)
        positions = {}
        for axis, at in zip((self.north, self.east), moved, strict=True):
            attrs = dict(at.attrs)
            if "units" in axis.attrs:
                attrs["units"] = axis.attrs["units"]
            values = at.data / in_crs_units(axis, self.crs)
            positions[str(axis.name)] = xr.Variable(at.dims, values, attrs)
        return positions

    def suits(self, other: Projection) -> bool:
        """Whether this system holds all positions of the other's axes, with distances that keep their proportions."""
        import pyproj

        known = other.north.variable.notnull() & other.east.variable.notnull()
        if (known & next(iter(self.positions_of(other).values())).isnull()).any():
            return False
        if not self.crs.is_projected:
            return True
        latitudes, longitudes = other._in_degrees()
        tried = np.flatnonzero(known.values)
        tried = tried[np.linspace(0, len(tried) - 1, min(len(tried), _TRIED_POSITIONS)).astype(int)]
        factors = pyproj.Proj(self.crs).get_factors(longitudes.values.flat[tried], latitudes.values.flat[tried])
        scales = np.concatenate([factors.tissot_semimajor, factors.tissot_semiminor])
        scales = scales[np.isfinite(scales)]
        return not scales.size or bool(scales.max() <= _MOST_DISTORTION * scales.min())

    def in_area_of_use(self) -> xr.Variable:
        """Which positions lie in the part of the globe that the system is meant for."""
        latitudes, longitudes = self._in_degrees()
        area = self.crs.area_of_use
        if area is None:
            return _is_known(latitudes)
        width = (area.east - area.west) % 360 or 360
        within_latitudes = (latitudes >= area.south - _ROUNDING) & (latitudes <= area.north + _ROUNDING)
        within_longitudes = (longitudes - area.west + _ROUNDING) % 360 <= width + 2 * _ROUNDING
        return within_latitudes & within_longitudes

    def on_globe(self) -> xr.Variable | None:
        """Which positions are a place on Earth, as the corners of a map of the world are not. None stands for all."""
        if not self.crs.is_projected:
            return None
        tried = replace(self, north=_thinned(self.north), east=_thinned(self.east))
        if tried._in_degrees()[0].notnull().all():
            return None
        return _is_known(self._in_degrees()[0])

    def _in_degrees(self) -> tuple[xr.Variable, xr.Variable]:
        """On the system's own datum, so that no shift is needed."""
        geodetic = self.crs.geodetic_crs or self.crs
        latitudes, longitudes = transformed(self.north, self.east, self.crs, geodetic)
        return latitudes * degrees_per_unit(geodetic), longitudes * degrees_per_unit(geodetic)


def _is_known(positions: xr.Variable) -> xr.Variable:
    return xr.Variable(positions.dims, np.isfinite(positions.values))


def _thinned(axis: xr.DataArray) -> xr.DataArray:
    """A few positions along each dimension, with the ends."""
    kept = {
        dim: np.unique(np.linspace(0, size - 1, min(size, _TRIED_SIDE)).astype(int)) for dim, size in axis.sizes.items()
    }
    return axis.isel(kept)
