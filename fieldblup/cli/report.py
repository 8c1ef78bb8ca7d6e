"""The page that `validate --report` writes.

Of a batch it maps the slice with the most observations, while the scores and the variogram pool the slices. A model
along depth or time too is mapped at one level. Where a covariate is known only at the observations, their
cross-validated predictions stand in for the map.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import fieldblup as fb
from fieldblup import atomic, markup
from fieldblup.cli import preview
from fieldblup.cli.inputs import Input
from fieldblup.cli.job import Job
from fieldblup.cli.summary import described
from fieldblup.errors import InputError
from fieldblup.geo.roles import is_time
from fieldblup.labelled.results.display import model_html
from fieldblup.labelled.tasks.validation import place_of
from fieldblup.markup import Html, tag
from fieldblup.model.kernels.coregional import places_of, variables_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORST = 5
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
    path: Path, overwrite: bool, job: Job, field: fb.Field, checked: xr.Dataset, scores: xr.Dataset, warned: list[str]
) -> None:
    """`checked` is the cross-validation, with the command in its history. `warned` grows as warnings are shown."""
    found = job.found
    sections = {
        "Data": _data(found),
        "Cross-validation": _validation(checked, scores, found.along),
        "Variogram": markup.joined(*_variograms(job, field.model)),
        "Map": _map(job, field, checked),
        "Model": model_html(field.model),
    }
    sections = {"Warnings": markup.bullets(warned, class_="warnings") or tag("p", "None.")} | sections
    text = markup.page(
        f"Validation of {found.first.name} in {found.path.name}",
        tag("p", f"fieldblup {fb.__version__}, ", tag("code", checked.attrs["history"])),
        *(tag("section", tag("h2", title), body) for title, body in sections.items()),
    )
    with atomic.replacing(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def _picture(draw: Callable[[], "Figure"], caption: str, what: str) -> Html:
    """A picture, or the reason why these data have none."""
    try:
        figure = draw()
    except InputError as error:
        return tag("p", f"{what} is not drawn. {error}")
    figure.savefig(png := io.BytesIO(), format="png", dpi=90)
    return markup.picture(png.getvalue(), caption)


def _data(found: Input) -> Html:
    values = found.first
    ends = [float(each) for each in (values.min(), values.mean(), values.max())]
    facts = described(found, count_all=True) | {"Range": "{0:.6g} to {2:.6g}, with a mean of {1:.6g}".format(*ends)}
    shown, along = values.isel(preview.fullest_slice(found)), preview.drawn_along(found)
    caption = "The observations" + " of the slice that has the most" * (shown.size < values.size)
    return markup.joined(markup.facts(facts), _picture(lambda: fb.plot.map(shown, along=along), f"{caption}.", caption))


def _validation(checked: xr.Dataset, scores: xr.Dataset, along: Sequence[str]) -> Html:
    rows = [
        (name, each.values.item(), "" if each.attrs.get("units") == "1" else each.attrs.get("units"), _MEANINGS[name])
        for name in _MEANINGS
        if (each := scores.variables.get(name)) is not None
    ]
    columns = ("observed", "prediction", "standard_error", "standardised_residual")
    sizes = abs(checked["standardised_residual"]).fillna(-1).values
    places = [np.unravel_index(k, sizes.shape) for k in np.argsort(-sizes, axis=None)[:_WORST] if sizes.flat[k] >= 0]
    worst = [
        (place_of(checked["observed"], place, along), *(float(checked[name][place]) for name in columns))
        for place in places
    ]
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


def _variograms(job: Job, model: fb.Model) -> Iterator[Html]:
    """One for the horizontal plane with all that shares its dimensions, and one for each other axis."""
    if (found := job.found).values is None:
        yield tag("p", "The data hold only derivatives, which have no variogram.")
        return
    if variables_of(model.kernel):
        caption = "Each variable's variogram and each pair's cross-variogram, with the model's curves."
        yield _picture(partial(_cross_variogram, job, model), caption, "The cross-variogram")
        return
    values, groups = found.values, dict[frozenset[object], list[str]]()
    plane = frozenset(dim for name in found.plane or () for dim in values[name].dims)
    for name in model.kernel.coordinates:
        if values[name].size > 1:
            dims = frozenset(values[name].dims)
            groups.setdefault(plane if dims & plane else dims, []).append(name)
    for names in groups.values():
        caption = f"Half the mean squared difference of two values by their distance along {', '.join(names)}, with "
        caption += "the model's curve" + ", averaged over all directions" * (len(names) > 1)
        caption += ". The model is fitted by likelihood, not to these marks, and the short distances matter most."
        caption += " The local scale sets the size of the errors, so only the curve's shape counts." * bool(model.scale)
        what = f"The variogram along {', '.join(names)}"
        yield _picture(partial(_variogram, values, names, model), caption, what)


def _variogram(values: xr.DataArray, names: list[str], model: fb.Model) -> "Figure":
    others = [dim for dim in values.dims if not any(dim in values[name].dims for name in names)]
    if others:
        step = int(np.ceil((values.size / _VARIOGRAM_VALUES) ** (1 / len(others))))
        values = values.isel(dict.fromkeys(others, slice(None, None, step)))
    whole = set(names) == set(model.kernel.coordinates) and not isinstance(model.trend, float)
    trend = model.trend if whole or isinstance(model.trend, str) else "constant"
    estimate = partial(
        fb.variogram, values, names, trend=trend, transform=model.transform, sphere=_on_sphere(model, names)
    )
    sample, sites = estimate(), values.isel(dict.fromkeys(others, 0)).size
    if (share := _DENSE / sites ** (1 / len(names))) < 1:
        reach = share * float(sample.distance.max())
        sample = estimate(cutoff=timedelta(seconds=reach) if is_time(values[names[0]]) else reach)
    return fb.plot.variogram(sample, model)


def _cross_variogram(job: Job, model: fb.Model) -> "Figure":
    data = {str(job.found.first.name): job.found.first} | {
        name: one.first for name, one in (job.secondary or {}).items()
    }
    names = places_of(model.kernel)
    sample = fb.cross_variogram(
        data, names, trend=model.trend, transform=model.transform, sphere=_on_sphere(model, names)
    )
    return fb.plot.variogram(sample, model)


def _on_sphere(model: fb.Model, names: Sequence[str]) -> bool:
    return any(getattr(factor, "sphere", False) and factor.names[0] in names for factor in model.kernel.factors)


def _map(job: Job, field: fb.Field, checked: xr.Dataset) -> Html:
    along = preview.drawn_along(job.found)
    try:
        result = preview.preview(job, field)
    except InputError as error:
        withheld = checked.isel(preview.fullest_slice(job.found))
        caption = "The prediction of each observation from the others, and its standard error."
        return markup.joined(
            tag("p", f"The field cannot be mapped between the observations. {error}"),
            _picture(lambda: fb.plot.map(withheld, along=along), caption, "The map"),
        )
    caption = "A preview of the prediction and its uncertainty. The command fieldblup predict writes the map itself."
    report = field.model.report
    return markup.joined(
        _picture(lambda: fb.plot.map(result, along=along), caption, "The map"),
        markup.facts({"Solver": result.attrs["solver"], "Standard error": result.attrs["standard_error_kind"]}),
        _notes(result, [*(report.notes if report else ()), *checked.attrs.get("notes", "").splitlines()]),
    )
