"""Vecchia's likelihood, in which each observation is conditioned on a few earlier ones, and its derivatives.

With L the Cholesky factor of a term's system, whose last row is the observation, w = L⁻ᵀe its weights and
b = L⁻¹ dK w, the conditional variance changes by d log v = b_last, the squared error of values z by
d e² = −2e bᵀL⁻¹z + e² b_last, and the expected second derivative of −2ℓ is 2bᵀb − b_last².
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldblup.fitting.likelihood import Detrended, Deviance, DevianceDerivatives, deviance_of
from fieldblup.kriging.near.conditionals import Conditionals, NoiseVariances, Whitening
from fieldblup.kriging.near.pair_table import SitePairs
from fieldblup.kriging.near.terms import Terms
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel

_RANDOM_PAIRS = 500
"""Those from which the largest eigenvalue is estimated. Its order of magnitude is all that matters."""
_WELL_CONDITIONED = 1e8
"""A bound on the condition number up to which no search is held back, so that it need not be estimated better."""


@dataclass(frozen=True, eq=False)
class TermRows:
    """The data of some conditionals, with a row for each term and slice, in the order of the systems."""

    values: Array
    """Of shape (width, functions + 1, rows): the trend's functions, and last the residuals."""
    system: Array
    slice: Array

    @classmethod
    def of(cls, conditionals: Conditionals, data: Sequence[Detrended], condensed: bool) -> TermRows:
        """`condensed` rows are weighted, and have the same sums of products as the terms, but may be far fewer."""
        functions = max(len(group.functions) for group in data)
        values = []
        systems = []
        slices = []
        first_slice = 0
        for terms, group, first_system in zip(conditionals.terms, data, conditionals.starts, strict=False):
            columns = _columns(group, functions)
            parts = _condensed(terms, columns) if condensed else [(_at(columns, terms.index), terms.system)]
            for part, system in parts:
                values.append(part.reshape(*part.shape[:2], -1))
                systems.append(np.repeat(first_system + system, len(columns)))
                slices.append(np.tile(first_slice + np.arange(len(columns)), len(system)))
            first_slice += len(columns)
        return cls(np.concatenate(values, axis=-1), np.concatenate(systems), np.concatenate(slices))

    def whitened(self, whitening: Whitening) -> Array:
        """Each column's error of prediction over its standard error: (functions + 1, rows)."""
        weights = whitening.weights
        if weights.shape[1] != len(self.system):
            weights = weights.take(self.system, axis=1)
        return np.asarray(np.einsum("kcn,kn->cn", self.values, weights))


def _columns(group: Detrended, functions: int) -> Array:
    """So many functions and the residuals, as (slices, functions + 1, observations + 1). −1 picks the 0 at the end."""
    columns = np.zeros((len(group.residuals), functions + 1, group.observations.size + 1))
    columns[:, : len(group.functions), :-1] = group.functions
    columns[:, -1, :-1] = group.residuals
    return columns


def _at(columns: Array, index: Array) -> Array:
    """The columns at the members of some terms: (width, functions + 1, terms, slices)."""
    return np.asarray(columns.take(index, axis=2).transpose(2, 1, 3, 0))


def _condensed(terms: Terms, columns: Array) -> Iterator[tuple[Array, Array]]:
    """Weighted rows and their systems, part by part. The many terms of a shared system are replaced by fewer rows."""

    def weighted(run: slice) -> tuple[Array, Array]:
        return _at(columns, terms.index[:, run]) * np.sqrt(terms.weights[run, None]), terms.system[run]

    root_size = len(terms.index) * columns.shape[1]
    counts = np.bincount(terms.system)
    ends = np.cumsum(counts)
    done = 0
    for system in np.flatnonzero(counts > 2 * root_size):
        shared = slice(ends[system] - counts[system], ends[system])
        yield weighted(slice(done, shared.start))
        yield _root_of_moments(columns, terms.index[:, shared], terms.weights[shared]), np.full(root_size, system)
        done = shared.stop
    yield weighted(slice(done, None))


def _root_of_moments(columns: Array, index: Array, weights: Array) -> Array:
    """Terms of one system enter only through their matrix of moments, so its root can stand for them."""
    values = columns.take(index, axis=2)
    slices, count, width, _ = values.shape
    values[:, :, :-1] -= values[:, :, -1:]  # Differences keep the digits that a smooth field needs.
    values *= np.sqrt(weights)
    values = values.reshape(slices, count * width, -1)
    moments = values @ values.mT
    scale = np.sqrt(np.einsum("sii->si", moments))[..., None]
    scale[scale == 0] = 1.0
    eigenvalues, vectors = np.linalg.eigh(moments / scale / scale.mT)
    root = (scale * vectors * np.sqrt(eigenvalues.clip(0))[:, None]).reshape(slices, count, width, -1)
    root[:, :, :-1] += root[:, :, -1:]
    return np.asarray(root.transpose(2, 1, 3, 0))


@dataclass(frozen=True, eq=False)
class _Whitened:
    """The data under one kernel and noise."""

    kernel: Kernel
    noise: NoiseVariances
    whitening: Whitening
    rows: Array
    grams: Array


class VecchiaLikelihood:
    """The likelihood of some groups of slices, under the engine's form of a kernel and estimates of the noise."""

    def __init__(self, conditionals: Conditionals, data: Sequence[Detrended], restricted: bool) -> None:
        self.conditionals = conditionals
        self.data = data
        self._restricted = restricted
        self._rows = TermRows.of(conditionals, data, condensed=True)
        self._first_rows = np.flatnonzero(np.diff(self._rows.system, prepend=-1))
        self._slices = sum(len(group.residuals) for group in data)
        self.terms = 0
        """How many were drawn, in all slices."""
        weights = []
        coefficients = 0
        for terms, group in zip(conditionals.terms, data, strict=True):
            slices = len(group.residuals)
            weights.append(np.bincount(terms.system, terms.weights * group.random[terms.index[-1]]) * slices)
            self.terms += len(terms.system) * slices
            coefficients += len(group.functions) * slices
        self._weights = np.concatenate(weights)
        """How many values each system stands for."""
        self.count: float = self._weights.sum() - (coefficients if restricted else 0)
        self.share: float = self.terms / self._weights.sum()
        """The share of all terms that were drawn."""
        self._latest: _Whitened | None = None

    def _whitened(self, kernel: Kernel, noise: NoiseVariances) -> _Whitened:
        """The latest is kept, since a search asks for the derivatives where it has just asked for the value."""
        if self._latest is None or self._latest.kernel is not kernel or self._latest.noise != noise:
            whitening = Whitening(self.conditionals, kernel, noise)
            is_singular = (whitening.precision == 0) & (whitening.systems.variances[-1] > 0)
            if is_singular.any():
                raise np.linalg.LinAlgError
            rows = self._rows.whitened(whitening)
            self._latest = _Whitened(kernel, noise, whitening, rows, self._grams(rows))
        return self._latest

    def _grams(self, columns: Array) -> Array:
        """Each slice's products of the columns. A function that a slice lacks gets a 1, and plays no part."""
        if self._slices == 1:
            grams = (columns @ columns.T)[None]
        else:
            grams = np.empty((self._slices, len(columns), len(columns)), order="F")
            for i, j in np.ndindex(grams.shape[1:]):
                grams[:, i, j] = np.bincount(self._rows.slice, columns[i] * columns[j], self._slices)
        diagonal = np.einsum("sii->si", grams)[:, :-1]
        diagonal += np.where(diagonal > 0, 1e-12 * diagonal, 1.0)
        return np.asarray(grams)

    def __call__(self, kernel: Kernel, noise: NoiseVariances) -> Deviance:
        whitened = self._whitened(kernel, noise)
        precision = whitened.whitening.precision
        log_determinant = -2 * float(self._weights @ np.log(np.where(precision == 0, 1.0, precision)))
        condition = float(_inverse_norms(whitened.whitening).max())
        if condition * self.conditionals.sites.size > _WELL_CONDITIONED:  # No eigenvalue exceeds the size.
            condition *= self._largest_eigenvalue(kernel)
        return deviance_of(whitened.grams, self.count, log_determinant, condition, self._restricted)

    def without_structure(self) -> Deviance:
        """Under independent values with equal variances."""
        return deviance_of(self._grams(self._rows.values[-1]), self.count, 0.0, 1.0, self._restricted)

    def trend(self, kernel: Kernel, noise: NoiseVariances) -> tuple[Array, Array]:
        """For each slice, the coefficients of the functions in the residuals, and their covariance."""
        grams = self._whitened(kernel, noise).grams
        covariance = np.linalg.inv(grams[:, :-1, :-1])
        return np.einsum("sij,sj->si", covariance, grams[:, :-1, -1]), covariance

    def derivatives(
        self, kernel: Kernel, noise: NoiseVariances, scale: float, others: Sequence[tuple[Kernel, NoiseVariances]]
    ) -> DevianceDerivatives:
        """Towards some nearby kernels and noises. The trend is at its best, so its own change adds nothing."""
        whitening = self._whitened(kernel, noise).whitening
        b = whitening.changes(others)
        gradient = np.einsum("kps,ks->p", b, self._factors_of_b(kernel, noise, scale))
        weighted = b * self._weights
        information = 2 * (weighted @ b.mT).sum(axis=0) - weighted[-1] @ b[-1].T
        worst_system = _inverse_norms(whitening).argmax()
        sill_ratios = np.divide([_total_sill(other) for other, _ in others], _total_sill(kernel))
        condition = np.log(sill_ratios) - b[-1, :, worst_system]
        return DevianceDerivatives(gradient, information, b[-1] @ self._weights, condition)

    def _factors_of_b(self, kernel: Kernel, noise: NoiseVariances, scale: float) -> Array:
        """What multiplies b in the change of −2ℓ: −2e L⁻¹z, plus e² + 1 in the last row, summed over a system."""
        whitened = self._whitened(kernel, noise)
        coefficients, covariance = self.trend(kernel, noise)
        to_residual = np.concatenate([-coefficients, np.ones((self._slices, 1))], axis=1)
        quadratic_form = to_residual[:, :, None] * to_residual[:, None] / scale
        if self._restricted:  # log det FᵀK⁻¹F changes as a sum of squares of the functions does.
            quadratic_form[:, :-1, :-1] += covariance
        if self._slices == 1:
            errors = quadratic_form[0] @ whitened.rows
        else:
            errors = np.einsum("nij,jn->in", quadratic_form[self._rows.slice], whitened.rows)
        products = np.einsum("kcn,cn->kn", self._rows.values, errors)
        if len(self._first_rows) != products.shape[1]:
            products = np.add.reduceat(products, self._first_rows, axis=1)
        factors = -2 * whitened.whitening.systems.whiten(products)
        factors[-1] = factors[-1] / 2 + self._weights  # The last entry of L⁻¹z is e itself.
        return factors

    @cached_property
    def _random_pairs(self) -> SitePairs:
        """Random pairs of sites, then the first of each with itself, then the second."""
        sites = self.data[0].observations.sites.without_covariates()
        predicted = self.conditionals.terms[0].index[-1]
        first, second = predicted[np.random.default_rng(0).integers(len(predicted), size=(2, _RANDOM_PAIRS))]
        left = np.concatenate([first, first, second])
        right = np.concatenate([second, first, second])
        return SitePairs(sites.take(left), sites.take(right))

    def _largest_eigenvalue(self, kernel: Kernel) -> float:
        """Of the correlation matrix, roughly: the mean sum of a row."""
        between, of_first, of_second = self._random_pairs.covariance(kernel.terms)[:-1].reshape(3, -1)
        deviations = np.sqrt(of_first * of_second)
        correlations = abs(between) / np.where(deviations > 0, deviations, 1.0)
        return 1 + self.data[0].observations.size * float(correlations.mean())


def _total_sill(kernel: Kernel) -> float:
    return sum(term.sill for term in kernel.terms)


def _inverse_norms(whitening: Whitening) -> Array:
    """For each system, about the norm of the inverse correlation matrix."""
    return np.asarray(np.einsum("ks,ks->s", abs(whitening.weights), np.sqrt(whitening.systems.variances)) ** 2)
