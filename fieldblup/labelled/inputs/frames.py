"""Tables of pandas and GeoPandas, as observations and as targets. Each row is a point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import is_geographic, mover, with_crs
from fieldblup.geo.position_names import named_pair
from fieldblup.geo.roles import horizontal
from fieldblup.linalg.arrays import Array

_DIM = "site"


def has_geometry(table: Any) -> bool:
    """Whether something is a GeoDataFrame or a GeoSeries."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return False
    return any(dtype.name == "geometry" for dtype in (table.dtypes if table.ndim == 2 else [table.dtype]))


def _points(table: Any) -> Array:
    """Of shape (rows, 2); NaN where a row has no geometry."""
    if kinds := sorted(set(table.geometry.geom_type.dropna()) - {"Point"}):
        raise InputError(
            f"The table holds geometries of the kind {listed(kinds)}, and its rows must be points. Take their "
            "centroids; for the means over regions, use `Field.average`."
        )
    return np.transpose([table.geometry.x, table.geometry.y])


def _plain(table: Any) -> pd.DataFrame:
    frame = pd.DataFrame(table)
    return frame.drop(columns=[name for name, dtype in frame.dtypes.items() if dtype.name == "geometry"])


def with_positions(table: Any, data: xr.DataArray | xr.Dataset | None) -> pd.DataFrame:
    """The points as columns, with the names and in the system of the data. Columns of those names come first."""
    frame = _plain(table)
    north, east = (data is not None and horizontal(data)) or _default_names(table)
    if not {north, east} <= set(frame.columns):
        points = _points(table)
        if data is not None and horizontal(data):
            move = mover(table.crs, data, (east, north), is_geographic(data[north]))[0]
            points = points if move is None else np.nan_to_num(move(points), nan=np.nan, posinf=np.nan, neginf=np.nan)
        frame[east], frame[north] = points.T
    return frame


def _default_names(table: Any) -> tuple[str, str]:
    return ("lat", "lon") if table.crs is not None and table.crs.is_geographic else ("y", "x")


def as_data(data: Any, names: Sequence[str] | None, covariates: Sequence[str] = ()) -> Any:
    """A table as an array of points, and anything else as it is.

    The `names` are those of the coordinates, by default the horizontal ones. The values are the one other column of
    numbers.
    """
    if not isinstance(data, pd.DataFrame | pd.Series):
        return data
    frame, crs = _plain(data).rename(columns=str), None
    frame = frame.reset_index([name for name in frame.index.names if name is not None and name not in frame.columns])
    pair = named_pair(frame.columns if names is None else names)
    plane = (pair.north, pair.east) if pair else ()
    if has_geometry(data) and (pair or names is None):
        points, plane = _points(data), plane or _default_names(data)
        if not set(plane) <= set(frame.columns):
            if data.crs is not None and pair and pair.geographic and not data.crs.is_geographic:
                raise InputError(f"{listed(plane)} are degrees, but the table is in {data.crs.name}. Use `to_crs`.")
            frame[plane[1]], frame[plane[0]] = points.T
        crs = data.crs if np.array_equal(frame[list(plane[::-1])], points, equal_nan=True) else None
    placed = list(dict.fromkeys([*(names or plane), *covariates]))
    if not (names or plane):
        raise InputError(
            f"Cannot tell the positions among the columns {listed(frame.columns)}. Name them with `along`."
        )
    if missing := [name for name in placed if name not in frame.columns]:
        raise InputError(f"The table has no column {listed(missing)}; it has {listed(frame.columns)}.")
    values = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iufb" and name not in placed]
    values = [name for name in values if name not in data.index.names]
    if len(values) != 1 or frame.columns.has_duplicates:
        wanted = [one for one in [*placed, "geometry", *values[:1]] if one in getattr(data, "columns", ())]
        raise InputError(
            f"Beside {listed(placed)} the table must have one column of numbers, and it has {listed(values)}. Select "
            f"the columns, as in table[{wanted}]."
        )
    coords = {name: (_DIM, _column(frame[name])) for name in frame.columns if name != values[0] and name != _DIM}
    array = xr.DataArray(frame[values[0]].to_numpy(float, na_value=np.nan), coords, _DIM, values[0])
    if data.index.nlevels == 1 and data.index.is_unique and data.index.name not in placed:
        array = array.assign_coords({_DIM: data.index.to_numpy()})
    return array if crs is None else with_crs(array.to_dataset(), crs)[values[0]]


def _column(column: pd.Series) -> Array:
    if column.dtype.kind == "M":
        return np.asarray(pd.to_datetime(column, utc=True).dt.tz_localize(None))
    if column.dtype.kind in "iuf" and column.hasnans:
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    return np.asarray(column)
