"""Rows of cells, with their titles, comments and totals, reduced to named columns."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.position_names import named_pair
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Column, is_gap, is_value, unescaped
from fieldblup.io.tables.layout import KNOWN_NAMES, TIME_NAMES

SAMPLE_ROWS = 200
"""The rows from which the outline of a table is told."""

_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])[#\s]*")
"""The mark of a comment, which a spreadsheet's #N/A or #REF! is not."""
_NUMBERED_NAME = re.compile(r"#\s?\w*\d\w*")
_SEGMENT = re.compile(r"```.*|>.*|(?:line|tie|trend|base|random|test) +[\d.:]+", re.IGNORECASE)
"""What parts the lines of a survey in Geosoft's and GMT's files."""
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")
_XYZ = [0, 1, 2]
"""The columns of values in a table that needs no header."""

Row = tuple[int, list[str]]
"""A line number and its cells. It is a bare tuple since a file may have millions."""


@dataclass(frozen=True)
class Outline:
    """What the first rows show of a table."""

    value_columns: list[int]
    """The columns of numbers or dates."""
    header: Row | None = None
    units: Row | None = None
    value_count: int = 0
    """The cells that hold numbers or dates."""
    width: int = 0
    has_numbered_names: bool = False
    """Whether the first column holds names such as #12, so that such a mark begins no comment."""

    @property
    def names(self) -> set[str]:
        """The names in the header, with and without their units, in lower case."""
        if self.header is None:
            return set()
        _, cells = self.header
        titles = {cell.casefold() for cell in cells}
        return titles | set(map(_stem, titles))


class Title(NamedTuple):
    """What the header says of a column."""

    name: str
    unit: str
    shared_name: str
    """The name in the header, if another column has it too."""


def outline_of(rows: list[Row], options: Reading) -> Outline:
    """Find the columns of values, the first row of them, and the header above it."""
    sample = [(line, [cell.strip() for cell in cells]) for line, cells in rows]
    with_values, has_numbered_names = _rows_with_values([cells for _, cells in sample])
    if not with_values:
        return Outline([])
    usual_width = Counter(map(len, with_values)).most_common(1)[0][0]
    data = [cells for cells in with_values if len(cells) == usual_width]
    columns = list(zip(*data, strict=True))
    value_counts = [sum(map(is_value, column)) for column in columns]
    filled_counts = [len(column) - sum(map(is_gap, column)) for column in columns]
    value_columns = [i for i in range(usual_width) if 2 * value_counts[i] >= max(1, filled_counts[i])]
    used_width = 1 + max(i for i, column in enumerate(columns) if any(column))

    above_data = []
    for line, cells in sample:
        is_comment = not has_numbered_names and _COMMENT.match(cells[0])
        if not is_comment and _is_data(cells, value_columns, usual_width):
            break
        above_data.append((line, cells))
    candidates = [
        (line, cells)
        for line, cells in above_data
        if len(cells) >= used_width and _names_most(cells, value_columns) and not any(cells[usual_width:])
    ]
    header = _likeliest_header(candidates, value_columns, options)
    units = None if header is None else _units_below(header, above_data)
    return Outline(
        value_columns, _unmarked(header), _unmarked(units), sum(value_counts), used_width, has_numbered_names
    )


def _rows_with_values(rows: list[list[str]]) -> tuple[list[list[str]], bool]:
    """The rows that look like data, and whether those that begin with a name such as #12 are among them."""
    rows = [cells for cells in rows if len(cells) > 1 and any(map(is_value, cells))]
    rows = [cells for cells in rows if not _SEGMENT.fullmatch(" ".join(cells))]
    uncommented = [cells for cells in rows if not _COMMENT.match(cells[0])]
    numbered = [cells for cells in rows if _NUMBERED_NAME.fullmatch(cells[0])]
    if len(numbered) > len(uncommented) and not any(is_value(cells[0]) for cells in uncommented):
        return uncommented + numbered, True
    return uncommented, False


def _is_data(cells: list[str], value_columns: list[int], width: int) -> bool:
    """Whether a row has values, and nothing else but gaps, in the columns of values."""
    filled = [cells[i] for i in value_columns if not is_gap(cells[i])] if len(cells) >= width else []
    return len(filled) >= min(2, len(value_columns)) and all(map(is_value, filled))


def _names_most(cells: list[str], value_columns: list[int]) -> bool:
    """Whether a row could name the columns of values. An index before a table and notes beside it need no name."""
    if all(cells[i] for i in value_columns if i > 0):
        return True
    named = [i for i in value_columns if cells[i]]
    return len(named) > 2 and named == value_columns[: len(named)]


def _likeliest_header(rows: list[Row], value_columns: list[int], options: Reading) -> Row | None:
    """The row with the most known names; among equals one that is no comment, and then the one with most names."""
    asked = options.asked_names
    best = None
    best_merit = (-1, False, 0)
    for line, cells in rows:
        is_comment = bool(_COMMENT.match(cells[0])) and cells[0] != "#"
        names = [_without_mark(cells[0]), *cells[1:]]
        stems = [_stem(name).casefold() for name in names if name]
        has_pair = named_pair(stems) is not None
        if is_comment and all(is_value(names[i]) for i in value_columns):
            continue  # a row of data that is commented out
        names_what_is_sought = has_pair or not asked.isdisjoint(stems) or names[0].casefold() in TIME_NAMES
        if is_comment and value_columns == _XYZ and not names_what_is_sought:
            continue  # a remark of three words over a bare x, y and z
        known = sum(stem in KNOWN_NAMES or stem in asked for stem in stems)
        merit = (max(known, 2) if has_pair else known, not is_comment, len(set(stems)))
        if merit > best_merit:
            best = (line, cells)
            best_merit = merit
    return best


def _units_below(header: Row, above_data: list[Row]) -> Row | None:
    """The row right under the header, if it holds units."""
    header_line, _ = header
    for line, cells in above_data:
        if line > header_line:
            return (line, cells) if _holds_units(cells) else None
    return None


def _holds_units(cells: list[str]) -> bool:
    """In a comment, only units in brackets or one that is repeated can be told from prose."""
    words = [word for word in (_without_mark(cells[0]), *cells[1:]) if word]
    is_rule = not any(word.strip("=-") for word in words)
    if is_rule or any(map(is_value, words)):
        return False
    return not _COMMENT.match(cells[0]) or len(set(words)) < len(words) or all(word[0] in "([" for word in words)


def _without_mark(cell: str) -> str:
    mark = _COMMENT.match(cell)
    return cell[mark.end() :] if mark else cell


def _unmarked(row: Row | None) -> Row | None:
    if row is None:
        return None
    line, cells = row
    return line, [_without_mark(cells[0]), *cells[1:]]


def columns_of(rows: Iterable[Row], outline: Outline, path: Path, options: Reading) -> list[Column]:
    """The columns under the header."""
    header_line, header = _header(outline, path)
    last_line, units = outline.units or (header_line, [])
    below = itertools.dropwhile(lambda row: row[0] <= last_line, rows)
    lines, cells = body(below, header, outline.value_columns, path, outline.has_numbered_names)
    return named_columns(header, units, lines, cells, path, options)


def _header(outline: Outline, path: Path) -> Row:
    if outline.header is not None:
        return outline.header
    if outline.value_columns == _XYZ and outline.width == 3:
        return 0, ["x", "y", "z"]
    if not outline.value_count:
        raise InputError(
            f"{path} has no rows of numbers in two or more columns. Check it, or give delimiter= (--delimiter)."
        )
    raise InputError(
        f"{path} has no header that names each column. Add one above the data, such as x,y,value; if commas "
        "both separate the cells and mark decimals, save it with semicolons."
    )


def body(
    rows: Iterable[Row], header: list[str], value_columns: list[int], path: Path, has_numbered_names: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The lines and cells of the data. Notes and totals are left out with a warning; a ragged row is an error."""
    width = 1 + max(i for i, name in enumerate(header) if name)
    lines: list[int] = []
    flat: list[str] = []  # not a list for each row, which a million rows make slow
    notes = []
    commented = []
    for line, cells in rows:
        is_marked = cells[0][:1] in "# " and _COMMENT.match(cells[0])
        if is_marked and not (has_numbered_names and _has_values(cells, value_columns)):
            if 0 not in value_columns and len(cells) == width and _has_values(cells, value_columns):
                commented.append(line)  # its mark could also be the start of a name
        elif len(cells) < width and _SEGMENT.fullmatch(" ".join(cells).strip()):
            continue
        elif not _has_values(cells, value_columns):
            notes.append(line)
        elif len(cells) != width and _is_ragged(cells, width, header):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells under a header of {width}. The file may be truncated, "
                "or a cell that holds the delimiter lacks its quotation marks."
            )
        else:
            lines.append(line)
            flat.extend(map(str.strip, cells[:width]))
    table = np.array(flat, dtype=object).reshape(-1, width)
    while lines and _ends_in_summary(table):
        notes.append(lines.pop())
        table = table[:-1]
    if notes:
        warn(f"{len(notes)} line(s) of {path} hold notes or totals and are left out: {listed(sorted(notes)[:5])}.")
    if commented:
        warn(f"{len(commented)} row(s) of {path} are commented out, and so are not used: {listed(commented[:5])}.")
    if not lines:
        raise InputError(f"{path} has a header but no rows of data.")
    return np.array(lines), table


def _is_ragged(cells: list[str], width: int, header: list[str]) -> bool:
    """Whether a row ends before the last named column, or goes on past it where the header does not."""
    return len(cells) < width or (len(cells) != len(header) and bool("".join(cells[width:]).strip()))


def _has_values(cells: list[str], value_columns: list[int]) -> bool:
    for i in value_columns:  # a generator for each row would double the time
        if i < len(cells) and (cells[i].replace(".", "", 1).isdecimal() or is_value(cells[i].strip())):
            return True
    return False


def _ends_in_summary(table: np.ndarray) -> bool:
    """Whether the last row has a word such as "total" that is not a category of other rows too."""
    return any(_SUMMARY.fullmatch(cell) and cell not in table[:-1, i] for i, cell in enumerate(table[-1]))


def _stem_and_unit(cell: str) -> tuple[str, str]:
    parts = _NAME_AND_UNIT.fullmatch(cell)
    return (parts[1], parts[2].strip()) if parts else (cell, "")


def _stem(cell: str) -> str:
    """A title without its unit."""
    return _stem_and_unit(cell)[0]


def named_columns(
    header: list[str], units: list[str], lines: np.ndarray, cells: np.ndarray, path: Path, options: Reading
) -> list[Column]:
    """The columns that have a name."""
    gaps = frozenset(code for code in options.missing if isinstance(code, str))
    titles = column_titles(list(map(unescaped, header)), units, options)
    return [
        Column(title.name, title.unit, cells[:, i], lines, path, gaps, title.shared_name)
        for i, title in enumerate(titles)
        if title.name
    ]


def column_titles(header: list[str], units: list[str], options: Reading) -> list[Title]:
    """Each column's name and unit. `depth (m)` is `depth`, unless that is ambiguous or the caller spells it out."""
    cells = [" ".join(cell.split()) for cell in header]
    cell_counts = Counter(cells)
    stem_counts = Counter(_stem(cell).casefold() for cell in cells)
    asked = options.asked_names
    seen = Counter[str]()
    titles = []
    for cell, unit_below in zip(cells, itertools.chain(units, itertools.repeat("")), strict=False):
        stem, unit = _stem_and_unit(cell)
        is_ambiguous = stem_counts[stem.casefold()] > 1
        name = cell if is_ambiguous or cell.casefold() in asked else stem
        if not is_ambiguous and name.casefold() in KNOWN_NAMES:
            name = name.casefold()
        seen[cell] += 1
        if cell and seen[cell] > 1:
            name += f" #{seen[cell]}"
        shared_name = cell if cell_counts[cell] > 1 else ""
        titles.append(Title(name, unit or unit_below.strip("()[] "), shared_name))
    return titles
