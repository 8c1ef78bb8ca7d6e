"""NetCDF and Zarr data whose values do not lie along their coordinates: CF's ragged arrays, and GMT's first format."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.geo.roles import horizontal, is_time
from fieldblup.io.tables import layout

_GMT = {"x_range", "y_range", "dimension", "z"}


def unfolded(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """The same data with each value at its coordinates."""
    if dataset.variables.keys() >= _GMT and dataset["z"].ndim == 1:
        return _gmt_grid(dataset, path)
    links = _links(dataset, path)
    if not links:
        return dataset
    outermost = next(iter(links.values()))[0]
    per_instance = [str(name) for name, each in dataset.variables.items() if each.dims == (outermost,)]
    dataset = dataset.drop_vars(list(links)).drop_indexes(list(dataset.indexes))
    for instances, index in links.values():
        own = {name: each for name, each in dataset.variables.items() if instances in each.dims}
        spread = {name: each.to_base_variable().isel({instances: index}) for name, each in own.items()}
        dataset = dataset.drop_vars(list(own)).assign_coords(spread)
    if str(dataset.attrs.get("featureType")).lower() != "timeseries":
        return dataset
    return _as_stations(dataset, [name for name in per_instance if name not in links])


def _links(dataset: xr.Dataset, path: Path) -> dict[str, tuple[str, xr.Variable]]:
    """By the variable that states it, a dimension of instances and each sample's index there; outermost first."""
    links = {}
    for name, each in dataset.variables.items():
        samples, instances = each.attrs.get("sample_dimension"), each.attrs.get("instance_dimension")
        if each.ndim != 1 or (samples not in dataset.dims and instances not in dataset.dims):
            continue
        numbers = np.nan_to_num(each.values, nan=-1 if samples is None else 0).astype(int)
        if samples is None:
            samples, fits = each.dims[0], ((numbers >= 0) & (numbers < dataset.sizes[instances])).all()
        else:
            instances, fits = each.dims[0], (numbers >= 0).all() and numbers.sum() == dataset.sizes[samples]
            numbers = np.repeat(np.arange(each.size), numbers) if fits else numbers
        if not fits:
            raise InputError(f"{name!r} in {path} does not assign each {samples!r} to a {instances!r}. Correct it.")
        links[str(name)] = (str(instances), xr.Variable(samples, numbers))
    inner = {index.dims[0] for _, index in links.values()}
    return dict(sorted(links.items(), key=lambda link: link[1][0] in inner))


def _as_stations(samples: xr.Dataset, per_station: list[str]) -> xr.Dataset:
    plane = horizontal(samples)
    times = [str(name) for name in samples.coords if is_time(samples[name]) and name not in per_station]
    if plane is None or not times:
        return samples
    columns = {name: each for name, each in samples.variables.items() if each.dims == samples[plane[0]].dims}
    frame = pd.DataFrame({name: each.values for name, each in columns.items()})
    if frame[[*plane, times[0]]].isna().any(axis=None):
        return samples
    dataset = layout.arrange(frame, plane, times[0], (), per_station).set_coords(per_station)
    for name in columns.keys() & dataset.variables.keys():
        dataset.variables[name].attrs, dataset.variables[name].encoding = columns[name].attrs, columns[name].encoding
    scalars = {name: each.variable for name, each in samples.coords.items() if not each.ndim}
    return dataset.assign_coords(scalars).assign_attrs(samples.attrs)


def _gmt_grid(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """The values run from the top left, and `node_offset` says whether the ranges end at nodes or at cells' edges."""
    z, coords = dataset["z"], {}
    for name, size in zip("xy", dataset["dimension"].values.astype(int), strict=True):
        ends = dataset[f"{name}_range"]
        half = np.ptp(ends.values) / size / 2 * z.attrs.get("node_offset", 0)
        units = {"units": unit} if (unit := str(ends.attrs.get("units", "user"))) and "user" not in unit else {}
        coords[name] = xr.Variable(name, np.linspace(float(ends[0]) + half, float(ends[1]) - half, size), units)
    if z.size != coords["x"].size * coords["y"].size:
        raise InputError(f"{path} is a GMT grid whose values do not fill its dimensions. Write it again.")
    values = z.values.reshape(coords["y"].size, -1)[::-1]
    return xr.Dataset({"z": xr.Variable(("y", "x"), values, encoding=z.encoding)}, coords, dataset.attrs)
