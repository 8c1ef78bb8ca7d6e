"""Sums over the fine cells that divide a region, for targets on the same lattice: an even grid, or such cells.

Every covariance is then an entry of one table of lags, which all regions on that lattice share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from fieldblup.kriging.operators.base import CovarianceOperator
from fieldblup.kriging.operators.lags import VALUE, Kind, Lagged, kind_of, shifts_along
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import contract, dimensions_of, is_grid
from fieldblup.linalg.threads import LARGE, for_each, one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Sum, Term

_NEAR = 12
"""The steps to each side within which `CellConvolution` takes the means over cells by quadrature."""
_LONGEST = 1024
"""The lag from which `CellProducts` leaves the choice between matrices and the FFT to the general operators."""
_PRODUCT_DIGITS, _CONVOLUTION_DIGITS = 9, 5
"""The decimals, in steps, to which targets must lie on the lattice. The convolution is approximate in any case."""


class _Axis(NamedTuple):
    """One axis of the lattice. The targets lie `phase` steps beyond the centres of its cells."""

    name: str
    step: float
    phase: float


@dataclass(frozen=True)
class _CellLags:
    """All that a table of lags depends on, so that it can be the table's key."""

    kernel: Kernel
    axes: tuple[_Axis, ...]
    """In the order of the source's dimensions."""
    targets_are_cells: bool

    def lagged(self, kernel: Kernel, axes: Sequence[_Axis]) -> Lagged:
        """The covariance of a target with a cell, under the kernel or its factors along some axes."""
        cells = [Kind(0, axis.step) for axis in axes]
        targets = cells if self.targets_are_cells else [VALUE] * len(axes)
        return Lagged(kernel, {axis.name: axis.step for axis in axes}, targets, cells)


def _on_lattice(kernel: Kernel, source: Sites, target: Sites, digits: int) -> tuple[_CellLags, list[Array]] | None:
    """The lags, and along each axis the whole steps from the first cell to each target.

    None unless the kernel depends on lags in the plane alone, and the targets are values or cells on the lattice.
    """
    names = sorted(source.names, key=lambda name: dimensions_of([source[name].at.shape]))
    if [dimensions_of([source[name].at.shape]) for name in names] != [[0], [1]]:
        return None
    if any(factor.wraps for factor in kernel.factors) or not all(shifts_along(kernel, name) for name in names):
        return None
    if not is_grid([target[name].at.shape for name in names]):
        return None
    steps = [float(source[name].width.max()) for name in names]
    kinds = [kind_of(target[name]) for name in names]
    are_cells = kinds == [Kind(0, step) for step in steps]
    if not are_cells and kinds != [VALUE, VALUE]:
        return None
    axes = []
    places = []
    for name, step in zip(names, steps, strict=True):
        lags = (target[name].at - source[name].at.flat[0]) / step
        phase = round(float(lags.flat[0]), digits) % 1
        place = np.round(lags - phase).astype(int)
        if abs(lags - place - phase).max() > 0.1**digits:
            return None
        axes.append(_Axis(name, step, phase))
        places.append(place)
    return _CellLags(kernel, tuple(axes), are_cells), places


def _is_product(kernel: Kernel) -> bool:
    return all(len(factor.names) == 1 for factor in kernel.factors)


class CellProducts(CovarianceOperator):
    """For a sum of products: each term is one matrix along each axis, whose entries are looked up by their lags."""

    @classmethod
    def of(cls, kernel: Kernel, source: Sites, target: Sites) -> CellProducts | None:
        placed = _on_lattice(kernel, source, target, _PRODUCT_DIGITS) if _is_product(kernel) else None
        if placed is None:
            return None
        lags, places = placed
        sides = zip(places, source.shape, strict=True)
        longest = max(int(max(place.max(), count - 1 - place.min())) for place, count in sides)
        if longest >= _LONGEST:
            return None
        return cls(source, target, lags, places, 2 ** longest.bit_length())  # so that many regions share a table

    def __init__(self, source: Sites, target: Sites, lags: _CellLags, places: Sequence[Array], longest: int) -> None:
        super().__init__(lags.kernel, source, target)
        sides = zip(places, source.shape, strict=True)
        entries = [place.reshape(-1, 1) - np.arange(count) + longest for place, count in sides]
        self._matrices = []
        """For each term, one along each axis."""
        for tables in _tables_by_axis(lags, longest):
            self._matrices.append([table[entry] for table, entry in zip(tables, entries, strict=True)])
        self._shapes = [place.shape for place in places]

    def __call__(self, weights: Array) -> Array:
        return np.asarray(sum(contract(weights, matrices, self._shapes) for matrices in self._matrices))

    def variances(self, weights: Array) -> Array:
        with one_blas_thread():
            return np.array(for_each(self._variance, list(weights), weights.size > LARGE // 16))

    def _variance(self, weights: Array) -> float:
        """For one sum, over the box of cells that have a weight."""
        rows = _first_to_last(np.asarray(weights.any(axis=1)))
        columns = _first_to_last(np.asarray(weights.any(axis=0)))
        weights = weights[rows, columns]
        variance = 0.0
        for of_rows, of_columns in self._matrices:
            variance += float(np.vdot(of_rows[rows, rows] @ weights, weights @ of_columns[columns, columns]))
        return variance


def _first_to_last(is_used: Array) -> slice:
    return slice(is_used.argmax(), len(is_used) - is_used[::-1].argmax())


@lru_cache(maxsize=32)
def _tables_by_axis(lags: _CellLags, longest: int) -> list[list[Array]]:
    """For each term and axis, the covariance at the lags from −longest to longest."""

    def table(term: Term, axis: _Axis) -> Array:
        sill = term.sill if axis is lags.axes[0] else 1.0
        factors = tuple(factor for factor in term.factors if axis.name in factor.names)
        lagged = lags.lagged(Sum([Term(sill, factors)]), [axis])
        return lagged([np.arange(-longest, longest + 1) + axis.phase])

    return [[table(term, axis) for axis in lags.axes] for term in lags.kernel.terms]


class CellConvolution(CovarianceOperator):
    """For any other kernel: by FFT.

    Quadrature at every lag would cost more than all the rest. A few cells from the kernel's cusp, a mean over a cell is
    the value at its centre plus 1/24 of the second differences, so quadrature is left for one patch of lags.
    """

    @classmethod
    def of(cls, kernel: Kernel, source: Sites, target: Sites) -> CellConvolution | None:
        placed = None if _is_product(kernel) else _on_lattice(kernel, source, target, _CONVOLUTION_DIGITS)
        return None if placed is None else cls(source, target, *placed)

    def __init__(self, source: Sites, target: Sites, lags: _CellLags, places: Sequence[Array]) -> None:
        super().__init__(lags.kernel, source, target)
        sides = zip(places, source.shape, strict=True)
        whole_lags = [np.arange(place.min() - count + 1, place.max() + 1) for place, count in sides]
        self._lengths = [scipy.fft.next_fast_len(len(lag), real=True) for lag in whole_lags]
        self._spectrum = scipy.fft.rfft2(_table_of_means(lags, whole_lags), self._lengths)
        self._outputs = [place - lag[0] for place, lag in zip(places, whole_lags, strict=True)]
        """Where the targets lie in the result of the transform."""

    def __call__(self, weights: Array) -> Array:
        rows, columns = self._outputs
        row_numbers = np.arange(rows.size).reshape(rows.shape)
        out = np.empty((len(weights), *self.target.shape))
        for k, grid in enumerate(weights):
            product = self._forward(grid) * self._spectrum
            wanted_rows = scipy.fft.ifft(product, axis=0, overwrite_x=True)[rows.ravel()]
            out[k] = scipy.fft.irfft(wanted_rows, self._lengths[1])[row_numbers, columns]
        return out

    def variances(self, weights: Array) -> Array:
        """By Parseval's identity, with the spectrum of the table that starts at lag 0, which is real."""
        rows, columns = self._lengths
        row_shift, column_shift = (int(outputs.min()) for outputs in self._outputs)
        turns = np.add.outer(np.arange(rows) * row_shift / rows, np.arange(columns // 2 + 1) * column_shift / columns)
        power = (self._spectrum * np.exp(2j * np.pi * turns)).real / (rows * columns)
        power[:, 1 : (columns + 1) // 2] *= 2  # for the frequencies that a real transform leaves out
        transforms = map(self._forward, weights)
        return np.array([np.vdot(transform, power * transform).real for transform in transforms])

    def _forward(self, grid: Array) -> Array:
        rows, columns = self._lengths
        return np.asarray(scipy.fft.fft(scipy.fft.rfft(grid, columns), rows, axis=0))


def _table_of_means(lags: _CellLags, whole_lags: Sequence[Array]) -> Array:
    """The covariance of a target with a cell, at runs of whole lags along both axes."""
    steps = {axis.name: axis.step for axis in lags.axes}
    wider = [np.arange(lag[0] - 1, lag[-1] + 2) + axis.phase for lag, axis in zip(whole_lags, lags.axes, strict=True)]
    at_centres = Lagged.of_values(lags.kernel, steps).table(wider)
    second_differences = np.diff(at_centres[:, 1:-1], 2, axis=0) + np.diff(at_centres[1:-1], 2, axis=1)
    cells_averaged = 2 if lags.targets_are_cells else 1
    table = at_centres[1:-1, 1:-1] + cells_averaged / 24 * second_differences
    is_near = [abs(lag) <= _NEAR for lag in whole_lags]
    in_patch = [lag[near] + _NEAR for lag, near in zip(whole_lags, is_near, strict=True)]
    table[np.ix_(*is_near)] = _patch(lags)[np.ix_(*in_patch)]
    return np.asarray(table)


@lru_cache(maxsize=32)
def _patch(lags: _CellLags) -> Array:
    """The same by quadrature, at the lags from −`_NEAR` to `_NEAR`."""
    near = np.arange(-_NEAR, _NEAR + 1)
    return lags.lagged(lags.kernel, lags.axes).table([near + axis.phase for axis in lags.axes])
