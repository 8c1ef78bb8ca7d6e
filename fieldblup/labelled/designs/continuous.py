"""The continuous observation that a design is compared with."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.channels import Derivative
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.targets.request import Request
from fieldblup.measures.regions import Cells, Interval


def continuous_sites(layout: Layout, along: str | Sequence[str] | None) -> dict[Derivative, dict[str, Any]]:
    """Each channel's sites, with intervals along some coordinates. Derivatives along those are implied."""
    spans = {name: _span(layout, name) for name in layout.names}
    names = [n for n, one in spans.items() if one] if along is None else [along] if isinstance(along, str) else along
    if not names or not all(spans.get(name) for name in names):
        raise InputError(
            f"An Interval needs a coordinate along which the design has an extent, and {listed(names)} "
            f"was asked for; it has one along {listed(name for name, one in spans.items() if one)}."
        )
    if layout.covariates:
        raise InputError("A trend with a Covariate has no continuous design: it is known at the sites alone.")
    intervals = {name: spans[name] for name in [*names, *layout.problem.intervals]}
    channels: dict[Derivative, dict[str, Any]] = {}
    for key in layout.channels:
        channels.setdefault(tuple(n for n in key if n not in intervals), _across(layout, key, intervals) | intervals)
    return channels


def _span(layout: Layout, name: str) -> Interval | None:
    """The stretch of a coordinate that the observations reach, if they are not all at one position."""
    scale, found = layout.scales[name], []
    for key, array in layout.channels.items():
        support = layout.supports[key].get(name)
        if isinstance(support, Interval):
            return support
        found.append(scale.labels(array[name] if support is None else support.bounds).ravel())
    labels = np.concatenate(found)
    at = scale.positions(labels)
    ends = (labels if scale.is_time else at)[[np.nanargmin(at), np.nanargmax(at)]]
    return Interval(*ends) if ends[0] < ends[1] else None


def unwrapped(request: Request, name: str) -> Any:
    """The targets along a coordinate, with longitudes on the turn that `_span` gives."""
    scale, labels = request.layout.scales[name], request.coords[name]
    if name not in request.cells:
        return labels if scale.is_time else xr.Variable(labels.dims, scale.positions(labels))
    cells = Cells(request.cells[name])
    if scale.is_time:
        return cells
    return Cells(scale.positions(scale.centres(cells))[:, None] + scale.widths(cells)[:, None] * [-0.5, 0.5])


def _across(layout: Layout, key: Derivative, intervals: Mapping[str, Any]) -> dict[str, Any]:
    """A channel's sites along the other coordinates."""
    array, support = layout.channels[key], layout.supports[key]
    others = [name for name in layout.names if name not in intervals]
    sites: dict[str, Any] = {name: support.get(name, array[name]) for name in others}
    mixed = [name for name in others if any(set(array[name].dims) & set(array[one].dims) for one in intervals)]
    if mixed:
        table = pd.DataFrame(
            {
                name: one.values.ravel()
                for name, one in zip(mixed, xr.broadcast(*(array[n] for n in mixed)), strict=True)
            }
        )
        sites |= {name: ("line", column.to_numpy()) for name, column in table.dropna().drop_duplicates().items()}
    return sites
