"""Zarr stores, written in parallel and resumable.

A job works in `NAME.partial/FINGERPRINT/`: `store` is the growing output, and `done` holds a file for each tile
that is whole, with the range of its values. The store takes its name when the last tile is done.
"""

import json
import os
import shutil
from collections.abc import Hashable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from dask.tokenize import tokenize

from fieldblup import atomic
from fieldblup.errors import InputError, listed, warn
from fieldblup.io import tiles
from fieldblup.io.cf.decoding import decode, open_group
from fieldblup.io.cf.encoding import actual_range, encode, set_ranges
from fieldblup.io.cf.structures import unfolded
from fieldblup.io.options import Reading, Writing

_JOB = "job-"


def _is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


def read(path: Path, options: Reading) -> xr.Dataset:
    """Open a store lazily."""
    if not _is_store(path):
        raise InputError(f"{path} is not a Zarr store. Name a file, or the folder that holds .zgroup or zarr.json.")
    try:
        raw = open_group(path, options, engine="zarr")
    except KeyError as error:
        raise InputError(
            f"An array in {path} does not name its dimensions. Give each the attribute _ARRAY_DIMENSIONS "
            "(format 2) or dimension_names (format 3)."
        ) from error
    _settle_zero_fills(raw, path)
    dataset = unfolded(decode(raw), path)
    return dataset[sorted(dataset.variables, key=str)]  # a store lists its arrays in no fixed order


def _settle_zero_fills(raw: xr.Dataset, path: Path) -> None:
    """Format 2 has one field for the code of a gap and for what an unwritten chunk holds, which is 0 by default.

    A 0 there is taken for that default if no array of the group has anything else.
    """
    numeric = {name: variable for name, variable in raw.variables.items() if variable.dtype.kind in "iuf"}
    with_zero = [name for name, variable in numeric.items() if np.array_equal(variable.attrs.get("_FillValue", 1), 0)]
    if not with_zero or (path / "zarr.json").exists():
        return
    is_default = len(with_zero) == len(numeric)
    for name in with_zero:
        if is_default or name in raw.dims:
            del numeric[name].attrs["_FillValue"]
    doubtful = [name for name in with_zero if name not in raw.dims]
    if not doubtful:
        return
    if is_default:
        fate = "values. If they are gaps, give missing=0 (--missing=0)"
    else:
        fate = "gaps. If they are values, set the fill_value to null"
    warn(f"The fill_value of {listed(doubtful)} in {path} is 0, as Zarr's default is. Zeros are read as {fate}.")


def write(result: xr.Dataset, path: Path, options: Writing) -> None:
    """Write the tiles that are not done yet, then move the store into place."""
    path = path.resolve()
    if path.exists() and not _is_store(path):
        raise InputError(f"{path} exists and is not a Zarr store, so it is not replaced. Choose another name.")
    dataset = _regular(encode(result))
    lazy_outputs = set_ranges(dataset, result)
    job = path.with_name(f"{path.name}.partial") / f"{_JOB}{_fingerprint(dataset, options)}"
    try:
        _prepare(job, path, options)
        if not (job / "done").is_dir():
            _create(dataset, job, options.compress)
        tiles.distribute(dataset, _pending(dataset, job), partial(_store_tile, job), options)
        if _pending(dataset, job):
            raise InputError(f"Some tiles did not reach {job.parent}. Write to a folder that all workers share.")
        _store_ranges(job, lazy_outputs)
        _publish(job, path, options.overwrite)
    except OSError as error:
        raise atomic.write_error(path, error) from error


def _regular(dataset: xr.Dataset) -> xr.Dataset:
    """Zarr needs chunks of one size, and each tile must own its chunk."""
    regular = {}
    for name in tiles.lazy_names(dataset):
        variable = dataset.variables[name]
        regular[name] = variable.copy(data=variable.data.rechunk(variable.data.chunksize))
    return dataset.assign(regular)


def _fingerprint(dataset: xr.Dataset, options: Writing) -> str:
    """A token of the values, labels, attributes and chunks. Dask names stand for what is lazy."""
    parts = {}
    for name, variable in dataset.variables.items():
        values = variable.values.astype(str) if variable.dtype.kind == "O" else variable.data
        parts[str(name)] = (variable.dims, variable.chunks, variable.attrs, values)
    return str(tokenize(parts, dataset.attrs | {"history": ""}, options.compress))  # the history has the time of day


def _prepare(job: Path, path: Path, options: Writing) -> None:
    """Deal with what an interrupted job left behind."""
    folder = job.parent
    earlier_jobs = list(folder.iterdir()) if folder.exists() else []
    if any(not earlier.name.startswith(_JOB) for earlier in earlier_jobs):
        raise InputError(f"{folder} is in the way and was not made by fieldblup. Move it, or choose another name.")
    for earlier in earlier_jobs:
        if (earlier / "earlier").exists() and not path.exists():  # stopped between the two renames of `_publish`
            (earlier / "earlier").rename(path)
    atomic.check_free(path, options.overwrite)
    begun = [earlier for earlier in earlier_jobs if any(earlier.glob("done/*"))]
    if options.resume and begun and job not in begun:
        raise InputError(
            f"Cannot resume {path}: it was begun with another model, input, target, chunks or metadata. "
            "Repeat the first command, or start anew with overwrite=True (--overwrite) and without resuming."
        )
    if begun and not options.resume and not options.overwrite:
        raise InputError(
            f"An unfinished job for {path} is in {folder}. Go on with resume=True (--resume), "
            "or start anew with overwrite=True (--overwrite)."
        )
    goes_on = options.resume and begun and (job / "store").exists()
    if earlier_jobs and not goes_on:
        shutil.rmtree(folder)
    job.mkdir(parents=True, exist_ok=True)


def _create(dataset: xr.Dataset, job: Path, compress: bool) -> None:
    """Write the metadata and what is in memory. Format 2 is the one that GDAL and the NetCDF library read too."""
    if not compress:
        for variable in dataset.variables.values():
            variable.encoding["compressors"] = None
    dataset.to_zarr(job / "store", mode="w", compute=False, zarr_format=2, consolidated=True)
    (job / "done").mkdir()


def _pending(dataset: xr.Dataset, job: Path) -> list[tiles.Tile]:
    done = {marker.name for marker in (job / "done").iterdir()}
    return [tile for tile in tiles.tiles_of(dataset) if str(tile.number) not in done]


def _store_tile(job: Path, tile: tiles.Tile, *arrays: np.ndarray) -> None:
    """Write a tile, and only then the marker that says that it is whole."""
    if not (job / "done").is_dir():
        raise InputError(f"A worker cannot see {job.parent}. Write to a folder that all workers share.")
    ranges = {}
    for name, values in zip(tile.names, arrays, strict=True):
        zarr.open_array(job / "store" / str(name), mode="r+", zarr_format=2)[tile.region] = values
        for ends in actual_range(values).values():
            ranges[str(name)] = ends.tolist()
    marker = job / f"{tile.number}.{os.urandom(4).hex()}"
    marker.write_text(json.dumps(ranges))
    marker.replace(job / "done" / str(tile.number))


def _store_ranges(job: Path, names: list[Hashable]) -> None:
    if not names:
        return
    parts = [json.loads(marker.read_text() or "{}") for marker in (job / "done").iterdir()]
    for name in map(str, names):
        attrs = actual_range(*(np.array(part[name]) for part in parts if name in part))
        array = zarr.open_array(job / "store" / name, mode="r+", zarr_format=2)
        array.attrs.update({key: ends.tolist() for key, ends in attrs.items()})
    zarr.consolidate_metadata(job / "store", zarr_format=2)


def _publish(job: Path, path: Path, overwrite: bool) -> None:
    """A folder cannot be replaced in one step, so the earlier store steps aside and returns if the move fails."""
    for stray in (job / "store").glob("*/*.partial"):  # chunks that a killed process was writing
        stray.unlink()
    atomic.check_free(path, overwrite)
    if path.exists():
        path.rename(job / "earlier")
    try:
        (job / "store").rename(path)
    finally:
        if not path.exists() and (job / "earlier").exists():
            (job / "earlier").rename(path)
    shutil.rmtree(job.parent)
