"""Along which coordinates a call's field lies, and in which reference system: that of the data, or that of the map."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import xarray as xr

from fieldblup import refusals
from fieldblup.calls.options import CallOptions
from fieldblup.errors import warn
from fieldblup.geo.crs import is_geographic
from fieldblup.geo.frame import Frame
from fieldblup.geo.position_names import named_pair
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.labelled.targets.along import TargetLike, adopted_target, along_for, as_target, with_plane
from fieldblup.labelled.targets.placed import system_of_map
from fieldblup.measures.regions import Cells
from fieldblup.refusals import Feature


def frame_of_map(
    data: xr.DataArray,
    target: TargetLike,
    coords: Mapping[str, object],
    options: CallOptions,
    covariates: Collection[str] = (),
) -> Frame:
    """The data in the system of the map, along the coordinates that the options name or the targets ask for."""
    named = options.along or options.default_along or options.spanned
    frame = Frame(data, _coordinates_in(data, named, target))
    projection = system_of_map(frame, target, coords, options.placing)
    if projection is None:
        frame = Frame(data, options.along or options.spanned or named)
    else:
        pair = named_pair(options.spanned)
        if pair is not None and options.along is None and pair.geographic == projection.crs.is_geographic:
            projection = projection.renamed(pair.north, pair.east)
        frame = frame.moved_to(projection)
    if not named:
        frame = _along(frame, _asked_along(frame, target, coords, options, covariates))
    if projection is None and isinstance(target, xr.DataArray | xr.Dataset):
        frame = frame.in_system_of(target)
    return frame


def _coordinates_in(data: xr.DataArray, named: tuple[str, ...], target: TargetLike) -> tuple[str, ...]:
    """The named coordinates. If the data lack some, these may be the map's, and the data's own plane stands in."""
    present = tuple(name for name in named if name in data.coords or name in data.dims)
    if named and present == named:
        return named
    their_plane = horizontal(with_plane(target)) if isinstance(target, xr.Dataset) else None
    if isinstance(target, xr.DataArray):
        their_plane = horizontal(target)
    if their_plane is not None and set(their_plane) <= set(data.coords):
        return tuple(dict.fromkeys([*present, *their_plane]))
    return tuple(dict.fromkeys([*present, *(horizontal(data) or ())]))


def _asked_along(
    frame: Frame, target: TargetLike, coords: Mapping[str, object], options: CallOptions, covariates: Collection[str]
) -> tuple[str, ...]:
    keywords = list(coords)
    if options.placing.refine:
        keywords += default_along(frame.data)
    if options.placing.resolution is not None or frame.moved_from is not None:
        keywords += frame.plane or default_along(frame.data)
    adopted = adopted_target(frame, as_target(target, frame.data))
    return along_for(frame.data, adopted, keywords, covariates)


def _along(frame: Frame, names: tuple[str, ...]) -> Frame:
    """The frame along these coordinates, and the one that it was moved from along theirs."""
    original = frame.moved_from
    if original is None:
        return Frame(frame.data, names)
    old_names = dict(zip(frame.plane or (), original.plane or (), strict=True))
    original = replace(original, along=tuple(old_names.get(name, name) for name in names))
    return Frame(frame.data, names, original)


def is_kriged_on_map(mapped: Frame, coords: Mapping[str, object], options: CallOptions) -> bool:
    """Whether the field of data that were moved into the map's system lies there too, or stays in their own.

    A given model is used where its coordinates are. Else `to_crs` moves the field, if the system suits the data.
    """
    original = mapped.moved_from
    assert original is not None and original.plane is not None and mapped.plane is not None
    fits_original = set(options.spanned) <= set(original.along)
    fits_map = set(options.spanned) <= set(mapped.along)
    if fits_original != fits_map:
        return fits_map
    if options.placing.to_crs is None:
        return False
    changes_kind = is_geographic(original.data[original.plane[0]]) != is_geographic(mapped.data[mapped.plane[0]])
    if options.model is not None and changes_kind:
        return False
    if set(options.modelling.support or ()) & set(original.plane):
        return False
    return options.model is not None or _needs_map(mapped.plane, coords, options) or not mapped.is_distorted


def _needs_map(plane: tuple[str, str], coords: Mapping[str, object], options: CallOptions) -> bool:
    """Cells and derivatives along the axes of the map can only come from a field along those."""
    derivative = options.predicting.derivative or ()
    differentiated = {derivative} if isinstance(derivative, str) else set(derivative)
    return any(isinstance(coords.get(name), Cells) or name in differentiated for name in plane)


def settled_on_map(mapped: Frame, options: CallOptions) -> Frame:
    """The moved data as the frame of the field. Values at positions that the system cannot hold are left out."""
    original = mapped.moved_from
    assert original is not None and mapped.projection is not None
    if options.modelling.derivatives or mapped.data.attrs.get("derivative"):
        refusals.check(Feature.MOVED_DATA, Feature.OBSERVED_DERIVATIVES)
    name = mapped.projection.crs.name
    if options.model is not None and set(options.spanned) <= set(original.along):
        warn(f"The model's lengths are taken to be in {name}, as if it was fitted with `to_crs`.")
    return Frame(mapped.held(), mapped.along)
