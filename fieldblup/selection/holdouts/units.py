"""Observations that are withheld together, because one of them would give the others away.

A unit is a site, a station with its whole record, or a contour line. To add another, write a function that finds it in
the data and returns a `HeldUnit`, and name it in `units_of`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup.fitting.windows import blocks_of
from fieldblup.kriging.near.neighbours import Tree, embed
from fieldblup.kriging.near.terms import GridTerms
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.selection.settings import HOLDOUT


@dataclass(frozen=True)
class HeldUnit:
    """A kind of unit that is withheld whole."""

    name: str
    """For the notes."""
    labels: Callable[[Group, Kernel], Sequence[Array]]
    """Gives arrays over a group's observations, under a metric. Those that agree in all of them belong to one unit."""


SINGLE_SITES = HeldUnit("single sites", lambda group, metric: list(embed(metric, group.observations.sites).T))
"""Replicates, and the derivatives at a site, go with its value."""
CONTOUR_LINES = HeldUnit("whole contour lines", lambda group, metric: [group.values[0]])


def units_of(group: Group, metric: Kernel, targets: Sites | None) -> list[HeldUnit]:
    """The units that the data have. All of them are withheld whole, and the first is named in the notes."""
    units = [_contour_lines(group, metric), _new_stations(group, targets), SINGLE_SITES]
    return [unit for unit in units if unit is not None]


def _contour_lines(group: Group, metric: Kernel) -> HeldUnit | None:
    """Data that were digitised from contour lines are scattered, and nearly all level with their nearest neighbour."""
    values = group.values[0]
    counts = np.unique(values, return_counts=True)[1]
    if max(len(counts), counts.max()) >= HOLDOUT.contour_levels * len(values):
        return None
    if GridTerms.of(group.observations, metric) is not None:
        return None
    points = embed(metric, group.observations.sites)
    sampled = slice(None, None, 1 + len(values) // HOLDOUT.values)
    neighbours, distances = Tree(points).nearest(points[sampled], 2)  # The first is the site itself.
    is_level = (values[neighbours[1]] == values[sampled]) & (distances[1] > 0)
    return CONTOUR_LINES if is_level.mean() > HOLDOUT.level_neighbours else None


def _new_stations(group: Group, targets: Sites | None) -> HeldUnit | None:
    """Stations are a unit if the data have another axis, such as time, and most targets lie at none of them."""
    sites = group.observations.channels[0].sites
    blocks = blocks_of(sites)
    if targets is None or len(blocks) < 2:
        return None
    for names in blocks:
        if len(names) > 1:
            is_new = sites.select(names).flat().find(targets) < 0
            if is_new.mean() > HOLDOUT.majority:
                return _stations(names)
    return None


def _stations(names: Sequence[str]) -> HeldUnit:
    return HeldUnit("whole stations", lambda group, metric: [group.observations.sites[name].at for name in names])
