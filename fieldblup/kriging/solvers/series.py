"""A series of maps or of station records with gaps, under a sum of space × time products."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.series.gaps import DRAWS, Gaps
from fieldblup.kriging.series.kernel import OWN, SeriesKernel
from fieldblup.kriging.series.modes import Modes
from fieldblup.kriging.solvers.base import ENTRY, FLOP, Cost, Evaluation, Plan, Solver, Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.conjugate_gradients import NOTE
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites, concatenate
from fieldblup.model.kernels import Sum

DIRECT = 3000
"""Gaps up to which their system is factorised, and their standard errors are exact."""
SITES, STEPS = 700, 192
"""The size of a series that is solved whole. Work for each value grows with the square of the sites."""
_LONGEST, _LARGEST = 1000, 5000
"""The steps of a small network that is solved whole; the sites or steps that `solver="series"` accepts."""
_CARRIED = 10**7
"""Gaps × cells up to which the error of each gap is carried exactly to targets elsewhere."""
_ROUGH = 1e-4
"""The tolerance of the iterations in a part of a series, relative to the largest value."""
_SETS = 3
"""Beyond that, the sets of simulated errors that are carried."""

SIMULATED = (
    "The standard error counts the uncertainty of every term of the series. The part of it that is due to gaps at "
    f"other times or sites comes from {DRAWS} to {_SETS * DRAWS} seeded simulations. That makes it good to several per "
    "cent, and to about 15% deep in a long gap."
)


def is_small(steps: int, sites: int) -> bool:
    """Whether a series is solved whole."""
    return sites <= SITES and steps <= _LONGEST and steps * sites <= SITES * STEPS


@dataclass(frozen=True, eq=False)
class Record:
    """Observations on a lattice of times × sites, with their kernel."""

    kernel: SeriesKernel
    times: Sites
    sites: Sites
    present: Array
    noise: float

    @classmethod
    def of(cls, structure: Structure) -> tuple[Record, Lattice] | None:
        kernel, observations = SeriesKernel.of(structure.kernel), structure.observations
        if kernel is None or len(observations.channels) > 1 or observations.noise.ndim:
            return None
        sites, noise = observations.channels[0].sites, float(observations.noise)
        if sites.has_cells or not sites.is_value.all() or not kernel.nugget + noise:
            return None
        lattice = structure.lattice([[kernel.time], kernel.space])
        if lattice.gaps is None:
            return None
        present = np.ones(lattice.shape, dtype=bool)
        present.flat[lattice.gaps] = False
        return cls(kernel, lattice.axes[0], lattice.axes[1], present, noise), lattice

    @property
    def is_small(self) -> bool:
        return is_small(*self.present.shape)

    def part(self, times: Array, sites: Array) -> Record:
        present = self.present[np.ix_(times, sites)]
        return Record(self.kernel, self.times.take(times), self.sites.take(sites), present, self.noise)

    def with_empty(self, times: Sites) -> Record:
        """With further steps after the others, which are all gaps."""
        present = np.pad(self.present, ((0, times.size), (0, 0)))
        return Record(self.kernel, concatenate([self.times, times]), self.sites, present, self.noise)

    def spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.kernel.correlation.matrix(self.sites, self.sites))

    def split(self, target: Sites) -> tuple[tuple[Sites, Array], tuple[Sites, Array]]:
        """The distinct times of some targets, with each target's place among them, and the same for the sites."""
        return target.select([self.kernel.time]).distinct(), target.select(self.kernel.space).distinct()


class Kriged:
    """Simple kriging from a record, to grids of times × sites."""

    @one_blas_thread()
    def __init__(
        self, record: Record, spectrum: tuple[Array, Array] | None = None, part: bool = False, rough: bool = False
    ) -> None:
        """A `part` of a series needs no exact error, and a `rough` one no digits that the rest would change."""
        self.record, cells = record, np.flatnonzero(~record.present)
        temporal = record.kernel.in_time(record.times.padded(after=1), record.times.padded(before=1))
        temporal[OWN] = temporal[OWN] + record.noise * np.eye(record.times.size)
        pattern = Sum(record.kernel.pattern).matrix(record.sites, record.sites) if record.kernel.pattern else None
        self.modes = Modes(temporal[:3], *(spectrum or record.spectrum()), pattern)
        direct = len(cells) <= (DIRECT // 4 if part or rough else DIRECT)
        self.gaps = Gaps(self.modes, cells, direct, _ROUGH if rough else None)
        self.is_exact = direct and (
            len(cells) <= _SETS * DRAWS if rough else len(cells) * record.present.size <= _CARRIED
        )

    def load(self, grids: Array) -> Array:
        """The grids filled, and Q times that: (rows, 2, times, sites)."""
        return np.stack(self.gaps.solved(grids), axis=1)

    def predict(self, loaded: Array, times: Sites, sites: Sites, wanted: Array | None) -> tuple[Array, Array]:
        """The predictions and their variance, which is right where it is `wanted`."""
        record = self.record
        steps, places = record.times.find(times)[:, None], record.sites.find(sites)
        on, seen = (steps >= 0) & (places >= 0), record.present[steps, places]
        known = on & ~seen if record.noise else on  # there the filled grid is the prediction
        values, variance = loaded[:, 0][:, steps, places], np.zeros(on.shape)
        if wanted is not None and (wanted & on & ~seen).any():
            variance = np.where(seen, 0.0, self._at_gaps[steps, places] - record.noise)
        for rows, columns in _covering(~known):
            part = np.ix_(rows, columns)
            temporal = record.kernel.in_time(times.take(rows).padded(after=1), record.times.padded(before=1))
            spatial = record.kernel.in_space(sites.take(columns).padded(after=1), record.sites.padded(before=1))
            values[:, rows[:, None], columns] = _carried(loaded[:, 1], temporal, spatial)
            if wanted is not None and (wanted & ~known)[part].any():
                own = self._variance(times.take(rows), sites.take(columns), temporal, spatial)
                variance[part] = np.where(known[part], variance[part], own)
        return values, variance

    @cached_property
    def _at_gaps(self) -> Array:
        return np.asarray(self.gaps.grids(self.gaps.variances[None])[0])

    @cached_property
    def _errors(self) -> Array:
        """Q times a root of the covariance of the gaps' errors."""
        root = self.gaps.root(None if self.is_exact else _SETS)
        return self.modes.solve(self.gaps.grids(root)) if len(root) else np.zeros((0, *self.modes.shape))

    def _variance(self, times: Sites, sites: Sites, temporal: Sequence[Array], spatial: Sequence[Array]) -> Array:
        """That of a series without gaps, plus what the errors in the gaps add."""
        kernel = self.record.kernel
        prior = np.transpose(kernel.in_time(times, times)) @ np.array(kernel.in_space(sites, sites))
        variance = prior - self.modes.explained(temporal, spatial)
        for run in blocks(len(self._errors), max(variance.size, self.record.present.size), 2**20):
            variance += np.square(_carried(self._errors[run], temporal, spatial)).sum(axis=0)
        return np.asarray(variance)


def _covering(cells: Array) -> list[tuple[Array, Array]]:
    """Two products of rows and columns that hold some cells: whole rows, and the rest."""
    whole = cells.all(axis=1)
    parts = [(whole, np.ones(cells.shape[1], dtype=bool)), (~whole & cells.any(axis=1), cells[~whole].any(axis=0))]
    return [(np.flatnonzero(rows), np.flatnonzero(columns)) for rows, columns in parts if rows.any()]


def _carried(duals: Array, temporal: Sequence[Array], spatial: Sequence[Array]) -> Array:
    """Σ T · dual · Sᵀ, with the factor first that shrinks the grids more."""
    total = np.zeros((len(duals), len(temporal[0]), len(spatial[0])))
    for a, b in zip(temporal, spatial, strict=True):
        if a.any() and b.any():
            total += a @ duals @ b.T if len(a) * b.shape[1] < len(b) * a.shape[1] else a @ (duals @ b.T)
    return total


def series_cost(steps: int, sites: int, gaps: int) -> Cost:
    sweep = 4 * FLOP * steps * sites * (steps + sites)
    setup = 3e-3 + 10 * FLOP * (sites**3 + 3 * steps**3) + ENTRY * (sites**2 + 5 * steps**2)
    if gaps <= DIRECT:
        return Cost(setup + FLOP * gaps**2 * (gaps + 2 * sites + steps), 3 * sweep + ENTRY * gaps**2 / 10, 10 * ENTRY)
    return Cost(setup + FLOP * gaps**2 / steps * sites + 6 * DRAWS * sweep, 60 * sweep, 10 * ENTRY)


class OnRecord(Solver):
    """A solver that predicts at the product of the targets' distinct times and distinct sites."""

    def __init__(self, record: Record, lattice: Lattice) -> None:
        self._record, self._lattice = record, lattice

    def _predict(self, loaded: Sequence[Array], times: Sites, sites: Sites, wanted: Array, error: bool) -> Any:
        """The prediction from each row of all that was loaded, and the variance."""
        raise NotImplementedError

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        (times, step), (sites, place) = self._record.split(target)
        step, place = np.broadcast_to(step, target.shape), np.broadcast_to(place, target.shape)
        wanted = np.zeros((times.size, sites.size), dtype=bool)
        where = np.broadcast_to(True if where is None else where, target.shape)
        wanted[step[where], place[where]] = True
        values, variance = self._predict(
            [loaded] if columns is None else [loaded, columns], times, sites, wanted, error
        )
        values = values[:, step, place]
        if not error:
            return Evaluation(values)
        return Evaluation.stacked(values, len(loaded), variance[step, place])

    def _product(self, target: Sites) -> tuple[int, int]:
        (times, _), (sites, _) = self._record.split(target)
        return times.size, sites.size


class Series(OnRecord):
    """The complete series is diagonal in its modes, and the gaps are unknowns beside it."""

    name = "series"

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        if (found := Record.of(structure)) is None or max(found[1].shape) > _LARGEST:
            return None
        record, lattice = found
        gaps = lattice.size - structure.observations.size
        return Plan(
            cls.name,
            lambda: cls(record, lattice),
            series_cost(record.times.size, record.sites.size, gaps),
            preferred=record.is_small,
            error_is_bound=gaps > DIRECT,
            error_is_checked=gaps <= DIRECT and gaps * lattice.size > _CARRIED,
            likelihood_order=max(gaps, record.sites.size) if gaps <= DIRECT else math.inf,
        )

    def __init__(self, record: Record, lattice: Lattice) -> None:
        super().__init__(record, lattice)
        self._kriged = Kriged(record)
        self.notes = () if self._kriged.gaps.direct else (NOTE, SIMULATED)
        self.condition = self._kriged.modes.condition
        self._columns: tuple[Columns, Array] | None = None

    def load(self, values: Array) -> Array:
        return self._kriged.load(self._lattice.scatter(values))

    def solve(self, values: Array) -> Array:
        return self._lattice.gather(self.load(values)[:, 1])

    def energy(self, values: Array, loaded: Array) -> Array:
        return np.asarray(np.vecdot(self._lattice.gather(loaded[:, 1]), values))

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        self._columns = columns, self.load(columns.values)
        dual = self._lattice.gather(self._columns[1][:, 1])
        return dual @ columns.values.T, dual

    def load_columns(self, columns: Columns, dual: Array | None = None) -> Any:
        return self._columns[1] if self._columns and self._columns[0] is columns else self.load(columns.values)

    def _predict(self, loaded: Sequence[Array], times: Sites, sites: Sites, wanted: Array, error: bool) -> Any:
        return self._kriged.predict(np.concatenate(loaded), times, sites, wanted if error else None)

    def cost(self, target: Sites, rows: int) -> int:
        times, sites = self._product(target)
        return (2 * rows + 4) * times * sites + 8 * (times + sites) * sum(self._lattice.shape)

    def bound_at(self, target: Sites) -> str | None:
        record, ((times, _), (sites, _)) = self._record, self._record.split(target)
        on = (record.times.find(times) >= 0).all() and (record.sites.find(sites) >= 0).all()
        return None if self._kriged.is_exact or (on and not record.noise) else SIMULATED

    @property
    def log_determinant(self) -> float | None:
        gaps = self._kriged.gaps.log_determinant
        return None if gaps is None else self._kriged.modes.log_determinant + gaps
