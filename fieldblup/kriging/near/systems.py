"""The small kriging systems on an index of neighbourhoods, built and factored all at once.

The index has the shape (neighbours, systems), with −1 for no neighbour. The systems lie along the last dimension of
every array, so that each step of a factorisation is one NumPy call.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from fieldblup.kriging.near.pair_table import PairTable
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.batched import REDUNDANT, BatchedCholesky
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_COLUMNS_AT_ONCE = 4
"""Columns for each call of the kernel. More would mean fewer calls, but more wasted entries above the diagonal."""


def noise_at(noise: Array, index: Array) -> Array:
    """The noise of some observations, from that of all. A single variance stays one."""
    return np.asarray(noise[index]) if noise.ndim else noise


class Systems(BatchedCholesky):
    """The Cholesky factor L of the covariance matrix of each neighbourhood among some flat `sites`.

    The `noise` broadcasts to the index. A caller that factors one index under many kernels gives its `table`.
    """

    def __init__(
        self,
        kernel: Kernel,
        sites: Sites,
        index: Array,
        noise: Array,
        table: PairTable | None = None,
        redundant: float = REDUNDANT,
    ) -> None:
        self.kernel = kernel
        self._all_sites = sites.without_covariates()
        self._index = index
        columns = self._columns() if table is None else table.columns(kernel)
        size, systems = index.shape
        super().__init__(_with_noise(columns, index, noise), size, systems, redundant)

    @cached_property
    def sites(self) -> Sites:
        """The neighbours, in the shape of the index."""
        return self._all_sites.take(self._index)

    def _columns(self) -> Iterator[Array]:
        """Each column of all matrices from the diagonal down, by the way that evaluates the kernel less often."""
        places, used = pd.factorize(self._index.ravel())
        entries = len(self._index) * self._index.size
        if 3 * len(used) ** 2 < entries:  # Targets that lie close together share most of their neighbours.
            return self._from_one_matrix(self._all_sites.take(used), places.reshape(self._index.shape))
        return self._pair_by_pair()

    def _from_one_matrix(self, used: Sites, places: Array) -> Iterator[Array]:
        matrix = used.covariance(self.kernel, used)
        for j, place in enumerate(places):
            yield matrix.take(places[j:] + len(matrix) * place)

    def _pair_by_pair(self) -> Iterator[Array]:
        for first in range(0, len(self._index), _COLUMNS_AT_ONCE):
            of_rows = self.sites.take(np.s_[None, first:])
            of_columns = self.sites.take(np.s_[first : first + _COLUMNS_AT_ONCE, None])
            for above_diagonal, column in enumerate(self.kernel.covariance(of_rows, of_columns)):
                yield column[above_diagonal:]

    def cross(self, target: Sites) -> Array:
        """L⁻¹k, where k holds the covariances of the neighbours with targets of shape (…, systems)."""
        shape = (len(self._index), *(1,) * (len(target.shape) - 1), -1)
        neighbours = self.sites.map(lambda array: array.reshape(shape))
        return self.whiten(self.kernel.covariance(neighbours, target.padded(before=1)))

    def simple_weights(self, target: Sites) -> Array:
        """K⁻¹k, the weights of simple kriging."""
        return self.unwhiten(self.cross(target))


def explained_on_grid(kernel: Kernel, sites: Sites, grid: EvenGrid, index: Array, targets: Sites) -> Array:
    """kᵀK⁻¹k for targets of shape (members, systems), where the sites lie on an even grid and no neighbour is missing.

    This is quicker than `Systems`: the covariances come from the grid's table, and LAPACK factors them. But it cannot
    leave out a redundant neighbour, and raises LinAlgError. L⁻¹k is the last rows of the factor of K bordered by k,
    whatever makes the corner positive definite.
    """
    neighbours = len(index)
    members, systems = targets.shape
    codes = grid.observed_codes[index.T]
    target_codes = grid.codes_at(targets)
    if target_codes is None:
        cross = kernel.covariance(targets.padded(after=1), sites.take(index.T[None])).swapaxes(0, 1)
    else:
        cross = grid.with_nodes(target_codes.T, codes)
    size = neighbours + members
    bordered = np.zeros((systems, size, size))
    bordered[:, :neighbours, :neighbours] = grid.between(codes, codes)
    bordered[:, neighbours:, :neighbours] = cross
    corner = np.arange(neighbours, size)
    bordered[:, corner, corner] = 2 * members * targets.variance(kernel).max()
    white = np.linalg.cholesky(bordered)[:, neighbours:, :neighbours]
    return np.asarray(np.vecdot(white, white).T)


def _with_noise(columns: Iterable[Array], index: Array, noise: Array) -> Iterator[Array]:
    """Add the noise to the diagonal. That of a missing neighbour becomes 0, so that its row is left out."""
    present = index >= 0
    is_complete = np.asarray(present.all(axis=1))
    noise = np.broadcast_to(noise, index.shape)
    for j, column in enumerate(columns):
        diagonal = column[0]
        diagonal += noise[j]
        if not is_complete[j]:
            diagonal *= present[j]
        yield column
