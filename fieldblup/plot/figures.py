"""What all pictures share: the figure and its file, and the labels and ticks of an axis."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from fieldblup import atomic
from fieldblup.errors import InputError, listed
from fieldblup.geo.roles import is_longitude
from fieldblup.labelled.inputs.scales import scale_for

File: TypeAlias = str | os.PathLike[str] | None
MARKS = 50_000
"""Points of a series or a scatter plot; more are thinned."""
LINE = 36
"""Characters in one line of an upright label."""
_SAVING: dict[str, dict[str, Any]] = {"png": {"pil_kwargs": {"compress_level": 2}}}
"""The default level takes three times as long, for a file that is little smaller."""
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Names, units and labels are the user's, and a `$` in them is a dollar."""


def blank(figure: Figure | None, width: float, height: float, layout: str = "constrained") -> Figure:
    figure = Figure((width, height)) if figure is None else figure
    figure.set_layout_engine(layout)  # type: ignore[arg-type]
    return figure


def saved(figure: Figure, path: File, overwrite: bool) -> Figure:
    if path is not None:
        path, known = Path(path), figure.canvas.get_supported_filetypes()
        if (kind := path.suffix[1:].lower()) not in known:
            raise InputError(f"Cannot draw {path}. Give a name that ends in one of {listed(known)}.")
        with atomic.replacing(path, overwrite) as temporary:
            figure.savefig(temporary, format=kind, dpi=150, **_SAVING.get(kind, {}))
    return figure


def axis_label(array: xr.DataArray, name: str | None = None) -> str:
    text, units = name or array.attrs.get("long_name") or array.name or "value", array.attrs.get("units")
    return f"{text} [{units}]" if units and units != "1" else str(text)


def annotate(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set_xlabel(x, **TEXT)
    axes.set_ylabel(textwrap.fill(y, LINE), **TEXT)
    axes.set_title(textwrap.fill(title, 55), **TEXT)


def axis_positions(coord: xr.DataArray) -> tuple[xr.DataArray, str]:
    """A coordinate as matplotlib takes it, and its axis label."""
    values, label = coord.values, axis_label(coord)
    if is_longitude(coord):
        values = scale_for(str(coord.name), [coord]).positions(values)
    elif coord.dtype.kind == "m":
        seconds = coord.copy(data=values / np.timedelta64(1, "s")).assign_attrs(units="s")
        unit, label = distance_axis(seconds)
        values = seconds.values / unit
    elif hasattr(first := values.flat[0], "calendar"):
        values = scale_for(str(coord.name), [coord]).positions(values) / 86400
        values, label = values - values.flat[0], f"{coord.name} [days since {first}, {first.calendar}]"
    elif coord.dtype.kind not in "iufM":
        values, label = np.arange(coord.size).reshape(coord.shape), f"{coord.name} (position)"
    return xr.DataArray(values, dims=coord.dims), label


def distance_axis(distance: xr.DataArray) -> tuple[float, str]:
    """The unit to draw in, which for seconds is one that suits them, and the label."""
    if distance.attrs.get("units") != "s":
        return 1.0, axis_label(distance)
    units = (("days", 86400.0), ("h", 3600.0), ("min", 60.0))
    name, seconds = next((pair for pair in units if abs(distance).max() >= 3 * pair[1]), ("s", 1.0))
    return seconds, axis_label(distance.assign_attrs(units=name))


def plain_ticks(axis: Any, positions: xr.DataArray) -> None:
    """Short dates, and numbers without an offset or, for a northing, a power of ten."""
    if positions.dtype.kind == "M":
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    else:
        axis.get_major_formatter().set_useOffset(False)
        axis.get_major_formatter().set_powerlimits((-5, 9))
