"""NetCDF and Zarr data whose values do not lie along their coordinates: CF's ragged arrays, and GMT's first format."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.geo.roles import horizontal, is_time
from fieldblup.io.tables import layout

_GMT_VARIABLES = {"x_range", "y_range", "dimension", "z"}
_GMT_DEGREES = {"longitude": "degrees_east", "latitude": "degrees_north"}


class _Membership(NamedTuple):
    """Which instance, such as a station or a profile, each sample of a ragged array belongs to."""

    instance_dim: str
    instance_of_sample: xr.Variable


def unfolded(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """The same data with each value at its coordinates."""
    if dataset.variables.keys() >= _GMT_VARIABLES and dataset["z"].ndim == 1:
        return _gmt_grid(dataset, path)
    memberships = _memberships(dataset, path)
    if not memberships:
        return dataset
    outermost = next(iter(memberships.values())).instance_dim
    dataset = dataset.drop_vars(list(memberships))
    per_instance = [str(name) for name, variable in dataset.variables.items() if variable.dims == (outermost,)]
    dataset = dataset.drop_indexes(list(dataset.indexes))
    for instance_dim, instance_of_sample in memberships.values():
        per_sample = {
            name: variable.to_base_variable().isel({instance_dim: instance_of_sample})
            for name, variable in dataset.variables.items()
            if instance_dim in variable.dims
        }
        dataset = dataset.drop_vars(list(per_sample)).assign_coords(per_sample)
    if str(dataset.attrs.get("featureType")).lower() != "timeseries":
        return dataset
    return _as_stations(dataset, per_instance)


def _memberships(dataset: xr.Dataset, path: Path) -> dict[str, _Membership]:
    """Each by the name of the variable that states it; the outermost first, as stations come before their profiles."""
    memberships = {}
    for name, variable in dataset.variables.items():
        if variable.ndim != 1:
            continue
        if variable.attrs.get("sample_dimension") in dataset.dims:
            memberships[str(name)] = _from_counts(dataset[name], dataset, path)
        elif variable.attrs.get("instance_dimension") in dataset.dims:
            memberships[str(name)] = _from_indices(dataset[name], dataset, path)
    sample_dims = {membership.instance_of_sample.dims[0] for membership in memberships.values()}
    names = sorted(memberships, key=lambda name: memberships[name].instance_dim in sample_dims)
    return {name: memberships[name] for name in names}


def _from_counts(variable: xr.DataArray, dataset: xr.Dataset, path: Path) -> _Membership:
    """A contiguous ragged array states how many samples each instance has."""
    sample_dim = variable.attrs["sample_dimension"]
    instance_dim = str(variable.dims[0])
    counts = np.nan_to_num(variable.values, nan=0).astype(int)
    if (counts < 0).any() or counts.sum() != dataset.sizes[sample_dim]:
        raise _unassigned(variable, sample_dim, instance_dim, path)
    return _Membership(instance_dim, xr.Variable(sample_dim, np.repeat(np.arange(counts.size), counts)))


def _from_indices(variable: xr.DataArray, dataset: xr.Dataset, path: Path) -> _Membership:
    """An indexed ragged array states the instance of each sample."""
    sample_dim = str(variable.dims[0])
    instance_dim = variable.attrs["instance_dimension"]
    indices = np.nan_to_num(variable.values, nan=-1).astype(int)
    if ((indices < 0) | (indices >= dataset.sizes[instance_dim])).any():
        raise _unassigned(variable, sample_dim, instance_dim, path)
    return _Membership(instance_dim, xr.Variable(sample_dim, indices))


def _unassigned(variable: xr.DataArray, sample_dim: str, instance_dim: str, path: Path) -> InputError:
    return InputError(
        f"{variable.name!r} in {path} does not assign each {sample_dim!r} to a {instance_dim!r}. Correct it."
    )


def _as_stations(samples: xr.Dataset, per_station: list[str]) -> xr.Dataset:
    """Time × station, if every sample has a position and a time."""
    plane = horizontal(samples)
    times = [str(name) for name in samples.coords if is_time(samples[name]) and name not in per_station]
    if plane is None or not times:
        return samples
    sample_dims = samples[plane[0]].dims
    columns = {name: variable for name, variable in samples.variables.items() if variable.dims == sample_dims}
    frame = pd.DataFrame({name: variable.values for name, variable in columns.items()})
    if frame[[*plane, times[0]]].isna().any(axis=None):
        return samples
    dataset = layout.arrange(frame, plane, times[0], (), per_station).set_coords(per_station)
    for name in columns.keys() & dataset.variables.keys():
        dataset.variables[name].attrs = columns[name].attrs
        dataset.variables[name].encoding = columns[name].encoding
    scalars = {name: coord.variable for name, coord in samples.coords.items() if not coord.ndim}
    return dataset.assign_coords(scalars).assign_attrs(samples.attrs)


def _gmt_grid(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """The values run from the top left, and `node_offset` says whether the ranges end at nodes or at cells' edges."""
    z = dataset["z"]
    coords = {}
    for name, size in zip("xy", dataset["dimension"].values.astype(int), strict=True):
        ends = dataset[f"{name}_range"]
        margin = np.ptp(ends.values) / size / 2 if z.attrs.get("node_offset", 0) else 0.0
        nodes = np.linspace(float(ends[0]) + margin, float(ends[1]) - margin, size)
        unit = _gmt_unit(str(ends.attrs.get("units", "")))
        coords[name] = xr.Variable(name, nodes, {"units": unit} if unit else {})
    if z.size != coords["x"].size * coords["y"].size:
        raise InputError(f"{path} is a GMT grid whose values do not fill its dimensions. Write it again.")
    values = z.values.reshape(coords["y"].size, -1)[::-1]
    return xr.Dataset({"z": xr.Variable(("y", "x"), values, encoding=z.encoding)}, coords, dataset.attrs)


def _gmt_unit(label: str) -> str:
    """The unit in a label such as "easting [km]". GMT writes "user_x_unit" for none."""
    if "user" in label:
        return ""
    name, *bracketed = re.split(r"\s*[\[\]]", label.strip())
    if name.lower() in _GMT_DEGREES and (not bracketed or bracketed[0].lower().startswith("deg")):
        return _GMT_DEGREES[name.lower()]
    return bracketed[0] if bracketed else name
