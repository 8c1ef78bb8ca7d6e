"""Applying one matrix per axis to a grid, and sums of outer products."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import LARGE, for_each, one_blas_thread

Product: TypeAlias = list[Array]
"""Rows of products, kept as factors. Each factor has the rows first, and then broadcasts to the targets."""

CACHED = 2**17
"""The numbers in a piece of work that stays in the processor's cache."""
_UNTHREADED, _SHARED, _HUGE = 2**13, 2**25, 2**34
"""Multiplications from which a product may wake the threads of BLAS, is worth ours, and is best left to BLAS."""
_RUN = 32


class Operator(Protocol):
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
        return np.asarray(self.start[:, None] + np.arange(self.values.shape[1]))

    def __getitem__(self, rows: Any) -> Band:
        return Band(self.start[rows], self.values[rows], self.columns)

    def dense(self) -> Array:
        out = np.zeros(self.shape)
        np.put_along_axis(out, self.index, self.values, axis=1)
        return out

    def trimmed(self) -> tuple[slice, Band]:
        """The columns in use, and the matrix on those alone."""
        low, high = int(self.start.min()), int(self.start.max()) + self.values.shape[1]
        return slice(low, high), Band(self.start - low, self.values, high - low)

    @cached_property
    def _runs(self) -> tuple[Array, Array] | None:
        """Neighbouring rows share a few columns: the first of those for each run of rows, and its dense block."""
        firsts = np.arange(0, len(self.start), _RUN)
        low = np.minimum.reduceat(self.start, firsts)
        width = int((np.maximum.reduceat(self.start, firsts) - low).max()) + self.values.shape[1]
        if width > 160:
            return None
        low, dense_runs = np.minimum(low, self.columns - width), np.zeros((len(firsts) * _RUN, width))
        places = self.index - np.repeat(low, _RUN)[: len(self.start), None]
        np.put_along_axis(dense_runs[: len(self.start)], places, self.values, axis=1)
        return low, dense_runs.reshape(len(firsts), _RUN, width)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        """The product along the middle of three dimensions, as small dense products that are written in place."""
        if x.shape[0] * x.shape[2] < 32 or self._runs is None:
            product = along_columns(sparse_rows(self.index, self.values, self.columns).dot, x, 1)
            return product if out is None else np.positive(product, out=out)
        result = np.empty((len(x), len(self.start), x.shape[2])) if out is None else out
        (low, runs), (whole, rest) = self._runs, divmod(len(self.start), _RUN)
        width = runs.shape[2]

        def by_runs(some: slice) -> None:
            for k in range(len(runs))[some]:
                rows = result[:, k * _RUN : (k + 1) * _RUN]
                np.matmul(runs[k, : rows.shape[1]], x[:, low[k] : low[k] + width], out=rows)

        def by_lines(some: slice) -> None:
            windows, lines = x[some, :, 0].take(low[:, None] + np.arange(width), axis=1), result[some, :, 0]
            stacked = lines[:, : whole * _RUN].reshape(len(lines), whole, _RUN)
            np.matmul(windows[:, :whole].swapaxes(0, 1), runs[:whole].mT, out=stacked.swapaxes(0, 1))
            np.matmul(windows[:, -1], runs[-1, :rest].T, out=lines[:, whole * _RUN :])

        with one_blas_thread():
            if x.shape[2] == 1:
                for_each(by_lines, blocks(len(x), 1, max(32, CACHED // runs[..., 0].size)), result.size > LARGE)
            else:
                for_each(by_runs, blocks(len(runs), _RUN * x[:, 0].size, 4 * CACHED), result.size > LARGE)
        return result


Matrix: TypeAlias = Array | Band | Operator


def sparse_rows(index: Array, values: Array, columns: int) -> Any:
    """A sparse matrix from the same number of entries in every row."""
    kind = np.int32 if max(index.size, columns) < 2**31 else np.int64  # SuperLU takes only the first
    pointers = np.arange(len(index) + 1, dtype=kind) * index.shape[1]
    return scipy.sparse.csr_array((values.ravel(), index.astype(kind).ravel(), pointers), shape=(len(index), columns))


def dense(matrix: Array | Band) -> Array:
    return matrix.dense() if isinstance(matrix, Band) else matrix


def matmul(a: Array, b: Array) -> Array:
    """A matrix times a matrix or a stack of them, in a way that leaves no thread of BLAS spinning."""
    work = len(a) * b.size
    if a.shape[1] == 1:
        return np.asarray(a * b)
    if not _UNTHREADED < work < _HUGE:
        return np.asarray(a @ b)
    out = np.empty((*b.shape[:-2], len(a), b.shape[-1]), np.result_type(a, b))

    def rows(some: slice) -> None:
        np.matmul(a[some], b, out=out[..., some, :])

    def columns(some: slice) -> None:
        np.matmul(a, b[..., some], out=out[..., some])

    def matrices(some: slice) -> None:
        np.matmul(a, b[some], out=out[some])

    if b.ndim > 2 and len(b) > 7:
        write, count = matrices, len(b)
    else:
        write, count = (rows, len(a)) if len(a) > b.shape[-1] else (columns, b.shape[-1])
    pieces = max(4, out.size // (4 * CACHED)) if work > _SHARED else 1
    with one_blas_thread():
        for_each(write, blocks(count, 1, -(-count // pieces)), pieces > 1)
    return out


def _along_middle(matrix: Array, x: Array) -> Array:
    """The product along the middle of three dimensions. Many narrow products become one."""
    if len(x) > 1 and (x.shape[2] == 1 or (x.shape[2] < 64 and matrix.size * x.shape[2] > 2**18)):
        rows = matmul(x.transpose(0, 2, 1).reshape(-1, x.shape[1]), matrix.T)
        return rows.reshape(len(x), x.shape[2], len(matrix)).transpose(0, 2, 1)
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
    return {dim for dim, size in enumerate(shape) if size != 1}


def connected(sets: Sequence[set[Any]]) -> list[list[int]]:
    """The indices of sets, grouped where they overlap."""
    groups: list[tuple[set[Any], list[int]]] = []
    for k, members in enumerate(sets):
        joined = [group for group in groups if group[0] & members]
        groups = [group for group in groups if not group[0] & members]
        groups.append((members.union(*(g[0] for g in joined)), sorted([k, *(i for g in joined for i in g[1])])))
    return sorted(group[1] for group in groups)


def is_grid(shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether no two of the shapes span the same dimension."""
    return len(connected([spanned(shape) for shape in shapes])) == len(shapes)


def on_dimensions(grid: Array, shapes: Sequence[tuple[int, ...]]) -> Array:
    """Rows of grids with one axis for each of some shapes that form a grid, in the shape that those broadcast to."""
    dims, shape = [dim for span in shapes for dim in sorted(spanned(span))], np.broadcast_shapes(*shapes)
    grid = grid.reshape(len(grid), *(shape[dim] for dim in dims))
    return grid.transpose(0, *(np.argsort(dims).astype(int) + 1)).reshape(len(grid), *shape)


def by_axes(array: Array, shapes: Sequence[tuple[int, ...]]) -> Array:
    """The inverse of `on_dimensions`, for one row."""
    dims = [dim for span in shapes for dim in sorted(spanned(span))]
    order = dims + [dim for dim in range(array.ndim) if dim not in dims]
    return array.transpose(order).reshape([math.prod(span) for span in shapes])


def as_slice(index: Array) -> slice | Array:
    """Flat indices, as a slice if they are evenly spaced."""
    step = int(index[1] - index[0]) if len(index) > 1 else 1
    if not len(index) or not step or (np.diff(index) != step).any():
        return index
    return slice(int(index[0]), int(index[-1]) + step if index[-1] + step >= 0 else None, step)


def picked(grid: Array, indices: Sequence[Array]) -> Array:
    """`grid[:, *indices]`, axis by axis if the indices form a grid. It may be a view."""
    shapes = [index.shape for index in indices]
    if not is_grid(shapes):
        everywhere: Any = (slice(None), *indices)
        return np.asarray(grid[everywhere])
    for k in reversed(range(len(indices))):
        index = as_slice(indices[k].ravel())
        grid = grid[*[slice(None)] * (k + 1), index] if isinstance(index, slice) else grid.take(index, axis=k + 1)
    return on_dimensions(grid, shapes)


def contract(core: Array, matrices: Sequence[Matrix], shapes: Sequence[tuple[int, ...]]) -> Array:
    """Σ core[b, i, j, …] W₁[t, i] W₂[t, j] … for every target t, without a targets × core matrix.

    The rows of each matrix have the given shape, and these shapes broadcast against each other.
    """
    matrices = list(matrices)
    for k, matrix in enumerate(matrices):
        if isinstance(matrix, Band):
            used, matrices[k] = matrix.trimmed()
            core = core[(slice(None),) * (k + 1) + (used,)]
    groups = connected([spanned(shape) for shape in shapes])
    spans = [np.broadcast_shapes(*(shapes[k] for k in group)) for group in groups]
    core = core.transpose(0, *(k + 1 for group in groups for k in group))
    if len(groups) < len(matrices):
        core = core.reshape(len(core), *(math.prod(matrices[k].shape[1] for k in group) for group in groups))
    joint = [_joint([matrices[k] for k in g], [shapes[k] for k in g], s) for g, s in zip(groups, spans, strict=True)]
    return on_dimensions(_along_each(joint, core), spans)


def _along_each(matrices: Sequence[Matrix], core: Array) -> Array:
    """One matrix for each axis after the first. If a band comes last, strips of its rows keep the rest in the cache."""
    order = sorted(range(len(matrices)), key=lambda k: (round(math.log2(np.divide(*matrices[k].shape))), -k))
    shape, lead = [matrix.shape[0] for matrix in matrices], matrices[0]

    def through(grid: Array, axes: Sequence[int]) -> Array:
        for k in axes:
            grid = along(matrices[k], grid, k + 1)
        return grid

    if not isinstance(lead, Band) or order[-1] or len(order) == 1 or len(core) * math.prod(shape) <= LARGE:
        return through(core, order)
    height = max(8 * _RUN, 8 * CACHED // (len(core) * math.prod(shape[1:])))
    strips = [(rows, *lead[rows].trimmed()) for rows in blocks(shape[0], 1, height)]
    are_bands = all(isinstance(matrix, Band) for matrix in matrices)
    if not are_bands or len(strips) < 4 or sum(band.columns for *_, band in strips) > 1.25 * lead.columns:
        return through(core, order)
    out = np.empty((len(core), shape[0], math.prod(shape[1:])))

    def write(strip: tuple[slice, slice, Band]) -> None:
        rows, used, band = strip
        band.apply(through(core[:, used], order[:-1]).reshape(len(core), band.columns, -1), out[:, rows])

    for_each(write, strips, True)
    return out.reshape(len(core), *shape)


def _joint(matrices: Sequence[Any], shapes: Sequence[tuple[int, ...]], span: tuple[int, ...]) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]  # type: ignore[no-any-return]
    return _RowProducts(matrices, [rows_of(shape, span) for shape in shapes])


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

    matrices: Sequence[Any]
    rows: Sequence[Array]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows[0]), math.prod(matrix.shape[1] for matrix in self.matrices)

    def apply(self, x: Array) -> Array:
        banded = all(isinstance(matrix, Band) for matrix in self.matrices)
        sizes = [matrix.shape[1] for matrix in self.matrices]
        lead = max(range(len(sizes)), key=lambda k: (not isinstance(self.matrices[k], Band), sizes[k]))
        if banded:
            cost = math.prod(matrix.values.shape[1] for matrix in self.matrices)
        else:
            x = np.moveaxis(x.reshape(len(x), *sizes, -1), lead + 1, 0)
            cost = max(x[0].size, sizes[lead])
            x = np.ascontiguousarray(x)
        parts = []
        for run in blocks(self.shape[0], cost):
            some = [matrix[rows[run]] for matrix, rows in zip(self.matrices, self.rows, strict=True)]
            parts.append(_gathered(some, x) if banded else _reduced(some, lead, x))
        return np.concatenate(parts, axis=1)


def _gathered(bands: Sequence[Band], x: Array) -> Array:
    count = len(bands[0].start)
    index = np.zeros((count, 1), dtype=np.intp)
    for band in bands:
        index = (index[:, :, None] * band.columns + band.index[:, None, :]).reshape(count, -1)
    return along_columns(sparse_rows(index, row_products((b.values for b in bands), count), x.shape[1]).dot, x, 1)


def _reduced(matrices: Sequence[Any], lead: int, x: Array) -> Array:
    out = np.tensordot(matrices[lead], x, 1)
    for matrix in [*matrices[:lead], *matrices[lead + 1 :]]:
        out = np.einsum("tbi...,ti->tb...", out, dense(matrix))
    return np.asarray(out.transpose(1, 0, 2))


def outer(vectors: Iterable[Array]) -> Array:
    out = np.array(1.0)
    for vector in vectors:
        out = np.multiply.outer(out, vector)
    return out


def multiplied(product: Product) -> Array:
    """A product with its factors multiplied out."""
    first, *others = sorted(product, key=np.size)
    return np.asarray(math.prod(others, start=first))
