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


class Modes:
    """Grids have the shape (rows, times, sites)."""

    def __init__(self, temporal: Sequence[Array], spectrum: Array, vectors: Array, pattern: Array | None) -> None:
        """From T₁, T₂ with the noise, and T₃, from Λ and U, and from A."""
        correlated, own, shared = temporal
        spectrum = spectrum.clip(0)
        metric = own + np.median(spectrum) * correlated  # T₂ alone may be nearly singular
        try:
            sills, self._time = scipy.linalg.eigh(correlated, metric, check_finite=False)
        except np.linalg.LinAlgError as error:
            raise SolverError(f"The covariance along time is singular. {CURE}") from error
        self._space = np.ascontiguousarray(vectors)
        variances = np.outer(sills.clip(0), spectrum) + (self._time * (own @ self._time)).sum(axis=0)[:, None]
        if not (variances > 0).all():
            raise SolverError(f"The covariance of the series is singular. {CURE}")
        self.shape, self._precisions = variances.shape, 1 / variances
        self.condition = float(variances.max() / variances.min())
        self._level, sizes = _weights(self._precisions, vectors.sum(axis=0))
        """For each mode in time, the weights that estimate the sites' common level, with a variance of 1."""
        root, overlap = _root(self._time.T @ shared @ self._time, sizes), np.eye(len(shared))
        self._mean: Array | None = None
        """The same for each mode in space and its mean over time, if there is a pattern."""
        if pattern is not None:
            weights, sizes = _weights(self._precisions.T, self._time.sum(axis=0))
            self._mean, cross = weights.T, self._level * weights.T * variances
            root = scipy.linalg.block_diag(root, _root(vectors.T @ pattern @ vectors, sizes))
            overlap = np.block([[overlap, cross], [cross.T, np.eye(len(vectors))]])
        gains, turn = ((root**2).sum(axis=1), overlap) if pattern is None else np.linalg.eigh(root @ overlap @ root.T)
        self._spreads = np.sqrt(1 + gains.clip(0))
        self._low_rank = turn.T @ root / self._spreads[:, None]
        """F, such that Q in the modes is 1/d − NFᵀFNᵀ, where N has those weights as its columns."""
        self._level_at_sites = vectors @ self._level.T
        logs = np.log(variances).sum() + 2 * np.log(self._spreads).sum()
        self.log_determinant = float(logs - 2 * len(vectors) * np.linalg.slogdet(self._time)[1])

    def single(self) -> Modes:
        """The same in single precision, at half the cost, if its range suffices."""
        if not 1e-9 < abs(self._time).max() < 1e9:
            return self
        other = copy.copy(self)
        vars(other).update({k: v.astype(np.float32) for k, v in vars(self).items() if isinstance(v, np.ndarray)})
        return other

    @property
    def norm(self) -> float:
        """About the largest eigenvalue of Q within one step."""
        return float((self._time**2 @ self._precisions).max())

    @property
    def dtype(self) -> np.dtype:
        return self._space.dtype

    def _back(self, modes: Array) -> Array:
        return np.asarray(self._time @ (modes.reshape(-1, self.shape[1]) @ self._space.T).reshape(modes.shape))

    def _correction(self, modes: Array, shares: Array | float = 1.0) -> Array:
        """NFᵀ diag(shares) FNᵀ times some modes."""
        estimates = np.vecdot(modes, self._level)
        if self._mean is not None:
            estimates = np.concatenate([estimates, np.einsum("rts,ts->rs", modes, self._mean)], axis=1)
        levels, means = np.split(estimates @ self._low_rank.T * shares @ self._low_rank, self.shape[:1], axis=1)
        out: Array = levels[..., None] * self._level
        return out if self._mean is None else out + means[:, None] * self._mean

    def solve(self, grids: Array) -> Array:
        """QY."""
        out = np.empty(grids.shape, dtype=self.dtype)
        for run in blocks(len(grids), self._precisions.size, CACHED):
            modes = self._time.T @ (grids[run].reshape(-1, self.shape[1]) @ self._space).reshape(-1, *self.shape)
            correction = self._correction(modes)
            modes *= self._precisions
            modes -= correction
            out[run] = self._back(modes)
        return out

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Grids whose covariance is Q."""
        grids, roots = rng.standard_normal((count, *self.shape), dtype=np.float32), np.sqrt(self._precisions)
        grids, shares = grids.astype(self.dtype, copy=False), self._spreads / (1 + self._spreads)
        for run in blocks(count, roots.size, CACHED):
            grids[run] = self._back(grids[run] * roots - self._correction(grids[run] / roots, shares))
        return grids

    def at(self, times: Array, sites: Array) -> Array:
        """The lower triangle of Q on some cells, whose times ascend."""
        steps, starts, index = np.unique(times, return_index=True, return_inverse=True)
        time, space = self._time[steps], self._space[sites]
        if len(steps) == 1:  # a symmetric product takes half the time
            root = space * np.sqrt(time**2 @ self._precisions)
            out: Array = root @ root.T
        else:
            out = np.zeros((len(times),) * 2, dtype=self.dtype)
            for k, (start, stop) in enumerate(itertools.pairwise([*starts, len(times)])):
                by_mode = time[: k + 1] @ (time[k, :, None] * self._precisions)
                out[start:stop, :stop] = space[start:stop] @ (space[:stop] * by_mode[index[:stop]]).T
        estimates = time[index] * self._level_at_sites[sites]
        if self._mean is not None:
            estimates = np.concatenate([estimates, (time @ self._mean)[index] * space], axis=1)
        shared = estimates @ self._low_rank.T
        out -= shared @ shared.T
        return out

    def explained(self, temporal: Sequence[Array], spatial: Sequence[Array]) -> Array:
        """kᵀQk for a grid of targets, where k = Σ temporal ⊗ spatial and each factor has a row for each target."""
        times, sites = [one @ self._time for one in temporal], [one @ self._space for one in spatial]
        out = np.zeros((len(times[0]), len(sites[0])))
        for p, q in itertools.combinations_with_replacement(range(len(times)), 2):
            out += (1 + (p != q)) * np.linalg.multi_dot(
                [times[p] * times[q], self._precisions, (sites[p] * sites[q]).T]
            )
        left, right = list(times), [self._level @ one.T for one in sites]
        if self._mean is not None:
            left = [np.concatenate([one, one @ self._mean], axis=1) for one in times]
            right = [np.concatenate([level, one.T]) for level, one in zip(right, sites, strict=True)]
        for run in blocks(len(out), right[0].size, 2**18):
            shared = self._low_rank @ sum(a[run, :, None] * b for a, b in zip(left, right, strict=True))
            out[run] -= np.einsum("tks,tks->ts", shared, shared)
        return out


def _weights(precisions: Array, ones: Array) -> tuple[Array, Array]:
    """For each row, the weights that estimate a multiple of `ones` in units of its error, and 1 over that error."""
    sizes = np.sqrt(precisions @ ones**2)
    return precisions * ones / sizes[:, None], sizes


def _root(covariance: Array, sizes: Array) -> Array:
    """R, such that RᵀR is the covariance in those units."""
    spectrum, vectors = np.linalg.eigh(sizes[:, None] * covariance * sizes)
    return np.asarray((vectors * np.sqrt(spectrum.clip(0))).T)
