"""A stationary kernel on an even grid: conjugate gradients with FFT products, and the variance from windows."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from fieldblup import limits
from fieldblup.errors import SolverError
from fieldblup.kriging.near.neighbourhoods import BOUND_NEIGHBOURS, BOUND_NOTE, Neighbourhoods
from fieldblup.kriging.operators.lags import kind_of
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.preconditioners.multiscale import Multiscale
from fieldblup.kriging.solvers.base import Cost, DualSolver, Evaluation, Plan, Structure, dense_cost, first_preferred
from fieldblup.kriging.solvers.dense import Dense
from fieldblup.kriging.solvers.gaps import ManyGaps
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.kriging.stationary.variance import GridVariance, Positions
from fieldblup.kriging.stationary.zone import Windows
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.conjugate_gradients import NOTE, Rows, solved_in_runs
from fieldblup.linalg.tensors import by_axes, is_grid, on_dimensions
from fieldblup.measures.sites import Sites

WINDOW_NOTE = "The standard error comes from windows of observations, grown until it was within 0.1% of the exact one."
FALLBACK_NOTE = (
    f"At some targets no window came that close. There it is an upper bound, from the {BOUND_NEIGHBOURS} nearest "
    "observations plus the uncertainty of the trend."
)
_SMALL = 1000
"""Observations up to which the dense solver is preferred, unless the targets are known to be many."""
_FEW = 0.1
"""The share of the nodes up to which gaps are few."""
_SCREENED = 1.15
"""A node's variance given those that touch it, over that given all, beyond which a kernel counts as smooth."""
_SINGULAR = 1e14
"""The condition number beyond which only the dense solver's jitter gives an answer."""


class Stationary(DualSolver):
    """What windows cannot do, the dense solver does if the observations are few enough, and else a bound stands in."""

    name = "stationary"
    notes = (NOTE, WINDOW_NOTE)
    _checked = True
    """Whether the variance is to be within its tolerance near gaps too."""

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        if (grid := structure.even_grid) is None or any(factor.wraps for factor in structure.kernel.factors):
            return None
        size, gaps = grid.observed, grid.size - grid.observed
        preferred = size > limits.EXACT or (size > _SMALL and cls._checked)
        if size <= limits.EXACT and preferred and grid.condition > _SINGULAR:
            preferred = False
        if cls._checked and gaps > _FEW * grid.size:
            return None
        cost = cls._cost_on(grid)
        build = partial(cls, structure, grid, cost)
        preferred = preferred and not first_preferred([ManyGaps], structure)  # a product's own way takes any lengths
        return Plan(
            cls.name,
            build,
            cost,
            preferred,
            error_is_bound=not cls._checked,
            error_is_checked=cls._checked and size > limits.EXACT,
        )

    @classmethod
    def _cost_on(cls, grid: EvenGrid) -> Cost:
        """In three dimensions windows are dear, and those of a smooth kernel do not converge."""
        gaps, is_solid = grid.size - grid.observed, len(grid.shape) > 2
        tiles, is_smooth = min(6 * gaps, grid.size / 64), is_solid and grid.unscreened(1.8) > _SCREENED
        cost = Cost(
            2e-2 + 3e-7 * grid.size + 1e-4 * tiles, 4e-3 + 1e-6 * grid.size * (1 + 2 * is_solid + 10 * is_smooth), 5e-8
        )
        bound = Cost(0.0, 0.0, 2e-5)
        if not cls._checked:
            return cost + bound if gaps or is_solid else cost
        cost += Cost((2e-2 + 1e-3 * tiles) * (20 if is_solid else 1) + 10 * is_smooth, 0.0, 0.0)
        stand_in = replace(dense_cost(grid.observed), per_slice=0.0) if grid.observed <= limits.EXACT else bound
        if is_smooth:
            return cost + stand_in
        return cost + replace(stand_in, per_target=0.0) if gaps and grid.deep.any() else cost

    def __init__(self, structure: Structure, grid: EvenGrid, cost: Cost) -> None:
        self._kernel, self._observations, self._grid, self._cost = structure.kernel, structure.observations, grid, cost
        self._has_dense = self._checked and self._observations.size <= limits.EXACT
        self._windows = Windows(grid, Cache(2**28))
        self._variances: dict[tuple[Any, ...], GridVariance] = {}
        self.condition = grid.condition

    @cached_property
    def _dense(self) -> Dense:
        return Dense(Structure(self._kernel, self._observations))

    @cached_property
    def _near(self) -> Neighbourhoods:
        return Neighbourhoods(self._kernel, self._observations.sites, self._observations.noise, self._grid)

    @cached_property
    def _approximate(self) -> Multiscale:
        return Multiscale(self._grid)

    @cached_property
    def _approximate_filled(self) -> Multiscale:
        return self._approximate if self._grid.filled is self._grid else Multiscale(self._grid.filled)

    def _precondition_filled(self) -> Rows:
        return self._approximate_filled.solve

    def solve(self, values: Array) -> Array:
        dense = dense_cost(self._observations.size).seconds(0, len(values) // 10)
        if not self._has_dense or len(values) * self._cost.per_slice < dense:
            try:
                return solved_in_runs(self._grid.times, values, self._approximate.solve)
            except SolverError:
                if not self._has_dense or self._dense.cautions:
                    raise
        return self._dense.solve(values)

    def _from_windows(self, target: Sites) -> tuple[GridVariance, Positions] | None:
        """None unless the targets are points of one kind."""
        kinds: Any = tuple(kind_of(target[name]) for name in self._grid.axes)
        if None in kinds or target.has_cells:
            return None
        if kinds not in self._variances:
            lagged = replace(self._grid.lagged, target=kinds)
            self._variances[kinds] = GridVariance(self._windows, lagged, self._precondition_filled, self._checked)
        along = [np.add(*axis.locate(target[name].at)) for name, axis in self._grid.axes.items()]
        tensor = is_grid([own.shape for own in along])
        return self._variances[kinds], Positions(
            [a.ravel() for a in (along if tensor else np.broadcast_arrays(*along))], tensor
        )

    def bound_at(self, target: Sites) -> str | None:
        if self._has_dense or not self._checked or not target.size:
            return None
        found = self._from_windows(target)
        return None if found and found[0].converges(found[1]) else FALLBACK_NOTE

    def _variance(self, target: Sites, where: Array | None) -> Array:
        out = np.full(target.shape, np.nan) if (found := self._from_windows(target)) is None else None
        if found:
            (variance, positions), shapes = found, [target[name].at.shape for name in self._grid.axes]
            shapes = shapes if positions.tensor else [np.broadcast_shapes(*shapes)]
            plain = where is not None and np.broadcast_shapes(*shapes) == target.shape
            wanted = by_axes(np.broadcast_to(where, target.shape), shapes) if plain and where is not None else None
            out = on_dimensions(variance(positions, wanted)[None], shapes)[0]
        assert out is not None
        if not np.isnan(out.min()):
            return out
        out = np.broadcast_to(out, target.shape).copy()
        if (left := np.isnan(out) if where is None else np.isnan(out) & where).any():
            out[left] = self._fallback(target.select(target.names).take(left, target.shape))
        return np.asarray(np.nan_to_num(out, copy=False))

    def _fallback(self, flat: Sites) -> Array:
        return self._dense.variance(flat) if self._has_dense else self._near.bound(flat, None)

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        weights = self._grid.scatter(loaded if columns is None else np.concatenate([loaded, columns]))
        values = Transfer(self._kernel, self._grid.sites, target)(weights)
        if not error:
            return Evaluation(values)
        mean = (
            values[: len(loaded)].copy() if len(values) > 2 * len(loaded) else values[: len(loaded)]
        )  # or all would stay
        return Evaluation(mean, [values[len(loaded) :]], [[self._variance(target, where)[None]]])

    def cost(self, target: Sites, rows: int) -> int:
        """Every tile of targets repeats the transforms of the grid, so they are as large as can be."""
        return math.ceil(target.size * rows / 4)

    def inverse_diagonal(self) -> Array | None:
        return self._dense.inverse_diagonal() if self._has_dense else None


class Gappy(Stationary):
    """The same with any gaps, and a bound for the variance near them."""

    name = "cg"
    notes = (NOTE, BOUND_NOTE)
    _checked = False

    def _variance(self, target: Sites, where: Array | None) -> Array:
        """Targets in the gaps need no window to be tried, and in three dimensions the bound is the cheaper."""
        nodes = [axis.nodes(target[name].at) for name, axis in self._grid.axes.items()]
        elsewhere = reduce(np.logical_or, (own < 0 for own in nodes)) | self._grid.present[*nodes]
        if len(nodes) < 3 and (elsewhere if where is None else elsewhere & where).any():
            return super()._variance(target, where)
        return self._near.bound(target, where)
