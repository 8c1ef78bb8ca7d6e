"""Many small predictions of one observation from a few others, laid out to be repeated under one kernel after another.

The engine's neighbourhoods evaluate the kernel on every pair. A fit asks for the same pairs many times, so here they
are first reduced to the distinct ones, which on a grid are few.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fieldblup.kriging.near.terms import Terms
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.batched import BatchedCholesky
from fieldblup.linalg.tensors import blocks, sparse_rows
from fieldblup.measures.sites import Sites, concatenate
from fieldblup.model.kernels import Factor, Kernel, Stationary, Term

Derivative = tuple[str, ...]
Noise = Mapping[tuple[Any, ...], float]
"""In the engine's units, for the channels or the `Variable`s where it replaces the observations' own."""


class Variable(NamedTuple):
    """One of several, by the name of their coordinate and its position there."""

    name: str
    code: int


_RUN = 2**14
"""Pairs that are worked on at once."""
_KEPT = 12
_ROUNDING = 1e-14
"""The share of its variance below which an observation adds nothing to its neighbours."""


def derivative_of(channel: Channel) -> Derivative:
    return tuple(name for name, probe in channel.sites.probes.items() for _ in range(int(probe.order.max())))


class Pairs:
    """Distinct pairs of sites. A search changes one factor at a time, so the latest factors' values are kept."""

    def __init__(self, first: Sites, second: Sites) -> None:
        self._first, self._second, self.size = first, second, first.size
        self._plain = all(side.orders is not None and side.is_value for side in (first, second))
        self._recent: list[tuple[Factor, Array]] = []
        self._chords: dict[object, Array] = {}

    def covariance(self, terms: Sequence[Term]) -> Array:
        """With a 0 at the end, which stands for no pair."""
        total = np.zeros(self.size + 1)
        for term in terms:
            weight = term.sill if self._plain else term.weight(self._first, self._second)
            total[:-1] += math.prod(map(self._of_factor, term.factors), start=weight)
        return total

    def _of_factor(self, factor: Factor) -> Array:
        k = next((k for k, (one, _) in enumerate(self._recent) if same_factor(one, factor)), None)
        self._recent.append((factor, self._evaluated(factor)) if k is None else self._recent.pop(k))
        del self._recent[:-_KEPT]
        return self._recent[-1][1]

    def _evaluated(self, factor: Factor) -> Array:
        runs = blocks(self.size, 1, _RUN)
        if not (self._plain and isinstance(factor, Stationary)):
            return np.concatenate([factor.between(self._first.take(run), self._second.take(run)) for run in runs])
        a, b = ([side[name].at for name in factor.names] for side in (self._first, self._second))
        if not factor.wraps:
            distances = (factor.geometry.distance([x[run] for x in a], [x[run] for x in b]) for run in runs)
            return np.concatenate([factor.correlation(r) for r in distances])
        if (key := (factor.names, factor.wraps)) not in self._chords:  # they cost more than the correlation
            self._chords[key] = factor.replace(length=1.0).geometry.distance(a, b)
        return np.concatenate([factor.correlation(self._chords[key][run] / factor.length) for run in runs])


def same_factor(a: Factor, b: Factor) -> bool:
    """A quick test that may miss equal factors. A nugget is made anew each time that it is spelled out."""
    return a is b or (a.white and b.white and a.names == b.names)


class Conditionals:
    """The systems of several groups' terms, side by side."""

    def __init__(self, groups: Sequence[Observations], terms: Sequence[Terms]) -> None:
        width = max(int(np.flatnonzero((one.index[:-1] >= 0).any(axis=1)).max(initial=-1)) for one in terms) + 1
        self.terms = [Terms(np.vstack([one.index[:width], one.index[-1]]), one.weights, one.system) for one in terms]
        names, start, sites, indices = groups[0].sites.names, 0, [], []
        for observations, one in zip(groups, self.terms, strict=True):
            index = one.index[:, np.flatnonzero(np.diff(one.system, prepend=-1))]
            sites.append(observations.sites.select(names))
            indices.append(np.where(index >= 0, index + start, -1))
            start += observations.size
        self.sites, self.index = concatenate(sites), np.concatenate(indices, axis=1).astype(np.intp)
        self.starts = np.cumsum([0, *(index.shape[1] for index in indices)])
        """The first system of each group."""
        self._channels = [channel for observations in groups for channel in observations.channels]
        self._channel = np.repeat(np.arange(len(self._channels)), [channel.size for channel in self._channels])
        self._tables: dict[tuple[bool, ...], tuple[Pairs, Array]] = {}
        self._patterns: dict[tuple[bool, ...], Any] = {}

    @cached_property
    def _own_noise(self) -> Array:
        own = np.concatenate([channel.pick(channel.noise) for channel in self._channels])
        return np.asarray(own[self.index] * (self.index >= 0))

    @cached_property
    def _of_channel(self) -> dict[Derivative, Array]:
        keys, channel = [derivative_of(channel) for channel in self._channels], self._channel[self.index]
        return {key: np.array([one == key for one in keys])[channel] & (self.index >= 0) for key in keys}

    def noise(self, noise: Noise) -> Array:
        """In the shape of `index`."""
        out = self._own_noise
        for key, variance in noise.items():
            if isinstance(key, Variable):
                out = np.where((self.sites[key.name].at[self.index] == key.code) & (self.index >= 0), variance, out)
            else:
                out = np.where(self._of_channel.get(key, False), variance, out)
        return out

    def _shifts(self, kernel: Kernel) -> tuple[bool, ...]:
        factors = kernel.factors
        return tuple(all(f.shifts_along(name) for f in factors if name in f.names) for name in self.sites.names)

    def pattern(self, kernel: Kernel) -> Any:
        """A sparse matrix that picks the pairs of each row of each system."""
        if (shifts := self._shifts(kernel)) not in self._patterns:
            pairs, entries = self.table(kernel)
            entries = entries.transpose(0, 2, 1).reshape(-1, len(entries))
            self._patterns[shifts] = sparse_rows(entries, np.ones(entries.shape, np.int8), pairs.size + 1)
        return self._patterns[shifts]

    def table(self, kernel: Kernel) -> tuple[Pairs, Array]:
        """The distinct pairs, and which of them each entry of each system is: (width, width, systems)."""
        if (shifts := self._shifts(kernel)) not in self._tables:
            i, j = np.tril_indices(len(self.index))
            first, second = self.index[i], self.index[j]
            low = np.minimum(first, second)
            code, distinct = pd.factorize(
                np.where(low >= 0, np.maximum(first, second) * self.sites.size + low, -1).ravel()
            )
            first, second = np.divmod(distinct[distinct >= 0], self.sites.size)
            kind = self._kinds(first, second, shifts)
            one, kinds = np.empty(kind.max() + 1, dtype=np.intp), np.full(len(distinct), kind.max() + 1, dtype=np.int32)
            one[kind], kinds[distinct >= 0] = np.arange(len(kind)), kind
            square = np.zeros((len(self.index),) * 2, dtype=np.intp)
            square[i, j] = square[j, i] = np.arange(len(i))
            pairs = Pairs(self.sites.take(first[one]), self.sites.take(second[one]))
            self._tables[shifts] = pairs, kinds[code].reshape(len(i), -1)[square]
        return self._tables[shifts]

    def _kinds(self, first: Array, second: Array, shifts: tuple[bool, ...]) -> Array:
        """Equal numbers for pairs that differ only by a shift that the kernel ignores."""
        kind = np.zeros(len(first), dtype=np.intp)
        for probe, shift in zip(self.sites.probes.values(), shifts, strict=True):
            traits = [part[side] for part in probe.parts[shift:] if part.ndim for side in (first, second)]
            if shift:
                lag = probe.at[first] - probe.at[second]
                traits.append(np.round(lag / (1e-12 * np.ptp(probe.at) or 1.0)).astype(np.int64) * 2 + (lag == 0))
            for trait in traits:
                code, distinct = pd.factorize(trait)
                if len(distinct) > 0.8 * len(kind):  # as among scattered sites, where few pairs are alike
                    return np.arange(len(kind))
                kind = pd.factorize(kind * len(distinct) + code)[0]
        return kind


class Whitening:
    """Conditionals under one kernel and noise."""

    def __init__(self, conditionals: Conditionals, kernel: Kernel, noise: Noise) -> None:
        self._conditionals, self._kernel, self._noise = conditionals, kernel, conditionals.noise(noise)
        self._pairs, self._entries = conditionals.table(kernel)
        table, width = self._pairs.covariance(kernel.terms), len(self._entries)
        self.variances: Array = table.take(self._entries[range(width), range(width)]) + self._noise
        """Those of the observations in each system, before any is known."""
        self.factor = BatchedCholesky(self._columns(table), width, self.variances.shape[1], _ROUNDING)
        self.precision: Array = self.factor.inverse_pivot[-1]
        """One over each prediction's standard error, or 0 for an observation that its neighbours determine."""
        last = np.zeros(self.variances.shape)
        last[-1] = 1.0
        self.weights = self.factor.unwhiten(last)
        """w, whose product with a system's values is (y − its prediction) / its standard error."""

    def _columns(self, table: Array) -> Iterator[Array]:
        for j, variance in enumerate(self.variances):
            column = table.take(self._entries[j:, j])
            column[0] = variance
            yield column

    def changes(self, others: Sequence[tuple[Kernel, Noise]]) -> Array:
        """L⁻¹ dK w for each of some nearby kernels and noises: (width, others, systems).

        Terms are subtracted one by one, so that a small nugget is not lost in the rounding of a large sill.
        """
        tables, (width, systems) = np.zeros((self._pairs.size + 1, len(others))), self.weights.shape
        for table, (kernel, _) in zip(tables.T, others, strict=True):
            for new, old in zip(kernel.terms, self._kernel.terms, strict=True):
                if new.sill != old.sill or not all(map(same_factor, new.factors, old.factors)):
                    table += self._pairs.covariance([new]) - self._pairs.covariance([old])
        rows = copy.copy(self._conditionals.pattern(self._kernel))
        rows.data = np.tile(self.weights.T.ravel(), width)
        moved = np.ascontiguousarray((rows @ tables).reshape(width, systems, -1).transpose(0, 2, 1))
        for k, (_, noise) in enumerate(others):
            if noise:
                moved[:, k] += (self._conditionals.noise(noise) - self._noise) * self.weights
        return self.factor.whiten(moved)
