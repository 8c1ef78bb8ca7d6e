"""A Cholesky factor that knows how far it can be trusted."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from fieldblup.errors import SolverError
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import one_blas_thread

CURE = (
    "Observations are too close together for so smooth a kernel: add `noise`, shorten the length, or use a rougher "
    "kernel such as Matern32."
)
JITTERS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6)
"""The shares of the variance that are added to the diagonal in turn, until a matrix can be factorised."""
_ROUNDING_JITTERS = (0.0, *(10.0**power for power in range(-15, -5)))
"""The same in finer steps, from the size of rounding on."""
_SINGULAR = 1e16
"""The condition number at which double precision has no digit left."""
_INVERTIBLE = 1e8
"""The condition number up to which products with L⁻¹ stand in for solves, which are the more stable."""
_MANY_COLUMNS = 256
"""Below so many columns, or the order of the matrix, forming L⁻¹ does not pay."""
_BLOCK_ROWS = 128
"""The rows of L⁻¹ in one product. Blocks of rows can skip most of the zeros above the diagonal."""


def _threads_for(multiplications: int) -> AbstractContextManager[None]:
    """Hold BLAS to one thread for a job that is large enough to wake its threads, but too small to gain by them."""
    return one_blas_thread() if 2**12 < multiplications < 2**28 else nullcontext()


def jitter_caution(what: str, jitter: float) -> str:
    return f"The covariance {what} is ill-conditioned, so a jitter of {jitter:g} of the variance was added. {CURE}"


def rounded_cholesky(matrix: Array) -> Array:
    """The lower factor for a use that is checked afterwards, with no more jitter than rounding calls for."""
    for jitter in _ROUNDING_JITTERS:
        shifted = matrix.copy()
        if jitter:
            shifted.flat[:: len(matrix) + 1] += jitter * matrix.diagonal().max()
        lower, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
        if not failed:
            return np.asarray(lower)
    raise SolverError(f"The covariance of the observations is not positive definite. Check the kernel. {CURE}")


class Cholesky:
    """The factor of a covariance matrix, scaled to a unit diagonal.

    A functional without variance is given a variance of 1 here; `Blup` treats it as a constraint on the trend.
    The matrix is built by a function, so that it can be overwritten and yet built again with a jitter.
    """

    def __init__(self, build: Callable[[], Array], what: str) -> None:
        for jitter in JITTERS:
            matrix = build()
            diagonal = matrix.diagonal().copy()
            self.scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
            matrix /= self.scale
            matrix /= self.scale[:, None]
            np.fill_diagonal(matrix, 1 + jitter)
            norm = lapack.dlange("1", matrix.T)
            with _threads_for(len(matrix) ** 3):
                self.lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            reciprocal = 0.0 if failed else lapack.dpocon(self.lower, norm, "L")[0]
            self.condition = 1 / max(reciprocal, 1e-300)
            if self.condition < _SINGULAR and np.isfinite(norm):
                break
        else:
            raise SolverError(f"The covariance {what} is not positive definite. Check the kernel. {CURE}")
        self.cautions = [jitter_caution(what, jitter)] if jitter else []

    def is_inverted_for(self, count: int) -> bool:
        """Whether so many columns are whitened by products with L⁻¹, which threads can share, or else by solves."""
        return count >= max(_MANY_COLUMNS, len(self.scale)) and self.condition <= _INVERTIBLE

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times the columns."""
        scaled = columns / self.scale[:, None]
        with _threads_for(len(scaled) * scaled.size):
            if scaled.flags.f_contiguous:
                return np.asarray(blas.dtrsm(1.0, self.lower, scaled, lower=True, overwrite_b=True))
            return np.asarray(blas.dtrsm(1.0, self.lower, scaled.T, side=1, lower=True, trans_a=1, overwrite_b=True).T)

    def squared_norms(self, columns: Array, many: bool = False) -> Array:
        """cᵀK⁻¹c for each column. Pass `many` if they are a part of a job for which `is_inverted_for` holds."""
        many = many or self.is_inverted_for(columns.shape[1])
        with _threads_for(len(columns) * columns.size):
            parts = self._white_rows(columns) if many else [self.whiten(columns)]
            return np.asarray(sum(np.einsum("ij,ij->j", white, white) for white in parts))

    def _white_rows(self, columns: Array) -> Iterator[Array]:
        """L⁻¹ times the columns, a block of rows at a time."""
        for start in range(0, len(columns), _BLOCK_ROWS):
            stop = start + _BLOCK_ROWS
            yield self.inverse_root[start:stop, :stop] @ columns[:stop]

    @cached_property
    def inverse_root(self) -> Array:
        """L⁻¹."""
        with _threads_for(len(self.lower) ** 3):
            root = lapack.dtrtri(self.lower, lower=True)[0]
        root /= self.scale
        return np.asarray(root)

    def unwhiten(self, white: Array) -> Array:
        """L⁻ᵀ times the columns."""
        with _threads_for(len(white) * white.size):
            return np.asarray(blas.dtrsm(1.0, self.lower, white, lower=True, trans_a=1) / self.scale[:, None])

    def solve(self, columns: Array) -> Array:
        """K⁻¹ times the columns."""
        return self.unwhiten(self.whiten(columns))

    @cached_property
    def inverse(self) -> Array:
        """K⁻¹."""
        inverse = lapack.dpotri(self.lower, lower=True)[0]  # which fills the lower triangle only
        inverse += np.tril(inverse, -1).T
        inverse /= self.scale
        inverse /= self.scale[:, None]
        return np.asarray(inverse.T)

    def inverse_diagonal(self) -> Array:
        return np.asarray(np.einsum("ij,ij->j", self.inverse_root, self.inverse_root))

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.lower.diagonal() * self.scale).sum())
