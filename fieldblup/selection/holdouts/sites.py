"""The hold-out for scattered targets and for gaps: leave-one-out with a buffer.

Each withheld site also loses the neighbours that are nearer to it than a target's nearest would be. So it is predicted
from as far away as the targets are.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fieldblup.kriging.near.neighbours import Tree, embed
from fieldblup.kriging.near.terms import Terms, shuffled, untied
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.selection.fits import MapFitter
from fieldblup.selection.holdouts.conditional import MapHoldout
from fieldblup.selection.holdouts.units import HeldUnit
from fieldblup.selection.settings import FITS, HOLDOUT


class SiteHoldout(MapHoldout):
    """The candidates are fitted to all the data, since one site hardly changes a fit."""

    def __init__(self, fitter: MapFitter, metric: Kernel, targets: Sites | None, units: Sequence[HeldUnit]) -> None:
        """Without `targets`, those of each group of slices are its gaps."""
        self.pattern = f"as {units[0].name}, as far from the others as the targets are"
        self._buffers: list[Array] = []
        groups = fitter.base.window.groups
        terms = []
        is_around_targets = []
        for group in groups:
            search = _NeighbourSearch(group, metric, 1 + HOLDOUT.values // len(groups), units)
            group_targets = _gaps(group.observations) if targets is None else targets
            group_terms, buffers = search.beyond_buffers(group_targets)
            terms.append(group_terms)
            self._buffers.append(buffers)
            is_around_targets.append(search.around(group_targets))
        super().__init__(fitter, fitter, terms, is_around_targets)

    def _at_withheld(self, scale: LocalScale, group: int) -> Array:
        return scale.withheld(self._withheld[group], self._buffers[group])


class _NeighbourSearch:
    """A seeded sample of a group's sites, which are withheld, and the neighbours that each of them may have.

    Sites are numbered in a random order, so that the first of them are an even sample of any size. The arrays of
    neighbours and of their distances have a row for each withheld site. An infinite distance rules a neighbour out.
    """

    def __init__(self, group: Group, metric: Kernel, count: int, units: Sequence[HeldUnit]) -> None:
        observations = group.observations
        self._metric = metric
        self._order = shuffled(observations.sites)
        is_first_channel = self._order < observations.channels[0].size
        self._withheld = np.flatnonzero(is_first_channel)[:count]

        points = embed(metric, observations.sites)[self._order]
        self._origin = points.min(axis=0)
        points = untied(points)  # This also moves them to the origin.
        self._points = points[self._withheld]
        self._trees = [Tree(points[:size], balanced=False) for size in _ever_thinner(len(points))]
        searched = int(HOLDOUT.searched * FITS.neighbours) - 1
        nearest = [tree.nearest(self._points, searched) for tree in self._trees]
        self._neighbours = np.hstack([of_tree.neighbours.T for of_tree in nearest])
        self._distances = np.hstack([of_tree.distances.T for of_tree in nearest])

        sites = self._order[self._withheld, None]
        neighbours = self._order[self._neighbours]
        for unit in units:
            agree = [labels[neighbours] == labels[sites] for labels in unit.labels(group, metric)]
            self._distances[np.logical_and.reduce(agree)] = np.inf

    def _embedded(self, targets: Sites) -> Array:
        return np.asarray(embed(self._metric, targets) - self._origin)

    def beyond_buffers(self, targets: Sites | None) -> tuple[Terms, Array]:
        """The sites with the neighbours that they keep, and how many times farther off the nearest then is."""
        distances = self._distances.copy()
        nearest = distances.min(axis=1)
        has_neighbour = np.isfinite(nearest)
        spacing = np.where(has_neighbour, nearest, 1.0)
        if targets is not None:
            buffers = np.maximum(self._matched_distances(nearest, targets), spacing)
            _drop_inside(distances, buffers)
        if len(self._trees) > 1:
            _limit_each_set(distances, len(self._trees))

        neighbours, distances = _nearest_first(self._neighbours, distances)
        is_repeat = neighbours[:, 1:] == neighbours[:, :-1]  # Several trees may hold the same site.
        distances[:, 1:][is_repeat] = np.inf
        neighbours, distances = _nearest_first(neighbours, distances)

        kept = np.where(np.isfinite(distances), self._order[neighbours], -1)[:, : FITS.neighbours]
        terms = Terms.apart(self._order[self._withheld], kept.T, np.ones(len(kept)))
        return terms, np.where(has_neighbour, distances[:, 0] / spacing, 1.0)

    def _matched_distances(self, nearest: Array, targets: Sites) -> Array:
        """For each site, how far from the data the target lies that matches it.

        The site that is farthest from its `nearest` neighbour matches the target that is farthest from the data, and so
        on by rank. Where sites and targets are spread alike, no site therefore gets a buffer.
        """
        target_distances = self._trees[0].nearest(self._embedded(targets), 1).distances[0]
        ranks = np.argsort(np.argsort(nearest, kind="stable"))
        return np.asarray(np.quantile(target_distances, (ranks + 0.5) / len(ranks)))

    def around(self, targets: Sites | None) -> Array:
        """Which of the withheld sites are among the nearest to some target; all, if there is none."""
        if targets is None:
            return np.ones(len(self._points), dtype=bool)
        count = min(HOLDOUT.sites_around_target * len(targets.names), len(self._points))
        is_around = np.zeros(len(self._points), dtype=bool)
        is_around[Tree(self._points).nearest(self._embedded(targets), count).neighbours] = True
        return is_around


def _ever_thinner(size: int) -> list[int]:
    """The sizes of the sets in which neighbours are sought: all the sites, and then ever fewer, down to two."""
    sizes = [size]
    while sizes[-1] // HOLDOUT.thinning > 1:
        sizes.append(sizes[-1] // HOLDOUT.thinning)
    return sizes


def _drop_inside(distances: Array, buffers: Array) -> None:
    """Rule out each site's nearest neighbours, up to the one whose distance is most like the buffer, as a ratio."""
    mismatch = abs(np.log(distances / buffers[:, None]))
    first_kept = mismatch.argmin(axis=1, keepdims=True)
    least_distance = np.take_along_axis(distances, first_kept, axis=1)
    distances[distances < least_distance] = np.inf


def _limit_each_set(distances: Array, sets: int) -> None:
    """Rule out all but the nearest few neighbours from each set, to leave room for some that are farther off."""
    by_set = np.isfinite(distances).reshape(len(distances), sets, -1)
    place_in_set = by_set.cumsum(axis=2).reshape(distances.shape)
    distances[place_in_set > HOLDOUT.share_of_one_set * FITS.neighbours] = np.inf


def _nearest_first(neighbours: Array, distances: Array) -> tuple[Array, Array]:
    order = np.argsort(distances, axis=1, kind="stable")
    return np.take_along_axis(neighbours, order, axis=1), np.take_along_axis(distances, order, axis=1)


def places_among(observations: Observations) -> Sites | None:
    """Stand-ins for the targets of a job that names none: random places, each between three sites.

    None if the data have gaps, which are then the targets.
    """
    channel = observations.channels[0]
    if channel.present is not None:
        return None
    rng = np.random.default_rng(0)
    sites = channel.sites.flat()
    corners = sites.take(shuffled(sites)[rng.integers(sites.size, size=(HOLDOUT.values, 3))])
    weights = rng.dirichlet(np.ones(3), HOLDOUT.values)
    return Sites.points(**{name: (corners[name].at * weights).sum(axis=1) for name in sites.names})


def _gaps(observations: Observations) -> Sites | None:
    """A seeded sample of the gaps, or None if there are none."""
    channel = observations.channels[0]
    if channel.present is None:
        return None
    gaps = channel.sites.without_covariates().take(~channel.present, channel.present.shape)
    return gaps.take(shuffled(gaps)[: HOLDOUT.values])
