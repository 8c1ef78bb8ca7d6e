"""Several variables as one array, in which each is NaN where only others were observed."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import crs_of, grid_mappings
from fieldblup.geo.roles import horizontal
from fieldblup.geo.units import ratio, unit_of
from fieldblup.labelled.inputs.channels import Derivative, Derivatives, as_channels
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.coregional import Coregional, Label, entry_of, places_of, variables_of
from fieldblup.model.specification import Specification
from fieldblup.model.trend import covariate_names

SITE = "site"
"""The dimension of variables that do not share their sites."""
_OWN = "fieldblup_variables"
"""The attribute of the joined array that holds each variable's own attributes."""
_SITES = "fieldblup_sites"
"""That which says where along `SITE` each one's own sites are."""


def observed(model: Specification, data: Any, derivatives: Derivatives) -> dict[Derivative, xr.DataArray]:
    """`as_channels` for a model. The data may hold several variables if its kernel does."""
    names, variables = model.kernel.coordinates, variables_of(model.kernel)
    if variables is None:
        if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
            raise InputError("A mapping of variables needs a kernel with a Coregional. Else give one DataArray.")
        return as_channels(data, derivatives, names, model.trend)
    if derivatives:
        raise InputError("Observed `derivatives` cannot be used with several variables. Leave them out.")
    places = places_of(model.kernel)
    parts = {
        label: as_channels(one, None, places, model.trend)
        for label, one in _by_label(data, variables, places, covariate_names(model.trend)).items()
    }
    if marked := [label for label, channels in parts.items() if list(channels) != [()]]:
        raise InputError(f"{marked[0]!r} is marked as a derivative, which cannot be used with several variables.")
    arrays = {label: channels[()] for label, channels in parts.items()}
    drift = {label: covariate_names(entry_of(model.trend, label)) for label in arrays}
    return {(): joined(arrays, variables.name, places, drift)}


def _by_label(data: Any, variables: Coregional, places: Sequence[str], drift: Sequence[str]) -> dict[Label, Any]:
    """Each variable's own data. Those that the model does not name are left out."""
    name, labels = variables.name, variables.labels
    if isinstance(data, xr.Dataset) and name in data.dims and not set(labels) <= set(data.data_vars):
        data = as_channels(data, None, [*places, name]).get(())
    if isinstance(data, xr.DataArray):
        if name not in data.dims:
            raise InputError(
                f"The data have no dimension {name!r}; they have {listed(data.dims)}. Give {listed(labels)} along it, "
                "or as a Dataset or a mapping."
            )
        have = data[name].values.tolist()
        have = [one.decode() if isinstance(one, bytes) else one for one in have]
        if len(set(have)) < len(have):
            raise InputError(f"A variable occurs twice along {name!r}: {listed(have)}.")
        data = {label: data.isel({name: k}, drop=True) for k, label in enumerate(have)}
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InputError(f"Several variables come as a DataArray, a Dataset or a mapping, not {type(data).__name__}.")
    if missing := [label for label in labels if label not in data]:
        raise InputError(f"There are no observations of {listed(missing)}: the data have {listed(data)}.")
    if isinstance(data, pd.DataFrame):
        shared = [one for one in data if one in (*places, *drift) or str(data[one].dtype) == "geometry"]
        return {label: data[[*shared, label]] for label in labels}
    if isinstance(data, xr.Dataset):
        data = data.set_coords([one for one in (*places, *drift) if one in data.data_vars])
    return {label: data[label] for label in labels}


def joined(
    arrays: Mapping[Label, xr.DataArray], dim: str, places: Sequence[str], drift: Mapping[Label, Sequence[str]]
) -> xr.DataArray:
    """With the variables first: on the sites that they share, or else along `SITE` on the sites of all.

    `drift` names the covariates that each needs.
    """
    first, *others = arrays.values()
    for label, array in arrays.items():
        if dim in array.dims:
            raise InputError(f"{label!r} itself has the dimension {dim!r}, which lists the variables. Rename it.")
        if array.chunks is None and not array.notnull().any():
            raise InputError(f"There are no observations of {label!r}: every value is NaN. Leave that variable out.")
    _check_frames(arrays, places)
    carriers = {name: [one for one in arrays.values() if name in one.coords] for own in drift.values() for name in own}
    attrs = {key: one for key, one in first.attrs.items() if all(_has(other, key, one) for other in others)}
    if all(_is_alike(first, other, [*places, *carriers]) for other in others):
        values = xr.Variable.concat([one.variable.transpose(*first.dims) for one in arrays.values()], dim)
        coords = {name: some[0][name].variable for name, some in carriers.items() if some}
        coords |= {str(name): one.variable for name, one in first.coords.items() if name != dim}
        stacked = [name for name in first.dims if isinstance(first.indexes.get(name), pd.MultiIndex)]
        coords = {name: one.to_base_variable() for name, one in coords.items() if name not in stacked}
    else:
        stand_ins = {name: _any_value(some[0][name]) for name, some in carriers.items() if some}
        arrays = {
            label: one.assign_coords(
                {n: at for n, at in stand_ins.items() if n not in one.coords and n not in drift[label]}
            )
            for label, one in arrays.items()
        }
        values, coords, attrs[_SITES] = _pooled(arrays, dim, places, list(stand_ins))
    attrs[_OWN] = {label: dict(array.attrs) for label, array in arrays.items()}
    out = xr.DataArray(values.data, coords | {dim: xr.Variable(dim, list(arrays))}, values.dims, attrs=attrs)
    out.encoding = {key: one for key, one in first.encoding.items() if key == "grid_mapping"}
    return out


def _any_value(covariate: xr.DataArray) -> Any:
    """One that can stand in where a variable's trend has no use for it."""
    values = covariate.values.ravel()
    return values[np.argmax(pd.notna(values))]


def _has(array: xr.DataArray, key: str, value: Any) -> bool:
    return key in array.attrs and np.array_equal(array.attrs[key], value)


def _check_frames(arrays: Mapping[Label, xr.DataArray], places: Sequence[str]) -> None:
    planes = {label: (array, plane) for label, array in arrays.items() if (plane := horizontal(array))}
    systems = {label: one for label, (array, plane) in planes.items() if (one := crs_of(array, *plane)) is not None}
    if odd := [label for label, one in systems.items() if not one.equals(next(iter(systems.values())), True)]:
        raise InputError(f"{odd[0]!r} has another reference system than {next(iter(systems))!r}. Reproject it first.")
    for name in places:
        units = {label: unit for label, array in arrays.items() if (unit := unit_of(array[name]))}
        if odd := [k for k, unit in units.items() if ratio(unit, next(iter(units.values()))) not in (1, None)]:
            raise InputError(f"The variables give {name!r} in different units, {listed(units.values())}. Convert them.")


def _is_alike(first: xr.DataArray, other: xr.DataArray, names: Sequence[str]) -> bool:
    shared = [name for name in (*names, *first.dims) if name in first.coords and name in other.coords]
    return dict(first.sizes) == dict(other.sizes) and all(
        first[name].variable.to_base_variable().broadcast_equals(other[name].variable.to_base_variable())
        for name in shared
    )


def _pooled(
    arrays: Mapping[Label, xr.DataArray], dim: str, places: Sequence[str], drift: Sequence[str]
) -> tuple[xr.Variable, dict[str, xr.Variable], list[Array]]:
    """Observations of different variables at one position share a site, unless their covariates differ."""
    first = next(iter(arrays.values()))
    batch = {d: size for d, size in first.sizes.items() if d not in _core(first, places)}
    if SITE in batch or SITE in places:
        raise InputError(f"Variables at different sites are joined along {SITE!r}, which the data use. Rename it.")
    rows, columns = [], {name: list[Array]() for name in (*places, *drift)}
    for label, array in arrays.items():
        core = _core(array, places)
        if {d: size for d, size in array.sizes.items() if d not in core} != batch or not all(
            array.indexes[d].equals(first.indexes[d]) for d in batch if d in array.indexes and d in first.indexes
        ):
            raise InputError(
                f"Apart from {listed(places)}, {label!r} must have the dimensions and labels of "
                f"{next(iter(arrays))!r}: {listed(batch) or 'none'}. Select, align or broadcast it first."
            )
        rows.append(np.asarray(array.variable.transpose(*batch, *core)).reshape(*batch.values(), -1))
        for name, parts in columns.items():
            if name not in array.coords and name not in places:
                raise InputError(f"{label!r} has no coordinate {name!r} for the trend. Attach it to every variable.")
            if not set(array[name].dims) <= set(core):
                raise InputError(f"With variables at different sites, {name!r} cannot vary along {listed(batch)}.")
            own = array[name].variable
            own = xr.Variable(own.dims, scale_for(name, [array[name]]).labels(own) if name in places else own.values)
            parts.append(own.to_base_variable().set_dims(core).transpose(*core).values.ravel())
    flat = {name: np.concatenate(_in_one_precision(parts)) for name, parts in columns.items()}
    variable = np.repeat(np.arange(len(rows)), [row.shape[-1] for row in rows])
    site = _numbered(list(flat.values()))
    site = _numbered([site, pd.Series(site).groupby([site, variable]).cumcount().to_numpy()])
    values = np.full((len(rows), *batch.values(), site.max(initial=-1) + 1), np.nan)
    for k, row in enumerate(rows):
        values[k][..., site[variable == k]] = row
    taken = np.unique(site, return_index=True)[1]
    coords = {name: xr.Variable(SITE, one[taken], first[name].attrs) for name, one in flat.items()}
    for array in arrays.values():
        coords |= {str(name): array[name].variable for name in grid_mappings(array) if name not in coords}
    kept = {str(n): c.variable for n, c in first.coords.items() if set(c.dims) <= set(batch) and n != dim}
    return xr.Variable((dim, *batch, SITE), values), kept | coords, [site[variable == k] for k in range(len(rows))]


def _core(array: xr.DataArray, places: Sequence[str]) -> dict[Hashable, int]:
    return {d: size for d, size in array.sizes.items() if any(d in array[name].dims for name in places)}


def _in_one_precision(parts: Sequence[Array]) -> Sequence[Array]:
    """Among double precision, float32(0.1) stands for 0.1."""
    if all(part.dtype == np.float32 for part in parts):
        return parts
    spelled = []
    for part in parts:
        if part.dtype == np.float32:
            distinct, index = np.unique(part, return_inverse=True)
            part = distinct.astype(str).astype(float)[index]
        spelled.append(part)
    return spelled


def _numbered(keys: Sequence[Array]) -> Array:
    """A number for each combination, in order of appearance."""
    number = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        code, distinct = pd.factorize(key, use_na_sentinel=False)
        number = pd.factorize(number * len(distinct) + code)[0]
    return number


def own_sites(together: xr.DataArray, code: int, data: xr.DataArray, places: Sequence[str]) -> xr.Variable:
    """For each site of one variable's own `data`, its flat place among the variables and sites of all."""
    core = _core(together, places)
    size = math.prod(core.values())
    if _SITES in together.attrs:
        core = _core(data, places)
    index = together.attrs[_SITES][code] if _SITES in together.attrs else np.arange(size)
    return xr.Variable(tuple(core), code * size + index.reshape(tuple(core.values())))


def described_as(data: xr.DataArray, variables: Coregional | None, result: xr.Dataset) -> xr.DataArray:
    """The array whose name and units a result takes: those of its variable, if it has just one."""
    if variables is None or _OWN not in data.attrs or variables.name not in result.coords:
        return data
    if len(labels := np.unique(result[variables.name].values).tolist()) != 1:
        return data
    return data.drop_attrs(deep=False).assign_attrs(data.attrs[_OWN][labels[0]]).rename(str(labels[0]))


def with_units(result: xr.Dataset, data: xr.DataArray, variables: Coregional | None) -> xr.Dataset:
    """Where the variables of a result differ in their units, the coordinate `units` tells them."""
    if variables is None or variables.name not in result.coords or "units" in (*data.attrs, *result.variables):
        return result
    labels = result[variables.name]
    units = [str(data.attrs.get(_OWN, {}).get(one, {}).get("units", "")) for one in labels.values.ravel().tolist()]
    if len(set(units)) < 2:
        return result
    return result.assign_coords(units=(labels.dims, np.reshape(units, labels.shape)))
