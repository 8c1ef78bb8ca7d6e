"""Where some data lie, and how other data are brought there: under the same names, and into the same system."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, refusal, warn
from fieldblup.geo.crs import Labelled, crs_of, grid_mappings, in_degrees, is_geographic, with_crs, with_crs_attribute
from fieldblup.geo.links import BOUNDS, linked
from fieldblup.geo.moving import displacement
from fieldblup.geo.names import find
from fieldblup.geo.projection import Projection
from fieldblup.geo.roles import horizontal, is_horizontal
from fieldblup.geo.units import ratio, unit_of

ArrayOrDataset = TypeVar("ArrayOrDataset", xr.DataArray, xr.Dataset)

SOURCE = "source"
"""The key in an encoding under which xarray keeps the name of the file that was read."""


def source_of(data: Labelled, otherwise: str) -> str:
    """What a message calls some data."""
    return str(data.encoding.get(SOURCE, otherwise))


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates `along` of an array, which place its values."""

    data: xr.DataArray
    along: tuple[str, ...]
    moved_from: Frame | None = None
    """The same data in their own system, if they have been brought into another."""

    @property
    def source(self) -> str:
        return source_of(self.data, "the input")

    @cached_property
    def plane(self) -> tuple[str, str] | None:
        """The northward and the eastward coordinate, if both are among `along`."""
        return horizontal(self.data.drop_vars([name for name in self.data.coords if name not in self.along]))

    @cached_property
    def has_system(self) -> bool:
        """Whether a system is stated, or the plane is in degrees. It is not read, so pyproj is not loaded."""
        return self.plane is not None and bool(grid_mappings(self.data) or in_degrees(self.data, *self.plane))

    @cached_property
    def projection(self) -> Projection | None:
        """The system of the plane, if it is known."""
        return Projection.of(self.data, self.plane)

    @cached_property
    def is_distorted(self) -> bool:
        """Whether the data were moved into a system that cannot hold them all, or not in proportion."""
        original = None if self.moved_from is None else self.moved_from.projection
        return original is not None and self.projection is not None and not self.projection.suits(original)

    @property
    def dims(self) -> list[Hashable]:
        """The dimensions that the coordinates lie along. The others are a batch of slices."""
        spanned = {dim for name in self.along for dim in self.data[name].dims}
        return [dim for dim in self.data.dims if dim in spanned]

    @property
    def system_coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that state the reference system."""
        return {name: self.data[name].variable for name in grid_mappings(self.data)}

    def with_coords(self, coords: Mapping[str, xr.Variable]) -> Frame:
        """With more coordinates. Those for moved data are given along the dimensions that these had before."""
        if not coords:
            return self
        if self.moved_from is None:
            return replace(self, data=self.data.assign_coords(coords))
        new_dims = dict(zip(self.moved_from.data.dims, self.data.dims, strict=True))
        moved = {
            name: xr.Variable([new_dims[dim] for dim in at.dims], at.data, at.attrs) for name, at in coords.items()
        }
        return Frame(self.data.assign_coords(moved), self.along, self.moved_from.with_coords(coords))

    def without_plane(self) -> Frame:
        return replace(self, along=tuple(name for name in self.along if name not in (self.plane or ())))

    def foreign_system(self, other: Labelled) -> Projection | None:
        """The system of other data, if both it and this one are known, and they differ."""
        other = with_crs_attribute(other)  # type: ignore[type-var]
        if self.plane is None or not self.has_system or _state_the_same(self.data, other):
            return None
        north, east = (find(name, other.coords) for name in self.plane)
        their_plane = (north, east) if north and east else horizontal(other)
        if their_plane is None:
            return None
        both_stated = grid_mappings(self.data) and grid_mappings(other)
        if not both_stated and is_geographic(self.data[self.plane[0]]) == is_geographic(other[their_plane[0]]):
            return None
        try:
            ours = self.projection
            theirs = Projection.of(other, their_plane)
        except InputError:  # a system that cannot be read is refused by `adopted`
            return None
        if ours is None or theirs is None:
            return None
        return theirs if displacement(ours.crs, theirs.crs, theirs.north, theirs.east) else None

    def adopted(self, other: ArrayOrDataset, what: str) -> ArrayOrDataset:
        """Other data under these names for the coordinates. Other units or another system are refused."""
        what = source_of(other, what)
        if new_names := self._names_for(other):
            other = other.rename(new_names)
        for name in self.along:
            if name in other.coords and name in self.data.coords and _units_differ(self.data[name], other[name]):
                raise InputError(
                    f"{name!r} is in {self.data[name].units} in {self.source} but in {other[name].units} in {what}. "
                    "Convert or reproject one of them."
                )
        if self.plane and all(name in other.coords for name in self.plane):
            self._check_system(other, self.plane, what)
        return other

    def _names_for(self, other: Labelled) -> dict[Hashable, str]:
        """New names for the other's coordinates that differ in letter case, or are horizontal ones of the same kind."""
        twins = {name: find(name, other.coords) for name in self.along}
        if self.plane and not all(twins[name] for name in self.plane):
            their_plane = horizontal(other)
            if their_plane and is_geographic(self.data[self.plane[0]]) == is_geographic(other[their_plane[0]]):
                twins |= {name: twins[name] or twin for name, twin in zip(self.plane, their_plane, strict=True)}
        taken = {*other.dims, *(other.variables if isinstance(other, xr.Dataset) else other.coords)}
        return {twin: name for name, twin in twins.items() if twin is not None and name not in taken}

    def _check_system(self, other: Labelled, plane: tuple[str, str], what: str) -> None:
        if not (grid_mappings(self.data) and grid_mappings(other)) or _state_the_same(self.data, other):
            return
        ours = crs_of(self.data, *plane)
        theirs = crs_of(other, *plane)
        if ours is None or theirs is None:
            return
        if metres := displacement(ours, theirs, other[plane[0]], other[plane[1]]):
            apart = f", by up to {metres:,.0f} m" if math.isfinite(metres) else ""
            raise InputError(
                f"{self.source} ({ours.name}) and {what} ({theirs.name}) differ in their projection or datum{apart}. "
                "Reproject one of them."
            )

    def check_comparable(self, other: xr.DataArray, what: str) -> None:
        """Refuse adopted data that lie along other horizontal coordinates, where no system relates the two."""
        their_plane = horizontal(other)
        if not self.plane or not their_plane or set(self.plane) <= set(other.coords):
            return
        if not set(other.dims) <= set(self.data.dims):
            raise refusal(
                f"{source_of(other, what)} lies along {listed(their_plane)} and {self.source} along "
                f"{listed(self.plane)}, and one of them states no reference system.",
                python="Name it with `crs` in fieldblup.read, or with rioxarray's write_crs.",
                command="Name the input's with --crs, or reproject one of them.",
            )

    def in_system_of(self, other: Labelled) -> Frame:
        """Data that state no system are taken to be in that of others along the same kind of plane."""
        their_plane = horizontal(other)
        if not self.plane or not their_plane or grid_mappings(self.data) or not grid_mappings(other):
            return self
        if is_geographic(self.data[self.plane[0]]) != is_geographic(other[their_plane[0]]):
            return self
        system = {name: other[name].variable for name in grid_mappings(other)}
        return replace(self, data=self.data.assign_coords(system))

    def moved_to(self, projection: Projection) -> Frame:
        """The data at their positions in another system. A grid becomes a curvilinear one."""
        if self.plane is None or self.projection is None:
            raise refusal(
                f"`to_crs` needs horizontal positions in a known system, and {self.source} states none for "
                f"{listed(self.along)}.",
                python="Name it with `crs` in fieldblup.read, or with rioxarray's write_crs.",
                command="Name it with --crs.",
            )
        positions = projection.positions_of(self.projection)
        dataset = self.data.to_dataset(name=_VALUES)
        stale = {*self.plane, *positions, *grid_mappings(dataset)}
        stale |= {name for name in dataset.coords if is_horizontal(dataset[name])}
        stale |= {ends for name in stale & set(dataset.coords) for ends in linked(dataset.variables[name], *BOUNDS)}
        index_dims = {dim: f"{dim}_index" for dim in stale if dim in dataset.dims}
        dataset = dataset.drop_vars(stale, errors="ignore").rename_dims(index_dims)
        for name, at in positions.items():
            dataset.coords[name] = xr.Variable([index_dims.get(dim, dim) for dim in at.dims], at.data, at.attrs)
        data = with_crs(dataset, projection.crs)[_VALUES]
        data.name = self.data.name
        new_names = dict(zip(self.plane, positions, strict=True))
        return Frame(data, tuple(new_names.get(name, name) for name in self.along), moved_from=self)

    def taken_in(self, other: xr.DataArray, what: str) -> xr.DataArray:
        """Other values at their own positions, expressed under this frame's names and in its system."""
        foreign = self.foreign_system(other)
        if foreign is not None and self.projection is not None:
            other = Frame(with_crs_attribute(other), foreign.names).moved_to(self.projection).held()
        other = self.adopted(other, what)
        self.check_comparable(other, what)
        return other

    def held(self) -> xr.DataArray:
        """The values of moved data, with gaps where their new system has no position for them."""
        assert self.plane is not None and self.projection is not None
        has_position = self.data[self.plane[0]].variable.notnull()
        if has_position.all():
            return self.data
        lost = int((self.data.variable.notnull() & ~has_position).sum())
        if lost:
            warn(f"{lost:,} values of {self.source} have no position in {self.projection.crs.name}, and are left out.")
        return self.data.copy(data=self.data.variable.where(has_position).data)


_VALUES = "the values"
"""A name for an array while it is in a Dataset, which none of its coordinates has."""


def _state_the_same(first: Labelled, second: Labelled) -> bool:
    """Whether both state their system in the same words, so that it need not be read."""
    ours = _statement(first)
    return bool(ours) and ours == _statement(second) and horizontal(first) == horizontal(second)


def _statement(data: Labelled) -> list[dict[Hashable, list[object]]]:
    """The attributes of the grid mappings as plain lists, without the one that only says where a raster's cells lie."""
    return [
        {key: np.ravel(value).tolist() for key, value in data.coords[name].attrs.items() if key != "GeoTransform"}
        for name in grid_mappings(data)
    ]


def _units_differ(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    """Whether the same number means something else in the two. A unit that is not known is no evidence."""
    units = [unit_of(ours), unit_of(theirs)]
    if not all(units) or ours.units == theirs.units:
        return False
    factor = ratio(*units)
    if factor is None:
        return all(ratio(unit, "m") or ratio(unit, "degree") for unit in units)
    epochs = {str(coord.units).partition(" since ")[2] for coord in (ours, theirs)}
    return not math.isclose(factor, 1) or len(epochs) > 1
