"""Columns that have their types already: a DataFrame, a GeoDataFrame, or the attributes of a vector file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fieldblup.errors import InputError, listed
from fieldblup.extras import require
from fieldblup.geo.crs import system
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Column, Table
from fieldblup.io.tables.header import names_and_units
from fieldblup.io.tables.layout import LABEL_NAMES


def table_of(frame: pd.DataFrame, source: Path | str, options: Reading) -> Table:
    """The columns and the named levels of the index. A GeoDataFrame's points are the positions."""
    geometries = [name for name, dtype in frame.dtypes.items() if dtype.name == "geometry"]
    plain = pd.DataFrame(frame).drop(columns=geometries)
    if isinstance(plain.index, pd.DatetimeIndex) and plain.index.name is None:
        plain = plain.rename_axis("time")
    levels = [name for name in plain.index.names if name is not None and name not in plain.columns]
    plain = plain.reset_index(levels) if levels else plain
    if not len(plain):
        raise InputError(f"{source} has no rows of data.")
    lines, names = np.arange(1, len(plain) + 1), names_and_units(list(map(str, plain.columns)), [], options)
    columns = [
        Column(name, unit, _cells(values, name), lines, source, shared_name=shared)
        for (name, unit, shared), (_, values) in zip(names, plain.items(), strict=True)
        if name
    ]
    if not geometries:
        return Table(columns, source)
    points = (frame[geometries[0]] if len(geometries) == 1 else frame.geometry).array
    return with_points(Table(columns, source), np.asarray(points), points.crs)


def _cells(values: pd.Series, name: str) -> np.ndarray:
    """Numbers as floats and dates in UTC. The rest becomes text, and is read as a text table's would be."""
    if values.dtype.kind in "iufb" and name not in LABEL_NAMES:
        return np.asarray(values.to_numpy(float, na_value=np.nan))
    if values.dtype.kind == "M":
        return np.asarray(pd.to_datetime(values, utc=True).dt.tz_localize(None))
    if values.dtype.kind == "m":
        return np.asarray(values)
    return np.array(["" if gap else str(cell).strip() for cell, gap in zip(values, values.isna(), strict=True)], object)


def with_points(table: Table, geometries: np.ndarray, crs: Any) -> Table:
    """The table with the positions of Shapely's points, or of their well-known binary, as its first columns."""
    shapely = require("shapely", "vector", "geometries")
    if any(isinstance(each, bytes) for each in geometries):
        geometries = shapely.from_wkb(geometries)
    at, rows = shapely.get_coordinates(geometries, include_z=True, return_index=True)
    if len(rows) > len(np.unique(rows)):
        kinds = sorted({geometries[row].geom_type for row in np.unique(rows[1:][np.diff(rows) == 0])})
        raise InputError(
            f"{table.source} holds geometries of the kind {listed(kinds)}, and only points can be read as positions. "
            "Take their centroids, or split them into points."
        )
    positions = np.full((3, len(geometries)), np.nan)
    positions[:, rows] = at.T
    return with_positions(table, positions, crs)


def with_positions(table: Table, positions: np.ndarray, crs: Any) -> Table:
    """The table with x, y and perhaps z as its first columns. Others of these names get `_attribute` added."""
    crs = None if crs is None else system(crs)
    names = ["lon", "lat"] if crs is not None and crs.is_geographic else ["x", "y"]
    present = {column.name.casefold() for column in table.columns}
    names += ["z"] * ("z" not in present and bool(np.nan_to_num(positions[2]).any()))
    lines = table.columns[0].lines if table.columns else np.arange(1, positions.shape[1] + 1)
    own = {name: Column(name, "", at, lines, table.source) for name, at in zip(names, positions, strict=False)}
    others = [
        replace(column, name=f"{column.name}_attribute") if column.name in own else column
        for column in table.columns
        if column.name not in own or not np.array_equal(column.cells, own[column.name].cells)
    ]
    return replace(table, columns=[*own.values(), *others], plane=(names[1], names[0]), crs=crs)
