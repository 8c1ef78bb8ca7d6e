"""Rows of cells, with their titles, comments and totals, reduced to named columns."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.position_names import named_pair
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Column, is_gap, is_value, unescaped
from fieldblup.io.tables.layout import KNOWN_NAMES, TIME_NAMES

SAMPLE = 200
"""The rows from which the shape of a table is told."""

Row = tuple[int, list[str]]
"""A line number and its cells."""

_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])[#\s]*")
"""Not a spreadsheet's #N/A or #REF!."""
_SEGMENT = re.compile(r"```.*|>.*|(?:line|tie|trend|base|random|test) +[\d.:]+", re.IGNORECASE)
"""What parts the lines of a survey in Geosoft's and GMT's files."""
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")


@dataclass(frozen=True)
class Shape:
    """What the first rows show of a table."""

    typed: list[int]
    """The columns of numbers or dates."""
    header: Row | None = None
    units: Row | None = None
    values: int = 0
    width: int = 0
    marked_names: bool = False
    """Whether the first column holds names such as #12, so that such a mark begins no comment."""

    @property
    def names(self) -> set[str]:
        """The names in the header, with and without their units, in lower case."""
        cells = [cell.casefold() for cell in (self.header[1] if self.header else ())]
        return {*cells, *(_split_unit(cell)[0] for cell in cells)}


def shape_of(rows: list[Row], options: Reading) -> Shape:
    """Find the columns of values, the first row of them, and the header above it."""
    sample = [(line, [cell.strip() for cell in cells]) for line, cells in rows]
    filled = [cells for _, cells in sample if len(cells) > 1 and any(map(is_value, cells))]
    filled = [cells for cells in filled if not _SEGMENT.fullmatch(" ".join(cells))]
    plain = [cells for cells in filled if not _COMMENT.match(cells[0])]
    numbered = [cells for cells in filled if re.fullmatch(r"#\s?\w*\d\w*", cells[0])]
    marked_names = len(numbered) > len(plain) and not any(is_value(cells[0]) for cells in plain)
    filled = [*plain, *numbered] if marked_names else plain
    if not filled:
        return Shape([])
    width = Counter(map(len, filled)).most_common(1)[0][0]
    data = [cells for cells in filled if len(cells) == width]
    counts = [sum(is_value(cells[i]) for cells in data) for i in range(width)]
    typed = [i for i in range(width) if 2 * counts[i] >= max(1, sum(not is_gap(cells[i]) for cells in data))]
    used = max(i for cells in data for i in range(width) if cells[i]) + 1

    def is_data(cells: list[str]) -> bool:
        filled = [cells[i] for i in typed if not is_gap(cells[i])] if len(cells) >= width else []
        commented = not marked_names and _COMMENT.match(cells[0])
        return not commented and len(filled) >= min(2, len(typed)) and all(map(is_value, filled))

    above = list(itertools.takewhile(lambda row: not is_data(row[1]), sample))
    fitting = [row for row in above if len(row[1]) >= used and _names_most(row[1], typed)]
    header = _best([row for row in fitting if not any(row[1][width:])], typed, options)
    below = [row for row in above if header and row[0] > header[0]][:1]
    units = next((row for row in below if _holds_units(row[1])), None)
    return Shape(typed, _unmarked(header), _unmarked(units), sum(counts), used, marked_names)


def _names_most(cells: list[str], typed: list[int]) -> bool:
    """An index before a table and notes beside it need no name."""
    named = [i for i in typed if cells[i]]
    return all(cells[i] for i in typed if i) or (len(named) > 2 and named == typed[: len(named)])


def _best(rows: list[Row], typed: list[int], options: Reading) -> Row | None:
    """The row that is most like a header. Over a bare x, y and z, a comment is one only if it names what is sought."""
    asked = {name.casefold() for name in options.variables + options.along}
    merits = {}
    for line, cells in rows:
        commented = bool(_COMMENT.match(cells[0])) and cells[0] != "#"
        names = [_without_mark(cells[0]), *cells[1:]]
        stems = [_split_unit(name)[0].casefold() for name in names if name]
        named = named_pair(stems) or asked.intersection(stems) or names[0].casefold() in TIME_NAMES
        if commented and (all(is_value(names[i]) for i in typed) or (typed == [0, 1, 2] and not named)):
            continue
        known = sum(stem in KNOWN_NAMES or stem in asked for stem in stems)
        merits[line] = (max(known, 2 * bool(named_pair(stems))), not commented, len(set(stems)))
    return max((row for row in rows if row[0] in merits), key=lambda row: merits[row[0]], default=None)


def _holds_units(cells: list[str]) -> bool:
    """In a comment, only units in brackets or one that is repeated can be told from prose."""
    words = [word for word in (_without_mark(cells[0]), *cells[1:]) if word]
    if any(map(is_value, words)) or not any(word.strip("=-") for word in words):
        return False
    return not _COMMENT.match(cells[0]) or len(set(words)) < len(words) or all(word[0] in "([" for word in words)


def _without_mark(cell: str) -> str:
    found = _COMMENT.match(cell)
    return cell[found.end() :] if found else cell


def _unmarked(row: Row | None) -> Row | None:
    return row and (row[0], [_without_mark(row[1][0]), *row[1][1:]])


def columns_of(rows: Iterable[Row], shape: Shape, path: Path, options: Reading) -> list[Column]:
    """The columns under the header."""
    header = _header(shape, path)
    start = (shape.units or header)[0]
    rows = itertools.dropwhile(lambda row: row[0] <= start, rows)
    lines, cells = body(rows, header[1], shape.typed, path, shape.marked_names)
    return named_columns(header[1], shape.units[1] if shape.units else [], lines, cells, path, options)


def _header(shape: Shape, path: Path) -> Row:
    if shape.header is not None:
        return shape.header
    if shape.typed == [0, 1, 2] and shape.width == 3:
        return 0, ["x", "y", "z"]
    if not shape.values:
        raise InputError(
            f"{path} has no rows of numbers in two or more columns. Check it, or give delimiter= (--delimiter)."
        )
    raise InputError(
        f"{path} has no header that names each column. Add one above the data, such as x,y,value; if commas "
        "both separate the cells and mark decimals, save it with semicolons."
    )


def body(
    rows: Iterable[Row], header: list[str], typed: list[int], path: Path, marked_names: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The lines and cells of the data. Notes and totals are left out with a warning; a ragged row is an error."""
    width = max(i for i, name in enumerate(header) if name) + 1
    lines: list[int] = []
    flat: list[str] = []  # not a list for each row, which a million rows make slow
    skipped, doubtful = [], []
    for line, cells in rows:
        if cells[0][:1] in "# " and _COMMENT.match(cells[0]) and not (marked_names and _has_values(cells, typed)):
            could_be_named = 0 not in typed and len(cells) == width and _has_values(cells, typed)
            doubtful += [line] * could_be_named
        elif len(cells) < width and _SEGMENT.fullmatch(" ".join(cells).strip()):
            continue
        elif not _has_values(cells, typed):
            skipped.append(line)
        elif len(cells) != width and (
            len(cells) < width or (len(cells) != len(header) and "".join(cells[width:]).strip())
        ):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells under a header of {width}. The file may be truncated, "
                "or a cell that holds the delimiter lacks its quotation marks."
            )
        else:
            lines.append(line)
            flat.extend(map(str.strip, cells[:width]))
    table = np.array(flat, dtype=object).reshape(-1, width)
    while lines and _is_summary(table):
        skipped.append(lines.pop())
        table = table[:-1]
    if skipped:
        warn(f"{len(skipped)} line(s) of {path} hold notes or totals and are left out: {listed(sorted(skipped)[:5])}.")
    if doubtful:
        warn(f"{len(doubtful)} row(s) of {path} are commented out, and so are not used: {listed(doubtful[:5])}.")
    if not lines:
        raise InputError(f"{path} has a header but no rows of data.")
    return np.array(lines), table


def _has_values(cells: list[str], typed: list[int]) -> bool:
    for i in typed:  # a generator for each row would double the time
        if i < len(cells) and (cells[i].replace(".", "", 1).isdecimal() or is_value(cells[i].strip())):
            return True
    return False


def _is_summary(table: np.ndarray) -> bool:
    """Whether the last row has a word such as "total" that is not a category of other rows too."""
    return any(_SUMMARY.fullmatch(cell) and cell not in table[:-1, i] for i, cell in enumerate(table[-1]))


def _split_unit(cell: str) -> tuple[str, str]:
    found = _NAME_AND_UNIT.fullmatch(cell)
    return (found[1], found[2].strip()) if found else (cell, "")


def named_columns(
    header: list[str], units: list[str], lines: np.ndarray, cells: np.ndarray, path: Path, options: Reading
) -> list[Column]:
    """The columns that have a name."""
    gaps = frozenset(code for code in options.missing if isinstance(code, str))
    names = enumerate(names_and_units(list(map(unescaped, header)), units, options))
    return [Column(name, unit, cells[:, i], lines, path, gaps, shared) for i, (name, unit, shared) in names if name]


def names_and_units(header: list[str], units: list[str], options: Reading) -> list[tuple[str, str, str]]:
    """Each column's name, its unit, and the name that it shares with another, if any.

    `depth (m)` is `depth` unless that is ambiguous or the caller spells it out.
    """
    cells = [" ".join(cell.split()) for cell in header]
    stems = Counter(_split_unit(cell)[0].casefold() for cell in cells)
    asked = {name.casefold() for name in options.variables + options.along}
    counts, seen, names = Counter(cells), Counter[str](), []
    for cell, below in zip(cells, itertools.chain(units, itertools.repeat("")), strict=False):
        stem, unit = _split_unit(cell)
        name = cell if cell.casefold() in asked or stems[stem.casefold()] > 1 else stem
        if stems[stem.casefold()] == 1 and name.casefold() in KNOWN_NAMES:
            name = name.casefold()
        name += f" #{seen[cell] + 1}" * bool(cell and seen[cell])
        seen[cell] += 1
        names.append((name, unit or below.strip("()[] "), cell * (counts[cell] > 1)))
    return names
