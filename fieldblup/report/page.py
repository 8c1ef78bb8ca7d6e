"""The validation report: one HTML page on a field's data, its errors, its variogram and its map.

Of a batch it maps the slice with the most observations, while the scores and the variogram pool the slices. A model
along depth or time too is mapped at one level. Where a covariate is known only at the observations, their
cross-validated predictions stand in for the map.
"""

import importlib
import io
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import fieldblup as fb
from fieldblup import atomic, markup
from fieldblup.calls.layers import layers_of
from fieldblup.errors import FieldblupWarning, InputError
from fieldblup.geo.frame import SOURCE, Frame
from fieldblup.geo.roles import is_time
from fieldblup.labelled.field import Field
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Rasters
from fieldblup.labelled.results.display import model_html
from fieldblup.labelled.targets.placed import Layers
from fieldblup.labelled.tasks.validation import place_of
from fieldblup.markup import Html, tag
from fieldblup.model.kernels.coregional import places_of, variables_of
from fieldblup.report import preview
from fieldblup.report.summary import described

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".html", ".htm")
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_WORST = 5
"""The most surprising values that are listed."""
_VARIOGRAM_VALUES = 2**22
"""Of a larger batch, the variogram takes evenly spaced slices."""
_DENSE = 60
"""With more sites than this along a side, a variogram is cut short to the distances that decide a prediction."""
_MEANINGS = {
    "mae": "the mean size of an error",
    "rmse": "the root of the mean squared error",
    "crps": "the error of the whole predicted distribution; lower is better",
    "interval_score": "the width of the 95% intervals, with a penalty for each miss; lower is better",
    "coverage": "the share of the values inside their 95% intervals; it should be near 0.95",
    "outliers": "values that are wildly out of line with their neighbours",
    "pairs": "values that were withheld and predicted",
}


def write_report(
    field: Field,
    path: str | os.PathLike[str],
    *,
    blocks: int | Mapping[str, int] | xr.DataArray | None = None,
    folds: int | None = None,
    covariates: Rasters | None = None,
    overwrite: bool = False,
) -> None:
    """Cross-validate a field, and write one HTML page with its data, scores, variogram, map and model.

    Parameters
    ----------
    field : Field
        As `Model.condition` returns it.
    path : str or path
        Its name ends in ``.html``.
    blocks, folds : optional
        As in `Field.cross_validate`.
    covariates : mapping or Dataset, optional
        Rasters of the trend's covariates, for the map. Without them it may only show the observed sites.
    overwrite : bool
        Whether an existing file is replaced, once the new one is complete.

    Examples
    --------
    >>> import tempfile
    >>> data = xr.DataArray(np.sin(np.arange(12) / 2), coords={"x": np.arange(12.0)}, name="level")
    >>> field = fb.Model(fb.Matern32("x", length=4), noise=0.01).condition(data)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fb.write_report(field, f"{folder}/level.html")
    """
    if not isinstance(field, Field):
        raise InputError(f"A report is about a Field, as `Model.condition` gives, not a {type(field).__name__}.")
    path = Path(path)
    check_drawable(path, overwrite, SUFFIXES)
    rasters = layers_of(covariates, field.model)
    with warnings.catch_warnings(record=True, action="always", category=FieldblupWarning) as caught:
        checked = field.cross_validate(blocks=blocks, folds=folds)
    write_page(path, overwrite, field, checked, rasters, [str(warning.message) for warning in caught])
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)


def check_drawable(path: Path | None, overwrite: bool, suffixes: Sequence[str] = _PICTURES) -> None:
    """Refuse, before any work, a picture or a page of pictures that cannot be written."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot draw {path}. Give a name that ends in {', '.join(suffixes)}.")
    atomic.check_free(path, overwrite)
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise InputError(f"Drawing {path} needs Matplotlib ({error}). Run: pip install matplotlib.") from error


def scores_of(checked: xr.Dataset) -> xr.Dataset:
    """The scores of a cross-validation, with the numbers of its pairs and its outliers."""
    scores = fb.scores(checked)
    scores = scores.drop_vars([name for name in scores.coords if name != "pairs"])
    if "outlier" in checked:
        scores["outliers"] = int(checked["outlier"].sum())
    return scores


def write_page(
    path: Path, overwrite: bool, field: Field, checked: xr.Dataset, covariates: Layers, warned: Sequence[str]
) -> None:
    """`checked` is the cross-validation, with any command in its history. `warned` may grow as the page is made."""
    frame = field._layout.frame
    sections = {
        "Data": _data(field),
        "Cross-validation": _validation(checked, frame.along),
        "Variogram": markup.joined(*_variograms(field)),
        "Map": _map(field, covariates, checked),
        "Model": model_html(field.model),
    }
    sections = {"Warnings": markup.bullets(warned, class_="warnings") or tag("p", "None.")} | sections
    title = f"Validation of {frame.data.name or 'the data'}"
    if SOURCE in frame.data.encoding:
        title += f" in {Path(frame.source).name}"
    origin = tag("p", f"fieldblup {fb.__version__}")
    if "history" in checked.attrs:
        origin = tag("p", f"fieldblup {fb.__version__}, ", tag("code", checked.attrs["history"]))
    text = markup.page(title, origin, *(tag("section", tag("h2", name), body) for name, body in sections.items()))
    with atomic.replacing(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def _picture(draw: Callable[[], "Figure"], caption: str, what: str) -> Html:
    """A picture, or the reason why these data have none."""
    try:
        figure = draw()
    except InputError as error:
        return tag("p", f"{what} is not drawn. {error}")
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=90)
    return markup.picture(png.getvalue(), caption)


def _data(field: Field) -> Html:
    frame = field._layout.frame
    values = frame.data
    derivatives = list(field._layout.channels.values())[1:]
    facts = described(frame, [values, *derivatives], count_all=True)
    facts["Range"] = (
        f"{float(values.min()):.6g} to {float(values.max()):.6g}, with a mean of {float(values.mean()):.6g}"
    )
    shown = values.isel(preview.fullest_slice(frame))
    caption = "The observations of the slice that has the most" if shown.size < values.size else "The observations"
    draw = partial(fb.plot.map, shown, along=preview.drawn_along(frame))
    return markup.joined(markup.facts(facts), _picture(draw, f"{caption}.", caption))


def _validation(checked: xr.Dataset, along: Sequence[str]) -> Html:
    scores = scores_of(checked).variables
    rows = []
    for name, meaning in _MEANINGS.items():
        if name in scores:
            units = scores[name].attrs.get("units")
            rows.append((name, scores[name].values.item(), "" if units == "1" else units, meaning))

    columns = ("observed", "prediction", "standard_error", "standardised_residual")
    surprises = abs(checked["standardised_residual"]).fillna(-1).values
    worst = []
    for flat_index in np.argsort(-surprises, axis=None)[:_WORST]:
        if surprises.flat[flat_index] >= 0:
            index = np.unravel_index(flat_index, surprises.shape)
            worst.append((place_of(checked["observed"], index, along), *(float(checked[n][index]) for n in columns)))
    caption = (
        "If the model is right, the standardised residuals follow the normal curve and show no pattern in space, and "
        "the coverage follows the diagonal."
    )
    return markup.joined(
        tag("p", f"Each value was predicted without itself ({checked.attrs['validation']}) by the model of all data."),
        markup.table(("Score", "Value", "Unit", "Meaning"), rows),
        _picture(lambda: fb.plot.validation(checked), caption, "The cross-validation"),
        tag("h3", "The most surprising values"),
        markup.table(("Where", *(name.replace("_", " ").capitalize() for name in columns)), worst),
        _notes(checked, ()),
    )


def _notes(result: xr.Dataset, elsewhere: Sequence[str]) -> Html | None:
    return markup.bullets(note for note in result.attrs.get("notes", "").splitlines() if note not in elsewhere)


def _variograms(field: Field) -> Iterator[Html]:
    """One for the horizontal plane with all that shares its dimensions, and one for each other axis."""
    model = field.model
    values = field._layout.channels.get(())
    if values is None:
        yield tag("p", "The data hold only derivatives, which have no variogram.")
        return
    if variables_of(model.kernel):
        caption = "Each variable's variogram and each pair's cross-variogram, with the model's curves."
        yield _picture(partial(_cross_variogram, values, model), caption, "The cross-variogram")
        return
    for names in _spanned_together(field._layout.frame, model):
        caption = f"Half the mean squared difference of two values by their distance along {', '.join(names)}, with "
        caption += "the model's curve, averaged over all directions" if len(names) > 1 else "the model's curve"
        caption += ". The model is fitted by likelihood, not to these marks, and the short distances matter most."
        if model.scale:
            caption += " The local scale sets the size of the errors, so only the curve's shape counts."
        yield _picture(partial(_variogram, values, names, model), caption, f"The variogram along {', '.join(names)}")


def _spanned_together(frame: Frame, model: Model) -> list[list[str]]:
    plane_dims = frozenset(dim for name in frame.plane or () for dim in frame.data[name].dims)
    by_dims: dict[frozenset[Hashable], list[str]] = {}
    for name in model.kernel.coordinates:
        if frame.data[name].size > 1:
            dims = frozenset(frame.data[name].dims)
            by_dims.setdefault(plane_dims if dims & plane_dims else dims, []).append(name)
    return list(by_dims.values())


def _variogram(values: xr.DataArray, names: list[str], model: Model) -> "Figure":
    slice_dims = [dim for dim in values.dims if not any(dim in values[name].dims for name in names)]
    if slice_dims:
        step = int(np.ceil((values.size / _VARIOGRAM_VALUES) ** (1 / len(slice_dims))))
        values = values.isel(dict.fromkeys(slice_dims, slice(None, None, step)))
    has_whole_trend = set(names) == set(model.kernel.coordinates) and not isinstance(model.trend, float)
    trend = model.trend if has_whole_trend or isinstance(model.trend, str) else "constant"
    estimate = partial(
        fb.variogram, values, names, trend=trend, transform=model.transform, sphere=_on_sphere(model, names)
    )
    sample = estimate()
    sites = values.isel(dict.fromkeys(slice_dims, 0)).size
    share = _DENSE / sites ** (1 / len(names))
    if share < 1:
        cutoff = share * float(sample.distance.max())
        sample = estimate(cutoff=timedelta(seconds=cutoff) if is_time(values[names[0]]) else cutoff)
    return fb.plot.variogram(sample, model)


def _cross_variogram(values: xr.DataArray, model: Model) -> "Figure":
    variables = variables_of(model.kernel)
    assert variables is not None
    arrays = {label: values.sel({variables.name: label}, drop=True) for label in variables.labels}
    names = places_of(model.kernel)
    sample = fb.cross_variogram(
        arrays, names, trend=model.trend, transform=model.transform, sphere=_on_sphere(model, names)
    )
    return fb.plot.variogram(sample, model)


def _on_sphere(model: Model, names: Sequence[str]) -> bool:
    return any(getattr(factor, "sphere", False) and factor.names[0] in names for factor in model.kernel.factors)


def _map(field: Field, covariates: Layers, checked: xr.Dataset) -> Html:
    along = preview.drawn_along(field._layout.frame)
    try:
        result = preview.preview(field, covariates)
    except InputError as error:
        withheld = checked.isel(preview.fullest_slice(field._layout.frame))
        caption = "The prediction of each observation from the others, and its standard error."
        return markup.joined(
            tag("p", f"The field cannot be mapped between the observations. {error}"),
            _picture(lambda: fb.plot.map(withheld, along=along), caption, "The map"),
        )
    caption = "A preview of the prediction and its uncertainty. The map itself comes from predict."
    report = field.model.report
    return markup.joined(
        _picture(lambda: fb.plot.map(result, along=along), caption, "The map"),
        markup.facts({"Solver": result.attrs["solver"], "Standard error": result.attrs["standard_error_kind"]}),
        _notes(result, [*(report.notes if report else ()), *checked.attrs.get("notes", "").splitlines()]),
    )
