"""The rows of a table as points: its geometries as positions, and its other columns as NumPy arrays.

Tables that are given to Python and tables that are read from files both come through here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fieldblup.errors import InputError, listed, warn
from fieldblup.extras import require
from fieldblup.geo.checks import cannot_be_in
from fieldblup.geo.systems import is_undefined, system
from fieldblup.linalg.arrays import Array

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True)
class RowPositions:
    """Where the rows of a table lie. A row without a point has NaN, and so has `z` for a point without a height."""

    x: Array
    y: Array
    z: Array
    crs: CRS | None

    @property
    def plane(self) -> tuple[str, str]:
        """The names for the northward and the eastward coordinate."""
        return ("lat", "lon") if self.crs is not None and self.crs.is_geographic else ("y", "x")

    def credible(self, source: object, quietly: bool = False) -> RowPositions:
        """Without a system that only stands in for none, or that the positions cannot be in.

        GeoJSON, for one, is said to be in WGS 84 whatever it holds.
        """
        if self.crs is None or is_undefined(self.crs):
            return replace(self, crs=None)
        if not cannot_be_in(self.crs, self.x, self.y):
            return self
        if not quietly:
            warn(f"{source} claims to be in degrees, but its positions cannot be. Name its system with crs= (--crs).")
        return replace(self, crs=None)


def positions_of(geometries: Array, crs: object, source: object) -> RowPositions:
    """The positions of Shapely's points, or of their well-known binary."""
    shapely = require("shapely", "vector", "geometries")
    if any(isinstance(geometry, bytes) for geometry in geometries):
        geometries = shapely.from_wkb(geometries)
    has_several = shapely.get_num_coordinates(geometries) > 1
    if has_several.any():
        kinds = sorted({geometry.geom_type for geometry in geometries[has_several]})
        raise InputError(
            f"{source} holds geometries of the kind {listed(kinds)}, and only points can be read as positions. "
            "Take their centroids, or split them into points; for the means over regions, use `Field.average` "
            "(--regions)."
        )
    coordinates, rows = shapely.get_coordinates(geometries, include_z=True, return_index=True)
    positions = np.full((3, len(geometries)), np.nan)
    positions[:, rows] = coordinates.T
    x, y, z = positions
    return RowPositions(x, y, z, None if crs is None else system(crs))


def has_geometry(table: object) -> bool:
    """Whether something is a GeoDataFrame or a GeoSeries."""
    if isinstance(table, pd.Series):
        return bool(table.dtype.name == "geometry")
    return isinstance(table, pd.DataFrame) and bool(_geometry_columns(table))


def _geometry_columns(frame: pd.DataFrame) -> list[object]:
    return [name for name, dtype in frame.dtypes.items() if dtype.name == "geometry"]


def positions_of_table(table: pd.DataFrame | pd.Series, source: object) -> RowPositions:
    """The positions of a GeoSeries, or of a table's only or active column of geometries."""
    if isinstance(table, pd.DataFrame):
        names = _geometry_columns(table)
        table = table[names[0]] if len(names) == 1 else table.geometry
    return positions_of(np.asarray(table.array), table.array.crs, source)


def without_geometry(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A new plain table of the other columns."""
    frame = pd.DataFrame(table)
    return frame.drop(columns=_geometry_columns(frame))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The named levels of an index say something of each row, as a column does."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def column_values(column: pd.Series) -> Array:
    """A column as a NumPy array: dates in UTC, and numbers with NaN for their gaps."""
    if column.dtype.kind == "M":
        return np.asarray(pd.to_datetime(column, utc=True).dt.tz_localize(None))
    if column.dtype.kind in "iufb" and column.hasnans:
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    return np.asarray(column)
