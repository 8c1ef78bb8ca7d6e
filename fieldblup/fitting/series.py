"""A fit to a series, by the exact likelihoods of small blocks of times × sites, taken as independent.

A block holds near and far sites at near and far times, so it shows the anomalies, the fixed pattern and the cycle at
once. With α = K⁻¹y, −2ℓ changes by tr((K⁻¹ − ααᵀ) dK), and (dK α)ᵀK⁻¹(dK α) estimates its second derivative.

The covariance is K = T₁ ⊗ C + T₂ ⊗ I + T₃ ⊗ 11ᵀ, with C the correlation of the sites. T₁ belongs to what is correlated
in space, T₂ to what each site has to itself, and T₃ to what all sites share.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from fieldblup.fitting.likelihood import Deviance, DevianceDerivatives
from fieldblup.fitting.objective import Objective
from fieldblup.fitting.parameters import Bounds, M, Parameters
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample
from fieldblup.fitting.search import search
from fieldblup.kriging.near.conditionals import NoiseVariances
from fieldblup.kriging.near.neighbours import embed
from fieldblup.kriging.series.kernel import SeriesKernel
from fieldblup.kriging.series.windows import surrounded
from fieldblup.kriging.solvers.series import SeriesLayout
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Factor, Kernel, Nugget

_AROUND_CENTRE = 2
"""The steps on each side of a block's centre that it always holds. Others are drawn ever more thinly."""
_NUGGET_FLOOR = 12.0
"""How far the logarithm of the nugget may fall below its start. The solver needs one."""
_STEPS = 40
"""The most steps of a search."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Rows of steps and of sites, one for each block."""

    steps: Array
    sites: Array

    @classmethod
    def drawn(cls, record: SeriesLayout, count: int, values: int, periods: Sequence[float]) -> Blocks:
        """Each holds about so many values, around one of them. It also holds that one's times in other cycles."""
        rng = np.random.default_rng(0)
        times = record.times[record.kernel.time].at
        points = embed(record.kernel.correlation, record.sites)
        cells = values / max(record.present.mean(), 0.25)
        width = max(round(np.sqrt(1.5 * cells)), int(cells / len(times)))  # A short record leaves room for more sites.
        width = min(width, len(points))
        length = min(int(cells / width), len(times))
        observed = np.flatnonzero(record.present)
        spread_evenly = (np.arange(count) + rng.random(count)) / count
        centres = observed[(spread_evenly * len(observed)).astype(int)]
        steps = []
        sites = []
        for step, site in zip(*np.divmod(centres, len(points)), strict=True):
            steps.append(_steps_around(step, times, periods, length, rng))
            sites.append(surrounded(points, np.array([site]), width, int(rng.integers(2**31))))
        return cls(np.array(steps), np.array(sites))


def _steps_around(centre: int, times: Array, periods: Sequence[float], count: int, rng: np.random.Generator) -> Array:
    """So many steps: those beside the centre, those a period away, and others with a chance that falls with the lag."""
    lags = abs(np.arange(len(times)) - centre).astype(float)
    lags[lags <= _AROUND_CENTRE] = 0.0
    for period in periods:
        for time in (times[centre] - period, times[centre] + period):
            if times[0] <= time <= times[-1]:
                lags[abs(times - time).argmin()] = 0.0
    return np.sort(np.argsort(lags * rng.random(len(times)), kind="stable")[:count])


class _Matrices(NamedTuple):
    """The parts of a covariance, or of some changes in it. Any leading dimensions list blocks or changes."""

    temporal: Array
    """T₁, T₂ and T₃, of shape (…, 3, steps, steps)."""
    spatial: Array
    """C, of shape (…, sites, sites)."""

    def of_block(self, block: int) -> _Matrices:
        return _Matrices(self.temporal[block], self.spatial[block])


class _Block:
    """The values that are present in one block."""

    def __init__(self, present: Array, grid: Array) -> None:
        self.shape = present.shape
        self.steps, self.sites = np.nonzero(present)
        self.values = grid[self.steps, self.sites]
        self._same_site = np.nonzero(np.triu(self.sites[:, None] == self.sites))
        """The pairs of values that share their site, in the triangle that LAPACK reads."""

    def cholesky(self, matrices: _Matrices) -> Array:
        """The lower factor of the values' covariance."""
        correlated, independent, shared = matrices.temporal
        first, second = self._same_site
        covariance = _submatrix(correlated, self.steps)
        covariance *= _submatrix(matrices.spatial, self.sites)
        covariance += _submatrix(shared, self.steps)
        covariance[first, second] += independent[self.steps[first], self.steps[second]]
        lower, failed = scipy.linalg.lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        return np.asarray(lower)

    def add_traces(self, traces: Array, half_inverse: Array, matrices: _Matrices, changes: _Matrices) -> None:
        """Add tr(K⁻¹ dK) for each change. The weights on the entries of T₁, T₂, T₃ and C are summed once for all."""
        length, width = self.shape
        first, second = self._same_site
        to_steps = np.eye(length)[self.steps]
        to_sites = np.eye(width)[self.sites]
        on_correlated = to_steps.T @ (half_inverse * _submatrix(matrices.spatial, self.sites)) @ to_steps
        pairs_of_steps = self.steps[first] * length + self.steps[second]
        on_independent = np.bincount(pairs_of_steps, half_inverse[first, second], length**2)
        on_shared = to_steps.T @ half_inverse @ to_steps
        on_temporal = np.concatenate([on_correlated, on_independent, on_shared], axis=None)
        on_spatial = to_sites.T @ (half_inverse * _submatrix(matrices.temporal[0], self.steps)) @ to_sites
        traces += 2 * changes.temporal.reshape(len(traces), -1) @ on_temporal
        traces += 2 * changes.spatial.reshape(len(traces), -1) @ on_spatial.ravel()

    def images(self, dual: Array, matrices: _Matrices, changes: _Matrices) -> Array:
        """dK α for each change."""
        grid = np.zeros(self.shape)
        grid[self.steps, self.sites] = dual
        of_correlated, of_independent, of_shared = changes.temporal.swapaxes(0, 1)
        images = of_correlated @ (grid @ matrices.spatial)
        images += of_independent @ grid
        images += matrices.temporal[0] @ grid @ changes.spatial
        images += of_shared @ grid.sum(axis=1, keepdims=True)
        return np.asarray(images[:, self.steps, self.sites])


def _submatrix(matrix: Array, index: Array) -> Array:
    """Some rows and columns. In this order most of the work is a copy of whole rows."""
    return matrix.take(index, axis=1).take(index, axis=0)


class BlockLikelihood:
    """The `ApproximateLikelihood` of a grid of values whose mean has been taken out."""

    share = 1.0

    def __init__(self, record: SeriesLayout, grid: Array, blocks: Blocks) -> None:
        self._time = record.kernel.time
        self._pairs_of_times = record.times.take(blocks.steps[:, :, None]), record.times.take(blocks.steps[:, None])
        self._pairs_of_sites = record.sites.take(blocks.sites[:, :, None]), record.sites.take(blocks.sites[:, None])
        cells = blocks.steps[:, :, None], blocks.sites[:, None]
        self._blocks = list(map(_Block, record.present[cells], grid[cells]))
        self.count = self.terms = sum(len(block.values) for block in self._blocks)
        self._latest: tuple[Kernel, list[Array]] | None = None
        self._by_factor: dict[Hashable, Array] = {}

    def _values_of(self, factor: Factor) -> Array:
        """A factor's matrix in each block. They are kept: a search changes one at a time, and most not at all."""
        lengths = tuple(map(factor.length_along, factor.names))  # The text of a time lacks their last digits.
        key = (type(factor), factor.names, str(dict(factor.parameters)), lengths)
        if key not in self._by_factor:
            pairs = self._pairs_of_times if factor.names == (self._time,) else self._pairs_of_sites
            self._by_factor[key] = factor.between(*pairs)
        return self._by_factor[key]

    def _product(self, factors: Sequence[Factor]) -> Array:
        return np.asarray(np.prod([self._values_of(factor) for factor in factors], axis=0))

    def _matrices(self, kernel: Kernel) -> _Matrices:
        """Those of all blocks."""
        parts = SeriesKernel.along(kernel, self._time)
        assert parts is not None
        first, second = self._pairs_of_times
        temporal = np.zeros((3, *np.broadcast_shapes(first.shape, second.shape)))
        for total, terms in zip(temporal, parts.temporal, strict=True):
            for term in terms:
                total += term.sill * self._product(term.factors)
        return _Matrices(temporal.swapaxes(0, 1), self._product(parts.spatial))

    def _lower_factors(self, kernel: Kernel) -> list[Array]:
        """The latest are kept, since a search asks for the derivatives where it has just asked for the value."""
        if self._latest is None or self._latest[0] is not kernel:
            matrices = self._matrices(kernel)
            lowers = [block.cholesky(matrices.of_block(number)) for number, block in enumerate(self._blocks)]
            self._latest = kernel, lowers
        return self._latest[1]

    def __call__(self, kernel: Kernel, noise: NoiseVariances) -> Deviance:
        total = Deviance()
        for block, lower in zip(self._blocks, self._lower_factors(kernel), strict=True):
            white = scipy.linalg.blas.dtrsv(lower, block.values, lower=True)
            pivots = lower.diagonal()
            condition = 1e3 * len(white) * (pivots.max() / pivots.min()) ** 2  # That of a whole window, roughly.
            total += Deviance(len(white), 2 * float(np.log(pivots).sum()), float(white @ white), float(condition))
        return total

    def derivatives(
        self, kernel: Kernel, noise: NoiseVariances, scale: float, others: Sequence[tuple[Kernel, NoiseVariances]]
    ) -> DevianceDerivatives:
        """Towards some nearby kernels."""
        of_all = self._matrices(kernel)
        moved = [self._matrices(other) for other, _ in others]
        changes_of_all = _Matrices(
            np.stack([other.temporal for other in moved], axis=1) - of_all.temporal[:, None],
            np.stack([other.spatial for other in moved], axis=1) - of_all.spatial[:, None],
        )
        traces = np.zeros(len(others))
        mixed = np.zeros(len(others))
        half_information = np.zeros((len(others), len(others)))
        for number, (block, lower) in enumerate(zip(self._blocks, self._lower_factors(kernel), strict=True)):
            matrices = of_all.of_block(number)
            changes = changes_of_all.of_block(number)
            half_inverse = scipy.linalg.lapack.dpotri(lower, lower=True)[0].T  # With its transpose it makes up K⁻¹.
            half_inverse.flat[:: len(half_inverse) + 1] /= 2
            block.add_traces(traces, half_inverse, matrices, changes)
            dual = half_inverse @ block.values + block.values @ half_inverse
            images = block.images(dual, matrices, changes)
            half_information += images @ half_inverse @ images.T / scale
            mixed += images @ dual / scale
        return DevianceDerivatives(traces - mixed, half_information + half_information.T, mixed, np.zeros(len(others)))


def fit_series(
    model: M, sample: Sample, likelihood: BlockLikelihood, tolerance: float, prior: float, like: Fit[M] | None = None
) -> Fit[M]:
    """For a model with a `Nugget()`. An earlier fit `like` this one gives the start.

    The sample only sets the units, so the likelihood may be that of its values transformed.
    """
    parameters = Parameters(model, sample, Bounds())
    nugget_term = next(number for number, term in enumerate(model.kernel.terms) if term.factors == (Nugget(),))
    nugget = list(parameters.unknowns).index(("variance", nugget_term))
    parameters.low[nugget] = parameters.start[nugget] - _NUGGET_FLOOR
    objective = Objective(parameters, sample, likelihood, prior)

    as_smooth_as_images = parameters.start + parameters.of_kind("length") - 3 * parameters.of_kind("white")
    starts = [parameters.start, parameters.clipped(as_smooth_as_images)]
    if like:
        starts.append(parameters.near(like.values))
    start = min(starts, key=objective)
    if not np.isfinite(objective(start)):
        raise np.linalg.LinAlgError
    vector = search(objective, start, tolerance, _STEPS).vector
    deviance = objective.deviance(vector)
    assert deviance is not None
    return Fit(
        given=model,
        model=parameters.fitted(vector, deviance.best_scale),
        method="ml",
        likelihood="blocks",
        log_likelihood=-deviance.at(deviance.best_scale) / 2,
        bounds=parameters.at_lower_bound(vector),
        parameters=len(vector) + 1,
        values=parameters.values(vector),
    )
