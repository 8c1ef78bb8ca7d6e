"""Tables of pandas and GeoPandas, as observations and as targets. Each row is a point, even if they form a grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar, overload

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo import points
from fieldblup.geo.crs import is_geographic, with_crs, with_crs_attribute
from fieldblup.geo.moving import mover
from fieldblup.geo.points import has_geometry
from fieldblup.geo.position_names import named_pair
from fieldblup.geo.roles import horizontal

if TYPE_CHECKING:
    from pyproj import CRS

_DIM = "site"
_SOURCE = "The table"
_Given = TypeVar("_Given")


def with_positions(table: pd.DataFrame | pd.Series, data: xr.DataArray | xr.Dataset | None) -> pd.DataFrame:
    """The points as columns, with the names and in the system of the data. Columns of those names come first."""
    frame = points.without_geometry(table)
    plane = None if data is None else horizontal(data)
    if plane is not None and set(plane) <= set(frame.columns):
        return frame
    positions = points.positions_of_table(table, _SOURCE).credible(_SOURCE)
    north, east = plane or positions.plane
    if {north, east} <= set(frame.columns):
        return frame
    coordinates = np.column_stack([positions.x, positions.y])
    if data is not None and plane is not None:
        move, _ = mover(positions.crs, data, (east, north), is_geographic(data[north]))
        if move is not None:
            coordinates = move(coordinates)
            coordinates[np.isinf(coordinates)] = np.nan
    frame[east] = coordinates[:, 0]
    frame[north] = coordinates[:, 1]
    return frame


@overload
def as_data(data: xr.DataArray, names: Sequence[str] | None, covariates: Sequence[str] = ()) -> xr.DataArray: ...
@overload
def as_data(data: _Given, names: Sequence[str] | None, covariates: Sequence[str] = ()) -> _Given | xr.DataArray: ...
def as_data(data: object, names: Sequence[str] | None, covariates: Sequence[str] = ()) -> object:
    """A table as an array of points, and labelled data with their reference system as a grid mapping.

    The `names` are those of the coordinates, by default the horizontal ones. The values are the one other column of
    numbers.
    """
    if isinstance(data, xr.DataArray):
        return with_crs_attribute(data)
    if isinstance(data, xr.Dataset):
        return with_crs_attribute(data)
    if isinstance(data, pd.DataFrame | pd.Series):
        return _as_points(data, names, covariates)
    return data


def _as_points(table: pd.DataFrame | pd.Series, names: Sequence[str] | None, covariates: Sequence[str]) -> xr.DataArray:
    frame = points.with_index_as_columns(points.without_geometry(table).rename(columns=str))
    pair = named_pair(frame.columns if names is None else names)
    plane = None if pair is None else (pair.north, pair.east)
    crs = None
    if has_geometry(table) and (pair or names is None):
        frame, plane, crs = _with_geometry_as_columns(table, frame, plane, pair is not None and pair.geographic)
    along = names or plane
    if not along:
        raise InputError(
            f"Cannot tell the positions among the columns {listed(frame.columns)}. Name them with `along`."
        )
    coordinates = list(dict.fromkeys([*along, *covariates]))
    variable = _column_of_values(table, frame, coordinates)
    coords = {name: (_DIM, points.column_values(frame[name])) for name in frame if name not in (variable, _DIM)}
    array = xr.DataArray(frame[variable].to_numpy(float, na_value=np.nan), coords, _DIM, variable)
    if table.index.nlevels == 1 and table.index.is_unique and table.index.name not in coordinates:
        array = array.assign_coords({_DIM: table.index.to_numpy()})
    return array if crs is None else with_crs(array.to_dataset(), crs)[variable]


def _with_geometry_as_columns(
    table: pd.DataFrame | pd.Series, frame: pd.DataFrame, plane: tuple[str, str] | None, wants_degrees: bool
) -> tuple[pd.DataFrame, tuple[str, str], CRS | None]:
    """The columns with the positions among them, the names of those, and their system if it is known.

    Columns that have these names already are kept. They are in the table's system only if they equal its points.
    """
    positions = points.positions_of_table(table, _SOURCE).credible(_SOURCE)
    north, east = plane or positions.plane
    if north in frame and east in frame:
        are_same = np.array_equal(frame[[east, north]], np.column_stack([positions.x, positions.y]), equal_nan=True)
        return frame, (north, east), positions.crs if are_same else None
    if wants_degrees and positions.crs is not None and not positions.crs.is_geographic:
        raise InputError(
            f"{listed([north, east])} are degrees, but the table is in {positions.crs.name}. Use `to_crs`."
        )
    return frame.assign(**{east: positions.x, north: positions.y}), (north, east), positions.crs


def _column_of_values(table: pd.DataFrame | pd.Series, frame: pd.DataFrame, coordinates: list[str]) -> str:
    """The one column of numbers that is neither a coordinate nor a part of the index."""
    missing = [name for name in coordinates if name not in frame.columns]
    if missing:
        raise InputError(f"The table has no column {listed(missing)}; it has {listed(frame.columns)}.")
    numeric = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind in "iufb"]
    candidates = [name for name in numeric if name not in coordinates and name not in table.index.names]
    if len(candidates) == 1 and not frame.columns.has_duplicates:
        return candidates[0]
    example = [name for name in [*coordinates, "geometry", *candidates[:1]] if name in getattr(table, "columns", ())]
    raise InputError(
        f"Beside {listed(coordinates)} the table must have one column of numbers, and it has {listed(candidates)}. "
        f"Select the columns, as in table[{example}]."
    )
