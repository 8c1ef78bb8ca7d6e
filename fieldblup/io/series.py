"""Several files on the same positions as one series."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import xarray as xr
from dask.tokenize import tokenize

from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import grid_mappings
from fieldblup.geo.links import BOUNDS, linked
from fieldblup.geo.roles import is_time

FILE = "file"
"""The dimension of a series whose files have no time."""


def joined(parts: Sequence[xr.Dataset], paths: Sequence[Path]) -> xr.Dataset:
    """Along their time, in its order; or along `file`, in the order given, if they have no time."""
    dim = _series_dim(parts)
    for part, path in zip(parts[1:], paths[1:], strict=True):
        if differences := _differences(parts[0], part, dim):
            raise InputError(
                f"{paths[0]} and {path} cannot be joined along {dim!r}: they differ in {listed(differences)}."
            )
    if dim == FILE:
        parts = [part.assign_coords({FILE: str(path)}) for part, path in zip(parts, paths, strict=True)]
    try:
        series = _concatenated(parts, dim)
        if dim not in series.indexes:
            return series
        index = series.indexes[dim]
        if dim != FILE and not index.is_monotonic_increasing:
            series = series.sortby(dim)
    except (TypeError, ValueError) as error:
        raise InputError(f"{paths[0]} and the other files cannot be joined along {dim!r}: {error}") from error
    if index.has_duplicates:
        raise InputError(f"The files overlap: several have {dim} = {index[index.duplicated()][0]}. Leave one out.")
    return series


def _concatenated(parts: Sequence[xr.Dataset], dim: Hashable) -> xr.Dataset:
    first = parts[0]
    is_new_dim = dim not in first.dims
    varying = [
        name
        for name in _of_each_file(first, dim)
        if not all(first.variables[name].equals(part.variables[name]) for part in parts)
    ]
    series = xr.concat(
        parts,
        dim,
        data_vars="all" if is_new_dim else "minimal",
        coords=varying or "minimal",
        compat="override",
        join="exact",
    )
    if is_new_dim:
        series = series.assign_coords({dim: [part[dim].values[()] for part in parts]})
    series[dim].attrs = first[dim].attrs
    series[dim].encoding = first[dim].encoding
    return series


def _series_dim(parts: Sequence[xr.Dataset]) -> Hashable:
    """The dimension or the single value of time, if it differs between the files."""
    first = parts[0]
    times = [name for name in first.coords if is_time(first[name]) or str(name).lower() in ("time", "year")]
    bounds = {ends for name in times for ends in linked(first.variables[name], *BOUNDS)}
    times = [name for name in times if name not in bounds and first[name].ndim < 2]
    for name in sorted(times, key=lambda name: name not in first.dims):
        time = first[name]
        if time.size > 1 or not all(name in part.coords and time.equals(part[name]) for part in parts):
            return time.dims[0] if time.dims else name
    return FILE


def _of_each_file(part: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The coordinates that may differ between the files: single values, and the bounds of the time."""
    bounds = linked(part.variables[dim], *BOUNDS) if dim in part.coords else []
    return [name for name, coord in part.coords.variables.items() if name != dim and (not coord.ndim or name in bounds)]


def _differences(first: xr.Dataset, other: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The variables that are not in both, are in other units, or should be the same in every file and are not."""
    differences = list(first.variables.keys() ^ other.variables.keys())
    may_differ = {dim, *_of_each_file(first, dim)}
    if dim not in first.dims:
        may_differ.update(first.data_vars)
    for name, ours in first.variables.items():
        if name not in other.variables:
            continue
        theirs = other.variables[name]
        if name in grid_mappings(first):
            agrees = tokenize(ours.attrs) == tokenize(theirs.attrs)
        elif name in may_differ or dim in ours.dims:
            agrees = ours.dims == theirs.dims
        else:
            agrees = ours.equals(theirs)
        if not agrees or ours.attrs.get("units") != theirs.attrs.get("units"):
            differences.append(name)
    return differences
