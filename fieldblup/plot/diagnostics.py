"""The diagnostics of a cross-validation."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fieldblup.errors import InputError
from fieldblup.labelled.targets.outputs import PREDICTION
from fieldblup.labelled.tasks.scores import scores, transform_in
from fieldblup.linalg.arrays import Array
from fieldblup.plot.figures import (
    SIGNED_COLOURS,
    TEXT,
    File,
    annotate,
    axis_label,
    blank,
    format_ticks,
    saved,
    series_axis,
    thinning,
)
from fieldblup.plot.maps import Colours, draw_map
from fieldblup.plot.slices import axes_of, first_slice

_WIDEST_HISTOGRAM = 8
"""In standard errors to each side. Residuals beyond it are only counted, so that one outlier cannot squash the rest."""


def validation(
    result: xr.Dataset, path: File = None, *, figure: Figure | None = None, overwrite: bool = False
) -> Figure:
    """Draw the diagnostics of `Field.cross_validate`.

    The panels show observed against predicted values, the standardised residuals beside the normal density, the
    coverage of intervals of every level, and where the residuals lie. The other parameters are those of `map`.

    Examples
    --------
    >>> data = xr.DataArray(np.sin(np.arange(20.0)), coords={"x": np.arange(20)})
    >>> checked = fb.Model(fb.Matern32("x", length=2)).condition(data).cross_validate()
    >>> fb.plot.validation(checked).axes[2].get_title()
    'Coverage of the intervals'
    """
    if not isinstance(result, xr.Dataset) or "standardised_residual" not in result:
        raise InputError("Give the result of `field.cross_validate()`.")
    summary = scores(result)
    figure = blank(figure, 10, 8.4)
    agreement, histogram, coverage, places = figure.subplots(2, 2).flat
    residuals = result["standardised_residual"]
    _agreement(agreement, result)
    _histogram(histogram, residuals.values[np.isfinite(residuals.values)])
    _coverage(coverage, result)
    _places(places, residuals, axes_of(residuals, result.attrs, None))
    figure.suptitle(
        f"Cross-validation ({result.attrs.get('validation', 'unknown method')}) of {int(summary['pairs']):,} "
        f"observations\nMAE {float(summary['mae']):.3g}, RMSE {float(summary['rmse']):.3g}, CRPS "
        f"{float(summary['crps']):.3g}; the 95% intervals cover {float(summary['coverage']):.1%}",
        **TEXT,
    )
    return saved(figure, path, overwrite)


def _agreement(axes: Axes, result: xr.Dataset) -> None:
    """Observed against predicted values, with the line on which they are equal."""
    predicted = result[PREDICTION.name].values.ravel()
    observed = result["observed"].values.ravel()
    known = np.flatnonzero(result["residual"].notnull())
    shown = known[thinning(len(known))]
    size = float(np.clip(5000 / len(shown), 1, 20))  # the more dots, the smaller
    axes.scatter(predicted[shown], observed[shown], size, alpha=0.6, linewidths=0, rasterized=True)
    if "outlier" in result and (result["outlier"] > 0).any():
        is_outlier = result["outlier"].values.ravel() > 0
        axes.plot(predicted[is_outlier], observed[is_outlier], "rx", label="outlier")
        axes.legend(loc="best", fontsize="small")
    start = predicted[shown[0]]
    axes.axline((start, start), slope=1, color="0.3", linewidth=1)
    data = result["observed"]
    annotate(axes, axis_label(data, "predicted"), axis_label(data, "observed"), axis_label(data))


def _histogram(axes: Axes, residuals: Array) -> None:
    """The density of the standardised residuals, beside the normal one that they should follow."""
    count = len(residuals)
    limit = float(np.clip(abs(residuals).max(initial=0), 4, _WIDEST_HISTOGRAM))
    edges = np.linspace(-limit, limit, 2 * int(np.clip(count**0.5, 6, 40)))
    counts, _ = np.histogram(residuals, edges)
    axes.stairs(counts / max(count, 1) / np.diff(edges), edges, fill=True, alpha=0.6)

    z = np.linspace(-limit, limit, 200)
    axes.plot(z, np.exp(-z * z / 2) / math.sqrt(2 * math.pi), color="0.3", linewidth=1, label="standard normal")
    axes.legend(loc="upper right", fontsize="small")

    label = "standardised residual"
    beyond = count - counts.sum()
    if beyond:
        label += f" ({beyond:,} more beyond ±{_WIDEST_HISTOGRAM})"
    title = f"Mean {residuals.mean():.2f}, standard deviation {residuals.std():.2f}" if count else ""
    annotate(axes, label, "density", title)


def _coverage(axes: Axes, result: xr.Dataset) -> None:
    """The share of the observations that the central interval of each level holds."""
    known = np.isfinite(result["standardised_residual"].values)
    residuals = result["standardised_residual"].values[known]

    # A value on the transform's lower bound lies in every interval that goes down to the bound.
    lower_bound = transform_in(result[PREDICTION.name]).bounds[0]
    is_on_bound = result["observed"].values[known] == lower_bound
    residuals = np.where(is_on_bound, residuals.clip(max=0), residuals)

    levels = np.linspace(0, 0.999, 200)
    half_widths = scipy.special.ndtri((1 + levels) / 2)
    inside = np.searchsorted(np.sort(abs(residuals)), half_widths, side="right")
    axes.plot([0, 1], [0, 1], color="0.3", linewidth=1)
    axes.plot(levels, inside / max(len(residuals), 1))
    axes.set(xlim=(0, 1), ylim=(0, 1))
    annotate(axes, "level of the interval", "share of the observations inside", "Coverage of the intervals")


def _places(axes: Axes, residuals: xr.DataArray, names: Sequence[str]) -> None:
    """The standardised residuals of the first slice, as a map or along a single coordinate."""
    layers, title = first_slice(residuals.to_dataset(), names)
    shown = layers[residuals.name]
    label = "standardised residual"
    if len(names) == 2:
        axes.set_facecolor("0.8")  # on white, a residual near 0 would look like a gap
        draw_map(axes, shown, names[0], names[1], label, Colours(SIGNED_COLOURS, -3, 3))
    else:
        positions, x_label = series_axis(shown, names[0] if names else None)
        axes.plot(positions.values.ravel(), shown.values.ravel(), ".", markersize=3, rasterized=True)
        axes.axhline(0, color="0.3", linewidth=1)
        format_ticks(axes.xaxis, positions)
        annotate(axes, x_label, label)
    axes.set_title(textwrap.fill(title, 45) or "Where the residuals lie", **TEXT)
