"""Every raster that GDAL opens, through rioxarray and rasterio."""

import codecs
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.crs import with_crs
from fieldblup.io import formats
from fieldblup.io.options import Reading

_NETCDF_TAG = re.compile("^NETCDF_|#")
_TEXT_GRIDS = ("AAIGrid", "GRASSASCIIGrid")
"""Drivers that round to single precision unless they are told otherwise."""


def read(path: Path, options: Reading) -> xr.Dataset:
    """Open a raster lazily. Bands with names of their own become variables; others lie along `band`."""
    with _opened(path) as raster:
        precise: dict[str, Any] = {"DATATYPE": "Float64"} if raster.driver in _TEXT_GRIDS else {}
        names, units, tags = raster.descriptions, raster.units, raster.tags()
        records = [own_record(raster.tags(band)) for band in raster.indexes]
        packing = list(zip(raster.scales, raster.offsets, strict=True))
        source = _without_netcdf_tags(raster) if any(map(_NETCDF_TAG.search, tags)) else path.resolve()
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        bands: Any = rioxarray.open_rasterio(source, mask_and_scale=True, cache=False, **precise)
    if len(set(packing)) > 1:
        raise InputError(f"The bands of {path} are packed differently. Unpack them with gdal_translate -unscale.")
    close, bands.attrs = bands.close, {}
    if len(names) == 1 or (all(names) and len(set(names)) == len(names)):
        variables = {name or "value": bands.isel(band=band, drop=True) for band, name in enumerate(names)}
    else:
        variables = {"value": bands}
    for array, unit, record in zip(variables.values(), units, records, strict=False):
        array.attrs = record | ({"units": unit} if unit else {})
    dataset = xr.Dataset(
        variables,
        attrs={key: value for key, value in tags.items() if key != "AREA_OR_POINT" and not _NETCDF_TAG.search(key)},
    )
    if "xc" in dataset.coords:  # a rotated raster: its positions are two-dimensional
        dataset = dataset.rename_dims(y="row", x="column").drop_vars(["x", "y"], errors="ignore").rename(xc="x", yc="y")
    dataset = (
        with_crs(dataset, bands.rio.crs.to_wkt())
        if bands.rio.crs
        else dataset.drop_vars("spatial_ref", errors="ignore")
    )
    dataset.set_close(close)
    return dataset


def _opened(path: Path) -> Any:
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


def own_record(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes of a variable that fieldblup needs again, such as its transform."""
    return {key: value for key, value in attrs.items() if str(key).startswith("fieldblup_")}


def _without_netcdf_tags(raster: Any) -> str:
    """A virtual copy. GDAL leaves the tags of a NetCDF source as they were, and rioxarray would believe them."""
    with rasterio.MemoryFile(ext="vrt") as file:
        rasterio.shutil.copy(raster, file.name, driver="VRT")
        copy = ElementTree.fromstring(file.read())
    for metadata in copy.iter("Metadata"):
        metadata[:] = [tag for tag in metadata if not _NETCDF_TAG.search(tag.get("key", ""))]
    return ElementTree.tostring(copy, encoding="unicode")
