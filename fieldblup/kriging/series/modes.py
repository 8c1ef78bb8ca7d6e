"""The precision Q = K⁻¹ of a series without gaps, from one eigendecomposition in space and one in time.

With C = UΛUᵀ, and V such that VᵀT₁V and VᵀT₂V are both diagonal, T₁ ⊗ C + T₂ ⊗ I is a diagonal d in the modes VᵀYU of
a grid Y. A signal that all sites share has the rank of the time axis, and a fixed pattern with a kernel of its own
that of the sites. Both enter by Woodbury's identity.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from fieldblup.errors import SolverError
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE
from fieldblup.linalg.tensors import CACHED, blocks

_SINGLE_RANGE = 1e9
"""V may be so many times larger or smaller than 1 in single precision, where up to its fourth powers occur."""


class Modes:
    """Grids have the shape (rows, times, sites).

    In the modes, Q = 1/d − NFᵀFNᵀ. The columns of N are weights with a variance of 1 under d: for each mode in time,
    those that estimate the sites' common level; and with a pattern, for each mode in space, those that estimate its
    mean over time.
    """

    def __init__(self, temporal: Sequence[Array], spectrum: Array, vectors: Array, pattern: Array | None) -> None:
        """From T₁, T₂ with the noise, and T₃, from Λ and U, and from A."""
        correlated, per_site, shared = temporal
        spectrum = spectrum.clip(0)
        metric = per_site + np.median(spectrum) * correlated  # T₂ alone may be nearly singular
        try:
            of_correlated, self._time = scipy.linalg.eigh(correlated, metric, check_finite=False)
        except np.linalg.LinAlgError as error:
            raise SolverError(f"The covariance along time is singular. {CURE}") from error
        self._space = np.ascontiguousarray(vectors)
        of_per_site = (self._time * (per_site @ self._time)).sum(axis=0)
        variances = np.outer(of_correlated.clip(0), spectrum) + of_per_site[:, None]
        if not (variances > 0).all():
            raise SolverError(f"The covariance of the series is singular. {CURE}")
        self.shape = variances.shape
        self.condition = float(variances.max() / variances.min())
        self._precisions = 1 / variances

        self._level_weights, scales = _estimators(self._precisions, vectors.sum(axis=0))
        self._level_at_sites = vectors @ self._level_weights.T
        root = _root(self._time.T @ shared @ self._time, scales)
        self._mean_weights: Array | None = None
        if pattern is None:  # The estimates are independent, and the rows of the root are orthogonal already.
            gains = (root**2).sum(axis=1)
        else:
            weights, scales = _estimators(self._precisions.T, self._time.sum(axis=0))
            self._mean_weights = weights.T
            cross = self._level_weights * weights.T * variances
            of_estimates = np.block([[np.eye(len(shared)), cross], [cross.T, np.eye(len(vectors))]])
            root = scipy.linalg.block_diag(root, _root(vectors.T @ pattern @ vectors, scales))
            gains, rotation = np.linalg.eigh(root @ of_estimates @ root.T)
            root = rotation.T @ root
        self._spreads = np.sqrt(1 + gains.clip(0))
        self._low_rank = np.ascontiguousarray(root) / self._spreads[:, None]
        """F."""
        in_modes = np.log(variances).sum() + 2 * np.log(self._spreads).sum()
        self.log_determinant = float(in_modes - 2 * len(vectors) * np.linalg.slogdet(self._time)[1])

    def single(self) -> Modes:
        """The same in single precision, at half the cost, if its range suffices."""
        if not 1 / _SINGLE_RANGE < abs(self._time).max() < _SINGLE_RANGE:
            return self
        single = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(single, name, value.astype(np.float32))
        return single

    @property
    def norm(self) -> float:
        """About the largest eigenvalue of Q within one step."""
        return float((self._time**2 @ self._precisions).max())

    @property
    def dtype(self) -> np.dtype:
        return self._space.dtype

    def _to_modes(self, grids: Array) -> Array:
        return np.asarray(self._time.T @ (grids.reshape(-1, self.shape[1]) @ self._space).reshape(grids.shape))

    def _from_modes(self, modes: Array) -> Array:
        return np.asarray(self._time @ (modes.reshape(-1, self.shape[1]) @ self._space.T).reshape(modes.shape))

    def _correction(self, modes: Array, shares: Array | float = 1.0) -> Array:
        """NFᵀ diag(shares) FNᵀ times some modes."""
        estimates = np.vecdot(modes, self._level_weights)
        if self._mean_weights is not None:
            estimates = np.concatenate([estimates, np.einsum("rts,ts->rs", modes, self._mean_weights)], axis=1)
        coefficients = (estimates @ self._low_rank.T * shares) @ self._low_rank
        levels, means = np.split(coefficients, self.shape[:1], axis=1)
        out: Array = levels[..., None] * self._level_weights
        return out if self._mean_weights is None else out + means[:, None] * self._mean_weights

    def solve(self, grids: Array) -> Array:
        """QY."""
        out = np.empty(grids.shape, dtype=self.dtype)
        for run in blocks(len(grids), self._precisions.size, CACHED):
            modes = self._to_modes(grids[run])
            correction = self._correction(modes)
            modes *= self._precisions
            modes -= correction
            out[run] = self._from_modes(modes)
        return out

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Grids whose covariance is Q."""
        grids = rng.standard_normal((count, *self.shape), dtype=np.float32).astype(self.dtype, copy=False)
        roots = np.sqrt(self._precisions)
        shares = self._spreads / (1 + self._spreads)  # with these, the correction is that of a square root of Q
        for run in blocks(count, roots.size, CACHED):
            grids[run] = self._from_modes(grids[run] * roots - self._correction(grids[run] / roots, shares))
        return grids

    def at(self, times: Array, sites: Array) -> Array:
        """The lower triangle of Q on some cells, whose times ascend."""
        steps, starts, step_of_cell = np.unique(times, return_index=True, return_inverse=True)
        time = self._time[steps]
        space = self._space[sites]
        if len(steps) == 1:  # a symmetric product takes half the time
            root = space * np.sqrt(time**2 @ self._precisions)
            out: Array = root @ root.T
        else:
            out = np.zeros((len(times), len(times)), dtype=self.dtype)
            for k, (start, stop) in enumerate(itertools.pairwise([*starts, len(times)])):
                with_earlier = time[: k + 1] @ (time[k, :, None] * self._precisions)  # (steps, modes in space)
                out[start:stop, :stop] = space[start:stop] @ (space[:stop] * with_earlier[step_of_cell[:stop]]).T
        estimates = time[step_of_cell] * self._level_at_sites[sites]
        if self._mean_weights is not None:
            estimates = np.concatenate([estimates, (time @ self._mean_weights)[step_of_cell] * space], axis=1)
        low_rank = estimates @ self._low_rank.T
        out -= low_rank @ low_rank.T
        return out

    def explained(self, temporal: Sequence[Array], spatial: Sequence[Array]) -> Array:
        """kᵀQk for a grid of targets, where k = Σ temporal ⊗ spatial and each factor has a row for each target."""
        times = [factor @ self._time for factor in temporal]
        sites = [factor @ self._space for factor in spatial]
        out = np.zeros((len(times[0]), len(sites[0])))
        for p, q in itertools.combinations_with_replacement(range(len(times)), 2):
            of_pair = np.linalg.multi_dot([times[p] * times[q], self._precisions, (sites[p] * sites[q]).T])
            out += of_pair if p == q else 2 * of_pair
        # Each term's part of Nᵀk is a factor (times, estimates) times a factor (estimates, sites).
        terms = []
        for in_time, in_space in zip(times, sites, strict=True):
            by_time = in_time
            by_site = self._level_weights @ in_space.T
            if self._mean_weights is not None:
                by_time = np.concatenate([by_time, in_time @ self._mean_weights], axis=1)
                by_site = np.concatenate([by_site, in_space.T])
            terms.append((by_time, by_site))
        for run in blocks(len(out), len(self._low_rank) * out.shape[1], 2**18):
            low_rank = self._low_rank @ sum(by_time[run, :, None] * by_site for by_time, by_site in terms)
            out[run] -= np.einsum("tks,tks->ts", low_rank, low_rank)
        return out


def _estimators(precisions: Array, ones: Array) -> tuple[Array, Array]:
    """For each row, the weights that estimate a multiple of `ones` in units of its error, and 1 over that error."""
    scales = np.sqrt(precisions @ ones**2)
    return precisions * ones / scales[:, None], scales


def _root(covariance: Array, scales: Array) -> Array:
    """R, such that RᵀR is the covariance in those units."""
    spectrum, vectors = np.linalg.eigh(scales[:, None] * covariance * scales)
    return np.asarray((vectors * np.sqrt(spectrum.clip(0))).T)
