"""Text tables: CSV and its relatives."""

import itertools
import json
from collections.abc import Hashable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import atomic
from fieldblup.geo.roles import horizontal
from fieldblup.io import tiles
from fieldblup.io.cf.encoding import is_result, storable_attrs, unstacked
from fieldblup.io.formats import RECORD, TABLE
from fieldblup.io.levels import as_columns, one_variable_a_level
from fieldblup.io.options import Reading, Writing
from fieldblup.io.tables.columns import Table, escaped
from fieldblup.io.tables.text import read_table

_ROWS_AT_ONCE = 200_000
"""The rows that are turned into text together, which bounds the memory for that."""


def read(path: Path, options: Reading) -> Table:
    """Read the columns."""
    return read_table(path, options)


def write(result: xr.Dataset, path: Path, options: Writing) -> None:
    """Write one row for each cell, tile by tile. A result's attributes go into a file beside it."""
    result = one_variable_a_level(result) if result.data_vars else result.reset_coords()
    columns = _flat(unstacked(result))
    separator = {".csv": ",", ".xyz": " "}.get(path.suffix.lower(), "\t")
    gap = "NaN" if separator == " " else ""  # an empty cell would be lost among spaces
    with (
        atomic.replacing(path, options.overwrite, TABLE.sidecars) as temporary,
        temporary.open("w", encoding=_encoding(columns), newline="") as file,
    ):
        for number, piece in enumerate(_pieces(columns, options)):
            _rows(piece).to_csv(file, sep=separator, header=number == 0, index=False, na_rep=gap)
        write_record(result, temporary)


def write_record(result: xr.Dataset, table: Path) -> None:
    """Write the attributes of a result into a file beside its table. Other data get no such file."""
    if is_result(result):
        Path(f"{table}{RECORD}").write_text(_record(result), encoding="utf-8")


def _record(result: xr.Dataset) -> str:
    """The global attributes, with those of each variable and of the grid mapping, as JSON."""
    variables = {str(name): storable_attrs(array.attrs) for name, array in result.variables.items() if array.attrs}
    record = storable_attrs(result.attrs) | {"variables": variables}
    return json.dumps(record, indent=1, default=lambda value: value.tolist()) + "\n"


def _flat(result: xr.Dataset) -> xr.Dataset:
    """All variables on the same dimensions, bounds as two coordinates, dates as text, and no grid mapping."""
    result = as_columns(result)
    dates = {name: _dates_as_text(array) for name, array in result.variables.items() if array.dtype.kind == "M"}
    result = result.assign({name: dates[name] for name in result if name in dates})
    result = result.assign_coords({name: dates[name] for name in result.coords if name in dates})
    arrays = xr.unify_chunks(*xr.broadcast(*result.values()))
    return xr.Dataset({array.name: array for array in arrays})


def _dates_as_text(dates: xr.Variable) -> xr.Variable:
    """Dates in one spelling: the shortest that holds them all."""
    values = dates.values
    is_gap = np.isnat(values)
    for unit in ("D", "m", "s", "ms", "us", "ns"):
        rounded = values.astype(f"M8[{unit}]")
        if ((rounded == values) | is_gap).all():
            break
    return xr.Variable(dates.dims, np.where(is_gap, "", np.datetime_as_string(rounded)))


def _encoding(result: xr.Dataset) -> str:
    """UTF-8, with the byte-order mark that spreadsheets need if any text is not ASCII."""
    text_columns = [array.values.ravel() for array in result.variables.values() if array.dtype.kind in "OU"]
    is_ascii = all(str(text).isascii() for text in itertools.chain(result.variables, *text_columns))
    return "utf-8" if is_ascii else "utf-8-sig"


def _pieces(result: xr.Dataset, options: Writing) -> Iterator[xr.Dataset]:
    """The result in parts that are small enough to be turned into text."""
    dims = next(iter(result.values())).dims
    outputs = result.reset_coords(drop=True)
    chunks = dict.fromkeys(dims, -1) | dict(outputs.chunksizes)
    with closing(tiles.stream(outputs.chunk(chunks), options)) as stream:
        for tile, arrays in stream:
            region = dict(zip(dims, tile.region, strict=True))
            values = dict(zip(tile.names, arrays, strict=True))
            yield from _split(result.isel(region).copy(data=values), dims)


def _split(piece: xr.Dataset, dims: tuple[Hashable, ...]) -> Iterator[xr.Dataset]:
    size = next(iter(piece.values())).size
    if size <= _ROWS_AT_ONCE:
        yield piece
        return
    step = max(1, _ROWS_AT_ONCE * piece.sizes[dims[0]] // size)
    for start in range(0, piece.sizes[dims[0]], step):
        yield from _split(piece.isel({dims[0]: slice(start, start + step)}), dims[1:])


def _rows(piece: xr.Dataset) -> pd.DataFrame:
    """The columns in the order x and y, as other programs expect, then the axes, other coordinates and the values."""
    sizes = dict(next(iter(piece.values())).sizes)
    east_and_north = reversed(horizontal(piece) or ())
    axes = [dim for dim in sizes if dim in piece.coords]
    columns = {}
    for name in dict.fromkeys([*east_and_north, *axes, *piece.coords, *piece.data_vars]):
        columns[escaped(str(name))] = _as_cells(piece.variables[name]).set_dims(sizes).values.ravel()
    return pd.DataFrame(columns)


def _as_cells(variable: xr.Variable) -> xr.Variable:
    values = variable.values
    if values.dtype.kind in "OUS":
        cells = [as_cell(value) for value in values.ravel().tolist()]
        values = np.array(cells, object).reshape(values.shape)
    return xr.Variable(variable.dims, values)


def as_cell(value: object) -> object:
    """Text that stays text in a spreadsheet, and anything else as it is."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return escaped(value) if isinstance(value, str) else value
