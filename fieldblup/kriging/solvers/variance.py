"""The rules for the variance with a known trend, for solvers whose own solve gives only the prediction."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np

from fieldblup.kriging.near.neighbourhoods import BOUND_NEIGHBOURS, BOUND_NOTE, Neighbourhoods
from fieldblup.kriging.operators.lags import kind_of
from fieldblup.kriging.solvers.base import Cost
from fieldblup.kriging.solvers.dense import Dense
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.kriging.stationary.variance import GridPositions, GridVariance
from fieldblup.kriging.stationary.zone import GridWindows
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.conjugate_gradients import Rows
from fieldblup.linalg.tensors import by_axes, is_grid, on_dimensions
from fieldblup.measures.sites import Sites

WINDOW_NOTE = "The standard error comes from windows of observations, grown until it was within 0.1% of the exact one."
FALLBACK_NOTE = (
    f"At some targets no window came that close. There it is an upper bound, from the {BOUND_NEIGHBOURS} nearest "
    "observations plus the uncertainty of the trend."
)
BOUND_COST = Cost(per_target=2e-5)
"""The cost of the bound from neighbourhoods on a grid."""


class VarianceRule(ABC):
    """A way to LL′K − ∫LK dζ. Making one costs nothing, since a map may be asked for without its error."""

    notes: ClassVar[tuple[str, ...]] = ()
    """What the result has to state."""
    is_bound: ClassVar[bool] = False
    """Whether it gives an upper bound rather than the variance."""

    @abstractmethod
    def variance(self, target: Sites, where: Array | None) -> Array:
        """An array that broadcasts to the targets. Only those under `where` need be right."""

    def bound_at(self, target: Sites) -> str | None:
        """What to state if the variance at some of these targets is a bound, although `is_bound` is false."""
        return None


class ExactVariance(VarianceRule):
    """From the dense solver, at n² operations a target."""

    def __init__(self, structure: Structure) -> None:
        self._kernel = structure.kernel
        self._observations = structure.observations

    @cached_property
    def solver(self) -> Dense:
        return Dense(Structure(self._kernel, self._observations))

    def variance(self, target: Sites, where: Array | None) -> Array:
        return self.solver.variance(target)


class NeighbourhoodBound(VarianceRule):
    """The variance given the nearest observations alone, which is at least that given all."""

    notes = (BOUND_NOTE,)
    is_bound = True

    def __init__(self, structure: Structure, grid: EvenGrid | None = None) -> None:
        """If the observations are on an even `grid`, its table of lags spares evaluations of the kernel."""
        self._kernel = structure.kernel
        self._observations = structure.observations
        self._grid = grid

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self._kernel, self._observations.sites, self._observations.noise, self._grid)

    def variance(self, target: Sites, where: Array | None) -> Array:
        return self._neighbourhoods.bound(target, where)


class WindowVariance(VarianceRule):
    """From windows on an even grid, and from another rule at the targets where no window converges."""

    notes: ClassVar[tuple[str, ...]] = (WINDOW_NOTE,)

    def __init__(self, grid: EvenGrid, precondition_filled: Callable[[], Rows], fallback: VarianceRule) -> None:
        """`precondition_filled` makes a preconditioner for the grid without its gaps, should a check need one."""
        self._grid = grid
        self._precondition_filled = precondition_filled
        self._fallback = fallback
        self._windows = GridWindows(grid, Cache(2**28))
        self._by_kind: dict[tuple[tuple[int, float], ...], GridVariance] = {}

    def _for_kind_of(self, target: Sites) -> GridVariance | None:
        """None unless the targets are points with one order of derivative along each axis."""
        kinds = tuple(kind for name in self._grid.axes if (kind := kind_of(target[name])) is not None)
        if len(kinds) < len(self._grid.axes) or not target.are_at_points:
            return None
        if kinds not in self._by_kind:
            lagged = replace(self._grid.lagged, target=kinds)
            checks_gaps = not self.is_bound
            self._by_kind[kinds] = GridVariance(self._windows, lagged, self._precondition_filled, checks_gaps)
        return self._by_kind[kinds]

    def _positions(self, target: Sites) -> GridPositions:
        """The targets in steps of the grid: axis by axis if they form a grid themselves."""
        steps = [np.add(*axis.locate(target[name].at)) for name, axis in self._grid.axes.items()]
        by_axis = is_grid([along.shape for along in steps])
        if not by_axis:
            steps = list(np.broadcast_arrays(*steps))
        return GridPositions([along.ravel() for along in steps], by_axis)

    def _from_windows(self, target: Sites, where: Array | None) -> Array:
        """NaN where no window converges."""
        windows = self._for_kind_of(target)
        if windows is None:
            return np.full(target.shape, np.nan)
        positions = self._positions(target)
        shapes = [target[name].at.shape for name in self._grid.axes]
        if not positions.tensor:
            shapes = [np.broadcast_shapes(*shapes)]
        wanted = None
        if where is not None and np.broadcast_shapes(*shapes) == target.shape:
            wanted = by_axes(np.broadcast_to(where, target.shape), shapes)
        return np.asarray(on_dimensions(windows(positions, wanted)[None], shapes)[0])

    def variance(self, target: Sites, where: Array | None) -> Array:
        variance = self._from_windows(target, where)
        if not np.isnan(variance.min()):
            return variance
        variance = np.broadcast_to(variance, target.shape).copy()
        missing = np.isnan(variance) if where is None else np.isnan(variance) & where
        if missing.any():
            variance[missing] = self._fallback.variance(target.without_covariates().take(missing, target.shape), None)
        return np.asarray(np.nan_to_num(variance, copy=False))

    def without_gaps(self, place: Sites) -> float:
        """The variance at one place if every node were observed, or NaN if no window converges."""
        windows = self._for_kind_of(place)
        return np.nan if windows is None else float(windows.without_gaps(self._positions(place)).item())

    def bound_at(self, target: Sites) -> str | None:
        if self.is_bound or not self._fallback.is_bound or not target.size:
            return None
        windows = self._for_kind_of(target)
        if windows is not None and windows.converges(self._positions(target)):
            return None
        return FALLBACK_NOTE


class WindowBound(WindowVariance):
    """From windows that are not grown near gaps, where they then give a bound."""

    notes = (BOUND_NOTE,)
    is_bound = True

    def variance(self, target: Sites, where: Array | None) -> Array:
        """Targets in the gaps need no window to be tried, and in three dimensions the fallback is the cheaper."""
        nodes = [axis.nodes(target[name].at) for name, axis in self._grid.axes.items()]
        between_nodes = reduce(np.logical_or, (along < 0 for along in nodes))
        outside_gaps = between_nodes | self._grid.present[*nodes]
        if where is not None:
            outside_gaps = outside_gaps & where
        if len(nodes) < 3 and outside_gaps.any():
            return super().variance(target, where)
        return self._fallback.variance(target, where)
