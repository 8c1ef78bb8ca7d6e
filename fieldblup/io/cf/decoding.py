"""A group of a NetCDF file or a Zarr store, opened and unpacked."""

import warnings
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Literal

import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.crs import is_grid_mapping
from fieldblup.geo.links import linked_in
from fieldblup.io.options import Reading
from fieldblup.labelled.inputs.decoding import unwritten


def open_group(path: Path, options: Reading, engine: Literal["netcdf4", "zarr"]) -> xr.Dataset:
    """The undecoded group that was asked for or holds the data, with the coordinates of the groups above it."""
    groups = _undecoded_groups(path, engine)
    name = _group_name(groups, path, options)
    dataset = groups[name]
    for parent in PurePosixPath(name).parents:
        above = groups[str(parent)]
        lacking = (linked_in(dataset) | set(dataset.dims)) - set(dataset.variables)
        dataset = dataset.assign({key: above.variables[key] for key in above.variables if key in lacking})
        dataset.attrs = above.attrs | dataset.attrs
    dataset = dataset.copy()
    dataset.set_close(lambda: _close(groups))
    return dataset


def _undecoded_groups(path: Path, engine: str) -> dict[str, xr.Dataset]:
    opened = xr.open_groups(
        path,
        engine=engine,
        cache=False,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        concat_characters=False,
        decode_coords=False,
        backend_kwargs={"consolidated": False} if engine == "zarr" else None,
    )
    return {str(PurePosixPath("/", name)): group for name, group in sorted(opened.items())}


def _close(groups: Mapping[str, xr.Dataset]) -> None:
    for group in groups.values():
        group.close()


def _group_name(groups: Mapping[str, xr.Dataset], path: Path, options: Reading) -> str:
    """The group that was asked for, else the only one with the wanted variables or with any, else the root."""
    if options.group is not None:
        name = str(PurePosixPath("/", options.group))
        if name not in groups:
            raise InputError(f"{path} has no group {options.group!r}. It has {listed(groups)}.")
        return name
    labels = {label for group in groups.values() for label in linked_in(group)}
    fields = {
        name: {str(key).casefold() for key in group.data_vars if group.variables[key].ndim and key not in labels}
        for name, group in groups.items()
    }
    wanted = {name.casefold() for name in options.variables}
    with_data = [name for name in groups if fields[name]]
    candidates = [name for name in with_data if wanted <= fields[name]] or with_data
    if len(candidates) > 1 and "/" not in candidates:
        raise InputError(f"{path} holds data in the groups {listed(candidates)}. Choose one with group= (--group).")
    return candidates[0] if len(candidates) == 1 else "/"


def decode(raw: xr.Dataset, netcdf: bool = False) -> xr.Dataset:
    """Unpack values, dates and durations. With `netcdf`, a cell that was never written is a gap."""
    for name in linked_in(raw, ["grid_mapping"]):  # GMT stores it as a row of characters
        if name in raw.variables and raw.variables[name].ndim and is_grid_mapping(raw.variables[name]):
            raw = raw.drop_vars([name]).assign({name: xr.Variable((), 0, raw.variables[name].attrs)})
    if netcdf:
        _declare_unwritten_cells(raw)
    is_duration = {str(name): "timedelta64" in str(array.attrs.get("dtype")) for name, array in raw.variables.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*(multiple fill values|referenced in|Unable to decode time axis)")
        try:
            return xr.decode_cf(raw, decode_coords="all", decode_timedelta=is_duration)
        except (ValueError, OverflowError) as error:
            dataset = xr.decode_cf(raw, decode_coords="all", decode_timedelta=is_duration, decode_times=False)
            warn(f"Times are kept as plain numbers: {str(error).split('. Try')[0]}.")
            return dataset


def _declare_unwritten_cells(raw: xr.Dataset) -> None:
    """Give NetCDF's default fill value to the variables that declare none. Whole numbers that are labels stay whole."""
    labels = linked_in(raw)
    for name in raw.data_vars:
        variable = raw.variables[name]
        fill = unwritten(variable.dtype)
        is_declared = "_FillValue" in variable.attrs or "_Unsigned" in variable.attrs
        is_label = variable.dtype.kind != "f" and (name in labels or not variable.ndim)
        if fill is not None and not is_declared and not is_label:
            variable.attrs["_FillValue"] = fill
