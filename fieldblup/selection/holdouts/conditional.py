"""A candidate, fitted and then tried on the withheld observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np

from fieldblup.fitting.fitter import Fitter
from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample, with_noise
from fieldblup.fitting.vecchia import Rows
from fieldblup.kriging.near.conditionals import Whitening
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.linalg.arrays import Array
from fieldblup.model.transforms import transform_of
from fieldblup.model.trend import Trend
from fieldblup.selection.holdouts.cells import Holdout
from fieldblup.selection.holdouts.errors import Errors
from fieldblup.validation.outliers import outliers


@dataclass(frozen=True, eq=False)
class Scored(Generic[M]):
    fit: Fit[M]
    errors: Errors
    known: Array
    """Which of the withheld values the others could predict, and so are among the errors."""


class Validation:
    """One hold-out, of the values as one transform makes them."""

    def __init__(self, fitter: Fitter, holdout: Holdout, training: Fitter | None = None) -> None:
        self.fitter, self.holdout = fitter, holdout
        self._training = training or (fitter.on(holdout.training(fitter.window)) if holdout.kept else fitter)
        self._rows: dict[Trend, Rows] = {}
        self._local: dict[Scored[Any], Errors] = {}

    def under(self, transform: Any) -> Validation:
        forward = transform_of(transform).forward
        training = None if self._training is self.fitter else self._training.transformed(forward)
        return Validation(self.fitter.transformed(forward), self.holdout, training)

    def run(self, model: M, like: Scored[M] | None = None) -> Scored[M]:
        return self.scored(self._training.fit(model, None if like is None else like.fit))

    def final(self, scored: Scored[M]) -> Fit[M]:
        """The fit to the whole sample."""
        return scored.fit if self._training is self.fitter else self.fitter.fit(scored.fit.given, scored.fit)

    def scored(self, fit: Fit[M]) -> Scored[M]:
        """The trend is estimated with the withheld value, whose leverage is taken out again, as in leave-one-out."""
        (kernel, noise, scale), conditionals = fit.solved, self.holdout.conditionals
        vecchia = self.fitter.likelihood(fit.model.trend, kernel)
        if (rows := self._rows.get(fit.model.trend)) is None:
            rows = self._rows[fit.model.trend] = Rows.of(conditionals, vecchia.data, condensed=False)
        whitening, (coefficients, covariance) = Whitening(conditionals, kernel, noise), vecchia.trend(kernel, noise)
        white, precision = rows.whitened(whitening), whitening.precision[rows.system]
        residuals = white[-1] - np.einsum("in,ni->n", white[:-1], coefficients[rows.slice])
        left = 1 - np.einsum("in,nij,jn->n", white[:-1], covariance[rows.slice], white[:-1])
        known = (precision > 0) & (left > 1e-6)
        spread = 1 / (precision[known] * np.sqrt(left[known]))
        errors, sites = residuals[known] * spread / np.sqrt(left[known]), self._withheld
        values = self._flat([group.values[:, own] for group, own in zip(self.fitter.window.groups, sites, strict=True)])
        found = values[known], errors, spread * np.sqrt(scale), self._flat(sites)[known]
        return Scored(
            fit, Errors(transform_of(fit.model.transform), *found, self._flat(self.holdout.around)[known]), known
        )

    def with_best_scale(self, scored: Scored[M], scale: str | None) -> Errors:
        """The errors under a local scale if that is asked for or, for "auto", lowers the CRPS. Else their own."""
        if scale is None:
            return scored.errors
        if scored not in self._local:
            self._local[scored] = self._with_local_scale(scored)
        local = self._local[scored]
        return local if scale == "local" or local.is_gain(scored.errors.crps - local.crps) else scored.errors

    def _with_local_scale(self, scored: Scored[M]) -> Errors:
        """The scale is estimated without the withheld values."""
        (kernel, noise, scale), factors = scored.fit.solved, []
        training, trend = self._training.window, replace(self.fitter.sample.trend, trend=scored.fit.model.trend)
        for k, (group, own) in enumerate(zip(training.groups, self._withheld, strict=True)):
            local = LocalScale(kernel, trend, with_noise(group.observations, noise), group.values)
            if self.holdout.kept:
                factors.append(local.at(self.fitter.window.groups[k].observations.sites.take(own)) * np.ones(len(own)))
            else:
                factors.append(local.withheld(own, self.holdout.buffers[k]))
        return scored.errors.scaled(self._flat(factors)[scored.known] / np.sqrt(scale))

    def outliers(self, scored: Scored[M], raw: Sample) -> list[float]:
        """The withheld values that are wildly out of line, as the `raw` sample has them.

        A smooth field's errors can differ a hundredfold and yet all be tiny, so the miss must exceed the spread too.
        """
        both, found, start = np.full((2, len(scored.known)), np.nan), [], 0
        both[:, scored.known] = scored.errors.errors, scored.errors.standard_errors
        for group, given, own in zip(self.fitter.window.groups, raw.groups, self._withheld, strict=True):
            placed, count = np.full((2, *group.values.shape), np.nan), len(own) * len(group.values)
            placed[:, :, own], start = both[:, start : start + count].reshape(2, len(own), -1).mT, start + count
            wild = outliers(scored.fit.solved[0], group.observations.sites, group.values, placed[0], placed[1])
            wild &= (
                abs(placed[0]) > np.ptp(np.quantile(group.values, [0.25, 0.75], axis=1), axis=0)[:, None]
                if wild.any()
                else False
            )
            found += given.values[wild].tolist()
        return found

    @property
    def _withheld(self) -> list[Array]:
        return [terms.index[-1] for terms in self.holdout.conditionals.terms]

    def _flat(self, parts: Sequence[Array]) -> Array:
        """From one array for each group, which broadcasts to (slices, withheld), to the order of the rows."""
        shapes = [(len(g.values), len(own)) for g, own in zip(self.fitter.window.groups, self._withheld, strict=True)]
        return np.concatenate([np.broadcast_to(one, shape).T.ravel() for one, shape in zip(parts, shapes, strict=True)])
