"""Several variables as one array, in which each is NaN where only others were observed.

The array remembers each variable's own attributes and sites, so that results can be given back in those terms.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import refusals
from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.channels import Channels, Data, Derivatives, as_channels
from fieldblup.labelled.inputs.pooling import check_same_frame, side_by_side, site_dims
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.coregional import Coregional, Label, entry_of, places_of, variables_of
from fieldblup.model.specification import Specification
from fieldblup.model.trend import covariate_names
from fieldblup.refusals import Feature

_ATTRS_BY_VARIABLE = "fieldblup_variables"
"""The attribute of the array that holds each variable's own attributes."""
_SITES_BY_VARIABLE = "fieldblup_sites"
"""The attribute that says where each variable's own sites are, if the sites were pooled."""


def observed(model: Specification, data: Data, derivatives: Derivatives) -> Channels:
    """`as_channels` for a model. The data may hold several variables if its kernel does."""
    variables = variables_of(model.kernel)
    if variables is None:
        if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
            raise InputError("A mapping of variables needs a kernel with a Coregional. Else give one DataArray.")
        return as_channels(data, derivatives, model.kernel.coordinates, model.trend)
    if derivatives:
        refusals.check(Feature.SEVERAL_VARIABLES, Feature.OBSERVED_DERIVATIVES)

    places = places_of(model.kernel)
    arrays = {}
    for label, given in _by_label(data, variables, places, covariate_names(model.trend)).items():
        channels = as_channels(given, None, places, model.trend)
        if list(channels) != [()]:
            marked = {Feature.OBSERVED_DERIVATIVES: f"{label!r}, which is marked as a derivative,"}
            refusals.check(Feature.SEVERAL_VARIABLES, beside=marked)
        arrays[label] = channels[()]
    covariates = {label: covariate_names(entry_of(model.trend, label)) for label in arrays}
    return {(): _as_one_array(arrays, variables.name, places, covariates)}


def _by_label(data: Data, variables: Coregional, places: Sequence[str], covariates: Sequence[str]) -> dict[Label, Data]:
    """Each variable's own data. Those that the model does not name are left out."""
    dim = variables.name
    labels = variables.labels
    if isinstance(data, xr.Dataset) and dim in data.dims and not set(labels) <= set(data.data_vars):
        data = as_channels(data, None, [*places, dim]).get(())
    if isinstance(data, xr.DataArray):
        data = _split_along(data, variables)
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InputError(f"Several variables come as a DataArray, a Dataset or a mapping, not {type(data).__name__}.")
    if missing := [label for label in labels if label not in data]:
        raise InputError(f"There are no observations of {listed(missing)}: the data have {listed(data)}.")

    coordinates = (*places, *covariates)
    if isinstance(data, pd.DataFrame):
        shared = [column for column in data if column in coordinates or str(data[column].dtype) == "geometry"]
        return {label: data[[*shared, label]] for label in labels}
    if isinstance(data, xr.Dataset):
        dataset = data.set_coords([name for name in coordinates if name in data.data_vars])
        return {label: dataset[label] for label in labels}
    entries: dict[Hashable, Data] = dict(data.items())
    return {label: entries[label] for label in labels}


def _split_along(data: xr.DataArray, variables: Coregional) -> dict[Label, xr.DataArray]:
    """An array's slices along the dimension that lists the variables."""
    dim = variables.name
    if dim not in data.dims:
        raise InputError(
            f"The data have no dimension {dim!r}; they have {listed(data.dims)}. Give {listed(variables.labels)} along "
            "it, or as a Dataset or a mapping."
        )
    labels = [label.decode() if isinstance(label, bytes) else label for label in data[dim].values.tolist()]
    if len(set(labels)) < len(labels):
        raise InputError(f"A variable occurs twice along {dim!r}: {listed(labels)}.")
    return {label: data.isel({dim: k}, drop=True) for k, label in enumerate(labels)}


def _as_one_array(
    arrays: Mapping[Label, xr.DataArray], dim: str, places: Sequence[str], covariates: Mapping[Label, Sequence[str]]
) -> xr.DataArray:
    """The variables along a first dimension `dim`: on the sites that they share, or else on the pooled sites of all.

    `covariates` names those that each variable's trend needs.
    """
    for label, array in arrays.items():
        if dim in array.dims:
            raise InputError(f"{label!r} itself has the dimension {dim!r}, which lists the variables. Rename it.")
        if array.chunks is None and not array.notnull().any():
            raise InputError(f"There are no observations of {label!r}: every value is NaN. Leave that variable out.")
    check_same_frame(arrays, places)

    first, *others = arrays.values()
    attrs = {key: value for key, value in first.attrs.items() if all(_has_attr(other, key, value) for other in others)}
    attached = _attached_covariates(arrays, covariates)
    if all(_share_sites(first, other, [*places, *attached]) for other in others):
        values = xr.Variable.concat([array.variable.transpose(*first.dims) for array in arrays.values()], dim)
        coords = _shared_coords(first, attached, dim)
    else:
        completed = {label: _with_stand_ins(array, attached, covariates[label]) for label, array in arrays.items()}
        values, coords, sites = side_by_side(completed, dim, places, list(attached))
        attrs[_SITES_BY_VARIABLE] = sites
    attrs[_ATTRS_BY_VARIABLE] = {label: dict(array.attrs) for label, array in arrays.items()}
    coords[dim] = xr.Variable(dim, list(arrays))

    together = xr.DataArray(values.data, coords, values.dims, attrs=attrs)
    if "grid_mapping" in first.encoding:
        together.encoding["grid_mapping"] = first.encoding["grid_mapping"]
    return together


def _has_attr(array: xr.DataArray, key: str, value: Array) -> bool:
    return key in array.attrs and np.array_equal(array.attrs[key], value)


def _attached_covariates(
    arrays: Mapping[Label, xr.DataArray], covariates: Mapping[Label, Sequence[str]]
) -> dict[str, xr.Variable]:
    """Each covariate that a trend needs, from the first variable that has it."""
    attached: dict[str, xr.Variable] = {}
    for names in covariates.values():
        for name in names:
            for array in arrays.values():
                if name in array.coords:
                    attached.setdefault(name, array[name].variable)
    return attached


def _share_sites(first: xr.DataArray, other: xr.DataArray, names: Sequence[str]) -> bool:
    """Whether two arrays have the same sizes, and agree in their dimensions' labels and in the coordinates `names`."""
    if dict(first.sizes) != dict(other.sizes):
        return False
    compared = [name for name in (*names, *first.dims) if name in first.coords and name in other.coords]
    return all(
        first[name].variable.to_base_variable().broadcast_equals(other[name].variable.to_base_variable())
        for name in compared
    )


def _shared_coords(first: xr.DataArray, covariates: Mapping[str, xr.Variable], dim: str) -> dict[str, xr.Variable]:
    """The coordinates of variables that share their sites. Of a MultiIndex, only the levels stay."""
    coords = dict(covariates)
    coords |= {str(name): coord.variable for name, coord in first.coords.items() if name != dim}
    stacked = [name for name in first.dims if isinstance(first.indexes.get(name), pd.MultiIndex)]
    return {name: coord.to_base_variable() for name, coord in coords.items() if name not in stacked}


def _with_stand_ins(array: xr.DataArray, covariates: Mapping[str, xr.Variable], needed: Sequence[str]) -> xr.DataArray:
    """The array, with some valid value for each covariate that it lacks and that its own trend does not use."""
    stand_ins = {}
    for name, covariate in covariates.items():
        if name not in array.coords and name not in needed:
            values = covariate.values.ravel()
            stand_ins[name] = values[np.argmax(pd.notna(values))]
    return array.assign_coords(stand_ins)


def sites_of_variable(together: xr.DataArray, code: int, data: xr.DataArray, places: Sequence[str]) -> xr.Variable:
    """For each site of one variable's own `data`, its flat place among the variables and sites of all."""
    sizes = site_dims(together, places)
    count = math.prod(sizes.values())
    index = np.arange(count)
    if _SITES_BY_VARIABLE in together.attrs:
        sizes = site_dims(data, places)
        index = together.attrs[_SITES_BY_VARIABLE][code]
    return xr.Variable(tuple(sizes), code * count + index.reshape(tuple(sizes.values())))


def described_as(data: xr.DataArray, variables: Coregional | None, result: xr.Dataset) -> xr.DataArray:
    """The array whose name and units a result takes: those of its variable, if it has just one."""
    if variables is None or _ATTRS_BY_VARIABLE not in data.attrs or variables.name not in result.coords:
        return data
    labels = np.unique(result[variables.name].values).tolist()
    if len(labels) != 1:
        return data
    attrs = data.attrs[_ATTRS_BY_VARIABLE][labels[0]]
    return data.drop_attrs(deep=False).assign_attrs(attrs).rename(str(labels[0]))


def with_units(result: xr.Dataset, data: xr.DataArray, variables: Coregional | None) -> xr.Dataset:
    """Where the variables of a result differ in their units, the coordinate `units` tells them."""
    if variables is None or variables.name not in result.coords or "units" in (*data.attrs, *result.variables):
        return result
    labels = result[variables.name]
    attrs = data.attrs.get(_ATTRS_BY_VARIABLE, {})
    units = [str(attrs.get(label, {}).get("units", "")) for label in labels.values.ravel().tolist()]
    if len(set(units)) < 2:
        return result
    return result.assign_coords(units=(labels.dims, np.reshape(units, labels.shape)))
