"""What all pictures share: the figure and its file, and the labels and ticks of an axis."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, TypedDict

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from fieldblup import atomic
from fieldblup.errors import InputError, listed
from fieldblup.geo.roles import is_longitude
from fieldblup.labelled.inputs.scales import scale_for

File: TypeAlias = str | os.PathLike[str] | None

MOST_MARKS = 50_000
"""The points of a series or a scatter plot. More would only hide each other, so they are thinned."""
LABEL_WIDTH = 36
"""The characters in one line of an upright label, which has only the height of its panel."""
SIGNED_COLOURS = "RdBu_r"
"""The colours of values that have either sign, with white at 0."""
DAY = 86400.0
"""In seconds."""
_PNG_COMPRESSION = 2
"""The default level takes three times as long, for a file that is little smaller."""


class _TextStyle(TypedDict):
    parse_math: bool
    usetex: bool


TEXT = _TextStyle(parse_math=False, usetex=False)
"""Names, units and labels are the user's, and a `$` in them is a dollar."""


def blank(
    figure: Figure | None, width: float, height: float, layout: Literal["constrained", "compressed"] = "constrained"
) -> Figure:
    """The figure to draw in: the caller's, or else a new one of this size in inches."""
    if figure is None:
        figure = Figure((width, height))
    figure.set_layout_engine(layout)
    return figure


def saved(figure: Figure, path: File, overwrite: bool) -> Figure:
    """The figure, after it is saved in the format that the path's suffix names, if there is a path."""
    if path is None:
        return figure
    path = Path(path)
    kind = path.suffix[1:].lower()
    known = figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise InputError(f"Cannot draw {path}. Give a name that ends in one of {listed(known)}.")
    with atomic.replacing(path, overwrite) as temporary:
        if kind == "png":
            figure.savefig(temporary, format=kind, dpi=150, pil_kwargs={"compress_level": _PNG_COMPRESSION})
        else:
            figure.savefig(temporary, format=kind, dpi=150)
    return figure


def thinning(count: int) -> slice:
    """The evenly spaced marks that are drawn, of so many."""
    return slice(None, None, 1 + count // MOST_MARKS)


def axis_label(array: xr.DataArray, name: str | None = None) -> str:
    """The array's name, or another, with its units."""
    text = name or array.attrs.get("long_name") or array.name or "value"
    units = array.attrs.get("units")
    return f"{text} [{units}]" if units and units != "1" else str(text)


def annotate(axes: Axes, x_label: str, y_label: str, title: str = "") -> None:
    axes.set_xlabel(x_label, **TEXT)
    axes.set_ylabel(textwrap.fill(y_label, LABEL_WIDTH), **TEXT)
    axes.set_title(textwrap.fill(title, 55), **TEXT)


def axis_positions(coord: xr.DataArray) -> tuple[xr.DataArray, str]:
    """A coordinate as Matplotlib takes it, and the label of its axis."""
    values = coord.values
    first = values.flat[0]
    label = axis_label(coord)
    if is_longitude(coord):  # a map across the seam stays whole
        values = scale_for(str(coord.name), [coord]).positions(values)
    elif coord.dtype.kind == "m":
        seconds = coord.copy(data=values / np.timedelta64(1, "s")).assign_attrs(units="s")
        unit, label = distance_axis(seconds)
        values = seconds.values / unit
    elif hasattr(first, "calendar"):
        days = scale_for(str(coord.name), [coord]).positions(values) / DAY
        values = days - days.flat[0]
        label = f"{coord.name} [days since {first}, {first.calendar}]"
    elif coord.dtype.kind not in "iufM":
        values = np.arange(coord.size).reshape(coord.shape)
        label = f"{coord.name} (position)"
    return xr.DataArray(values, dims=coord.dims), label


def series_axis(array: xr.DataArray, name: str | None) -> tuple[xr.DataArray, str]:
    """The positions and the label of the axis that a series is drawn along. A single value has none, and lies at 0."""
    if name is None:
        return xr.DataArray(0), ""
    return axis_positions(array[name])


class DistanceAxis(NamedTuple):
    unit: float
    """What a distance is divided by to be drawn."""
    label: str


def distance_axis(distance: xr.DataArray) -> DistanceAxis:
    """How some distances are drawn. Seconds become the largest unit of time of which they span three."""
    if distance.attrs.get("units") == "s":
        longest = abs(distance).max()
        for name, seconds in (("days", DAY), ("h", 3600.0), ("min", 60.0)):
            if longest >= 3 * seconds:
                return DistanceAxis(seconds, axis_label(distance.assign_attrs(units=name)))
    return DistanceAxis(1.0, axis_label(distance))


def format_ticks(axis: Axis, positions: xr.DataArray) -> None:
    """Give an axis short dates, or numbers without an offset and, even for a northing, without a power of ten."""
    formatter = axis.get_major_formatter()
    if positions.dtype.kind == "M":
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    elif isinstance(formatter, ScalarFormatter):
        formatter.set_useOffset(False)
        formatter.set_powerlimits((-5, 9))
