"""The covariances of sums over small cells with an even grid, from a table of lags for each factor of a product."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.regions.convolution import Key, places_of
from fieldblup.kriging.regions.rules import Rule
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import contract
from fieldblup.linalg.threads import LARGE, for_each, one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Sum, Term

_LONGEST = 1024
"""The lag beyond which `Transfer` is left to choose between matrices and the FFT."""


class CellProducts:
    """Arrays have north first."""

    @classmethod
    def of(cls, kernel: Kernel, rule: Rule, target: Sites, plane: Sequence[str]) -> CellProducts | None:
        """None unless every factor has one coordinate, and the targets lie on the rule's lattice up to rounding."""
        if any(len(f.names) != 1 for f in kernel.factors) or not (found := places_of(kernel, rule, target, plane, 9)):
            return None
        key, places = found
        sides = zip(places, rule.sites.shape, strict=True)
        reach = max(int(max(place.max(), count - 1 - place.min())) for place, count in sides)
        return cls(key, rule.sites.shape, places, 2 ** reach.bit_length()) if reach < _LONGEST else None

    def __init__(self, key: Key, counts: Sequence[int], places: Sequence[Array], reach: int) -> None:
        lags = [place.reshape(-1, 1) - np.arange(count) + reach for place, count in zip(places, counts, strict=True)]
        self._terms = [[table[lag] for table, lag in zip(term, lags, strict=True)] for term in _tables(key, reach)]
        self._shapes = [place.shape for place in places]

    def __call__(self, weights: Array) -> Array:
        return np.asarray(sum(contract(weights, matrices, self._shapes) for matrices in self._terms))

    def squares(self, weights: Array) -> Array:
        """If the targets are the rule's own cells: the variance of each sum, over the cells that it spans."""

        def square(own: Array) -> float:
            used = (np.asarray(own.any(axis=axis)) for axis in (1, 0))
            north, east = (slice(one.argmax(), len(one) - one[::-1].argmax()) for one in used)
            own = own[north, east]
            return sum(float(np.vdot(a[north, north] @ own, own @ b[east, east])) for a, b in self._terms)

        with one_blas_thread():
            return np.array(for_each(square, list(weights), weights.size > LARGE // 16))


@lru_cache(maxsize=32)
def _tables(key: Key, reach: int) -> list[list[Array]]:
    """For each term and coordinate, the covariance at the lags from −reach to reach."""
    kernel, steps, phases, both = key

    def table(term: Term, k: int) -> Array:
        name, step = steps[k]
        own = Sum([Term(1.0 if k else term.sill, tuple(f for f in term.factors if name in f.names))])
        return Lagged(own, {name: step}, [(0, step * both)], [(0, step)])([np.arange(-reach, reach + 1) + phases[k]])

    return [[table(term, k) for k in range(2)] for term in kernel.terms]
