"""The labels of a measure's support: the set on which it lives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from fieldblup.kriging.axes.interval import IntervalAxis
from fieldblup.kriging.observations import Observations
from fieldblup.labelled.inputs.channels import Derivative
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Interval
from fieldblup.measures.signed import Line, Measures
from fieldblup.measures.sites import Sites


def summary(layout: Layout, key: Derivative) -> str:
    """A channel's sites in a few words, such as "x, y: 155 × t: Interval(0, 1)"."""
    array = layout.channels[key]
    support = layout.supports[key]
    together: dict[Hashable, list[str]] = {}
    for name in layout.names:
        stands_alone = name in support or array[name].ndim == 0
        together.setdefault(name if stands_alone else array[name].dims, []).append(name)
    parts = []
    for names in together.values():
        extent = support.get(names[0], array[names[0]].size)
        parts.append(f"{', '.join(names)}: {extent}")
    return " × ".join(parts)


def key_of_orders(orders: Mapping[str, int]) -> Derivative:
    """The derivative that has these orders along some coordinates, which keep their order."""
    return tuple(name for name, order in orders.items() for _ in range(order))


class MeasureSupport:
    """A design's sites without its data. `targets` are further labels at which a measure may have an atom."""

    def __init__(
        self,
        layout: Layout,
        observations: Observations,
        sites: Sites,
        axes: Mapping[str, IntervalAxis],
        targets: Mapping[str, Array],
    ) -> None:
        self.names = layout.names
        self.scales = layout.scales
        self.axes = axes
        """The engine's axis for each coordinate that is observed continuously."""
        observed = layout.supports[layout.derivative]
        self.intervals = {name: support for name, support in observed.items() if isinstance(support, Interval)}
        self.attrs = {name: layout.template[name].attrs for name in axes}
        self.summary = summary(layout, layout.derivative)
        self.known_mean = layout.model.trend if isinstance(layout.model.trend, float) else 0.0
        self.places = _places_of_lines(layout, sites) if axes else _places_of_sites(layout, observations)
        """For each channel that is no derivative along an interval: the place of its sites in the measures, or −1."""
        self._dims = [dim for dim in layout.template.dims if dim not in layout.batch_dims]
        self._atom_labels = {}
        for name, interval in self.intervals.items():
            scale = self.scales[name]
            labels = [scale.labels([interval.a]), scale.labels([interval.b]), scale.labels(layout.template[name])]
            if name in targets:
                labels.append(scale.labels(targets[name]))
            self._atom_labels[name] = np.concatenate([part.ravel() for part in labels])

    def labels(self, name: str, positions: Array) -> Array:
        """The labels of some atoms along an interval. An atom lies at an end, at a sample or at a target."""
        labels = self._atom_labels[name]
        known, first = np.unique(self.scales[name].positions(labels), return_index=True)
        return np.asarray(labels[first[np.searchsorted(known, positions)]])

    def table(
        self, measures: Measures, members: xr.DataArray, key: Derivative, read: Mapping[str, Callable[[Line], Array]]
    ) -> xr.DataArray:
        """`Measures.table` on the sites of a channel. Each interval's dimension has its name, and no labels."""
        across_intervals = tuple(name for name in key if name not in self.axes)
        places = self.places[across_intervals]
        flat = places.values.ravel()
        values = measures.table(read, flat)[members.values.ravel()]
        values[:, flat < 0] = 0.0
        site_dims = [*places.dims, *read]
        table = xr.DataArray(
            values.reshape(members.shape + places.shape + values.shape[2:]),
            {**members.coords, **places.coords},
            (*members.dims, *site_dims),
        )
        if not read:
            return table
        return table.transpose(..., *(dim for dim in self._dims if dim in site_dims))


def _places_of_sites(layout: Layout, observations: Observations) -> dict[Derivative, xr.DataArray]:
    """The place of each channel's sites among the observations, which leave out the gaps and any empty channel."""
    numbers = observations.arrays(np.arange(observations.size), fill=-1)
    observed = {}
    for channel, places in zip(observations.channels, numbers, strict=True):
        key = key_of_orders({name: int(channel.sites[name].order) for name in layout.names})
        observed[key] = places
    return {
        key: _labelled(layout, key, observed.get(key, np.full(sites.shape, -1)), layout.core_dims[key])
        for key, sites in zip(layout.channels, layout.sites, strict=True)
    }


def _places_of_lines(layout: Layout, lines: Sites) -> dict[Derivative, xr.DataArray]:
    """The place of each channel's sites among the `lines`, which are the sites across the intervals."""
    intervals = layout.problem.intervals
    by_channel = {}
    for (key, array), sites in zip(layout.channels.items(), layout.sites, strict=True):
        if any(name in intervals for name in key):
            continue
        line_of_site = lines.find(sites).ravel() if lines.names else np.zeros(1, dtype=np.intp)

        # A line that comes up more than once has its weight at the first of its sites.
        first = np.sort(np.unique(line_of_site, return_index=True)[1])
        places = np.full(len(line_of_site), -1)
        places[first] = line_of_site[first]

        dims = [dim for dim in layout.core_dims[key] if any(dim in array[name].dims for name in lines.names)]
        labelled = _labelled(layout, key, places, dims)
        has_row_per_sample = len(dims) == 1 and any(list(array[name].dims) == dims for name in intervals)
        by_channel[key] = labelled[first] if has_row_per_sample else labelled
    return by_channel


def _labelled(layout: Layout, key: Derivative, places: Array, dims: Sequence[Hashable]) -> xr.DataArray:
    """Places along some dimensions of a channel, with the coordinates that describe its sites there."""
    array = layout.channels[key]
    coords = {}
    for name, coord in array.coords.items():
        describes_sites = coord.ndim > 0 or name in layout.names
        if describes_sites and set(coord.dims) <= set(dims) and name not in layout.problem.intervals:
            coords[name] = coord.variable
    return xr.DataArray(places.reshape([array.sizes[dim] for dim in dims]), coords, dims)
