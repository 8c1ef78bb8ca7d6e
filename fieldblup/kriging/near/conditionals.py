"""Many small predictions of one observation from a few others, laid out to be repeated under one kernel after another.

Each system holds the neighbours and, last, the observation itself. So the last row of its inverse Cholesky factor turns
the system's values into the standardised error of the prediction.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from fieldblup.kriging.near.pair_table import PairTable, coordinates_by_lag, same_factor
from fieldblup.kriging.near.systems import Systems
from fieldblup.kriging.near.terms import Terms
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import concatenate
from fieldblup.model.kernels import Kernel


class Variable(NamedTuple):
    """One of several variables, by the name of their coordinate and its position there."""

    name: str
    code: int


Derivative: TypeAlias = tuple[str, ...]
"""The coordinates along which a channel is differentiated; none for the values."""
NoiseKey: TypeAlias = Derivative | Variable
NoiseVariances: TypeAlias = Mapping[NoiseKey, float]
"""Variances in the engine's units, for the channels or the variables where they replace the observations' own."""

_ROUNDING = 1e-14
"""The share of its variance below which an observation adds nothing to its neighbours.

It is as small as rounding allows, because a fit cannot use a kernel under which an observation is left out.
"""


def derivative_of(channel: Channel) -> Derivative:
    """Which derivative a channel holds."""
    sites = channel.sites
    return tuple(name for name in sites.names for _ in range(int(sites[name].order.max())))


class Conditionals:
    """The systems of several groups' terms, side by side."""

    def __init__(self, groups: Sequence[Observations], terms: Sequence[Terms]) -> None:
        neighbours = max(group_terms.most_neighbours for group_terms in terms)
        self.terms = [group_terms.with_first(neighbours) for group_terms in terms]
        names = groups[0].sites.names
        self.sites = concatenate([observations.sites.select(names) for observations in groups])
        indices = []
        first_site = 0
        for observations, group_terms in zip(groups, self.terms, strict=True):
            index = group_terms.index_of_systems()
            indices.append(np.where(index >= 0, index + first_site, -1))
            first_site += observations.size
        self.index = np.concatenate(indices, axis=1).astype(np.intp)
        """The members of each system among the `sites` of all groups."""
        self.starts = np.cumsum([0, *(index.shape[1] for index in indices)])
        """The first system of each group."""
        self._channels = [channel for observations in groups for channel in observations.channels]
        self._tables: dict[frozenset[str], PairTable] = {}

    @cached_property
    def _given_noise(self) -> Array:
        noise = np.concatenate([channel.pick(channel.noise) for channel in self._channels])
        return np.asarray(noise[self.index])

    @cached_property
    def _is_of_derivative(self) -> dict[Derivative, Array]:
        """For each derivative, which members of the systems are observations of it."""
        derivatives = [derivative_of(channel) for channel in self._channels]
        sizes = [channel.size for channel in self._channels]
        masks = {}
        for derivative in dict.fromkeys(derivatives):
            of_sites = np.repeat([other == derivative for other in derivatives], sizes)
            masks[derivative] = of_sites[self.index]
        return masks

    def noise(self, replacements: NoiseVariances) -> Array:
        """The noise of each member of each system. That of a missing neighbour has no meaning."""
        noise = self._given_noise
        for key, variance in replacements.items():
            if isinstance(key, Variable):
                noise = np.where(self.sites[key.name].at[self.index] == key.code, variance, noise)
            elif key in self._is_of_derivative:
                noise = np.where(self._is_of_derivative[key], variance, noise)
        return noise

    def table(self, kernel: Kernel) -> PairTable:
        """The pairs that a kernel tells apart."""
        by_lag = coordinates_by_lag(kernel, self.sites)
        if by_lag not in self._tables:
            self._tables[by_lag] = PairTable(self.sites, self.index, by_lag)
        return self._tables[by_lag]


class Whitening:
    """Conditionals under one kernel and noise."""

    def __init__(self, conditionals: Conditionals, kernel: Kernel, noise: NoiseVariances) -> None:
        self._conditionals = conditionals
        self._noise = conditionals.noise(noise)
        self._table = conditionals.table(kernel)
        self.systems = Systems(kernel, conditionals.sites, conditionals.index, self._noise, self._table, _ROUNDING)
        self.precision: Array = self.systems.inverse_pivot[-1]
        """One over each prediction's standard error, or 0 for an observation that its neighbours determine."""
        last = np.zeros(conditionals.index.shape)
        last[-1] = 1.0
        self.weights = self.systems.unwhiten(last)
        """w, whose product with a system's values is (y − its prediction) / its standard error."""

    def changes(self, others: Sequence[tuple[Kernel, NoiseVariances]]) -> Array:
        """L⁻¹ dK w for each of some nearby kernels and noises, of shape (width, others, systems)."""
        differences = np.zeros((self._table.pairs.size + 1, len(others)))
        for difference, (kernel, _) in zip(differences.T, others, strict=True):
            self._add_difference(kernel, difference)
        changes = self._table.times(differences, self.weights)
        for number, (_, noise) in enumerate(others):
            if noise:
                changes[:, number] += (self._conditionals.noise(noise) - self._noise) * self.weights
        return self.systems.whiten(changes)

    def _add_difference(self, kernel: Kernel, difference: Array) -> None:
        """Add dK on the distinct pairs, term by term, so that a small nugget is not lost beside a large sill."""
        pairs = self._table.pairs
        for new, old in zip(kernel.terms, self.systems.kernel.terms, strict=True):
            if new.sill != old.sill or not all(map(same_factor, new.factors, old.factors)):
                difference += pairs.covariance([new]) - pairs.covariance([old])
