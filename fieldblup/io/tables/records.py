"""A table's columns as typed records. A column that cannot be read is kept as text, with the reason."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fieldblup.errors import InputError, warn
from fieldblup.geo.names import find, stand_ins
from fieldblup.geo.position_names import named_pair, pairs, points_back
from fieldblup.io.options import Reading
from fieldblup.io.picking import matches
from fieldblup.io.tables import spellings
from fieldblup.io.tables.columns import Column, Table
from fieldblup.io.tables.layout import LABEL_NAMES, TIME_NAMES


class Note(NamedTuple):
    """What is known of a column beside its values."""

    unit: str = ""
    fault: str = ""
    is_angle: bool = False
    is_date: bool = False


@dataclass(frozen=True)
class Records:
    """`frame` is indexed by line number. `plane` and `crs` are those of the table."""

    frame: pd.DataFrame
    notes: dict[str, Note]
    source: Path | str
    plane: tuple[str, str] | None = None
    crs: Any = None

    def check(self, *names: str) -> None:
        """Raise the fault of a column that is needed."""
        for name in names:
            if fault := self.notes.get(name, Note()).fault:
                raise InputError(fault)


def records_of(table: Table, options: Reading) -> Records:
    """Type each column. The positions take the names that the caller has for them."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {options.decimal!r}.")
    if table.plane is None and named_pair(column.name for column in table.columns) is None:
        table = spellings.with_wkt_points(table)
    if not (names := [column.name for column in table.columns]):
        raise InputError(f"{table.source} has no named columns.")
    angular = {name for pair in pairs(names) if pair.geographic for name in pair[:2]}
    placing = set((named_pair(names) or ())[:2])
    numeric = [column for column in table.columns if column.name not in LABEL_NAMES and column.holds_numbers]
    shown = set().union(*(column.decimals for column in numeric if column.name not in angular))
    shown = shown or set().union(*(column.decimals for column in numeric))

    def read(column: Column) -> tuple[np.ndarray, Note]:
        note = Note(column.unit, is_angle=column.name in angular, is_date=column.holds_dates)
        try:
            decimal = options.decimal or _decimal(column, shown, table.delimiter, note.is_angle)
            typed = _typed(column, decimal, note.is_angle, options)
        except InputError as error:
            return column.text(), note._replace(fault=str(error))
        if column.name in placing and not options.decimal:
            _warn_of_thousands(column, decimal)
        return typed, note

    values, notes = {}, {}
    for column in table.columns:
        values[column.name], notes[column.name] = read(column)
    is_picked = _picked_rows(values, options)
    for column in table.columns:
        if is_picked is not None and values[column.name].dtype.kind == "O" and not find(column.name, options.select):
            # What kept the column from being read may stand only in rows that are not wanted.
            values[column.name], notes[column.name] = read(replace(column, cells=np.where(is_picked, column.cells, "")))
    frame = pd.DataFrame({name: pd.Series(each, dtype=each.dtype) for name, each in values.items()})
    frame = _with_clock_times(frame.set_axis(table.columns[0].lines), table.columns)
    _warn_of_hemispheres(frame, angular, table.source)
    new = stand_ins(options.along, names)
    notes = {new.get(name, name): note for name, note in notes.items()}
    plane = table.plane and (new.get(table.plane[0], table.plane[0]), new.get(table.plane[1], table.plane[1]))
    return Records(frame.rename(columns=new), notes, table.source, plane, table.crs)


def _picked_rows(values: dict[str, np.ndarray], options: Reading) -> np.ndarray | None:
    """The rows that `select` picks by these columns; None if it names none of them."""
    masks = []
    for asked, wanted in options.select.items():
        if name := find(asked, values):
            masks.append(matches(values[name], wanted))
    return np.all(masks, axis=0) if masks else None


def _decimal(column: Column, shown: set[str], delimiter: str, is_angle: bool) -> str | None:
    """The decimal mark that the column shows, else that the file shows; a point, unless commas make that doubtful."""
    if not column.is_text or not column.holds_numbers:
        return None
    if is_angle and not column.decimals:  # degrees have no thousands
        return "," if "," in "".join(column.cells) else "."
    if len(shown) > 1 or is_angle:
        shown = column.decimals
    if shown:
        return "," if shown == {","} else "."
    return None if delimiter == ";" or "," in "".join(column.cells) else "."


def _typed(column: Column, decimal: str | None, is_angle: bool, options: Reading) -> np.ndarray:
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


def _signed(degrees: np.ndarray, column: Column) -> np.ndarray:
    """Degrees to the north and the east, where the header counts them to the south or the west."""
    if degrees.dtype.kind != "f" or not points_back(column.name, column.unit):
        return degrees
    if not (degrees < 0).any():
        return -degrees
    if column.plain is not None:
        warn(
            f"The header of {column.name!r} in {column.path} counts degrees to the south or west, but some are "
            "negative. They are read as they stand, as degrees north or east."
        )
    return degrees


def _warn_of_hemispheres(frame: pd.DataFrame, angular: set[str], source: object) -> None:
    """A column of N and S, or of E and W, right after an angle. It may also be something else, such as a wind."""
    for angle, name in itertools.pairwise(frame):
        if angle in angular and frame[angle].dtype.kind == "f" and frame[name].dtype.kind == "O":
            sides = set(frame[name][frame[angle] > 0].dropna().unique())
            if sides <= set("NSEW") and sides & set("SW"):
                warn(
                    f"{name!r} of {source} may give the hemisphere of {angle!r}, but is not applied. If it does, make "
                    "the degrees south and west negative."
                )


def _warn_of_thousands(column: Column, decimal: str | None) -> None:
    if decimal == "," and column.plain is not None and all("." in cell for cell in column.distinct):
        warn(
            f"The points in {column.name!r} of {column.path} are read as thousands marks, since other columns have "
            "decimal commas. If they are decimal marks, use one mark throughout; if not, give decimal=',' (--decimal)."
        )


def _with_clock_times(frame: pd.DataFrame, columns: list[Column]) -> pd.DataFrame:
    """Add a column of times of day to the column of dates."""
    dates = list(frame.select_dtypes("datetime"))
    clocks = [column.name for column in columns if column.holds_clock_times and frame[column.name].dtype.kind == "O"]
    if len(dates) != 1 or len(clocks) != 1:
        return frame
    clock = frame.pop(clocks[0]).str.replace(r"^(\d+:\d+)$", r"\1:00", regex=True)
    return frame.assign(**{dates[0]: frame[dates[0]] + pd.to_timedelta(clock)})
