"""From the options to a conditioned field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import xarray as xr

import fieldblup as fb
from fieldblup.calls.filling import chosen_field, predict_at
from fieldblup.cli.distribution import choices, with_choices
from fieldblup.cli.inputs import Input, cell_bounds, read_input
from fieldblup.cli.layers import Layer, wanted_cells, with_covariates
from fieldblup.cli.options import Distribution, Method, Source, Where, split
from fieldblup.cli.projection import Detour, Projection, of_like, renamed, reprojected
from fieldblup.cli.secondary import layers_of, read_secondary
from fieldblup.cli.summary import understood
from fieldblup.cli.targets import Targets, along_like, in_place, targets_of
from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.axes import unwrapped
from fieldblup.geo.crs import grid_mappings, is_geographic
from fieldblup.geo.names import match
from fieldblup.geo.position_names import named_pair
from fieldblup.io import formats
from fieldblup.labelled.auto.automatic import auto_model
from fieldblup.labelled.auto.secondary import given_field
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.model.kernels.coregional import places_of
from fieldblup.model.trend import terms_of


@dataclass(frozen=True)
class Job:
    """Observations and targets that both carry their covariates, and the model if one was given."""

    found: Input
    targets: Targets
    covariates: tuple[Layer, ...]
    where: xr.DataArray | None
    given: fb.Model | None
    chosen: dict[str, Any]
    """The `transform` and the `scale`, if the options set them."""
    detour: Detour | None = None
    """Set if `found` and `targets` are in the system of the map, but the field is in that of the input."""
    secondary: Mapping[str, Input] | None = None
    """Other variables, in the system of the field."""

    @property
    def observed(self) -> Input:
        """The observations in the system of the field."""
        return self.found if self.detour is None else self.detour.found

    def model(self, method: str = "reml") -> fb.Model:
        """The given model, fitted if it leaves something open; or one chosen for these targets."""
        values, observed = self.observed.values, self._observed(())
        if self.given is not None and self.secondary and values is not None:
            data = {str(values.name): values, **observed.pop("secondary")}
            return self.given.fit(data, method, **observed) if self.given._omitted else self.given
        if self.given is not None:
            return self.given.fit(values, method, **observed) if self.given._omitted else self.given
        options = observed | self.chosen
        return auto_model(values, self.observed.along, target=self.target(), covariates=self._drift(), **options)

    def field(self, method: Method, derivative: Sequence[str] = (), named: bool = True) -> fb.Field:
        """The model, conditioned. One that is chosen may span time too, unless the coordinates were `named`."""
        values, solving = self.observed.values, Solving.among(vars(method))
        modelling = Modelling.among(self._observed(method.support) | self.chosen | {"covariates": self._drift()})
        if self.given is not None and self.secondary:
            return given_field(self.given, self.observed.first, modelling, solving)
        if self.given is not None:
            return fb.Field(self.given._fitted_layout(values, modelling.derivatives, modelling.support, solving))
        return chosen_field(values, self.observed.along, self.target(), named, modelling, solving, derivative)

    def _drift(self) -> list[fb.Covariate]:
        return [fb.Covariate(layer.name, layer.classes) for layer in self.covariates]

    def _observed(self, support: Sequence[str]) -> dict[str, Any]:
        found = self.observed
        given: dict[str, Any] = {
            "derivatives": found.derivatives,
            "support": dict(_support(text, found) for text in support),
        }
        given["secondary"] = {name: each.first for name, each in (self.secondary or {}).items()}
        return {name: each for name, each in given.items() if each}

    def target(self) -> dict[str, Any] | None:
        """The targets as `predict` takes them."""
        targets = self.targets
        if not targets.moved and self.detour is None:
            return None
        names = [*targets.moved, *(layer.name for layer in self.covariates)]
        asked = {
            name: fb.Cells(targets.edges[name]) if name in targets.edges else targets.points[name] for name in names
        }
        return asked if self.detour is None else self.detour.target(asked)

    def predict(self, field: fb.Field, derivative: Sequence[str], settings: dict[str, Any]) -> xr.Dataset:
        """The field at the targets."""
        target, settings = self.target(), settings if self.detour is None else self.detour.settings(settings)
        result = predict_at(field, target, {"derivative": derivative, **settings}, list(target or ()))
        return result if self.detour is None else self.detour.on_map(result)


def prepare(
    paths: Sequence[Path],
    source: Source,
    model: Path | None,
    distribution: Distribution,
    where: Where | None = None,
    mask: str | None = None,
    kind: formats.Format | None = None,
    quiet: bool = False,
) -> Job:
    """Read everything that a command needs, and say what was understood. `kind` is the format of the output."""
    chosen = choices(distribution)
    given = None if model is None else with_choices(fb.Model.load(model), chosen)
    along = _along(source, given)
    covariates = _covariates(source, given)
    masking = None if mask is None else Layer.mask(mask)
    others = layers_of(source, given)
    extras = [layer.name for layer in (*covariates, masking) if layer is not None and layer.file is None]
    extras += [layer.name for layer in others]
    found, projection = _read(paths, source, along, extras, where)
    seen = found if projection is None else reprojected(found, projection)
    if not along and where is not None and where.like is not None and (more := along_like(seen, where.like, extras)):
        found = read_input(paths, source, (*more, *found.along), extras)
        seen = found if projection is None else reprojected(found, projection)
    targets = in_place(seen) if where is None else targets_of(seen, where, extras, kind)
    if not quiet:
        click.echo(understood(found), err=True)
    seen, targets = with_covariates(_with_crs_of(seen, targets.like), targets, covariates)
    job = Job(seen, targets, covariates, wanted_cells(seen, targets, masking, covariates), given, chosen)
    secondary = read_secondary(paths, source, found, others, targets.like if projection is None else None)
    job = replace(job, secondary=secondary)
    if projection is None or where is None:
        return job
    if not _stays(found, seen, along if given else (), where):
        if found.derivatives:
            raise InputError("Observed derivatives cannot be turned into another system. Leave --to-crs out.")
        if given is not None and set(along) <= set(found.along):
            warn(f"The model's lengths are taken to be in {projection.crs.name}, as if it was fitted with --to-crs.")
        return replace(job, secondary={name: reprojected(one, projection) for name, one in secondary.items()})
    if set(targets.edges) & set(seen.plane or ()):
        raise InputError(f"--cells needs a model in the system of the map, not along {listed(found.along)}.")
    return replace(job, detour=Detour.of(found, seen, targets.points, [one.name for one in covariates], projection.crs))


def _read(
    paths: Sequence[Path], source: Source, along: tuple[str, ...], extras: list[str], where: Where | None
) -> tuple[Input, Projection | None]:
    """The observations, and the system of the map if it is another. A model may be along the axes of either."""

    def projection_of(found: Input) -> Projection | None:
        if where is not None and where.to_crs is not None:
            return Projection.named(where.to_crs)
        return None if where is None or where.like is None else of_like(found, where.like)

    pair = named_pair(along)
    try:
        found = read_input(paths, source, along, extras)
        projection = projection_of(found)
    except InputError:
        if pair is None or source.along or where is None or not (where.to_crs or where.like):
            raise
        found = read_input(paths, source, (), extras, [name for name in along if name not in pair])
        if (projection := projection_of(found)) is None or projection.crs.is_geographic != pair.geographic:
            raise
    if projection is not None and pair and not source.along and projection.crs.is_geographic == pair.geographic:
        projection = renamed(projection, pair.north, pair.east)
    return found, projection


def _stays(found: Input, seen: Input, spanned: Sequence[str], where: Where) -> bool:
    """Whether the field is in the input's system: as the names of a model say, else unless --to-crs moves it."""
    fits = [set(spanned) <= set(each.along) for each in (found, seen)]
    if fits[0] != fits[1]:
        return fits[0]
    degrees = [is_geographic(each.first[name]) for each in (found, seen) for name in (each.plane or ())[:1]]
    return where.to_crs is None or (bool(spanned) and degrees[0] != degrees[1])


def _along(source: Source, model: fb.Model | None) -> tuple[str, ...]:
    along = split(source.along)
    if model is None:
        return along
    if along and set(along) != set(places_of(model.kernel)):
        raise InputError(
            f"The model is along {listed(places_of(model.kernel))}, not {listed(along)}. Leave --along out."
        )
    return places_of(model.kernel) if named_pair(along) or not along else along


def _covariates(source: Source, model: fb.Model | None) -> tuple[Layer, ...]:
    """Those of the options, and those that a given model's trend names."""
    layers = [Layer.parse(text) for text in source.covariates]
    layers += [Layer.parse(text, classes=True) for text in source.categories]
    named = {layer.name: layer for layer in layers}
    if model is None:
        return tuple(named.values())
    needed = {term.name: term.categorical for term in terms_of(model.trend) if isinstance(term, fb.Covariate)}
    if named.keys() - needed:
        raise InputError(f"The model's trend has no {listed(named.keys() - needed)}. Fit a model with that covariate.")
    layers = [named.get(name, Layer(name)) for name in needed]
    return tuple(replace(layer, classes=layer.classes or needed[layer.name]) for layer in layers)


def _with_crs_of(found: Input, like: xr.Dataset | None) -> Input:
    """An input without a reference system is taken to be in that of its targets."""
    if like is None or grid_mappings(found.dataset):
        return found
    return found.with_coords({str(name): like.variables[name] for name in grid_mappings(like)})


def _support(text: str, found: Input) -> tuple[str, Any]:
    given, _, kind = text.partition("=")
    name = match(given, found.along, "coordinate", "The field (see --along)")
    if kind == "cells":
        return name, fb.Cells(cell_bounds(found, name))
    if kind == "interval":
        return name, fb.Interval((at := unwrapped(found.first[name])).min(), at.max())
    raise InputError(f"--support takes {name}=cells or {name}=interval, not {text!r}.")
