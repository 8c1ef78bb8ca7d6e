"""Columns that have their types already: a DataFrame, a GeoDataFrame, or the attributes of a vector file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from fieldblup.errors import InputError
from fieldblup.geo import points
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Column, Table
from fieldblup.io.tables.header import column_titles
from fieldblup.io.tables.layout import LABEL_NAMES


def table_of(frame: pd.DataFrame, source: Path | str, options: Reading) -> Table:
    """The columns and the named levels of the index. A GeoDataFrame's points are the positions."""
    attributes = points.without_geometry(frame)
    if isinstance(attributes.index, pd.DatetimeIndex) and attributes.index.name is None:
        attributes = attributes.rename_axis("time")
    attributes = points.with_index_as_columns(attributes)
    if not len(attributes):
        raise InputError(f"{source} has no rows of data.")
    lines = np.arange(1, len(attributes) + 1)
    titles = column_titles(list(map(str, attributes.columns)), [], options)
    columns = [
        Column(title.name, title.unit, _cells(values, title.name), lines, source, shared_name=title.shared_name)
        for title, (_, values) in zip(titles, attributes.items(), strict=True)
        if title.name
    ]
    table = Table(columns, source)
    if points.has_geometry(frame):
        return with_position_columns(table, points.positions_of_table(frame, source), options)
    return table


def _cells(values: pd.Series, name: str) -> np.ndarray:
    """Numbers as floats and dates in UTC. The rest becomes text, and is read as a text table's would be."""
    if values.dtype.kind in "iufb" and name not in LABEL_NAMES:
        return np.asarray(points.column_values(values), float)
    if values.dtype.kind in "Mm":
        return points.column_values(values)
    return np.array(["" if gap else str(cell).strip() for cell, gap in zip(values, values.isna(), strict=True)], object)


def with_position_columns(table: Table, positions: points.RowPositions, options: Reading) -> Table:
    """The table with x, y and perhaps z as its first columns. Others of these names get `_attribute` added."""
    positions = positions.credible(table.source, quietly=options.crs is not None)
    north, east = positions.plane
    axes = {east: positions.x, north: positions.y}
    has_z_column = any(column.name.casefold() == "z" for column in table.columns)
    if not has_z_column and np.nan_to_num(positions.z).any():
        axes["z"] = positions.z
    lines = table.columns[0].lines if table.columns else np.arange(1, len(positions.x) + 1)
    columns = [Column(name, "", values, lines, table.source) for name, values in axes.items()]
    for column in table.columns:
        if column.name not in axes:
            columns.append(column)
        elif not np.array_equal(column.cells, axes[column.name]):
            columns.append(replace(column, name=f"{column.name}_attribute"))
    return replace(table, columns=columns, plane=(north, east), crs=positions.crs)
