"""How coarse a grid of observations may be."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from fieldblup.errors import FieldblupWarning, InputError, listed
from fieldblup.kriging.basis import UndeterminedTrend
from fieldblup.labelled.designs.design import Design, planned
from fieldblup.labelled.inputs.channels import Derivative, DerivativeLike, derivative_key
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.labelled.inputs.support import evenly, fractions
from fieldblup.labelled.options import Solving
from fieldblup.labelled.results.record import ERROR_KIND, SOLVER
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Interval
from fieldblup.model.kernels.nugget import spelled_out, without_nugget
from fieldblup.model.kernels.parameters import positive
from fieldblup.model.specification import Specification

MOST_NODES = 4_000_000
"""Where the search ends, since each grid that it tries is conditioned in memory."""
_NODES_FOR_ANY_TREND = 32
"""A trend that more nodes than this along every axis cannot determine is at fault itself: powers end at 20."""
_CELLS_SEARCHED = {1: 27, 2: 5, 3: 5}
"""The cells along each axis in which the largest error is sought, by the number of axes. Beyond these it is 3.

All their combinations are searched, so more axes get fewer each.
"""
_ZOOMS = 3
"""How often the search closes in on the largest error. Each makes its step three times finer, to 1/108 of a cell."""


def coarsest_grid(
    model: Specification,
    standard_error: object,
    region: object,
    derivatives: str | Sequence[DerivativeLike],
    solving: Solving,
) -> xr.Dataset:
    """See `Model.coarsest_grid`."""
    names = model.kernel.coordinates
    wanted = positive(standard_error, "The wanted standard error")
    intervals = _intervals(region, names)
    _, nugget = without_nugget(spelled_out(model.kernel))
    if nugget >= wanted**2:
        raise InputError(
            f"No grid gives a standard error of {wanted:g}: between its nodes the nugget alone leaves "
            f"{math.sqrt(nugget):g}. Ask for more than that, or state the nugget as `noise`."
        )
    given = [derivatives] if isinstance(derivatives, str) else derivatives
    keys = [derivative_key(derivative, names) for derivative in given]
    grids = _Grids(model, intervals, _shares(model, intervals), keys, solving)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FieldblupWarning)  # those of the grid that is chosen come below
        cells = _fewest_cells(grids, wanted)
    nodes = grids.nodes(cells)
    spacings = {f"spacing_{name}": labels[1] - labels[0] for name, labels in nodes.items()}
    return xr.Dataset({**spacings, "standard_error": grids.largest_error(cells)}, nodes)


@dataclass(frozen=True, eq=False)
class _Grids:
    """The even grids over a region. Each is known by its number of `cells` along the axis that has the most."""

    model: Specification
    region: Mapping[str, Interval]
    shares: Mapping[str, float]
    """The cells along each axis, as a share of the most."""
    derivatives: Sequence[Derivative]
    solving: Solving

    def counts(self, cells: int) -> dict[str, int]:
        """The number of cells along each axis. A whole number is not rounded up for the error of its last digit."""
        return {name: max(math.ceil(cells * share - 1e-9), 1) for name, share in self.shares.items()}

    def size(self, cells: int) -> int:
        """The number of nodes."""
        return math.prod(count + 1 for count in self.counts(cells).values())

    def nodes(self, cells: int) -> dict[str, Array]:
        return {name: evenly(self.region[name], count + 1) for name, count in self.counts(cells).items()}

    def largest_error(self, cells: int) -> xr.Variable:
        """The largest standard error in the region. It is infinite if the nodes are too few for the trend."""
        nodes = self.nodes(cells)
        try:
            design = planned(self.model, nodes, dict.fromkeys(self.derivatives, nodes), self.solving)
        except UndeterminedTrend:
            if min(map(len, nodes.values())) > _NODES_FOR_ANY_TREND:
                raise
            return xr.Variable((), math.inf)
        return _largest_error(design, self.region, self.counts(cells))


def _fewest_cells(grids: _Grids, wanted: float) -> int:
    """The fewest cells that meet a standard error, found by doubling and then bisecting."""
    too_few = 0
    cells = 1
    while (error := float(grids.largest_error(cells))) > wanted:
        too_few = cells
        cells = 2 * too_few
        if grids.size(cells) > MOST_NODES:  # a smaller step may still be allowed
            cells = too_few + 1 + too_few // 4
        if grids.size(cells) > MOST_NODES:
            raise InputError(
                f"A grid of {grids.size(too_few):,} nodes still leaves a standard error of {error:.3g}, and the search "
                f"ends at {MOST_NODES:,}. Ask for a larger error, or for a part of the region."
            )
    while cells - too_few > 1:
        middle = (too_few + cells) // 2
        if float(grids.largest_error(middle)) > wanted:
            too_few = middle
        else:
            cells = middle
    return cells


def _intervals(region: object, names: Sequence[str]) -> dict[str, Interval]:
    """The region along each coordinate, in the kernel's order."""
    if not isinstance(region, Mapping) or set(region) != set(names):
        raise InputError(f"The region must map each of {listed(names)} to its two ends, as in {{'x': (0, 100)}}.")
    malformed = [name for name in names if not isinstance(region[name], Interval) and np.shape(region[name]) != (2,)]
    if malformed:
        raise InputError(f"The region needs exactly two ends along {listed(malformed)}, as in (0, 100).")
    return {name: region[name] if isinstance(region[name], Interval) else Interval(*region[name]) for name in names}


def _shares(model: Specification, region: Mapping[str, Interval]) -> dict[str, float]:
    """The region's extent along each axis in lengths of the kernel, as a share of the largest.

    Along an axis where the kernel has no length, the region counts as one length.
    """
    in_lengths = {}
    for name, interval in region.items():
        ends = evenly(interval, 2)
        extent = np.ptp(scale_for(name, [xr.DataArray(ends)]).positions(ends))
        factor = next(factor for factor in model.kernel.leading_factors() if name in factor.names)
        length = factor.length_along(name)
        in_lengths[name] = extent / length if math.isfinite(length) else 1.0
    largest = max(in_lengths.values())
    return {name: extent / largest for name, extent in in_lengths.items()}


def _largest_error(design: Design, region: Mapping[str, Interval], counts: Mapping[str, int]) -> xr.Variable:
    """Search the cells at both ends and some between them, and then close in on the largest error.

    `counts` are the cells along each axis, and a place is measured in cells from the start of the region.
    """

    def error_at(places: Mapping[str, Array]) -> xr.DataArray:
        return design.standard_error({name: fractions(region[name], at / counts[name]) for name, at in places.items()})

    step = 1 / 4
    places = {}
    for name, count in counts.items():
        searched = np.linspace(0, count - 1, _CELLS_SEARCHED.get(len(counts), 3)).round()
        places[name] = np.unique(searched[:, None] + step * np.arange(5))
    error = error_at(places)
    for _ in range(_ZOOMS):
        worst = np.unravel_index(np.nanargmax(error.transpose(*places).values), [len(at) for at in places.values()])
        for name, k in zip(counts, worst, strict=True):
            places[name] = np.clip(places[name][k] + step * np.linspace(-1, 1, 7), 0, counts[name])
        step /= 3
        error = error_at(places)
    return xr.Variable((), float(error.max()), {key: error.attrs[key] for key in (SOLVER, ERROR_KIND)})
