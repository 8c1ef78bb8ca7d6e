"""A map beside its error, or a series inside its band."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fieldblup.geo.roles import horizontal, is_latitude
from fieldblup.labelled.tasks.scores import transform_in
from fieldblup.linalg.arrays import Array
from fieldblup.model.distribution import Distribution
from fieldblup.plot.figures import (
    LINE,
    TEXT,
    File,
    annotate,
    axis_label,
    axis_positions,
    blank,
    plain_ticks,
    saved,
)
from fieldblup.plot.slices import axes_of, first_slice, layers_of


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
    arrays = list(shown.data_vars.values())
    if len(names) == 2:
        figure = _maps(figure, arrays, *names)
    else:
        figure = blank(figure, 9, 4)
        _series(figure.subplots(), arrays, names)
    if title:
        figure.suptitle(title, fontsize="medium", **TEXT)
    return saved(figure, path, overwrite)


def _series(axes: Axes, arrays: Sequence[xr.DataArray], names: Sequence[str]) -> None:
    at, label = axis_positions(arrays[0][names[0]]) if names else (xr.DataArray(0), "")
    order = np.argsort(at.values, axis=None, kind="stable")
    x, mean, *spread = (array.values.ravel()[order] for array in (at, *arrays))
    axes.plot(x, mean, marker="o" if len(x) <= 30 else None, markersize=4, label="prediction")
    if spread:
        low, high = Distribution.with_moments(transform_in(arrays[0]), mean, spread[0]).quantiles([0.025, 0.975]).T
        if len(x) > 1:
            axes.fill_between(x, low, high, alpha=0.25, linewidth=0, label="95% interval")
        else:
            axes.vlines(x, low, high, label="95% interval")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    plain_ticks(axes.xaxis, at)
    if not names:
        axes.set_xticks([])
    annotate(axes, label, axis_label(arrays[0]))


def _maps(figure: Figure | None, arrays: Sequence[xr.DataArray], north: str, east: str) -> Figure:
    tall = _shape(arrays[0], north, east)[1]
    stacked = tall < 0.6
    rows, columns = (len(arrays), 1) if stacked else (1, len(arrays))
    width = 7.0 if stacked else 4.2 / max(tall, 1.0) ** 0.5
    figure = blank(figure, columns * (width + 2.1), rows * (width * tall + 1.1) + 0.3, "compressed")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat
    styles: list[dict[str, Any]] = [{"cmap": "viridis"}, {"cmap": "magma", "vmin": 0}]
    for k, (axes, array) in enumerate(zip(panels, arrays, strict=True)):
        draw(axes, array, north, east, axis_label(array, "standard error" if k else None), styles[k])
        axes.set_title(("Prediction", "Standard error")[k] if len(arrays) > 1 else "")
        axes.label_outer()
    return figure


def _shape(array: xr.DataArray, north: str, east: str) -> tuple[float | None, float]:
    """The aspect that keeps a map true to scale, if it is one and not a mere strip, and its height over its width."""
    y, x = (axis_positions(array[name])[0] for name in (north, east))
    if horizontal(array) not in [(north, east), (east, north)] or not (x.max() > x.min() and y.max() > y.min()):
        return None, 0.8
    is_regional = is_latitude(array[north]) and y.max() - y.min() < 90
    aspect = 1 / max(math.cos(math.radians(float(y.mean()))), 0.1) if is_regional else 1.0
    tall = aspect * float((y.max() - y.min()) / (x.max() - x.min()))
    return (aspect, tall) if 0.15 < tall < 4 else (None, 0.8)


def draw(axes: Axes, array: xr.DataArray, north: str, east: str, label: str, style: Mapping[str, Any]) -> None:
    (y, y_label), (x, x_label) = axis_positions(array[north]), axis_positions(array[east])
    drawn: Any
    if x.ndim == y.ndim == 1 and x.dims != y.dims:
        rows, columns = np.argsort(y.values), np.argsort(x.values)
        rows, columns = rows[y.notnull().values[rows]], columns[x.notnull().values[columns]]
        cells = array.transpose(*y.dims, *x.dims).values[np.ix_(rows, columns)]
        drawn = axes.pcolormesh(x.values[columns], y.values[rows], cells, shading="nearest", rasterized=True, **style)
    else:
        across, up = (one.variable.set_dims(array.sizes).values for one in (x, y))
        if array.ndim == 2 and min(array.shape) > 1 and x.notnull().all() and y.notnull().all():
            drawn = axes.pcolormesh(_corners(across), _corners(up), array.values, rasterized=True, **style)
        else:
            size = float(np.clip(15_000 / array.size, 1, 40))
            drawn = axes.scatter(across, up, size, array.values, linewidths=0, rasterized=True, **style)
    axes.set_aspect(_shape(array, north, east)[0] or "auto")
    axes.tick_params("x", labelrotation=30)
    plain_ticks(axes.xaxis, x)
    plain_ticks(axes.yaxis, y)
    axes.figure.colorbar(drawn, ax=axes).set_label(textwrap.fill(label, LINE), **TEXT)
    annotate(axes, x_label, y_label)


def _corners(centres: Array) -> Array:
    """The corners of a curvilinear grid's cells."""
    for _ in range(2):
        half = np.diff(centres, axis=0) / 2
        centres = np.concatenate([centres[:1] - half[:1], centres[:-1] + half, centres[-1:] + half[-1:]]).T
    return centres
