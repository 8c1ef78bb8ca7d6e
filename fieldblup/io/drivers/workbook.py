"""Excel workbooks, through openpyxl and xlrd."""

import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.extras import require
from fieldblup.geo.names import find, match
from fieldblup.io import archives, formats
from fieldblup.io.options import Reading
from fieldblup.io.tables import header
from fieldblup.io.tables.columns import Table

_Cells = Iterable[Iterable[object]]
_Sheets = dict[str, Callable[[], _Cells]]
"""For each sheet, what goes through its rows from the start."""


def read(path: Path, options: Reading) -> Table:
    """The sheet that was asked for, or the only one with a table of the wanted columns."""
    with _opened(path) as sheets:
        names = list(sheets) if options.sheet is None else [_sheet_name(options.sheet, list(sheets), path)]
        widths = {}
        outlines = {}
        for name in names:
            sample = list(itertools.islice(_rows(sheets[name](), path), header.SAMPLE_ROWS))
            widths[name] = max((len(cells) for _, cells in sample), default=0)
            outlines[name] = header.outline_of(list(_even(sample, widths[name], path)), options)
        name = _only_sheet(outlines, path, options)
        rows = _even(_rows(sheets[name](), path), widths[name], path)
        return Table(header.columns_of(rows, outlines[name], path, options), path)


@contextmanager
def _opened(path: Path) -> Iterator[_Sheets]:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions, which are not read
        try:
            if zipfile.is_zipfile(path):
                archives.check_zip(path)
                with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                    for sheet in book.worksheets:
                        sheet.reset_dimensions()  # some programs state them wrongly
                    yield {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in book.worksheets}
            else:
                yield _old_sheets(path)
        except (zipfile.BadZipFile, KeyError, SyntaxError, EOFError) as error:
            raise _no_workbook(path, error) from error


def _old_sheets(path: Path) -> _Sheets:
    """The sheets of an .xls file. xlrd declares no types."""
    xlrd = require("xlrd", "excel", "an .xls workbook")
    try:
        book = xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, IndexError) as error:
        raise _no_workbook(path, error) from error

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            date = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return date.time() if cell.value < 1 else date
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return cell.value

    def rows(sheet: Any) -> _Cells:
        return (map(value, row) for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _no_workbook(path: Path, error: Exception) -> InputError:
    return InputError(
        f"Cannot read {path} as a workbook ({error}). It may be damaged, locked by a password, or misnamed. "
        f"The formats are {formats.known()}."
    )


def _sheet_name(given: str | int, names: list[str], path: Path) -> str:
    """By its name, or else by its place, counted from 1."""
    places = {str(place): name for place, name in enumerate(names, 1)}
    return find(str(given), names) or places.get(str(given)) or match(str(given), names, "sheet", path)


def _only_sheet(outlines: dict[str, header.Outline], path: Path, options: Reading) -> str:
    with_values = [name for name, outline in outlines.items() if outline.value_count] or list(outlines)[:1]
    fitting = [name for name in with_values if options.asked_names <= outlines[name].names] or with_values
    if len(fitting) != 1:
        raise InputError(f"{path} has tables on the sheets {listed(fitting)}. Choose one with sheet= (--sheet).")
    return fitting[0]


def _rows(rows: _Cells, path: Path) -> Iterator[header.Row]:
    """The rows that hold anything, as text."""
    count = 0
    for line, row in enumerate(rows, 1):
        cells = list(map(_text, row))
        count += len(cells)
        _check_cells(count, path)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _even(rows: Iterable[header.Row], width: int, path: Path) -> Iterator[header.Row]:
    """All of one length. What lies beyond it is under no header."""
    for count, (line, cells) in enumerate(rows):
        _check_cells(count * width, path)
        yield line, cells[:width] + [""] * (width - len(cells))


def _check_cells(count: int, path: Path) -> None:
    if count > limits.SHEET_CELLS:
        raise InputError(f"A sheet of {path} spans more than {limits.SHEET_CELLS:,} cells. Save its table as CSV.")


def _text(cell: object) -> str:
    """A cell in the spelling that can be read in one way only."""
    if isinstance(cell, float):
        text = repr(cell)
        could_mark_thousands = text[-4:-3] == "."
        return f"{text}0" if could_mark_thousands else text
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return "" if cell is None else str(cell).strip()
