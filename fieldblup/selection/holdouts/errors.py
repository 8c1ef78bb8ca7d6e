"""What the errors at withheld observations say: how good a model is, and how wide its intervals should be."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.model.distribution import Distribution
from fieldblup.model.transforms import Identity, Transform
from fieldblup.selection.settings import SETTINGS

LEVEL = 0.95
QUANTILE = 1.959964


@dataclass(frozen=True, eq=False)
class Errors:
    """In the units of the transformed values. Each array has one entry for each withheld value."""

    transform: Transform
    values: Array
    errors: Array
    standard_errors: Array
    sites: Array
    """Errors at one site in different slices may not be independent."""
    around: Array
    """Which lie around the targets."""

    @cached_property
    def _calibrated(self) -> Distribution:
        return Distribution(
            self.transform, self.values - self.errors, self.standard_errors * math.sqrt(self.calibration())
        )

    @cached_property
    def misses(self) -> Array:
        """The errors of the mean, in the data's own units."""
        if isinstance(self.transform, Identity):
            return self.errors
        return np.asarray(self.transform.inverse(self.values) - self._calibrated.moments[0])

    @cached_property
    def crps(self) -> Array:
        """Of each value, in the data's own units, once the intervals are calibrated."""
        return self._calibrated.crps(self.transform.inverse(self.values))

    @property
    def rmse(self) -> float:
        return math.sqrt(float(self.misses @ self.misses) / max(len(self.errors), 1))

    def is_far_worse(self, other: Errors) -> bool:
        """Whether the RMSE around the targets is, by more than chance would make it."""
        own, theirs = (float(np.linalg.norm(one.misses[one.around])) for one in (self, other))
        return own > (SETTINGS.worse + 1 / math.sqrt(max(self.around.sum(), 1))) * theirs

    @property
    def coverage(self) -> float:
        return float(np.mean(abs(self.errors) <= QUANTILE * self.standard_errors))

    @property
    def effective_sites(self) -> float:
        """How many normal errors would tell the mean square as precisely. A few extreme values make it a few."""
        squares = np.bincount(self.sites, self.misses**2)[np.bincount(self.sites) > 0]
        spread = float(((squares - squares.mean()) ** 2).sum()) if len(squares) else 0.0
        return min(2 * float(squares.sum()) ** 2 / spread, len(squares)) if spread else len(squares)

    def scaled(self, factors: Array | float) -> Errors:
        """With other standard errors."""
        return replace(self, standard_errors=self.standard_errors * factors)

    def is_gain(self, gains: Array) -> bool:
        """Whether the mean of some gains, one for each value, is beyond chance."""
        by_site = np.bincount(self.sites, gains)[np.bincount(self.sites) > 0]
        return len(by_site) > 1 and bool(
            by_site.mean() > SETTINGS.significance * by_site.std() / math.sqrt(len(by_site))
        )

    def calibration(self) -> float:
        """The least factor on the variance that brings the coverage within chance of 95%.

        Intervals are widened at one standard error of the coverage, and narrowed at two.
        """
        if not len(self.errors):
            return 1.0
        chance = math.sqrt(LEVEL * (1 - LEVEL) / len(self.errors))
        shares = [LEVEL - chance, min(LEVEL + 2 * chance, 1)]
        low, high = np.quantile(abs(self.errors) / self.standard_errors / QUANTILE, shares) ** 2
        return float(np.clip(1.0, low, max(high, SETTINGS.narrowing) if shares[1] < 1 else np.inf))
