"""A file's variables as Dask arrays, in chunks that hold whole slices of the field."""

from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.geo.axes import evened
from fieldblup.geo.roles import default_along
from fieldblup.io.options import Reading


def stamp_of(path: Path) -> object:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def chunked(dataset: xr.Dataset, chunks: str | int | Mapping[str, int], stamp: object, options: Reading) -> xr.Dataset:
    """Lazy variables on coordinates in memory. Their Dask names change whenever the `stamp` of their source does."""
    lazy = {
        name: array.variable.to_base_variable()
        for name, array in dataset.data_vars.items()
        if array.ndim and array.dtype.kind in "iuf"
    }
    for name, variable in dataset.variables.items():
        if name not in lazy:
            variable.load()
    sizes = {name: _slices(dataset[name], options.along) if chunks == "slices" else chunks for name in lazy}
    token = repr((stamp, options))
    return dataset.assign(
        {name: xr.Dataset({name: lazy[name]}).chunk(_own(sizes[name], lazy[name]), token=token)[name] for name in lazy}
    )


def _own(chunks: str | int | Mapping[str, int], variable: xr.Variable) -> str | int | Mapping[str, int]:
    return {dim: n for dim, n in chunks.items() if dim in variable.dims} if isinstance(chunks, Mapping) else chunks


def _slices(array: xr.DataArray, along: tuple[str, ...]) -> dict[str, int]:
    """Chunks that hold whole slices of the field, as many as fill a quarter of a working array."""
    try:
        names = along or default_along(array)
    except InputError:
        names = ()
    whole: set[Hashable] = {dim for name in names if name in array.coords for dim in array[name].dims}
    whole = whole or set(array.dims[-2:])
    room = limits.BLOCK // 4 // max(1, int(np.prod([array.sizes[dim] for dim in whole])))
    chunks = {}
    for dim in reversed(array.dims):
        chunks[str(dim)] = size = -1 if dim in whole else evened(array.sizes[dim], max(1, room))
        room //= abs(size)
    return chunks
