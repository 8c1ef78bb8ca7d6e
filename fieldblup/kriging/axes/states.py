"""What the Markov axes share: a target depends on the data only through the states at its two neighbouring knots.

A state is the field and its first derivatives, and a knot is a position at which something was observed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.stacks import Stacks, covariance_recurrence, in_runs, times, whitener
from fieldblup.linalg.state_space import StateSpace
from fieldblup.linalg.tensors import Band
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel


def process_of(kernel: Kernel) -> StateSpace | None:
    """The Markov process, at unit variance, of a kernel that is one term of one factor.

    What `Kernel.separate` leaves of `4 * A + A * B` has one factor too, but a constant term beside it.
    """
    return kernel.factors[0].state_space() if len(kernel.terms) == len(kernel.factors) == 1 else None


def is_chain(kernel: Kernel, sites: Sites) -> bool:
    """Whether the sites are points, at two or more knots, of a Markov kernel."""
    return process_of(kernel) is not None and sites.are_at_points and bool(np.ptp(sites[sites.names[0]].at) > 0)


@dataclass(frozen=True, eq=False)
class Bridge:
    """Each target as weights on the states at knots `segment` and `segment + 1`, plus an independent remainder."""

    segment: Array
    left: Array
    right: Array
    variance: Array
    """That of the remainder."""

    @classmethod
    def between(cls, process: StateSpace, knots: Array, targets: Functional) -> Bridge:
        order = np.broadcast_to(targets.order, targets.at.shape)
        return cls(*in_runs(partial(_bridge_fields, process, knots), targets.at, order))

    def band(self, knot_count: int) -> Band:
        """The weights as a matrix on all states."""
        size = self.left.shape[1]
        return Band(self.segment * size, np.concatenate([self.left, self.right], axis=1), knot_count * size)


def _bridge_fields(process: StateSpace, knots: Array, at: Array, order: Array) -> Stacks:
    """Step from the knot before to the target, and condition on the step from there to the knot after."""
    identity = np.eye(process.size)
    place = np.searchsorted(knots, at, side="right") - 1
    before_all = place < 0
    after_all = place == len(knots) - 1
    knot_before = knots[np.maximum(place, 0)]
    knot_after = knots[np.minimum(place + 1, len(knots) - 1)]

    inward, inward_noise = map(np.asfortranarray, process.step(np.minimum(knot_before, at), at))
    inward[before_all] = 0.0
    inward_noise[before_all] = process.marginal(at[before_all])
    onward, onward_noise = map(np.asfortranarray, process.step(at, np.maximum(knot_after, at)))
    onward[after_all] = 0.0
    onward_noise[after_all] = identity

    cross = times(onward, inward_noise)  # the covariance of the next state with the target's, given the one before
    white = whitener(times(cross, onward.mT) + onward_noise)
    gain = times(times(white, cross).mT, white)
    kept = np.subtract(identity, times(gain, onward), order="F")

    targets = np.arange(len(at))
    unit = process.units[order]
    left = unit[:, None] * times(kept, inward)[targets, order]
    right = unit[:, None] * gain[targets, order]
    variance = unit**2 * times(kept, inward_noise)[targets, order, order]
    # Beyond an end, the one knot that counts lies on the other side of the nearest segment.
    left[before_all] = right[before_all]
    right[before_all] = 0.0
    right[after_all] = left[after_all]
    left[after_all] = 0.0
    return np.clip(place, 0, len(knots) - 2), left, right, np.maximum(variance, 0.0)


class StateErrors:
    """The errors of the predicted states, as a chain that runs backwards: eₖ = gainₖ eₖ₊₁ + an independent part.

    That part has the covariance `added`, and eₖ the covariance `total`. The arrays are (knots, …, size, size).
    """

    def __init__(self, gain: Array, added: Array) -> None:
        self.gain = gain
        self.added = added
        self.total = covariance_recurrence(gain[::-1], added[::-1])[::-1]

    def variance(self, bridge: Bridge) -> Array:
        """The variance of each target's error, of shape (targets, …)."""
        return in_runs(self._variance, bridge.segment, bridge.left, bridge.right, bridge.variance)[0]

    def _variance(self, segment: Array, left: Array, right: Array, remainder: Array) -> Stacks:
        shape = (len(segment), *(1,) * (self.gain.ndim - 2), -1)
        on_added = left.reshape(shape)
        on_next = times(on_added, self.gain[segment]) + right.reshape(shape)
        parts = times(on_added, self.added[segment]) * on_added + times(on_next, self.total[segment + 1]) * on_next
        return (parts.sum(axis=(-1, -2)) + remainder.reshape(shape[:-2]),)
