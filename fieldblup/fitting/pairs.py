"""The pairs of observations behind a variogram: all of a grid's by FFT, or those of scattered points by a tree."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.kriging.near.neighbours import Tree, distance_matrix
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.parameters import whole
from fieldblup.simulation.circulant import even_grid

_SLICES = 50
"""Slices of a batch beyond which the budget of pairs shrinks."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs gathered by lag, over all slices."""

    lags: Sequence[Array]
    """One array per coordinate; they broadcast to the others."""
    counts: Array
    sums: Array
    """Of the estimator's power of the differences."""
    method: str
    ends: Array | None = None
    """The two points of each, if each is a single pair of them."""


@dataclass(frozen=True)
class Estimator:
    """The semivariance as a function of the mean of |difference|^power, and of the number of pairs."""

    power: float
    formula: Callable[[Array, Array], Array]

    def semivariance(self, sums: Array, counts: Array) -> Array:
        """NaN without pairs."""
        counts = np.where(counts > 0, counts, np.nan)
        return self.formula(sums / counts, counts)


MATHERON = Estimator(2, lambda mean, count: mean / 2)
_ESTIMATORS = {
    "matheron": MATHERON,
    "cressie": Estimator(0.5, lambda mean, count: mean**4 / (0.457 + 0.494 / count) / 2),
}


def estimator_named(name: object) -> Estimator:
    if not isinstance(name, str) or name not in _ESTIMATORS:
        raise InputError(f"`estimator` is one of {listed(_ESTIMATORS)}, not {name!r}.")
    return _ESTIMATORS[name]


def within(
    points: Array, values: Array, cutoff: float, most: int, seed: int, estimator: Estimator, flat: bool = True
) -> Pairs:
    """By FFT where that can be: for squares on an even grid of `flat` coordinates."""
    found = on_grid(points, values, cutoff) if flat and estimator.power == 2 else None
    return found or scattered(points, values, cutoff, most, seed, estimator.power)


def on_grid(points: Array, values: Array, cutoff: float) -> Pairs | None:
    """None unless the points are different nodes of an even grid. `values` has one row per slice, and may hold NaN."""
    grid = even_grid([Sites.points(**{f"x{k}": column for k, column in enumerate(points.T)})])
    if grid is None:
        return None
    rulers = list(grid.values())
    reach = [int(min(ruler.count - 1, cutoff / ruler.step + 1)) for ruler in rulers]
    shape = [scipy.fft.next_fast_len(r.count + lags, real=True) for r, lags in zip(rulers, reach, strict=True)]
    cells = np.ravel_multi_index([r.nodes(column) for r, column in zip(rulers, points.T, strict=True)], shape)
    if np.bincount(cells).max() > 1:
        return None

    def transform(row: Array) -> Array:
        return np.asarray(scipy.fft.rfftn(np.bincount(cells, row, math.prod(shape)).reshape(shape)))

    counts = squares = np.array(0.0)
    for row in values:
        centred = np.nan_to_num(row - np.nanmean(row))
        present = transform(~np.isnan(row))
        counts = counts + abs(present) ** 2
        squares = squares + 2 * ((transform(centred**2) * present.conj()).real - abs(transform(centred)) ** 2)
    steps = np.ix_(*(np.arange(-lags, lags + 1) for lags in reach))
    counts, squares = (scipy.fft.irfftn(total, shape)[steps] for total in (counts, squares))
    counts[tuple(reach)] = 0.0
    lags = [step * ruler.step for step, ruler in zip(steps, rulers, strict=True)]
    return Pairs(lags, counts.round() / 2, np.maximum(squares, 0.0) / 2, "all pairs, by FFT")  # each came up twice


def scattered(points: Array, values: Array, cutoff: float, most: int, seed: int, power: float = 2) -> Pairs:
    """All pairs within the cutoff: of all the points, or of a random subset that has about `most` of them."""
    most, seed = _checked(most, seed)
    most, method, kept = most * _SLICES // max(len(values), _SLICES), "all pairs", np.arange(len(points))
    if (size := len(points)) * (size - 1) / 2 > most:
        order = np.random.default_rng(seed).permutation(np.lexsort(points.T))
        if (size := _affordable(points[order], cutoff, most)) < len(points):
            method, kept = _thinned(size, len(points), seed), order[:size]
            points, values = points[kept], values[:, kept]
    first, second = Tree(points).pairs_within(cutoff)
    counts, sums = np.zeros((2, len(first)))
    for rows in np.array_split(values, min(len(values), 1 + len(values) * len(first) // limits.BLOCK)):
        powers = abs(rows.take(first, axis=1) - rows.take(second, axis=1)) ** power
        counts += (~np.isnan(powers)).sum(axis=0)
        sums += np.nansum(powers, axis=0)
    return Pairs([column[second] - column[first] for column in points.T], counts, sums, method, kept[[first, second]])


def over_time(points: Array, steps: Array, values: Array, count: int, most: int, seed: int) -> Iterator[Pairs]:
    """For each of the first lags in `steps`: the pairs between every two sites, whose one lag is their distance."""
    (most, seed), (sites, site) = _checked(most, seed), np.unique(points, axis=0, return_inverse=True)
    length, site = int(steps.max()) + 1, site.ravel()
    if len(sites) == len(points) and length > 1:
        raise InputError("No site is observed at two times, so there is no surface. Round the positions to stations.")
    if len(np.unique(site * length + steps)) < len(site):
        raise InputError("A site has two observations at one time. Average them first.")
    size = min(len(sites), math.isqrt(2 * most), max(2, 16 * limits.BLOCK // length // len(values)))
    method = "all pairs" if size == len(sites) else _thinned(size, len(sites), seed)
    rank = np.random.default_rng(seed).permutation(len(sites))
    table, used = np.full((length, len(values), size), np.nan), rank[site] < size
    table[steps[used], :, rank[site[used]]] = (values - np.nanmean(values, axis=1, keepdims=True))[:, used].T
    sites, present, table = sites[np.argsort(rank)[:size]], ~np.isnan(table) * 1.0, np.nan_to_num(table)
    distance = distance_matrix(sites)
    for lag in range(count):
        (a, has_a), (b, has_b) = (
            [one[run].reshape(-1, size) for one in (table, present)] for run in (np.s_[: length - lag], np.s_[lag:])
        )
        counts, squares = has_a.T @ has_b, np.maximum((a * a).T @ has_b + has_a.T @ (b * b) - 2 * a.T @ b, 0.0)
        yield Pairs([distance], *((counts, squares) if lag else (np.triu(counts, 1), np.triu(squares, 1))), method)


def _checked(most: object, seed: object) -> tuple[int, int]:
    return whole(most, "`max_pairs`", 100), whole(seed, "`seed`", 0)


def _thinned(size: int, total: int, seed: int) -> str:
    return f"the pairs among {size:,} of the {total:,} sites, drawn with seed {seed}"


def _affordable(shuffled: Array, cutoff: float, most: int) -> int:
    """How many of the first points have about `most` pairs, which grow as the square of that number."""
    size = min(len(shuffled), math.isqrt(2 * most) + 2)
    while True:
        pairs = Tree(shuffled[:size]).count_pairs_within(cutoff)
        if size == len(shuffled) or pairs > most / 16:
            return min(len(shuffled), max(2, int(size * math.sqrt(most / max(pairs, 1)))))
        size = min(len(shuffled), 4 * size)
