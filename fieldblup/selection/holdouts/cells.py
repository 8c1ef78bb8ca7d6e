"""The hold-out for refining a grid: the same job one size larger.

The candidates see only every second cell, and predict the cells between.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldblup.fitting.sample import Sample
from fieldblup.kriging.near.terms import GridTerms, Terms
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.selection.fits import MapFitter
from fieldblup.selection.holdouts.conditional import MapHoldout
from fieldblup.selection.settings import FITS, HOLDOUT

_ON_NODE = 1e-6
"""A target within so many steps of a node lies on it, up to rounding."""


def refined_axes(sample: Sample, metric: Kernel, targets: Sites | None) -> list[str]:
    """The axes along which targets lie between the nodes of a grid; none unless most are within a step of a value."""
    if targets is None:
        return []
    grid = GridTerms.of(sample.groups[0].observations, metric)
    if grid is None:
        return []
    nearest_nodes = []
    steps_away = {}
    for name, nodes in grid.axes.items():
        midpoints = (nodes[1:] + nodes[:-1]) / 2
        nearest = np.searchsorted(midpoints, targets[name].at)
        nearest_nodes.append(nearest)
        steps_away[name] = abs(nodes[nearest] - targets[name].at) / sample.spread[name].spacing
    is_near_node = np.max(list(steps_away.values()), axis=0) < 1
    has_value = grid.table[tuple(nearest_nodes)] >= 0
    if (is_near_node & has_value).mean() <= HOLDOUT.majority:
        return []
    return [name for name, steps in steps_away.items() if steps.max() > _ON_NODE]


class _Thinning(NamedTuple):
    """One group of slices, thinned."""

    is_kept: Array
    """For each observation, whether the candidates see it."""
    terms: Terms
    """A sample of the others, each with its neighbours among those that are kept."""


class CellHoldout(MapHoldout):
    pattern = "as the cells between every second one"

    @classmethod
    def along(cls, axes: Sequence[str], fitter: MapFitter, metric: Kernel) -> CellHoldout | None:
        """Thinned along some axes. None without any, if a group of slices is no grid, or if too little is left."""
        if not axes:
            return None
        sample = fitter.base.window
        thinnings = []
        kept_values = 0
        for group in sample.groups:
            grid = GridTerms.of(group.observations, metric)
            thinning = None if grid is None else _thinned(grid, axes, HOLDOUT.values / len(sample.groups))
            if thinning is None:
                return None
            thinnings.append(thinning)
            kept_values += thinning.is_kept.sum() * len(group.values)
        if kept_values < HOLDOUT.least_cells:
            return None

        kept = [group.keeping(thinning.is_kept) for group, thinning in zip(sample.groups, thinnings, strict=True)]
        terms = [thinning.terms for thinning in thinnings]
        everywhere = [np.array(True)] * len(terms)
        return cls(fitter, fitter.on(replace(sample, groups=kept)), terms, is_around_targets=everywhere)

    def _at_withheld(self, scale: LocalScale, group: int) -> Array:
        sites = self._fitter.base.window.groups[group].observations.sites
        return scale.at(sites.take(self._withheld[group]))


def _thinned(grid: GridTerms, axes: Sequence[str], count: float) -> _Thinning | None:
    """With about `count` systems. None if no cell lies between two that are kept."""
    is_thinned = np.array([[name in axes and len(nodes) >= HOLDOUT.least_nodes] for name, nodes in grid.axes.items()])

    def are_kept(ranks: Array) -> Array:
        """Which cells have an even rank along every thinned axis. The `ranks` have a row for each axis."""
        return np.asarray(~((ranks % 2 == 1) & is_thinned).any(axis=0))

    is_between = ~are_kept(grid.ranks)
    last_kept_rank = (np.array(grid.shape)[:, None] - 1) // 2 * 2
    is_beyond = (is_thinned & (grid.ranks > last_kept_rank)).any(axis=0)
    is_scored = is_between & ~is_beyond
    if not is_scored.any() or is_between.all():
        return None

    chance = np.where(is_scored, count / is_between.sum(), 0.0)
    strides = np.ones(len(chance), dtype=int)
    terms = grid.terms(chance, strides, lambda offsets, parity: are_kept(offsets + parity), FITS.neighbours)
    is_kept = np.zeros(len(is_between), dtype=bool)
    is_kept[grid.observed] = ~is_between
    return _Thinning(is_kept, terms)
