"""NetCDF 3 and 4."""

import math
import warnings
from collections.abc import Hashable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import netCDF4
import numpy as np
import scipy
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from fieldblup import atomic
from fieldblup.errors import InputError
from fieldblup.geo.axes import in_map_order
from fieldblup.io import tiles
from fieldblup.io.cf.decoding import decode, open_group
from fieldblup.io.cf.encoding import actual_range, encode, is_result, set_ranges
from fieldblup.io.cf.structures import unfolded
from fieldblup.io.options import Reading, Writing

_PADDING = 0.002
"""The share of a dimension by which its last chunk may overhang."""
_LEAST_CHUNK = 2**12
"""Cells below which a chunk's entry in the file's index counts."""
_LARGEST_CHUNK = 2**28
"""Cells of a chunk: 2 GiB in double precision, safely under the 4 GiB that HDF5 allows."""


def read(path: Path, options: Reading) -> xr.Dataset:
    """Open a file lazily."""
    raw = open_group(path, options, engine="netcdf4")
    try:
        _check_complete(path)
        dataset = unfolded(decode(raw, netcdf=True), path)
        dataset.set_close(raw.close)
        return dataset
    except BaseException:
        raw.close()
        raise


def _check_complete(path: Path) -> None:
    """Refuse a NetCDF 3 file that was cut short: from disk, the library would read zeros past its end.

    From memory it does not, so the last value of each variable is read from a map of the file. SciPy gives a second
    opinion, since the library's read-ahead also refuses some small files that are whole.
    """
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == b"CDF\5" and path.stat().st_size < 2**20:  # small, and beyond SciPy: neither can tell
        return
    if signature.startswith(b"CDF") and not _ends_in_memory(path) and not _ends_for_scipy(path):
        raise InputError(f"{path} is truncated: it is shorter than its header says. Copy it again.")


def _ends_in_memory(path: Path) -> bool:
    try:
        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset("map", memory=np.memmap(path, mode="r").data) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            for variable in file.variables.values():
                if variable.size:
                    variable[(-1,) * variable.ndim or ...]
    except (OSError, RuntimeError):
        return False
    return True


def _ends_for_scipy(path: Path) -> bool:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            scipy.io.netcdf_file(path, mmap=True).close()
        except (ValueError, TypeError, IndexError, KeyError):
            return False
    return True


def write(result: xr.Dataset, path: Path, options: Writing) -> None:
    """Write what is in memory through xarray, then the lazy variables tile by tile."""
    dataset = encode(in_map_order(result) if is_result(result) else result)
    lazy = tiles.lazy_names(dataset)
    ranges: dict[Hashable, list[np.ndarray]] = {name: [] for name in set_ranges(dataset, result)}
    if options.compress:
        for variable in dataset.variables.values():
            variable.encoding["zlib"] = variable.dtype.kind == "f"
    with atomic.replacing(path, options.overwrite) as temporary:
        with _as_os_error(), NetCDF4DataStore.open(temporary, "w", lock=NETCDF4_PYTHON_LOCK) as store:
            dataset.drop_vars(lazy).dump_to_store(store)  # `to_netcdf` would import `distributed`, which is slow
        with _appending(temporary) as file, closing(tiles.stream(dataset, options)) as stream:
            with _library():
                for name in lazy:
                    _create(file, name, dataset.variables[name], options.compress)
            for tile, arrays in stream:
                with _library():
                    for name, values in zip(tile.names, arrays, strict=True):
                        file[str(name)][tile.region or ...] = values
                        if name in ranges:
                            ranges[name] += actual_range(values).values()
            with _library():
                for name, parts in ranges.items():
                    file[str(name)].setncatts(actual_range(*parts))


@contextmanager
def _as_os_error() -> Iterator[None]:
    """The NetCDF library reports a failed write as a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(str(error)) from error


@contextmanager
def _library() -> Iterator[None]:
    """The library is not thread-safe, and other threads may be reading input through it."""
    with NETCDF4_PYTHON_LOCK, _as_os_error():
        yield


@contextmanager
def _appending(path: Path) -> Iterator[netCDF4.Dataset]:
    with _library():
        file = netCDF4.Dataset(path, "a")
        file.set_fill_off()
    try:
        yield file
    except BaseException:
        with suppress(OSError), _library():
            file.close()
        raise
    with _library():
        file.close()


def _create(file: netCDF4.Dataset, name: Hashable, variable: xr.Variable, compress: bool) -> None:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(str(dim), size)
    chunks = (variable.data.chunksize or None) if compress else _unpadded(variable)
    stored = file.createVariable(
        str(name),
        variable.dtype,
        tuple(map(str, variable.dims)),
        compression="zlib" if compress else None,
        complevel=1,
        chunksizes=chunks,
        fill_value=np.nan,
    )
    stored.set_auto_maskandscale(False)
    stored.set_var_chunk_cache(size=0)  # each cell is written once
    stored.setncatts(variable.attrs)


def _unpadded(variable: xr.Variable) -> list[int] | None:
    """The chunks nearest to the tiles that fit the shape, since each is stored whole; None for no chunks at all."""
    sides = [_nearest_side(size, tile) for size, tile in zip(variable.shape, variable.data.chunksize, strict=True)]
    return sides if _LEAST_CHUNK <= math.prod(sides) <= _LARGEST_CHUNK else None


def _nearest_side(size: int, tile: int) -> int:
    """Among the sides whose last chunk hardly overhangs, the one whose ratio to the tile's is nearest to 1."""
    if not size:
        return 0
    sides = np.arange(1, min(size, 2**20) + 1)
    overhang = -size % sides
    sides = sides[overhang <= _PADDING * size]
    return int(sides[np.argmin(abs(np.log(sides / tile)))])
