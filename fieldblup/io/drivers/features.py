"""A table of features as a GeoPackage, GeoJSON or FlatGeobuf, through GeoPandas."""

from __future__ import annotations

import io
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from fieldblup import atomic
from fieldblup.errors import InputError
from fieldblup.extras import require
from fieldblup.io.drivers.table import write_record
from fieldblup.io.formats import VECTOR
from fieldblup.io.options import Writing

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

GDAL_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".fgb": "FlatGeobuf"}


def load_geopandas() -> ModuleType:
    """GeoPandas, or an error that says how to install it."""
    return require("geopandas", "regions", "regions or a vector output")


def attribute_table(columns: xr.Dataset, dims: Sequence[Hashable]) -> pd.DataFrame:
    """A row for each value, with the last of `dims` running fastest. Durations and objects become text."""
    table = columns.to_dataframe(list(dims)) if dims else columns.expand_dims("point").to_dataframe()
    labelled = [dim for dim in dims if dim in columns.coords]
    table = table.reset_index(labelled).reset_index(drop=True)
    texts = {name: table[name].astype(str) for name in table.columns if table[name].dtype.kind in "Om"}
    return table.assign(**texts)


def write_features(features: GeoDataFrame, result: xr.Dataset, path: Path, options: Writing) -> None:
    """Write the features in their order, with the record of the result in a file beside them."""
    with atomic.replacing(path, options.overwrite, VECTOR.sidecars) as temporary:
        temporary.write_bytes(_encoded(features, path))
        write_record(result, temporary)


def _encoded(features: GeoDataFrame, path: Path) -> bytes:
    """The file is made in memory, since GDAL's drivers would go by the suffix of its temporary name."""
    pyogrio = require("pyogrio", "regions", "regions or a vector output")
    driver = GDAL_DRIVERS[path.suffix.lower()]
    settings = {"SPATIAL_INDEX": "NO"} if driver == "FlatGeobuf" else {}  # the index would reorder the rows
    buffer = io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            features.to_file(buffer, driver=driver, layer=path.stem, **settings)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"Cannot write {path}: {error}. Try a .csv.") from error
    return buffer.getvalue()
