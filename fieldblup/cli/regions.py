"""`predict --regions`: from a vector file of regions to a table of their means."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import atomic
from fieldblup.cli import outputs
from fieldblup.cli.job import Job
from fieldblup.cli.layers import sources_of
from fieldblup.cli.options import Output, Where
from fieldblup.cli.projection import of_other
from fieldblup.cli.targets import planned
from fieldblup.errors import InputError, listed, warn
from fieldblup.extras import require
from fieldblup.geo.crs import grid_mappings
from fieldblup.io import formats
from fieldblup.io.drivers import geojson
from fieldblup.io.drivers.table import record_of
from fieldblup.io.levels import one_variable_a_level
from fieldblup.io.tables.columns import escaped
from fieldblup.labelled.targets.geometries import check_geometries
from fieldblup.labelled.targets.outputs import STANDARD_ERROR
from fieldblup.labelled.tasks.regions import DIM

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".fgb": "FlatGeobuf"}
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def check(out: Path, where: Where, output: Output, derivative: str | None) -> None:
    """Refuse, before any work, the options that are about maps and an output that cannot be written."""
    maps: dict[str, object] = {"--refine": where.refine, "--like": where.like, "--resolution": where.resolution}
    maps |= {"--to-crs": where.to_crs}
    maps |= {"--cells": where.cells, "--derivative": derivative, "--mask": output.mask, "--plot": output.plot}
    maps |= {"--include-noise": output.include_noise, "--max-distance": output.max_distance, "--resume": output.resume}
    if given := [flag for flag, value in maps.items() if value]:
        raise InputError(f"--regions cannot be combined with {', '.join(given)}.")
    if out.suffix.lower() not in _DRIVERS | _SEPARATORS:
        raise InputError(f"With --regions the output's name ends in one of {listed(_DRIVERS | _SEPARATORS)}.")
    atomic.check_free(out, output.overwrite)


def read(path: Path) -> Any:
    """The regions, as a GeoDataFrame."""
    geopandas, pyogrio = (require(name, "regions", "--regions") for name in ("geopandas", "pyogrio"))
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
    if regions.crs is not None and regions.crs.is_geographic and (abs(regions.total_bounds[1::2]) > 90.001).any():
        warn(f"{path} claims to be in degrees, but its positions cannot be. They are taken to be in the data's system.")
        return regions.set_crs(None, allow_override=True)
    return regions


def options(job: Job, where: Where, output: Output) -> dict[str, Any]:
    """Those of `Field.average`: the levels, --grid along other coordinates, and the covariates that are on a grid."""
    given = {name: each for name, each in outputs.asked(output).items() if name in ("quantiles", "above")}
    given |= {name: plan.make() for name, plan in planned(where.grid, "--grid", job.found).items()}
    for layer in job.covariates:
        own, _, raster = sources_of(layer, job.found, job.targets)
        if raster is not None and not layer.classes and (theirs := of_other(job.found, raster)):
            raise InputError(
                f"With --regions, {layer.file} must be in the system of the input, not in {theirs.crs.name}. "
                "Reproject it."
            )
        grid = own if raster is None else raster
        if grid is not None and not layer.classes and set(grid.dims) == set(job.found.plane or ()):
            given[layer.name] = grid
    return given


def deliver(result: xr.Dataset, regions: Any, path: Path, output: Output, arguments: Sequence[str]) -> None:
    """Write a row for each region and slice, with the record of the result in a file beside it."""
    result = outputs.with_history(result, {}, arguments)
    table = _table(result if output.error else result.drop_vars(STANDARD_ERROR.name), regions, output.float32)
    with atomic.replacing(path, output.overwrite, formats.TABLE.sidecars) as temporary:
        if separator := _SEPARATORS.get(path.suffix.lower()):
            rows = pd.DataFrame(table).drop(columns=table.geometry.name).rename(columns=_as_text)
            texts = {name: rows[name].map(_as_text) for name in rows if rows[name].dtype.kind == "O"}
            rows.assign(**texts).to_csv(temporary, sep=separator, index=False)
        else:
            temporary.write_bytes(_vector(table, path))
        Path(f"{temporary}{formats.TABLE.sidecars[0]}").write_text(record_of(result), encoding="utf-8")
    if not output.quiet:
        solver, kind = result.attrs["solver"], result.attrs["standard_error_kind"]
        click.echo(f"Wrote {path}: {len(regions):,} regions; solver {solver}; standard error {kind}.", err=True)


def _as_text(cell: Any) -> Any:
    return escaped(cell) if isinstance(cell, str) else cell


def _table(result: xr.Dataset, regions: Any, single: bool) -> Any:
    """A column of the regions' that has the name of one of the result's gets `_attribute` added."""
    result = one_variable_a_level(result.astype("float32") if single else result)
    result = result.drop_vars(list(grid_mappings(result)))
    dims = [DIM, *(dim for dim in result.dims if dim != DIM)]
    means = result.assign_coords({DIM: np.arange(len(regions))}).to_dataframe(dims).reset_index()
    rows = regions.iloc[means.pop(DIM)].reset_index(drop=True)
    taken = {str(name).casefold() for name in means.columns}
    rows = rows.rename(columns=lambda name: f"{name}_attribute" if name.casefold() in taken else name)
    if len(rows) > len(regions):  # a GeoPackage takes `fid` for a key, which must not repeat
        rows = rows.rename(columns=lambda name: f"{name}_attribute" if name.casefold() == "fid" else name)
    dates = {name: means[name].astype(str) for name in means.columns if means[name].dtype.kind in "Om"}
    return rows.join(means.assign(**dates))


def _vector(table: Any, path: Path) -> bytes:
    """Made in memory, since a driver goes by the name of its file. The rows keep their order."""
    pyogrio, buffer = require("pyogrio", "regions", "--regions"), io.BytesIO()
    driver = _DRIVERS[path.suffix.lower()]
    options = {"SPATIAL_INDEX": "NO"} if driver == "FlatGeobuf" else {}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            table.to_file(buffer, driver=driver, layer=path.stem, **options)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"Cannot write {path}: {error}. Try a .csv.") from error
    return buffer.getvalue()
