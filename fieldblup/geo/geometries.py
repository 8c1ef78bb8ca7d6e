"""Shapely's geometries, checked and brought onto the data's own coordinates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.extras import require
from fieldblup.geo.crs import is_geographic, mover
from fieldblup.geo.roles import horizontal
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.linalg.arrays import Array
from fieldblup.measures.shapes import Shape
from fieldblup.model.kernels import Stationary

_PIECES = 256
"""Into which an outline is cut at least before it is transformed, since straight edges bend."""


def are_geometries(given: Any) -> bool:
    """Whether something is a geometry, or a table or a list of them."""
    if getattr(getattr(given, "dtype", None), "name", None) == "geometry":
        return True
    if isinstance(given, pd.Series | np.ndarray) and given.dtype.kind == "O":
        return given.ndim == 1 and any(map(are_geometries, given))
    if isinstance(given, list | tuple):
        return any(hasattr(one, "__geo_interface__") for one in given)
    return not isinstance(given, xr.DataArray) and hasattr(type(given), "__geo_interface__")


def _shapely() -> Any:
    return require("shapely", "regions", "regions")


def check_geometries(given: Any) -> tuple[Array, pd.Index | None]:
    """The geometries, once each is seen to have a mean, and a table's index."""
    shapely, given = _shapely(), given.geometry if isinstance(given, pd.DataFrame) else given
    index = given.index if isinstance(given, pd.Series) else None
    items = [given] if isinstance(given, shapely.Geometry) or not np.iterable(given) else list(given)
    if not items:
        raise InputError("There are no regions: the table is empty.")
    for k, one in enumerate(items):
        if not isinstance(one, shapely.Geometry):
            what = "has no geometry" if one is None else f"is a {type(one).__name__}, not a shapely geometry"
            raise InputError(f"{_name(k, index)} {what}. Drop it, or convert it with shapely.geometry.shape.")
        if one.is_empty:
            raise InputError(f"{_name(k, index)} is empty, so it has no mean. Drop it.")
        if not one.is_valid:
            reason = shapely.is_valid_reason(one)
            raise InputError(f"{_name(k, index)} is invalid: {reason}. Mend it with shapely.make_valid.")
        if not shapely.get_dimensions(one):
            raise InputError(f"{_name(k, index)} is a point, which has no area or length. Use `predict` for points.")
    return np.fromiter(items, object, len(items)), index


def _name(k: int, index: pd.Index | None) -> str:
    return f"Region {k if index is None else index.tolist()[k]!r}"


class Geometries:
    """Regions in the order given, on the labels of the data's horizontal coordinates."""

    def __init__(self, given: Any, layout: Layout) -> None:
        self._shapely, self._layout = _shapely(), layout
        self.plane, self.on_sphere = _plane(layout)
        """The names of the coordinates (east, north), and whether they are longitude and latitude."""
        self.columns: Mapping[str, Any] = dict(given.items()) if isinstance(given, pd.DataFrame) else {}
        self._items, self.index = check_geometries(given)
        move, self.notes = mover(getattr(given, "crs", None), layout.template, self.plane, self.on_sphere)
        if move is not None:
            self._items = np.fromiter((self._moved(k, move) for k in range(len(self))), object, len(self))
        if self.on_sphere and (abs(self._shapely.bounds(self._items)[:, 1::2]) > 90 + 1e-9).any():
            raise InputError(
                "The data are on longitude and latitude, but the regions reach beyond latitude ±90. Give them as a "
                "GeoSeries with their `crs`, or as (longitude, latitude)."
            )

    def __len__(self) -> int:
        return len(self._items)

    def _moved(self, k: int, move: Callable[[Array], Array]) -> Any:
        shapely, parts = self._shapely, []
        for part in self._parts(self._items[k]):
            middle = move(shapely.get_coordinates(part.centroid))[0, 0]

            def moved(points: Array, middle: float = middle) -> Array:
                points = move(points)
                if self.on_sphere:  # a part across the antimeridian stays whole
                    points[:, 0] = middle + (points[:, 0] - middle + 180) % 360 - 180
                return points

            with np.errstate(invalid="ignore"):
                parts.append(shapely.transform(shapely.segmentize(part, part.length / _PIECES), moved))
            if not parts[-1].is_valid:
                raise InputError(
                    f"{_name(k, self.index)} has no valid outline in the data's reference system: it lies outside "
                    "that, or round a pole. Check the `crs` of both."
                )
        return shapely.GeometryCollection(parts)

    def _parts(self, geometry: Any) -> list[Any]:
        """The single polygons of a geometry, or its single lines if it has none."""
        if not hasattr(geometry, "geoms"):
            return [] if geometry.is_empty else [geometry]
        parts = [part for one in geometry.geoms for part in self._parts(one)]
        dimensions = self._shapely.get_dimensions(parts) if parts else np.zeros(0)
        return [part for part, own in zip(parts, dimensions, strict=True) if own == dimensions.max()]

    def _on_positions(self, geometry: Any) -> list[Any]:
        """The parts, with longitudes cut at the data's seam and moved to the data's own turn of the globe."""
        if not self.on_sphere:
            return self._parts(geometry)
        shapely, at = self._shapely, self._layout.sites[0][self.plane[0]].at
        west, parts = (at.min() + at.max()) / 2 - 180, []
        for part in self._parts(geometry):
            low, high = (np.array(part.bounds[::2]) - west) / 360
            for turn in range(int(np.floor(low)), max(int(np.ceil(high)), int(np.floor(low)) + 1)):
                piece = shapely.transform(part, lambda points, turn=turn: points - [360 * turn, 0])
                if low < turn or high > turn + 1:
                    piece = shapely.intersection(piece, shapely.box(west, -91, west + 360, 91))
                parts.append(piece)
        return self._parts(shapely.GeometryCollection(parts))

    def shapes(self) -> list[Shape]:
        """On the engine's positions."""
        out = []
        for geometry in self._items:
            parts = self._on_positions(geometry)
            is_area = hasattr(parts[0], "exterior")
            out.append(Shape([self._edges(part, is_area) for part in parts], is_area, self.on_sphere))
        return out

    def _edges(self, part: Any, is_area: bool) -> Array:
        paths = []
        for k, path in enumerate(self._shapely.get_rings(part) if is_area else [part]):
            points = self._shapely.get_coordinates(path)
            points = points[::-1] if is_area and path.is_ccw == bool(k) else points
            paths.append(np.stack([points[:-1], points[1:]], axis=1))
        return np.concatenate(paths)

    def contain(self, east: xr.Variable, north: xr.Variable) -> xr.Variable:
        """Which of the engine's positions lie in or on any of the polygons. Chunked ones stay so."""
        parts = [part for one in self._items for part in self._on_positions(one)]
        if not all(hasattr(part, "exterior") for part in parts):
            raise InputError("`where` needs polygons: a line has no inside. Give it a width with `buffer`.")
        inside = partial(_inside, self._shapely.union_all(parts).wkb)
        return xr.apply_ufunc(inside, east, north, dask="parallelized", output_dtypes=[bool])  # type: ignore[no-any-return]


def _inside(outline: bytes, east: Array, north: Array) -> Array:
    """Each call has its own geometry, since threads cannot share a prepared one."""
    shapely = _shapely()
    shapely.prepare(polygons := shapely.from_wkb(outline))
    return np.asarray(shapely.intersects_xy(polygons, east, north))


def _plane(layout: Layout) -> tuple[tuple[str, str], bool]:
    spheres = [f.names for f in layout.model.kernel.factors if isinstance(f, Stationary) and f.sphere]
    found = spheres[0] if spheres else horizontal(layout.template)
    if found is None or not set(found) <= set(layout.names):
        raise InputError(
            f"A region needs two horizontal coordinates, but the model's are {listed(layout.names)}. Name them x and "
            "y or lon and lat, or give them the attribute `axis`."
        )
    return (found[1], found[0]), bool(spheres) or is_geographic(layout.template[found[0]])
