"""Validation on observations that are withheld in the shape of the job."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fieldblup.engine.cholesky import Cholesky
from fieldblup.engine.stack import Group
from fieldblup.inference.conditionals import Conditionals, shuffled, untied
from fieldblup.inference.fitting import for_engine
from fieldblup.inference.likelihood import Detrended
from fieldblup.inference.sample import Sample, blocks_of
from fieldblup.kernels import Kernel
from fieldblup.labelled.model import Model
from fieldblup.labelled.noise import by_channel
from fieldblup.measures.sites import Array

GAPS = "the pattern of the gaps, moved onto observed cells"
THINNING = "all but every second cell"
SINGLY = "one site at a time"

_TARGETS, _FEW = 4000, 200
"""The most observations that are predicted, and the fewest that make a pattern worth using."""
_NEAREST, _FARTHER, _THINNER = 24, 10, 8
"""Neighbours from all the data; and more from one in 8, one in 64 and so on, which reach across a gap."""
_FOR_TREND = 300
_SHIFTS = 8


@dataclass(frozen=True, eq=False)
class Errors:
    """Of the predictions of withheld observations."""

    errors: Array
    standard_errors: Array

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


@dataclass(frozen=True, eq=False)
class _Fold:
    conditionals: Conditionals
    for_trend: Array
    """A sample of the observations that were kept."""


class Trial:
    """Withheld observations of a sample, with the neighbours that predict them.

    `moved` are the coordinates along which the targets differ from the data; none if gaps are to be filled.
    """

    def __init__(self, sample: Sample, metric: Kernel, moved: Collection[str]) -> None:
        self._sample = sample
        self.shape, masks = _withheld(sample, moved)
        count = _TARGETS // sum(map(len, masks))
        self._folds = [_folds(g, metric, some, count) for g, some in zip(sample.groups, masks, strict=True)]

    def __call__(self, model: Model) -> Errors:
        kernel, parts = for_engine(model.kernel, self._sample), []
        estimates = {key: one for key, one in by_channel(model.noise).items() if isinstance(one, float)}
        for group, folds in zip(self._sample.groups, self._folds, strict=True):
            data = Detrended(group, self._sample.trend(model), kernel)
            noise = data.with_noise(estimates).noise
            parts += [_errors(fold, data, kernel, noise) for fold in folds]
        return Errors(*(np.concatenate([one.ravel() for one in side]) for side in zip(*parts, strict=True)))


def _errors(fold: _Fold, data: Detrended, kernel: Kernel, noise: Array) -> tuple[Array, Array]:
    """Simple kriging from the neighbours, of the residuals from a generalised least-squares trend."""
    some = fold.for_trend
    sites, own = data.observations.sites.take(some), np.broadcast_to(noise, data.observations.size)[some]
    factor = Cholesky(lambda: kernel.matrix(sites, sites) + np.diag(own), "of the observations")
    functions = factor.whiten(data.functions[:, some].T)
    inverse = np.linalg.pinv(functions, rcond=1e-10)
    coefficients = inverse @ factor.whiten(data.residuals[:, some].T)
    rows, spread = fold.conditionals.whitening(kernel, noise)
    missed = rows @ data.functions.T
    errors = (rows @ data.residuals.T - missed @ coefficients) * spread[:, None]
    spread = spread * np.sqrt(1 + ((missed @ inverse) ** 2).sum(axis=1))
    return errors, np.broadcast_to(spread[:, None], errors.shape)


def _withheld(sample: Sample, moved: Collection[str]) -> tuple[str, list[Sequence[Array | None]]]:
    """For each group, masks of the observations that are withheld together; None for one at a time."""
    first = sample.groups[0].observations.channels[0]
    options = [(GAPS, _like_gaps)] * (not moved or first.size < 0.9 * first.sites.size)
    for shape, pattern in [*options, (THINNING, _thinned)]:
        masks = [[m for m in pattern(g, sample, moved) if 0 < m.mean() < 0.9] for g in sample.groups]
        if sum(m.sum() * len(g.values) for g, some in zip(sample.groups, masks, strict=True) for m in some) >= _FEW:
            return shape, list(masks)
    return SINGLY, [[None]] * len(sample.groups)


def _like_gaps(group: Group, sample: Sample, moved: Collection[str]) -> list[Array]:
    channel, names = group.observations.channels[0], sorted(sample.reach)
    if channel.present is None:
        return []
    spacing = np.array([sample.reach[name].spacing for name in names])
    cells, observed = (
        np.stack([sites[name].at for name in names], axis=-1) / spacing
        for sites in (channel.sites.flat(), group.observations.sites)
    )
    tree, low, period = scipy.spatial.KDTree(cells), cells.min(axis=0), np.ptp(cells, axis=0) + 1
    count = max(2, _SHIFTS // len(sample.groups))
    shares = (np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19] * len(names))[: len(names)]) % 1
    shifted = (low + (observed - low + 0.25 + np.round(share * period)) % period - 0.25 for share in shares)
    masks = [~channel.present.ravel()[tree.query(points)[1]] for points in shifted]
    return [mask for mask in masks if mask.mean() < 2 / 3]


def _thinned(group: Group, sample: Sample, moved: Collection[str]) -> list[Array]:
    sites = group.observations.sites
    axes = [block[0] for block in blocks_of(group.observations.channels[0].sites) if len(block) == 1]
    ranks = [np.unique(sites[name].at, return_inverse=True)[1] for name in axes if name in moved or not moved]
    ranks = [rank for rank in ranks if rank.max() > 3][:3]
    return [
        np.any([(rank % 2 == odd) & (rank > 0) & (rank < rank.max()) for rank in ranks], axis=0)
        for odd in (0, 1)
        if ranks
    ]


def _folds(group: Group, metric: Kernel, masks: Sequence[Array | None], count: int) -> list[_Fold]:
    observations = group.observations
    order = shuffled(observations.sites)
    exact = metric.embed(observations.sites)[order]
    points, scored = untied(exact), order < observations.channels[0].size
    folds = []
    for mask in masks:
        hidden = np.ones(len(order), dtype=bool) if mask is None else mask[order]
        kept = np.flatnonzero(hidden if mask is None else ~hidden)
        if len(rows := np.flatnonzero(hidden & scored)[:count]):
            near = _neighbours(points, kept, rows)
            near[(exact[near] == exact[rows, None]).all(axis=-1)] = -1
            conditionals = Conditionals(observations.sites, order[rows], np.where(near >= 0, order[near], -1))
            folds.append(_Fold(conditionals, order[kept[:_FOR_TREND]]))
    return folds


def _neighbours(points: Array, kept: Array, rows: Array) -> Array:
    """Of shape (rows, neighbours), with −1 for none. `kept` is in a random order, so its start is a thinned copy."""
    parts: list[Array] = []
    while len(kept) and len(parts) < 4:
        ranks = range(1, min(_FARTHER if parts else _NEAREST, len(kept)) + 1)
        parts.append(kept[scipy.spatial.KDTree(points[kept]).query(points[rows], ranks)[1]])
        kept = kept[: len(kept) // _THINNER]
    near = np.sort(np.concatenate(parts, axis=1), axis=1)
    near[:, 1:][near[:, 1:] == near[:, :-1]] = -1
    return np.sort(near, axis=1)
