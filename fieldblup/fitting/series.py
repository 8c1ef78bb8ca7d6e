"""A fit to a series, by the exact likelihoods of small blocks of times × sites, taken as independent.

A block holds near and far sites at near and far times, so it shows the anomalies, the fixed pattern and the cycle at
once. With α = K⁻¹y, −2ℓ changes by tr((K⁻¹ − ααᵀ) dK), and (dK α)ᵀK⁻¹(dK α) estimates its second derivative.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy

from fieldblup.fitting.likelihood import Deviance
from fieldblup.fitting.objective import Objective
from fieldblup.fitting.parameters import Bounds, M, Parameters
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample
from fieldblup.fitting.search import search
from fieldblup.fitting.vecchia import Derivatives, Vecchia
from fieldblup.kriging.near.conditionals import Noise
from fieldblup.kriging.near.neighbours import embed
from fieldblup.kriging.series.kernel import SeriesKernel
from fieldblup.kriging.series.windows import surrounded
from fieldblup.kriging.solvers.series import Record
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Factor, Kernel, Nugget

_RUN = 2
"""The steps on each side of a block's centre that it always holds. Others are drawn ever more thinly."""
_FLOOR = 12.0
"""How far the logarithm of the nugget may fall below its start. The solver needs one."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Rows of steps and of sites, one for each block."""

    steps: Array
    sites: Array

    @classmethod
    def drawn(cls, record: Record, count: int, values: int, periods: Sequence[float]) -> Blocks:
        """Each holds about so many values, around one of them. It also holds that one's times in other cycles."""
        rng, times = np.random.default_rng(0), record.times[record.kernel.time].at
        points, cells = embed(record.kernel.correlation, record.sites), values / max(record.present.mean(), 0.25)
        width = min(max(round(np.sqrt(1.5 * cells)), int(cells / len(times))), len(points))
        length = min(int(cells / width), len(times))
        observed = np.flatnonzero(record.present)
        picks = observed[((np.arange(count) + rng.random(count)) / count * len(observed)).astype(int)]
        steps, sites = [], []
        for step, site in zip(*np.divmod(picks, len(points)), strict=True):
            lags = abs(np.arange(len(times)) - step).astype(float)
            lags[lags <= _RUN] = 0.0
            for period in periods:
                again = times[step] + period * np.array([-1.0, 1.0])
                lags[abs(times - again[:, None]).argmin(axis=1)] *= (again < times[0]) | (again > times[-1])
            steps.append(np.sort(np.argsort(lags * rng.random(len(times)), kind="stable")[:length]))
            sites.append(surrounded(points, np.array([site]), width, int(rng.integers(2**31))))
        return cls(np.array(steps), np.array(sites))


class BlockLikelihood:
    """What an `Objective` needs of a likelihood, for a grid of values whose mean has been taken out."""

    share = 1.0

    def __init__(self, record: Record, grid: Array, blocks: Blocks) -> None:
        self._time = record.kernel.time
        self._times = record.times.take(blocks.steps[:, :, None]), record.times.take(blocks.steps[:, None])
        self._sites = record.sites.take(blocks.sites[:, :, None]), record.sites.take(blocks.sites[:, None])
        index = blocks.steps[:, :, None], blocks.sites[:, None]
        self._cells = [np.nonzero(one) for one in record.present[index]]
        self._values = [one[cells] for one, cells in zip(grid[index], self._cells, strict=True)]
        self._pairs = [np.nonzero(np.triu(sites[:, None] == sites)) for _, sites in self._cells]
        """The values of each block that share their site, in the triangle that LAPACK reads."""
        self.count = self.terms = sum(map(len, self._values))
        self._latest: tuple[Kernel, list[Array]] | None = None
        self._known: dict[Any, Array] = {}

    def _factor(self, factor: Factor) -> Array:
        """A search changes one factor at a time, and most not at all."""
        if (key := (type(factor), factor.names, str(dict(factor.parameters)), *_numbers(factor))) not in self._known:
            self._known[key] = factor.between(*(self._times if factor.names == (self._time,) else self._sites))
        return self._known[key]

    def _matrices(self, kernel: Kernel) -> tuple[Array, Array]:
        """T₁, T₂ and T₃ as (blocks, 3, steps, steps), and C as (blocks, sites, sites)."""
        parts = SeriesKernel.along(kernel, self._time)
        assert parts is not None
        temporal = np.zeros((3, *np.broadcast_shapes(*(side.shape for side in self._times))))
        for total, terms in zip(temporal, parts.temporal, strict=True):
            for term in terms:
                total += term.sill * np.prod([self._factor(factor) for factor in term.factors], axis=0)
        return temporal.swapaxes(0, 1), np.prod([self._factor(factor) for factor in parts.spatial], axis=0)

    def _factorised(self, kernel: Kernel) -> list[Array]:
        if self._latest is None or self._latest[0] is not kernel:
            lowers = []
            each = zip(self._cells, self._pairs, *self._matrices(kernel), strict=True)
            for (steps, sites), (i, j), (correlated, own, shared), spatial in each:
                matrix = _on(correlated, steps)
                matrix *= _on(spatial, sites)
                matrix += _on(shared, steps)
                matrix[i, j] += own[steps[i], steps[j]]
                lower, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
                if failed:
                    raise np.linalg.LinAlgError
                lowers.append(lower)
            self._latest = kernel, lowers
        return self._latest[1]

    def __call__(self, kernel: Kernel, noise: Noise) -> Deviance:
        total = Deviance()
        for lower, values in zip(self._factorised(kernel), self._values, strict=True):
            white, pivots = scipy.linalg.blas.dtrsv(lower, values, lower=True), lower.diagonal()
            condition = 1e3 * len(values) * (pivots.max() / pivots.min()) ** 2  # that of a whole window, roughly
            total += Deviance(len(values), 2 * float(np.log(pivots).sum()), float(white @ white), float(condition))
        return total

    def derivatives(
        self, kernel: Kernel, noise: Noise, scale: float, others: Sequence[tuple[Kernel, Noise]]
    ) -> Derivatives:
        """Towards some nearby kernels."""
        temporal, spatial = self._matrices(kernel)
        moved = [np.stack(side, axis=1) for side in zip(*(self._matrices(one) for one, _ in others), strict=True)]
        changes = moved[0] - temporal[:, None], moved[1] - spatial[:, None]
        gradient, mixed, information = np.zeros(len(others)), np.zeros(len(others)), np.zeros((len(others),) * 2)
        lowers = self._factorised(kernel)
        each = zip(lowers, self._values, self._cells, self._pairs, temporal, spatial, *changes, strict=True)
        for lower, values, (steps, sites), (i, j), in_time, in_space, by_time, by_space in each:
            half = scipy.linalg.lapack.dpotri(lower, lower=True)[0].T  # one triangle of K⁻¹, which counts twice
            half.flat[:: len(half) + 1] /= 2
            at_step, at_site = np.eye(in_time.shape[1])[steps], np.eye(len(in_space))[sites]
            along = [at_step.T @ one @ at_step for one in (half * _on(in_space, sites), half)]
            along.insert(1, np.bincount(steps[i] * len(along[0]) + steps[j], half[i, j], along[0].size))
            gradient += 2 * by_time.reshape(len(others), -1) @ np.concatenate(along, axis=None)
            across = at_site.T @ (half * _on(in_time[0], steps)) @ at_site
            gradient += 2 * by_space.reshape(len(others), -1) @ across.ravel()
            dual, grid = half @ values + values @ half, np.zeros((in_time.shape[1], len(in_space)))
            grid[steps, sites] = dual
            images = by_time[:, 0] @ (grid @ in_space) + by_time[:, 1] @ grid + in_time[0] @ grid @ by_space
            images = (images + by_time[:, 2] @ grid.sum(axis=1, keepdims=True))[:, steps, sites]
            information += images @ half @ images.T / scale
            mixed += images @ dual / scale
        return Derivatives(gradient - mixed, information + information.T, mixed, np.zeros(len(others)))


def _on(matrix: Array, index: Array) -> Array:
    """Some rows and columns. In this order most of the work is a copy of whole rows."""
    return matrix.take(index, axis=1).take(index, axis=0)


def _numbers(factor: Factor) -> list[float]:
    """Its lengths to all their digits, which the text of a time lacks."""
    return [factor.length_along(name) for name in factor.names]


def fit_series(
    model: M, sample: Sample, likelihood: BlockLikelihood, tolerance: float, prior: float, like: Fit[M] | None = None
) -> Fit[M]:
    """For a model with a `Nugget()`. An earlier fit `like` this one gives the start.

    The sample only sets the units, so the likelihood may be that of its values transformed.
    """
    parameters = Parameters(model, sample, Bounds())
    place = next(t for t, term in enumerate(model.kernel.terms) if term.factors == (Nugget(),))
    nugget = list(parameters.unknowns).index(("variance", place))
    parameters.low[nugget] = parameters.start[nugget] - _FLOOR
    objective = Objective(parameters, sample, cast(Vecchia, likelihood), prior)
    smooth = parameters.start + parameters.of_kind("length") - 3 * parameters.of_kind("white")  # as images are
    starts = [
        parameters.start,
        smooth.clip(parameters.low, parameters.high),
        *([parameters.near(like.values)] if like else []),
    ]
    if not np.isfinite(objective(start := min(starts, key=objective))):
        raise np.linalg.LinAlgError
    vector = search(objective, start, tolerance, 40)[0]
    deviance = objective.deviance(vector)
    assert deviance is not None
    scale, low = deviance.best_scale, vector <= parameters.low + 1e-6
    bounds: dict[Hashable, str] = {key: "lower" for key, at in zip(parameters.unknowns, low, strict=True) if at}
    return Fit(
        model,
        parameters.fitted(vector, scale),
        "ml",
        "blocks",
        -deviance.at(scale) / 2,
        bounds,
        parameters=len(vector) + 1,
        values=parameters.values(vector),
    )
