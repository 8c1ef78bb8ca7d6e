"""The argument `support`, for observations that are not points: cell means, and samples of a continuous trace."""

import datetime
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.channels import Channels, Derivative
from fieldblup.labelled.inputs.scales import Scale, TimeScale, scale_for
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval, ends_of

SupportLike: TypeAlias = Mapping[str, Interval | Cells]
"""What the argument `support` may be: along which coordinates the observations are not points."""

AREA_NOTE = (
    "A cell weighted by area is approximated by the unweighted one whose latitudes have the same mean and variance. "
    "For cells that are both large and near a pole, `average` over polygons is more accurate."
)
_BEYOND_THE_END = 1e-7
"""By what share of an interval a sample may lie outside it. That allows for ends in single precision."""
_FROM_THE_CENTRE = 0.5001
"""How far, in widths, a label may be from its cell's centre. A label on an edge belongs to it despite rounding."""


def checked_support(support: object, names: Sequence[str]) -> SupportLike:
    if support is None:
        return {}
    if not isinstance(support, Mapping) or not all(isinstance(part, Interval | Cells) for part in support.values()):
        raise InputError("`support` maps a coordinate to an Interval or to Cells, as in {'x': Interval(0, 1)}.")
    if unknown := [name for name in support if name not in names]:
        raise InputError(f"`support` names {listed(unknown)}, but the kernel's coordinates are {listed(names)}.")
    return dict(support)


def fractions(interval: Interval, shares: Array) -> Array:
    """The labels at some shares of the way from an interval's start to its end."""
    ends = ends_of(interval)
    if ends.dtype.kind not in "iuf" and not hasattr(ends[0], "calendar"):
        is_duration = ends.dtype.kind == "m" or isinstance(ends[0], datetime.timedelta)
        example = np.zeros(1, "m8[s]" if is_duration else "M8[s]")
        ends = TimeScale("Interval", example).labels(ends)
        ends = ends.astype(np.promote_types(ends.dtype, f"{ends.dtype.kind}8[us]"))  # or shares would round to seconds
    start, stop = ends
    return np.asarray(np.where(shares < 1, start + (stop - start) * shares, stop))


def evenly(interval: Interval, count: int) -> Array:
    """Evenly spaced labels from end to end."""
    return fractions(interval, np.linspace(0, 1, count))


def cell_centres(name: str, cells: Cells) -> Array:
    return scale_for(name, [xr.DataArray(cells.bounds)]).centres(cells)


def labelled_cells(array: xr.DataArray, support: SupportLike) -> xr.DataArray:
    """The array, with the cells' centres as labels along a dimension that has none."""
    for name, cells in support.items():
        if not isinstance(cells, Cells):
            continue
        if array[name].shape != (len(cells),):
            raise InputError(f"{cells!r} does not fit the coordinate {name!r}, whose shape is {array[name].shape}.")
        if name not in array.coords:
            array = array.assign_coords({name: cell_centres(name, cells)})
    return array


def cells_around(scale: Scale, positions: Array, cells: Cells) -> tuple[Array, Array]:
    """The centre and the width of the cell around each position, whichever way the two are sorted."""
    centres = scale.positions(scale.centres(cells))
    widths = scale.widths(cells)
    ranks = np.argsort(np.argsort(positions, kind="stable"))
    as_given = np.arange(len(positions))
    by_rank = np.argsort(centres, kind="stable")[ranks]
    for order in (as_given, by_rank):
        inside = abs(positions - centres[order]) <= widths[order] * _FROM_THE_CENTRE
        if inside.all():
            if cells.area:
                centres, widths = cells.by_area()
            return centres[order], widths[order]
    raise InputError(
        f"Label {int(inside.argmin())} of {scale.name!r} lies outside its cell in {cells!r}. Check the edges."
    )


def check_trace(name: str, positions: Array, ends: tuple[float, float]) -> None:
    """Refuse samples that leave their interval, or that stop more than their largest step short of an end."""
    samples = np.unique(positions)
    start, stop = ends
    if len(samples) < 2 or _leaves(samples, ends):
        raise InputError(
            f"The Interval along {name!r} must hold all its samples, and two at least. Widen it, or select."
        )
    if max(samples[0] - start, stop - samples[-1]) > np.diff(samples).max():
        raise InputError(f"The samples of {name!r} stop short of the Interval's ends. Shorten it to what was observed.")


def _leaves(positions: Array, ends: tuple[float, float]) -> bool:
    """Whether some position lies outside an interval."""
    start, stop = ends
    slack = _BEYOND_THE_END * (stop - start)
    return bool(positions.min() < start - slack or positions.max() > stop + slack)


def without_implied(
    channels: Mapping[Derivative, xr.DataArray],
    intervals: Mapping[str, tuple[float, float]],
    scales: Mapping[str, Scale],
) -> tuple[Channels, list[str]]:
    """The channels to use, and a note on the others.

    A continuous observation holds its own derivatives along the interval. Samples of them sharpen the trace when they
    form a full set on the same positions; otherwise they have nothing to add.
    """
    trace_of = {key: tuple(name for name in key if name not in intervals) for key in channels}
    implied = [key for key in channels if key != trace_of[key]]
    if not implied:
        return dict(channels), []
    for key, name in itertools.product(implied, intervals):
        positions = scales[name].positions(channels[key][name])
        if trace_of[key] not in channels or _leaves(positions, intervals[name]):
            raise InputError(
                f"The derivative along {listed(key)} is not part of the continuous observation along {name!r}, and "
                "the closed forms cannot take it. Leave it out, or observe at points."
            )

    highest_orders = [max(key.count(name) for key in channels) for name in intervals]
    channels_per_trace = math.prod(order + 1 for order in highest_orders)
    is_full_set = len(channels) == len(set(trace_of.values())) * channels_per_trace
    on_same_positions = all(
        np.array_equal(channels[key][name], channels[trace_of[key]][name]) for key in implied for name in scales
    )
    if is_full_set and on_same_positions and all(bool(channels[key].notnull().all()) for key in implied):
        return dict(channels), []
    note = f"The derivatives along {listed(intervals)} follow from the trace; their own samples were not used."
    return {key: array for key, array in channels.items() if key not in implied}, [note]
