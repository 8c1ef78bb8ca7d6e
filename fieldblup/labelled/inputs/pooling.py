"""Arrays that each lie on sites of their own, pooled into one list of sites.

`side_by_side` pools different variables, and `joined` pools the sources of one variable. Both list the sites of all
arrays one after the other, number those that are equal, and keep one of each number.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import crs_of, grid_mappings
from fieldblup.geo.roles import horizontal
from fieldblup.geo.units import ratio, unit_of
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.coregional import Label

SITE = "site"
"""The dimension along which pooled sites lie."""


class PooledVariables(NamedTuple):
    """Several variables on one list of sites."""

    values: xr.Variable
    """Along the variables, the batch and `SITE`. A variable is NaN at the sites of the others."""
    coords: dict[str, xr.Variable]
    sites: list[Array]
    """For each variable, where along `SITE` its own sites are."""


def joined(arrays: Sequence[xr.DataArray], along: Sequence[str]) -> xr.DataArray:
    """One variable from several sources, as points along `SITE`, with the name and attributes of the first.

    A value that several have at one position counts once. Gaps, and values without a position, are left out.
    """
    first = arrays[0]
    for array in arrays:
        if not set(along) <= set(array.coords) or set(array.dims) != set(site_dims(array, along)):
            raise InputError(
                f"{first.name!r} is in several files, so each must have it along {listed(along)} alone. Choose one, as "
                f"in --secondary {first.name}=FILE."
            )
    check_same_frame({f"source {k} of {first.name}": array for k, array in enumerate(arrays, 1)}, along)

    columns = _columns(arrays, along, ())
    parts = [array.values.ravel() for array in arrays]
    keys = [*columns.values(), _concatenated(parts)]
    complete = np.flatnonzero(np.all([pd.notna(key) for key in keys], axis=0))
    kept = complete[_first_of_each(_numbered([key[complete] for key in keys]))]

    coords = _site_coords(arrays, columns, kept)
    return xr.DataArray(np.concatenate(parts)[kept], coords, SITE, name=first.name, attrs=first.attrs)


def side_by_side(
    arrays: Mapping[Label, xr.DataArray], dim: str, places: Sequence[str], covariates: Sequence[str]
) -> PooledVariables:
    """Several variables along the new dimension `dim`, on the sites of all.

    Observations of different variables at one position share a site, unless their covariates differ.
    """
    batch = _common_batch(arrays, places, covariates)
    variables = list(arrays.values())
    columns = _columns(variables, places, covariates)
    rows = [_sites_last(array, batch, places) for array in variables]
    variable = np.repeat(np.arange(len(rows)), [row.shape[-1] for row in rows])

    # A variable's second reading at a position needs a second site there.
    position = _numbered(list(columns.values()))
    repeat = pd.Series(position).groupby([position, variable]).cumcount().to_numpy()
    site = _numbered([position, repeat])
    sites = [site[variable == k] for k in range(len(rows))]

    values = np.full((len(rows), *batch.values(), site.max(initial=-1) + 1), np.nan)
    for k, row in enumerate(rows):
        values[k][..., sites[k]] = row

    coords = {
        str(name): coord.variable
        for name, coord in variables[0].coords.items()
        if set(coord.dims) <= set(batch) and name != dim
    }
    coords |= _site_coords(variables, columns, _first_of_each(site))
    return PooledVariables(xr.Variable((dim, *batch, SITE), values), coords, sites)


def site_dims(array: xr.DataArray, places: Sequence[str]) -> dict[Hashable, int]:
    """The dimensions that the coordinates `places` lie along, with their sizes."""
    spanned = {dim for name in places for dim in array[name].dims}
    return {dim: size for dim, size in array.sizes.items() if dim in spanned}


def check_same_frame(arrays: Mapping[Label, xr.DataArray], places: Sequence[str]) -> None:
    """Refuse arrays whose positions are in different reference systems or units."""
    systems = {}
    for label, array in arrays.items():
        plane = horizontal(array)
        system = crs_of(array, *plane) if plane else None
        if system is not None:
            systems[label] = system
    for label, system in systems.items():
        first = next(iter(systems))
        if not system.equals(systems[first], ignore_axis_order=True):
            raise InputError(f"{label!r} has another reference system than {first!r}. Reproject it first.")

    for name in places:
        stated = [unit_of(array[name]) for array in arrays.values()]
        units = [unit for unit in stated if unit]
        if any(ratio(unit, units[0]) not in (1, None) for unit in units):
            raise InputError(f"The variables give {name!r} in different units, {listed(units)}. Convert them.")


def _common_batch(
    arrays: Mapping[Label, xr.DataArray], places: Sequence[str], covariates: Sequence[str]
) -> dict[Hashable, int]:
    """The sizes of the other dimensions than those of the sites. The arrays must agree on them and their labels."""
    first_label, first = next(iter(arrays.items()))
    batch = _batch_dims(first, places)
    if SITE in batch or SITE in places:
        raise InputError(f"Variables at different sites are joined along {SITE!r}, which the data use. Rename it.")
    for label, array in arrays.items():
        labelled = [dim for dim in batch if dim in array.indexes and dim in first.indexes]
        same_labels = all(array.indexes[dim].equals(first.indexes[dim]) for dim in labelled)
        if _batch_dims(array, places) != batch or not same_labels:
            raise InputError(
                f"Apart from {listed(places)}, {label!r} must have the dimensions and labels of "
                f"{first_label!r}: {listed(batch) or 'none'}. Select, align or broadcast it first."
            )
        for name in covariates:
            if name not in array.coords:
                raise InputError(f"{label!r} has no coordinate {name!r} for the trend. Attach it to every variable.")
            if set(array[name].dims) & set(batch):
                raise InputError(f"With variables at different sites, {name!r} cannot vary along {listed(batch)}.")
    return batch


def _batch_dims(array: xr.DataArray, places: Sequence[str]) -> dict[Hashable, int]:
    spanned = site_dims(array, places)
    return {dim: size for dim, size in array.sizes.items() if dim not in spanned}


def _sites_last(array: xr.DataArray, batch: Mapping[Hashable, int], places: Sequence[str]) -> Array:
    """The values, with the batch first and all sites along one last dimension."""
    ordered = array.variable.transpose(*batch, *site_dims(array, places))
    return np.asarray(ordered).reshape(*batch.values(), -1)


def _columns(arrays: Sequence[xr.DataArray], places: Sequence[str], covariates: Sequence[str]) -> dict[str, Array]:
    """Each coordinate and covariate at every site, one array after the other."""
    columns = {}
    for name in (*places, *covariates):
        parts = []
        for array in arrays:
            coord = array[name]
            labels = scale_for(name, [coord]).labels(coord.variable) if name in places else coord.values
            sizes = site_dims(array, places)
            at_sites = xr.Variable(coord.dims, labels).set_dims(sizes).transpose(*sizes)
            parts.append(at_sites.values.ravel())
        columns[name] = _concatenated(parts)
    return columns


def _concatenated(parts: Sequence[Array]) -> Array:
    """The parts as one array. Among double precision, float32(0.1) stands for 0.1."""
    if all(part.dtype == np.float32 for part in parts):
        return np.concatenate(parts)
    return np.concatenate([_as_written(part) if part.dtype == np.float32 else part for part in parts])


def _as_written(singles: Array) -> Array:
    """The numbers in double precision that have the same decimal digits."""
    distinct, index = np.unique(singles, return_inverse=True)
    return np.asarray(distinct.astype(str).astype(float)[index])


def _numbered(keys: Sequence[Array]) -> Array:
    """A number for each combination of the keys, in order of appearance."""
    number = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        code, distinct = pd.factorize(key, use_na_sentinel=False)
        number = pd.factorize(number * len(distinct) + code)[0]
    return number


def _first_of_each(numbers: Array) -> Array:
    return np.unique(numbers, return_index=True)[1]


def _site_coords(arrays: Sequence[xr.DataArray], columns: Mapping[str, Array], kept: Array) -> dict[str, xr.Variable]:
    """The coordinates of the sites that are kept, and the reference system."""
    coords = {name: xr.Variable(SITE, column[kept], arrays[0][name].attrs) for name, column in columns.items()}
    for array in arrays:
        for name in grid_mappings(array):
            coords.setdefault(str(name), array[name].variable)
    return coords
