"""Several files on the same positions as one series."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import xarray as xr
from dask.tokenize import tokenize

from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import grid_mappings
from fieldblup.geo.links import BOUNDS, linked
from fieldblup.geo.roles import is_time

_FILE = "file"


def joined(parts: Sequence[xr.Dataset], paths: Sequence[Path]) -> xr.Dataset:
    """Along their time, in its order; or along `file`, in the order given, if they have no time."""
    dim = _series_dim(parts)
    for part, path in zip(parts[1:], paths[1:], strict=True):
        if apart := _differences(parts[0], part, dim):
            raise InputError(f"{paths[0]} and {path} cannot be joined along {dim!r}: they differ in {listed(apart)}.")
    if dim == _FILE:
        parts = [part.assign_coords({_FILE: str(path)}) for part, path in zip(parts, paths, strict=True)]
    is_new = dim not in parts[0].dims
    own = [name for name in _of_each_file(parts[0], dim) if not all(_equal(parts[0], part, name) for part in parts)]
    try:
        series = xr.concat(
            parts,
            dim,
            data_vars="all" if is_new else "minimal",
            coords=own or "minimal",
            compat="override",
            join="exact",
        )
        series = series.assign_coords({dim: [part[dim].values[()] for part in parts]}) if is_new else series
        series[dim].attrs, series[dim].encoding = parts[0][dim].attrs, parts[0][dim].encoding
        if dim not in series.indexes:
            return series
        index = series.indexes[dim]
        series = series if dim == _FILE or index.is_monotonic_increasing else series.sortby(dim)
    except (TypeError, ValueError) as error:
        raise InputError(f"{paths[0]} and the other files cannot be joined along {dim!r}: {error}") from error
    if index.has_duplicates:
        raise InputError(f"The files overlap: several have {dim} = {index[index.duplicated()][0]}. Leave one out.")
    return series


def _series_dim(parts: Sequence[xr.Dataset]) -> Hashable:
    """The dimension or the single value of time, if it differs between the files."""
    first = parts[0]
    times = [name for name in first.coords if is_time(first[name]) or str(name).lower() in ("time", "year")]
    times = [name for name in times if not any(name in linked(first.variables[other], *BOUNDS) for other in times)]
    for name in sorted((name for name in times if first[name].ndim < 2), key=lambda name: name not in first.dims):
        if first[name].size > 1 or not all(name in part.coords and first[name].equals(part[name]) for part in parts):
            return next(iter(first[name].dims), name)
    return _FILE


def _of_each_file(part: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The coordinates that may differ between the files: single values, and the bounds of the time."""
    bounds = linked(part.variables[dim], *BOUNDS) if dim in part.coords else []
    return [name for name, each in part.coords.variables.items() if name != dim and (not each.ndim or name in bounds)]


def _equal(first: xr.Dataset, other: xr.Dataset, name: Hashable) -> bool:
    return bool(first.variables[name].equals(other.variables[name]))


def _differences(first: xr.Dataset, other: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The variables that are not in both, are in other units, or should be the same in every file and are not."""
    apart = list(first.variables.keys() ^ other.variables.keys())
    own = _of_each_file(first, dim)
    for name, ours in first.variables.items():
        if name in apart:
            continue
        theirs = other.variables[name]
        if name in grid_mappings(first):
            same = tokenize(ours.attrs) == tokenize(theirs.attrs)
        elif dim in (name, *ours.dims) or (name in first.data_vars and dim not in first.dims) or name in own:
            same = ours.dims == theirs.dims
        else:
            same = ours.equals(theirs)
        apart += [] if same and ours.attrs.get("units") == theirs.attrs.get("units") else [name]
    return apart
