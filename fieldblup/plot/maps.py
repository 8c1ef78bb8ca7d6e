"""A map beside its error, or a series inside its band."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from fieldblup.geo.roles import horizontal, is_latitude
from fieldblup.labelled.tasks.scores import transform_in
from fieldblup.linalg.arrays import Array
from fieldblup.model.distribution import Distribution
from fieldblup.plot.figures import (
    LABEL_WIDTH,
    TEXT,
    File,
    annotate,
    axis_label,
    axis_positions,
    blank,
    format_ticks,
    saved,
    series_axis,
)
from fieldblup.plot.slices import axes_of, first_slice, layers_of


class Colours(NamedTuple):
    """A scale of colours. A limit that is None follows the values."""

    name: str
    low: float | None = None
    high: float | None = None


class _Proportions(NamedTuple):
    """The shape of a panel. The defaults are for coordinates that have no common scale."""

    aspect: float | None = None
    """The length of a unit of y over that of a unit of x, if the panel is true to scale."""
    height: float = 0.8
    """As a share of the width."""


def map(
    result: xr.Dataset | xr.DataArray,
    path: File = None,
    *,
    variable: str | None = None,
    along: str | Sequence[str] | None = None,
    figure: Figure | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draw a prediction beside its standard error, or a series inside its 95% band.

    Grids, curvilinear grids and points are drawn; large ones are thinned first. Of any other dimension the first slice
    is shown, and named in the title. Every tile of a lazy result that is shown is computed in full: to preview a huge
    map, predict on a coarser grid.

    Parameters
    ----------
    result : Dataset or DataArray
        What `predict`, `fill` or `interp` returned, or any single array.
    path : str or path, optional
        Also save the picture here.
    variable : str, optional
        The one to draw; by default `prediction`, or the first that has a `<name>_standard_error`.
    along : str or pair of str, optional
        The coordinate of a series, or a map's vertical and horizontal ones. By default the model's.
    figure : Figure, optional
        An empty figure to draw in.
    overwrite : bool
        Replace an existing file.

    Examples
    --------
    >>> data = xr.DataArray([1.0, 3.0, 2.0], coords={"x": [0.0, 1.0, 2.0]})
    >>> out = fb.Model(fb.Matern32("x", length=1.5)).condition(data).predict(x=np.linspace(0, 3, 50))
    >>> fb.plot.map(out).axes[0].get_xlabel()
    'x'
    """
    layers = layers_of(result, variable)
    names = axes_of(next(iter(layers.values())), result.attrs, along)
    shown, title = first_slice(layers, names)
    prediction, *errors = shown.data_vars.values()
    error = errors[0] if errors else None
    if len(names) == 2:
        figure = _maps(figure, prediction, error, *names)
    else:
        figure = blank(figure, 9, 4)
        _series(figure.subplots(), prediction, error, names[0] if names else None)
    if title:
        figure.suptitle(title, fontsize="medium", **TEXT)
    return saved(figure, path, overwrite)


def _series(axes: Axes, prediction: xr.DataArray, error: xr.DataArray | None, name: str | None) -> None:
    """A curve along the coordinate `name` inside its band, or without a name a single value on its bar."""
    positions, label = series_axis(prediction, name)
    order = np.argsort(positions.values, axis=None, kind="stable")
    x = positions.values.ravel()[order]
    mean = prediction.values.ravel()[order]
    axes.plot(x, mean, marker="o" if len(x) <= 30 else None, markersize=4, label="prediction")
    if error is not None:
        distribution = Distribution.with_moments(transform_in(prediction), mean, error.values.ravel()[order])
        low, high = distribution.quantiles([0.025, 0.975]).T
        if len(x) > 1:
            axes.fill_between(x, low, high, alpha=0.25, linewidth=0, label="95% interval")
        else:
            axes.vlines(x, low, high, label="95% interval")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    format_ticks(axes.xaxis, positions)
    if name is None:
        axes.set_xticks([])
    annotate(axes, label, axis_label(prediction))


def _maps(figure: Figure | None, prediction: xr.DataArray, error: xr.DataArray | None, north: str, east: str) -> Figure:
    """The panels of a prediction and its error: side by side, or one above the other if they are wide."""
    count = 1 if error is None else 2
    height = _proportions(prediction, north, east).height
    if height < 0.6:
        rows, columns = count, 1
        width = 7.0
    else:
        rows, columns = 1, count
        width = 4.2 / max(height, 1.0) ** 0.5  # a tall panel has the area of a square one
    # The inches that are added make room for the colour bar, the labels and the title.
    figure = blank(figure, columns * (width + 2.1), rows * (width * height + 1.1) + 0.3, "compressed")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()

    draw_map(panels[0], prediction, north, east, axis_label(prediction), Colours("viridis"))
    if error is not None:
        draw_map(panels[1], error, north, east, axis_label(error, "standard error"), Colours("magma", low=0))
        panels[0].set_title("Prediction")
        panels[1].set_title("Standard error")
    for axes in panels:
        axes.label_outer()
    return figure


def _proportions(array: xr.DataArray, north: str, east: str) -> _Proportions:
    """Those that keep a map true to scale, if the coordinates are horizontal and the map is not a mere strip."""
    y, _ = axis_positions(array[north])
    x, _ = axis_positions(array[east])
    is_horizontal = horizontal(array) in [(north, east), (east, north)]
    if not (is_horizontal and x.max() > x.min() and y.max() > y.min()):
        return _Proportions()
    aspect = 1.0
    if is_latitude(array[north]) and y.max() - y.min() < 90:  # a region, in which meridians are about evenly far apart
        shortening = math.cos(math.radians(float(y.mean())))
        aspect = 1 / max(shortening, 0.1)
    height = aspect * float((y.max() - y.min()) / (x.max() - x.min()))
    is_strip = not 0.15 < height < 4
    return _Proportions() if is_strip else _Proportions(aspect, height)


def draw_map(axes: Axes, array: xr.DataArray, north: str, east: str, label: str, colours: Colours) -> None:
    """An array in one panel, beside a colour bar with this label."""
    y, y_label = axis_positions(array[north])
    x, x_label = axis_positions(array[east])
    is_grid = x.ndim == y.ndim == 1 and x.dims != y.dims
    drawn = _grid(axes, array, x, y) if is_grid else _cells_or_points(axes, array, x, y)
    drawn.set_cmap(colours.name)
    drawn.set_clim(colours.low, colours.high)
    axes.set_aspect(_proportions(array, north, east).aspect or "auto")
    axes.tick_params("x", labelrotation=30)
    format_ticks(axes.xaxis, x)
    format_ticks(axes.yaxis, y)
    axes.figure.colorbar(drawn, ax=axes).set_label(textwrap.fill(label, LABEL_WIDTH), **TEXT)
    annotate(axes, x_label, y_label)


def _grid(axes: Axes, array: xr.DataArray, x: xr.DataArray, y: xr.DataArray) -> Collection:
    rows = _ascending(y)
    columns = _ascending(x)
    cells = array.transpose(*y.dims, *x.dims).values[np.ix_(rows, columns)]
    return axes.pcolormesh(x.values[columns], y.values[rows], cells, shading="nearest", rasterized=True)


def _ascending(positions: xr.DataArray) -> Array:
    """The order of the positions along an axis, without those that are missing."""
    order = np.argsort(positions.values)
    return np.asarray(order[positions.notnull().values[order]])


def _cells_or_points(axes: Axes, array: xr.DataArray, x: xr.DataArray, y: xr.DataArray) -> Collection:
    """The cells of a curvilinear grid if all of them have positions, and else a dot for each value."""
    x_of_values = x.variable.set_dims(array.sizes).values
    y_of_values = y.variable.set_dims(array.sizes).values
    if array.ndim == 2 and min(array.shape) > 1 and x.notnull().all() and y.notnull().all():
        return axes.pcolormesh(_corners(x_of_values), _corners(y_of_values), array.values, rasterized=True)
    size = float(np.clip(15_000 / array.size, 1, 40))  # the more dots, the smaller
    return axes.scatter(x_of_values, y_of_values, size, array.values, linewidths=0, rasterized=True)


def _corners(centres: Array) -> Array:
    """The corners of a curvilinear grid's cells, along one coordinate."""
    return _edges(_edges(centres).T).T


def _edges(centres: Array) -> Array:
    """The edges between rows of centres, and half a step beyond the first and the last."""
    half_steps = np.diff(centres, axis=0) / 2
    return np.concatenate([centres[:1] - half_steps[:1], centres[:-1] + half_steps, centres[-1:] + half_steps[-1:]])
