"""Pictures of measures. A density is drawn times the length of its intervals, so that it shares the atoms' scale."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from fieldblup.labelled.designs.measure import Panel
from fieldblup.labelled.designs.measure_support import MeasureSupport
from fieldblup.linalg.arrays import Array
from fieldblup.plot.figures import DAY, SIGNED_COLOURS, TEXT


def draw_measures(measures: Sequence[Sequence[Panel]], support: MeasureSupport) -> Figure:
    """A row of panels for each measure, and a column for each derivative. The figure is one of pyplot's."""
    import matplotlib.pyplot as plt  # which the other pictures do without

    panels = [panel for measure in measures for panel in measure]
    columns = len(measures[0])
    if len(measures) == 1 and columns > 3:  # one long row is folded into a square
        columns = math.ceil(math.sqrt(columns))
    rows = math.ceil(len(panels) / columns)
    figure, grid = plt.subplots(rows, columns, figsize=(4.6 * columns, 3.5 * rows), squeeze=False, layout="constrained")
    for panel, axes in zip(panels, grid.flat, strict=False):
        if len(support.names) == 1:
            _on_a_line(axes, panel, support)
        else:
            _on_a_plane(axes, panel, support)
        axes.set_title(panel.title, fontsize="medium", **TEXT)
        atoms = panel.parts[()]
        for name, set_label in zip(support.names, (axes.set_xlabel, axes.set_ylabel), strict=False):
            set_label(_axis_title(atoms[name]), **TEXT)
    for unused in grid.flat[len(panels) :]:
        unused.remove()
    return figure


def _is_drawn_in_days(labels: Array) -> bool:
    """Whether labels are durations, or dates of a calendar that Matplotlib does not know."""
    return labels.dtype.kind in "mO"


def _axis_title(coord: xr.DataArray) -> str:
    units = "days" if _is_drawn_in_days(coord.values) else coord.attrs.get("units")
    return f"{coord.name} [{units}]" if units else str(coord.name)


def _positions(axis: Axis, support: MeasureSupport, part: xr.DataArray, name: str) -> Array:
    """The position of every entry of a part along an axis of the picture, which is set up for its labels."""
    labels = part[name].variable.set_dims(dict(part.sizes)).values
    if _is_drawn_in_days(labels):
        return support.scales[name].positions(labels) / DAY
    axis.update_units(labels.ravel())
    if labels.dtype.kind == "M":
        axis.set_major_locator(AutoDateLocator(minticks=3, maxticks=7))
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    return np.asarray(axis.convert_units(labels.ravel())).reshape(labels.shape)


def _on_a_line(axes: Axes, panel: Panel, support: MeasureSupport) -> None:
    """Atoms as stems, and a density as an area."""
    axes.axhline(0, color="0.6", linewidth=0.8)
    for along, part in panel.parts.items():
        x = _positions(axes.xaxis, support, part, support.names[0]).ravel()
        weights = part.values.ravel()
        if not along:
            axes.vlines(x, 0, weights, color="C0")
            axes.plot(x, weights, "o", color="C0", markersize=6 if len(x) < 60 else 2, label="atoms")
        elif weights.any():
            axes.fill_between(x, weights, color="C1", alpha=0.45, label="density × length of the interval")
            axes.legend(fontsize="small")
    axes.set_ylabel("weight")


def _on_a_plane(axes: Axes, panel: Panel, support: MeasureSupport) -> None:
    """A density over the plane, then those along lines, and the atoms on top. All share one scale of colours."""
    largest = max(float(abs(part).max()) for part in panel.parts.values()) or 1.0
    norm = CenteredNorm(halfrange=largest)
    for along in reversed(list(panel.parts)):
        part = panel.parts[along].transpose(..., *along)
        x = _positions(axes.xaxis, support, part, support.names[0])
        y = _positions(axes.yaxis, support, part, support.names[1])
        if len(along) == 2:
            axes.pcolormesh(x, y, part.values, shading="gouraud", cmap=SIGNED_COLOURS, norm=norm)
        elif along:
            lines = np.stack([x, y], axis=-1).reshape(-1, x.shape[-1], 2)
            _along_lines(axes, lines, part.values.reshape(lines.shape[:2]), norm)
        else:
            shrinkage = min(1.0, 150 / part.size)  # many atoms get smaller dots
            sizes = shrinkage * (20 + 130 * abs(part.values) / largest)
            dots = axes.scatter(
                x, y, sizes, part.values, cmap=SIGNED_COLOURS, norm=norm, edgecolors="0.3", linewidths=0.5, zorder=3
            )
    axes.use_sticky_edges = False
    axes.margins(0.07)
    axes.figure.colorbar(dots, ax=axes, label="weight, or density × extent" if support.axes else "weight")


def _along_lines(axes: Axes, lines: Array, densities: Array, norm: Normalize) -> None:
    """Every line thin, and those with a density as coloured bands. `lines` has the shape (lines, points, 2)."""
    axes.add_collection(LineCollection(list(lines), colors="0.5", linewidths=0.6))
    has_density = densities.any(axis=1)
    lines = lines[has_density]
    densities = densities[has_density]
    segments = np.stack([lines[:, :-1], lines[:, 1:]], axis=2).reshape(-1, 2, 2)
    middles = (densities[:, :-1] + densities[:, 1:]).ravel() / 2
    outlines = LineCollection(list(lines), colors="0.5", linewidths=6.5)
    bands = LineCollection(list(segments), array=middles, linewidths=5, cmap=SIGNED_COLOURS, norm=norm)
    for collection in (outlines, bands):
        collection.set(capstyle="projecting", snap=False, zorder=2.5)
        axes.add_collection(collection)
