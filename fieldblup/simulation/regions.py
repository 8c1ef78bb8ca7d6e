"""The distribution of the mean over each region, for the slices of a batch.

It is normal unless there is a transform; then its shape is simulated, which is why this is not in `kriging`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fieldblup import limits
from fieldblup.kriging.regions import windows
from fieldblup.kriging.regions.means import Means
from fieldblup.kriging.regions.rules import Rule
from fieldblup.kriging.stack import Stack
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.model.distribution import Distribution, Predictive, Sampled
from fieldblup.model.transforms import Identity, Transform
from fieldblup.simulation import sums


def portions(rules: Iterable[Rule]) -> Iterator[list[Rule]]:
    """As many rules at a time as fit the memory budget."""
    some, size = list[Rule](), 0
    for rule in rules:
        some.append(rule)
        if (size := size + rule.weights.size) > 8 * limits.BLOCK:
            yield some
            some, size = [], 0
    if some:
        yield some


class RegionMeans:
    """For one group of slices. A local scale multiplies the error at each node, as it does in a realisation."""

    def __init__(self, stack: Stack, group: int, transform: Transform, plane: Sequence[str]) -> None:
        self._stack, self._transform, self._plane = stack, transform, plane
        self.slices, self._whole = stack.groups[group].slices, stack.conditioned(group)[0]
        self._values = stack.groups[group].values
        self._windows = windows.RegionWindows(stack.problem, stack.groups[group], self._whole, plane)
        self._notes: list[str] = []

    @property
    def notes(self) -> list[str]:
        """What has been approximate so far."""
        return self._notes + [windows.NOTE] * self._windows.used

    def __call__(self, rules: Sequence[Rule]) -> Iterator[tuple[Sequence[int], Predictive]]:
        """The places of some of the rules, and their distributions, of shape (rules, slices)."""
        if not isinstance(self._transform, Identity):
            for batch in self._windows.batches(rules, apart=True):
                yield batch.members, self._transformed(batch, rules[batch.members[0]])
            return
        mean, error = np.empty((2, len(rules), len(self.slices)))
        for batch in self._windows.batches(rules):
            mean[batch.members, :] = batch.means.values(batch.data)
            if not self._stack.scales:
                error[batch.members, :] = batch.means.errors[:, None]
        size = sum(rule.weights.size for rule in rules)
        for rows in blocks(len(self.slices), size) if self._stack.scales else ():
            for batch in self._windows.batches([self._scaled(rule, rows) for rule in rules]):
                error[batch.members, rows] = batch.means.errors.reshape(len(batch.members), -1)
        yield range(len(rules)), Distribution(self._transform, mean, error)

    def jointly(self, rules: Sequence[Rule]) -> tuple[Predictive, Array]:
        """The distributions from all observations, and the errors' covariance, of shape (rules, rules, slices)."""
        means = Means(self._whole, rules, self._plane)
        mean, each = means.values([self._values] * len(rules)), [means]
        if self._stack.scales:
            scaled = ([self._scaled(rule, slice(k, k + 1)) for rule in rules] for k in range(len(self.slices)))
            each = [Means(self._whole, own, self._plane) for own in scaled]
        covariance = np.broadcast_to(np.dstack([one.covariance for one in each]), (len(rules), *mean.shape))
        return Distribution(self._transform, mean, np.sqrt(np.einsum("rrs->rs", covariance))), covariance

    def _factor(self, rule: Rule, rows: slice) -> Array:
        factor = self._stack.local_scale(self.slices[rows], rule.sites.padded(before=1))
        return np.broadcast_to(factor, (len(self.slices[rows]), *rule.sites.shape))

    def _scaled(self, rule: Rule, rows: slice) -> Rule:
        return replace(rule, weights=rule.weights * self._factor(rule, rows))

    def _transformed(self, batch: windows.Batch, rule: Rule) -> Predictive:
        predictor, weights = batch.predictor, rule.weights[0]
        values, sd = predictor.predict(predictor.load(batch.data[0]), rule.sites, True, weights != 0)
        assert sd is not None
        errors = sums.Errors(predictor, rule.sites, weights, limits.BLOCK // 2)
        self._notes += [note for note in errors.notes if note not in self._notes]
        linear = partial(self._error, batch, rule)
        mean, error, draws = errors.summed(self._transform, values, sd, self._factor(rule, slice(None)), linear)
        return Sampled((mean[None], error[None]), draws[None])

    def _error(self, batch: windows.Batch, rule: Rule, weights: Array) -> float:
        return float(Means(batch.predictor, [replace(rule, weights=weights[None])], self._plane).errors[0])
