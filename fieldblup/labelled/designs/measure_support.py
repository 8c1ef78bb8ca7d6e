"""The labels of a measure's support: the set on which it lives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping

import numpy as np
import xarray as xr

from fieldblup.kriging.axes.interval import IntervalAxis
from fieldblup.kriging.observations import Observations
from fieldblup.labelled.inputs.channels import Derivative
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval
from fieldblup.measures.signed import Line, Measures
from fieldblup.measures.sites import Sites


def summary(layout: Layout, key: Derivative) -> str:
    """A channel's sites in a few words."""
    array, support = layout.channels[key], layout.supports[key]
    parts: dict[Hashable, list[str]] = {}
    for name in layout.names:
        parts.setdefault(name if name in support else array[name].dims or name, []).append(name)
    return " × ".join(f"{', '.join(names)}: {support.get(names[0], array[names[0]].size)}" for names in parts.values())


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
        self.names, self.scales, self.axes = layout.names, layout.scales, axes
        self.summary, observed = summary(layout, layout.derivative), layout.supports[layout.derivative]
        self.known_mean = layout.model.trend if isinstance(layout.model.trend, float) else 0.0
        self.intervals = {name: one for name, one in observed.items() if isinstance(one, Interval)}
        self.cells = {
            key: [n for n, one in own.items() if isinstance(one, Cells)] for key, own in layout.supports.items()
        }
        self.attrs = {name: layout.template[name].attrs for name in axes}
        self._order = [dim for dim in layout.template.dims if dim not in layout.batch_dims]
        self._known = {}
        for name, interval in self.intervals.items():
            parts = [[interval.a], [interval.b], layout.template[name], *([targets[name]] if targets else [])]
            self._known[name] = np.concatenate([self.scales[name].labels(part).ravel() for part in parts])
        self.places = _on_lines(layout, sites) if axes else _on_channels(layout, observations)
        """For each channel that is no derivative along an interval: the place of its sites in the measures, or −1."""

    def labels(self, name: str, positions: Array) -> Array:
        """The labels of some atoms along an interval."""
        known, first = np.unique(self.scales[name].positions(self._known[name]), return_index=True)
        return np.asarray(self._known[name][first[np.searchsorted(known, positions)]])

    def discrete(self, key: Derivative) -> Derivative:
        return tuple(name for name in key if name not in self.axes)

    def table(
        self, measures: Measures, members: xr.DataArray, key: Derivative, read: Mapping[str, Callable[[Line], Array]]
    ) -> xr.DataArray:
        """`Measures.table` on the sites of a channel. Each interval's dimension has its name, and no labels."""
        places = self.places[self.discrete(key)]
        flat = places.values.ravel()
        values = measures.table(read, flat)[members.values.ravel()]
        values[:, flat < 0] = 0.0
        dims = [*places.dims, *read]
        table = xr.DataArray(
            values.reshape(members.shape + places.shape + values.shape[2:]),
            {**members.coords, **places.coords},
            (*members.dims, *dims),
        )
        return table.transpose(..., *(dim for dim in self._order if dim in dims)) if read else table


def _labelled(layout: Layout, key: Derivative, index: Array, dims: tuple[Hashable, ...]) -> xr.DataArray:
    array, intervals = layout.channels[key], layout.problem.intervals
    coords = {
        name: coord.variable
        for name, coord in array.coords.items()
        if set(coord.dims) <= set(dims) and name not in intervals and (coord.ndim or name in layout.names)
    }
    return xr.DataArray(index.reshape([array.sizes[dim] for dim in dims]), coords, dims)


def _on_channels(layout: Layout, observations: Observations) -> dict[Derivative, xr.DataArray]:
    keys = [tuple(n for n in layout.names for _ in range(int(c.sites[n].order))) for c in observations.channels]
    found = dict(zip(keys, observations.arrays(np.arange(observations.size), fill=-1), strict=True))
    return {
        key: _labelled(layout, key, found.get(key, np.full(sites.shape, -1)), layout.core_dims[key])
        for key, sites in zip(layout.channels, layout.sites, strict=True)
    }


def _on_lines(layout: Layout, sites: Sites) -> dict[Derivative, xr.DataArray]:
    places, intervals = {}, layout.problem.intervals
    for (key, array), own in zip(layout.channels.items(), layout.sites, strict=True):
        if not set(key) & set(intervals):
            dims = tuple(dim for dim in layout.core_dims[key] if any(dim in array[name].dims for name in sites.names))
            found = sites.find(own).ravel() if sites.names else np.zeros(1, dtype=np.intp)
            first, index = np.sort(np.unique(found, return_index=True)[1]), np.full(len(found), -1)
            index[first] = found[first]
            is_table = len(dims) == 1 and any(array[name].dims == dims for name in intervals)
            places[key] = _labelled(layout, key, index, dims)[first if is_table else ...]
    return places
