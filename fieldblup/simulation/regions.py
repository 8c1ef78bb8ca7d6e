"""The distribution of the mean over each region, for the slices of a batch.

It is normal unless there is a transform; then its shape is simulated, which is why this is not in `kriging`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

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
    portion: list[Rule] = []
    size = 0
    for rule in rules:
        portion.append(rule)
        size += rule.weights.size
        if size > 8 * limits.BLOCK:
            yield portion
            portion = []
            size = 0
    if portion:
        yield portion


class RegionMeans:
    """For one group of slices. A local scale multiplies the error at each node, as it does in a realisation."""

    def __init__(self, stack: Stack, group: int, transform: Transform, plane: Sequence[str]) -> None:
        self.slices = stack.groups[group].slices
        self._values = stack.groups[group].values
        self._stack = stack
        self._transform = transform
        self._plane = plane
        self._whole = stack.conditioned(group)[0]
        """The predictor from all observations."""
        self._windows = windows.RegionWindows(stack.problem, stack.groups[group], self._whole, plane)
        self._notes: list[str] = []

    @property
    def notes(self) -> list[str]:
        """What has been approximate so far."""
        return [*self._notes, windows.NOTE] if self._windows.used else list(self._notes)

    def __call__(self, rules: Sequence[Rule]) -> Iterator[tuple[Sequence[int], Predictive]]:
        """The places of some of the rules, and their distributions, of shape (rules, slices)."""
        if isinstance(self._transform, Identity):
            yield range(len(rules)), self._normal(rules)
            return
        for batch in self._windows.batches(rules, apart=True):
            yield batch.members, self._transformed(batch, rules[batch.members[0]])

    def _normal(self, rules: Sequence[Rule]) -> Predictive:
        mean, error = np.empty((2, len(rules), len(self.slices)))
        for batch in self._windows.batches(rules):
            mean[batch.members, :] = batch.means.values(batch.data)
            if not self._stack.scales:
                error[batch.members, :] = batch.means.errors[:, None]
        if self._stack.scales:
            nodes = sum(rule.weights.size for rule in rules)
            for rows in blocks(len(self.slices), nodes):
                for batch in self._windows.batches(self._scaled(rules, rows)):
                    error[batch.members, rows] = batch.means.errors.reshape(len(batch.members), -1)
        return Distribution(self._transform, mean, error)

    def jointly(self, rules: Sequence[Rule]) -> tuple[Predictive, Array]:
        """The distributions from all observations, and the errors' covariance, of shape (rules, rules, slices)."""
        means = Means(self._whole, rules, self._plane)
        mean = means.values([self._values] * len(rules))
        if self._stack.scales:
            by_slice = []
            for row in range(len(self.slices)):
                by_slice.append(Means(self._whole, self._scaled(rules, slice(row, row + 1)), self._plane).covariance)
        else:
            by_slice = [means.covariance]
        covariance = np.broadcast_to(np.dstack(by_slice), (len(rules), *mean.shape))
        error = np.sqrt(np.einsum("rrs->rs", covariance))
        return Distribution(self._transform, mean, error), covariance

    def _local_scale(self, rule: Rule, rows: slice) -> Array:
        """At a rule's nodes, for some of the slices."""
        scale = self._stack.local_scale(self.slices[rows], rule.sites.padded(before=1))
        return np.broadcast_to(scale, (len(self.slices[rows]), *rule.sites.shape))

    def _scaled(self, rules: Sequence[Rule], rows: slice) -> list[Rule]:
        """Rules with a sum for each of some slices, whose error is that of the mean under the slice's local scale."""
        return [replace(rule, weights=rule.weights * self._local_scale(rule, rows)) for rule in rules]

    def _transformed(self, batch: windows.Batch, rule: Rule) -> Predictive:
        predictor = batch.predictor
        weights = rule.weights[0]
        at_nodes, sd = predictor.predict(predictor.prepare(batch.data[0]), rule.sites, True, weights != 0)
        assert sd is not None

        def error_of(linear_weights: Array) -> float:
            return float(Means(predictor, [replace(rule, weights=linear_weights[None])], self._plane).errors[0])

        errors = sums.DrawnErrors(predictor, rule.sites, weights, limits.BLOCK // 2)
        self._notes += [note for note in errors.notes if note not in self._notes]
        scale = self._local_scale(rule, slice(None))
        mean, error, draws = errors.summed(self._transform, at_nodes, sd, scale, error_of)
        return Sampled((mean[None], error[None]), draws[None])
