"""Every raster that GDAL opens, through rioxarray and rasterio."""

import codecs
import re
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.crs import with_crs
from fieldblup.geo.systems import is_undefined, system
from fieldblup.io import formats
from fieldblup.io.options import Reading

_NETCDF_TAG = re.compile("^NETCDF_|#")
_TEXT_GRIDS = ("AAIGrid", "GRASSASCIIGrid")
"""Drivers that round to single precision unless they are told otherwise."""


def read(path: Path, options: Reading) -> xr.Dataset:
    """Open a raster lazily. Bands with names of their own become variables; others lie along `band`."""
    with _opened(path) as raster:
        if len(set(zip(raster.scales, raster.offsets, strict=True))) > 1:
            raise InputError(f"The bands of {path} are packed differently. Unpack them with gdal_translate -unscale.")
        bands = _lazy_bands(raster, path)
        dataset = xr.Dataset(_variables(bands, raster))
        tags = raster.tags()
        transform = raster.transform
    dataset.attrs = {
        key: value for key, value in tags.items() if key != "AREA_OR_POINT" and not _NETCDF_TAG.search(key)
    }
    if _is_rotated(transform):
        dataset = _with_rotated_positions(dataset, transform)
    crs = system(bands.rio.crs.to_wkt()) if bands.rio.crs else None
    if crs is None or is_undefined(crs):
        dataset = dataset.drop_vars("spatial_ref", errors="ignore")
    else:
        dataset = with_crs(dataset, crs)
    dataset.set_close(bands.close)
    return dataset


def _lazy_bands(raster: rasterio.DatasetReader, path: Path) -> xr.DataArray:
    source = _without_netcdf_tags(raster) if any(map(_NETCDF_TAG.search, raster.tags())) else path.resolve()
    precision: dict[str, Any] = {"DATATYPE": "Float64"} if raster.driver in _TEXT_GRIDS else {}
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        bands = rioxarray.open_rasterio(source, mask_and_scale=True, cache=False, **precision)
    assert isinstance(bands, xr.DataArray)  # a file of several rasters has been refused
    bands.attrs = {}
    return bands


def _variables(bands: xr.DataArray, raster: rasterio.DatasetReader) -> dict[str, xr.DataArray]:
    names = raster.descriptions
    if len(names) == 1 or (all(names) and len(set(names)) == len(names)):
        variables = {name or "value": bands.isel(band=band, drop=True) for band, name in enumerate(names)}
    else:
        variables = {"value": bands}
    for array, band, unit in zip(variables.values(), raster.indexes, raster.units, strict=False):
        array.attrs = fieldblup_attrs(raster.tags(band))
        if unit:
            array.attrs["units"] = unit
    return variables


def _is_rotated(transform: rasterio.Affine) -> bool:
    return bool(transform.b or transform.d)


def _with_rotated_positions(dataset: xr.Dataset, transform: rasterio.Affine) -> xr.Dataset:
    """The centre of each cell: x = a column + b row + c, and y = d column + e row + f.

    rioxarray sees a rotation only where b equals d, so its positions are not used.
    """
    dataset = dataset.drop_vars(["x", "y", "xc", "yc"], errors="ignore").rename_dims(y="row", x="column")
    row = xr.Variable("row", np.arange(dataset.sizes["row"]) + 0.5)
    column = xr.Variable("column", np.arange(dataset.sizes["column"]) + 0.5)
    a, b, c, d, e, f = transform[:6]
    if a or e:
        return dataset.assign_coords(x=b * row + a * column + c, y=e * row + d * column + f)
    # A quarter turn leaves a grid along x and y, with x along its rows.
    dataset = dataset.assign_coords(x=b * row + c, y=d * column + f)
    if "spatial_ref" in dataset.coords:
        dataset["spatial_ref"].attrs.pop("GeoTransform", None)
    return dataset.swap_dims(row="x", column="y")


def _opened(path: Path) -> rasterio.DatasetReader:
    try:
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            raster = rasterio.open(path.resolve())
    except rasterio.errors.RasterioIOError as error:
        if "not recognized" not in str(error):
            raise
        with path.open("rb") as file:
            if file.read(3).startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                raise InputError(f"{path} starts with a byte-order mark. Save the grid as plain ASCII.") from error
        raise InputError(f"Cannot tell the format of {path}. The formats are {formats.known()}.") from error
    if not raster.count:
        with raster:
            parts = listed(raster.subdatasets[:5])
        raise InputError(f"{path} holds several rasters ({parts}). Take one out with gdal_translate.")
    if raster.transform.is_identity:
        warn(f"{path} does not say where it lies, so x and y count its columns and rows.")
    return raster


def fieldblup_attrs(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    """The attributes of a variable that fieldblup needs again, such as its transform."""
    return {str(key): value for key, value in attrs.items() if str(key).startswith("fieldblup_")}


def _without_netcdf_tags(raster: rasterio.DatasetReader) -> str:
    """A virtual copy. GDAL leaves the tags of a NetCDF source as they were, and rioxarray would believe them."""
    with rasterio.MemoryFile(ext="vrt") as file:
        rasterio.shutil.copy(raster, file.name, driver="VRT")
        copy = ElementTree.fromstring(file.read())
    for metadata in copy.iter("Metadata"):
        metadata[:] = [tag for tag in metadata if not _NETCDF_TAG.search(tag.get("key", ""))]
    return ElementTree.tostring(copy, encoding="unicode")
