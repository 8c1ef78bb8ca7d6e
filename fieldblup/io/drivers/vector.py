"""Points in a GeoPackage, a Shapefile, GeoJSON and the like, through pyogrio."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pyogrio.raw
import shapely
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.names import match
from fieldblup.io import formats
from fieldblup.io.drivers import geojson
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.frames import table_of, with_points


def read(path: Path, options: Reading) -> Table | xr.Dataset:
    """The layer that was asked for, or the only one of points. A GeoPackage without layers is a raster."""
    try:
        layer = _layer(dict(pyogrio.list_layers(path.resolve())), path, options)
        about, _, binary, fields = pyogrio.raw.read(
            path.resolve(), layer=layer, encoding=options.encoding, datetime_as_string=True
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        if path.suffix.lower() != ".gpkg":
            raise OSError(str(error)) from error
        raster: xr.Dataset = formats.RASTER.load().read(path, options)
        return raster
    frame = pd.DataFrame(
        dict(zip(about["fields"], fields, strict=True)), None if binary is None else pd.RangeIndex(len(binary))
    )
    geojson.check_complete(path, len(frame), options.skip_unplaced)
    table = table_of(frame, path, options)
    if binary is None:
        return table
    geometries, crs = shapely.from_wkb(binary), about["crs"]
    if crs in ("EPSG:4326", "EPSG:4979") and (np.abs(shapely.get_coordinates(geometries)) > (720, 90)).any():
        crs = None  # GeoJSON is said to be in WGS 84 whatever it holds
        if options.crs is None:
            warn(f"{path} claims to be in degrees, but its positions cannot be. Name its system with crs= (--crs).")
    return with_points(table, geometries, crs)


def _layer(layers: dict[str, str | None], path: Path, options: Reading) -> str:
    if not layers:
        raise pyogrio.errors.DataLayerError("it has no layer")
    if options.layer is not None:
        return match(options.layer, layers, "layer", path)
    names = [name for name, kind in layers.items() if kind and ("Point" in kind or kind == "Unknown")] or list(layers)
    if len(names) > 1:
        raise InputError(f"{path} has the layers {listed(names)}. Choose one with layer= (--layer).")
    return names[0]
