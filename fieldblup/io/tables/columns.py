"""A table's columns as numbers, dates or text. What could be read in two ways is refused."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from fieldblup.errors import InputError, warn

if TYPE_CHECKING:
    from pyproj import CRS

SAMPLE_CELLS = 1000
"""The cells from which the kind of a column is told."""
_SERIAL_DAYS = (15_000, 80_000)
"""A spreadsheet's numbers for the days from 1941 to 2119."""

_GAPS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—", ".", "?", "*"})
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} \u00a0\u202f'’]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+−]?\d+)?|inf|infinity)", re.I)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](?:\d{4}|\d\d)\b")
_YEAR_FIRST = r"\d{4}(?:[-/.]\d\d?[-/.]\d\d?|-\d\d$)"
_DATE = re.compile(
    rf"(?:{_YEAR_FIRST}|{_DAY_AND_MONTH.pattern}|(?:\d\d?\.?[- ])?{_MONTH}[- ](?:\d\d?,? )?\d{{2,4}})(?:[T ,].*)?", re.I
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")


def is_gap(cell: str) -> bool:
    """Whether a cell is one of the customary ways to write a missing value."""
    return cell.casefold() in _GAPS


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date in any spelling."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell) or _DATE.fullmatch(cell))


def escaped(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip("' ").startswith(_FORMULA_STARTS) else text


def unescaped(text: str) -> str:
    """The inverse of `escaped`."""
    return text[1:] if text.startswith("'") and text.lstrip("' ").startswith(_FORMULA_STARTS) else text


@dataclass(frozen=True)
class Column:
    """A column's cells, with the lines they stand on. They are strings, unless the source has types of its own."""

    name: str
    unit: str
    cells: np.ndarray
    lines: np.ndarray
    path: Path | str
    gaps: frozenset[str] = frozenset()
    shared_name: str = ""
    """The name in the header, if another column has it too."""

    @property
    def is_text(self) -> bool:
        """Whether the cells are strings that have yet to be read."""
        return self.cells.dtype.kind == "O"

    @cached_property
    def ready_values(self) -> np.ndarray | None:
        """The cells if they have a type, or if Python reads them all as numbers, which is the quick and common case."""
        if not self.is_text:
            return self.cells
        try:
            if "_" in "".join(self.cells) or not self.gaps.isdisjoint(self.cells):
                return None
            return np.where(self.cells == "", "nan", self.cells).astype(float)
        except ValueError:
            return None

    @cached_property
    def distinct(self) -> list[str]:
        """The different cells that are not gaps, in their order."""
        return [cell for cell in pd.unique(self.cells) if not is_gap(cell) and cell not in self.gaps]

    def _mostly(self, *patterns: re.Pattern[str]) -> bool:
        sample = self.distinct[:SAMPLE_CELLS]
        matches = sum(any(pattern.fullmatch(cell) for pattern in patterns) for cell in sample)
        return 2 * matches >= len(sample)

    @property
    def holds_numbers(self) -> bool:
        """Whether most cells are numbers."""
        return self.ready_values is not None or self._mostly(*_NUMBER.values())

    @property
    def holds_dates(self) -> bool:
        """Whether most cells are dates. In a column named `date`, 20240131 is one."""
        if not self.is_text:
            return self.cells.dtype.kind == "M"
        if self.name == "date" and self.distinct and self._mostly(re.compile(r"[12]\d{7}")):
            return True
        return not self.holds_numbers and self._mostly(_DATE)

    @property
    def holds_clock_times(self) -> bool:
        """Whether all cells are times of day."""
        return self.is_text and not self.holds_numbers and all(map(_CLOCK.fullmatch, self.distinct))

    @property
    def has_commas(self) -> bool:
        """Whether any cell of text has a comma."""
        return "," in "".join(self.cells)

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        if not self.is_text:
            return set()
        cells = self.distinct if self.ready_values is None else self.cells[:: 1 + self.cells.size // SAMPLE_CELLS]
        readings = {tuple(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)) for cell in cells}
        return {marks[0] for marks in readings if len(marks) == 1}

    def error(self, cell: str, problem: str) -> InputError:
        """An error that names a cell's line."""
        line = self.lines[np.argmax(self.cells == cell)]
        return InputError(f"Line {line} of {self.path}, column {self.name!r}: {cell!r} {problem}")

    def spread(self, values: Sequence[object] | np.ndarray, dtype: np.dtype | type) -> np.ndarray:
        """Values of the distinct cells, on all rows."""
        spread: np.ndarray = pd.Series(values, pd.Index(self.distinct, object), dtype).reindex(self.cells).to_numpy()
        return spread

    def text(self) -> np.ndarray:
        """The cells as text, with NaN for gaps."""
        return self.spread([unescaped(cell) for cell in self.distinct], object) if self.is_text else self.cells

    def labels(self) -> np.ndarray:
        """The cells as names, among which NA is one like any other."""
        return np.array([unescaped(cell) for cell in self.cells], dtype=object)

    def numbers(self, decimal: str | None) -> np.ndarray:
        """The cells as numbers. Without a decimal mark, a cell such as 1,234 is an error."""
        if self.ready_values is not None and decimal == ".":
            return self.ready_values
        return self.spread([self._number(cell, decimal) for cell in self.distinct], float)

    def _number(self, cell: str, decimal: str | None) -> float:
        text = unicodedata.normalize("NFKC", cell)
        if (
            decimal is None
            and re.search("[.,]", text)
            and _NUMBER["."].fullmatch(text)
            and _NUMBER[","].fullmatch(text)
        ):
            raise self.error(
                cell, "may have a decimal mark or a thousands mark. Give decimal= (--decimal) as '.' or ','."
            )
        mark = decimal or "."
        if not _NUMBER[mark].fullmatch(text):
            raise self.error(
                cell,
                f"is not a number with the decimal mark {mark!r}. "
                "Correct it, or declare it a gap with missing= (--missing).",
            )
        without_thousands = re.sub(rf"[^-+\w{mark}]", "", text.replace("−", "-"))
        return float(without_thousands.replace(",", "."))

    def dates(self, dayfirst: bool | None) -> np.ndarray:
        """The cells as dates; those with a time zone are converted to UTC."""
        cells = pd.Series(self.distinct, dtype=object)
        parsed = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        not_iso = cells[parsed.isna()]
        if len(not_iso):
            dayfirst = self._dayfirst(not_iso.tolist(), dayfirst)
            spellings = not_iso.groupby(not_iso.str.replace(r"\d\d?", "0", regex=True), sort=False)
            parts = [parsed.dropna(), *(self._dates_alike(alike, dayfirst) for _, alike in spellings)]
            parsed = pd.concat([part for part in parts if len(part)]).sort_index()
        dates = parsed.dt.tz_localize(None).to_numpy()
        return self.spread(dates, dates.dtype)

    def _dates_alike(self, cells: pd.Series, dayfirst: bool) -> pd.Series:
        """Cells that differ only in their digits, read at once in the format of the first, where that fits."""
        first = cells.iloc[0]
        first_date = self._date(first, dayfirst)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            spelling = guess_datetime_format(first, dayfirst=dayfirst and bool(_DAY_AND_MONTH.match(first)))
        if spelling is not None:
            dates = pd.to_datetime(cells, format=spelling, utc=True, errors="coerce")
            if dates.notna().all() and dates.iloc[0] == first_date:
                return dates
        return cells.map(lambda cell: self._date(cell, dayfirst))

    def _date(self, cell: str, dayfirst: bool) -> pd.Timestamp:
        if not re.search(r"\d{4}", cell) and _DATE.fullmatch(cell):
            raise self.error(cell, "leaves the century open. Write years with four digits.")
        date = pd.to_datetime(cell, dayfirst=dayfirst and bool(_DAY_AND_MONTH.match(cell)), utc=True, errors="coerce")
        if pd.isna(date) or not _DATE.fullmatch(cell):
            raise self.error(cell, "is not a date. Write it as 2024-01-31.")
        return date

    def _dayfirst(self, cells: list[str], given: bool | None) -> bool:
        """Whether the day comes before the month: as given, or as some date shows."""
        pairs = {}
        for cell in cells:
            if numbers := _DAY_AND_MONTH.match(cell):
                pairs[cell] = int(numbers[1]), int(numbers[2])
        dayfirst = given
        if dayfirst is None:
            dayfirst = next((first > 12 for first, second in pairs.values() if max(first, second) > 12), None)
        for cell, (first, second) in pairs.items():
            if dayfirst is None and first != second:
                raise self.error(
                    cell,
                    "may have the day or the month first. Give dayfirst=True (--day-first) or False (--month-first).",
                )
            month = second if dayfirst else first
            if month > 12:
                raise self.error(cell, f"is not a date with the {'day' if dayfirst else 'month'} first, as others are.")
        return bool(dayfirst)

    def warn_of_serial_dates(self, values: np.ndarray) -> None:
        """A spreadsheet may save dates as its own day numbers, whose origin the file does not tell."""
        first_day, last_day = _SERIAL_DAYS
        if not self.unit and ((values > first_day) & (values < last_day)).all():
            warn(
                f"Column {self.name!r} of {self.path} looks like a spreadsheet's serial dates and is read as plain "
                "numbers. To get dates, format the column as 2024-01-31 before saving."
            )


@dataclass(frozen=True)
class Table:
    """What a format of rows hands on."""

    columns: list[Column]
    source: Path | str
    delimiter: str = ","
    plane: tuple[str, str] | None = None
    """The northward and the eastward column, if they come from geometries."""
    crs: CRS | None = None

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def from_source(self, source: Path) -> Table:
        """The same, with another file to name in messages."""
        return replace(self, columns=[replace(column, path=source) for column in self.columns], source=source)
