"""GeoTIFF, which is read as any raster is, and written through rasterio."""

import itertools
import math
from contextlib import closing
from pathlib import Path

import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio.windows import Window

from fieldblup import atomic
from fieldblup.errors import InputError, listed
from fieldblup.geo.axes import even_step, unwrapped
from fieldblup.geo.crs import in_crs_units, known_crs
from fieldblup.geo.roles import horizontal, is_longitude
from fieldblup.io import tiles
from fieldblup.io.cf.encoding import storable_attrs
from fieldblup.io.drivers.raster import fieldblup_attrs
from fieldblup.io.drivers.raster import read as read
from fieldblup.io.formats import GEOTIFF
from fieldblup.io.levels import one_variable_a_level
from fieldblup.io.options import Writing

_MAX_BANDS = 65_535
_CACHE_BYTES = 2**27
"""For the blocks that GDAL holds back. By default it takes a share of all memory."""


def write(result: xr.Dataset, path: Path, options: Writing) -> None:
    """Write north up, with one band for each variable and slice."""
    result = one_variable_a_level(result)
    north, east = _axes(result)
    result = _ascending(result, east)
    result = _ascending(result, north).isel({north: slice(None, None, -1)})
    maps = [name for name, array in result.items() if {north, east} <= set(array.dims)]
    result = result[maps].transpose(..., north, east)
    labels = [label for array in result.values() for label in _band_labels(array)]
    if not 0 < len(labels) <= _MAX_BANDS:
        raise InputError(f"A GeoTIFF holds 1 to {_MAX_BANDS} maps, and this result has {len(labels)}. Write NetCDF.")
    profile = _profile(result, north, east) | {"count": len(labels)}
    if options.compress:
        profile |= {"compress": "deflate", "predictor": 3}  # the predictor for floating-point numbers
    tags = {key: str(value) for key, value in storable_attrs(result.attrs).items() if key != "Conventions"}
    with (
        atomic.replacing(path, options.overwrite, GEOTIFF.sidecars) as temporary,
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
    ):
        with rasterio.open(temporary, "w", **profile) as raster:
            raster.descriptions = [label for label, _ in labels]
            raster.units = [unit for _, unit in labels]
            raster.update_tags(**tags)
            _write_bands(raster, result, options)
        _check_complete(temporary)


def check_grid(targets: xr.Dataset) -> None:
    """Refuse targets that a GeoTIFF cannot hold, before anything is predicted."""
    for name in _axes(targets):
        _edge_and_step(_ascending(targets, name)[name], None)


def _axes(result: xr.Dataset) -> tuple[str, str]:
    names = horizontal(result)
    if names is None or not set(names) <= set(result.dims):
        raise InputError(
            f"A GeoTIFF needs a grid on two horizontal axes, and this result has the dimensions {listed(result.dims)}. "
            "Predict on a grid (--resolution, --grid), say which axis is x (--along X,Y), or write NetCDF or CSV."
        )
    return names


def _ascending(result: xr.Dataset, name: str) -> xr.Dataset:
    result = result.assign_coords({name: result[name].variable.copy(data=unwrapped(result[name]))})
    index = result.indexes[name]
    if index.is_monotonic_increasing:
        return result
    return result.isel({name: slice(None, None, -1)}) if index.is_monotonic_decreasing else result.sortby(name)


def _profile(result: xr.Dataset, north: str, east: str) -> dict[str, object]:
    crs = known_crs(next(iter(result.values())), north, east)
    top, height = _edge_and_step(result[north], crs)
    left, width = _edge_and_step(result[east], crs)
    return {
        "driver": "GTiff",
        "height": result.sizes[north],
        "width": result.sizes[east],
        "dtype": np.result_type(np.float32, *(array.dtype for array in result.values())),
        "nodata": np.nan,
        "crs": crs and rasterio.crs.CRS.from_wkt(crs.to_wkt()),
        "transform": rasterio.Affine(width, 0, left, 0, height, top),
        "tiled": min(result.sizes[north], result.sizes[east]) > 256,
        "interleave": "band",
        "bigtiff": "if_safer",
    }


def _edge_and_step(axis: xr.DataArray, crs: pyproj.CRS | None) -> tuple[float, float]:
    """The outer edge of the first cell and the cell size, in the units of the reference system."""
    step = even_step(axis.values, tolerance=1e-3)
    if step is None:
        raise InputError(
            f"A GeoTIFF needs at least two evenly spaced values of {axis.name!r}, and these are not. "
            "Predict on an even grid (--grid), or write NetCDF."
        )
    scale = 1.0 if crs is None else in_crs_units(axis, crs)
    first = float(axis[0])
    if is_longitude(axis) and first >= 180:
        first -= 360  # as GIS programs expect it
    return scale * (first - step / 2), scale * step


def _band_labels(array: xr.DataArray) -> list[tuple[str, str]]:
    """The description and the unit of each of a variable's bands."""
    slice_labels = [
        [f" {dim}={label}" for label in array.get_index(dim)] for dim in array.dims[:-2] if array.sizes[dim] != 1
    ]
    unit = array.attrs.get("units", "")
    return [(str(array.name) + "".join(labels), unit) for labels in itertools.product(*slice_labels)]


def _write_bands(raster: rasterio.io.DatasetWriter, result: xr.Dataset, options: Writing) -> None:
    bands = {}  # for each variable, the number of the band of each slice
    next_band = 1
    for name, array in result.items():
        count = math.prod(array.shape[:-2])
        bands[name] = np.arange(next_band, next_band + count).reshape(array.shape[:-2])
        next_band += count
        for band in bands[name].ravel().tolist():
            raster.update_tags(band, **fieldblup_attrs(array.attrs))
    with closing(tiles.stream(result.reset_coords(drop=True).chunk(), options)) as stream:
        for tile, arrays in stream:
            window = Window.from_slices(*tile.region[-2:])
            for name, values in zip(tile.names, arrays, strict=True):
                indexes = np.ravel(bands[name][tile.region[:-2]]).tolist()
                raster.write(values.reshape(len(indexes), *values.shape[-2:]), indexes, window=window)


def _check_complete(path: Path) -> None:
    """GDAL does not report a write that fails while the file is closed, so see that every block is inside it."""
    size = path.stat().st_size
    with rasterio.open(path) as raster:
        for band in raster.indexes:
            for (row, column), _ in raster.block_windows(band):
                offset = int(raster.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", bidx=band) or 0)
                length = int(raster.get_tag_item(f"BLOCK_SIZE_{column}_{row}", "TIFF", bidx=band) or 0)
                if not length or offset + length > size:
                    raise OSError("the file was cut short")
