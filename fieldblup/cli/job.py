"""From the files and the texts that a command was given to a `Call`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import click
import xarray as xr

from fieldblup.calls.call import Call
from fieldblup.calls.frames import frame_of_map
from fieldblup.calls.options import CallOptions
from fieldblup.cli import layers, ranges
from fieldblup.cli.flags import split
from fieldblup.cli.layers import Layer
from fieldblup.cli.options import Method, Source, Where
from fieldblup.errors import InputError
from fieldblup.geo import grids
from fieldblup.geo.axes import unwrapped
from fieldblup.geo.crs import grid_mappings
from fieldblup.geo.frame import Frame
from fieldblup.geo.names import match
from fieldblup.geo.position_names import named_pair
from fieldblup.geo.roles import horizontal
from fieldblup.geo.sampling import at_positions
from fieldblup.io import formats
from fieldblup.io.observations import beside
from fieldblup.io.observations.chosen import Observed, read_observed
from fieldblup.io.tables.layout import LISTED
from fieldblup.labelled.field import Field
from fieldblup.labelled.model import Model
from fieldblup.labelled.targets.placed import Layers
from fieldblup.measures.regions import Cells, Interval
from fieldblup.report.summary import understood


@dataclass(frozen=True)
class Arguments:
    """What a command was given. Its `options` lack all that is read from files."""

    paths: Sequence[Path]
    source: Source
    method: Method
    options: CallOptions
    where: Where = Where()
    mask: str | None = None

    @property
    def files(self) -> list[str | Path | None]:
        """Every file that may be read."""
        texts = [*self.source.covariates, *self.source.categories, *self.source.secondary, self.mask or ""]
        named = [text.partition("=")[2] for text in texts]
        return [*self.paths, self.source.stations, self.method.model, self.where.like, self.mask, *named]


@dataclass(frozen=True)
class Job:
    """A call, and what was read for it."""

    observed: Observed
    covariates: Layers
    call: Call
    labels: Sequence[Hashable]
    """The columns of a file of targets that name them."""
    quiet: bool

    @property
    def covariate_grids(self) -> dict[str, xr.DataArray]:
        """The numeric covariates that are rasters, of which a region can take the mean."""
        rasters = {}
        for covariate, raster in self.covariates.items():
            layer = self.observed.first.coords.get(covariate.name) if raster is None else raster
            if layer is not None and not covariate.categorical and set(layer.dims) == set(horizontal(layer) or [None]):
                rasters[covariate.name] = layer
        return rasters

    def field(self) -> Field:
        field = self.call.field()
        given = self.call.options.model
        if not self.quiet and (given is None or given._omitted):
            click.echo(f"Fitted {field.model!r}", err=True)
        return field


def prepare(arguments: Arguments, output: formats.Format | None = None, quiet: bool = False) -> Job:
    """Read everything that a command needs, and say what was understood."""
    source = arguments.source
    model = None if arguments.method.model is None else Model.load(arguments.method.model)
    options = replace(arguments.options, model=model, along=split(source.along) or None)
    options.placing.check_steps(has_target=arguments.where.like is not None)
    covariates = layers.covariate_layers(source, model)
    secondary = layers.secondary_layers(source, model)
    mask = None if arguments.mask is None else Layer.mask(arguments.mask)
    extras = [layer.name for layer in (*covariates, mask) if layer is not None and layer.file is None]
    extras += [layer.name for layer in secondary]

    observed, mapped = _read_input(arguments, options, extras)
    like = None
    if arguments.where.like is not None:
        like = beside.read_targets(arguments.where.like, observed, mapped, extras, as_rows=output is formats.TABLE)
    coords = _coordinates(arguments, mapped, output)
    if not quiet:
        click.echo(understood(observed.frame, observed.arrays), err=True)

    where = None if mask is None else layers.read_mask(mask, observed, like)
    others = layers.read_secondary(secondary, arguments.paths, source, observed, like)
    observed, like, rasters = layers.read_covariates(covariates, observed, like)
    modelling = replace(
        options.modelling,
        derivatives=observed.derivatives or None,
        support=dict(_support(text, observed) for text in arguments.method.support) or None,
        covariates=rasters,
        secondary=others or None,
    )
    derivative = [_coordinate(name, mapped) for name in options.predicting.derivative]
    predicting = replace(options.predicting, where=where, derivative=tuple(derivative))
    options = replace(options, modelling=modelling, predicting=predicting, default_along=observed.along)

    target = None if like is None else _bare(like, mapped, [layer.name for layer in covariates])
    call = Call.of(observed.values, target, coords, options, listed=_listed_rows(like, mapped, coords))
    if mask is not None:
        _check_mask(mask, where, call)
    call.targets.check_covariates([layer.name for layer in covariates])
    names = () if like is None else _names_of_targets(like, mapped)
    return Job(observed, rasters, call, [name for name in names if name not in extras], quiet)


def _check_mask(layer: Layer, mask: object, call: Call) -> None:
    """In Python an array of points goes with the targets row by row, but the rows of two files need not agree."""
    if not isinstance(mask, xr.DataArray) or set(horizontal(mask) or call.frame.along) & set(mask.dims):
        return
    if at_positions(mask, call.targets.positions, "The mask", classes=True) is None:
        raise InputError(
            f"{layer.name!r} is known only at other points than the targets. "
            f"Give a raster of it as {layer.name}=FILE, or a --like file that has it."
        )


def _read_input(arguments: Arguments, options: CallOptions, extras: Sequence[str]) -> tuple[Observed, Frame]:
    """The observations, and their frame in the system of the map. A model may be along the axes of either."""
    source = arguments.source
    like = arguments.where.like

    def read(along: tuple[str, ...], also_along: tuple[str, ...] = ()) -> tuple[Observed, Frame]:
        observed = read_observed(arguments.paths, source.reading(along, also_along), source.derivatives, extras)
        stated = None
        if like is not None and options.placing.to_crs is None and observed.frame.has_system:
            stated = beside.read_positions(like, observed)
        return observed, frame_of_map(observed.first, stated, {}, replace(options, default_along=observed.along))

    along = options.along or options.spanned
    if options.model is not None and named_pair(along):
        along = options.spanned
    try:
        observed, mapped = read(along)
    except InputError as error:
        pair = named_pair(along)
        if pair is None or options.along or not (options.placing.to_crs or like):
            raise
        observed, mapped = read((), tuple(name for name in along if name not in pair))
        if not set(along) <= set(mapped.along) or mapped.moved_from is None:
            raise error from None
    if not along and like is not None and (levels := beside.shared_levels(like, observed, mapped, extras)):
        return read((*levels, *observed.along))
    return observed, mapped


def _coordinates(arguments: Arguments, mapped: Frame, output: formats.Format | None) -> dict[str, object]:
    """Those of --grid and --cells. A raster that is given no targets gets an even grid."""
    where = arguments.where
    placing = arguments.options.placing
    coords = ranges.coordinates(where.grid, where.cells, mapped)
    if where.like is not None or placing.refine:
        return coords
    plane = set(mapped.plane or ())
    if output is formats.GEOTIFF and placing.resolution is None and plane.isdisjoint(coords):
        coords = {**grids.for_raster(mapped), **coords}
    ranges.check_whole_sites({*coords, *(plane if placing.resolution else ())}, mapped)
    return coords


def _coordinate(name: str, frame: Frame) -> str:
    """A name as it was typed, among those of the field in either system."""
    names = [*frame.along, *(frame.moved_from.along if frame.moved_from else ())]
    return match(name, dict.fromkeys(names), "coordinate", "The field (see --along)")


def _support(text: str, observed: Observed) -> tuple[str, Cells | Interval]:
    typed, _, kind = text.partition("=")
    name = _coordinate(typed, observed.frame)
    if kind == "cells":
        return name, Cells(observed.cell_bounds(name))
    if kind == "interval":
        at = unwrapped(observed.first[name])
        return name, Interval(at.min(), at.max())
    raise InputError(f"--support takes {name}=cells or {name}=interval, not {text!r}.")


def _names_of_targets(like: xr.Dataset, mapped: Frame) -> list[Hashable]:
    dims = {dim for name in mapped.along if name in like.coords for dim in like[name].dims}
    texts = [name for name, coord in like.coords.variables.items() if coord.dtype.kind in "OUS"]
    return [name for name in texts if name not in mapped.along and like[name].dims and set(like[name].dims) <= dims]


def _bare(like: xr.Dataset, mapped: Frame, covariates: Sequence[str]) -> xr.Dataset:
    """A file of targets with no more than its positions, their names, its system and the covariates."""
    dims = {dim for name in mapped.along if name in like.coords for dim in like[name].dims}
    kept = {*mapped.along, *_names_of_targets(like, mapped), *grid_mappings(like), *covariates}
    kept |= {dim for name in covariates if name in like for dim in like[name].dims if dim not in dims}
    return like.drop_vars([name for name in like.variables if name not in kept])


def _listed_rows(like: xr.Dataset | None, mapped: Frame, coords: dict[str, object]) -> xr.Variable | None:
    """The nodes that a table of targets has rows for, if it lists only a part of a grid."""
    if like is None or LISTED not in like.coords or any(name in like.coords for name in coords):
        return None
    dims = {dim for name in mapped.along if name in like.coords for dim in like[name].dims}
    rows = like[LISTED].variable
    return rows.any([dim for dim in rows.dims if dim not in dims])
