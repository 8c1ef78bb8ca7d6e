"""What interpolating a convolution misses: the kernel less its interpolant, at the few lags where they differ.

This is the precorrected FFT of Phillips and White (IEEE Transactions on Computer-Aided Design 16, 1997).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.operators.phases import FINE, MARGIN, MISS, ORDER, ROUNDING, STENCIL_NODES, Phases, stencils
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.low_rank import skeleton
from fieldblup.linalg.tensors import along, blocks, is_grid, on_dimensions, unzipped
from fieldblup.linalg.threads import for_each

_LARGEST = 2**24
"""The most numbers in a table."""
_SHORT_KERNEL = 32
"""A kernel that ends within so many steps is searched whole for the lags at which it is rough."""
_FIRST_WIDTH = 10
"""For a longer one the search starts with so many steps, and doubles them."""
_MOST_PER_ROW = 64
"""The most targets in a row of `_rows_by_cell`."""


class _AxisTargets(NamedTuple):
    """Targets along one axis of a grid, each as a combination of a few `phases` in its cell."""

    patches: Array
    """The patch of sources around each target's cell."""
    phases: Array
    weights: Array
    """Of shape (targets, phases)."""


class NearField:
    """The correction from the sources at lags from −radius to radius − 1 cells along each axis: a target's patch."""

    @classmethod
    def of(cls, lagged: Lagged, phases: Sequence[Phases]) -> NearField | None:
        """With the radii beyond which the interpolant is right to rounding; None if the kernel is rough too far out."""
        widths = np.array([lag + MARGIN + 2 if lag < _SHORT_KERNEL else _FIRST_WIDTH for lag in lagged.cutoffs], int)
        interpolated_axes = [k for k in range(len(phases)) if phases[k].interpolated]
        while math.prod(4.0 * widths) * FINE <= _LARGEST:
            radii = np.max([_rough_radii(lagged, widths, k) for k in interpolated_axes], axis=0)
            too_narrow = radii >= widths - MARGIN
            if not too_narrow.any():
                return cls(lagged, phases, radii.tolist())
            widths[too_narrow] *= 2
        return None

    def __init__(self, lagged: Lagged, phases: Sequence[Phases], radii: Sequence[int]) -> None:
        self._lagged = lagged
        self._axes = phases
        self._radii = radii
        self._lags = [np.arange(radius - 1, -radius - 1, -1) for radius in radii]
        self._patch_size = math.prod(map(len, self._lags))
        self._shapes = [axis.cell.shape for axis in phases]
        targets = math.prod(np.broadcast_shapes(*self._shapes))
        most_phases = max(len(axis.distinct[0]) for axis in phases)
        self._by_axis = is_grid(self._shapes) and targets > 32 * most_phases  # each phase then serves many targets
        nodes = math.prod(STENCIL_NODES if axis.interpolated else len(axis.nodes) for axis in phases)
        work_per_pair = 1 / 32 if self._by_axis else 2 + nodes / 400
        self.work = 2**20 + self._patch_size * targets * work_per_pair
        """An estimate, in evaluations of the kernel."""

    def add(self, grid: Array, out: Array) -> None:
        """Add the correction to the interpolated sums `out` of rows of weights on the grid."""
        sides = [2 * radius for radius in self._radii]
        padded = np.pad(grid, [(0, 0), *((side, side) for side in sides)])
        # NumPy's stubs lack the form with several axes.
        patches = sliding_window_view(padded, sides, range(1, grid.ndim))  # type: ignore[call-overload]
        places = []
        for axis, radius, size in zip(self._axes, self._radii, grid.shape[1:], strict=True):
            places.append(np.clip(axis.cell + radius + 1, 0, size + 2 * radius))  # the outermost patches are all 0
        by_axis = [self._by_few_phases(k, place) for k, place in enumerate(places)] if self._by_axis else []
        axes = [axis for axis in by_axis if axis is not None]
        if len(axes) < len(places):
            out += self._at_points(patches, places).reshape(out.shape)
        else:
            out += on_dimensions(self._in_slabs(patches, axes), self._shapes)

    def _table(self, phases: Sequence[Array]) -> Array:
        """The kernel at (phases along each axis …, flat lags of a patch)."""
        lags = [np.add.outer(phase, whole).ravel() for phase, whole in zip(phases, self._lags, strict=True)]
        return unzipped(self._lagged.table(lags), [len(phase) for phase in phases])

    @cached_property
    def _at_nodes(self) -> Array:
        """That table at the nodes of the interpolant."""
        stencil = np.arange(STENCIL_NODES) / FINE - MARGIN
        return self._table([stencil if axis.interpolated else axis.nodes for axis in self._axes])

    def _from_nodes(self, k: int, phases: Array) -> Array:
        """The weights of the interpolant along an axis, of shape (phases, nodes)."""
        axis = self._axes[k]
        if axis.interpolated:
            return stencils(phases).dense()
        same_node = abs(phases[:, None] - axis.nodes).argmin(axis=1)
        return np.asarray(np.eye(len(axis.nodes))[same_node])

    def _at_points(self, patches: Array, places: Sequence[Array]) -> Array:
        """The correction at flat targets, one by one."""
        count = len(places)
        flat = [array.ravel() for array in np.broadcast_arrays(*places, *(axis.phase for axis in self._axes))]
        places = flat[:count]
        all_phases = flat[count:]
        whole_lags = [lag[None] for lag in np.ix_(*self._lags)]
        out = np.empty((len(patches), len(places[0])))
        for run in blocks(out.shape[1], self._at_nodes[0].size, 2**20):
            phases = [phase[run] for phase in all_phases]
            lags = [whole + phase.reshape(-1, *(1,) * count) for whole, phase in zip(whole_lags, phases, strict=True)]
            exact = self._lagged(lags).reshape(-1, self._patch_size)
            interpolant = np.tensordot(self._from_nodes(0, phases[0]), self._at_nodes, 1)
            for k in range(1, count):
                interpolant = np.einsum("ta,ta...->t...", self._from_nodes(k, phases[k]), interpolant)
            index: tuple[slice | Array, ...] = (slice(None), *(place[run] for place in places))
            weights = patches[index].reshape(len(patches), -1, self._patch_size)
            out[:, run] = np.vecdot(weights, exact - interpolant)
        return out

    def _samples(self, k: int, phases: Array, rng: np.random.Generator, count: int) -> Array:
        """The kernel by phase along an axis, at random near lags. The other axes have lags at every scale, and 0."""
        half = count // 2
        adjoining = rng.integers(-1, 1, half)
        anywhere = rng.integers(-self._radii[k], self._radii[k], half)
        whole_lags = np.concatenate([[-1, 0], adjoining, anywhere])
        scales = np.concatenate([[0, 0], 2.0 ** rng.uniform(-16, 0, half), 2.0 ** rng.uniform(-4, 0, half)])
        lags = [(scales * rng.uniform(-radius, radius, len(scales)))[None] for radius in self._radii]
        lags[k] = phases[:, None] + whole_lags
        samples = self._lagged(lags)
        return np.asarray(samples / (abs(samples).max() or 1.0))

    def _by_few_phases(self, k: int, places: Array) -> _AxisTargets | None:
        """The targets along an axis as combinations of a few of their phases; None if a few will not do.

        As functions of the phase, a kernel that is rough only at 0 and its interpolant span about 40 dimensions.
        """
        phases, index = self._axes[k].distinct
        if len(phases) <= 2 * ORDER:
            return _AxisTargets(places.ravel(), phases, np.eye(len(phases))[index.ravel()])
        few = skeleton(self._from_nodes(k, phases), partial(self._samples, k, phases, np.random.default_rng(0)))
        if few is None:
            return None
        return _AxisTargets(places.ravel(), phases[few.rows], few.weights[index.ravel()])

    def _in_slabs(self, patches: Array, axes: Sequence[_AxisTargets]) -> Array:
        """`_on_grid`. If its table would be too large, the first axis goes by its own phases, a few at a time."""
        first, *others = axes
        size_per_phase = self._patch_size * math.prod(len(axis.phases) for axis in others)
        if size_per_phase * len(first.phases) <= _LARGEST:
            return self._on_grid(patches, axes)
        phases = self._axes[0].phase.ravel()
        slabs = []
        for run in blocks(len(phases), size_per_phase):
            slab = _AxisTargets(first.patches[run], phases[run], np.eye(len(phases[run])))
            slabs.append(self._on_grid(patches, [slab, *others]))
        return np.hstack(slabs)

    def _on_grid(self, patches: Array, axes: Sequence[_AxisTargets]) -> Array:
        """The correction on a grid of targets. Those in a line of cells share their patches, and one matrix product."""
        interpolant = self._at_nodes
        for k, axis in enumerate(axes):
            interpolant = along(self._from_nodes(k, axis.phases), interpolant, k)
        missed = self._table([axis.phases for axis in axes]) - interpolant
        *leading, last = axes
        members, slots = _rows_by_cell(last.patches)
        last_weights = last.weights[members].swapaxes(1, 2).copy()  # (cells, phases, targets in a cell)
        last_patches = last.patches[members[:, 0]]
        out = np.empty((len(patches), *(len(axis.patches) for axis in axes)))

        def fill(in_cell: Sequence[Array]) -> None:
            """For the targets in one cell of each leading axis, and in all cells of the last."""
            corrections = missed
            for k, targets in enumerate(in_cell):
                corrections = along(leading[k].weights[targets], corrections, k)
            corrections = corrections.reshape(-1, self._patch_size)
            line = patches[:, *(axis.patches[targets[0]] for axis, targets in zip(leading, in_cell, strict=True))]
            for rows in blocks(len(out), len(members) * len(corrections), 2**19):
                weights = line[rows].swapaxes(0, 1)[last_patches].reshape(-1, self._patch_size)
                by_phase = (weights @ corrections.T).reshape(len(members), -1, len(last.phases))
                by_slot = (by_phase @ last_weights).swapaxes(0, 1)
                by_target = by_slot.reshape(len(by_slot), -1).take(slots, axis=1)
                index: tuple[slice | Array, ...] = (rows, *np.ix_(*in_cell))
                out[index] = by_target.reshape(-1, *map(len, in_cell), len(slots))

        cells = [[np.unique(row) for row in _rows_by_cell(axis.patches)[0]] for axis in leading]
        for_each(fill, list(itertools.product(*cells)), out.size > 2**19)
        return out


def _rough_radii(lagged: Lagged, widths: Array, axis: int) -> Array:
    """The radii, within some widths, that hold all lags at which the interpolant along an axis is wrong."""
    lags = []
    for k, width in enumerate(widths):
        per_step = FINE if k == axis else 2
        lags.append(np.arange(-width * per_step, width * per_step + 1) / per_step)
    table = lagged.table(lags)
    errors = abs(sliding_window_view(table, len(MISS), axis) @ MISS)
    wrong = np.nonzero(errors > ROUNDING * abs(table).max())
    lags[axis] = lags[axis][ORDER // 2 :]  # the middles of the windows
    return np.array([int(abs(lag[where]).max(initial=0) + 0.5) + 1 for lag, where in zip(lags, wrong, strict=True)])


def _rows_by_cell(cell: Array) -> tuple[Array, Array]:
    """Rows of targets that share a cell, filled up with their last one, and each target's flat place in them.

    The rows are as long as nine cells in ten need. A fuller cell takes several.
    """
    order = np.argsort(cell, kind="stable")
    _, firsts, counts = np.unique(cell[order], return_index=True, return_counts=True)
    width = min(int(np.quantile(counts, 0.9, method="higher")), _MOST_PER_ROW)
    column = (np.arange(len(cell)) - np.repeat(firsts, counts)) % width
    row = np.cumsum(column == 0) - 1
    row_starts = np.flatnonzero(column == 0)
    row_lasts = np.append(row_starts[1:], len(cell)) - 1
    members = order[np.minimum(row_starts[:, None] + np.arange(width), row_lasts[:, None])]
    slots = np.empty(len(cell), dtype=np.intp)
    slots[order] = row * width + column
    return members, slots
