"""Points in a GeoPackage, a Shapefile, GeoJSON and the like, through pyogrio. Regions are in `regions`."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pyogrio.raw
import shapely
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import in_crs_units, known_crs
from fieldblup.geo.names import match
from fieldblup.geo.points import positions_of
from fieldblup.geo.roles import comes_round, horizontal
from fieldblup.io import formats
from fieldblup.io.cf.encoding import unstacked
from fieldblup.io.drivers import geojson, regions
from fieldblup.io.drivers.features import attribute_table, load_geopandas, write_features
from fieldblup.io.levels import as_columns, one_variable_a_level
from fieldblup.io.options import Reading, Writing
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.frames import table_of, with_position_columns
from fieldblup.labelled.tasks.regions import REGION


def read(path: Path, options: Reading) -> Table | xr.Dataset:
    """The layer that was asked for, or the only one of points. A GeoPackage without layers is a raster."""
    try:
        layer = _layer(dict(pyogrio.list_layers(path.resolve())), path, options)
        about, _, geometries, fields = pyogrio.raw.read(
            path.resolve(), layer=layer, encoding=options.encoding, datetime_as_string=True
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        if path.suffix.lower() != ".gpkg":
            raise OSError(str(error)) from error
        raster: xr.Dataset = formats.RASTER.load().read(path, options)
        return raster
    index = None if geometries is None else pd.RangeIndex(len(geometries))  # a layer may have no columns
    frame = pd.DataFrame(dict(zip(about["fields"], fields, strict=True)), index)
    geojson.check_complete(path, len(frame), options.skip_unplaced)
    table = table_of(frame, path, options)
    if geometries is None:
        return table
    return with_position_columns(table, positions_of(geometries, about["crs"], path), options)


def _layer(layers: dict[str, str | None], path: Path, options: Reading) -> str:
    if not layers:
        raise pyogrio.errors.DataLayerError("it has no layer")
    if options.layer is not None:
        return match(options.layer, layers, "layer", path)
    of_points = [name for name, kind in layers.items() if kind and ("Point" in kind or kind == "Unknown")]
    names = of_points or list(layers)
    if len(names) > 1:
        raise InputError(f"{path} has the layers {listed(names)}. Choose one with layer= (--layer).")
    return names[0]


def write(result: xr.Dataset, path: Path, options: Writing) -> None:
    """Write means over regions with their geometries, and any other result as points."""
    plane = horizontal(result)
    if regions.has_features(result) or (plane is None and REGION in result.coords):
        regions.write_regions(result, path, options)
    elif plane is None:
        raise InputError(
            f"A vector file needs regions or two horizontal coordinates, and this result has {listed(result.coords)}. "
            "Write NetCDF or CSV."
        )
    else:
        _write_points(result, *plane, path, options)


def _write_points(result: xr.Dataset, north: str, east: str, path: Path, options: Writing) -> None:
    """Write a point for each position and slice, in the unit of the reference system."""
    crs = known_crs(result, north, east)
    columns = as_columns(one_variable_a_level(unstacked(result)))
    count = math.prod(columns.sizes.values())
    if count > limits.EAGER_VALUES:
        raise InputError(
            f"A vector file is made in memory, of at most {limits.EAGER_VALUES:,} points, and this result has "
            f"{count:,}. Write GeoTIFF, NetCDF or CSV."
        )
    table = attribute_table(columns.compute(scheduler=options.scheduler), list(columns.dims))
    x = table.pop(east).to_numpy(float)
    y = table.pop(north).to_numpy(float)
    if comes_round(result[east]):
        x = np.where(x > 180, x - 360, x)  # as GIS programs expect it
    if crs is not None:
        x = x * in_crs_units(result[east], crs)
        y = y * in_crs_units(result[north], crs)
    points = np.where(np.isfinite(x + y), shapely.points(x, y), None)
    table = table.rename(columns={"fid": "fid_attribute", "geometry": "geometry_attribute"})
    write_features(load_geopandas().GeoDataFrame(table, geometry=points, crs=crs), result, path, options)
