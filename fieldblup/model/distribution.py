"""Predictive distributions in the data's units."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.measures.quadrature import piecewise, unit_rule
from fieldblup.model.transforms import Identity, Transform
from fieldblup.model.transforms.moments import NO_MASS, density

_CRPS_DEVIATIONS = 7.5
"""The CRPS is integrated over so many standard deviations on either side. Under 1e-13 of the mass lies beyond."""
_CRPS_RUN = 512
"""The CRPS of so many values is integrated at a time, which keeps the arrays of nodes small."""


class Predictive(ABC):
    """An array of distributions. Levels lie along a new last dimension, and NaN stays NaN."""

    @property
    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""

    @abstractmethod
    def quantiles(self, probabilities: Sequence[float]) -> Array: ...

    @abstractmethod
    def exceedance(self, thresholds: Sequence[float]) -> Array:
        """The probability of a value above each."""


class Distribution(Predictive):
    """That of the inverse `transform` of a normal variable with this `mean` and `sd`, which have one shape.

    An `sd` up to `rounding` may be that of a value which was observed without noise.
    """

    def __init__(
        self,
        transform: Transform,
        mean: Array,
        sd: Array,
        moments: tuple[Array, Array] | None = None,
        rounding: float = 0.0,
    ) -> None:
        self.transform = transform
        self.mean = mean
        self.sd = sd
        self._given_moments = moments
        self._rounding = rounding

    @classmethod
    def with_moments(cls, transform: Transform, mean: Array, sd: Array) -> Distribution:
        """The one whose `moments` are these. A mean and a standard deviation leave no choice."""
        return cls(transform, *transform.normal_with(mean, sd), (mean, sd))

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Where there is no mean, the median and half the width of the central 68% interval."""
        return self._given_moments or self.transform.moments(self.mean, self.sd)

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        normal = self.mean[..., None] + self.sd[..., None] * scipy.special.ndtri(probabilities)
        return self._unless_certain(self.transform.inverse(normal), self.moments[0][..., None])

    def exceedance(self, thresholds: Sequence[float]) -> Array:
        levels = np.array(thresholds, dtype=float)
        excess = self.mean[..., None] - self.transform.threshold(levels)
        sd = self.sd[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):
            probability = scipy.special.ndtr(excess / sd)
        probability = self._unless_certain(probability, np.heaviside(self.moments[0][..., None] - levels, 0.0))
        observed_at_level = (sd <= self._rounding) & (abs(excess) < 1e-4 * self._rounding)
        probability[observed_at_level] = 0.0  # a dry gauge does not exceed 0
        return probability

    def _unless_certain(self, uncertain: Array, certain: Array) -> Array:
        """A value without error does not take the way through the transform and back, which would round it."""
        return np.where(self.sd[..., None] == 0, certain, uncertain)

    def crps(self, observed: Array) -> Array:
        """The continuous ranked probability score: 2 ∫ (1[q(p) > z] − p) (q(p) − z) dp, with q the quantiles."""
        observed, mean, sd, centre = np.broadcast_arrays(observed, self.mean, self.sd, self.moments[0])
        scores = np.asarray(abs(observed - centre) + 0 * sd)  # that of a certain value, or NaN
        uncertain = sd > 0
        observed, mean, sd = observed[uncertain], mean[uncertain], sd[uncertain]
        if isinstance(self.transform, Identity):
            scores[uncertain] = normal_crps(observed - mean, sd)
        elif len(sd):
            runs = [slice(start, start + _CRPS_RUN) for start in range(0, len(sd), _CRPS_RUN)]
            scores[uncertain] = np.concatenate([self._integrated(observed[run], mean[run], sd[run]) for run in runs])
        return scores

    def _integrated(self, observed: Array, mean: Array, sd: Array) -> Array:
        """Over u = Φ⁻¹(p), in pieces that end at the kinks: the observed value, and the lower bound."""

        def u_of(z: Array) -> Array:
            return np.asarray(np.clip((self.transform.threshold(z) - mean) / sd, -_CRPS_DEVIATIONS, _CRPS_DEVIATIONS))

        u_observed = u_of(observed)
        u_bound = u_of(np.array(self.transform.bounds[0]))
        breaks = [np.array(-_CRPS_DEVIATIONS), np.array(0.0), np.array(_CRPS_DEVIATIONS), u_observed, u_bound]
        u, weights = piecewise(breaks, unit_rule(20))
        side = np.where(u > u_observed[:, None], 1.0, -1.0)
        quantiles = self.transform.inverse(mean[:, None] + sd[:, None] * u)
        miss = np.where(weights > 0, side * (quantiles - observed[:, None]), 0)  # an empty piece may lie at infinity
        tail = scipy.special.ndtr(-side * u)
        return np.asarray(2 * (weights * density(u) * tail * miss).sum(axis=1))


def normal_crps(errors: Array, spread: Array) -> Array:
    """The continuous ranked probability score of normal distributions."""
    z = np.clip(errors / spread, -NO_MASS, NO_MASS)
    return np.asarray(errors * scipy.special.erf(z / math.sqrt(2)) + spread * (2 * density(z) - 1 / math.sqrt(math.pi)))


class Sampled(Predictive):
    """One with known `moments`, whose shape is that of some `draws` along the last dimension."""

    def __init__(self, moments: tuple[Array, Array], draws: Array) -> None:
        self._moments = moments
        self._draws = draws

    @property
    def moments(self) -> tuple[Array, Array]:
        return self._moments

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        return np.moveaxis(np.quantile(self._draws, probabilities, axis=-1), 0, -1)

    def exceedance(self, thresholds: Sequence[float]) -> Array:
        return np.stack([np.heaviside(self._draws - level, 0.0).mean(axis=-1) for level in thresholds], axis=-1)
