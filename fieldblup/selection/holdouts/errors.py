"""What every hold-out gives: a fitted model's errors at the withheld values, and what those errors say."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from statistics import NormalDist

import numpy as np

from fieldblup.errors import SolverError
from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.kriging.near.conditionals import NoiseVariances
from fieldblup.linalg.arrays import Array
from fieldblup.model.distribution import Distribution
from fieldblup.model.kernels import Kernel
from fieldblup.model.transforms import Identity, Transform
from fieldblup.selection.settings import CALIBRATION

HALF_WIDTH = round(NormalDist().inv_cdf((1 + CALIBRATION.level) / 2), 6)
"""That of a normal interval at the level of the calibration, in standard errors: 1.959964 for 95%."""


class Holdout(ABC):
    """One way of withholding values, which mimics how the targets lie among the data."""

    pattern: str
    """How they were withheld. In the notes it follows the words "values withheld"."""

    @abstractmethod
    def errors(self, fit: Fit[M]) -> HoldoutErrors:
        """The errors with which a fitted model predicts the withheld values from the others."""

    def local_scale(self, fit: Fit[M]) -> Array:
        """The factor that a local scale puts on the standard error of each withheld value, found without that value.

        Only a hold-out for models that can have a local scale needs this.
        """
        raise NotImplementedError


def solved_form(fit: Fit[M]) -> tuple[Kernel, NoiseVariances, float]:
    """A fit's kernel and noise in the engine's units, and the factor on both that makes them the model's."""
    if fit.solved is None:
        raise SolverError("The trend alone reproduces these values, so their covariance is zero.")
    kernel, noise, variance = fit.solved
    return kernel, noise, variance


@dataclass(frozen=True, eq=False)
class HoldoutErrors:
    """Each array has an entry for each withheld value that could be predicted. All are on the scale that was kriged."""

    transform: Transform
    values: Array
    errors: Array
    """The values less their predictions."""
    standard_errors: Array
    sites: Array
    """A number for each site. Errors at one site in different slices may not be independent."""
    parts: Array
    """A number for each part of the hold-out. One of a map has a single part."""
    is_around_targets: Array
    withheld: Array
    """The place of each among all the withheld values."""

    @classmethod
    def of(
        cls,
        transform: Transform,
        values: Array,
        errors: Array,
        standard_errors: Array,
        sites: Array,
        parts: Array | int = 0,
        is_around_targets: Array | bool = True,
    ) -> HoldoutErrors:
        """From arrays over all the withheld values. One that could not be predicted has NaN for its standard error."""
        count = len(values)
        every = cls(
            transform,
            values,
            errors,
            standard_errors,
            sites,
            np.broadcast_to(parts, count),
            np.broadcast_to(is_around_targets, count),
            np.arange(count),
        )
        return every.take(np.isfinite(standard_errors))

    def __len__(self) -> int:
        return len(self.errors)

    def take(self, keep: Array) -> HoldoutErrors:
        """Those where a boolean vector is true."""
        if keep.all():
            return self
        arrays = [field.name for field in fields(self) if field.name != "transform"]
        return replace(self, **{name: getattr(self, name)[keep] for name in arrays})

    def scaled(self, factors: Array) -> HoldoutErrors:
        """With the standard errors multiplied."""
        return replace(self, standard_errors=self.standard_errors * factors)

    def sums_by_site(self, terms: Array) -> Array:
        """The sum at each site of an array that has an entry for each value."""
        is_used = np.bincount(self.sites) > 0
        return np.asarray(np.bincount(self.sites, terms)[is_used])

    @property
    def coverage(self) -> float:
        """The share of the values that lie within their intervals."""
        return float(np.mean(abs(self.errors) <= HALF_WIDTH * self.standard_errors))

    @cached_property
    def variance_factor(self) -> float:
        """The factor on the variance that is nearest to 1 and brings the coverage within chance of its level."""
        if not len(self):
            return 1.0
        level = CALIBRATION.level
        chance = math.sqrt(level * (1 - level) / len(self))
        below, above = CALIBRATION.chance
        least_coverage = level - below * chance
        most_coverage = min(level + above * chance, 1)
        in_half_widths = abs(self.errors) / self.standard_errors / HALF_WIDTH
        least, most = np.quantile(in_half_widths, [least_coverage, most_coverage]) ** 2
        if most_coverage == 1:  # So few values may all be covered by chance, which is no reason to narrow.
            most = np.inf
        return float(np.clip(1.0, least, max(most, CALIBRATION.least_factor)))

    @cached_property
    def _distribution(self) -> Distribution:
        """The predictive distribution of each value, once the intervals are calibrated."""
        predictions = self.values - self.errors
        return Distribution(self.transform, predictions, self.standard_errors * math.sqrt(self.variance_factor))

    @cached_property
    def in_data_units(self) -> Array:
        """The observed values less their predictive means, both without the transform."""
        if isinstance(self.transform, Identity):
            return self.errors
        means = self._distribution.moments[0]
        return np.asarray(self.transform.inverse(self.values) - means)

    @cached_property
    def crps(self) -> Array:
        """That of each value, in the data's units, once the intervals are calibrated."""
        return self._distribution.crps(self.transform.inverse(self.values))

    @property
    def rmse(self) -> float:
        """In the data's units."""
        return root_mean_square(self.in_data_units)

    @property
    def effective_sites(self) -> float:
        """How many normal errors would tell the mean square as precisely. A few extreme values make it a few.

        With the sum of squares s at each site, that is 2 (Σs)² / Σ(s − s̄)², and at most the number of sites.
        """
        squares = self.sums_by_site(self.in_data_units**2)
        if not len(squares):
            return 0.0
        spread = float(((squares - squares.mean()) ** 2).sum())
        if not spread:
            return len(squares)
        return min(2 * float(squares.sum()) ** 2 / spread, len(squares))


def root_mean_square(errors: Array) -> float:
    """It is 0 if there are no errors."""
    return math.sqrt(float(errors @ errors) / max(len(errors), 1))


def at_common_values(models: Sequence[HoldoutErrors]) -> list[HoldoutErrors]:
    """The errors of several models on one hold-out, at the values that all of them could predict."""
    common = reduce(np.intersect1d, [errors.withheld for errors in models])
    return [errors.take(np.isin(errors.withheld, common)) for errors in models]
