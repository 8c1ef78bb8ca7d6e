"""Pictures of results: a map beside its error, a variogram with its model, and the diagnostics of a validation.

Each function returns a matplotlib `Figure` that pyplot does not know of, so none needs a display. `path` saves it too,
as its suffix says, and `overwrite` lets that replace a file. `figure` is an empty one to draw in: for a window or a
notebook, pass ``figure=plt.figure()``.
"""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from fieldblup import atomic, limits
from fieldblup.errors import InputError, listed
from fieldblup.labelled.crs import is_grid_mapping
from fieldblup.labelled.model import Model
from fieldblup.labelled.outputs import PREDICTION, STANDARD_ERROR
from fieldblup.labelled.roles import default_along, horizontal, is_latitude, is_longitude
from fieldblup.labelled.scales import scale_for
from fieldblup.labelled.scores import scores, transform_in
from fieldblup.labelled.variograms.cross import DIM, OTHER_DIM, CrossVariogram
from fieldblup.linalg.arrays import Array
from fieldblup.model.distribution import Distribution

if TYPE_CHECKING:
    from fieldblup.labelled.variograms.table import Variogram
    from fieldblup.model.kernels import Kernel

__all__ = ["map", "validation", "variogram"]

File: TypeAlias = str | os.PathLike[str] | None

_SIDE = 1000
"""Cells along one side of a map; a larger one is thinned."""
_MARKS = 50_000
"""Points of a series or a scatter plot; more are thinned."""
_PER_BLOCK = 16
"""The cells that stand for a block of a map too large to hold."""
_LINE = 36
"""Characters in one line of an upright label."""
_SAVING: dict[str, dict[str, Any]] = {"png": {"pil_kwargs": {"compress_level": 2}}}
"""The default level takes three times as long, for a file that is little smaller."""
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Names, units and labels are the user's, and a `$` in them is a dollar."""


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
    layers = _layers(result, variable)
    names = _axes_of(next(iter(layers.values())), result.attrs, along)
    shown, title = _first_slice(layers, names)
    arrays = list(shown.data_vars.values())
    if len(names) == 2:
        figure = _maps(figure, arrays, *names)
    else:
        figure = _blank(figure, 9, 4)
        _series(figure.subplots(), arrays, names)
    if title:
        figure.suptitle(title, fontsize="medium", **_TEXT)
    return _saved(figure, path, overwrite)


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
        return _saved(_cross_variograms(figure, sample, model), path, overwrite)
    if isinstance(sample, xr.Dataset) and "semivariance" in sample and (sample.sizes.keys() - {"lag", "direction"}):
        if model is not None:
            raise InputError("A model is drawn only with the result of `fieldblup.variogram`. Leave it out.")
        figure = _blank(figure, 7, 5.2)
        (_cloud if "pair" in sample.dims else _lags)(figure.subplots(), sample)
        return _saved(figure, path, overwrite)
    if isinstance(sample, xr.Dataset) or not hasattr(sample, "expected"):
        raise InputError(f"Give the result of `fieldblup.variogram`, not a {type(sample).__name__}.")
    figure = _blank(figure, 7, 4.6)
    axes, table = figure.subplots(), sample.to_dataset()
    reach = float(table["distance"].max()) * 1.05
    curve = None if model is None else sample.expected(model, np.linspace(0, reach, 300)[1:])
    unit, distance = _distance_axis(table["distance"])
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
    heading.get_title().set(**_TEXT)
    axes.set(xlim=(0, reach / unit), ylim=(0, None))
    _annotate(axes, distance, _label(table["semivariance"]), table.attrs["title"])
    return _saved(figure, path, overwrite)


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
    figure, summary = _blank(figure, 10, 8.4), scores(result)
    agreement, histogram, coverage, places = figure.subplots(2, 2).flat
    residuals = result["standardised_residual"]
    finite = residuals.values[np.isfinite(residuals.values)]
    _agreement(agreement, result)
    _histogram(histogram, finite)
    _coverage(coverage, result)
    _places(places, residuals, _axes_of(residuals, result.attrs, None))
    figure.suptitle(
        f"Cross-validation ({result.attrs.get('validation', 'unknown method')}) of {int(summary['pairs']):,} "
        f"observations\nMAE {float(summary['mae']):.3g}, RMSE {float(summary['rmse']):.3g}, CRPS "
        f"{float(summary['crps']):.3g}; the 95% intervals cover {float(summary['coverage']):.1%}",
        **_TEXT,
    )
    return _saved(figure, path, overwrite)


def _blank(figure: Figure | None, width: float, height: float, layout: str = "constrained") -> Figure:
    figure = Figure((width, height)) if figure is None else figure
    figure.set_layout_engine(layout)  # type: ignore[arg-type]
    return figure


def _saved(figure: Figure, path: File, overwrite: bool) -> Figure:
    if path is not None:
        path, known = Path(path), figure.canvas.get_supported_filetypes()
        if (kind := path.suffix[1:].lower()) not in known:
            raise InputError(f"Cannot draw {path}. Give a name that ends in one of {listed(known)}.")
        with atomic.replacing(path, overwrite) as temporary:
            figure.savefig(temporary, format=kind, dpi=150, **_SAVING.get(kind, {}))
    return figure


def _label(array: xr.DataArray, name: str | None = None) -> str:
    text, units = name or array.attrs.get("long_name") or array.name or "value", array.attrs.get("units")
    return f"{text} [{units}]" if units and units != "1" else str(text)


def _annotate(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set_xlabel(x, **_TEXT)
    axes.set_ylabel(textwrap.fill(y, _LINE), **_TEXT)
    axes.set_title(textwrap.fill(title, 55), **_TEXT)


def _layers(result: Any, variable: str | None) -> xr.Dataset:
    """The array to draw and, if it has one, its standard error."""
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name="value" if result.name is None or result.name in result.coords else result.name)
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Give the Dataset that `predict` returned, not a {type(result).__name__}.")
    errors = {one: STANDARD_ERROR.name if one == PREDICTION.name else STANDARD_ERROR.beside(one) for one in result}
    ranked = sorted(
        errors, key=lambda name: (name != PREDICTION.name, errors[name] not in result, not result[name].ndim)
    )
    name: Any = variable or (ranked[0] if ranked else None)
    if name not in errors:
        raise InputError(f"The result has no variable {variable or PREDICTION.name!r}; it has {listed(errors)}.")
    return result[[one for one in (name, errors[name]) if one in result]]


def _axes_of(array: xr.DataArray, attrs: Mapping[Any, Any], along: str | Sequence[str] | None) -> list[str]:
    """Up to two coordinates to draw along, the vertical one first."""
    if not array.size:
        raise InputError(f"There is nothing to draw: the shape is {dict(array.sizes)}.")
    if along is not None:
        names = [along] if isinstance(along, str) else list(along)
        if len(names) > 2 or any(name not in (*array.coords, *array.dims) or not array[name].ndim for name in names):
            raise InputError(f"`along` names one or two of {listed(array.coords)} that vary; got {along!r}.")
        return names
    try:
        names = list(Model._loads(str(attrs.get("fieldblup_model"))).kernel.coordinates)
    except (ValueError, KeyError, TypeError):  # no record, or one that is not JSON
        names = []
    if not (names := [name for name in names if name in array.coords and array[name].size > 1]):
        try:
            names = list(default_along(array))
        except InputError:
            names = [str(dim) for dim, size in array.sizes.items() if size > 1]
    if (plane := horizontal(array)) and set(plane) <= set(names):
        return list(plane)
    return sorted(names, key=lambda name: array.dims.index(array[name].dims[0]))[-2:]


def _first_slice(layers: xr.Dataset, names: Sequence[str]) -> tuple[xr.Dataset, str]:
    """What is drawn, in memory, and the words that say which part that is."""
    array = next(iter(layers.values()))
    dims = list(dict.fromkeys(dim for name in names for dim in array[name].dims))[-2:]
    others = [dim for dim in array.dims if dim not in dims]
    scalars = [name for name, coord in array.coords.items() if not coord.ndim and not is_grid_mapping(coord)]
    words = [_place(array[name]) for name in [*others, *scalars[:3]]]
    steps = {dim: math.ceil(array.sizes[dim] / (_SIDE if len(dims) > 1 else _MARKS)) for dim in dims}
    words += [f"one in {step} along {dim}" for dim, step in steps.items() if step > 1]
    first = layers.assign_coords({name: layers[name] for name in names}).isel(dict.fromkeys(others, 0))
    steps = {dim: step for dim, step in steps.items() if step > 1}
    shown = first.isel(_in_blocks(first, steps, [step // 2 for step in steps.values()]))
    if len(dims) > 1 and steps and len(layers) > 1:
        error = list(layers)[1]
        shown[error] = shown[error].copy(data=_typical(first[error], steps).data)
        words.append("the error is each block's root mean square")
    return shown.compute(), ", ".join(words)


def _in_blocks(array: Any, steps: Mapping[Hashable, int], offsets: Sequence[int]) -> dict[Hashable, slice]:
    """One cell of each whole block."""
    return {
        dim: slice(k, array.sizes[dim] // step * step, step)
        for (dim, step), k in zip(steps.items(), offsets, strict=True)
    }


def _typical(error: xr.DataArray, steps: Mapping[Hashable, int]) -> Any:
    """Each block's root mean square. Single cells would beat against the lattice of the observations."""
    if error.size <= limits.EAGER_CELLS:
        return (error.variable**2).coarsen(steps, "mean", boundary="trim") ** 0.5
    offsets = np.random.default_rng(0).integers(list(steps.values()), size=(_PER_BLOCK, len(steps))).tolist()
    cells = [error.variable.isel(_in_blocks(error, steps, one)) for one in offsets]
    return (xr.Variable.concat(cells, "_cell") ** 2).mean("_cell") ** 0.5


def _place(coord: xr.DataArray) -> str:
    """The first label of a coordinate."""
    first = coord.values.flat[0]
    text = np.datetime_as_string(first, "auto") if coord.dtype.kind == "M" else first
    text = f"{first:.6g} {coord.attrs.get('units', '')}".strip() if coord.dtype.kind == "f" else text
    return f"{coord.name} = {text}" + f" (first of {coord.size})" * (coord.size > 1)


def _positions(coord: xr.DataArray) -> tuple[xr.DataArray, str]:
    """A coordinate as matplotlib takes it, and its axis label."""
    values, label = coord.values, _label(coord)
    if is_longitude(coord):
        values = scale_for(str(coord.name), [coord]).positions(values)
    elif coord.dtype.kind == "m":
        seconds = coord.copy(data=values / np.timedelta64(1, "s")).assign_attrs(units="s")
        unit, label = _distance_axis(seconds)
        values = seconds.values / unit
    elif hasattr(first := values.flat[0], "calendar"):
        values = scale_for(str(coord.name), [coord]).positions(values) / 86400
        values, label = values - values.flat[0], f"{coord.name} [days since {first}, {first.calendar}]"
    elif coord.dtype.kind not in "iufM":
        values, label = np.arange(coord.size).reshape(coord.shape), f"{coord.name} (position)"
    return xr.DataArray(values, dims=coord.dims), label


def _distance_axis(distance: xr.DataArray) -> tuple[float, str]:
    """The unit to draw in, which for seconds is one that suits them, and the label."""
    if distance.attrs.get("units") != "s":
        return 1.0, _label(distance)
    units = (("days", 86400.0), ("h", 3600.0), ("min", 60.0))
    name, seconds = next((pair for pair in units if abs(distance).max() >= 3 * pair[1]), ("s", 1.0))
    return seconds, _label(distance.assign_attrs(units=name))


def _cross_variograms(figure: Figure | None, sample: CrossVariogram, model: Model | Kernel | None) -> Figure:
    table = sample.to_dataset()
    labels, reach = table[DIM].values.tolist(), float(table["distance"].max()) * 1.05
    curves = None if model is None else sample.expected(model, np.linspace(0, reach, 300)[1:])
    figure = _blank(figure, 1 + 3 * min(len(labels), 5), 1 + 2.3 * min(len(labels), 5))
    panels, (unit, distance) = figure.add_gridspec(len(labels), len(labels)), _distance_axis(table["distance"])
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
        _annotate(axes, distance * bool(i == len(labels) - 1), "semivariance" * bool(j == 0), title)
    if "direction" in table.dims:
        figure.axes[0].legend()
    return figure


def _cloud(axes: Axes, table: xr.Dataset) -> None:
    shown = table.isel(pair=slice(None, None, 1 + table.sizes["pair"] // _MARKS))
    unit, distance = _distance_axis(table["distance"])
    axes.scatter(shown["distance"] / unit, shown["semivariance"], 5, alpha=0.5, linewidths=0, rasterized=True)
    axes.set(xlim=(0, None), ylim=(0, None))
    _annotate(axes, distance, _label(table["semivariance"]), table.attrs.get("title", ""))


def _lags(axes: Axes, table: xr.Dataset) -> None:
    """A variogram map, with an eastward lag across, or a space-time surface."""
    values = table["semivariance"]
    plain = xr.Dataset(coords={str(dim).removeprefix("lag_"): [0.0] for dim in values.dims})
    up, across = [f"lag_{name}" for name in horizontal(plain) or ()] or values.dims
    (x_unit, x), (y_unit, y) = (_distance_axis(table[dim]) for dim in (across, up))
    mesh = axes.pcolormesh(table[across] / x_unit, table[up] / y_unit, values.transpose(up, across), shading="nearest")
    axes.figure.colorbar(mesh, ax=axes).set_label(_label(values), **_TEXT)
    axes.set_aspect("auto" if "time_lag" in table.dims else "equal")
    _annotate(axes, x.replace("middle of the bin", "distance"), y, table.attrs.get("title", ""))


def _plain_ticks(axis: Any, positions: xr.DataArray) -> None:
    """Short dates, and numbers without an offset or, for a northing, a power of ten."""
    if positions.dtype.kind == "M":
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    else:
        axis.get_major_formatter().set_useOffset(False)
        axis.get_major_formatter().set_powerlimits((-5, 9))


def _series(axes: Axes, arrays: Sequence[xr.DataArray], names: Sequence[str]) -> None:
    at, label = _positions(arrays[0][names[0]]) if names else (xr.DataArray(0), "")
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
    _plain_ticks(axes.xaxis, at)
    if not names:
        axes.set_xticks([])
    _annotate(axes, label, _label(arrays[0]))


def _maps(figure: Figure | None, arrays: Sequence[xr.DataArray], north: str, east: str) -> Figure:
    tall = _shape(arrays[0], north, east)[1]
    stacked = tall < 0.6
    rows, columns = (len(arrays), 1) if stacked else (1, len(arrays))
    width = 7.0 if stacked else 4.2 / max(tall, 1.0) ** 0.5
    figure = _blank(figure, columns * (width + 2.1), rows * (width * tall + 1.1) + 0.3, "compressed")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat
    styles: list[dict[str, Any]] = [{"cmap": "viridis"}, {"cmap": "magma", "vmin": 0}]
    for k, (axes, array) in enumerate(zip(panels, arrays, strict=True)):
        _draw(axes, array, north, east, _label(array, "standard error" if k else None), styles[k])
        axes.set_title(("Prediction", "Standard error")[k] if len(arrays) > 1 else "")
        axes.label_outer()
    return figure


def _shape(array: xr.DataArray, north: str, east: str) -> tuple[float | None, float]:
    """The aspect that keeps a map true to scale, if it is one and not a mere strip, and its height over its width."""
    y, x = (_positions(array[name])[0] for name in (north, east))
    if horizontal(array) not in [(north, east), (east, north)] or not (x.max() > x.min() and y.max() > y.min()):
        return None, 0.8
    is_regional = is_latitude(array[north]) and y.max() - y.min() < 90
    aspect = 1 / max(math.cos(math.radians(float(y.mean()))), 0.1) if is_regional else 1.0
    tall = aspect * float((y.max() - y.min()) / (x.max() - x.min()))
    return (aspect, tall) if 0.15 < tall < 4 else (None, 0.8)


def _draw(axes: Axes, array: xr.DataArray, north: str, east: str, label: str, style: Mapping[str, Any]) -> None:
    (y, y_label), (x, x_label) = _positions(array[north]), _positions(array[east])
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
    _plain_ticks(axes.xaxis, x)
    _plain_ticks(axes.yaxis, y)
    axes.figure.colorbar(drawn, ax=axes).set_label(textwrap.fill(label, _LINE), **_TEXT)
    _annotate(axes, x_label, y_label)


def _corners(centres: Array) -> Array:
    """The corners of a curvilinear grid's cells."""
    for _ in range(2):
        half = np.diff(centres, axis=0) / 2
        centres = np.concatenate([centres[:1] - half[:1], centres[:-1] + half, centres[-1:] + half[-1:]]).T
    return centres


def _agreement(axes: Axes, result: xr.Dataset) -> None:
    known = np.flatnonzero(result["residual"].notnull())
    x, y = (result[name].values.ravel()[known[:: 1 + len(known) // _MARKS]] for name in (PREDICTION.name, "observed"))
    axes.scatter(x, y, float(np.clip(5000 / len(x), 1, 20)), alpha=0.6, linewidths=0, rasterized=True)
    if "outlier" in result and (wild := result["outlier"].values > 0).any():
        axes.plot(*(result[name].values[wild] for name in (PREDICTION.name, "observed")), "rx", label="outlier")
        axes.legend(loc="best", fontsize="small")
    axes.axline((x[0], x[0]), slope=1, color="0.3", linewidth=1)
    observed = result["observed"]
    _annotate(axes, _label(observed, "predicted"), _label(observed, "observed"), _label(observed))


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
    _annotate(axes, "standardised residual" + f" ({beyond:,} more beyond ±8)" * bool(beyond), "density", title)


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
    _annotate(axes, "level of the interval", "share of the observations inside", "Coverage of the intervals")


def _places(axes: Axes, residuals: xr.DataArray, names: Sequence[str]) -> None:
    shown, title = _first_slice(residuals.to_dataset(), names)
    residuals, label = shown[residuals.name], "standardised residual"
    if len(names) == 2:
        axes.set_facecolor("0.8")
        _draw(axes, residuals, names[0], names[1], label, {"cmap": "RdBu_r", "vmin": -3, "vmax": 3})
    else:
        at, across = _positions(residuals[names[0]]) if names else (xr.DataArray(0), "")
        axes.plot(at.values.ravel(), residuals.values.ravel(), ".", markersize=3, rasterized=True)
        axes.axhline(0, color="0.3", linewidth=1)
        _plain_ticks(axes.xaxis, at)
        _annotate(axes, across, label)
    axes.set_title(textwrap.fill(title, 45) or "Where the residuals lie", **_TEXT)
