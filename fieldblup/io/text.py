"""A text table as people save it, reduced to named columns of strings."""

import codecs
import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer
import numpy as np

from fieldblup.errors import InputError, listed, warn
from fieldblup.io.columns import Column, is_gap, is_value
from fieldblup.io.layout import KNOWN_NAMES
from fieldblup.io.options import Reading

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;|, "
_SAMPLE = 200
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")

_Row = tuple[int, list[str]]  # a line number and its cells


@dataclass(frozen=True)
class _Shape:
    """What the first rows show of a table under one delimiter."""

    delimiter: str
    typed: list[int]  # the columns of numbers or dates
    header: _Row | None
    units: _Row | None
    values: int


def read_columns(path: Path, options: Reading) -> tuple[list[Column], str]:
    """The columns of a table, and its delimiter."""
    text = _decode(path, options.encoding)
    declared = re.match(r'"?sep=(.)"?[^\w\n]*\n', text)
    delimiters = _given(options.delimiter) or (declared[1] if declared else _DELIMITERS)
    try:
        shapes = [_shape(text, delimiter, options) for delimiter in delimiters]
        shape = max(shapes, key=lambda each: (each.header is not None, each.values))
        header = _header(shape, path)
        start = (shape.units or header)[0]
        rows = itertools.dropwhile(lambda row: row[0] <= start, _rows(text, shape.delimiter))
        lines, table = _body(rows, header[1], shape.typed, path)
    except csv.Error as error:
        raise InputError(f"Cannot split {path} into cells: {error}. Look for a quotation mark left open.") from error
    names = _names(header[1], shape.units[1] if shape.units else [], options, path)
    return [
        Column(name, unit, table[:, i], lines, path) for i, (name, unit) in enumerate(names) if name
    ], shape.delimiter


def _given(delimiter: str | None) -> str | None:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    return delimiter


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(encoding or _detect(data, path))
    except (UnicodeError, LookupError) as error:
        raise InputError(f"Cannot decode {path}: {error}. Name its encoding with encoding= (--encoding).") from error
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def _detect(data: bytes, path: Path) -> str:
    """UTF-8 if the bytes allow it; else the detector's guess, with Windows' western code page first."""
    if data[:200].count(0) > len(data[:200]) // 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        sample = b"\n".join(itertools.islice((line for line in data.splitlines() if not line.isascii()), _SAMPLE))
        guess = charset_normalizer.from_bytes(sample, cp_isolation=["cp1252"]).best()
        guess = guess or charset_normalizer.from_bytes(sample, cp_exclusion=["utf_16_le", "utf_16_be"]).best()
        encoding = guess.encoding if guess and "0,1;\n".encode(guess.encoding) == b"0,1;\n" else "cp1252"
        warn(f"{path} is not UTF-8 and is read as {encoding}. If names look wrong, give encoding= (--encoding).")
        return encoding
    return "utf-8"


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that hold anything."""
    lines: Iterable[str] = (found[0] for found in re.finditer(r".*\n?", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader if "".join(cells).strip())


def _shape(text: str, delimiter: str, options: Reading) -> _Shape:
    """Find the columns of values, the first row of them, and the header above it."""
    start = text[: 2**22]
    sample = [
        (line, [cell.strip() for cell in cells]) for line, cells in itertools.islice(_rows(start, delimiter), _SAMPLE)
    ]
    widths = Counter(len(cells) for _, cells in sample if len(cells) > 1 and any(map(is_value, cells)))
    if not widths:
        return _Shape(delimiter, [], None, None, 0)
    width = widths.most_common(1)[0][0]
    data = [cells for _, cells in sample if len(cells) == width and any(map(is_value, cells))]
    counts = [sum(is_value(cells[i]) for cells in data) for i in range(width)]
    typed = [i for i in range(width) if 2 * counts[i] >= max(1, sum(not is_gap(cells[i]) for cells in data))]
    used = max(i for cells in data for i in range(width) if cells[i]) + 1

    def is_data(cells: list[str]) -> bool:
        filled = [cells[i] for i in typed if not is_gap(cells[i])] if len(cells) >= width else []
        return len(filled) >= min(2, len(typed)) and all(map(is_value, filled))

    above = list(itertools.takewhile(lambda row: not is_data(row[1]), sample))
    known = KNOWN_NAMES | {name.casefold() for name in options.variables + options.along}

    def merit(row: _Row) -> tuple[int, int, bool]:
        cells = [cell for cell in row[1] if cell]
        return sum(_split_unit(cell)[0].casefold() in known for cell in cells), len(set(cells)), row[1][0][:1] != "#"

    candidates = [row for row in above if len(row[1]) >= used and all(row[1][i] for i in typed if i)]
    header = max((row for row in candidates if not any(row[1][width:])), key=merit, default=None)
    below = [row for row in above if header and row[0] > header[0]][:1]
    units = next((row for row in below if not any(map(is_value, row[1]))), None)
    return _Shape(delimiter, typed, header, units, sum(counts))


def _header(shape: _Shape, path: Path) -> _Row:
    if shape.header is not None:
        return shape.header
    if path.suffix.lower() == ".xyz" and shape.typed == [0, 1, 2]:
        return 0, ["x", "y", "z"]
    if not shape.values:
        raise InputError(
            f"{path} has no rows of numbers in two or more columns. Check it, or give delimiter= (--delimiter)."
        )
    raise InputError(
        f"{path} has no header that names each column. Add one above the data, such as x,y,value; if commas "
        "both separate the cells and mark decimals, save it with semicolons."
    )


def _body(rows: Iterable[_Row], header: list[str], typed: list[int], path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The lines and cells of the data. Notes and totals are left out with a warning; a ragged row is an error."""
    width = max(i for i, name in enumerate(header) if name) + 1
    lines: list[int] = []
    flat: list[str] = []  # not a list for each row, which a million rows make slow
    skipped = []
    for line, cells in rows:
        if not _has_values(cells, typed):
            skipped += [] if cells[0].startswith(("```", "# ")) else [line]
        elif len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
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


def _names(header: list[str], units: list[str], options: Reading, path: Path) -> list[tuple[str, str]]:
    """Each column's name and unit. `depth (m)` is `depth` unless that is ambiguous or the caller spells it out."""
    cells = [" ".join(cell.split()) for cell in [header[0].lstrip("# "), *header[1:]]]
    stems = Counter(_split_unit(cell)[0].casefold() for cell in cells)
    asked = {name.casefold(): name for name in options.variables + options.along}
    names = []
    for cell, below in zip(cells, itertools.chain(units, itertools.repeat("")), strict=False):
        stem, unit = _split_unit(cell)
        name = cell if cell.casefold() in asked or stems[stem.casefold()] > 1 else stem
        if stems[stem.casefold()] == 1 and name.casefold() in KNOWN_NAMES:
            name = name.casefold()
        names.append((name, unit or below.strip("()[] ")))
    repeated = [name for name, count in Counter(name for name, _ in names if name).items() if count > 1]
    if repeated:
        raise InputError(f"{path} has several columns named {listed(repeated)}. Give each a name of its own.")
    return names
