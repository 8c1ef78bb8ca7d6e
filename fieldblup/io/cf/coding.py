"""CF decoding and encoding, shared by NetCDF and Zarr."""

import json
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.axes import map_dims
from fieldblup.geo.crs import WGS84, grid_mappings, in_degrees, is_grid_mapping
from fieldblup.geo.links import BOUNDS, LINKS, link, linked
from fieldblup.geo.roles import horizontal, is_latitude, is_longitude, is_time
from fieldblup.io.cf.legal_names import legal, with_legal_names
from fieldblup.io.options import Reading
from fieldblup.labelled.inputs.decoding import unwritten

MODEL = "fieldblup_model"
"""The global attribute that a result has, and other data have not."""

_AXES = {"projection_x_coordinate": "X", "projection_y_coordinate": "Y", "longitude": "X", "latitude": "Y"}
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords")


def open_group(path: Path, options: Reading, **backend: Any) -> xr.Dataset:
    """The undecoded group that was asked for or holds the data, with the coordinates of the groups above it."""
    undecoded: dict[str, Any] = dict.fromkeys(_DECODERS, False)
    opened = xr.open_groups(path, cache=False, **(undecoded | backend))
    groups = {str(PurePosixPath("/", name)): group for name, group in sorted(opened.items())}
    name = _group_name(groups, path, options)
    dataset = groups[name]
    for parent in PurePosixPath(name).parents:
        above = groups[str(parent)]
        wanted = (_linked(dataset) | set(dataset.dims)) - set(dataset.variables)
        dataset = dataset.assign({key: above.variables[key] for key in above.variables if key in wanted})
        dataset.attrs = above.attrs | dataset.attrs
    dataset = dataset.copy()
    dataset.set_close(lambda: _close(groups))
    return dataset


def _close(groups: Mapping[str, xr.Dataset]) -> None:
    for group in groups.values():
        group.close()


def _group_name(groups: Mapping[str, xr.Dataset], path: Path, options: Reading) -> str:
    if options.group is not None:
        name = str(PurePosixPath("/", options.group))
        if name not in groups:
            raise InputError(f"{path} has no group {options.group!r}. It has {listed(groups)}.")
        return name
    labels = set().union(*map(_linked, groups.values()))
    held = {
        name: {str(key).casefold() for key in group.data_vars if group.variables[key].ndim and key not in labels}
        for name, group in groups.items()
    }
    wanted = {name.casefold() for name in options.variables}
    filled = [name for name in groups if held[name]]
    candidates = [name for name in filled if wanted <= held[name]] or filled
    if len(candidates) > 1 and "/" not in candidates:
        raise InputError(f"{path} holds data in the groups {listed(candidates)}. Choose one with group= (--group).")
    return candidates[0] if len(candidates) == 1 else "/"


def _linked(dataset: xr.Dataset, keys: Sequence[str] = LINKS) -> set[Hashable]:
    """The names that variables refer to as their coordinates, bounds, grid mapping and so on."""
    return {name for variable in dataset.variables.values() for name in linked(variable, *keys)}


def decode(raw: xr.Dataset, netcdf: bool = False) -> xr.Dataset:
    """Unpack values, dates and durations. With `netcdf`, a cell that was never written is a gap."""
    labels = _linked(raw)
    for name in _linked(raw, ["grid_mapping"]):  # GMT stores it as a row of characters
        if name in raw.variables and raw.variables[name].ndim and is_grid_mapping(raw.variables[name]):
            raw = raw.drop_vars([name]).assign({name: xr.Variable((), 0, raw.variables[name].attrs)})
    for name in raw.data_vars if netcdf else ():
        variable = raw.variables[name]
        fill = unwritten(variable.dtype)
        declared = "_FillValue" in variable.attrs or "_Unsigned" in variable.attrs
        label = variable.dtype.kind != "f" and (name in labels or not variable.ndim)
        if fill is not None and not declared and not label:
            variable.attrs["_FillValue"] = fill
    durations = {name: "timedelta64" in str(each.attrs.get("dtype")) for name, each in raw.variables.items()}
    options: dict[str, Any] = {"decode_coords": "all", "decode_timedelta": durations}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*(multiple fill values|referenced in|Unable to decode time axis)")
        try:
            return xr.decode_cf(raw, **options)
        except (ValueError, OverflowError) as error:
            dataset = xr.decode_cf(raw, decode_times=False, **options)
            warn(f"Times are kept as plain numbers: {str(error).split('. Try')[0]}.")
            return dataset


def unstacked(result: xr.Dataset) -> xr.Dataset:
    """With the levels of each MultiIndex as plain coordinates."""
    return result.reset_index(
        [dim for dim, index in result.indexes.items() if index.nlevels > 1 and dim in result.dims]
    )


def encode(result: xr.Dataset) -> xr.Dataset:
    """A dataset to store as it stands: explicit links, plain attributes, no inherited packing, and only lazy floats."""
    result = with_legal_names(unstacked(result))
    bounds = _linked(result, BOUNDS) & set(result.variables)
    apart = bounds | {name for array in result.values() for name in grid_mappings(array)}
    variables = {name: _storable(result[name], result) for name in result.variables}
    for name, variable in variables.items():
        if name in result.data_vars:
            own = [str(key) for key in result[name].coords if key not in result.dims and key not in apart]
            variable.attrs |= {"coordinates": " ".join(own)} if own else {}
        elif name in result.dims or name in apart:
            variable.encoding["_FillValue"] = None
        if name not in apart:
            variable.attrs = _default_names(result[name]) | variable.attrs
    for name, variable in variables.items():
        for ends in bounds.intersection(linked(variable, *BOUNDS)):
            if variable.dtype.kind != "m" and is_time(result[name]) and is_time(result[ends]):
                _share_time_units(variable, variables[ends])
    if MODEL in result.attrs:
        _place(variables, result)
    named = {name for variable in variables.values() for name in linked(variable, "coordinates")} | apart
    loose = " ".join(str(name) for name in result.coords if name not in named and name not in result.dims)
    return xr.Dataset(variables, attrs=plain(result.attrs | {"coordinates": loose or None}))


def _place(variables: Mapping[Hashable, xr.Variable], result: xr.Dataset) -> None:
    """Add what GDAL, GMT and CDO need to place a map: its axes, their ranges, and a system for bare degrees."""
    plane, maps = horizontal(result), [name for name in result if set(map_dims(result)) <= set(result[name].dims)]
    if plane is None or map_dims(result) != plane:
        return
    bare = not grid_mappings(result) and in_degrees(result, *plane)
    for name, axis, units in zip(plane, "YX", ("degrees_north", "degrees_east"), strict=True):
        variables[name].attrs |= {"axis": axis} | ({"units": units} if bare else {}) | actual_range(result[name].values)
    for key in maps if bare else ():
        variables[key].attrs["crs"] = WGS84


def actual_range(*arrays: np.ndarray) -> dict[str, np.ndarray]:
    """The attribute for these values, or for the ranges of their parts; none if all are gaps."""
    ends = np.array([end.reduce(each, axis=None) for each in arrays if each.size for end in (np.fmin, np.fmax)])
    ends = ends[~np.isnan(ends)]
    return {"actual_range": np.array([ends.min(), ends.max()])} if ends.size else {}


def with_ranges(dataset: xr.Dataset, result: xr.Dataset) -> list[Hashable]:
    """Give each output in memory its `actual_range`, and return the lazy ones, whose ranges are found tile by tile."""
    names = [name for name in dataset if MODEL in result.attrs and name in result.data_vars]
    names = [name for name in names if dataset.variables[name].dtype.kind == "f"]
    for variable in (dataset.variables[name] for name in names):
        variable.attrs.pop("actual_range", None)
        variable.attrs |= {} if variable.chunks else actual_range(variable.values)
    return [name for name in names if dataset.variables[name].chunks]


def _storable(array: xr.DataArray, result: xr.Dataset) -> xr.Variable:
    variable = array.variable.to_base_variable()
    data = variable.data if variable.dtype.kind == "f" else variable.values
    if data.dtype.kind in "OU" and not is_time(array):
        data = np.where(variable.isnull(), "", data).astype(str).astype(object)
    attrs = plain({key: value for key, value in array.attrs.items() if key not in (*LINKS, "_FillValue")})
    for key in LINKS:
        names = linked(variable, key)
        if key != "coordinates" and names and all(name in result.variables for name in names):
            attrs[key] = link(variable, key)
    if data.dtype.kind == "m":  # only recent versions of xarray mark durations as such
        attrs["dtype"] = str(data.dtype)
        data, attrs["units"] = xr.coding.times.encode_cf_timedelta(data)
    return xr.Variable(variable.dims, data, attrs)


def _default_names(array: xr.DataArray) -> dict[str, str]:
    """CF asks for a name on each variable, and for the standard name and `axis` of the main coordinates."""
    roles = {"latitude": is_latitude(array), "longitude": is_longitude(array)}
    roles["time"] = is_time(array) and array.dtype.kind != "m"
    role = next((role for role, holds in roles.items() if holds), array.attrs.get("standard_name"))
    axis = {"axis": _AXES[role]} if role in _AXES and array.dims == (array.name,) else {}
    return {"standard_name": role, **axis} if role else {"long_name": str(array.name)}


def _share_time_units(time: xr.Variable, bounds: xr.Variable) -> None:
    first = bounds.values.min()
    day = str(first)[:10]
    for variable in (time, bounds):
        variable.encoding |= {"units": f"seconds since {day}", "dtype": "float64"}


def plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes that every format can hold: numbers and text as they are, `None` left out, the rest as JSON."""

    def storable(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return bool(value) and all(isinstance(item, int | float | np.number) for item in value)
        return isinstance(value, str) or np.asarray(value).dtype.kind in "iuf"

    return {
        legal(key, attrs): value if storable(value) else json.dumps(value, default=str)
        for key, value in attrs.items()
        if value is not None
    }
