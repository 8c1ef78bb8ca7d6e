"""A file's variables as Dask arrays, in chunks that hold whole slices of the field."""

import math
from collections.abc import Hashable, Mapping
from pathlib import Path

import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.geo.axes import evened
from fieldblup.geo.roles import default_along
from fieldblup.io.options import Chunks, Reading


def stamp_of(path: Path) -> object:
    """What changes when a file, or any file in a folder, does: its name, size and time."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def chunked(dataset: xr.Dataset, chunks: Chunks, stamp: object, options: Reading) -> xr.Dataset:
    """Lazy variables on coordinates in memory. Their Dask names change whenever the `stamp` of their source does."""
    fields = [name for name, array in dataset.data_vars.items() if array.ndim and array.dtype.kind in "iuf"]
    for name, variable in dataset.variables.items():
        if name not in fields:
            variable.load()
    token = repr((stamp, options))
    lazy = {}
    for name in fields:
        alone = xr.Dataset({name: dataset.variables[name].to_base_variable()})
        lazy[name] = alone.chunk(_chunks_for(dataset[name], chunks, options), token=token)[name]
    return dataset.assign(lazy)


def _chunks_for(array: xr.DataArray, chunks: Chunks, options: Reading) -> Chunks:
    if chunks == "slices":
        return _whole_slices(array, options.along)
    if isinstance(chunks, Mapping):
        return {dim: size for dim, size in chunks.items() if dim in array.dims}
    return chunks


def _whole_slices(array: xr.DataArray, along: tuple[str, ...]) -> dict[str, int]:
    """Chunks that hold whole slices of the field, as many as fill a quarter of a working array."""
    try:
        names = along or default_along(array)
    except InputError:
        names = ()
    field_dims: set[Hashable] = {dim for name in names if name in array.coords for dim in array[name].dims}
    field_dims = field_dims or set(array.dims[-2:])
    slice_size = max(1, math.prod(array.sizes[dim] for dim in field_dims))
    room_for_slices = limits.BLOCK // 4 // slice_size
    chunks = {}
    for dim in reversed(array.dims):
        if dim in field_dims:
            chunks[str(dim)] = -1
        else:
            chunks[str(dim)] = evened(array.sizes[dim], max(1, room_for_slices))
            room_for_slices //= chunks[str(dim)]
    return chunks
