"""The hold-out for secondary variables: values of the first variable, with the others as near as at the targets.

Each withheld value is paired with a target. Of every variable it then loses all that lies nearer to it than that
variable's nearest value lies to the target.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample, with_noise
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.local import LocalBlup
from fieldblup.kriging.near.conditionals import NoiseVariances
from fieldblup.kriging.near.neighbourhoods import runs
from fieldblup.kriging.near.neighbours import Tree, distance, embed
from fieldblup.kriging.near.search import Search, without_repeats
from fieldblup.kriging.solvers import Structure
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.model.transforms import Transform
from fieldblup.selection.holdouts.errors import Holdout, HoldoutErrors, solved_form
from fieldblup.selection.settings import SECONDARY

_SAME_SITE = 1e-9
"""The distance, in lengths of the kernel, within which two sites are one."""
_JUST_INSIDE = 1 - 1e-6
"""The factor on a buffer, so that rounding does not leave out a neighbour that lies exactly on its edge."""


@dataclass(frozen=True, eq=False)
class _WithheldGroup:
    """A group of slices, cut down to the withheld values and their neighbours."""

    group: Group
    withheld: Array
    """Their places in the `group`."""
    neighbours: Sequence[Array]
    """For each variable, the places of their neighbours, of shape (neighbours, withheld) and with −1 for none."""
    sites: Array
    """Their places before the group was cut down."""


@dataclass(frozen=True, eq=False)
class SecondaryHoldout(Holdout):
    groups: Sequence[_WithheldGroup]
    trend: TrendSpec
    transform: Transform
    """That of the first variable."""
    pattern = "with the other variables as near to them as to the targets"

    @classmethod
    def of(
        cls, sample: Sample, name: str, metric: Kernel, targets: Sequence[Sites | None], transform: Transform
    ) -> SecondaryHoldout:
        """The coordinate `name` numbers the variables. Each group of slices has its own `targets`, or none."""
        count = max(SECONDARY.withheld // len(sample.groups), 1)
        groups = [
            _withheld_from(group, name, metric, group_targets, count)
            for group, group_targets in zip(sample.groups, targets, strict=True)
        ]
        return cls(groups, sample.trend, transform)

    def without_others(self) -> SecondaryHoldout:
        """The same values, predicted from the first variable alone."""
        return replace(self, groups=[replace(group, neighbours=group.neighbours[:1]) for group in self.groups])

    def errors(self, fit: Fit[M]) -> HoldoutErrors:
        kernel, noise, variance = solved_form(fit)
        return self.errors_under(kernel, noise).scaled(np.sqrt(variance))

    def errors_under(self, kernel: Kernel, noise: NoiseVariances) -> HoldoutErrors:
        """The same for a kernel and a noise in the engine's units."""
        pieces = [piece for group in self.groups for piece in _kriged(group, kernel, noise, self.trend)]
        values, errors, standard_errors, sites = (np.concatenate(column) for column in zip(*pieces, strict=True))
        return HoldoutErrors.of(self.transform, values, errors, standard_errors, sites)


def _kriged(part: _WithheldGroup, kernel: Kernel, noise: NoiseVariances, trend: TrendSpec) -> list[list[Array]]:
    """The withheld values, their errors, standard errors and sites, a few values at a time.

    The standard error is NaN where the neighbours cannot tell the trend.
    """
    observations = with_noise(part.group.observations, noise)
    noises = np.broadcast_to(observations.noise, observations.size)
    values = part.group.values
    predictor = LocalBlup(Structure(kernel, observations), trend, Search(1))
    neighbours = np.concatenate(part.neighbours)
    numbers_per_system = len(neighbours) * max(len(neighbours), len(values))

    pieces = []
    for run in runs(len(part.withheld), numbers_per_system):
        rows = part.withheld[run]
        used, weights, is_undetermined, variance = predictor.weights(observations.sites.take(rows), neighbours[:, run])
        predictions = np.einsum("bkm,km->bm", values[:, used], weights)
        variance = variance + noises[rows]
        variance[is_undetermined.any(axis=0) | (variance <= 0)] = np.nan
        columns = values[:, rows], values[:, rows] - predictions, np.sqrt(variance), part.sites[run]
        pieces.append([column.ravel() for column in np.broadcast_arrays(*columns)])
    return pieces


def _withheld_from(group: Group, name: str, metric: Kernel, targets: Sites | None, count: int) -> _WithheldGroup:
    """So many values of the first variable, drawn at random, with their neighbours."""
    rng = np.random.default_rng(0)
    sites = group.observations.sites
    codes = sites[name].at
    points = embed(metric, sites)
    withheld = rng.permutation(np.flatnonzero(codes == 0))[:count]
    paired_targets = None
    if targets is not None:
        paired_targets = embed(metric, targets)[rng.integers(targets.size, size=len(withheld))]

    neighbours: list[Array] = []
    for code in np.unique(codes):
        members = np.flatnonzero(codes == code)
        variable = _VariableSearch(points, members, Tree.of(metric, sites.take(members)))
        if code == 0:
            neighbours.append(variable.neighbours_of_first(withheld, paired_targets))
        else:
            neighbours.append(variable.neighbours_of_other(withheld, paired_targets, neighbours[0]))

    # Both tables have a last entry for the index −1, which stands for no neighbour.
    is_used = np.zeros(sites.size + 1, dtype=bool)
    is_used[np.vstack([*neighbours, withheld])] = True
    new_place = np.append(np.cumsum(is_used[:-1]) - 1, -1)
    new_neighbours = [new_place[index] for index in neighbours]
    return _WithheldGroup(group.keeping(is_used[:-1]), new_place[withheld], new_neighbours, withheld)


@dataclass(frozen=True, eq=False)
class _VariableSearch:
    """The search among the observations of one variable. They are known by their places among those of all."""

    points: Array
    """The embedded sites of all variables."""
    members: Array
    tree: Tree

    def neighbours_of_first(self, withheld: Array, targets: Array | None) -> Array:
        """If this is the first variable. A withheld value always loses its own site."""
        buffers = self._buffers(targets, on_data=_SAME_SITE)
        return self._beyond(withheld, buffers, SECONDARY.neighbours)[0]

    def neighbours_of_other(self, withheld: Array, targets: Array | None, first_neighbours: Array) -> Array:
        """If this is another variable. Its value at the withheld site stays if the target has one too.

        It also gives its values next to the first variable's neighbours, which show how the two variables differ there.
        """
        buffers = self._buffers(targets, on_data=0.0)
        nearest, buffers = self._beyond(withheld, buffers, SECONDARY.neighbours // 2)
        beside = self._nearest(self.points[first_neighbours.ravel()], 1).reshape(first_neighbours.shape)
        is_outside = distance(self.points[beside], self.points[withheld]) >= buffers
        beside = np.where(is_outside & (first_neighbours >= 0), beside, -1)
        return without_repeats(np.concatenate([nearest, beside]))

    def _nearest(self, points: Array, count: int) -> Array:
        return np.asarray(self.members[self.tree.nearest(points, min(count, len(self.members))).neighbours])

    def _buffers(self, targets: Array | None, on_data: float) -> Array:
        """How far each target is from this variable. One that lies on a value of it gets the buffer `on_data`."""
        if targets is None:
            return np.array(_SAME_SITE)
        distances = distance(self.points[self._nearest(targets, 1)[0]], targets)
        return np.where(distances > _SAME_SITE, distances * _JUST_INSIDE, on_data)

    def _beyond(self, withheld: Array, buffers: Array, count: int) -> tuple[Array, Array]:
        """So many nearest neighbours outside each buffer; and the buffers, cut back where they would hide too much."""
        nearest = self._nearest(self.points[withheld], SECONDARY.largest_buffer + SECONDARY.neighbours)
        distances = distance(self.points[nearest], self.points[withheld])
        most_hidden = min(SECONDARY.largest_buffer, len(self.members) // 2)
        buffers = np.minimum(buffers, np.maximum(distances[most_hidden], _SAME_SITE))

        hidden = (distances < buffers).sum(axis=0)
        ranks = hidden + np.arange(count)[:, None]
        kept = np.take_along_axis(nearest, ranks.clip(max=len(nearest) - 1), axis=0)
        return np.where(ranks < len(nearest), kept, -1), buffers


def gaps_of_first(group: Group, sites_of_variable: int) -> Sites | None:
    """A seeded sample of the first variable's gaps; or, if it has none, of the sites that only the others have.

    Its own sites, with or without a value, are the first `sites_of_variable` of all.
    """
    (channel,) = group.observations.channels
    if channel.present is None:
        return None
    gaps = np.flatnonzero(~channel.present[0])
    if not len(gaps):
        return None
    if gaps[0] < sites_of_variable:
        gaps = gaps[gaps < sites_of_variable]
    drawn = np.random.default_rng(0).choice(gaps, SECONDARY.withheld)
    return channel.sites.take(np.unravel_index(drawn, channel.sites.shape))
