"""`blup.fill` and `blup.interp` for a Dataset, variable by variable."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import xarray as xr

from fieldblup.calls import arrays
from fieldblup.calls.frames import frame_of_map
from fieldblup.calls.layers import layers_of
from fieldblup.calls.options import INTERP_GROUPS, Along, CallOptions, as_model, as_names
from fieldblup.errors import InputError, listed
from fieldblup.geo import grids
from fieldblup.geo.links import LINKS, linked, with_links
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Placing, Predicting, split_keywords
from fieldblup.labelled.targets.along import TargetLike, adopted_target, as_target, asked_of
from fieldblup.labelled.targets.outputs import OUTPUTS, PREDICTION, STANDARD_ERROR, asked_for
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import places_of, variables_of
from fieldblup.model.trend import covariate_names

Models: TypeAlias = Model | Kernel | Mapping[str, Model | Kernel | None] | None
"""One for all variables, or one for each."""

_PER_VARIABLE = ("fieldblup_model", "notes")
"""The attributes of a result that differ between variables."""


def fill(dataset: xr.Dataset, models: Models, along: Along, keywords: Mapping[str, object]) -> xr.Dataset:
    dataset = _with_coordinates(dataset, models, along, keywords)
    names = _named_along(models, along) or default_along(_widest(dataset))
    variables = _Variables.of(dataset, names, models, keywords)
    return variables.each(lambda array, model, given: arrays.fill(array, model, along, given), moved=())


def interp(
    dataset: xr.Dataset, target: TargetLike, models: Models, along: Along, keywords: Mapping[str, object]
) -> xr.Dataset:
    dataset = _with_coordinates(dataset, models, along, keywords)
    given, coords = split_keywords(keywords, INTERP_GROUPS, dataset)
    placing = Placing.among(given)
    first_model = as_model(_first(models))
    options = CallOptions(first_model, as_names(along) if first_model is None else None, placing=placing)
    covariates = [covariate.name for covariate in layers_of(given.get("covariates"))]
    mapped = frame_of_map(_widest(dataset), target, coords, options, covariates)
    observed = mapped.moved_from or mapped
    variables = _Variables.of(dataset, observed.along, models, keywords)

    asked = {*asked_of(mapped.data, adopted_target(mapped, as_target(target, mapped.data))), *coords}
    if placing.refine:
        asked |= set(observed.along)
    if placing.resolution is not None or mapped.moved_from is not None:
        asked |= set(observed.plane or ())
    moved = {dim for name in observed.along if name in asked for dim in dataset[name].dims}

    shared: dict[str, object] = {}
    if placing.resolution is not None and target is None and not placing.refine:
        anywhere = frame_of_map(variables.observed_anywhere(), target, coords, options, covariates)
        shared = {**grids.covering(anywhere, placing.resolution), **coords, "resolution": None}
    return variables.each(lambda array, model, given: arrays.interp(array, target, model, along, given | shared), moved)


@dataclass(frozen=True, eq=False)
class _Variables:
    """The variables of a Dataset that lie along the coordinates."""

    dataset: xr.Dataset
    values: Mapping[Hashable, xr.DataArray]
    derivatives: Mapping[str, xr.DataArray]
    models: Models
    keywords: Mapping[str, object]

    @classmethod
    def of(
        cls, dataset: xr.Dataset, along: Collection[str], models: Models, keywords: Mapping[str, object]
    ) -> _Variables:
        values = {}
        derivatives = {}
        for name, array in dataset.data_vars.items():
            if array.dtype.kind not in "iuf" or not set(along) <= {*array.coords, *array.dims}:
                continue
            if order := array.attrs.get("derivative"):
                derivatives[order] = array
            else:
                values[name] = array
        if not values or (derivatives and len(values) > 1):
            needed = "exactly one variable beside its derivatives" if derivatives else "a numeric variable"
            raise InputError(
                f"The Dataset needs {needed} with the coordinates {listed(along)}; it has {listed(dataset.data_vars)}."
            )
        if isinstance(models, Mapping) and (unknown := [name for name in models if name not in values]):
            raise InputError(f"`model` names {listed(unknown)}, but the variables to predict are {listed(values)}.")
        _check_free_names(dataset, values, keywords)
        return cls(dataset, values, derivatives, models, keywords)

    def observed_anywhere(self) -> xr.DataArray:
        """An array that has a value wherever any variable has one, so that all get one grid."""
        widest = max(self.values.values(), key=lambda array: array.ndim)
        has_value = xr.Variable((), False)
        for array in self.values.values():
            present = array.variable.notnull()
            has_value = has_value | present.any([dim for dim in present.dims if dim not in widest.dims])
        return widest.copy(data=widest.variable.fillna(0).where(has_value).transpose(*widest.dims).data)

    def each(
        self, krige: Callable[[xr.DataArray, object, dict[str, object]], xr.Dataset], moved: Collection[Hashable]
    ) -> xr.Dataset:
        """Krige each, and pass on the other variables that do not lie along a `moved` dimension."""
        results = []
        for name, array in self.values.items():
            model = self.models.get(str(name)) if isinstance(self.models, Mapping) else self.models
            try:
                result = krige(array, model, {**self._beside(name, model), **self.keywords})
            except InputError as error:
                raise type(error)(f"Variable {name!r}: {error}") from error
            results.append(_renamed(result, name))
        merged = xr.merge(results, compat="override", join="exact", combine_attrs="drop_conflicts")
        merged.attrs = self.dataset.attrs | merged.attrs
        others = self.dataset.drop_vars(self.values).drop_dims(moved)
        coords = {name: coord for name, coord in others.coords.variables.items() if name not in merged.variables}
        merged = merged.assign_coords(coords).assign({name: array.variable for name, array in others.items()})
        return with_links(merged, self.dataset)

    def _beside(self, name: Hashable, model: Model | Kernel | None) -> dict[str, object]:
        """What else of the Dataset a variable's model is about: its other variables, or its derivatives."""
        kernel = getattr(model, "kernel", model)
        several = variables_of(kernel) if isinstance(kernel, Kernel) else None
        if several is not None and several.name not in self.values[name].dims:
            others = {label: array for label, array in self.values.items() if label != name}
            return {"secondary": {label: array for label, array in others.items() if label in several.labels}}
        return {"derivatives": self.derivatives} if self.derivatives else {}


def _with_coordinates(dataset: xr.Dataset, models: Models, along: Along, keywords: Mapping[str, object]) -> xr.Dataset:
    """The data with their positions, covariates, bounds and reference system as coordinates."""
    names = [*_named_along(models, along)]
    names += [name for name in keywords if name not in Placing.names()]
    names += [covariate.name for covariate in layers_of(keywords.get("covariates"))]
    for model in models.values() if isinstance(models, Mapping) else [models]:
        if isinstance(model, Model):
            names += covariate_names(model.trend)
    for variable in dataset.variables.values():
        names += linked(variable, *LINKS)
    names += horizontal(dataset.set_coords(list(dataset.data_vars))) or ()
    return dataset.set_coords([name for name in names if name in dataset.data_vars])


def _first(models: Models) -> Model | Kernel | None:
    return next(iter(models.values()), None) if isinstance(models, Mapping) else models


def _named_along(models: Models, along: Along) -> tuple[str, ...]:
    model = as_model(_first(models))
    return as_names(along) or (() if model is None else places_of(model.kernel))


def _widest(dataset: xr.Dataset) -> xr.DataArray:
    if not dataset.data_vars:
        raise InputError("The Dataset has no data variable to predict.")
    return max(dataset.data_vars.values(), key=lambda array: array.ndim)


def _check_free_names(dataset: xr.Dataset, names: Collection[Hashable], keywords: Mapping[str, object]) -> None:
    levels = Predicting.among({**keywords, "error": True})
    for output in asked_for(levels)[1:]:
        if taken := [name for name in names if output.beside(name) in dataset.variables]:
            what = "a standard error" if output == STANDARD_ERROR else f"the {output.name}"
            raise InputError(f"The Dataset already has {what} of {listed(taken)}. Drop it, or select variables.")


def _renamed(result: xr.Dataset, name: Hashable) -> xr.Dataset:
    """The result under the variable's name, which also takes the record of its model."""
    new_names = {output: OUTPUTS[str(output)].beside(name) for output in result.data_vars}
    attrs = result[PREDICTION.name].attrs
    attrs |= {key: result.attrs[key] for key in _PER_VARIABLE if key in result.attrs}
    if ancillary := [str(new) for new in new_names.values() if new != name]:
        attrs["ancillary_variables"] = " ".join(ancillary)
    return result.rename_vars(new_names)
