"""The second step: a quick fit of each candidate, to the values as its transform makes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fieldblup.fitting.fitter import Effort, Fitter
from fieldblup.fitting.parameters import Bounds, M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample
from fieldblup.fitting.series import BlockLikelihood, Blocks, fit_series
from fieldblup.kriging.solvers.series import SeriesLayout
from fieldblup.linalg.arrays import Array
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import Transform, transform_of
from fieldblup.selection.settings import FITS, SERIES


class CandidateFitter(Protocol):
    """What the pipeline needs of a fitter."""

    def fit(self, model: M, like: Fit[M] | None = None) -> Fit[M]:
        """The model with its open parameters estimated. An earlier fit `like` this one may give a better start."""


def quick_fitter(sample: Sample, bounds: Bounds, neighbours: int = FITS.neighbours) -> Fitter:
    """It spends less than `Model.fit` does: one start, a loose tolerance, and no exact likelihood at the end."""
    effort = Effort(
        systems=FITS.terms,
        neighbours=neighbours,
        tolerance=FITS.tolerance,
        least_gain=FITS.tolerance / FITS.terms,
        starts=1,
        exact=0,
        prior=FITS.prior,
    )
    return Fitter(sample, effort, bounds)


class MapFitter:
    """Fits models of single slices, with one `Fitter` for each transform that is tried.

    The sample of the `base` fitter is already under the transform of the `blank` model, which is the one that the user
    gave. Other transforms are tried only if that is none.
    """

    def __init__(self, base: Fitter, blank: Specification) -> None:
        self.base = base
        self._blank = blank
        self._by_transform: dict[Transform, Fitter] = {}

    def on(self, sample: Sample) -> MapFitter:
        """The same for another sample."""
        return MapFitter(self.base.on(sample), self._blank)

    def for_model(self, model: Specification) -> Fitter:
        """The fitter whose values are under the model's transform."""
        if model.transform == self._blank.transform:
            return self.base
        transform = transform_of(model.transform)
        if transform not in self._by_transform:
            self._by_transform[transform] = self.base.transformed(transform.forward)
        return self._by_transform[transform]

    def fit(self, model: M, like: Fit[M] | None = None) -> Fit[M]:
        return self.for_model(model).fit(model, like)


@dataclass(frozen=True, eq=False)
class SeriesSample:
    """One series as it was observed, without any transform."""

    sample: Sample
    record: SeriesLayout
    grid: Array
    """The values by step and site. Only those that are `record.present` have a meaning."""

    @property
    def values(self) -> Array:
        return np.asarray(self.grid[self.record.present])

    def grid_for(self, model: Specification) -> Array:
        """The grid under the model's transform, with 0 in the gaps."""
        grid = np.zeros(self.grid.shape)
        grid[self.record.present] = transform_of(model.transform).forward(self.values)
        return grid


class SeriesFitter:
    """Fits models of a series to the same small blocks of it, so that their likelihoods can be compared."""

    def __init__(self, series: SeriesSample, periods: Sequence[float]) -> None:
        self._series = series
        observed = int(series.record.present.sum())
        count = min(SERIES.blocks, 1 + SERIES.block_overlap * observed // SERIES.block_values)
        self._blocks = Blocks.drawn(series.record, count, SERIES.block_values, periods)

    def fit(self, model: M, like: Fit[M] | None = None) -> Fit[M]:
        return fit_series(model, self._series.sample, self._likelihood(model), SERIES.tolerance, FITS.prior, like)

    def log_likelihood(self, model: Specification) -> float:
        """That of a complete model, as it stands."""
        kernel = self._series.sample.for_engine(model.kernel)
        deviance = self._likelihood(model)(kernel, {})
        return -deviance.at() / 2

    def _likelihood(self, model: Specification) -> BlockLikelihood:
        record = self._series.record
        grid = self._series.grid_for(model)
        return BlockLikelihood(record, grid - grid[record.present].mean(), self._blocks)
