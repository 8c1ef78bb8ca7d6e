"""Many small predictions of one observation from a few others, laid out to be repeated under one kernel after another.

The engine's neighbourhoods evaluate the kernel on every pair. A fit asks for the same pairs hundreds of times, so here
they are first reduced to the distinct ones, which on a grid are few.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fieldblup.engine.tensors import sparse_rows
from fieldblup.kernels import Kernel
from fieldblup.measures.sites import Array, Sites

_RUN = 2**17
"""Numbers that are worked on at once."""
_ROUNDING = 1e-14
"""A share of the variance on the diagonal that keeps rounding from breaking a factorisation."""


def shuffled(sites: Sites) -> Array:
    """A seeded random order of flat sites that does not depend on the order they come in."""
    ascending = np.argsort(sites.select(sorted(sites.names)).distinct()[1], kind="stable")
    return np.asarray(ascending[np.random.default_rng(0).permutation(sites.size)])


def untied(points: Array) -> Array:
    """Points moved very slightly, so that it is not rounding that picks among equally near neighbours."""
    size = np.ptp(points, axis=0).max() / len(points) or 1.0
    return np.asarray(points - points.min(axis=0) + 1e-2 * size * np.random.default_rng(0).random(points.shape))


class Conditionals:
    """The observations `rows`, each given its neighbours `near`, of shape (rows, neighbours); −1 is no neighbour."""

    def __init__(self, sites: Sites, rows: Array, near: Array) -> None:
        self.sites, self.rows = sites.select(sites.names), rows
        self._index = np.concatenate([near[:, (near >= 0).any(axis=0)], rows[:, None]], axis=1)
        self._tables: dict[tuple[bool, ...], tuple[Sites, Sites, Array]] = {}

    def _table(self, kernel: Kernel) -> tuple[Sites, Sites, Array]:
        """The distinct pairs, and which of them each entry below the diagonals is; one more stands for no pair."""
        names = self.sites.names
        shifts = tuple(all(f.shifts_along(name) for f in kernel.factors if name in f.names) for name in names)
        if shifts not in self._tables:
            i, j = np.tril_indices(self._index.shape[1])
            first, second = self._index[:, i], self._index[:, j]
            real = (first >= 0) & (second >= 0)
            first, second = np.maximum(first, second)[real], np.minimum(first, second)[real]
            code, pairs = pd.factorize(first * self.sites.size + second)
            first, second = np.divmod(pairs, self.sites.size)
            kind = self._kinds(first, second, shifts)
            one = np.empty(kind.max() + 1, dtype=np.intp)
            one[kind] = np.arange(len(kind))
            entries = np.full(real.shape, len(one), dtype=np.int32)
            entries[real] = kind[code]
            square = np.zeros((self._index.shape[1],) * 2, dtype=np.intp)
            square[i, j] = square[j, i] = np.arange(len(i))
            self._tables[shifts] = self.sites.take(first[one]), self.sites.take(second[one]), entries.take(square, 1)
        return self._tables[shifts]

    def _kinds(self, first: Array, second: Array, shifts: tuple[bool, ...]) -> Array:
        """Equal numbers for pairs that differ only by a shift that the kernel ignores."""
        kind = np.zeros(len(first), dtype=np.intp)
        for probe, shift in zip(self.sites.probes.values(), shifts, strict=True):
            traits = [part[side] for part in probe.parts[shift:] if part.ndim for side in (first, second)]
            if shift:
                traits.append(np.round((probe.at[first] - probe.at[second]) / (1e-12 * np.ptp(probe.at) or 1.0)))
            for trait in traits:
                code, distinct = pd.factorize(trait)
                kind = pd.factorize(kind * len(distinct) + code)[0]
        return kind

    def whitening(self, kernel: Kernel, noise: Array) -> tuple[Any, Array]:
        """The sparse rows (y − its prediction) / its standard error, and those standard errors.

        Raises `numpy.linalg.LinAlgError` if some neighbourhood is singular.
        """
        first, second, entries = self._table(kernel)
        runs = [slice(start, start + _RUN // 4) for start in range(0, first.size, _RUN // 4)]
        table = np.concatenate([*(kernel.covariance(first.take(run), second.take(run)) for run in runs), [0.0]])
        weights, size = np.empty(self._index.shape), self._index.shape[1]
        step = max(1, 4 * _RUN // size**2)
        for run in (slice(start, start + step) for start in range(0, len(weights), step)):
            matrices = table.take(entries[run])
            diagonal = np.einsum("mii->mi", matrices)
            diagonal *= 1 + _ROUNDING
            diagonal += noise[self._index[run]] if noise.ndim else noise
            diagonal[diagonal == 0] = 1.0
            weights[run] = _last_row_of_inverse(np.linalg.cholesky(matrices))
        return sparse_rows(np.maximum(self._index, 0), weights, self.sites.size), 1 / weights[:, -1]


def _last_row_of_inverse(lower: Array) -> Array:
    out = np.zeros(lower.shape[:2])
    out[:, -1] = 1.0
    for j in reversed(range(out.shape[1])):
        out[:, j] /= lower[:, j, j]
        out[:, :j] -= out[:, j, None] * lower[:, j, :j]
    return out
