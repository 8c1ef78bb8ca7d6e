"""The hold-outs of a map, in which each withheld value is predicted from a few neighbours.

`cells` and `sites` choose the values and their neighbours. What follows from those is the same for both, and is here.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import with_noise
from fieldblup.fitting.vecchia import TermRows
from fieldblup.kriging.near.conditionals import Conditionals, Whitening
from fieldblup.kriging.near.terms import Terms
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.model.transforms import transform_of
from fieldblup.model.trend import Trend
from fieldblup.selection.fits import MapFitter
from fieldblup.selection.holdouts.errors import Holdout, HoldoutErrors, solved_form
from fieldblup.validation.outliers import outliers

_NO_FREEDOM = 1e-6
"""A value whose leverage is so near to 1 is needed for the trend, and the others cannot predict it."""


class MapHoldout(Holdout):
    """Withheld observations of each group of slices, with the neighbours that predict them.

    Arrays over all the withheld values go through the groups, within a group through the observations, and for each
    observation through the slices.
    """

    def __init__(
        self, fitter: MapFitter, training: MapFitter, terms: Sequence[Terms], is_around_targets: Sequence[Array]
    ) -> None:
        """The `fitter` has the whole sample, and `training` that part of it which the candidates may see."""
        self.training = training
        self._fitter = fitter
        groups = fitter.base.window.groups
        self._conditionals = Conditionals([group.observations for group in groups], terms)
        self._withheld = [group_terms.index[-1] for group_terms in terms]
        self._shapes = [(len(group.values), len(rows)) for group, rows in zip(groups, self._withheld, strict=True)]
        self._sites = self._joined(self._withheld)
        self._is_around_targets = self._joined(is_around_targets)
        self._rows: dict[tuple[object, Trend], TermRows] = {}
        """The data of the neighbourhoods under each transform and trend, which the candidates share."""

    def errors(self, fit: Fit[M]) -> HoldoutErrors:
        """The trend is estimated once, with the withheld values, whose influence on it is then taken out again.

        For a value with the standardised residual r, the kriging error s and the leverage h, the error is r s / (1 − h)
        and the standard error is s / √(1 − h), as in leave-one-out.
        """
        kernel, noise, variance = solved_form(fit)
        fitter = self._fitter.for_model(fit.model)
        likelihood = fitter.likelihood(fit.model.trend, kernel)
        key = (fit.model.transform, fit.model.trend)
        if key not in self._rows:
            self._rows[key] = TermRows.of(self._conditionals, likelihood.data, condensed=False)
        rows = self._rows[key]

        whitening = Whitening(self._conditionals, kernel, noise)
        whitened = rows.whitened(whitening)
        functions = whitened[:-1]
        coefficients, covariance = likelihood.trend(kernel, noise)
        residuals = whitened[-1] - np.einsum("in,ni->n", functions, coefficients[rows.slice])
        freedom = 1 - np.einsum("in,nij,jn->n", functions, covariance[rows.slice], functions)

        precision = whitening.precision[rows.system]
        is_predictable = (precision > 0) & (freedom > _NO_FREEDOM)
        root_freedom = np.sqrt(np.where(is_predictable, freedom, np.nan))
        spread = 1 / (precision * root_freedom)
        values = [group.values[:, index] for group, index in zip(fitter.window.groups, self._withheld, strict=True)]
        return HoldoutErrors.of(
            transform_of(fit.model.transform),
            values=self._joined(values),
            errors=residuals * spread / root_freedom,
            standard_errors=spread * np.sqrt(variance),
            sites=self._sites,
            is_around_targets=self._is_around_targets,
        )

    def local_scale(self, fit: Fit[M]) -> Array:
        kernel, noise, variance = solved_form(fit)
        sample = self.training.for_model(fit.model).window
        trend = replace(sample.trend, trend=fit.model.trend)
        factors = []
        for number, group in enumerate(sample.groups):
            scale = LocalScale(kernel, trend, with_noise(group.observations, noise), group.values)
            factors.append(self._at_withheld(scale, number))
        return np.asarray(self._joined(factors) / np.sqrt(variance))

    @abstractmethod
    def _at_withheld(self, scale: LocalScale, group: int) -> Array:
        """The local scale of a group's training data at its withheld observations, without their own residuals."""

    def final_fit(self, fit: Fit[M]) -> Fit[M]:
        """The winner's fit to the whole sample."""
        if self.training is self._fitter:
            return fit
        return self._fitter.fit(fit.given, like=fit)

    def outliers(self, fit: Fit[M], errors: HoldoutErrors) -> list[float]:
        """The withheld values that are wildly out of line, as the sample has them."""
        kernel = solved_form(fit)[0]
        groups = self._fitter.for_model(fit.model).window.groups
        residuals = self._in_groups(errors.errors, errors.withheld, groups)
        standard_errors = self._in_groups(errors.standard_errors, errors.withheld, groups)
        values: list[float] = []
        for k, group in enumerate(groups):
            is_wild = outliers(kernel, group.observations.sites, group.values, residuals[k], standard_errors[k])
            if is_wild.any():
                # A smooth field's errors can differ a hundredfold and yet all be tiny, so it must be large as well.
                lower, upper = np.quantile(group.values, [0.25, 0.75], axis=1, keepdims=True)
                is_wild &= abs(residuals[k]) > upper - lower
                values += self._fitter.base.window.groups[k].values[is_wild].tolist()
        return values

    def _joined(self, by_group: Sequence[Array]) -> Array:
        """One array over all withheld values, from one for each group that broadcasts to (slices, withheld)."""
        full = [np.broadcast_to(array, shape) for array, shape in zip(by_group, self._shapes, strict=True)]
        return np.concatenate([array.T.ravel() for array in full])

    def _in_groups(self, numbers: Array, places: Array, groups: Sequence[Group]) -> list[Array]:
        """Numbers at some `places` among the withheld values, laid out as each group's values are, with NaN between."""
        joined = np.full(len(self._sites), np.nan)
        joined[places] = numbers
        ends = np.cumsum([slices * count for slices, count in self._shapes])
        arrays = []
        for group, index, part in zip(groups, self._withheld, np.split(joined, ends[:-1]), strict=True):
            array = np.full(group.values.shape, np.nan)
            array[:, index] = part.reshape(len(index), len(group.values)).T
            arrays.append(array)
        return arrays
