"""Covariates and secondary variables, brought to the observations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import xarray as xr

from fieldblup.errors import InputError, listed, refusal
from fieldblup.geo.crs import grid_mappings
from fieldblup.geo.frame import Frame, source_of
from fieldblup.geo.points import has_geometry
from fieldblup.geo.sampling import at_positions
from fieldblup.labelled.auto.secondary import by_name
from fieldblup.labelled.inputs.channels import OneVariable, matched
from fieldblup.labelled.inputs.frames import as_data
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Secondary
from fieldblup.labelled.targets.along import Target, names_in
from fieldblup.labelled.targets.placed import Layers
from fieldblup.model.kernels.coregional import Label
from fieldblup.model.trend import Covariate, terms_of


def layers_of(covariates: object, model: Model | None = None) -> Layers:
    """The covariates of a call, each with its raster if it has one. With a given model, they are those of its trend."""
    layers = _listed_layers(covariates)
    if model is None:
        return layers
    rasters = {covariate.name: raster for covariate, raster in layers.items()}
    terms = {term.name: term for term in terms_of(model.trend) if isinstance(term, Covariate)}
    if unknown := [name for name in rasters if name not in terms]:
        raise InputError(
            f"The model's trend has no {listed(unknown)}. With a `model`, covariates belong in its trend, as in "
            f"Covariate({unknown[0]!r}); or fit a model with that covariate."
        )
    return {term: rasters.get(name) for name, term in terms.items()}


def _listed_layers(given: object) -> dict[Covariate, xr.DataArray | None]:
    if given is None:
        return {}
    if isinstance(given, str | Covariate):
        return {_as_covariate(given): None}
    if isinstance(given, Mapping):
        for name, raster in given.items():
            if not isinstance(raster, xr.DataArray | None):
                raise InputError(f"The covariate {name!r} must be a DataArray, not {type(raster).__name__}.")
        return {_as_covariate(name): raster for name, raster in given.items()}
    if isinstance(given, xr.DataArray) or not isinstance(given, Iterable):
        raise InputError(
            "`covariates` takes the names of coordinates, and mappings from names to rasters, as in "
            f"['soil', {{'height': terrain}}]; not {type(given).__name__}."
        )
    layers: dict[Covariate, xr.DataArray | None] = {}
    for part in given:
        layers |= _listed_layers(part)
    return layers


def _as_covariate(name: object) -> Covariate:
    if isinstance(name, Covariate):
        return name
    if not isinstance(name, str):
        raise InputError(f"The name of a covariate is text, not {name!r}.")
    return Covariate(name)


def covariates_at_observations(frame: Frame, layers: Layers, target: Target) -> dict[str, xr.Variable]:
    """Those that the data do not have as coordinates: each from its own raster, or else from the target's."""
    sampled = {}
    for covariate, raster in layers.items():
        if raster is None and covariate.name not in frame.data.coords:
            raster = _in_target(covariate.name, frame, target)
        if raster is not None:
            sampled[covariate.name] = _at_observations(frame, covariate, raster)
    return sampled


def _in_target(name: str, frame: Frame, target: Target) -> xr.DataArray:
    layer = target[name] if name in names_in(target) else None
    if isinstance(layer, xr.DataArray):
        return layer
    raise refusal(
        f"The data have no coordinate {name!r} for the trend, nor have the targets a raster of it.",
        python=f"They have {listed(frame.data.coords)}. Attach it with `assign_coords`, or give it in `covariates`.",
        command=f"Give {name}=FILE.",
    )


def _at_observations(frame: Frame, covariate: Covariate, raster: xr.DataArray) -> xr.Variable:
    name = covariate.name
    what = f"The covariate {name!r}"
    layer = at_positions(raster, frame, what, covariate.categorical)
    if layer is None:
        raise refusal(
            f"{name!r} is known only at other points than the observations.",
            python="Give a raster of it in `covariates`, or attach it to the data with `assign_coords`.",
            command=f"Give a raster of it as {name}=FILE, or a --like file that has it.",
        )
    values = matched(layer, frame.data.sizes, frame.data.indexes, what).to_base_variable()
    _check_observed(frame, name, values, raster)
    attrs = {"units": values.attrs["units"]} if "units" in values.attrs else {}
    return xr.Variable(values.dims, values.values, attrs)


def _check_observed(frame: Frame, name: str, values: xr.Variable, raster: xr.DataArray) -> None:
    if not values.isnull().any():
        return
    lacking = int((values.isnull() & frame.data.variable.notnull()).sum())
    if not lacking:
        return
    cause = f"{lacking} observations in {frame.source} have no {name!r}: it has gaps there, or does not cover them."
    if foreign := frame.foreign_system(raster):
        cause += f" They differ in their projection or datum: {source_of(raster, name)} is in {foreign.crs.name}."
    raise refusal(
        cause,
        python="Fill its gaps with `blup.fill`, or leave those observations out.",
        command="Fill its gaps (fieldblup fill), or leave those observations out.",
    )


def secondary_in(frame: Frame, field_frame: Frame, secondary: Secondary) -> dict[Label, OneVariable]:
    """Other variables under the names and in the system of the field. One that states no system is in the data's."""
    placed: dict[Label, OneVariable] = {}
    for label, given in by_name(secondary).items():
        if has_geometry(given) and frame.plane is not None:
            given = as_data(given, None)
        if isinstance(given, xr.DataArray):
            given = _variable_in(frame, field_frame, given, f"The secondary variable {label!r}")
        placed[label] = given
    return placed


def _variable_in(frame: Frame, field_frame: Frame, array: xr.DataArray, what: str) -> xr.DataArray:
    if field_frame is frame or frame.foreign_system(array) is not None:
        return field_frame.taken_in(array, what)
    array = frame.taken_in(array, what)
    if not grid_mappings(array):
        array = array.assign_coords(frame.system_coords)
    assert field_frame.projection is not None  # it was moved there
    return Frame(array, frame.along).moved_to(field_frame.projection).held()
