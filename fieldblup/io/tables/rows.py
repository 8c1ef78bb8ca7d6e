"""From a table in any format to a Dataset: which columns say where and when, and which rows have a place."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.crs import with_crs
from fieldblup.geo.names import find, find_all, match
from fieldblup.geo.position_names import Pair, named_plane, pairs
from fieldblup.geo.roles import is_identifier
from fieldblup.io.options import FAULT, Reading
from fieldblup.io.picking import checked_matches, is_several, picked
from fieldblup.io.positions import angles_are_degrees, degree_units
from fieldblup.io.series import FILE
from fieldblup.io.tables import layout, stations
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.records import Records, records_of
from fieldblup.labelled.inputs.decoding import gap_codes, position_codes

_HEIGHTS = ("elev", "elevation", "alt", "altitude", "height")


def dataset_of(tables: Sequence[Table], options: Reading) -> xr.Dataset:
    """The rows of one or more tables that `select` picks, arranged by their coordinates."""
    parts = [records_of(table, options) for table in tables]
    records, per_station = stations.joined(_stacked(parts), _time_candidates(parts[0], options)[:1], options)
    by_column = {name: wanted for name, wanted in options.select.items() if find(name, records.frame)}
    records, constants = _selected(records, by_column, options)
    per_station = [name for name in per_station if name not in constants]

    positions = _positions(records, options)
    records = _placed(records, positions, options)
    records, time = _with_time(records, positions, options)
    dataset = _arranged(records, positions, time, per_station, len(parts) > 1, options)
    dataset = dataset.set_coords(per_station).assign_coords(constants)

    crs = records.crs if set(records.plane or ()) <= set(positions) else None
    _describe_columns(dataset, records, angles_are_degrees(crs or options.crs))
    by_coordinate = {name: wanted for name, wanted in options.select.items() if name not in by_column}
    dataset = picked(dataset, by_coordinate, options, records.source)
    return dataset if crs is None else with_crs(dataset, crs)


def _stacked(parts: list[Records]) -> Records:
    """The rows of all files, indexed by file and line."""
    first = parts[0]
    for other in parts[1:]:
        differences = list(set(first.frame) ^ set(other.frame))
        differences += [name for name, facts in other.facts.items() if facts.unit != first.facts.get(name, facts).unit]
        if first.crs != other.crs:
            differences.append("crs")
        if differences:
            raise InputError(
                f"{first.source} and {other.source} cannot be joined: they differ in {listed(differences)}."
            )
    frame = pd.concat([part.frame for part in parts], keys=[str(part.source) for part in parts])
    first_faults = {name: facts for part in reversed(parts) for name, facts in part.facts.items() if facts.fault}
    return replace(first, frame=frame, facts=first.facts | first_faults)


def _selected(
    records: Records, select: Mapping[str, object], options: Reading
) -> tuple[Records, dict[str, xr.Variable]]:
    """The rows that `select` picks. A column that is left with one value leaves the table, and is returned apart."""
    if not select:
        return records, {}
    frame = records.frame
    needed = [*options.variables, *options.along, *options.also_along, *named_plane(frame)]
    constants = {}
    for asked, wanted in select.items():
        name = match(asked, frame, "column", records.source)
        if records.facts_of(name).is_date:
            records.check(name)
        frame = frame[checked_matches(frame[name].to_numpy(), wanted, name, records.source)]
        if not is_several(wanted) and frame[name].nunique() == 1 and not find(name, needed):
            constants[name] = xr.Variable((), frame[name].to_numpy()[0])
    return replace(records, frame=frame.drop(columns=list(constants))), constants


def _value_column(records: Records, positions: Sequence[str], options: Reading) -> str | None:
    """The column that holds the values, if there is no doubt which. It is no coordinate, whatever its name."""
    numeric = [str(name) for name in records.frame.select_dtypes("number") if name not in positions]
    if len(options.variables) == 1:
        return find(options.variables[0], numeric)
    return numeric[0] if len(numeric) == 1 and positions and not options.points else None


def _time_candidates(records: Records, options: Reading, positions: Sequence[str] = ()) -> list[str]:
    """The columns that may be the time: dates before numbers, and last the dates that could not be read."""
    frame = records.frame
    dates = list(frame.select_dtypes("datetime"))
    numbers = [name for name in layout.TIME_NAMES if name in frame and frame[name].dtype.kind == "f"]
    unreadable = [
        name
        for name, facts in records.facts.items()
        if facts.fault and name in frame and (facts.is_date or name in layout.TIME_NAMES)
    ]
    values = _value_column(records, positions, options)
    return [name for name in (*dates, *numbers, *unreadable) if name != values]


def _positions(records: Records, options: Reading) -> list[str]:
    """The columns that were asked for, else the horizontal ones. A table with a time needs none."""
    frame = records.frame
    along = [match(name, frame, "column", records.source) for name in options.along]
    also_along = find_all(options.also_along, frame)
    records.check(*along, *also_along)
    candidates = options.not_values(frame)
    plane = records.plane or named_plane(candidates)
    times = _time_candidates(records, options)
    asked_time = next((name for name in times if name in along + also_along), None)
    positions = [name for name in dict.fromkeys([*(along or plane), *also_along]) if name != asked_time]
    if positions or along:
        return positions
    rival_pairs = pairs(candidates)
    if times and not rival_pairs:
        return []
    return _other_positions(records, rival_pairs)


def _other_positions(records: Records, rival_pairs: list[Pair]) -> list[str]:
    """The coordinates of a table without horizontal ones: columns that form a grid, or the first of two."""
    frame = records.frame
    numeric = [name for name in frame.select_dtypes("number") if not is_identifier(name)]
    names = layout.product_columns(frame[numeric])
    if not names and len(numeric) == 2:
        names = numeric[:1]
    others = frame[[name for name in numeric if name not in names]]
    if len(names) > 1 and any(_count_fixed_by(frame[name], others) > 1 for name in names):
        names = []  # that column numbers the sites, and those that it fixes are their positions
    if len(names) == 1 and names[0].lower() in _HEIGHTS and len(frame.columns) > len(numeric):
        names = []  # the height of named sites
    if names and not rival_pairs:
        return names
    choices = " or ".join(f"{pair.east},{pair.north}" for pair in rival_pairs) or f"numbers are in {listed(numeric)}"
    raise InputError(
        f"Cannot tell which columns of {records.source} are coordinates. Name them with along= (--along), "
        f"x first ({choices}). It has {listed(frame)}."
    )


def _count_fixed_by(key: pd.Series, columns: pd.DataFrame) -> int:
    """How many of the columns have one value for each value of the key."""
    return int((columns.groupby(key).nunique() == 1).all().sum())


def _placed(records: Records, names: Sequence[str], options: Reading) -> Records:
    """The rows that have these coordinates. One that has values without them is an error, unless they are skipped."""
    records.check(*names)
    frame = records.frame
    codes = gap_codes(options.missing)
    for name in names:
        if frame[name].dtype.kind not in "fMm":
            raise InputError(
                f"Column {name!r} of {records.source} holds text, such as {frame[name].iloc[0]!r}, so it cannot be a "
                "coordinate. Choose others (--along)."
            )
        coordinate = frame[name].to_numpy()
        is_unplaced = ~np.isfinite(coordinate)
        if coordinate.dtype.kind == "f":
            is_unplaced |= np.isin(coordinate, position_codes(coordinate, codes))
        numbers = frame[is_unplaced].drop(columns=names).select_dtypes("number").to_numpy(float)
        has_values = (~np.isnan(numbers) & ~np.isin(numbers, codes)).any(axis=1)
        lost_rows = frame.index if is_unplaced.all() else frame.index[is_unplaced][has_values]
        if len(lost_rows) and (is_unplaced.all() or not options.skip_unplaced):
            file, line = lost_rows[0]
            raise InputError(
                f"Line {line} of {file} has no finite {name!r}. Give the row its position, or leave "
                "such rows out with skip_unplaced=True (--skip-unplaced)."
            )
        if len(lost_rows):
            warn(f"{len(lost_rows)} row(s) of {records.source} have no {name!r} and are left out.")
        frame = frame[~is_unplaced]
    return replace(records, frame=frame)


def _with_time(records: Records, positions: list[str], options: Reading) -> tuple[Records, str | None]:
    """The column that tells visits to one position apart, which must be whole; else the first that is a time."""
    times = [name for name in _time_candidates(records, options, positions) if name not in positions]
    for name in times:
        if find(name, options.along + options.also_along):
            return _placed(records, [name], options), name
    dates = _from_calendar(records.frame, positions, options)
    if dates is not None:
        records = replace(records, frame=records.frame.assign(time=dates))
        times = ["time"]
    if not positions:
        records.check(times[0])
        return records, times[0]
    for name in times:
        if layout.tells_apart(records.frame, positions, [name]):
            return _placed(records, [name], options), name
    return records, next((name for name in times if not records.facts_of(name).fault), None)


def _from_calendar(frame: pd.DataFrame, positions: list[str], options: Reading) -> pd.Series | None:
    """Dates from the columns year, month and so on, if the year alone leaves rows together."""
    numeric = list(frame.select_dtypes("number"))
    columns = {}
    for part in layout.CALENDAR_NAMES:
        name = find(part, numeric)
        if name and not find(part, options.variables + options.along):
            columns[part] = name
    has_time = "time" in frame or len(frame.select_dtypes("datetime").columns) > 0
    if has_time or not {"year", "month"} <= columns.keys():
        return None
    within_year = [name for part, name in columns.items() if part != "year"]
    if not layout.tells_apart(frame, [*positions, columns["year"]], within_year):
        return None
    calendar = pd.DataFrame({"day": 1} | {part: frame[name].to_numpy() for part, name in columns.items()})
    dates = pd.to_datetime(calendar, errors="coerce")
    return dates.set_axis(frame.index) if dates.notna().all() else None


def _arranged(
    records: Records,
    positions: list[str],
    time: str | None,
    per_station: list[str],
    is_from_several_files: bool,
    options: Reading,
) -> xr.Dataset:
    """The rows in their layout. Files that repeat their positions become slices, as levels do."""
    frame = records.frame
    times = [time] if time else []
    values = _value_column(records, positions, options)
    levels = [name for name in layout.LEVEL_NAMES if name in frame and name not in (*positions, values)]
    if is_from_several_files and positions and FILE not in frame:
        with_files = frame.assign(**{FILE: frame.index.get_level_values(0).astype(object)})
        if layout.tells_apart(with_files, [*positions, *levels, *times], [FILE]):
            frame = with_files
            levels.insert(0, FILE)
    if options.points:
        return layout.as_points(frame, [*positions, *times])
    return layout.arrange(frame, positions, time, levels, per_station)


def _describe_columns(dataset: xr.Dataset, records: Records, in_degrees: bool) -> None:
    """Give each variable its unit and its fault. A latitude or a longitude is marked so, if it can be degrees."""
    for name, variable in dataset.variables.items():
        facts = records.facts_of(str(name))
        if variable.dtype.kind == "f":
            degrees = degree_units(str(name), variable, facts.is_angle) if in_degrees else None
            if units := degrees or facts.unit:
                variable.attrs["units"] = units
        if facts.fault:
            variable.encoding[FAULT] = facts.fault
