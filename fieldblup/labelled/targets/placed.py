"""The targets of a call, placed: on a grid that the options make, and in whichever reference system they are."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import xarray as xr

from fieldblup.errors import InputError, listed, refusal, warn
from fieldblup.geo import grids
from fieldblup.geo.crs import grid_mappings
from fieldblup.geo.frame import ArrayOrDataset, Frame
from fieldblup.geo.projection import Projection
from fieldblup.geo.roles import horizontal, is_time
from fieldblup.geo.sampling import at_positions, lies_on
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.labelled.options import Placing, Predicting
from fieldblup.labelled.targets.along import (
    Target,
    TargetLike,
    adopted_target,
    as_target,
    asked_of,
    is_object,
    names_in,
    with_plane,
)
from fieldblup.labelled.targets.arrays import as_variable, decoded_labels
from fieldblup.labelled.targets.reprojection import Reprojection
from fieldblup.labelled.targets.request import Request
from fieldblup.measures.regions import Cells
from fieldblup.model.trend import Covariate, terms_of

Layers = Mapping[Covariate, xr.DataArray | None]
"""Each covariate, with its raster if it has one of its own."""


def system_of_map(frame: Frame, target: object, coords: Mapping[str, object], placing: Placing) -> Projection | None:
    """The one that `to_crs` names, or that the targets state. None if the map is in the system of the data."""
    if placing.to_crs is not None:
        return Projection.named(placing.to_crs)
    target = as_target(target, frame.data)
    if isinstance(target, xr.DataArray):
        return frame.foreign_system(target)
    stated = target if isinstance(target, xr.Dataset) else _stating_a_system({**target, **coords})
    return None if stated is None else frame.foreign_system(with_plane(stated))


def _stating_a_system(coords: Mapping[str, object]) -> xr.Dataset | None:
    """The coordinates that were taken from an object with a reference system, as in ``x=raster.x``."""
    arrays = {name: array for name, array in coords.items() if isinstance(array, xr.DataArray) and grid_mappings(array)}
    if len(arrays) < 2:
        return None
    first = next(iter(arrays.values()))
    system = {name: first[name].variable for name in grid_mappings(first)}
    try:
        return xr.Dataset(coords={name: array.variable for name, array in arrays.items()} | system)
    except ValueError:  # `Request` says how they disagree
        return None


@dataclass(frozen=True, eq=False)
class PlacedTargets:
    """A target object, and coordinates that override it. Both are in the system of the map."""

    frame: Frame
    """The observations, in the system of the map. If they were moved there, the field is in their own."""
    target: Target
    coords: Mapping[str, object]
    wanted: xr.DataArray | None = None
    """The targets that exist, whatever the caller's mask says."""
    where: object = None
    """The caller's mask, on the targets."""
    is_mask_sampled: bool = False
    sampled: tuple[str, ...] = ()
    """The covariates that were sampled from a grid."""

    @classmethod
    def for_layout(
        cls,
        layout: Layout,
        target: TargetLike,
        coords: Mapping[str, object],
        where: object = None,
        placing: Placing = Placing(),
    ) -> PlacedTargets:
        """For a field that is conditioned already, with the covariates of its trend."""
        frame = layout.frame
        projection = system_of_map(frame, target, coords, placing)
        if projection is not None:
            frame = frame.moved_to(projection)
        elif isinstance(target, xr.DataArray | xr.Dataset):
            frame = frame.in_system_of(target)
        targets = cls.within(frame, target, coords, placing)
        covariates = [term for term in terms_of(layout.model.trend) if isinstance(term, Covariate)]
        targets = targets.with_covariates(dict.fromkeys(covariates)).with_mask(where)
        targets.check_covariates(targets.sampled)
        return targets

    @classmethod
    def within(cls, frame: Frame, target: TargetLike, coords: Mapping[str, object], placing: Placing) -> PlacedTargets:
        """For observations that are in the system of the map already."""
        target = as_target(target, frame.data)
        placing.check_steps(is_object(target))
        target = adopted_target(frame, target)
        if not isinstance(target, xr.DataArray | xr.Dataset):
            coords = {**target, **coords}
            target = {}
        elif frame.moved_from is not None:
            _check_on_map(frame, target, coords)
        if placing.refine:
            coords = {**grids.refined(frame, placing.refine, coords), **coords}
        if placing.resolution is not None:
            coords = {**grids.covering(frame, placing.resolution), **coords}
        return cls(frame, target, coords)

    @property
    def asked(self) -> dict[str, object]:
        """What the target and the coordinates give, by name."""
        return {**asked_of(self.frame.data, self.target), **self.coords}

    @cached_property
    def positions(self) -> Frame:
        """Where the targets lie. A coordinate that is not asked for keeps its observed values."""
        asked = self.asked
        coords: dict[Hashable, xr.Variable] = {
            name: coord for name, coord in self.frame.data.coords.variables.items() if not coord.ndim
        }
        sizes: dict[Hashable, int] = {}
        for name in self.frame.along:
            observed = self.frame.data[name]
            labels = _labels(asked[name], observed) if name in asked else observed.variable
            for dim, size in labels.sizes.items():
                if sizes.setdefault(dim, size) != size:
                    raise InputError(f"The targets disagree on the length of {dim!r}: {sizes[dim]} and {size}.")
            coords[name] = labels
        nothing = xr.Variable((), False).set_dims(sizes)
        array = xr.DataArray(nothing, coords)
        array.encoding = self.frame.data.encoding
        return Frame(array, self.frame.along)

    @cached_property
    def reprojection(self) -> Reprojection | None:
        """None if the field is in the system of the map."""
        if self.frame.moved_from is None:
            return None
        return Reprojection.between(self.frame.moved_from, self.positions)

    def only(self, wanted: xr.Variable | None) -> PlacedTargets:
        """Without the targets where this is False."""
        if wanted is None or wanted.all():
            return self
        mask = xr.DataArray(wanted.to_base_variable())
        return replace(self, wanted=mask if self.wanted is None else self.wanted & mask)

    def on_globe(self) -> PlacedTargets:
        """Without the targets that are no place on Earth."""
        projection = self.positions.projection
        return self if projection is None else self.only(projection.on_globe())

    def with_covariates(self, layers: Layers) -> PlacedTargets:
        """With each covariate at the targets: from a keyword, its own raster, the target, or the data."""
        placed = self
        for covariate, raster in layers.items():
            placed = placed._with_covariate(covariate, raster)
        return placed

    def _with_covariate(self, covariate: Covariate, raster: xr.DataArray | None) -> PlacedTargets:
        name = covariate.name
        given = self.coords.get(name)
        if given is None and raster is None and name in names_in(self.target):
            given = self.target[name]
        if given is not None:
            if not isinstance(given, xr.DataArray):
                return self
            return self._taking(covariate, given) or self
        source = raster if raster is not None else self.frame.data.coords.get(name)
        if source is None:
            return self
        if self.frame.moved_from is None and not self.asked:
            return self  # the targets are the observations, which have it
        if placed := self._taking(covariate, source, self._own_grid(name) if raster is None else None):
            return placed
        raise refusal(
            f"The trend needs the covariate {name!r} at the targets, and it is known only at other points.",
            python=f"Pass it as {name}=, or in `target`; a raster of it is sampled.",
            command=f"Give a raster of it as {name}=FILE, or a --like file that has it.",
        )

    def _own_grid(self, name: str) -> xr.DataArray | None:
        """The data's covariate before they were moved, when a grid still had its axes."""
        return None if self.frame.moved_from is None else self.frame.moved_from.data.coords.get(name)

    def _taking(self, covariate: Covariate, *sources: xr.DataArray | None) -> PlacedTargets | None:
        """With the covariate from the first source that lies on the targets or is a raster."""
        what = f"The covariate {covariate.name!r}"
        for source in sources:
            values = None if source is None else at_positions(source, self.positions, what, covariate.categorical)
            if source is None or values is None:
                continue
            sampled = self.sampled if lies_on(source, self.positions) else (*self.sampled, covariate.name)
            return replace(self, coords={**self.coords, covariate.name: values}, sampled=sampled)
        return None

    def check_covariates(self, names: Iterable[str]) -> None:
        """Warn of the wanted targets that lack one of these covariates, and refuse if none is left."""
        wanted = xr.Variable((), True)
        for mask in (self.wanted, self.where):
            if isinstance(mask, xr.DataArray) and mask.chunks is None:
                wanted = wanted & mask.variable
        for name in names:
            values = self.coords.get(name)
            if not isinstance(values, xr.DataArray) or values.chunks is not None:
                continue
            if any(wanted.sizes.get(dim, size) != size for dim, size in values.sizes.items()):
                continue  # the two are aligned by their labels later
            lacking = wanted & values.variable.isnull()
            wanted = wanted & ~lacking
            if lacking.any() and not wanted.any():
                raise InputError("No target is left by the mask and the covariates. Check that they cover the targets.")
            if lacking.any():
                warn(f"{int(lacking.sum())} targets have no {name!r} and are left empty.")

    def with_mask(self, where: object) -> PlacedTargets:
        """With the caller's mask. One on a grid of its own is sampled at the nearest cell."""
        if isinstance(where, xr.DataArray) and where.dtype != bool:
            raise InputError(f"`where` must be boolean, not {where.dtype}. Compare it with something, as in mask == 1.")
        if not isinstance(where, xr.DataArray) or not where.coords:
            return replace(self, where=where)
        values = at_positions(where, self.positions, "`where`", classes=True)
        if values is None:  # it is on other points, and may still go with the targets row by row
            is_elsewhere = set(where.dims) & set(self.frame.dims) - set(self.positions.data.dims)
            if is_elsewhere or self.positions.foreign_system(where) is not None:
                raise InputError("`where` is known only at other points than the targets. Give a raster of it.")
            return replace(self, where=where)
        if values.dtype == bool and lies_on(where, self.positions):
            return replace(self, where=values)
        mask = values == 1
        if mask.size and not mask.any():
            raise InputError("No target is left by the mask. Check that it covers the targets.")
        return replace(self, where=mask, is_mask_sampled=True)

    @cached_property
    def for_field(self) -> tuple[Target, Mapping[str, object]]:
        """The target and the coordinates, as a `Request` to the field takes them."""
        if self.reprojection is None:
            return self.target, self.coords
        return self.reprojection.targets(self.target, self.coords)

    def options_for_field(self, options: Predicting) -> Predicting:
        """The same for the options that go with the targets. The mask is the one that was placed."""
        where = self.wanted if self.where is None else self.where
        if where is not options.where:
            options = replace(options, where=where)
        return options if self.reprojection is None else self.reprojection.options(options)

    def request(self, layout: Layout, options: Predicting = Predicting()) -> Request:
        return Request(layout, *self.for_field, self.options_for_field(options))

    @property
    def notes(self) -> list[str]:
        notes = [f"The covariate {name!r} was sampled from its grid at the targets." for name in self.sampled]
        if self.is_mask_sampled:
            notes.append("The mask was sampled from its grid, at the nearest cell.")
        if self.reprojection is not None:
            notes.append(self.reprojection.note)
        return notes

    def on_map(self, result: xr.Dataset) -> xr.Dataset:
        """The field's result, on the labels of the map."""
        if self.reprojection is not None:
            result = self.reprojection.on_map(result)
        if self.wanted is not None:
            kept = {name: array.copy(data=array.where(self.wanted).data) for name, array in result.items()}
            result = result.assign(kept)
        return with_notes(result, self.notes)

    def array_on_map(self, result: xr.DataArray) -> xr.DataArray:
        """The same for a single array, whose own attributes hold the record."""
        if self.reprojection is not None:
            result = self.reprojection.on_map(result.to_dataset(name="values"))["values"].rename(result.name)
        return with_notes(result, self.notes)


def _check_on_map(frame: Frame, target: xr.DataArray | xr.Dataset, coords: Mapping[str, object]) -> None:
    """Refuse a target whose positions are not along the axes of `to_crs`, and so would not be used."""
    their_plane = horizontal(target)
    if their_plane and not {*names_in(target), *coords} & set(frame.plane or ()):
        raise InputError(
            f"The target lies along {listed(their_plane)}, but the map in the system of `to_crs` along "
            f"{listed(frame.plane or ())}. Leave `to_crs` out to get the result on the target's own labels."
        )


def with_notes(result: ArrayOrDataset, notes: Sequence[str]) -> ArrayOrDataset:
    if not notes:
        return result
    lines = [*result.attrs.get("notes", "").splitlines(), *notes]
    return result.assign_attrs(notes="\n".join(lines))


def _labels(given: object, observed: xr.DataArray) -> xr.Variable:
    """What is asked for along one coordinate as labels like the observed ones; of cells, their centres."""
    name = str(observed.name)
    if isinstance(given, Cells):
        given = scale_for(name, [observed]).centres(given)
    labels = decoded_labels(name, as_variable(given, name, (name,)))
    if is_time(observed) and labels.chunks is None:
        labels = xr.Variable(labels.dims, scale_for(name, [observed]).labels(labels))
    return xr.Variable(labels.dims, labels.data, observed.attrs)
