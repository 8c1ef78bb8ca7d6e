"""A table's columns as typed records. A column that cannot be read is kept as text, with the reason."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from fieldblup.errors import InputError, warn
from fieldblup.geo.names import find, stand_ins
from fieldblup.geo.position_names import counts_south_or_west, named_plane, pairs
from fieldblup.io.options import Reading
from fieldblup.io.picking import matches
from fieldblup.io.tables import spellings
from fieldblup.io.tables.columns import Column, Table
from fieldblup.io.tables.layout import LABEL_NAMES, TIME_NAMES

if TYPE_CHECKING:
    from pyproj import CRS


class ColumnFacts(NamedTuple):
    """What is known of a column beside its values."""

    unit: str = ""
    fault: str = ""
    """Why the column could not be read, if it could not."""
    is_angle: bool = False
    is_date: bool = False


@dataclass(frozen=True)
class Records:
    """`frame` is indexed by line number. `plane` and `crs` are those of the table."""

    frame: pd.DataFrame
    facts: dict[str, ColumnFacts]
    source: Path | str
    plane: tuple[str, str] | None = None
    crs: CRS | None = None

    def facts_of(self, name: str) -> ColumnFacts:
        """A column that was made from others has none."""
        return self.facts.get(name, ColumnFacts())

    def check(self, *names: str) -> None:
        """Raise the fault of a column that is needed."""
        for name in names:
            if fault := self.facts_of(name).fault:
                raise InputError(fault)


def records_of(table: Table, options: Reading) -> Records:
    """Type each column. The positions take the names that the caller has for them."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {options.decimal!r}.")
    if table.plane is None and not named_plane(table.names):
        table = spellings.with_wkt_points(table, options)
    if not table.columns:
        raise InputError(f"{table.source} has no named columns.")

    reader = _ColumnReader(table, options)
    values = {}
    facts = {}
    for column in table.columns:
        values[column.name], facts[column.name] = reader.read(column)
    is_selected = _selected_rows(values, options.select)
    for column in table.columns:
        if is_selected is not None and values[column.name].dtype.kind == "O" and not find(column.name, options.select):
            # What kept the column from being read may stand only in rows that are not wanted.
            selected = replace(column, cells=np.where(is_selected, column.cells, ""))
            values[column.name], facts[column.name] = reader.read(selected)

    frame = pd.DataFrame({name: pd.Series(array, dtype=array.dtype) for name, array in values.items()})
    frame = _with_clock_times(frame.set_axis(table.columns[0].lines), table.columns)
    _warn_of_hemispheres(frame, reader.angles, table.source)
    return _renamed(Records(frame, facts, table.source, table.plane, table.crs), stand_ins(options.along, table.names))


def _selected_rows(values: dict[str, np.ndarray], select: Mapping[str, object]) -> np.ndarray | None:
    """The rows that `select` picks by these columns; None if it names none of them."""
    masks = []
    for asked, wanted in select.items():
        if name := find(asked, values):
            masks.append(matches(values[name], wanted))
    return np.all(masks, axis=0) if masks else None


def _renamed(records: Records, new_names: dict[str, str]) -> Records:
    facts = {new_names.get(name, name): column for name, column in records.facts.items()}
    plane = records.plane
    if plane is not None:
        north, east = (new_names.get(name, name) for name in plane)
        plane = north, east
    return replace(records, frame=records.frame.rename(columns=new_names), facts=facts, plane=plane)


class _ColumnReader:
    """Reads one column at a time, in the light of what the whole table shows."""

    def __init__(self, table: Table, options: Reading) -> None:
        self._options = options
        self._delimiter = table.delimiter
        self._plane = named_plane(table.names)
        self.angles = {name for pair in pairs(table.names) if pair.geographic for name in (pair.north, pair.east)}
        """The columns of latitudes and longitudes."""
        numeric = [column for column in table.columns if column.name not in LABEL_NAMES and column.holds_numbers]
        measured = [column for column in numeric if column.name not in self.angles]
        self._decimal_marks = _decimal_marks(measured) or _decimal_marks(numeric)

    def read(self, column: Column) -> tuple[np.ndarray, ColumnFacts]:
        """The values and the facts of a column. If it cannot be read, its text and the fault."""
        facts = ColumnFacts(column.unit, is_angle=column.name in self.angles, is_date=column.holds_dates)
        decimal = self._options.decimal or self._decimal_mark(column)
        try:
            values = self._typed(column, decimal)
        except InputError as error:
            return column.text(), facts._replace(fault=str(error))
        if column.name in self._plane and not self._options.decimal:
            _warn_of_thousands(column, decimal)
        return values, facts

    def _decimal_mark(self, column: Column) -> str | None:
        """The file's mark, or the column's if the file has both; else a point, unless commas make that doubtful."""
        if not column.is_text or not column.holds_numbers:
            return None
        is_angle = column.name in self.angles
        if is_angle and not column.decimal_marks:  # degrees have no thousands
            return "," if column.has_commas else "."
        marks = column.decimal_marks if is_angle or len(self._decimal_marks) > 1 else self._decimal_marks
        if marks:
            return "," if marks == {","} else "."
        return None if self._delimiter == ";" or column.has_commas else "."

    def _typed(self, column: Column, decimal: str | None) -> np.ndarray:
        options = self._options
        is_angle = column.name in self.angles
        if column.shared_name:
            raise InputError(f"{column.path} has several columns named {column.shared_name!r}. Give each its own name.")
        if is_angle and spellings.holds_angles(column):
            return _signed(spellings.angles(column), column)
        if not column.is_text:
            return _signed(column.cells, column) if is_angle else column.cells
        if column.name in LABEL_NAMES and find(column.name, options.variables + options.along) is None:
            return column.labels()
        if column.holds_dates:
            return column.dates(options.dayfirst)
        if not column.holds_numbers:
            return column.text()
        numbers = column.numbers(decimal)
        if column.name in TIME_NAMES and find(column.name, options.variables) is None:
            column.warn_of_serial_dates(numbers)
        return _signed(numbers, column) if is_angle else numbers


def _decimal_marks(columns: list[Column]) -> set[str]:
    return {mark for column in columns for mark in column.decimal_marks}


def _signed(degrees: np.ndarray, column: Column) -> np.ndarray:
    """Degrees to the north and the east, where the header counts them to the south or the west."""
    if degrees.dtype.kind != "f" or not counts_south_or_west(column.name, column.unit):
        return degrees
    if not (degrees < 0).any():
        return -degrees
    if column.ready_values is not None:
        warn(
            f"The header of {column.name!r} in {column.path} counts degrees to the south or west, but some are "
            "negative. They are read as they stand, as degrees north or east."
        )
    return degrees


def _warn_of_hemispheres(frame: pd.DataFrame, angles: set[str], source: object) -> None:
    """Warn of a column of N and S, or of E and W, right after an angle. It may also be a wind's direction."""
    for angle, name in itertools.pairwise(frame):
        if angle in angles and frame[angle].dtype.kind == "f" and frame[name].dtype.kind == "O":
            sides = set(frame[name][frame[angle] > 0].dropna().unique())
            if sides <= set("NSEW") and sides & set("SW"):
                warn(
                    f"{name!r} of {source} may give the hemisphere of {angle!r}, but is not applied. If it does, make "
                    "the degrees south and west negative."
                )


def _warn_of_thousands(column: Column, decimal: str | None) -> None:
    if decimal == "," and column.ready_values is not None and all("." in cell for cell in column.distinct):
        warn(
            f"The points in {column.name!r} of {column.path} are read as thousands marks, since other columns have "
            "decimal commas. If they are decimal marks, use one mark throughout; if not, give decimal=',' (--decimal)."
        )


def _with_clock_times(frame: pd.DataFrame, columns: list[Column]) -> pd.DataFrame:
    """Add the one column of times of day to the one column of dates, if the table has these."""
    dates = list(frame.select_dtypes("datetime"))
    clocks = [column.name for column in columns if column.holds_clock_times and frame[column.name].dtype.kind == "O"]
    if len(dates) != 1 or len(clocks) != 1:
        return frame
    with_seconds = frame.pop(clocks[0]).str.replace(r"^(\d+:\d+)$", r"\1:00", regex=True)
    return frame.assign(**{dates[0]: frame[dates[0]] + pd.to_timedelta(with_seconds)})
