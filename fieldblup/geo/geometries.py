"""Shapely's geometries, checked and brought onto the data's own coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.extras import require
from fieldblup.geo.longitudes import TURN, unwrapped_about
from fieldblup.geo.moving import mover
from fieldblup.linalg.arrays import Array
from fieldblup.measures.shapes import Shape

if TYPE_CHECKING:
    from shapely import Geometry

_PIECES = 256
"""Into which an outline is cut at least before it is transformed, since straight edges bend."""


def are_geometries(given: object) -> bool:
    """Whether something is a geometry, or a table or a list of them."""
    if getattr(getattr(given, "dtype", None), "name", None) == "geometry":
        return True
    if isinstance(given, pd.Series | np.ndarray) and given.dtype.kind == "O":
        return given.ndim == 1 and any(map(are_geometries, given))
    if isinstance(given, list | tuple):
        return any(hasattr(item, "__geo_interface__") for item in given)
    return not isinstance(given, xr.DataArray) and hasattr(type(given), "__geo_interface__")


def _shapely() -> ModuleType:
    return require("shapely", "regions", "regions")


def check_geometries(given: object) -> tuple[Array, pd.Index | None]:
    """The geometries, once each is seen to have a mean, and a table's index."""
    shapely = _shapely()
    column = given.geometry if isinstance(given, pd.DataFrame) else given
    index = column.index if isinstance(column, pd.Series) else None
    geometries = list(column) if np.iterable(column) else [column]
    if not geometries:
        raise InputError("There are no regions: the table is empty.")
    for number, geometry in enumerate(geometries):
        if fault := _fault(shapely, geometry):
            raise InputError(f"{_name(number, index)} {fault}")
    return np.fromiter(geometries, object, len(geometries)), index


def _fault(shapely: ModuleType, geometry: Geometry) -> str | None:
    """Why something has no mean, and what to do about it."""
    if not isinstance(geometry, shapely.Geometry):
        what = "has no geometry" if geometry is None else f"is a {type(geometry).__name__}, not a shapely geometry"
        return f"{what}. Drop it, or convert it with shapely.geometry.shape."
    if geometry.is_empty:
        return "is empty, so it has no mean. Drop it."
    if not geometry.is_valid:
        return f"is invalid: {shapely.is_valid_reason(geometry)}. Mend it with shapely.make_valid."
    if not shapely.get_dimensions(geometry):
        return "is a point, which has no area or length. Use `predict` for points."
    return None


def _name(number: int, index: pd.Index | None) -> str:
    return f"Region {number if index is None else index.tolist()[number]!r}"


class Geometries:
    """Regions in the order given, on the labels of the data's horizontal coordinates."""

    def __init__(self, given: object, data: xr.DataArray, plane: tuple[str, str], middle: float | None) -> None:
        """`plane` names the coordinates (east, north). If they are degrees, `middle` is that of the longitudes."""
        self.plane = plane
        self.on_sphere = middle is not None
        self.columns: Mapping[str, pd.Series] = dict(given.items()) if isinstance(given, pd.DataFrame) else {}
        self._middle = middle
        self._geometries, self.index = check_geometries(given)
        move, self.notes = mover(getattr(given, "crs", None), data, plane, self.on_sphere)
        if move is not None:
            moved = (self._moved(number, move) for number in range(len(self)))
            self._geometries = np.fromiter(moved, object, len(self))
        latitudes = _shapely().bounds(self._geometries)[:, 1::2]
        if self.on_sphere and (abs(latitudes) > 90 + 1e-9).any():
            raise InputError(
                "The data are on longitude and latitude, but the regions reach beyond latitude ±90. Give them as a "
                "GeoSeries with their `crs`, or as (longitude, latitude)."
            )

    def __len__(self) -> int:
        return len(self._geometries)

    def _moved(self, number: int, move: Callable[[Array], Array]) -> Geometry:
        """One geometry in the data's system."""
        shapely = _shapely()
        parts = []
        for part in _parts(self._geometries[number]):
            move_part = move
            if self.on_sphere:
                centre = move(shapely.get_coordinates(part.centroid))
                move_part = partial(_moved_whole, move, float(centre[0, 0]))
            with np.errstate(invalid="ignore"):
                moved = shapely.transform(shapely.segmentize(part, part.length / _PIECES), move_part)
            if not moved.is_valid:
                raise InputError(
                    f"{_name(number, self.index)} has no valid outline in the data's reference system: it lies "
                    "outside that, or round a pole. Check the `crs` of both."
                )
            parts.append(moved)
        return shapely.GeometryCollection(parts)

    def _on_positions(self, geometry: Geometry) -> list[Geometry]:
        """The parts, with longitudes cut at the data's seam and moved to the data's own turn of the globe."""
        if self._middle is None:
            return _parts(geometry)
        shapely = _shapely()
        west = self._middle - TURN / 2
        pieces = []
        for part in _parts(geometry):
            start, end = (np.array(part.bounds[::2]) - west) / TURN
            first_turn = math.floor(start)
            for turn in range(first_turn, max(math.ceil(end), first_turn + 1)):
                piece = shapely.transform(part, partial(np.add, [-TURN * turn, 0]))
                if start < turn or end > turn + 1:
                    piece = shapely.intersection(piece, shapely.box(west, -91, west + TURN, 91))
                pieces.append(piece)
        return _parts(shapely.GeometryCollection(pieces))

    def shapes(self) -> list[Shape]:
        """On the engine's positions."""
        shapes = []
        for geometry in self._geometries:
            parts = self._on_positions(geometry)
            shapes.append(Shape([_edges(part) for part in parts], _is_polygon(parts[0]), self.on_sphere))
        return shapes

    def contain(self, east: xr.Variable, north: xr.Variable) -> xr.Variable:
        """Which of the engine's positions lie in or on any of the polygons. Chunked ones stay so."""
        parts = [part for geometry in self._geometries for part in self._on_positions(geometry)]
        if not all(map(_is_polygon, parts)):
            raise InputError("`where` needs polygons: a line has no inside. Give it a width with `buffer`.")
        is_inside = partial(_inside, _shapely().union_all(parts).wkb)
        inside: xr.Variable = xr.apply_ufunc(is_inside, east, north, dask="parallelized", output_dtypes=[bool])
        return inside


def _moved_whole(move: Callable[[Array], Array], centre: float, points: Array) -> Array:
    """Points in degrees, all on the turn of their centre, so that a part across the antimeridian stays whole."""
    moved = move(points)
    moved[:, 0] = unwrapped_about(moved[:, 0], centre)
    return moved


def _is_polygon(part: Geometry) -> bool:
    return hasattr(part, "exterior")


def _parts(geometry: Geometry) -> list[Geometry]:
    """The single polygons of a geometry, or its single lines if it has none."""
    if not hasattr(geometry, "geoms"):
        return [] if geometry.is_empty else [geometry]
    parts = [part for member in geometry.geoms for part in _parts(member)]
    if not parts:
        return []
    dimensions = _shapely().get_dimensions(parts)
    return [part for part, dimension in zip(parts, dimensions, strict=True) if dimension == dimensions.max()]


def _edges(part: Geometry) -> Array:
    """The start and the end of each edge. A polygon's outline runs anticlockwise, and its holes clockwise."""
    shapely = _shapely()
    paths = shapely.get_rings(part) if _is_polygon(part) else [part]
    edges = []
    for number, path in enumerate(paths):
        points = shapely.get_coordinates(path)
        is_hole = number > 0
        if _is_polygon(part) and path.is_ccw == is_hole:
            points = points[::-1]
        edges.append(np.stack([points[:-1], points[1:]], axis=1))
    return np.concatenate(edges)


def _inside(outline: bytes, east: Array, north: Array) -> Array:
    """Each call has its own geometry, since threads cannot share a prepared one."""
    shapely = _shapely()
    polygons = shapely.from_wkb(outline)
    shapely.prepare(polygons)
    return np.asarray(shapely.intersects_xy(polygons, east, north))
