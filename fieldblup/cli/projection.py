"""A map in another reference system than the observations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from fieldblup import limits
from fieldblup.cli.inputs import Input, read_beside
from fieldblup.errors import InputError, listed
from fieldblup.geo import crs as systems
from fieldblup.geo.links import BOUNDS, linked
from fieldblup.geo.names import find
from fieldblup.geo.roles import horizontal, is_horizontal

if TYPE_CHECKING:
    from pyproj import CRS

_MAP = "map "
"""Keeps the dimensions of the targets apart from the input's coordinates of the same names."""


@dataclass(frozen=True)
class Projection:
    """A reference system, with the northward and the eastward axis of a map in it: their names and units."""

    crs: CRS
    axes: tuple[xr.DataArray, xr.DataArray]

    @classmethod
    def named(cls, code: str) -> Projection:
        crs = systems.system(code)
        north, east = ("lat", "lon") if crs.is_geographic and not crs.is_derived else ("y", "x")
        return cls(crs, (xr.DataArray(name=north), xr.DataArray(name=east)))

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset, plane: tuple[str, str] | None) -> Projection | None:
        crs = plane and systems.known_crs(data, *plane)
        return cls(crs, (data[plane[0]], data[plane[1]])) if plane and crs else None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(axis.name) for axis in self.axes)

    def positions(self, other: Projection) -> dict[str, xr.Variable]:
        """The positions of another's axes, under this one's names and in its units."""
        moved = {}
        for axis, at in zip(self.axes, systems.transformed(*other.axes, other.crs, self.crs), strict=True):
            units = {"units": axis.attrs["units"]} if "units" in axis.attrs else {}
            moved[str(axis.name)] = xr.Variable(
                at.dims, at.data / systems.in_crs_units(axis, self.crs), at.attrs | units
            )
        return moved


def of_like(found: Input, path: Path) -> Projection | None:
    """The system of a file of targets, as in `of_other`."""
    return of_other(found, read_beside(path, found, [], points=True)) if _has_system(found) else None


def _has_system(found: Input) -> bool:
    first, plane = found.first, found.plane
    return plane is not None and bool(systems.grid_mappings(first) or systems.in_degrees(first, *plane))


def of_other(found: Input, data: xr.Dataset | xr.DataArray) -> Projection | None:
    """The system of other data, if both it and the input's are known and they differ."""
    first, plane = found.first, found.plane
    if plane is None or not _has_system(found):
        return None
    own = [find(name, data.coords) for name in plane]
    theirs = (own[0], own[1]) if own[0] and own[1] else horizontal(data)
    if theirs is None:
        return None
    if systems.is_geographic(first[plane[0]]) == systems.is_geographic(data[theirs[0]]) and not (
        systems.grid_mappings(first) and systems.grid_mappings(data)
    ):
        return None
    try:
        ours, other = Projection.of(first, plane), Projection.of(data, theirs)
    except InputError:  # it is refused later, unless both files state the same
        return None
    return other if ours and other and systems.displacement(ours.crs, other.crs, *other.axes) else None


def reprojected(found: Input, projection: Projection) -> Input:
    """The observations at their positions in another system. A grid becomes a curvilinear one."""
    ours, plane = Projection.of(found.first, found.plane), found.plane or ()
    if ours is None:
        raise InputError(
            f"--to-crs needs horizontal positions in a known system, and {found.path} states none for "
            f"{listed(found.along)}. Name it with --crs."
        )
    moved, dataset = projection.positions(ours), found.dataset
    stale = {*plane, *moved, *systems.grid_mappings(dataset)}
    stale |= {name for name in dataset.coords if is_horizontal(dataset[name])}
    stale |= {ends for name in stale & set(dataset.coords) for ends in linked(dataset.variables[name], *BOUNDS)}
    dims = {dim: f"{dim}_index" for dim in stale if dim in dataset.dims}
    dataset = dataset.drop_vars(stale, errors="ignore").rename_dims(dims)
    coords = {name: xr.Variable([dims.get(d, d) for d in at.dims], at.data, at.attrs) for name, at in moved.items()}
    along = tuple(dict(zip(plane, moved, strict=True)).get(name, name) for name in found.along)
    return found.on(systems.with_crs(dataset.assign_coords(coords), projection.crs), along)


@dataclass(frozen=True)
class Detour:
    """Targets that are predicted in the system of the observations `found`, and labelled in that of the map."""

    found: Input
    points: xr.Dataset
    map: Projection

    @classmethod
    def of(cls, found: Input, seen: Input, points: xr.Dataset, covariates: list[str], crs: CRS) -> Detour:
        """`seen` is `found` in the map's system, where it was given its covariates."""
        dims = dict(zip(seen.first.dims, found.first.dims, strict=True))
        layers = {name: seen.first[name].variable for name in covariates}
        layers = {name: xr.Variable([dims[d] for d in one.dims], one.data, one.attrs) for name, one in layers.items()}
        north, east = (points[name] for name in seen.plane or ())
        if north.dims != east.dims and north.size * east.size > limits.AXIS_POINTS // 4:
            raise InputError(
                f"{north.size * east.size:.3g} targets would be transformed in memory. Predict the region in parts."
            )
        return cls(found.with_coords(layers), points, Projection(crs, (north, east)))

    @property
    def dims(self) -> dict[Any, str]:
        return {dim: f"{_MAP}{dim}" for axis in self.map.axes for dim in axis.dims}

    def _hidden(self, variable: xr.Variable | xr.DataArray) -> xr.DataArray:
        dims = [self.dims.get(dim, dim) for dim in variable.dims]
        return xr.DataArray(variable.data, dims=dims, attrs=variable.attrs)

    def target(self, asked: Mapping[str, Any]) -> dict[str, Any]:
        """The targets of the map, as the field takes them."""
        ours = Projection.of(self.found.first, self.found.plane)
        assert ours is not None  # it has been reprojected
        others = {name: each for name, each in asked.items() if name not in self.map.names}
        return {
            name: self._hidden(each) if set(getattr(each, "dims", ())) & self.dims.keys() else each
            for name, each in (others | ours.positions(self.map)).items()
        }

    def settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The same for the chunks and the mask."""
        chunks = {self.dims.get(dim, dim): size for dim, size in given["chunks"].items()}
        return {**given, "chunks": chunks, "where": None if given["where"] is None else self._hidden(given["where"])}

    def on_map(self, result: xr.Dataset) -> xr.Dataset:
        """The result on the map's own coordinates."""
        result = result.drop_vars([*(self.found.plane or ()), *systems.grid_mappings(result)])
        result = result.rename_dims({hidden: dim for dim, hidden in self.dims.items()})
        return systems.with_crs(
            result.assign_coords({axis.name: axis.variable for axis in self.map.axes}), self.map.crs
        )


def renamed(projection: Projection, north: str, east: str) -> Projection:
    """With other names for its axes."""
    return replace(projection, axes=(projection.axes[0].rename(north), projection.axes[1].rename(east)))
