"""Positions that are not plain numbers: degrees with minutes and seconds, and points as well-known text."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fieldblup.errors import InputError
from fieldblup.geo.points import RowPositions
from fieldblup.geo.systems import system
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import SAMPLE_CELLS, Column, Table
from fieldblup.io.tables.frames import with_position_columns

_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW]?)\s*(?P<sign>[-+−]?)\s*(?P<degrees>{_PART})"
    rf"(?:[\s°º˚d:-]+(?P<minutes>{_PART})(?:[\s'′’´m:-]+(?P<seconds>{_PART}))?)?"
    r"[\s°º˚'′’´\"″”]*(?P<after>[NSEW]?)",
    re.I,
)
_GEOMETRY = re.compile(r"(?:SRID=\d+;)?\s*(?:MULTI)?(?:POINT|LINESTRING|POLYGON)[\sZM]*(?:\(|EMPTY)", re.I)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_POINT = re.compile(
    r"^(?:SRID=(?P<code>\d+);)?\s*(?:MULTI)?POINT\s*(?P<kind>Z?M?)[\s(]+"
    rf"(?P<x>{_NUMBER})\s+(?P<y>{_NUMBER})(?:\s+(?P<z>{_NUMBER}))?(?:\s+\S+?)?[\s)]+$",
    re.I,
)


def holds_angles(column: Column) -> bool:
    """Whether some cells are degrees with minutes, a degree sign or a hemisphere."""
    if column.ready_values is not None or column.holds_dates:
        return False
    for cell in column.distinct[:SAMPLE_CELLS]:
        angle = _ANGLE.fullmatch(cell)
        if angle and (angle["before"] or angle["minutes"] or not cell[-1].isdigit()):
            return True
    return False


def angles(column: Column) -> np.ndarray:
    """The cells as decimal degrees, negative to the south and the west."""
    degrees = []
    for cell in column.distinct:
        angle = _degrees(cell)
        if angle is None:
            raise column.error(cell, "is not an angle such as 40°59'43\"N or -40.995. Correct it.")
        degrees.append(angle)
    return column.spread(degrees, float)


def _degrees(cell: str) -> float | None:
    """None if the cell is no angle, or contradicts itself."""
    angle = _ANGLE.fullmatch(cell)
    if angle is None:
        return None
    texts = angle.group("degrees", "minutes", "seconds")
    parts = [float(text.replace(",", ".")) for text in texts if text]
    _, minutes, seconds = (*parts, 0.0, 0.0)[:3]
    has_early_fraction = any(part % 1 for part in parts[:-1])
    if minutes >= 60 or seconds > 60 or has_early_fraction:  # seconds are often rounded up to 60
        return None
    side = (angle["before"] + angle["after"]).upper()
    has_minus = angle["sign"] in ("-", "−")
    if len(side) > 1 or (has_minus and side in ("N", "E")):
        return None
    degrees = sum(part / 60.0**place for place, part in enumerate(parts))
    return -degrees if has_minus or side in ("S", "W") else degrees


def with_wkt_points(table: Table, options: Reading) -> Table:
    """The table with its column of well-known text as positions, if it has one."""
    geometry_columns = [column for column in table.columns if _holds_geometries(column)]
    if not geometry_columns:
        return table
    if len(geometry_columns) > 1:
        raise InputError(f"{table.source} has several columns of geometries. Keep the one with the positions.")
    geometries = geometry_columns[0]
    points = pd.Series(geometries.cells, dtype=object).str.extract(_POINT)
    filled = set(geometries.distinct)
    for cell in geometries.cells[points["x"].isna()]:
        if cell in filled and "EMPTY" not in cell.upper():
            raise geometries.error(cell, "is not a point, and only points can be read as positions.")
    codes = points["code"].dropna().unique()
    if len(codes) > 1:
        raise InputError(f"The points of {table.source} are in several reference systems. Transform them to one.")
    points.loc[points["kind"].str.upper() == "M", "z"] = np.nan  # the third number of a POINT M is no height
    x, y, z = points[["x", "y", "z"]].to_numpy(float).T
    crs = system(f"EPSG:{codes[0]}") if len(codes) else None
    others = replace(table, columns=[column for column in table.columns if column is not geometries])
    return with_position_columns(others, RowPositions(x, y, z, crs), options)


def _holds_geometries(column: Column) -> bool:
    return column.is_text and column.ready_values is None and any(map(_GEOMETRY.match, column.distinct[:20]))
