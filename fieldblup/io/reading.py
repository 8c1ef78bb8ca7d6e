"""`read`: any supported file as a Dataset whose gaps are NaN."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd
import xarray as xr
from dask.tokenize import tokenize

from fieldblup import limits
from fieldblup.errors import InputError, warn
from fieldblup.geo.checks import check_positions, warn_of_false_degrees, with_stated_crs
from fieldblup.geo.crs import with_crs_attribute
from fieldblup.geo.names import find, find_all, match
from fieldblup.io import archives, formats, series
from fieldblup.io.chunks import chunked, stamp_of
from fieldblup.io.options import FAULT, Reading
from fieldblup.io.picking import picked
from fieldblup.io.positions import with_positions
from fieldblup.io.tables import rows
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.frames import table_of
from fieldblup.labelled.inputs.decoding import decoded_file

Choice = Callable[[xr.Dataset], Sequence[str] | None]
"""Names the variables to read, once it has seen what a file holds; None stands for all."""


def read(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | pd.DataFrame,
    variables: str | Sequence[str] = (),
    *,
    along: str | Sequence[str] = (),
    select: Mapping[str, object] | None = None,
    chunks: Literal["slices"] | int | Mapping[str, int] | None = None,
    missing: float | str | Sequence[float | str] = (),
    group: str | None = None,
    crs: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    stations: str | os.PathLike[str] | None = None,
    points: bool = False,
    sheet: str | int | None = None,
    layer: str | None = None,
    skip_unplaced: bool = False,
) -> xr.Dataset:
    """Read NetCDF, Zarr, a raster, a table, a workbook or a file of points, compressed or not.

    Parameters
    ----------
    path
        The file, whose first bytes tell the format, or else its name; several files of one series; or a DataFrame or
        a GeoDataFrame.
    variables
        The variables wanted, in any letter case; by default all.
    along
        The coordinates of the field, where their metadata and names do not tell; x first. Two count as a map's if
        they have one unit and extents within a factor of 100, or if `crs` is given.
    select
        The part to read, as in ``{"analyte": "nitrate"}`` or ``{"time": "2024-07", "level": [500, 850]}``: the rows of
        a table by a column, or the slices of a grid by a coordinate. Text is read as the type of the labels, and a
        date stands for its whole year, month, day or minute. A single label stays as a coordinate of one value.
    chunks
        `"slices"` reads lazily, a few whole slices of the field at a time; a large file is read that way in any
        case. A number or a mapping gives Dask chunks.
    missing
        Values or words that stand for a gap, though the file does not say so. In a position, a number counts only if
        it is beyond ±90 and stands apart from the others.
    group
        The group of a NetCDF file or Zarr store; by default the root, or the only group that holds data.
    crs
        The reference system that the positions are in, such as `"EPSG:28992"`. It must not contradict the file, and
        replaces only a system that cannot be read or does not fit its axes.
    encoding, delimiter, decimal, dayfirst
        How a table is written, where the file leaves it open.
    stations
        The table of station coordinates for a table with one column a station; by default `NAME_stations.csv`.
        Its other columns become coordinates, and the readings take the name in `variables`, or `value`.
    points
        Keep a table's rows as points, in their order, even if they form a grid or stations × time.
    sheet, layer
        The sheet of a workbook, by its name or its place from 1, or the layer of a vector file; by default the only
        one that fits.
    skip_unplaced
        Leave out a table's rows that have no position, with a warning, instead of refusing them.

    Returns
    -------
    xarray.Dataset
        Unpacked values, with NaN in the gaps. Bounds and the grid mapping are coordinates. A raster has the variable
        `value`, or one for each named band. A grid from a table marks the nodes that had a row as `listed`.

    Notes
    -----
    - The valid range is in packed units, as in netCDF4-python, unless it is real and the stored values are whole. On an
      array that is no longer as stored, it and the packing attributes only draw a warning.
    - In bytes, cells that were never written count as values. In a GSLIB file, ±1e21 and beyond are gaps.
    - A `fill_value` of 0 in Zarr format 2 draws a warning: zeros are values if every array has it, and else gaps.
    - Time units without dates, such as "years since", and a spreadsheet's serial dates stay numbers, with a warning.
      Numbers of days or hours become durations only if xarray or fieldblup wrote them so.
    - A table without horizontal axes lies along its dates, the columns that form a complete grid, or the first of two
      numeric columns; never along an identifier such as `id`.
    - A time or a column `level`, `depth` or `layer` makes slices if it tells visits apart at two or more positions that
      hold a quarter of the rows, so a stray repeat changes nothing.
    - A header such as "Longitude (°W)" sets the sign. A hemisphere in a column of its own only draws a warning.
    - Files without a time that repeat their positions become slices along `file`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "depth.csv")
    ...     _ = path.write_text("X;Y;depth\\n0;0;1,5\\n1;0;2,5\\n0;1;NA\\n1;1;4\\n")
    ...     fb.read(path).depth.values
    array([[1.5, 2.5],
           [nan, 4. ]])
    """
    if select is not None and not isinstance(select, Mapping):
        raise InputError(f'`select` maps names to values, as in {{"analyte": "nitrate"}}, and is not {select!r}.')
    options = Reading(
        variables=_tuple(variables),
        along=_tuple(along),
        select={str(name): wanted for name, wanted in (select or {}).items()},
        missing=(missing,) if isinstance(missing, str | float | int) else tuple(missing),
        group=group,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        dayfirst=dayfirst,
        stations=None if stations is None else Path(stations),
        points=points,
        chunks=chunks,
        crs=crs,
        sheet=sheet,
        layer=layer,
        skip_unplaced=skip_unplaced,
    )

    def choose(dataset: xr.Dataset) -> Sequence[str] | None:
        return options.variables or None

    if isinstance(path, pd.DataFrame):
        return _from_tables([table_of(path, "the DataFrame", options)], options, choose)
    names = list(path) if isinstance(path, Iterable) and not isinstance(path, str) else [path]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names) or isinstance(path, Mapping):
        raise InputError(f"`read` takes a path, one or more paths, or a DataFrame, not this {type(path).__name__}.")
    return read_chosen([Path(name).expanduser() for name in names], options, choose)


def read_chosen(paths: Sequence[Path], options: Reading, choose: Choice) -> xr.Dataset:
    """Read the variables that `choose` names, from one file or from those of a series."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A file is named twice among the inputs. Name each once.")
    # A series is selected from once it is joined, since a label may be in only one of its files.
    file_options = options if len(paths) == 1 else replace(options, select={})
    parts = [_read_one(path, file_options, choose, limits.EAGER_VALUES // len(paths)) for path in paths]
    tables = [part for part in parts if isinstance(part, Table)]
    datasets = [part for part in parts if isinstance(part, xr.Dataset)]
    if tables and datasets:
        raise InputError(f"{tables[0].source} is a table and other inputs are not, so they cannot be joined.")
    if tables:
        return _from_tables(tables, options, choose)
    if len(datasets) == 1:
        return datasets[0]
    return picked(series.joined(datasets, paths), options.select, options, f"The series of {paths[0]}")


def _read_one(path: Path, options: Reading, choose: Choice, eager_values: int) -> xr.Dataset | Table:
    """A table as it is, since its rows may have to join those of others. Over `eager_values` are read lazily."""
    with _reported(path), archives.unpacked(path) as file, _under_name(file, path):
        opened: xr.Dataset | Table = formats.by_content(file).load().read(file, options)
        if isinstance(opened, Table):
            return opened if file == path else opened.from_source(path)
        try:
            dataset = _chosen(picked(opened, options.select, options, path), options, choose, path)
        except InputError:
            opened.close()
            raise
        size = sum(dataset.variables[name].size for name in dataset)
        is_lazy = options.chunks is not None or size > eager_values
        if not is_lazy or file != path:  # an unpacked copy is about to be removed
            dataset = dataset.load()
            opened.close()
        if is_lazy:
            dataset = chunked(dataset, options.chunks or "slices", stamp_of(path), options)
        return _finished(dataset, options, path)


def _from_tables(tables: Sequence[Table], options: Reading, choose: Choice) -> xr.Dataset:
    source = tables[0].source
    with _reported(source):
        dataset = _chosen(rows.dataset_of(tables, options), options, choose, source)
        if options.chunks is not None:
            dataset = chunked(dataset, options.chunks, tokenize(dataset), options)
        return _finished(dataset, options, source)


def _chosen(opened: xr.Dataset, options: Reading, choose: Choice, source: object) -> xr.Dataset:
    """The wanted variables, with their positions as coordinates."""
    dataset = with_positions(opened, options, source)
    dataset = dataset.set_coords(find_all(options.also_along, dataset))
    return _with_only(dataset, choose(dataset), source)


def _finished(dataset: xr.Dataset, options: Reading, source: object) -> xr.Dataset:
    """With NaN in the gaps, in the system that the file or the caller states, and at positions that can be."""
    dataset = decoded_file(dataset, options.missing)
    dataset = with_crs_attribute(dataset) if options.crs is None else with_stated_crs(dataset, options.crs, source)
    try:
        check_positions(dataset)
    except InputError as error:
        raise InputError(f"In {source}, {error}") from error
    warn_of_false_degrees(dataset, source)
    return dataset


@contextmanager
def _under_name(scratch: Path, path: Path) -> Iterator[None]:
    """Let an error name the compressed file, and not its unpacked copy."""
    try:
        yield
    except InputError as error:
        if scratch == path:
            raise
        raise InputError(str(error).replace(str(scratch), str(path))) from error


def _tuple(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


@contextmanager
def _reported(path: object) -> Iterator[None]:
    """Turn what the libraries raise on a bad file into one error that names it."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from error
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read {path}; it may be truncated or damaged ({error}). Copy it again.") from error


def _with_only(dataset: xr.Dataset, variables: Sequence[str] | None, path: object) -> xr.Dataset:
    """The variables wanted, as the caller spells them. One that could not be read is an error only if it is named."""
    faults = {name: array.encoding[FAULT] for name, array in dataset.variables.items() if FAULT in array.encoding}
    if variables is None:
        for fault in faults.values():
            warn(f"{fault} The column is kept as text.")
        return dataset
    spellings = {find(name, dataset.coords) or match(name, dataset, "variable", path): name for name in variables}
    for name in spellings:
        if name in faults:
            raise InputError(faults[name])
    dataset = dataset.drop_vars([name for name in dataset.data_vars if name not in spellings])
    return dataset.rename({old: new for old, new in spellings.items() if old != new})
