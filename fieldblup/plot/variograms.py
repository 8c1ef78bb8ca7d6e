"""Variograms with their models, and their clouds, maps and surfaces."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fieldblup.errors import InputError
from fieldblup.geo.roles import horizontal
from fieldblup.labelled.model import Model
from fieldblup.labelled.variograms.cross import DIM, OTHER_DIM, CrossVariogram
from fieldblup.plot.figures import (
    MARKS,
    TEXT,
    File,
    annotate,
    axis_label,
    blank,
    distance_axis,
    saved,
)

if TYPE_CHECKING:
    from fieldblup.labelled.variograms.table import Variogram
    from fieldblup.model.kernels import Kernel


def variogram(
    sample: Variogram | CrossVariogram | xr.Dataset,
    model: Model | Kernel | None = None,
    path: File = None,
    *,
    figure: Figure | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draw a sample variogram, with marks whose area grows with the pairs, and the curve of a model or a kernel.

    A cloud, a map or a surface is drawn too, without a model. Cross-variograms get a panel for every two variables.
    The other parameters are those of `map`.

    Examples
    --------
    >>> data = xr.DataArray(np.sin(np.arange(60) / 5), coords={"x": np.arange(60)})
    >>> figure = fb.plot.variogram(fb.variogram(data), fb.Gaussian("x", length=8))
    >>> figure.axes[0].get_ylabel()
    'semivariance'
    """
    if isinstance(sample, CrossVariogram):
        return saved(_cross_variograms(figure, sample, model), path, overwrite)
    if isinstance(sample, xr.Dataset) and "semivariance" in sample and (sample.sizes.keys() - {"lag", "direction"}):
        if model is not None:
            raise InputError("A model is drawn only with the result of `fieldblup.variogram`. Leave it out.")
        figure = blank(figure, 7, 5.2)
        (_cloud if "pair" in sample.dims else _lags)(figure.subplots(), sample)
        return saved(figure, path, overwrite)
    if isinstance(sample, xr.Dataset) or not hasattr(sample, "expected"):
        raise InputError(f"Give the result of `fieldblup.variogram`, not a {type(sample).__name__}.")
    figure = blank(figure, 7, 4.6)
    axes, table = figure.subplots(), sample.to_dataset()
    reach = float(table["distance"].max()) * 1.05
    curve = None if model is None else sample.expected(model, np.linspace(0, reach, 300)[1:])
    unit, distance = distance_axis(table["distance"])
    for k in range(table.sizes.get("direction", 1)):
        row = table.isel(direction=k, missing_dims="ignore")
        name = f"{float(row['direction']):g}°" if "direction" in row.coords else "sample"
        name += f", dip {float(row['dip']):g}°" if "dip" in row.coords else ""
        sizes = 10 + 50 * row["pairs"] / table["pairs"].max()
        axes.scatter(row["distance"] / unit, row["semivariance"], sizes, f"C{k}", label=name)
        if curve is not None:
            line = curve.isel(direction=k, missing_dims="ignore")
            axes.plot(line["distance"] / unit, line, f"C{k}", label="model" if name == "sample" else None)
    heading = axes.legend(loc="best", title=table["direction"].long_name if "direction" in table else None)
    heading.get_title().set(**TEXT)
    axes.set(xlim=(0, reach / unit), ylim=(0, None))
    annotate(axes, distance, axis_label(table["semivariance"]), table.attrs["title"])
    return saved(figure, path, overwrite)


def _cross_variograms(figure: Figure | None, sample: CrossVariogram, model: Model | Kernel | None) -> Figure:
    table = sample.to_dataset()
    labels, reach = table[DIM].values.tolist(), float(table["distance"].max()) * 1.05
    curves = None if model is None else sample.expected(model, np.linspace(0, reach, 300)[1:])
    figure = blank(figure, 1 + 3 * min(len(labels), 5), 1 + 2.3 * min(len(labels), 5))
    panels, (unit, distance) = figure.add_gridspec(len(labels), len(labels)), distance_axis(table["distance"])
    for i, j in np.transpose(np.tril_indices(len(labels))).tolist():
        axes, pair = figure.add_subplot(panels[i, j]), {DIM: i, OTHER_DIM: j}
        for k in range(table.sizes.get("direction", 1)):
            row = table.isel(pair | {"direction": k}, missing_dims="ignore")
            name = f"{float(row['direction']):g}°" if "direction" in row.coords else None
            sizes = 6 + 30 * row["pairs"] / table["pairs"].max()
            axes.scatter(row["distance"] / unit, row["semivariance"], sizes, f"C{k}", label=name)
            if curves is not None:
                line = curves.isel(pair | {"direction": k}, missing_dims="ignore")
                axes.plot(line["distance"] / unit, line, f"C{k}")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(xlim=(0, reach / unit))
        title = f"{labels[i]}" if i == j else f"{labels[j]} × {labels[i]}"
        annotate(axes, distance * bool(i == len(labels) - 1), "semivariance" * bool(j == 0), title)
    if "direction" in table.dims:
        figure.axes[0].legend()
    return figure


def _cloud(axes: Axes, table: xr.Dataset) -> None:
    shown = table.isel(pair=slice(None, None, 1 + table.sizes["pair"] // MARKS))
    unit, distance = distance_axis(table["distance"])
    axes.scatter(shown["distance"] / unit, shown["semivariance"], 5, alpha=0.5, linewidths=0, rasterized=True)
    axes.set(xlim=(0, None), ylim=(0, None))
    annotate(axes, distance, axis_label(table["semivariance"]), table.attrs.get("title", ""))


def _lags(axes: Axes, table: xr.Dataset) -> None:
    """A variogram map, with an eastward lag across, or a space-time surface."""
    values = table["semivariance"]
    plain = xr.Dataset(coords={str(dim).removeprefix("lag_"): [0.0] for dim in values.dims})
    up, across = [f"lag_{name}" for name in horizontal(plain) or ()] or values.dims
    (x_unit, x), (y_unit, y) = (distance_axis(table[dim]) for dim in (across, up))
    mesh = axes.pcolormesh(table[across] / x_unit, table[up] / y_unit, values.transpose(up, across), shading="nearest")
    axes.figure.colorbar(mesh, ax=axes).set_label(axis_label(values), **TEXT)
    axes.set_aspect("auto" if "time_lag" in table.dims else "equal")
    annotate(axes, x.replace("middle of the bin", "distance"), y, table.attrs.get("title", ""))
