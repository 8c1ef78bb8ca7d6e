"""Variograms with their models, and their clouds, maps and surfaces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fieldblup.errors import InputError
from fieldblup.geo.roles import horizontal
from fieldblup.labelled.model import Model
from fieldblup.labelled.variograms.cross import OTHER_VARIABLE, VARIABLE, CrossVariogram
from fieldblup.labelled.variograms.table import Variogram
from fieldblup.model.kernels import Kernel
from fieldblup.plot.figures import TEXT, DistanceAxis, File, annotate, axis_label, blank, distance_axis, saved, thinning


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
    if isinstance(sample, Variogram):
        figure = _variogram(figure, sample, model)
    elif isinstance(sample, CrossVariogram):
        figure = _cross_variograms(figure, sample, model)
    elif isinstance(sample, xr.Dataset) and _is_view(sample):
        if model is not None:
            raise InputError("A model is drawn only with the result of `fieldblup.variogram`. Leave it out.")
        figure = blank(figure, 7, 5.2)
        if "pair" in sample.dims:
            _cloud(figure.subplots(), sample)
        else:
            _map_or_surface(figure.subplots(), sample)
    else:
        raise InputError(f"Give the result of `fieldblup.variogram`, not a {type(sample).__name__}.")
    return saved(figure, path, overwrite)


def _is_view(table: xr.Dataset) -> bool:
    """Whether a table is a cloud, a map or a surface, each of which has a dimension that a `Variogram` lacks."""
    return "semivariance" in table and not set(table.dims) <= {"lag", "direction"}


@dataclass(frozen=True, eq=False)
class _Bins:
    """The bins of a sample and the curves of a model, on the scales that all panels of a picture share."""

    table: xr.Dataset
    curves: xr.DataArray | None
    axis: DistanceAxis
    longest: float
    """The distance at which the axis ends."""

    @classmethod
    def of(cls, sample: Variogram | CrossVariogram, model: Model | Kernel | None) -> _Bins:
        table = sample.to_dataset()
        longest = 1.05 * float(table["distance"].max())
        distances = np.linspace(0, longest, 300)[1:]  # at 0 a nugget would make the curve jump
        curves = None if model is None else sample.expected(model, distances)
        return cls(table, curves, distance_axis(table["distance"]), longest)

    def draw(self, axes: Axes, variables: dict[str, int], areas: tuple[float, float]) -> None:
        """Draw each direction of the variogram with the index `variables`, in a colour of its own.

        `areas` are those of the marks for no pairs and for the most.
        """
        least, most = areas
        unit = self.axis.unit
        has_directions = "direction" in self.table.dims
        for k in range(self.table.sizes.get("direction", 1)):
            index = variables | {"direction": k} if has_directions else variables
            bins = self.table.isel(index)
            sizes = least + (most - least) * bins["pairs"] / self.table["pairs"].max()
            label = _direction_label(bins) if has_directions else "sample"
            axes.scatter(bins["distance"] / unit, bins["semivariance"], sizes, f"C{k}", label=label)
            if self.curves is not None:
                curve = self.curves.isel(index)
                axes.plot(curve["distance"] / unit, curve, f"C{k}", label=None if has_directions else "model")
        axes.set_xlim(0, self.longest / unit)


def _direction_label(bins: xr.Dataset) -> str:
    label = f"{float(bins['direction']):g}°"
    return f"{label}, dip {float(bins['dip']):g}°" if "dip" in bins.coords else label


def _variogram(figure: Figure | None, sample: Variogram, model: Model | Kernel | None) -> Figure:
    bins = _Bins.of(sample, model)
    table = bins.table
    figure = blank(figure, 7, 4.6)
    axes = figure.subplots()
    bins.draw(axes, {}, areas=(10, 60))
    legend = axes.legend(loc="best", title=table["direction"].long_name if "direction" in table else None)
    legend.get_title().set(**TEXT)
    axes.set_ylim(bottom=0)
    annotate(axes, bins.axis.label, axis_label(table["semivariance"]), table.attrs["title"])
    return figure


def _cross_variograms(figure: Figure | None, sample: CrossVariogram, model: Model | Kernel | None) -> Figure:
    """A lower triangle of panels, with each variable's own variogram on the diagonal."""
    bins = _Bins.of(sample, model)
    labels = bins.table[VARIABLE].values.tolist()
    count = len(labels)
    full_size_panels = min(count, 5)  # more variables share the same room
    figure = blank(figure, 1 + 3 * full_size_panels, 1 + 2.3 * full_size_panels)
    grid = figure.add_gridspec(count, count)
    for row in range(count):
        for column in range(row + 1):
            axes = figure.add_subplot(grid[row, column])
            bins.draw(axes, {VARIABLE: row, OTHER_VARIABLE: column}, areas=(6, 36))
            axes.axhline(0, color="0.6", linewidth=0.8)
            x_label = bins.axis.label if row == count - 1 else ""
            y_label = "semivariance" if column == 0 else ""
            title = f"{labels[row]}" if row == column else f"{labels[column]} × {labels[row]}"
            annotate(axes, x_label, y_label, title)
    if "direction" in bins.table.dims:
        figure.axes[0].legend()
    return figure


def _cloud(axes: Axes, table: xr.Dataset) -> None:
    shown = table.isel(pair=thinning(table.sizes["pair"]))
    unit, label = distance_axis(table["distance"])
    axes.scatter(shown["distance"] / unit, shown["semivariance"], 5, alpha=0.5, linewidths=0, rasterized=True)
    axes.set(xlim=(0, None), ylim=(0, None))
    annotate(axes, label, axis_label(table["semivariance"]), table.attrs.get("title", ""))


def _map_or_surface(axes: Axes, table: xr.Dataset) -> None:
    """A variogram map, with an eastward lag across, or a space-time surface."""
    values = table["semivariance"]
    # The names of the coordinates, without the prefix of their lags, tell which of them points north.
    plane = horizontal(xr.Dataset(coords={str(dim).removeprefix("lag_"): [0.0] for dim in values.dims}))
    up, across = [f"lag_{name}" for name in plane] if plane else values.dims
    x_unit, x_label = distance_axis(table[across])
    y_unit, y_label = distance_axis(table[up])
    mesh = axes.pcolormesh(table[across] / x_unit, table[up] / y_unit, values.transpose(up, across), shading="nearest")
    axes.figure.colorbar(mesh, ax=axes).set_label(axis_label(values), **TEXT)
    axes.set_aspect("auto" if "time_lag" in table.dims else "equal")
    annotate(axes, x_label.replace("middle of the bin", "distance"), y_label, table.attrs.get("title", ""))
