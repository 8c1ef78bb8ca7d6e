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
    frame, path = readings.frame, readings.source
    file = options.stations or _beside(readings)
    if file is None:
        return readings, []
    table = formats.by_content(file).load().read(file, replace(options, variables=(), sheet=None, layer=None))
    if not isinstance(table, Table):
        raise InputError(f"{file} is no table, so it cannot list the stations of {path}.")
    known = records_of(table, replace(options, variables=(), select={}))
    stations = known.frame
    if not options.along and named_pair(frame) is None and named_pair(stations) is None:
        raise InputError(f"Cannot tell the positions in {file}: it has {listed(stations)}. Give along= (--along).")
    for note in known.notes.values():
        if note.fault:
            warn(f"{note.fault} The column is kept as text.")
    readings.check(*times)
    label = next((name for name in layout.LABEL_NAMES if name in frame), None)
    if label is None:
        frame, label = _long(frame, times, path, options), "station"
    wanted = frame[label].str.casefold()
    keys = [stations[name].str.casefold() for name in stations if stations[name].dtype.kind == "O"]
    key = max(keys, key=lambda each: each.isin(set(wanted)).sum(), default=pd.Series())
    unknown = frame[label][~wanted.isin(key)].unique()
    if len(unknown) or key.duplicated().any():
        raise InputError(
            f"{file} must list each station of {path} once, in a column named 'station'. "
            f"It lacks {listed(unknown)} and repeats {listed(key[key.duplicated()])}."
        )
    extra = [name for name in stations if name not in frame and name != key.name]
    rows = stations.set_axis(key).loc[wanted]
    frame = frame.assign(**{name: rows[name].to_numpy() for name in extra})
    return Records(frame, known.notes | readings.notes, path, known.plane, known.crs), extra


def _beside(readings: Records) -> Path | None:
    if not isinstance(readings.source, Path) or named_pair(readings.frame):
        return None
    return file if (file := formats.stations_beside(readings.source)).is_file() else None


def _long(frame: pd.DataFrame, times: list[str], path: object, options: Reading) -> pd.DataFrame:
    """A table with one column a station, as one row a reading. The variable takes the name that was asked for."""
    if not times:
        raise InputError(f"{path} needs a column of times or one named 'station' to be joined with a station table.")
    text = [name for name in frame if name not in times and frame[name].dtype.kind != "f"]
    if text:
        raise InputError(
            f"The columns {listed(text)} of {path} hold text among their readings. "
            "Correct it, or declare it a gap with missing= (--missing)."
        )
    name = options.variables[0] if options.variables else "value"
    if name in frame:
        raise InputError(f"{name!r} is a column of {path}, whose stations form one variable. Leave the name out.")
    return frame.melt(times, var_name="station", value_name=name, ignore_index=False)
