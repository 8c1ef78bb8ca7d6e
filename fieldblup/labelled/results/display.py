"""Models, fields and variograms as HTML."""

from collections.abc import Mapping

import xarray as xr

from fieldblup import markup
from fieldblup.errors import listed
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.labelled.results.record import report_of
from fieldblup.markup import Html, tag
from fieldblup.model.specification import Specification


def shown_noise(noise: object) -> str:
    """A model's noise in a few characters."""
    if isinstance(noise, Mapping):
        entries = [f"{key!r}: {shown_noise(variance)}" for key, variance in noise.items()]
        return "{" + ", ".join(entries) + "}"
    if isinstance(noise, xr.DataArray):
        return f"<variances along {listed(noise.dims)}>"
    return repr(noise) if isinstance(noise, str) else f"{noise:.6g}"


def model_html(model: Specification) -> Html:
    """The parts of a model, and the report of its fit if it has one."""
    terms = [repr(term) for term in model.kernel.terms]
    lines = terms[:1] + [f"+ {term}" for term in terms[1:]]
    facts = {
        "Kernel": markup.joined(*(tag("div", tag("code", line)) for line in lines)),
        "Trend": f"known, {model.trend:.6g}" if isinstance(model.trend, float) else _in_words(model.trend),
        "Noise variance": shown_noise(model.noise),
    }
    if model.transform:
        facts["Transform"] = _in_words(model.transform)
    if model.scale:
        facts["Scale"] = f"{model.scale}, with the variance multiplied by {model.calibration:.3g}"
    report = report_of(model)
    return markup.joined(markup.facts(facts), report._html() if report else None)


def _in_words(part: object) -> str:
    """A trend or a transform, without quotes around a word."""
    if isinstance(part, tuple):
        return ", ".join(map(_in_words, part))
    return part if isinstance(part, str) else repr(part)


def most_observations(conditioned: Conditioned) -> int:
    """The most observations in one slice. Chunked data have not been read, so their gaps count too."""
    if conditioned.stack is None:
        return sum(sites.size for sites in conditioned.layout.sites)
    return max(group.observations.size for group in conditioned.stack.groups)


def field_html(conditioned: Conditioned) -> Html:
    """The data and the model of a field. Nothing is read or solved for it."""
    layout = conditioned.layout
    stack = conditioned.stack
    count = f"{most_observations(conditioned):,}"
    counted = "Observations in a slice" if layout.batch_dims else "Observations"
    derivatives = [" ".join(derivative) for derivative in layout.channels if derivative]
    slices = [f"{size:,} {dim}" for dim, size in zip(layout.batch_dims, layout.batch_shape, strict=True)]
    facts = {
        "Variable": None if layout.template.name is None else _with_units(layout.template),
        "Coordinates": ", ".join(layout.names),
        counted: f"up to {count}" if stack is None else count,
        "Derivatives": "; ".join(derivatives) or None,
        "Slices": " × ".join(slices) or None,
        "Solver": conditioned.solver,
    }
    notes = layout.notes if stack is None else [*layout.notes, *stack.notes]
    return markup.joined(markup.facts(facts), markup.bullets(notes), tag("strong", "Model"), model_html(layout.model))


def variogram_html(table: xr.Dataset) -> Html:
    """A row for each bin with pairs, and a bar for its semivariance."""
    names = [name for name in ("direction", "dip", "distance", "pairs", "semivariance") if name in table.variables]
    header = [_with_units(table[name]) for name in names]
    highest = float(table["semivariance"].max()) or 1.0
    bins = table.to_dataframe().reset_index()
    filled = bins.loc[bins["pairs"] > 0, names]
    rows = [(*row, markup.bar(row.semivariance / highest)) for row in filled.itertuples(index=False)]
    return markup.joined(
        markup.facts({"Along": table.attrs["along"], "Method": table.attrs["method"]}),
        markup.table([*header, ""], rows),
    )


def _with_units(array: xr.DataArray) -> str:
    units = array.attrs.get("units")
    return f"{array.name} ({units})" if units else str(array.name)
