"""Pictures of measures. A density is drawn times the length of its intervals, so that it shares the atoms' scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fieldblup.labelled.designs.measure_support import MeasureSupport
from fieldblup.linalg.arrays import Array

if TYPE_CHECKING:  # Matplotlib is slow to import, so the functions that draw do it
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Parts = dict[tuple[str, ...], xr.DataArray]
"""A measure on one derivative, by the coordinates along which it is a density."""


@dataclass(frozen=True)
class Panel:
    title: str
    parts: Parts


def draw(measures: Sequence[Sequence[Panel]], support: MeasureSupport) -> Figure:
    """A row of panels for each measure, and a column for each derivative."""
    import matplotlib.pyplot as plt

    panels, each = [panel for measure in measures for panel in measure], len(measures[0])
    columns = each if len(measures) > 1 or each <= 3 else math.ceil(math.sqrt(each))
    rows = math.ceil(len(panels) / columns)
    figure, grid = plt.subplots(rows, columns, figsize=(4.6 * columns, 3.5 * rows), squeeze=False, layout="constrained")
    for panel, axes in zip(panels, grid.flat, strict=False):
        (_on_a_line if len(support.names) == 1 else _on_a_plane)(axes, panel.parts, support)
        axes.set_title(panel.title, parse_math=False, fontsize="medium")
        for name, label in zip(support.names, (axes.set_xlabel, axes.set_ylabel), strict=False):
            label(_axis_title(panel.parts[()][name]), parse_math=False)
    for unused in grid.flat[len(panels) :]:
        unused.remove()
    return figure


def _axis_title(coord: xr.DataArray) -> str:
    units = "days" if coord.dtype.kind in "mO" else coord.attrs.get("units")
    return f"{coord.name} [{units}]" if units else str(coord.name)


def _numbers(axis: Any, support: MeasureSupport, part: xr.DataArray, name: str) -> Any:
    """The position of every entry along an axis of the picture."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    labels = part[name].variable.set_dims(dict(part.sizes)).values
    if labels.dtype.kind in "mO":
        return support.scales[name].positions(labels) / 86400
    axis.update_units(labels.ravel())
    if labels.dtype.kind == "M":
        axis.set_major_locator(AutoDateLocator(minticks=3, maxticks=7))
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    return np.reshape(axis.convert_units(labels.ravel()), labels.shape)


def _on_a_line(axes: Axes, parts: Parts, support: MeasureSupport) -> None:
    axes.axhline(0, color="0.6", linewidth=0.8)
    for along, part in parts.items():
        x, y = _numbers(axes.xaxis, support, part, support.names[0]).ravel(), part.values.ravel()
        if not along:
            axes.vlines(x, 0, y, color="C0")
            axes.plot(x, y, "o", color="C0", markersize=6 if len(x) < 60 else 2, label="atoms")
        elif y.any():
            axes.fill_between(x, y, color="C1", alpha=0.45, label="density × length of the interval")
            axes.legend(fontsize="small")
    axes.set_ylabel("weight")


def _on_a_plane(axes: Axes, parts: Parts, support: MeasureSupport) -> None:
    from matplotlib.colors import CenteredNorm

    largest = max(float(abs(part).max()) for part in parts.values()) or 1.0
    colours: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=largest)}
    for along, part in reversed(parts.items()):
        part = part.transpose(..., *along)
        x, y = (_numbers(a, support, part, n) for a, n in zip((axes.xaxis, axes.yaxis), support.names, strict=True))
        if len(along) == 2:
            axes.pcolormesh(x, y, part.values, shading="gouraud", **colours)
        elif along:
            _lines(axes, np.stack([x, y], axis=-1).reshape(-1, x.shape[-1], 2), part.values, colours)
        else:
            sizes = min(1.0, 150 / part.size) * (20 + 130 * abs(part.values) / largest)
            dots = axes.scatter(x, y, sizes, part.values, edgecolors="0.3", linewidths=0.5, zorder=3, **colours)
    axes.use_sticky_edges = False
    axes.margins(0.07)
    axes.figure.colorbar(dots, ax=axes, label="weight, or density × extent" if support.axes else "weight")


def _lines(axes: Axes, points: Array, values: Array, colours: dict[str, Any]) -> None:
    """Every line thin, and those with a density as coloured bands."""
    from matplotlib.collections import LineCollection

    axes.add_collection(LineCollection(list(points), colors="0.5", linewidths=0.6))
    values = values.reshape(points.shape[:2])
    points, values = points[values.any(axis=1)], values[values.any(axis=1)]
    segments = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    style: dict[str, Any] = {"capstyle": "projecting", "snap": False, "zorder": 2.5}
    axes.add_collection(LineCollection(list(points), colors="0.5", linewidths=6.5, **style))
    middles = (values[:, :-1] + values[:, 1:]).ravel() / 2
    axes.add_collection(LineCollection(list(segments), array=middles, linewidths=5, **style, **colours))
