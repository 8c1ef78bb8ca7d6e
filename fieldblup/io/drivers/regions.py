"""Polygons and lines from a vector file, and their means beside their own columns in a vector file or a table."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import atomic
from fieldblup.errors import InputError, listed, warn
from fieldblup.extras import require
from fieldblup.geo.checks import cannot_be_in
from fieldblup.geo.geometries import check_geometries
from fieldblup.geo.systems import is_undefined
from fieldblup.io.drivers import geojson
from fieldblup.io.drivers.features import GDAL_DRIVERS, attribute_table, load_geopandas, write_features
from fieldblup.io.drivers.table import as_cell, write_record
from fieldblup.io.formats import TABLE
from fieldblup.io.levels import as_columns, one_variable_a_level
from fieldblup.io.options import Writing
from fieldblup.labelled.tasks.regions import FEATURES, REGION

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def read_regions(path: Path) -> GeoDataFrame:
    """The one layer of polygons or lines in a vector file."""
    geopandas = load_geopandas()
    pyogrio = require("pyogrio", "regions", "regions")
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    try:
        layers = [name for name, kind in pyogrio.list_layers(path.resolve()) if kind and "Point" not in kind]
        if len(layers) != 1:
            raise InputError(f"{path} must have one layer of polygons or lines; it has {listed(layers)}.")
        regions = geopandas.read_file(path.resolve(), layer=layers[0])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"Cannot read regions from {path}: {error}") from error
    geojson.check_complete(path, len(regions))
    check_geometries(regions)
    if regions.crs is None or is_undefined(regions.crs):
        return regions.set_crs(None, allow_override=True)
    west, south, east, north = regions.total_bounds
    if cannot_be_in(regions.crs, np.array([west, east]), np.array([south, north])):
        warn(f"{path} claims to be in degrees, but its positions cannot be. They are taken to be in the data's system.")
        return regions.set_crs(None, allow_override=True)
    return regions


def check_regions_output(path: Path, overwrite: bool) -> None:
    """Raise the error that `write_regions` would raise for this name. It is cheap enough to call before any work."""
    suffixes = [*GDAL_DRIVERS, *_SEPARATORS]
    if path.suffix.lower() not in suffixes:
        raise InputError(f"With --regions the output's name ends in one of {listed(suffixes)}.")
    atomic.check_free(path, overwrite)


def has_features(result: xr.Dataset) -> bool:
    """Whether a result still holds the regions that it was averaged over."""
    return REGION in result.coords and FEATURES in result.variables[REGION].encoding


def write_regions(result: xr.Dataset, path: Path, options: Writing) -> None:
    """Write a row for each region and slice, with the record of the result in a file beside it."""
    check_regions_output(path, options.overwrite)
    features = _with_means(_regions_of(result), result)
    if path.suffix.lower() in GDAL_DRIVERS:
        write_features(features, result, path, options)
        return
    table = pd.DataFrame(features).drop(columns=features.geometry.name)
    texts = {name: table[name].map(as_cell) for name in table if table[name].dtype.kind == "O"}
    table = table.assign(**texts).rename(columns=as_cell)
    with atomic.replacing(path, options.overwrite, TABLE.sidecars) as temporary:
        table.to_csv(temporary, sep=_SEPARATORS[path.suffix.lower()], index=False)
        write_record(result, temporary)


def _regions_of(result: xr.Dataset) -> GeoDataFrame:
    """The regions that the result has now, in its order. They are found by their labels."""
    if not has_features(result):
        raise InputError(
            "The result does not hold the geometries of its regions: a file, and new labels along 'region', do not "
            "keep them. Write what `Field.average` returned, or a selection from it; or write a .nc or .zarr."
        )
    regions = _as_table(result.variables[REGION].encoding[FEATURES])
    labels = pd.Index(np.atleast_1d(result[REGION].values))
    if labels.has_duplicates or regions.index.has_duplicates:
        raise InputError(
            "Several regions have the same label, so their geometries cannot be told apart. Average over all of them "
            "in one call, and give them an index without repeats, as reset_index(drop=True) does."
        )
    rows = regions.index.get_indexer(labels)
    if (rows < 0).any():
        raise InputError(
            f"The result holds no geometry for the regions {listed(labels[rows < 0][:5])}. Average over all the "
            "regions in one call."
        )
    return regions.iloc[rows]


def _as_table(given: object) -> GeoDataFrame:
    """The regions as a table whose index holds their labels. What a named index says becomes columns too."""
    geopandas = load_geopandas()
    if isinstance(given, pd.DataFrame):
        regions = geopandas.GeoDataFrame(given).rename(columns=str)
    else:
        regions = geopandas.GeoDataFrame(geometry=geopandas.GeoSeries(given))
    labels = regions.index if regions.index.nlevels == 1 else pd.RangeIndex(len(regions))
    named = [name for name in regions.index.names if name is not None and name not in regions.columns]
    return regions.reset_index(named).set_axis(labels)


def _with_means(regions: GeoDataFrame, result: xr.Dataset) -> GeoDataFrame:
    """Each region once for each slice. A column of its own whose name the result needs gets `_attribute` added."""
    columns = as_columns(one_variable_a_level(result))
    if REGION not in columns.dims:
        columns = columns.expand_dims(REGION)
    columns = columns.assign_coords({REGION: np.arange(len(regions))})
    means = attribute_table(columns, [REGION, *(dim for dim in columns.dims if dim != REGION)])
    rows = regions.iloc[means.pop(REGION)].reset_index(drop=True)
    taken = {str(name).casefold() for name in means.columns}
    if len(rows) > len(regions):
        taken.add("fid")  # a GeoPackage takes it for a key, which must not repeat
    renamed = {name: f"{name}_attribute" for name in rows.columns if name.casefold() in taken}
    return rows.rename(columns=renamed).join(means)
