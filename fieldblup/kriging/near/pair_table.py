"""The distinct pairs of sites in many small systems, for a fit that builds them under one kernel after another.

Neighbourhoods overlap, and on a grid most of their pairs have the same few lags. Finding the distinct pairs costs more
than building the systems once, but then each kernel is evaluated on those alone.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks, sparse_rows
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Factor, Kernel, Stationary, Term

_PAIRS_AT_ONCE = 2**14
"""So many pairs keep a kernel's working arrays in the processor's cache."""
_FACTORS_KEPT = 12
"""The factors whose values are remembered. Each takes one number for every pair, so this bounds the memory."""
_MOSTLY_DISTINCT = 0.8
"""The share of distinct lags beyond which it is not worth looking for equal pairs, as among scattered sites."""


class SitePairs:
    """Some pairs of flat sites. A search changes one factor at a time, so the latest factors' values are kept."""

    def __init__(self, first: Sites, second: Sites) -> None:
        self._first = first
        self._second = second
        self.size = first.size
        self._are_point_values = first.are_point_values and second.are_point_values
        self._recent: list[tuple[Factor, Array]] = []
        self._chords: dict[Hashable, Array] = {}

    def covariance(self, terms: Sequence[Term]) -> Array:
        """The covariance of each pair under the sum of some terms, and at the end a 0 that stands for no pair."""
        total = np.zeros(self.size + 1)
        for term in terms:
            product = term.sill if self._are_point_values else term.weight(self._first, self._second)
            for factor in term.factors:
                product = product * self._values_of(factor)
            total[:-1] += product
        return total

    def _values_of(self, factor: Factor) -> Array:
        for place, (known, values) in enumerate(self._recent):
            if same_factor(known, factor):
                self._recent.append(self._recent.pop(place))
                return values
        values = self._evaluated(factor)
        self._recent.append((factor, values))
        del self._recent[:-_FACTORS_KEPT]
        return values

    def _evaluated(self, factor: Factor) -> Array:
        runs = blocks(self.size, 1, _PAIRS_AT_ONCE)
        if self._are_point_values and isinstance(factor, Stationary):
            parts = [factor.correlation(distances) for distances in self._distances(factor, runs)]
        else:
            parts = [factor.between(self._first.take(run), self._second.take(run)) for run in runs]
        return np.concatenate(parts)

    def _distances(self, factor: Stationary, runs: Sequence[slice]) -> Iterator[Array]:
        """In the factor's lengths, run by run. Chords cost more than the correlation does, so they are kept."""
        first = [self._first[name].at for name in factor.names]
        second = [self._second[name].at for name in factor.names]
        if factor.wraps:
            circle = (factor.names, factor.wraps)
            if circle not in self._chords:
                self._chords[circle] = factor.replace(length=1.0).geometry.distance(first, second)
            for run in runs:
                yield self._chords[circle][run] / factor.length
        else:
            for run in runs:
                yield factor.geometry.distance([at[run] for at in first], [at[run] for at in second])


def same_factor(first: Factor, second: Factor) -> bool:
    """A quick test that may miss equal factors. A nugget is made anew each time that it is spelled out."""
    return first is second or (first.white and second.white and first.names == second.names)


def coordinates_by_lag(kernel: Kernel, sites: Sites) -> frozenset[str]:
    """The coordinates on which a kernel depends through lags alone."""
    by_position = {name for factor in kernel.factors for name in factor.names if not factor.shifts_along(name)}
    return frozenset(sites.names) - by_position


class PairTable:
    """The distinct pairs in the systems of an index of neighbourhoods, which has the shape (width, systems).

    Two pairs count as one if they differ only by a shift along the coordinates `by_lag`.
    """

    def __init__(self, sites: Sites, index: Array, by_lag: frozenset[str]) -> None:
        rows, columns = np.tril_indices(len(index))
        ends = index[rows], index[columns]
        earlier = np.minimum(*ends)
        codes = np.where(earlier >= 0, np.maximum(*ends) * sites.size + earlier, -1)
        pair_of_entry, distinct_codes = pd.factorize(codes.ravel())
        is_pair = distinct_codes >= 0
        first, second = np.divmod(distinct_codes[is_pair], sites.size)

        kinds = _kinds(sites, first, second, by_lag)
        count = kinds.max() + 1
        example = np.empty(count, dtype=np.intp)
        example[kinds] = np.arange(len(kinds))
        self.pairs = SitePairs(sites.take(first[example]), sites.take(second[example]))

        kind_of_pair = np.full(len(distinct_codes), count, dtype=np.int32)
        kind_of_pair[is_pair] = kinds
        lower_triangles = kind_of_pair[pair_of_entry].reshape(len(rows), -1)
        place_in_triangle = np.zeros((len(index), len(index)), dtype=np.intp)
        place_in_triangle[rows, columns] = place_in_triangle[columns, rows] = np.arange(len(rows))
        self._entries = lower_triangles[place_in_triangle]
        """Which of the `pairs` each entry of each system is, of shape (width, width, systems)."""

    def columns(self, kernel: Kernel) -> Iterator[Array]:
        """Each column of all covariance matrices, from the diagonal down."""
        covariances = self.pairs.covariance(kernel.terms)
        for j in range(len(self._entries)):
            yield covariances.take(self._entries[j:, j])

    def times(self, covariances: Array, vectors: Array) -> Array:
        """Each system's matrix times its vector, for several sets of the pairs' covariances at once.

        The `covariances` are (pairs + 1, sets), the `vectors` (width, systems), and the result (width, sets, systems).
        """
        width, systems = vectors.shape
        picker = copy.copy(self._picker)
        picker.data = np.tile(vectors.T.ravel(), width)
        products = (picker @ covariances).reshape(width, systems, -1)
        return np.ascontiguousarray(products.transpose(0, 2, 1))

    @cached_property
    def _picker(self) -> scipy.sparse.csr_array:
        """A sparse matrix with a row for each row of each system, which picks the pairs in that row."""
        entries = self._entries.transpose(0, 2, 1).reshape(-1, len(self._entries))
        return sparse_rows(entries, np.ones(entries.shape, np.int8), self.pairs.size + 1)


def _kinds(sites: Sites, first: Array, second: Array, by_lag: frozenset[str]) -> Array:
    """Equal numbers for pairs that differ only by a shift along the coordinates `by_lag`."""
    kinds = np.zeros(len(first), dtype=np.intp)
    for name in sites.names:
        for trait in _traits(sites[name], first, second, name in by_lag):
            codes, distinct = pd.factorize(trait)
            if len(distinct) > _MOSTLY_DISTINCT * len(kinds):
                return np.arange(len(kinds))
            kinds = pd.factorize(kinds * len(distinct) + codes)[0]
    return kinds


def _traits(functional: Functional, first: Array, second: Array, by_lag: bool) -> list[Array]:
    """All that tells pairs apart along one coordinate: their orders and widths, and their positions or lags."""
    parts = (functional.order, functional.width) if by_lag else functional.parts
    traits = [part[end] for part in parts if part.ndim for end in (first, second)]
    if by_lag:
        lags = functional.at[first] - functional.at[second]
        resolution = 1e-12 * np.ptp(functional.at) or 1.0
        rounded = np.round(lags / resolution).astype(np.int64)
        traits.append(2 * rounded + (lags == 0))  # A nugget tells a lag of exactly 0 from the smallest other.
    return traits
