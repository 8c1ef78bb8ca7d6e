"""Positions that are not plain numbers: degrees with minutes and seconds, and points as well-known text."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fieldblup.errors import InputError
from fieldblup.io.tables.columns import Column, Table
from fieldblup.io.tables.frames import with_positions

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?)\s*([-+−]?)\s*{_PART}(?:[\s°º˚d:-]+{_PART}(?:[\s'′’´m:-]+{_PART})?)?[\s°º˚'′’´\"″”]*([NSEW]?)", re.I
)
_GEOMETRY = re.compile(r"(?:SRID=\d+;)?\s*(?:MULTI)?(?:POINT|LINESTRING|POLYGON)[\sZM]*(?:\(|EMPTY)", re.I)
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_POINT = re.compile(
    rf"^(?:SRID=(\d+);)?\s*(?:MULTI)?POINT\s*(Z?M?)[\s(]+{_NUMBER}\s+{_NUMBER}(?:\s+{_NUMBER})?(?:\s+\S+?)?[\s)]+$",
    re.I,
)


def holds_angles(column: Column) -> bool:
    """Whether some cells are degrees with minutes, a degree sign or a hemisphere."""
    if column.plain is not None or column.holds_dates:
        return False
    found = map(_ANGLE.fullmatch, column.distinct[:1000])
    return any(each and (each[1] or each[4] or not each[0][-1].isdigit()) for each in found)


def angles(column: Column) -> np.ndarray:
    """The cells as decimal degrees, negative to the south and the west."""
    return column.spread([_degrees(cell, column) for cell in column.distinct], float)


def _degrees(cell: str, column: Column) -> float:
    if found := _ANGLE.fullmatch(cell):
        before, sign, *texts, after = found.groups()
        parts = [float(text.replace(",", ".")) for text in texts if text]
        side = (before + after).upper()
        in_range = all(part < 60 or (number and part == 60) for number, part in enumerate(parts[1:]))
        negative = sign in ("-", "−")
        if in_range and len(side) < 2 and not (negative and side in ("N", "E")) and not any(p % 1 for p in parts[:-1]):
            return (-1 if negative or side in ("S", "W") else 1) * sum(p / 60.0**n for n, p in enumerate(parts))
    raise column.error(cell, "is not an angle such as 40°59'43\"N or -40.995. Correct it.")


def with_wkt_points(table: Table) -> Table:
    """The table with its column of well-known text as positions, if it has one."""
    found = [column for column in table.columns if _holds_geometries(column)]
    if not found:
        return table
    if len(found) > 1:
        raise InputError(f"{table.source} has several columns of geometries. Keep the one with the positions.")
    column = found[0]
    parts = pd.Series(column.cells, dtype=object).str.extract(_POINT)
    given = set(column.distinct)
    for cell in column.cells[parts[2].isna()]:
        if cell in given and "EMPTY" not in cell.upper():
            raise column.error(cell, "is not a point, and only points can be read as positions.")
    if len(codes := parts[0].dropna().unique()) > 1:
        raise InputError(f"The points of {table.source} are in several reference systems. Transform them to one.")
    parts.loc[parts[1].str.upper() == "M", 4] = np.nan
    others = replace(table, columns=[each for each in table.columns if each is not column])
    return with_positions(others, parts[[2, 3, 4]].to_numpy(float).T, f"EPSG:{codes[0]}" if len(codes) else None)


def _holds_geometries(column: Column) -> bool:
    return column.is_text and column.plain is None and any(map(_GEOMETRY.match, column.distinct[:20]))
