"""Readings whose positions are in a table of stations."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.position_names import named_pair
from fieldblup.io import formats
from fieldblup.io.options import Reading
from fieldblup.io.tables import layout
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.records import Records, records_of


def joined(readings: Records, times: list[str], options: Reading) -> tuple[Records, list[str]]:
    """Readings with the columns of their station table beside them, if they have one, and the names of those."""
    file = options.stations or _table_beside(readings)
    if file is None:
        return readings, []
    stations = _read_stations(file, readings, options)
    readings.check(*times)
    frame = readings.frame
    label = next((name for name in layout.LABEL_NAMES if name in frame), None)
    if label is None:
        frame = _one_row_a_reading(frame, times, readings.source, options)
        label = "station"

    station_of_row = frame[label].str.casefold()
    station_names = _likeliest_names(stations.frame, station_of_row)
    unknown = frame[label][~station_of_row.isin(station_names)].unique()
    repeated = station_names[station_names.duplicated()]
    if len(unknown) or len(repeated):
        raise InputError(
            f"{file} must list each station of {readings.source} once, in a column named 'station'. "
            f"It lacks {listed(unknown)} and repeats {listed(repeated)}."
        )
    added = [name for name in stations.frame if name not in frame and name != station_names.name]
    rows = stations.frame.set_axis(station_names).loc[station_of_row]
    frame = frame.assign(**{name: rows[name].to_numpy() for name in added})
    return Records(frame, stations.facts | readings.facts, readings.source, stations.plane, stations.crs), added


def _table_beside(readings: Records) -> Path | None:
    """The table of stations under its customary name, for readings that have no positions of their own."""
    if not isinstance(readings.source, Path) or named_pair(readings.frame):
        return None
    file = formats.stations_beside(readings.source)
    return file if file.is_file() else None


def _read_stations(file: Path, readings: Records, options: Reading) -> Records:
    options = replace(options, variables=(), select={}, sheet=None, layer=None)
    table = formats.by_content(file).load().read(file, options)
    if not isinstance(table, Table):
        raise InputError(f"{file} is no table, so it cannot list the stations of {readings.source}.")
    stations = records_of(table, options)
    if not options.along and named_pair(readings.frame) is None and named_pair(stations.frame) is None:
        raise InputError(
            f"Cannot tell the positions in {file}: it has {listed(stations.frame)}. Give along= (--along)."
        )
    for facts in stations.facts.values():
        if facts.fault:
            warn(f"{facts.fault} The column is kept as text.")
    return stations


def _likeliest_names(stations: pd.DataFrame, station_of_row: pd.Series) -> pd.Series:
    """The column of text that holds the most of the readings' stations, in lower case."""
    wanted = set(station_of_row)
    columns = [stations[name].str.casefold() for name in stations if stations[name].dtype.kind == "O"]
    return max(columns, key=lambda column: column.isin(wanted).sum(), default=pd.Series())


def _one_row_a_reading(frame: pd.DataFrame, times: list[str], path: object, options: Reading) -> pd.DataFrame:
    """A table with one column a station, as one row a reading. The variable takes the name that was asked for."""
    if not times:
        raise InputError(f"{path} needs a column of times or one named 'station' to be joined with a station table.")
    text_columns = [name for name in frame if name not in times and frame[name].dtype.kind != "f"]
    if text_columns:
        raise InputError(
            f"The columns {listed(text_columns)} of {path} hold text among their readings. "
            "Correct it, or declare it a gap with missing= (--missing)."
        )
    name = options.variables[0] if options.variables else "value"
    if name in frame:
        raise InputError(f"{name!r} is a column of {path}, whose stations form one variable. Leave the name out.")
    return frame.melt(times, var_name="station", value_name=name, ignore_index=False)
