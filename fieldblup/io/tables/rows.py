"""From a table in any format to a Dataset: which columns say where and when, and which rows have a place."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.crs import with_crs
from fieldblup.geo.names import find, match
from fieldblup.geo.position_names import Pair, named_pair, pairs
from fieldblup.geo.roles import is_identifier
from fieldblup.io.options import FAULT, Reading
from fieldblup.io.picking import checked_matches, is_several, picked
from fieldblup.io.positions import degree_units
from fieldblup.io.tables import layout, stations
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.records import Note, Records, records_of
from fieldblup.labelled.inputs.decoding import gap_codes, position_codes

_HEIGHTS = ("elev", "elevation", "alt", "altitude", "height")
_FILE = "file"


def dataset_of(tables: Sequence[Table], options: Reading) -> xr.Dataset:
    """The rows of one or more tables, arranged by their coordinates."""
    parts = [records_of(table, options) for table in tables]
    records, per_station = stations.joined(_stacked(parts), _times(parts[0], options)[:1], options)
    by_column = {name: wanted for name, wanted in options.select.items() if find(name, records.frame)}
    records, constants = _picked_rows(records, by_column, options)
    per_station = [name for name in per_station if name not in constants]
    positions = _positions(records, options)
    records = _placed(records, positions, options)
    records, time = _with_time(records, positions, options)
    frame, values = records.frame, _values(records, positions, options)
    levels = [name for name in layout.LEVEL_NAMES if name in frame and name not in (*positions, *values)]
    if len(parts) > 1 and positions and _FILE not in frame:
        files = frame.assign(**{_FILE: frame.index.get_level_values(0).astype(object)})
        if layout.tells_apart(files, [*positions, *levels, *filter(None, [time])], [_FILE]):
            frame, levels = files, [_FILE, *levels]
    if options.points:
        dataset = layout.as_points(frame, [*positions, time or ""])
    else:
        dataset = layout.arrange(frame, positions, time, levels, per_station)
    dataset = dataset.set_coords(per_station).assign_coords(constants)
    for name, variable in dataset.variables.items():
        note = records.notes.get(str(name), Note())
        variable.attrs |= _attrs(str(name), variable, note)
        variable.encoding |= {FAULT: note.fault} if note.fault else {}
    by_coordinate = {name: wanted for name, wanted in options.select.items() if name not in by_column}
    dataset = picked(dataset, by_coordinate, options, records.source)
    in_own_system = records.crs is not None and set(records.plane or ()) <= set(positions)
    return with_crs(dataset, records.crs) if in_own_system else dataset


def _stacked(parts: list[Records]) -> Records:
    """The rows of all files, indexed by file and line."""
    first = parts[0]
    for other in parts[1:]:
        units = [name for name, note in other.notes.items() if note.unit != first.notes.get(name, note).unit]
        if apart := [*(set(first.frame) ^ set(other.frame)), *units, *["crs"] * (first.crs != other.crs)]:
            raise InputError(f"{first.source} and {other.source} cannot be joined: they differ in {listed(apart)}.")
    frame = pd.concat([part.frame for part in parts], keys=[str(part.source) for part in parts])
    faults = {name: note for part in reversed(parts) for name, note in part.notes.items() if note.fault}
    return replace(first, frame=frame, notes=first.notes | faults)


def _picked_rows(
    records: Records, select: Mapping[str, object], options: Reading
) -> tuple[Records, dict[str, xr.Variable]]:
    """The rows that `select` picks. A column that is left with one value leaves the table, and is returned apart."""
    frame = records.frame
    needed = [*options.variables, *options.along, *options.also_along, *(named_pair(frame) or ())[:2]]
    constants = {}
    for asked, wanted in select.items():
        name = match(asked, frame, "column", records.source)
        if records.notes.get(name, Note()).is_date:
            records.check(name)
        frame = frame[checked_matches(frame[name].to_numpy(), wanted, name, records.source)]
        if not is_several(wanted) and frame[name].nunique() == 1 and not find(name, needed):
            constants[name] = xr.Variable((), frame[name].to_numpy()[0])
    return replace(records, frame=frame.drop(columns=list(constants))), constants


def _values(records: Records, positions: Sequence[str], options: Reading) -> list[str]:
    """The column that holds the values, if that is plain. It is no coordinate, whatever its name."""
    numeric = [name for name in records.frame.select_dtypes("number") if name not in positions]
    if len(options.variables) == 1:
        return list(filter(None, [find(options.variables[0], numeric)]))
    return numeric if len(numeric) == 1 and positions and not options.points else []


def _times(records: Records, options: Reading, positions: Sequence[str] = ()) -> list[str]:
    """The columns that may be the time: dates before numbers, and last the dates that could not be read."""
    frame, values = records.frame, _values(records, positions, options)
    named = [name for name in layout.TIME_NAMES if name in frame and frame[name].dtype.kind == "f"]
    unread = [name for name, note in records.notes.items() if note.fault and name in frame]
    unread = [name for name in unread if records.notes[name].is_date or name in layout.TIME_NAMES]
    return [name for name in (*frame.select_dtypes("datetime"), *named, *unread) if name not in values]


def _positions(records: Records, options: Reading) -> list[str]:
    """The columns that were asked for, else the horizontal ones. A table with a time needs none."""
    frame, times = records.frame, _times(records, options)
    along = [match(name, frame, "column", records.source) for name in options.along]
    also = list(filter(None, (find(name, frame) for name in options.also_along)))
    records.check(*along, *also)
    free = options.not_values(frame)
    plane = records.plane or (named_pair(free) or ())[:2]
    time = next((name for name in times if name in along + also), None)
    positions = [name for name in dict.fromkeys([*(along or plane), *also]) if name != time]
    if positions or along or (times and not pairs(free)):
        return positions
    return _other_positions(records, pairs(free))


def _other_positions(records: Records, rivals: list[Pair]) -> list[str]:
    """The coordinates of a table without horizontal ones: columns that form a grid, or the first of two."""
    frame = records.frame
    numeric = [name for name in frame.select_dtypes("number") if not is_identifier(name)]
    names = layout.product_columns(frame[numeric]) or (numeric[:1] if len(numeric) == 2 else [])
    others = frame[[name for name in numeric if name not in names]]
    if len(names) > 1 and any((others.groupby(frame[name]).nunique() == 1).all().sum() > 1 for name in names):
        names = []  # that column numbers the sites, and those that it fixes are their positions
    if len(names) == 1 and names[0].lower() in _HEIGHTS and len(frame.columns) > len(numeric):
        names = []  # the height of named sites
    if not names or rivals:
        choices = " or ".join(f"{pair.east},{pair.north}" for pair in rivals) or f"numbers are in {listed(numeric)}"
        raise InputError(
            f"Cannot tell which columns of {records.source} are coordinates. Name them with along= (--along), "
            f"x first ({choices}). It has {listed(frame)}."
        )
    return names


def _placed(records: Records, names: Sequence[str], options: Reading) -> Records:
    """The rows that have these coordinates. One that has values without them is an error, unless they are skipped."""
    records.check(*names)
    frame, codes = records.frame, gap_codes(options.missing)
    for name in names:
        if frame[name].dtype.kind not in "fMm":
            raise InputError(
                f"Column {name!r} of {records.source} holds text, such as {frame[name].iloc[0]!r}, so it cannot be a "
                "coordinate. Choose others (--along)."
            )
        at = frame[name].to_numpy()
        lost = ~np.isfinite(at) | (at.dtype.kind == "f" and np.isin(at, position_codes(at, codes)))
        values = frame[lost].drop(columns=names).select_dtypes("number").to_numpy(float)
        filled = frame.index[lost][(~np.isnan(values) & ~np.isin(values, codes)).any(axis=1) | lost.all()]
        if len(filled) and (lost.all() or not options.skip_unplaced):
            raise InputError(
                f"Line {filled[0][1]} of {filled[0][0]} has no finite {name!r}. Give the row its position, or leave "
                "such rows out with skip_unplaced=True (--skip-unplaced)."
            )
        if len(filled):
            warn(f"{len(filled)} row(s) of {records.source} have no {name!r} and are left out.")
        frame = frame[~lost]
    return replace(records, frame=frame)


def _with_time(records: Records, positions: list[str], options: Reading) -> tuple[Records, str | None]:
    """The column that tells visits to one position apart, which must be whole; else the first that is a time."""
    times = [name for name in _times(records, options, positions) if name not in positions]
    if asked := [name for name in times if find(name, options.along + options.also_along)]:
        return _placed(records, asked[:1], options), asked[0]
    if (dates := _from_calendar(records.frame, positions, options)) is not None:
        records, times = replace(records, frame=records.frame.assign(time=dates)), ["time"]
    if not positions:
        records.check(times[0])
        return records, times[0]
    for name in times:
        if layout.tells_apart(records.frame, positions, [name]):
            return _placed(records, [name], options), name
    return records, next((name for name in times if not records.notes.get(name, Note()).fault), None)


def _from_calendar(frame: pd.DataFrame, positions: list[str], options: Reading) -> pd.Series | None:
    """Dates from the columns year, month and so on, if the year alone leaves rows together."""
    numeric, asked = list(frame.select_dtypes("number")), options.variables + options.along
    parts = {part: name for part in layout.CALENDAR_NAMES if (name := find(part, numeric)) and not find(part, asked)}
    if not {"year", "month"} <= parts.keys() or "time" in frame or len(frame.select_dtypes("datetime").columns):
        return None
    if not layout.tells_apart(frame, [*positions, parts["year"]], list(parts.values())[1:]):
        return None
    calendar = pd.DataFrame({"day": 1} | {part: frame[name].to_numpy() for part, name in parts.items()})
    dates = pd.to_datetime(calendar, errors="coerce")
    return dates.set_axis(frame.index) if dates.notna().all() else None


def _attrs(name: str, variable: xr.Variable, note: Note) -> dict[str, str]:
    """A latitude or a longitude is marked so, if its values can be degrees."""
    if variable.dtype.kind != "f":
        return {}
    if (units := degree_units(name, variable, note.is_angle)) is not None:
        return {"units": units}
    return {"units": note.unit} if note.unit else {}
