"""Targets that are predicted in the system of the field, and labelled in that of the map."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import xarray as xr

from fieldblup import limits, refusals
from fieldblup.errors import InputError, listed
from fieldblup.extras import require
from fieldblup.geo.crs import grid_mappings, with_crs
from fieldblup.geo.frame import ArrayOrDataset, Frame
from fieldblup.geo.geometries import are_geometries, check_geometries
from fieldblup.geo.projection import Projection
from fieldblup.labelled.options import Predicting
from fieldblup.labelled.targets.along import Target
from fieldblup.measures.regions import Cells
from fieldblup.refusals import Feature


@dataclass(frozen=True, eq=False)
class Reprojection:
    """While the field answers, the map's dimensions have other names, since its axes may be named as the field's."""

    field: Projection
    map: Projection
    """Its axes hold the positions of the targets."""

    @classmethod
    def between(cls, field: Frame, targets: Frame) -> Reprojection:
        assert field.projection is not None and targets.projection is not None  # one was moved into the other's system
        north, east = targets.projection.north, targets.projection.east
        count = north.size * east.size
        if north.dims != east.dims and count > limits.TRANSFORMED_CELLS:
            raise InputError(f"{count:.3g} targets would be transformed in memory. Predict the region in parts.")
        return cls(field.projection, targets.projection)

    @property
    def note(self) -> str:
        return f"The targets are in {self.map.crs.name}, and were predicted in {self.field.crs.name}."

    @property
    def _dims(self) -> dict[Hashable, str]:
        axes = (self.map.north, self.map.east)
        return {dim: f"{dim} of the map" for axis in axes for dim in axis.dims if dim in self.map.names}

    def targets(self, target: Target, coords: Mapping[str, object]) -> tuple[Target, dict[str, object]]:
        """The target and the coordinates, with the field's horizontal coordinates in place of the map's."""
        if any(isinstance(coords.get(name), Cells) for name in self.map.names):
            refusals.check(Feature.OTHER_SYSTEM, Feature.HORIZONTAL_CELLS)
        if mixed := [name for name in self.field.names if name in coords and name not in self.map.names]:
            raise InputError(f"The targets lie along {listed(self.map.names)}, so {listed(mixed)} cannot be given too.")
        for_field = {name: self.beside(value) for name, value in coords.items() if name not in self.map.names}
        positions = {name: xr.DataArray(at) for name, at in self.field.positions_of(self.map).items()}
        if isinstance(target, xr.DataArray | xr.Dataset):
            positions = {name: self._labelled_like(at, target) for name, at in positions.items()}
            target = self._without_plane(target)  # type: ignore[type-var]
        for_field |= {name: self._without_plane(at) for name, at in positions.items()}
        return target, for_field

    @staticmethod
    def _labelled_like(positions: xr.DataArray, target: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """With the target's other coordinates, such as the names of its sites."""
        coords = target.coords.variables
        fitting = {name: at for name, at in coords.items() if at.ndim and at.sizes.items() <= positions.sizes.items()}
        return positions.assign_coords(fitting)

    def beside(self, value: object) -> object:
        """Anything that goes with the targets, such as a mask, as the field takes it."""
        if not isinstance(value, xr.DataArray):
            return value
        axes = {str(axis.name): axis.values for axis in (self.map.north, self.map.east) if axis.dims == (axis.name,)}
        try:
            aligned = value.sel({name: labels for name, labels in axes.items() if name in value.indexes})
        except KeyError as error:
            raise InputError(f"{value.name or 'An array'!r} lacks labels of the targets. Reindex it.") from error
        return self._without_plane(aligned)

    def _without_plane(self, data: ArrayOrDataset) -> ArrayOrDataset:
        stale = [*self.map.names, *self.field.names, *grid_mappings(data)]
        data = data.drop_vars(stale, errors="ignore")
        return data.rename({dim: name for dim, name in self._dims.items() if dim in data.dims})

    def options(self, options: Predicting) -> Predicting:
        derivative = [options.derivative] if isinstance(options.derivative, str) else options.derivative
        if set(derivative or ()) & {*self.field.names, *self.map.names}:
            refusals.check(Feature.OTHER_SYSTEM, Feature.HORIZONTAL_DERIVATIVE)
        chunks = options.chunks
        if isinstance(chunks, Mapping):
            chunks = {self._dims.get(dim, dim): size for dim, size in chunks.items()}
        noise = self.beside(options.include_noise)
        assert isinstance(noise, type(options.include_noise))
        return replace(options, chunks=chunks, where=self._mask(options.where), include_noise=noise)

    def _mask(self, where: object) -> object:
        """Polygons that state no system are in that of the map."""
        if are_geometries(where) and getattr(where, "crs", None) is None:
            geopandas = require("geopandas", "regions", "polygons on a map in another system")
            return geopandas.GeoSeries(check_geometries(where)[0], crs=self.map.crs)
        return self.beside(where)

    def on_map(self, result: xr.Dataset) -> xr.Dataset:
        """The result on the map's own coordinates."""
        result = result.drop_vars([*self.field.names, *grid_mappings(result)])
        result = result.rename_dims({name: dim for dim, name in self._dims.items()})
        axes = {axis.name: axis.variable for axis in (self.map.north, self.map.east)}
        return with_crs(result.assign_coords(axes), self.map.crs)
