"""A series of maps or of station records with gaps, under a sum of space × time products."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.prepared import Prepared, PreparedTrend
from fieldblup.kriging.series.gaps import DRAWS, SeriesGaps
from fieldblup.kriging.series.kernel import OWN, SeriesKernel
from fieldblup.kriging.series.modes import Modes
from fieldblup.kriging.solvers.base import ENTRY, FLOP, Cost, Evaluation, Plan, Registry, Solver
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.conjugate_gradients import NOTE
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites, concatenate
from fieldblup.measures.supports import SupportKind
from fieldblup.model.kernels import Sum

DIRECT = 3000
"""Gaps up to which their system is factorised, and their standard errors are exact."""
SITES = 700
"""The sites of a series that is solved whole. Work for each value grows with their square."""
STEPS = 192
"""The steps of a series of so many sites that is solved whole, and those of a window."""
_LONGEST = 1000
"""The steps of a smaller network that is solved whole. The work to diagonalise time grows with their cube."""
_MOST_BY_NAME = 5000
"""The sites or steps that `solver="series"` accepts, since each is the order of a dense eigenproblem."""
_CARRIED = 10**7
"""Gaps × cells up to which the error of each gap is carried exactly to targets elsewhere. That keeps a grid per gap."""
_SETS = 3
"""Beyond that, the sets of simulated errors that are carried."""
_ROUGH_TOLERANCE = 1e-4
"""The tolerance of the iterations in a part of a series, relative to the largest value."""

SIMULATED = (
    "The standard error counts the uncertainty of every term of the series. The part of it that is due to gaps at "
    f"other times or sites comes from {DRAWS} to {_SETS * DRAWS} seeded simulations. That makes it good to several per "
    "cent, and to about 15% deep in a long gap."
)


def is_small(steps: int, sites: int) -> bool:
    """Whether a series is solved whole."""
    return sites <= SITES and steps <= _LONGEST and steps * sites <= SITES * STEPS


class Distinct(NamedTuple):
    """The distinct times, or the distinct sites, of some targets."""

    flat: Sites
    of_target: Array
    """The index of each target among them."""


@dataclass(frozen=True, eq=False)
class SeriesLayout:
    """Observations on a lattice of times × sites, with their kernel."""

    kernel: SeriesKernel
    times: Sites
    sites: Sites
    present: Array
    noise: float

    @classmethod
    def of(cls, structure: Structure) -> tuple[SeriesLayout, Lattice] | None:
        """The record and its lattice, if the observations are point values with one noise under such a kernel."""
        kernel = SeriesKernel.of(structure.kernel)
        observations = structure.observations
        if kernel is None or not observations.are_point_values or len(observations.channels) > 1:
            return None
        if observations.noise.ndim or not kernel.nugget + observations.noise:
            return None
        lattice = structure.lattice([[kernel.time], kernel.space])
        if lattice.gaps is None:
            return None
        present = np.ones(lattice.shape, dtype=bool)
        present.flat[lattice.gaps] = False
        times, sites = lattice.axes
        return cls(kernel, times, sites, present, float(observations.noise)), lattice

    @property
    def is_small(self) -> bool:
        return is_small(*self.present.shape)

    def part(self, times: Array, sites: Array) -> SeriesLayout:
        present = self.present[np.ix_(times, sites)]
        return SeriesLayout(self.kernel, self.times.take(times), self.sites.take(sites), present, self.noise)

    def with_empty(self, times: Sites) -> SeriesLayout:
        """With further steps after the others, which are all gaps."""
        present = np.pad(self.present, ((0, times.size), (0, 0)))
        return SeriesLayout(self.kernel, concatenate([self.times, times]), self.sites, present, self.noise)

    def spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.kernel.correlation.matrix(self.sites, self.sites))

    def split(self, target: Sites) -> tuple[Distinct, Distinct]:
        """The times of some targets, and their sites."""
        times = target.select([self.kernel.time])
        sites = target.select(self.kernel.space)
        return Distinct(*times.distinct()), Distinct(*sites.distinct())


class Kriged:
    """Simple kriging from a record, to grids of times × sites."""

    @one_blas_thread()
    def __init__(
        self, record: SeriesLayout, spectrum: tuple[Array, Array] | None = None, part: bool = False, rough: bool = False
    ) -> None:
        """A `part` of a series needs no exact error, and a `rough` one no digits that the rest would change."""
        self.record = record
        gaps = np.flatnonzero(~record.present)
        temporal = record.kernel.in_time(record.times.padded(after=1), record.times.padded(before=1))
        temporal[OWN] = temporal[OWN] + record.noise * np.eye(record.times.size)
        pattern = Sum(record.kernel.pattern).matrix(record.sites, record.sites) if record.kernel.pattern else None
        self.modes = Modes(temporal[:3], *(spectrum or record.spectrum()), pattern)
        most_direct = DIRECT // 4 if part or rough else DIRECT
        direct = len(gaps) <= most_direct
        self.gaps = SeriesGaps(self.modes, gaps, direct, _ROUGH_TOLERANCE if rough else None)
        can_carry_each = len(gaps) <= _SETS * DRAWS if rough else len(gaps) * record.present.size <= _CARRIED
        self.is_exact = direct and can_carry_each
        """Whether the variance is exact at targets off the record too."""

    def solve(self, grids: Array) -> Array:
        """The grids filled, and Q times that: (rows, 2, times, sites)."""
        return np.stack(self.gaps.solved(grids), axis=1)

    def predict(self, solved: Array, times: Sites, sites: Sites, wanted: Array | None) -> tuple[Array, Array]:
        """The predictions from what `solve` gave, and their variance, which is right where it is `wanted`."""
        record = self.record
        filled = solved[:, 0]
        duals = solved[:, 1]
        steps = record.times.find(times)[:, None]
        places = record.sites.find(sites)
        on_record = (steps >= 0) & (places >= 0)
        is_observed = record.present[steps, places]
        in_gap = on_record & ~is_observed
        from_grid = in_gap if record.noise else on_record  # there the filled grid is the prediction
        values = filled[:, steps, places]
        variance = np.zeros(on_record.shape)
        if wanted is not None and (wanted & in_gap).any():
            variance = np.where(is_observed, 0.0, self._at_gaps[steps, places] - record.noise)
        for rows, columns in _covering(~from_grid):
            block = np.ix_(rows, columns)
            block_times = times.take(rows)
            block_sites = sites.take(columns)
            temporal = record.kernel.in_time(block_times.padded(after=1), record.times.padded(before=1))
            spatial = record.kernel.in_space(block_sites.padded(after=1), record.sites.padded(before=1))
            values[:, rows[:, None], columns] = _carried(duals, temporal, spatial)
            if wanted is not None and (wanted & ~from_grid)[block].any():
                kriged = self._variance(block_times, block_sites, temporal, spatial)
                variance[block] = np.where(from_grid[block], variance[block], kriged)
        return values, variance

    @cached_property
    def _at_gaps(self) -> Array:
        """The variance of each gap, as a grid."""
        return np.asarray(self.gaps.grids(self.gaps.variances[None])[0])

    @cached_property
    def _errors(self) -> Array:
        """Q times a root of the covariance of the gaps' errors."""
        root = self.gaps.root(None if self.is_exact else _SETS)
        return self.modes.solve(self.gaps.grids(root)) if len(root) else np.zeros((0, *self.modes.shape))

    def _variance(self, times: Sites, sites: Sites, temporal: Sequence[Array], spatial: Sequence[Array]) -> Array:
        """The variance in a series without gaps, plus what the errors in the gaps add."""
        kernel = self.record.kernel
        prior = np.transpose(kernel.in_time(times, times)) @ np.array(kernel.in_space(sites, sites))
        variance = prior - self.modes.explained(temporal, spatial)
        for run in blocks(len(self._errors), max(variance.size, self.record.present.size), 2**20):
            variance += np.square(_carried(self._errors[run], temporal, spatial)).sum(axis=0)
        return np.asarray(variance)


def _covering(cells: Array) -> list[tuple[Array, Array]]:
    """Two products of rows and columns that hold some cells: whole rows, and the rest."""
    whole_rows = cells.all(axis=1)
    other_rows = ~whole_rows & cells.any(axis=1)
    products = [(whole_rows, np.ones(cells.shape[1], dtype=bool)), (other_rows, cells[other_rows].any(axis=0))]
    return [(np.flatnonzero(rows), np.flatnonzero(columns)) for rows, columns in products if rows.any()]


def _carried(duals: Array, temporal: Sequence[Array], spatial: Sequence[Array]) -> Array:
    """Σ T · dual · Sᵀ, with the factor first that shrinks the grids more."""
    total = np.zeros((len(duals), len(temporal[0]), len(spatial[0])))
    for in_time, in_space in zip(temporal, spatial, strict=True):
        if not (in_time.any() and in_space.any()):
            continue
        if len(in_time) * in_space.shape[1] < len(in_space) * in_time.shape[1]:
            total += (in_time @ duals) @ in_space.T
        else:
            total += in_time @ (duals @ in_space.T)
    return total


def series_cost(steps: int, sites: int, gaps: int) -> Cost:
    """The cost of a series that is solved whole. A sweep is one solve with the complete series."""
    sweep = 4 * FLOP * steps * sites * (steps + sites)
    modes = 3e-3 + 10 * FLOP * (sites**3 + 3 * steps**3) + ENTRY * (sites**2 + 5 * steps**2)
    if gaps <= DIRECT:
        factor = FLOP * gaps**2 * (gaps + 2 * sites + steps)
        return Cost(setup=modes + factor, per_slice=3 * sweep + ENTRY * gaps**2 / 10, per_target=10 * ENTRY)
    preconditioner = FLOP * gaps**2 / steps * sites
    return Cost(setup=modes + preconditioner + 6 * DRAWS * sweep, per_slice=60 * sweep, per_target=10 * ENTRY)


class OnRecord(Solver):
    """A solver that predicts at the product of the targets' distinct times and distinct sites."""

    takes = SupportKind.POINT_VALUES
    serves_unmixed = False

    def __init__(self, record: SeriesLayout, lattice: Lattice) -> None:
        self._record = record
        self._lattice = lattice

    @abstractmethod
    def _on_product(
        self, prepared: Sequence[Array], times: Sites, sites: Sites, wanted: Array, error: bool
    ) -> tuple[Array, Array]:
        """The prediction from each row of all prepared arrays, and the variance, on the grid of times × sites."""

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        times, sites = self._record.split(target)
        step = np.broadcast_to(times.of_target, target.shape)
        place = np.broadcast_to(sites.of_target, target.shape)
        where = np.broadcast_to(True if where is None else where, target.shape)
        wanted = np.zeros((times.flat.size, sites.flat.size), dtype=bool)
        wanted[step[where], place[where]] = True
        prepared = [slices.data] if functions is None else [slices.data, functions.data]
        sums, variance = self._on_product(prepared, times.flat, sites.flat, wanted, error)
        sums = sums[:, step, place]
        if not error:
            return Evaluation(sums)
        return Evaluation.stacked(sums, len(slices), variance[step, place])

    def _product_shape(self, target: Sites) -> tuple[int, int]:
        times, sites = self._record.split(target)
        return times.flat.size, sites.flat.size


class Series(OnRecord):
    """The complete series is diagonal in its modes, and the gaps are unknowns beside it."""

    name = "series"

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        series = SeriesLayout.of(structure)
        if series is None:
            return None
        record, lattice = series
        if max(lattice.shape) > _MOST_BY_NAME:
            return None
        gaps = lattice.size - structure.observations.size
        direct = gaps <= DIRECT
        return Plan(
            cls.name,
            lambda: cls(record, lattice),
            series_cost(record.times.size, record.sites.size, gaps),
            preferred=record.is_small,
            error_is_bound=not direct,
            error_is_checked=direct and gaps * lattice.size > _CARRIED,
            likelihood_order=max(gaps, record.sites.size) if direct else math.inf,
        )

    def __init__(self, record: SeriesLayout, lattice: Lattice) -> None:
        super().__init__(record, lattice)
        self._kriged = Kriged(record)
        self.notes = () if self._kriged.gaps.direct else (NOTE, SIMULATED)
        self.condition = self._kriged.modes.condition

    def prepare(self, values: Array) -> Prepared:
        return Prepared(self._kriged.solve(self._lattice.scatter(values)))

    def _dual(self, prepared: Prepared) -> Array:
        return self._lattice.gather(prepared.data[:, 1])

    def solve(self, values: Array) -> Array:
        return self._dual(self.prepare(values))

    def energy(self, values: Array, slices: Prepared) -> Array:
        return np.asarray(np.vecdot(self._dual(slices), values))

    def prepare_trend(self, columns: Columns) -> PreparedTrend:
        functions = self.prepare(columns.values)
        dual = self._dual(functions)
        return PreparedTrend(dual @ columns.values.T, dual, functions)

    def _on_product(
        self, prepared: Sequence[Array], times: Sites, sites: Sites, wanted: Array, error: bool
    ) -> tuple[Array, Array]:
        return self._kriged.predict(np.concatenate(prepared), times, sites, wanted if error else None)

    def memory(self, target: Sites, rows: int) -> int:
        times, sites = self._product_shape(target)
        return (2 * rows + 4) * times * sites + 8 * (times + sites) * sum(self._lattice.shape)

    def bound_at(self, target: Sites) -> str | None:
        if self._kriged.is_exact:
            return None
        record = self._record
        times, sites = record.split(target)
        on_record = (record.times.find(times.flat) >= 0).all() and (record.sites.find(sites.flat) >= 0).all()
        return None if on_record and not record.noise else SIMULATED

    @property
    def log_determinant(self) -> float | None:
        of_gaps = self._kriged.gaps.log_determinant
        return None if of_gaps is None else self._kriged.modes.log_determinant + of_gaps
