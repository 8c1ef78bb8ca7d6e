"""Vecchia's likelihood, in which each observation is conditioned on a few earlier ones, and its derivatives.

With L the Cholesky factor of a term's system, whose last row is the observation, w = L⁻ᵀe its weights and
b = L⁻¹ dK w, the conditional variance changes by d log v = b_last, the squared error of values z by
d e² = −2e bᵀL⁻¹z + e² b_last, and the expected second derivative of −2ℓ is 2bᵀb − b_last².
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldblup.fitting.likelihood import Detrended, Deviance, deviance_of
from fieldblup.kriging.near.conditionals import Conditionals, Noise, Whitening
from fieldblup.kriging.near.pair_table import SitePairs
from fieldblup.kriging.near.terms import Terms
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel

_PAIRS = 500
"""Random pairs from which the largest eigenvalue is estimated."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The data of some conditionals, with a row for each term and slice, in the order of the systems."""

    values: Array
    """Of shape (width, functions + 1, rows): the trend's functions, and last the residuals."""
    system: Array
    slice: Array

    @classmethod
    def of(cls, conditionals: Conditionals, data: Sequence[Detrended], condensed: bool) -> Rows:
        """`condensed` rows are weighted, and have the same sums of products as the terms, but may be far fewer."""
        count, first, parts = max(len(one.functions) for one in data), 0, []
        for terms, one, start in zip(conditionals.terms, data, conditionals.starts, strict=False):
            columns = np.zeros((len(one.residuals), count + 1, one.observations.size + 1))
            columns[:, : len(one.functions), :-1], columns[:, -1, :-1] = one.functions, one.residuals
            for values, system in (
                _condensed(terms, columns) if condensed else [(_at(columns, terms.index), terms.system)]
            ):
                slices = np.tile(first + np.arange(len(columns)), len(system))
                parts.append((values.reshape(*values.shape[:2], -1), np.repeat(start + system, len(columns)), slices))
            first += len(columns)
        return cls(*(np.concatenate(side, axis=-1) for side in zip(*parts, strict=True)))

    def whitened(self, whitening: Whitening) -> Array:
        """Each column's error of prediction over its standard error: (functions + 1, rows)."""
        weights = whitening.weights
        weights = weights if weights.shape[1] == len(self.system) else weights.take(self.system, axis=1)
        return np.asarray(np.einsum("kcn,kn->cn", self.values, weights))


def _at(columns: Array, index: Array) -> Array:
    """(width, columns, terms, slices). The columns end in a 0, which is what −1 picks."""
    return np.asarray(columns.take(index, axis=2).transpose(2, 1, 3, 0))


def _condensed(terms: Terms, columns: Array) -> list[tuple[Array, Array]]:
    """Many terms of one system enter only through their matrix of moments, so its root can stand for them."""
    sizes, (slices, count, _), width = np.bincount(terms.system), columns.shape, len(terms.index)
    ends, out, done = np.cumsum(sizes), [], 0
    for system in [*np.flatnonzero(sizes > 2 * width * count), None]:
        plain = slice(done, len(terms.system) if system is None else ends[system] - sizes[system])
        out.append((_at(columns, terms.index[:, plain]) * np.sqrt(terms.weights[plain, None]), terms.system[plain]))
        if system is not None:
            many, done = slice(plain.stop, ends[system]), ends[system]
            values = columns.take(terms.index[:, many], axis=2)
            values[:, :, :-1] -= values[:, :, -1:]  # differences keep the digits that a smooth field needs
            values *= np.sqrt(terms.weights[many])
            values = values.reshape(slices, count * width, -1)
            moments = values @ values.mT
            scale = np.sqrt(np.einsum("sii->si", moments))[..., None]
            scale[scale == 0] = 1.0
            eigenvalues, vectors = np.linalg.eigh(moments / scale / scale.mT)
            root = (scale * vectors * np.sqrt(eigenvalues.clip(0))[:, None]).reshape(slices, count, width, -1)
            root[:, :, :-1] += root[:, :, -1:]
            out.append((root.transpose(2, 1, 3, 0), np.full(count * width, system)))
    return out


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of −2ℓ, along some changes of the covariance."""

    gradient: Array
    information: Array
    """The expected second derivatives."""
    mixed: Array
    """Those between each change and the logarithm of a common scale."""
    condition: Array
    """The gradient of the logarithm of the condition number, roughly."""


class Vecchia:
    """The likelihood of some groups of slices, under the engine's form of a kernel and estimates of the noise."""

    def __init__(self, conditionals: Conditionals, data: Sequence[Detrended], restricted: bool) -> None:
        self.conditionals, self.data, self._restricted = conditionals, data, restricted
        self._rows = Rows.of(conditionals, data, condensed=True)
        pairs = list(zip(conditionals.terms, data, strict=True))
        self._weights = np.concatenate(
            [np.bincount(t.system, t.weights * one.random[t.index[-1]]) * len(one.residuals) for t, one in pairs]
        )
        self._firsts = np.flatnonzero(np.diff(self._rows.system, prepend=-1))
        self._slices = sum(len(one.residuals) for one in data)
        self.count = self._weights.sum() - restricted * sum(len(one.functions) * len(one.residuals) for one in data)
        self.terms = sum(len(terms.system) * len(one.residuals) for terms, one in pairs)
        self.share = self.terms / self._weights.sum()
        """The share of all terms that were drawn."""
        self._latest: tuple[Kernel, Noise, Whitening, Array, Array] | None = None

    def _grams(self, white: Array) -> Array:
        """Each slice's products of the columns. A function that a slice lacks gets a 1, and plays no part."""
        if self._slices == 1:
            grams = (white @ white.T)[None]
        else:
            grams = np.array([[np.bincount(self._rows.slice, a * b, self._slices) for b in white] for a in white]).T
        diagonal = np.einsum("sii->si", grams)[:, :-1]
        diagonal += np.where(diagonal > 0, 1e-12 * diagonal, 1.0)
        return np.asarray(grams)

    def _state(self, kernel: Kernel, noise: Noise) -> tuple[Whitening, Array, Array]:
        if self._latest is None or self._latest[0] is not kernel or self._latest[1] != noise:
            whitening = Whitening(self.conditionals, kernel, noise)
            if ((whitening.precision == 0) & (whitening.systems.variances[-1] > 0)).any():
                raise np.linalg.LinAlgError
            white = self._rows.whitened(whitening)
            self._latest = kernel, noise, whitening, white, self._grams(white)
        return self._latest[2:]

    def __call__(self, kernel: Kernel, noise: Noise) -> Deviance:
        whitening, _, grams = self._state(kernel, noise)
        logs = -2 * float(self._weights @ np.log(whitening.precision + (whitening.precision == 0)))
        inverse = float(_amplification(whitening).max())
        largest = self._largest_eigenvalue(kernel) if inverse * self.conditionals.sites.size > 1e8 else 1.0
        return deviance_of(grams, self.count, logs, inverse * largest, self._restricted)

    def without_structure(self) -> Deviance:
        """Under independent values with equal variances."""
        return deviance_of(self._grams(self._rows.values[-1]), self.count, 0.0, 1.0, self._restricted)

    def trend(self, kernel: Kernel, noise: Noise) -> tuple[Array, Array]:
        """For each slice, the coefficients of the functions in the residuals, and their covariance."""
        grams = self._state(kernel, noise)[2]
        covariance = np.linalg.inv(grams[:, :-1, :-1])
        return np.einsum("sij,sj->si", covariance, grams[:, :-1, -1]), covariance

    def derivatives(
        self, kernel: Kernel, noise: Noise, scale: float, others: Sequence[tuple[Kernel, Noise]]
    ) -> Derivatives:
        """Towards some nearby kernels and noises. The trend is at its best, so its own change adds nothing."""
        (whitening, white, _), (coefficients, covariance) = self._state(kernel, noise), self.trend(kernel, noise)
        residual = np.concatenate([-coefficients, np.ones((self._slices, 1))], axis=1)
        form = residual[:, :, None] * residual[:, None] / scale
        form[:, :-1, :-1] += self._restricted * covariance
        pulled = form[0] @ white if self._slices == 1 else np.einsum("nij,jn->in", form[self._rows.slice], white)
        mixed = np.einsum("kcn,cn->kn", self._rows.values, pulled)
        mixed = mixed if len(self._firsts) == mixed.shape[1] else np.add.reduceat(mixed, self._firsts, axis=1)
        mixed = -2 * whitening.systems.whiten(mixed)
        mixed[-1] = mixed[-1] / 2 + self._weights
        changes = whitening.changes(others)
        weighted, last = changes * self._weights, changes[-1]
        information = 2 * (weighted @ changes.mT).sum(axis=0) - weighted[-1] @ last.T
        worst = _amplification(whitening).argmax()
        sills = [sum(term.sill for term in one.terms) for one in (kernel, *(other for other, _ in others))]
        condition = np.log(np.divide(sills[1:], sills[0])) - last[:, worst]
        return Derivatives(np.einsum("kps,ks->p", changes, mixed), information, last @ self._weights, condition)

    @cached_property
    def _random_pairs(self) -> SitePairs:
        """Random pairs of sites, then the first of each with itself, then the second."""
        sites, rows = self.data[0].observations.sites, self.conditionals.terms[0].index[-1]
        a, b = rows[np.random.default_rng(0).integers(len(rows), size=(2, _PAIRS))]
        return SitePairs(*(sites.select(sites.names).take(np.concatenate(side)) for side in ((a, a, b), (b, a, b))))

    def _largest_eigenvalue(self, kernel: Kernel) -> float:
        """Of the correlation matrix, roughly: the mean sum of a row."""
        cross, first, second = self._random_pairs.covariance(kernel.terms)[:-1].reshape(3, -1)
        sizes = np.sqrt(first * second)
        return 1 + self.data[0].observations.size * float((abs(cross) / np.where(sizes > 0, sizes, 1.0)).mean())


def _amplification(whitening: Whitening) -> Array:
    """For each system, about the norm of the inverse correlation matrix."""
    return np.asarray(np.einsum("ks,ks->s", abs(whitening.weights), np.sqrt(whitening.systems.variances)) ** 2)
