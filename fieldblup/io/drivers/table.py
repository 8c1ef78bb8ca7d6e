"""Text tables: CSV and its relatives."""

import json
from collections.abc import Hashable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import atomic
from fieldblup.geo.roles import horizontal
from fieldblup.io import tiles
from fieldblup.io.cf import coding as cf
from fieldblup.io.formats import RECORD, TABLE
from fieldblup.io.levels import as_columns, one_variable_a_level
from fieldblup.io.options import Reading, Writing
from fieldblup.io.tables.columns import Table, escaped
from fieldblup.io.tables.text import read_table

_ROWS_AT_ONCE = 200_000


def read(path: Path, options: Reading) -> Table:
    """Read the columns."""
    return read_table(path, options)


def write(result: xr.Dataset, path: Path, options: Writing) -> None:
    """Write one row for each cell, tile by tile. A result's attributes go into a file beside it."""
    result = one_variable_a_level(result) if result.data_vars else result.reset_coords()
    columns = _flat(cf.unstacked(result))
    separator = {".csv": ",", ".xyz": " "}.get(path.suffix.lower(), "\t")
    with (
        atomic.replacing(path, options.overwrite, TABLE.sidecars) as temporary,
        temporary.open("w", encoding=_encoding(columns), newline="") as file,
    ):
        for number, piece in enumerate(_pieces(columns, options)):
            _rows(piece).to_csv(file, sep=separator, header=number == 0, index=False, na_rep="NaN" * (separator == " "))
        write_record(result, temporary)


def write_record(result: xr.Dataset, table: Path) -> None:
    """Write the attributes of a result into a file beside its table. Other data get no such file."""
    if cf.MODEL in result.attrs:
        Path(f"{table}{RECORD}").write_text(record_of(result), encoding="utf-8")


def record_of(result: xr.Dataset) -> str:
    """The global attributes, with those of each variable and of the grid mapping, as JSON."""
    variables = {str(name): cf.plain(each.attrs) for name, each in result.variables.items() if each.attrs}
    record = cf.plain(result.attrs) | {"variables": variables}
    return json.dumps(record, indent=1, default=lambda value: value.tolist()) + "\n"


def _flat(result: xr.Dataset) -> xr.Dataset:
    """All variables on the same dimensions, bounds as two coordinates, dates as text, and no grid mapping."""
    result = as_columns(result)
    dates = {name: _as_text(each) for name, each in result.variables.items() if each.dtype.kind == "M"}
    result = result.assign({name: dates[name] for name in result if name in dates})
    result = result.assign_coords({name: dates[name] for name in result.coords if name in dates})
    arrays = xr.unify_chunks(*xr.broadcast(*result.values()))
    return xr.Dataset({array.name: array for array in arrays})


def _as_text(dates: xr.Variable) -> xr.Variable:
    """Dates in one spelling: the shortest that holds them all."""
    values = dates.values
    units = ("D", "m", "s", "ms", "us")
    unit: Any = next((one for one in units if ((values.astype(f"M8[{one}]") == values) | np.isnat(values)).all()), "ns")
    return xr.Variable(dates.dims, np.where(np.isnat(values), "", np.datetime_as_string(values, unit)))


def _encoding(result: xr.Dataset) -> str:
    """UTF-8, with the byte-order mark that spreadsheets need if any text is not ASCII."""
    texts = [each.values.ravel() for each in result.variables.values() if each.dtype.kind in "OU"]
    plain = all(str(text).isascii() for group in [result.variables, *texts] for text in group)
    return "utf-8" if plain else "utf-8-sig"


def _pieces(result: xr.Dataset, options: Writing) -> Iterator[xr.Dataset]:
    """The result in parts that are small enough to be turned into text."""
    names = list(result.data_vars)
    dims = result[names[0]].dims
    whole = dict.fromkeys(dims, -1) | dict(result.reset_coords(drop=True).chunksizes)
    with closing(tiles.stream(result.reset_coords(drop=True).chunk(whole), options)) as stream:
        for tile, arrays in stream:
            piece = result.isel(dict(zip(dims, tile.region, strict=True))).copy(
                data=dict(zip(tile.names, arrays, strict=True))
            )
            yield from _split(piece, dims)


def _split(piece: xr.Dataset, dims: tuple[Hashable, ...]) -> Iterator[xr.Dataset]:
    size = next(iter(piece.values())).size
    if size <= _ROWS_AT_ONCE:
        yield piece
        return
    step = max(1, _ROWS_AT_ONCE * piece.sizes[dims[0]] // size)
    for start in range(0, piece.sizes[dims[0]], step):
        yield from _split(piece.isel({dims[0]: slice(start, start + step)}), dims[1:])


def _rows(piece: xr.Dataset) -> pd.DataFrame:
    sizes = next(iter(piece.values())).sizes
    names = [
        *(dim for dim in sizes if dim in piece.coords),
        *(name for name in piece.coords if name not in sizes),
        *piece,
    ]
    plane = (horizontal(piece) or ())[::-1]  # x before y, as other programs expect
    names = [*plane, *(name for name in names if name not in plane)]
    return pd.DataFrame(
        {escaped(str(name)): _as_cells(piece.variables[name]).set_dims(dict(sizes)).values.ravel() for name in names}
    )


def _as_cells(variable: xr.Variable) -> xr.Variable:
    """Text that stays text."""
    values = variable.values
    if values.dtype.kind in "OUS":
        cells = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in values.ravel().tolist()]
        values = np.array([escaped(each) if isinstance(each, str) else each for each in cells], object).reshape(
            values.shape
        )
    return xr.Variable(variable.dims, values)
