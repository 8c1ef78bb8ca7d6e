"""A result in the form in which it is stored, with the metadata that CF and other programs ask for."""

import json
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from fieldblup.geo.axes import map_dims
from fieldblup.geo.crs import WGS84, grid_mappings, in_degrees
from fieldblup.geo.links import BOUNDS, LINKS, link, linked, linked_in
from fieldblup.geo.roles import horizontal, is_latitude, is_longitude, is_time
from fieldblup.io.cf.legal_names import legal, with_legal_names

_AXES = {"projection_x_coordinate": "X", "projection_y_coordinate": "Y", "longitude": "X", "latitude": "Y"}


def is_result(dataset: xr.Dataset) -> bool:
    """Whether a dataset was made by a model, and is not some other data that are being written."""
    return "fieldblup_model" in dataset.attrs


def unstacked(result: xr.Dataset) -> xr.Dataset:
    """With the levels of each MultiIndex as plain coordinates."""
    stacked = [dim for dim, index in result.indexes.items() if index.nlevels > 1 and dim in result.dims]
    return result.reset_index(stacked)


def encode(result: xr.Dataset) -> xr.Dataset:
    """A dataset to store as it stands: explicit links, plain attributes, no inherited packing, and only lazy floats."""
    result = with_legal_names(unstacked(result))
    bounds = linked_in(result, BOUNDS) & set(result.variables)
    mappings = {name for array in result.values() for name in grid_mappings(array)}
    linked_apart = bounds | mappings  # these have links of their own, and are not listed among the `coordinates`
    variables = {name: _storable(result[name], result) for name in result.variables}
    for name, variable in variables.items():
        if name in result.data_vars:
            auxiliary = [str(key) for key in result[name].coords if key not in result.dims and key not in linked_apart]
            if auxiliary:
                variable.attrs["coordinates"] = " ".join(auxiliary)
        elif name in result.dims or name in linked_apart:
            variable.encoding["_FillValue"] = None
        if name not in linked_apart:
            variable.attrs = _default_names(result[name]) | variable.attrs
    for name, variable in variables.items():
        for ends in bounds.intersection(linked(variable, *BOUNDS)):
            if variable.dtype.kind != "m" and is_time(result[name]) and is_time(result[ends]):
                _share_time_units(variable, variables[ends])
    if is_result(result):
        _place_map(variables, result)
    in_use = {name for variable in variables.values() for name in linked(variable, "coordinates")} | linked_apart
    unused = " ".join(str(name) for name in result.coords if name not in in_use and name not in result.dims)
    return xr.Dataset(variables, attrs=storable_attrs(result.attrs | {"coordinates": unused or None}))


def _place_map(variables: Mapping[Hashable, xr.Variable], result: xr.Dataset) -> None:
    """Add what GDAL, GMT and CDO need to place a map: its axes, their ranges, and a system for bare degrees."""
    plane = horizontal(result)
    if plane is None or map_dims(result) != plane:
        return
    has_bare_degrees = not grid_mappings(result) and in_degrees(result, *plane)
    for name, axis, units in zip(plane, "YX", ("degrees_north", "degrees_east"), strict=True):
        variables[name].attrs["axis"] = axis
        if has_bare_degrees:
            variables[name].attrs["units"] = units
        variables[name].attrs |= actual_range(result[name].values)
    if has_bare_degrees:
        for key, array in result.items():
            if set(plane) <= set(array.dims):
                variables[key].attrs["crs"] = WGS84


def actual_range(*arrays: np.ndarray) -> dict[str, np.ndarray]:
    """The attribute for these values, or for the ranges of their parts; none if all are gaps."""
    ends = np.array([end.reduce(array, axis=None) for array in arrays if array.size for end in (np.fmin, np.fmax)])
    ends = ends[~np.isnan(ends)]
    return {"actual_range": np.array([ends.min(), ends.max()])} if ends.size else {}


def set_ranges(encoded: xr.Dataset, result: xr.Dataset) -> list[Hashable]:
    """Give each output in memory its `actual_range`, and return the lazy ones, whose ranges are found tile by tile."""
    lazy: list[Hashable] = []
    if not is_result(result):
        return lazy
    for name in encoded.data_vars:
        variable = encoded.variables[name]
        if name not in result.data_vars or variable.dtype.kind != "f":
            continue
        variable.attrs.pop("actual_range", None)
        if variable.chunks:
            lazy.append(name)
        else:
            variable.attrs |= actual_range(variable.values)
    return lazy


def _storable(array: xr.DataArray, result: xr.Dataset) -> xr.Variable:
    variable = array.variable.to_base_variable()
    data = variable.data if variable.dtype.kind == "f" else variable.values
    if data.dtype.kind in "OU" and not is_time(array):
        data = np.where(variable.isnull(), "", data).astype(str).astype(object)
    attrs = storable_attrs({key: value for key, value in array.attrs.items() if key not in (*LINKS, "_FillValue")})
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
    standard_name = _standard_name(array)
    if not standard_name:
        return {"long_name": str(array.name)}
    attrs = {"standard_name": standard_name}
    if standard_name in _AXES and array.dims == (array.name,):
        attrs["axis"] = _AXES[standard_name]
    return attrs


def _standard_name(array: xr.DataArray) -> str | None:
    if is_latitude(array):
        return "latitude"
    if is_longitude(array):
        return "longitude"
    if is_time(array) and array.dtype.kind != "m":
        return "time"
    return array.attrs.get("standard_name")


def _share_time_units(time: xr.Variable, bounds: xr.Variable) -> None:
    """CF wants the bounds of a time in the units of that time."""
    first_day = str(bounds.values.min())[:10]
    for variable in (time, bounds):
        variable.encoding |= {"units": f"seconds since {first_day}", "dtype": "float64"}


def storable_attrs(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    """Attributes that every format can hold: numbers and text as they are, `None` left out, the rest as JSON."""
    return {
        legal(key, attrs): value if _is_text_or_numbers(value) else json.dumps(value, default=str)
        for key, value in attrs.items()
        if value is not None
    }


def _is_text_or_numbers(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(item, int | float | np.number) for item in value)
    return isinstance(value, str) or np.asarray(value).dtype.kind in "iuf"
