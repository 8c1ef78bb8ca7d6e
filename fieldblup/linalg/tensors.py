"""Applying one matrix per axis to a grid, and sums of outer products.

Targets are arrays whose shapes broadcast against each other, as those of `numpy.ix_` do. A shape *spans* the dimensions
in which it is not 1, and shapes *form a grid* if no two of them span the same dimension.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import LARGE, for_each, one_blas_thread

Member = TypeVar("Member", bound=Hashable)
Product: TypeAlias = list[Array]
"""Rows of products, kept as factors. Each factor has the rows first, and then broadcasts to the targets."""

CACHED = 2**17
"""The numbers in a piece of work that stays in the processor's cache."""
_UNTHREADED = 2**13
"""The multiplications from which a product may wake the threads of BLAS."""
_SHARED = 2**25
"""The multiplications from which a product is worth sharing among our own threads."""
_HUGE = 2**34
"""The multiplications from which a product is best left to BLAS and its threads."""
_RUN = 32
"""The rows of a band that are multiplied as one dense block."""
_WIDEST_RUN = 160
"""The columns of such a block beyond which it holds so many zeros that a sparse product is used."""
_FEW_VECTORS = 32
"""Below so many vectors, a sparse product is used too."""


class ImplicitMatrix(Protocol):
    """A matrix that is not stored as one."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def apply(self, x: Array) -> Array:
        """The product along the middle of three dimensions."""


@dataclass(frozen=True, eq=False)
class Band:
    """A matrix whose row i is `values[i]` from column `start[i]` on, and 0 elsewhere."""

    start: Array
    values: Array
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.start), self.columns

    @property
    def index(self) -> Array:
        """The column of each of the `values`."""
        return np.asarray(self.start[:, None] + np.arange(self.values.shape[1]))

    def __getitem__(self, rows: slice | Array) -> Band:
        return Band(self.start[rows], self.values[rows], self.columns)

    def dense(self) -> Array:
        out = np.zeros(self.shape)
        np.put_along_axis(out, self.index, self.values, axis=1)
        return out

    def trimmed(self) -> tuple[slice, Band]:
        """The columns in use, and the matrix on those alone."""
        low = int(self.start.min())
        high = int(self.start.max()) + self.values.shape[1]
        return slice(low, high), Band(self.start - low, self.values, high - low)

    @cached_property
    def _runs(self) -> tuple[Array, Array] | None:
        """Neighbouring rows share a few columns: the first of those for each run of rows, and its dense block."""
        row_count = len(self.start)
        first_rows = np.arange(0, row_count, _RUN)
        first_columns = np.minimum.reduceat(self.start, first_rows)
        drift = np.maximum.reduceat(self.start, first_rows) - first_columns
        width = int(drift.max()) + self.values.shape[1]
        if width > _WIDEST_RUN:
            return None
        first_columns = np.minimum(first_columns, self.columns - width)
        places = self.index - np.repeat(first_columns, _RUN)[:row_count, None]
        dense_rows = np.zeros((len(first_rows) * _RUN, width))
        np.put_along_axis(dense_rows[:row_count], places, self.values, axis=1)
        return first_columns, dense_rows.reshape(len(first_rows), _RUN, width)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        """The product along the middle of three dimensions, as small dense products that are written in place."""
        if x.shape[0] * x.shape[2] < _FEW_VECTORS or self._runs is None:
            product = along_columns(sparse_rows(self.index, self.values, self.columns).dot, x, 1)
            if out is None:
                return product
            out[...] = product
            return out
        result = np.empty((len(x), len(self.start), x.shape[2])) if out is None else out
        first_columns, runs = self._runs
        full_runs, last_rows = divmod(len(self.start), _RUN)
        width = runs.shape[2]

        def write_runs(some: slice) -> None:
            for k in range(len(runs))[some]:
                rows = result[:, k * _RUN : (k + 1) * _RUN]
                columns = slice(first_columns[k], first_columns[k] + width)
                np.matmul(runs[k, : rows.shape[1]], x[:, columns], out=rows)

        def write_lines(some: slice) -> None:
            """For a band along the last axis, where each vector is a contiguous line."""
            windows = x[some, :, 0].take(first_columns[:, None] + np.arange(width), axis=1)
            lines = result[some, :, 0]
            by_run = lines[:, : full_runs * _RUN].reshape(len(lines), full_runs, _RUN)
            np.matmul(windows[:, :full_runs].swapaxes(0, 1), runs[:full_runs].mT, out=by_run.swapaxes(0, 1))
            np.matmul(windows[:, -1], runs[-1, :last_rows].T, out=lines[:, full_runs * _RUN :])

        is_large = result.size > LARGE
        with one_blas_thread():
            if x.shape[2] == 1:
                lines_at_once = max(_FEW_VECTORS, CACHED // runs[..., 0].size)
                for_each(write_lines, blocks(len(x), 1, lines_at_once), is_large)
            else:
                for_each(write_runs, blocks(len(runs), _RUN * x[:, 0].size, 4 * CACHED), is_large)
        return result


Matrix: TypeAlias = Array | Band | ImplicitMatrix


def sparse_rows(index: Array, values: Array, columns: int) -> scipy.sparse.csr_array:
    """A sparse matrix from the same number of entries in every row."""
    dtype = np.int32 if max(index.size, columns) < 2**31 else np.int64  # SuperLU takes only the first
    pointers = np.arange(len(index) + 1, dtype=dtype) * index.shape[1]
    return scipy.sparse.csr_array((values.ravel(), index.astype(dtype).ravel(), pointers), shape=(len(index), columns))


def dense(matrix: Array | Band) -> Array:
    return matrix.dense() if isinstance(matrix, Band) else matrix


def matmul(a: Array, b: Array) -> Array:
    """A matrix times a matrix or a stack of them, in a way that leaves no thread of BLAS spinning."""
    multiplications = len(a) * b.size
    if a.shape[1] == 1:
        return np.asarray(a * b)
    if not _UNTHREADED < multiplications < _HUGE:
        return np.asarray(a @ b)
    out = np.empty((*b.shape[:-2], len(a), b.shape[-1]), np.result_type(a, b))

    def write_rows(some: slice) -> None:
        np.matmul(a[some], b, out=out[..., some, :])

    def write_columns(some: slice) -> None:
        np.matmul(a, b[..., some], out=out[..., some])

    def write_matrices(some: slice) -> None:
        np.matmul(a, b[some], out=out[some])

    if b.ndim > 2 and len(b) >= 8:  # enough matrices to share out evenly
        write = write_matrices
        count = len(b)
    else:
        write = write_rows if len(a) > b.shape[-1] else write_columns
        count = max(len(a), b.shape[-1])
    pieces = max(4, out.size // (4 * CACHED)) if multiplications > _SHARED else 1
    with one_blas_thread():
        for_each(write, blocks(count, 1, math.ceil(count / pieces)), pieces > 1)
    return out


def _along_middle(matrix: Array, x: Array) -> Array:
    """The product along the middle of three dimensions. Many narrow products become one, if that is worth a copy."""
    width = x.shape[2]
    is_narrow = width == 1 or (width < 64 and matrix.size * width > 2**18)
    if len(x) > 1 and is_narrow:
        rows = matmul(x.transpose(0, 2, 1).reshape(-1, x.shape[1]), matrix.T)
        return rows.reshape(len(x), width, len(matrix)).transpose(0, 2, 1)
    return matmul(matrix, x)


def along(matrix: Matrix, grid: Array, axis: int) -> Array:
    """The product of a matrix with one axis of a grid."""
    before, after = grid.shape[:axis], grid.shape[axis + 1 :]
    x = grid.reshape(math.prod(before), grid.shape[axis], math.prod(after))
    out = _along_middle(matrix, x) if isinstance(matrix, np.ndarray) else matrix.apply(x)
    return out.reshape(*before, matrix.shape[0], *after)


def along_columns(change: Callable[[Array], Array], grid: Array, axis: int) -> Array:
    """Apply a function of a matrix's columns to one axis of a grid."""
    moved = np.moveaxis(grid, axis, 0)
    changed = change(moved.reshape(len(moved), -1))
    return np.moveaxis(changed.reshape(len(changed), *moved.shape[1:]), 0, axis)


def blocks(count: int, numbers_each: int, budget: int | None = None) -> list[slice]:
    """Consecutive slices of `count` items, each holding at most `budget` numbers, or `limits.BLOCK`, or one item."""
    step = max(1, (budget or limits.BLOCK) // numbers_each)
    return [slice(start, start + step) for start in range(0, count, step)]


def boxes(box: Sequence[slice], fits: Callable[[Sequence[slice]], bool]) -> Iterator[tuple[slice, ...]]:
    """A box, halved across its longest side until every part fits or is one cell."""
    sides = [side.stop - side.start for side in box]
    if max(sides, default=1) <= 1 or fits(box):
        yield tuple(box)
        return
    dim = int(np.argmax(sides))
    middle = box[dim].start + sides[dim] // 2
    for half in (slice(box[dim].start, middle), slice(middle, box[dim].stop)):
        yield from boxes((*box[:dim], half, *box[dim + 1 :]), fits)


def unit_columns(size: int, places: Array) -> Array:
    """Some columns of the identity matrix."""
    return np.asarray(np.equal.outer(np.arange(size), places), dtype=float)


def spanned(shape: Sequence[int]) -> set[int]:
    """The dimensions along which a shape does not just broadcast."""
    return {dim for dim, size in enumerate(shape) if size != 1}


def connected(sets: Sequence[set[Member]]) -> list[list[int]]:
    """The indices of sets, grouped where they overlap."""
    groups: list[tuple[set[Member], list[int]]] = []
    for k, members in enumerate(sets):
        union = set(members)
        indices = [k]
        apart = []
        for other_union, other_indices in groups:
            if other_union & members:
                union |= other_union
                indices += other_indices
            else:
                apart.append((other_union, other_indices))
        groups = [*apart, (union, indices)]
    return sorted(sorted(indices) for _, indices in groups)


def is_grid(shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether no two of the shapes span the same dimension."""
    dims = dimensions_of(shapes)
    return len(set(dims)) == len(dims)


def dimensions_of(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """The dimensions that the first shape spans, then those that the second spans, and so on."""
    return [dim for shape in shapes for dim, size in enumerate(shape) if size != 1]


def on_dimensions(grid: Array, shapes: Sequence[tuple[int, ...]]) -> Array:
    """Give rows of grids, which have one axis for each of some shapes, the shape that those broadcast to.

    The shapes must form a grid.
    """
    dims = dimensions_of(shapes)
    shape = np.broadcast_shapes(*shapes)
    grid = grid.reshape(len(grid), *(shape[dim] for dim in dims))
    return grid.transpose(0, *(np.argsort(dims).astype(int) + 1)).reshape(len(grid), *shape)


def by_axes(array: Array, shapes: Sequence[tuple[int, ...]]) -> Array:
    """The inverse of `on_dimensions`, for one row."""
    dims = dimensions_of(shapes)
    order = dims + [dim for dim in range(array.ndim) if dim not in dims]
    return array.transpose(order).reshape([math.prod(shape) for shape in shapes])


def unzipped(table: Array, rows: Sequence[int]) -> Array:
    """From a table whose every axis lists some columns for each of its `rows`: (rows along each axis …, columns)."""
    pairs = [(count, size // count) for count, size in zip(rows, table.shape, strict=True)]
    table = table.reshape([size for pair in pairs for size in pair])
    return table.transpose(*range(0, table.ndim, 2), *range(1, table.ndim, 2)).reshape(*rows, -1)


def as_slice(index: Array) -> slice | Array:
    """Flat indices, as a slice if they are evenly spaced."""
    step = int(index[1] - index[0]) if len(index) > 1 else 1
    if not len(index) or not step or (np.diff(index) != step).any():
        return index
    stop = int(index[-1]) + step
    return slice(int(index[0]), stop if stop >= 0 else None, step)


def picked(grid: Array, indices: Sequence[Array]) -> Array:
    """`grid[:, *indices]`, axis by axis if the indices form a grid. It may be a view."""
    shapes = [index.shape for index in indices]
    if not is_grid(shapes):
        everywhere: tuple[slice | Array, ...] = (slice(None), *indices)
        return np.asarray(grid[everywhere])
    for k in reversed(range(len(indices))):
        index = as_slice(indices[k].ravel())
        before = (slice(None),) * (k + 1)
        grid = grid[*before, index] if isinstance(index, slice) else grid.take(index, axis=k + 1)
    return on_dimensions(grid, shapes)


def contract(core: Array, matrices: Sequence[Matrix], shapes: Sequence[tuple[int, ...]]) -> Array:
    """Σ core[b, i, j, …] W₁[t, i] W₂[t, j] … for every target t, without a targets × core matrix.

    The rows of each matrix have the given shape, and these shapes broadcast against each other. Matrices whose shapes
    share a dimension must be arrays or bands.
    """
    matrices = list(matrices)
    for k, matrix in enumerate(matrices):
        if isinstance(matrix, Band):
            used, matrices[k] = matrix.trimmed()
            before = (slice(None),) * (k + 1)
            core = core[*before, used]
    groups = connected([spanned(shape) for shape in shapes])
    group_shapes = [np.broadcast_shapes(*(shapes[k] for k in group)) for group in groups]
    group_matrices = []
    for group, shape in zip(groups, group_shapes, strict=True):
        group_matrices.append(_joint([matrices[k] for k in group], [shapes[k] for k in group], shape))
    core = core.transpose(0, *(k + 1 for group in groups for k in group))
    if len(groups) < len(matrices):
        core = core.reshape(len(core), *(matrix.shape[1] for matrix in group_matrices))
    return on_dimensions(_along_each(group_matrices, core), group_shapes)


def _along_each(matrices: Sequence[Matrix], core: Array) -> Array:
    """One matrix for each axis after the first. Those that enlarge the grid least go first, to keep it small."""
    growths = [round(math.log2(np.divide(*matrix.shape))) for matrix in matrices]
    order = sorted(range(len(matrices)), key=lambda k: (growths[k], -k))
    shape = [matrix.shape[0] for matrix in matrices]

    def through(grid: Array, axes: Sequence[int]) -> Array:
        for k in axes:
            grid = along(matrices[k], grid, k + 1)
        return grid

    strips = _strips(matrices, len(core)) if order[-1] == 0 else []
    if not strips:
        return through(core, order)
    out = np.empty((len(core), shape[0], math.prod(shape[1:])))

    def write(strip: tuple[slice, slice, Band]) -> None:
        rows, columns, band = strip
        others_done = through(core[:, columns], order[:-1])
        band.apply(others_done.reshape(len(core), band.columns, -1), out[:, rows])

    for_each(write, strips, True)
    return out.reshape(len(core), *shape)


def _strips(matrices: Sequence[Matrix], grids: int) -> list[tuple[slice, slice, Band]]:
    """The first of several bands in strips, each of which keeps the products with the others in the cache.

    A strip is given as its rows, its columns and its entries. There are none if they would not pay.
    """
    first, *others = matrices
    if not isinstance(first, Band) or not others or not all(isinstance(matrix, Band) for matrix in others):
        return []
    numbers_per_row = grids * math.prod(matrix.shape[0] for matrix in others)
    if first.shape[0] * numbers_per_row <= LARGE:
        return []
    height = max(8 * _RUN, 8 * CACHED // numbers_per_row)
    strips = [(rows, *first[rows].trimmed()) for rows in blocks(first.shape[0], 1, height)]
    columns = sum(band.columns for _, _, band in strips)  # those that two strips share are worked on twice
    return strips if len(strips) >= 4 and columns <= 1.25 * first.columns else []


def _joint(matrices: Sequence[Matrix], shapes: Sequence[tuple[int, ...]], span: tuple[int, ...]) -> Matrix:
    """One matrix for several axes, whose rows have shapes that broadcast to `span`."""
    if len(matrices) == 1:
        return matrices[0]
    stored = [matrix for matrix in matrices if isinstance(matrix, np.ndarray | Band)]
    assert len(stored) == len(matrices)
    return _RowProducts(stored, [rows_of(shape, span) for shape in shapes])


def rows_of(shape: tuple[int, ...], span: tuple[int, ...]) -> Array:
    """For each flat target of `span`, its flat position in an array of `shape` that broadcasts to it."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), span).ravel()


def row_products(matrices: Iterable[Array], count: int) -> Array:
    """The Kronecker products of the matrices' rows."""
    out = np.ones((count, 1))
    for matrix in matrices:
        out = (out[:, :, None] * matrix[:, None, :]).reshape(count, out.shape[1] * matrix.shape[1])
    return out


@dataclass(frozen=True, eq=False)
class _RowProducts:
    """The matrix whose rows are Kronecker products of rows: several axes at targets that share a dimension."""

    matrices: Sequence[Array | Band]
    rows: Sequence[Array]
    """For each matrix, the row that each target takes from it."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows[0]), math.prod(matrix.shape[1] for matrix in self.matrices)

    def apply(self, x: Array) -> Array:
        bands = [matrix for matrix in self.matrices if isinstance(matrix, Band)]
        parts = self._by_sparse_rows(bands, x) if len(bands) == len(self.matrices) else self._axis_by_axis(x)
        return np.concatenate(list(parts), axis=1)

    def _by_sparse_rows(self, bands: Sequence[Band], x: Array) -> Iterator[Array]:
        """For each run of targets. The Kronecker products of short rows are few enough to be written out."""
        entries_per_row = math.prod(band.values.shape[1] for band in bands)
        for run in blocks(self.shape[0], entries_per_row):
            factors = [band[rows[run]] for band, rows in zip(bands, self.rows, strict=True)]
            count = len(factors[0].start)
            index = np.zeros((count, 1), dtype=np.intp)
            for factor in factors:
                index = (index[:, :, None] * factor.columns + factor.index[:, None, :]).reshape(count, -1)
            values = row_products((factor.values for factor in factors), count)
            yield along_columns(sparse_rows(index, values, x.shape[1]).dot, x, 1)

    def _axis_by_axis(self, x: Array) -> Iterator[Array]:
        """For each run of targets. The longest dense axis goes first, since only the first is one matrix product."""
        sizes = [matrix.shape[1] for matrix in self.matrices]
        dense_axes = [k for k, matrix in enumerate(self.matrices) if not isinstance(matrix, Band)]
        first = max(dense_axes, key=lambda k: sizes[k])
        x = np.ascontiguousarray(np.moveaxis(x.reshape(len(x), *sizes, -1), first + 1, 0))
        for run in blocks(self.shape[0], max(x[0].size, sizes[first])):
            factors = [matrix[rows[run]] for matrix, rows in zip(self.matrices, self.rows, strict=True)]
            out = np.tensordot(dense(factors.pop(first)), x, 1)
            for factor in factors:
                out = np.einsum("tbi...,ti->tb...", out, dense(factor))
            yield out.transpose(1, 0, 2)


def outer(vectors: Iterable[Array]) -> Array:
    """The outer product of any number of vectors."""
    out = np.array(1.0)
    for vector in vectors:
        out = np.multiply.outer(out, vector)
    return out


def multiplied(product: Product) -> Array:
    """A product with its factors multiplied out."""
    first, *others = sorted(product, key=np.size)
    return np.asarray(math.prod(others, start=first))
