"""Leave-one-out in which each site also loses the neighbours that are nearer than a target's nearest would be."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from fieldblup.fitting.windows import blocks_of
from fieldblup.kriging.near.terms import Grid, Terms, shuffled, untied
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.selection.settings import SETTINGS

_THINNER = 8
"""Neighbours are sought among all the data, then among one in 8, one in 64 and so on, which reach across a gap."""


def on_contours(group: Group, metric: Kernel) -> bool:
    """Whether the data were digitised from contour lines: scattered, and nearly all level with their neighbour."""
    values, observations = group.values[0], group.observations
    counts = np.unique(values, return_counts=True)[1]
    if max(len(counts), counts.max()) >= len(values) / 2 or Grid.of(observations, metric) is not None:
        return False
    points, some = metric.embed(observations.sites), slice(None, None, 1 + len(values) // SETTINGS.sample)
    distances, near = scipy.spatial.KDTree(points).query(points[some], [2])
    return bool(((values[near[:, 0]] == values[some]) & (distances[:, 0] > 0)).mean() > SETTINGS.contours)


def new_stations(observations: Observations, targets: Sites | None) -> tuple[str, ...]:
    """The coordinates of the stations, if there is another axis, such as time, and most targets lie elsewhere."""
    sites = observations.channels[0].sites
    blocks = blocks_of(sites)
    for block in blocks if targets is not None and len(blocks) > 1 else ():
        if len(block) > 1 and targets is not None and (sites.select(block).flat().find(targets) < 0).mean() > 0.5:
            return block
    return ()


class Buffers:
    """A seeded sample of a group's sites, with the others around them. Twins of a site go with it.

    So does its whole station, if the targets are new `stations`, which these coordinates place. And so does its
    contour line, if the data lie on `contours`: the rest of that would give its value away.
    """

    def __init__(self, group: Group, metric: Kernel, count: int, contours: bool, stations: Sequence[str]) -> None:
        observations, self._metric = group.observations, metric
        self._order = order = shuffled(observations.sites)
        exact = metric.embed(observations.sites)[order]
        points, self._corner = untied(exact), exact.min(axis=0)
        self._rows = rows = np.flatnonzero(order < observations.channels[0].size)[:count]
        sizes = [size for level in range(20) if (size := len(points) // _THINNER**level) > 1 or not level]
        trees = [scipy.spatial.KDTree(points[:size], balanced_tree=False) for size in sizes]
        found = [tree.query(points[rows], range(1, 3 * SETTINGS.neighbours // 2)) for tree in trees]
        self._tree, self._levels, self._points = trees[0], len(trees), points[rows]
        self._distances, self._near = (np.concatenate(side, axis=1) for side in zip(*found, strict=True))
        places = [observations.sites[name].at[order] for name in stations] or list(exact.T)
        twins = [axis.take(self._near, mode="clip") == axis[rows, None] for axis in places]
        self._distances[np.logical_and.reduce(twins)] = np.inf
        if contours:
            values = group.values[0, order]
            self._distances[values.take(self._near, mode="clip") == values[rows, None]] = np.inf

    def terms(self, targets: Sites | None) -> tuple[Terms, Array]:
        """The sites with the neighbours that they keep, and how many times farther off the nearest then is.

        Sites and targets are matched by the rank of their distance from the data, so where both are spread alike
        this is plain leave-one-out.
        """
        distances, near, width = self._distances.copy(), self._near, SETTINGS.neighbours
        own = distances.min(axis=1)
        if targets is not None:
            away = self._tree.query(self._metric.embed(targets) - self._corner)[0]
            buffers = np.quantile(away, (np.argsort(np.argsort(own, kind="stable")) + 0.5) / len(own))
            misfit = abs(np.log(distances / np.maximum(buffers, np.where(np.isfinite(own), own, 1.0))[:, None]))
            distances[distances < np.take_along_axis(distances, misfit.argmin(axis=1)[:, None], axis=1)] = np.inf
        if self._levels > 1:  # leave room for some that are farther off
            counts = np.isfinite(distances).reshape(len(own), self._levels, -1).cumsum(axis=2)
            distances[counts.reshape(distances.shape) > 3 * width // 4] = np.inf
        for _ in range(2):  # the first sort brings repeats together, and the second moves them to the end
            ranks = np.argsort(distances, axis=1, kind="stable")
            distances, near = (np.take_along_axis(one, ranks, axis=1) for one in (distances, near))
            distances[:, 1:][near[:, 1:] == near[:, :-1]] = np.inf
        chosen: Array = np.where(np.isfinite(distances), self._order.take(near, mode="clip"), -1)[:, :width]
        return Terms.apart(self._order[self._rows], chosen.T, np.ones(len(own))), np.where(
            np.isfinite(own), distances[:, 0], 1.0
        ) / np.where(np.isfinite(own), own, 1.0)

    def around(self, targets: Sites | None) -> Array:
        """Which of the sites are nearest to some target: two for each coordinate."""
        out = np.full(len(self._rows), targets is None)
        if targets is not None:
            ranks = range(1, min(2 * len(targets.names), len(out)) + 1)
            out[scipy.spatial.KDTree(self._points).query(self._metric.embed(targets) - self._corner, ranks)[1]] = True
        return out
