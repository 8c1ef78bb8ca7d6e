"""Observations that are not points: cell means, and samples of a continuous trace."""

import datetime
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.channels import Derivative
from fieldblup.labelled.inputs.scales import Scale, TimeScale, scale_for
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval

Support: TypeAlias = Mapping[str, Interval | Cells]
"""What the argument `support` may be: along which coordinates the observations are not points."""

AREA_NOTE = (
    "A cell weighted by area is approximated by the unweighted one whose latitudes have the same mean and variance. "
    "For cells that are both large and near a pole, `average` over polygons is more accurate."
)


def checked_support(support: Any, names: Sequence[str]) -> Support:
    support = {} if support is None else support
    if not isinstance(support, Mapping) or not all(isinstance(one, Interval | Cells) for one in support.values()):
        raise InputError("`support` maps a coordinate to an Interval or to Cells, as in {'x': Interval(0, 1)}.")
    if unknown := [name for name in support if name not in names]:
        raise InputError(f"`support` names {listed(unknown)}, but the kernel's coordinates are {listed(names)}.")
    return dict(support)


def fractions(interval: Interval, shares: Array) -> Array:
    """The labels at some shares of the way from an interval's start to its end."""
    ends = np.array([np.asarray(end)[()] for end in (interval.a, interval.b)])
    if ends.dtype.kind not in "iuf" and not hasattr(ends[0], "calendar"):
        is_lag = ends.dtype.kind == "m" or isinstance(ends[0], datetime.timedelta)
        ends = TimeScale("Interval", np.zeros(1, "m8[s]" if is_lag else "M8[s]")).labels(ends)
        ends = ends.astype(np.promote_types(ends.dtype, f"{ends.dtype.kind}8[us]"))
    return np.asarray(np.where(shares < 1, ends[0] + (ends[1] - ends[0]) * shares, ends[1]))


def evenly(interval: Interval, count: int) -> Array:
    """Evenly spaced labels from end to end."""
    return fractions(interval, np.linspace(0, 1, count))


def cell_centres(name: str, cells: Cells) -> Array:
    return scale_for(name, [xr.DataArray(cells.bounds)]).centres(cells)


def labelled_cells(array: xr.DataArray, support: Support) -> xr.DataArray:
    """The array, with the cells' centres as labels along a dimension that has none."""
    for name, cells in support.items():
        if isinstance(cells, Cells):
            if array[name].shape != (len(cells),):
                raise InputError(f"{cells!r} does not fit the coordinate {name!r}, whose shape is {array[name].shape}.")
            if name not in array.coords:
                array = array.assign_coords({name: cell_centres(name, cells)})
    return array


def cell_probe(scale: Scale, labels: Array, cells: Cells) -> tuple[Array, Array]:
    """The centre and width of the cell around each label's position, whichever way the two are sorted."""
    centres, widths = scale.positions(scale.centres(cells)), scale.widths(cells)
    by_rank = np.argsort(centres, kind="stable")[np.argsort(np.argsort(labels, kind="stable"))]
    for order in (np.arange(len(labels)), by_rank):
        if (inside := abs(labels - centres[order]) <= widths[order] * 0.5001).all():
            centres, widths = cells.by_area() if cells.area else (centres, widths)
            return centres[order], widths[order]
    raise InputError(
        f"Label {int(inside.argmin())} of {scale.name!r} lies outside its cell in {cells!r}. Check the edges."
    )


def check_trace(name: str, at: Array, ends: tuple[float, float]) -> None:
    samples, slack = np.unique(at), 1e-7 * (ends[1] - ends[0])
    if len(samples) < 2 or samples[0] < ends[0] - slack or samples[-1] > ends[1] + slack:
        raise InputError(
            f"The Interval along {name!r} must hold all its samples, and two at least. Widen it, or select."
        )
    if max(samples[0] - ends[0], ends[1] - samples[-1]) > np.diff(samples).max():
        raise InputError(f"The samples of {name!r} stop short of the Interval's ends. Shorten it to what was observed.")


def without_implied(
    channels: Mapping[Derivative, xr.DataArray],
    intervals: Mapping[str, tuple[float, float]],
    scales: Mapping[str, Scale],
) -> tuple[dict[Derivative, xr.DataArray], list[str]]:
    """The channels to use, and a note on the others.

    A continuous observation holds its own derivatives along the interval. Samples of them sharpen the trace when they
    form a full set on the same positions; otherwise they have nothing to add.
    """
    bases = {key: tuple(name for name in key if name not in intervals) for key in channels}
    implied = [key for key, base in bases.items() if key != base]
    if not implied:
        return dict(channels), []
    for key, (name, (a, b)) in itertools.product(implied, intervals.items()):
        at, slack = scales[name].positions(channels[key][name]), 1e-7 * (b - a)
        if bases[key] not in channels or at.min() < a - slack or at.max() > b + slack:
            raise InputError(
                f"The derivative along {listed(key)} is not part of the continuous observation along {name!r}, and "
                "the closed forms cannot take it. Leave it out, or observe at points."
            )
    full = len(set(bases.values())) * np.prod([1 + max(key.count(name) for key in channels) for name in intervals])
    same = all(np.array_equal(channels[key][name], channels[bases[key]][name]) for key in implied for name in scales)
    if same and len(channels) == full and all(bool(channels[key].notnull().all()) for key in implied):
        return dict(channels), []
    note = f"The derivatives along {listed(intervals)} follow from the trace; their own samples were not used."
    return {key: array for key, array in channels.items() if key not in implied}, [note]
