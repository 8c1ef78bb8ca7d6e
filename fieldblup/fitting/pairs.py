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
"""Slices of a batch beyond which the budget of pairs shrinks, since every pair is worked out for each."""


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
    # Cressie and Hawkins's robust estimator, with their correction of its bias.
    "cressie": Estimator(0.5, lambda mean, count: mean**4 / (0.457 + 0.494 / count) / 2),
}


def estimator_named(name: object) -> Estimator:
    """A user's `estimator`."""
    if not isinstance(name, str) or name not in _ESTIMATORS:
        raise InputError(f"`estimator` is one of {listed(_ESTIMATORS)}, not {name!r}.")
    return _ESTIMATORS[name]


def within(
    points: Array, values: Array, cutoff: float, most: int, seed: int, estimator: Estimator, flat: bool = True
) -> Pairs:
    """The pairs within the cutoff, by FFT where that can be: for squares on an even grid of `flat` coordinates."""
    by_fft = on_grid(points, values, cutoff) if flat and estimator.power == 2 else None
    return by_fft or scattered(points, values, cutoff, most, seed, estimator.power)


def on_grid(points: Array, values: Array, cutoff: float) -> Pairs | None:
    """None unless the points are different nodes of an even grid. `values` has one row per slice, and may hold NaN."""
    grid = even_grid([Sites.points(**{f"x{dim}": column for dim, column in enumerate(points.T)})])
    if grid is None:
        return None
    axes = list(grid.values())
    longest_lags = [int(min(axis.count - 1, cutoff / axis.step + 1)) for axis in axes]
    padded = [axis.count + longest for axis, longest in zip(axes, longest_lags, strict=True)]
    shape = [scipy.fft.next_fast_len(size, real=True) for size in padded]
    cells = np.ravel_multi_index([axis.nodes(column) for axis, column in zip(axes, points.T, strict=True)], shape)
    if np.bincount(cells).max() > 1:
        return None

    def spectrum(row: Array) -> Array:
        return np.asarray(scipy.fft.rfftn(np.bincount(cells, row, math.prod(shape)).reshape(shape)))

    # Σ(a − b)² = Σa² + Σb² − 2Σab, and each of these sums over the pairs at a lag is a correlation of two grids.
    of_counts = of_squares = np.array(0.0)
    for row in values:
        centred = np.nan_to_num(row - np.nanmean(row))
        present = spectrum(~np.isnan(row))
        of_counts = of_counts + abs(present) ** 2
        of_squares = of_squares + 2 * ((spectrum(centred**2) * present.conj()).real - abs(spectrum(centred)) ** 2)
    steps = np.ix_(*(np.arange(-longest, longest + 1) for longest in longest_lags))
    counts = scipy.fft.irfftn(of_counts, shape)[steps]
    squares = scipy.fft.irfftn(of_squares, shape)[steps]
    counts[tuple(longest_lags)] = 0.0  # The lag 0 pairs each node with itself.
    lags = [step * axis.step for step, axis in zip(steps, axes, strict=True)]
    return Pairs(lags, counts.round() / 2, np.maximum(squares, 0.0) / 2, "all pairs, by FFT")  # Each came up twice.


def scattered(points: Array, values: Array, cutoff: float, most: int, seed: int, power: float = 2) -> Pairs:
    """All pairs within the cutoff: of all the points, or of a random subset that has about `most` of them."""
    most, seed = _checked(most, seed)
    most = most * _SLICES // max(len(values), _SLICES)
    method = "all pairs"
    kept = np.arange(len(points))
    if math.comb(len(points), 2) > most:
        order = np.random.default_rng(seed).permutation(np.lexsort(points.T))
        size = _affordable(points[order], cutoff, most)
        if size < len(points):
            method = _thinned(size, len(points), seed)
            kept = order[:size]
            points = points[kept]
            values = values[:, kept]
    first, second = Tree(points).pairs_within(cutoff)
    counts = np.zeros(len(first))
    sums = np.zeros(len(first))
    portions = min(len(values), 1 + len(values) * len(first) // limits.BLOCK)
    for rows in np.array_split(values, portions):
        powers = abs(rows.take(first, axis=1) - rows.take(second, axis=1)) ** power
        counts += (~np.isnan(powers)).sum(axis=0)
        sums += np.nansum(powers, axis=0)
    lags = [column[second] - column[first] for column in points.T]
    return Pairs(lags, counts, sums, method, kept[[first, second]])


def over_time(points: Array, steps: Array, values: Array, count: int, most: int, seed: int) -> Iterator[Pairs]:
    """For each of the first lags in `steps`: the pairs between every two sites, whose one lag is their distance."""
    most, seed = _checked(most, seed)
    sites, site_of_point = np.unique(points, axis=0, return_inverse=True)
    site_of_point = site_of_point.ravel()
    length = int(steps.max()) + 1
    if len(sites) == len(points) and length > 1:
        raise InputError("No site is observed at two times, so there is no surface. Round the positions to stations.")
    if len(np.unique(site_of_point * length + steps)) < len(points):
        raise InputError("A site has two observations at one time. Average them first.")

    within_memory = max(2, 16 * limits.BLOCK // length // len(values))
    size = min(len(sites), math.isqrt(2 * most), within_memory)
    method = "all pairs" if size == len(sites) else _thinned(size, len(sites), seed)
    ranks = np.random.default_rng(seed).permutation(len(sites))
    distances = distance_matrix(sites[np.argsort(ranks)[:size]])
    columns = ranks[site_of_point]
    used = columns < size
    centred = values - np.nanmean(values, axis=1, keepdims=True)
    table = np.full((length, len(values), size), np.nan)
    table[steps[used], :, columns[used]] = centred[:, used].T
    present = (~np.isnan(table)).astype(float)
    table = np.nan_to_num(table)

    for lag in range(count):  # With a the earlier value and b the later, Σ(a − b)² = Σa² + Σb² − 2Σab.
        a = table[: length - lag].reshape(-1, size)
        b = table[lag:].reshape(-1, size)
        has_a = present[: length - lag].reshape(-1, size)
        has_b = present[lag:].reshape(-1, size)
        counts = has_a.T @ has_b
        squares = np.maximum((a * a).T @ has_b + has_a.T @ (b * b) - 2 * a.T @ b, 0.0)
        if lag == 0:  # At one time each pair comes up twice, and each site with itself.
            counts = np.triu(counts, 1)
            squares = np.triu(squares, 1)
        yield Pairs([distances], counts, squares, method)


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
