"""Models, fields and variograms as HTML."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from fieldblup import markup
from fieldblup.errors import listed
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.markup import Html, tag
from fieldblup.model.specification import Specification


def shown_noise(noise: Any) -> str:
    if isinstance(noise, Mapping):
        return "{" + ", ".join(f"{key!r}: {shown_noise(one)}" for key, one in noise.items()) + "}"
    if isinstance(noise, xr.DataArray):
        return f"<variances along {listed(noise.dims)}>"
    return repr(noise) if isinstance(noise, str) else f"{noise:.6g}"


def model_html(model: Specification) -> Html:
    """The parts of a model, and the report of its fit if it has one."""
    terms = (tag("div", tag("code", "+ " * bool(k), repr(term))) for k, term in enumerate(model.kernel.terms))
    trend: Any = model.trend
    parts = {
        "Kernel": markup.joined(*terms),
        "Trend": f"known, {trend:.6g}" if isinstance(trend, float) else _words(trend),
        "Noise variance": shown_noise(model.noise),
        "Transform": model.transform and _words(model.transform),
        "Scale": model.scale and f"{model.scale}, with the variance multiplied by {model.calibration:.3g}",
    }
    report = getattr(model, "report", None)
    return markup.joined(markup.facts(parts), report and report._html())


def _words(part: Any) -> str:
    return ", ".join(map(_words, part)) if isinstance(part, tuple) else part if isinstance(part, str) else repr(part)


def most_observations(conditioned: Conditioned) -> int:
    """In one slice. Of chunked data, which have not been read, the gaps count too."""
    if conditioned.stack is None:
        return sum(sites.size for sites in conditioned.layout.sites)
    return max(group.observations.size for group in conditioned.stack.groups)


def field_html(conditioned: Conditioned) -> Html:
    """Nothing is read or solved for it."""
    layout, stack = conditioned.layout, conditioned.stack
    name, units = layout.template.name, layout.template.attrs.get("units")
    batch = zip(layout.batch_dims, layout.batch_shape, strict=True)
    facts = {
        "Variable": None if name is None else f"{name}" + f" ({units})" * bool(units),
        "Coordinates": ", ".join(layout.names),
        "Observations in a slice" if layout.batch_dims else "Observations": "up to " * (stack is None)
        + f"{most_observations(conditioned):,}",
        "Derivatives": "; ".join(" ".join(key) for key in layout.channels if key) or None,
        "Slices": " × ".join(f"{size:,} {dim}" for dim, size in batch) or None,
        "Solver": conditioned.solver,
    }
    notes = markup.bullets([*layout.notes, *(stack.notes if stack else ())])
    return markup.joined(markup.facts(facts), notes, tag("strong", "Model"), model_html(layout.model))


def variogram_html(table: xr.Dataset) -> Html:
    """A row for each bin with pairs, and a bar for its semivariance."""
    names = [name for name in ("direction", "dip", "distance", "pairs", "semivariance") if name in table.variables]
    header = [name + (f" ({table[name].units})" if "units" in table[name].attrs else "") for name in names]
    bins, highest = table.to_dataframe().reset_index(), float(table["semivariance"].max()) or 1.0
    rows = [(*row, markup.bar(row[-1] / highest)) for row in bins.loc[bins["pairs"] > 0, names].itertuples(index=False)]
    return markup.joined(
        markup.facts({"Along": table.attrs["along"], "Method": table.attrs["method"]}),
        markup.table([*header, ""], rows),
    )
