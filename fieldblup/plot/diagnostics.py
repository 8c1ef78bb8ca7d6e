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
    MARKS,
    TEXT,
    File,
    annotate,
    axis_label,
    axis_positions,
    blank,
    plain_ticks,
    saved,
)
from fieldblup.plot.maps import draw
from fieldblup.plot.slices import axes_of, first_slice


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
    figure, summary = blank(figure, 10, 8.4), scores(result)
    agreement, histogram, coverage, places = figure.subplots(2, 2).flat
    residuals = result["standardised_residual"]
    finite = residuals.values[np.isfinite(residuals.values)]
    _agreement(agreement, result)
    _histogram(histogram, finite)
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
    known = np.flatnonzero(result["residual"].notnull())
    x, y = (result[name].values.ravel()[known[:: 1 + len(known) // MARKS]] for name in (PREDICTION.name, "observed"))
    axes.scatter(x, y, float(np.clip(5000 / len(x), 1, 20)), alpha=0.6, linewidths=0, rasterized=True)
    if "outlier" in result and (wild := result["outlier"].values > 0).any():
        axes.plot(*(result[name].values[wild] for name in (PREDICTION.name, "observed")), "rx", label="outlier")
        axes.legend(loc="best", fontsize="small")
    axes.axline((x[0], x[0]), slope=1, color="0.3", linewidth=1)
    observed = result["observed"]
    annotate(axes, axis_label(observed, "predicted"), axis_label(observed, "observed"), axis_label(observed))


def _histogram(axes: Axes, residuals: Array) -> None:
    reach = float(np.clip(abs(residuals).max(initial=0), 4, 8))
    edges = np.linspace(-reach, reach, 2 * int(np.clip(len(residuals) ** 0.5, 6, 40)))
    counts = np.histogram(residuals, edges)[0]
    axes.stairs(counts / max(len(residuals), 1) / np.diff(edges), edges, fill=True, alpha=0.6)
    z = np.linspace(-reach, reach, 200)
    axes.plot(z, np.exp(-z * z / 2) / math.sqrt(2 * math.pi), color="0.3", linewidth=1, label="standard normal")
    axes.legend(loc="upper right", fontsize="small")
    title = f"Mean {residuals.mean():.2f}, standard deviation {residuals.std():.2f}" if len(residuals) else ""
    beyond = len(residuals) - counts.sum()
    annotate(axes, "standardised residual" + f" ({beyond:,} more beyond ±8)" * bool(beyond), "density", title)


def _coverage(axes: Axes, result: xr.Dataset) -> None:
    """A value on a bound lies in every interval that reaches the bound."""
    known = np.isfinite(result["standardised_residual"].values)
    residuals, observed = (result[name].values[known] for name in ("standardised_residual", "observed"))
    residuals = np.where(observed == transform_in(result[PREDICTION.name]).bounds[0], residuals.clip(max=0), residuals)
    levels = np.linspace(0, 0.999, 200)
    inside = np.searchsorted(np.sort(abs(residuals)), scipy.special.ndtri((1 + levels) / 2), side="right")
    axes.plot([0, 1], [0, 1], color="0.3", linewidth=1)
    axes.plot(levels, inside / max(len(residuals), 1))
    axes.set(xlim=(0, 1), ylim=(0, 1))
    annotate(axes, "level of the interval", "share of the observations inside", "Coverage of the intervals")


def _places(axes: Axes, residuals: xr.DataArray, names: Sequence[str]) -> None:
    shown, title = first_slice(residuals.to_dataset(), names)
    residuals, label = shown[residuals.name], "standardised residual"
    if len(names) == 2:
        axes.set_facecolor("0.8")
        draw(axes, residuals, names[0], names[1], label, {"cmap": "RdBu_r", "vmin": -3, "vmax": 3})
    else:
        at, across = axis_positions(residuals[names[0]]) if names else (xr.DataArray(0), "")
        axes.plot(at.values.ravel(), residuals.values.ravel(), ".", markersize=3, rasterized=True)
        axes.axhline(0, color="0.3", linewidth=1)
        plain_ticks(axes.xaxis, at)
        annotate(axes, across, label)
    axes.set_title(textwrap.fill(title, 45) or "Where the residuals lie", **TEXT)
