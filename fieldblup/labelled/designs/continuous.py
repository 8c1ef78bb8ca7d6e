"""The continuous observation that a design is compared with."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.blanks import SitesAlong
from fieldblup.labelled.inputs.channels import Derivative
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.targets.request import Request
from fieldblup.measures.regions import Cells, Interval


def continuous_sites(layout: Layout, along: str | Sequence[str] | None) -> dict[Derivative, dict[str, SitesAlong]]:
    """Each channel's sites, with intervals along some coordinates. Derivatives along those are implied."""
    spans = {}
    for name in layout.names:
        if span := _span(layout, name):
            spans[name] = span
    if along is None:
        along = list(spans)
    names = [along] if isinstance(along, str) else along
    if not names or not all(name in spans for name in names):
        raise InputError(
            f"An Interval needs a coordinate along which the design has an extent, and {listed(names)} "
            f"was asked for; it has one along {listed(spans)}."
        )
    if layout.covariates:
        raise InputError("A trend with a Covariate has no continuous design: it is known at the sites alone.")
    intervals = {name: spans[name] for name in [*names, *layout.problem.intervals]}
    channels: dict[Derivative, dict[str, SitesAlong]] = {}
    for key in layout.channels:
        across = tuple(name for name in key if name not in intervals)
        channels.setdefault(across, {**_sites_across(layout, key, intervals), **intervals})
    return channels


def _span(layout: Layout, name: str) -> Interval | None:
    """The stretch of a coordinate that the observations cover, or None if they are all at one position."""
    scale = layout.scales[name]
    by_channel = []
    for key, array in layout.channels.items():
        support = layout.supports[key].get(name)
        if isinstance(support, Interval):
            return support
        by_channel.append(scale.labels(array[name] if support is None else support.bounds).ravel())
    labels = np.concatenate(by_channel)
    positions = scale.positions(labels)
    ends = [np.nanargmin(positions), np.nanargmax(positions)]
    low, high = labels[ends] if scale.is_time else positions[ends]  # the position of a longitude is unwrapped
    return Interval(low, high) if low < high else None


def _sites_across(layout: Layout, key: Derivative, intervals: Collection[str]) -> dict[str, SitesAlong]:
    """A channel's sites along the coordinates that get no interval."""
    array = layout.channels[key]
    others = [name for name in layout.names if name not in intervals]
    sites: dict[str, SitesAlong] = {name: layout.supports[key].get(name, array[name]) for name in others}

    # Scattered points share a dimension with the intervals. One line goes through each of their distinct places.
    interval_dims = {dim for name in intervals for dim in array[name].dims}
    scattered = [name for name in others if interval_dims & set(array[name].dims)]
    if scattered:
        columns = xr.broadcast(*(array[name] for name in scattered))
        places = pd.DataFrame({name: column.values.ravel() for name, column in zip(scattered, columns, strict=True)})
        for name, column in places.dropna().drop_duplicates().items():
            sites[name] = ("line", column.to_numpy())
    return sites


def unwrapped(request: Request, name: str) -> xr.Variable | Cells:
    """The targets along a coordinate, with longitudes on the same turn of the globe as the continuous design's."""
    scale = request.layout.scales[name]
    if name not in request.cells:
        labels = request.coords[name]
        return labels if scale.is_time else xr.Variable(labels.dims, scale.positions(labels))
    cells = Cells(request.cells[name])
    if scale.is_time:
        return cells
    centres = scale.positions(scale.centres(cells))
    half_widths = scale.widths(cells) / 2
    return Cells(np.column_stack([centres - half_widths, centres + half_widths]))
