"""A batch of independent slices. Those with the same gaps, noise and covariates share a predictor."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fieldblup import limits, progress
from fieldblup.errors import InputError, warn
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.blup import Blup
from fieldblup.kriging.local import LocalBlup
from fieldblup.kriging.near.distance import Metric
from fieldblup.kriging.near.search import Search
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.predictor import Loaded, Predictor
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.kriging.solvers import Plan, Structure, choose
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache, footprint
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

UNREAD_NOTE = "The targets were not read in advance, so at some of them the standard error may be an upper bound."


@dataclass(frozen=True, eq=False)
class Readings:
    """One channel's data. Each array has the slices first (or 1, if they agree) and then broadcasts to the sites."""

    values: Array
    noise: Array
    covariates: Mapping[str, Array] = field(default_factory=dict)
    positions: Mapping[str, Array] = field(default_factory=dict)
    """The coordinates that differ between slices. They take the place of those in the problem's sites."""


@dataclass(frozen=True, eq=False)
class Problem:
    """All that the slices have in common."""

    kernel: Kernel
    trend: TrendSpec
    sites: Sequence[Sites]
    """One for each channel."""
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    solver: str = "auto"
    search: Search | None = None
    targets: int | None = None
    """How many each slice will be predicted at. If that is known, a much cheaper solver may give a bound."""
    calibration: float | None = None
    """That of the local scale; None without one."""
    _recent: Cache[Predictor] = field(default_factory=lambda: Cache(limits.KEPT_BYTES // 4), init=False, repr=False)
    _shared: Cache[Any] = field(default_factory=lambda: Cache(limits.KEPT_BYTES // 8), init=False, repr=False)

    def _plan(self, structure: Structure, slices: int = 1) -> Plan | None:
        """None means moving neighbourhoods."""
        return choose(structure, self.solver, self.targets, slices) if self.search is None else None

    def predictor(self, observations: Observations, slices: int = 1) -> Predictor:
        structure = Structure(self.kernel, observations, self._shared)
        if plan := self._plan(structure, slices):
            return Blup(structure, plan, self.trend)
        return LocalBlup(structure, self.trend, self.search or Search())

    def _plan_without_gaps(self, noise: Sequence[Array]) -> Plan | None:
        channels = tuple(Channel(sites, one) for sites, one in zip(self.sites, noise, strict=True))
        complete = Observations(channels, self.intervals)
        try:
            return self._plan(Structure(self.kernel, complete))
        except InputError:
            if self.solver == "auto" or complete.size < 2:
                raise
        # A solver that was asked for by name may be one for gaps.
        return self._plan(Structure(self.kernel, complete.keeping(np.arange(complete.size) > 0)))

    def solver_without_gaps(self, noise: Sequence[Array]) -> str:
        """The solver that complete slices with this noise in each channel would get."""
        plan = self._plan_without_gaps(noise)
        return plan.name if plan else LocalBlup.name

    def error_kind(self, noise: Sequence[Array]) -> str:
        """What is true of the standard error of slices that have not been read, whatever their gaps."""
        plan = self._plan_without_gaps(noise)
        if plan is None or plan.error_is_bound:
            return "approximate"
        small = self.targets is None and sum(sites.size for sites in self.sites) <= limits.EXACT
        if plan.error_is_checked:
            return "exact, but it may be approximate where no window converges, or in a slice with gaps"
        if small or self.solver != "auto" or self.intervals:
            return "exact"
        return "exact, but it may be approximate in a slice with gaps"

    def channels_of(self, observations: Observations) -> list[int]:
        """Which of `sites` each channel of a group belongs to, since a group leaves out its empty channels."""
        orders = [[int(probe.order) for probe in sites.probes.values()] for sites in self.sites]
        return [orders.index([int(p.order) for p in c.sites.probes.values()]) for c in observations.channels]

    def shared_predictor(self, key: bytes, observations: Observations, slices: int = 1) -> Predictor:
        """The predictor, which other chunks of a batch may have built already."""
        return self._recent.get(key, lambda: self.predictor(observations, slices))


@dataclass(frozen=True, eq=False)
class Group:
    """Slices that share their observations."""

    slices: Array
    observations: Observations
    values: Array
    """One row per slice."""
    key: bytes

    def keeping(self, keep: Array) -> Group:
        """With the observations where a boolean vector is true."""
        return replace(self, observations=self.observations.keeping(keep), values=self.values[:, keep])


def grouped(problem: Problem, readings: Sequence[Readings]) -> list[Group]:
    """The slices that have any data, with their noise-free repeats merged."""
    present = [~np.isnan(one.values) for one in readings]
    traits = [*present, *(array for one in readings for array in (one.noise, *one.covariates.values()))]
    traits += [array for one in readings for array in one.positions.values()]
    members: dict[bytes, list[int]] = {}
    for row in range(len(present[0])):
        if any(mask[row].any() for mask in present):
            parts = (_row(trait, row) for trait in traits)
            digest = hashlib.sha256(b"".join((np.packbits(p) if p.dtype == bool else p).tobytes() for p in parts))
            members.setdefault(digest.digest(), []).append(row)
    return [_group(problem, readings, present, np.array(rows), key) for key, rows in members.items()]


def _row(array: Array, row: int) -> Array:
    return np.asarray(array[row if len(array) > 1 else 0])


def _group(problem: Problem, readings: Sequence[Readings], present: Sequence[Array], rows: Array, key: bytes) -> Group:
    channels, values, first = [], [], int(rows[0])
    for sites, one, mask in zip(problem.sites, readings, present, strict=True):
        if mask[first].any():
            noise, covariates = _row(one.noise, first), {name: _row(a, first) for name, a in one.covariates.items()}
            noise = noise.reshape(()) if noise.size == 1 else noise
            own = {name: replace(sites[name], at=_row(at, first)) for name, at in one.positions.items()}
            placed = Sites({**sites.probes, **own}, covariates)
            channels.append(Channel(placed, noise, None if mask[first].all() else mask[first]))
            values.append(one.values if len(rows) == len(one.values) else one.values[rows])
    observations = Observations(tuple(channels), problem.intervals)
    vector = observations.vector(values)
    again, earlier = observations.repeats(problem.kernel)
    if len(again):
        differs = abs(vector[:, again] - vector[:, earlier]) > 1e-12 * abs(vector).max(axis=1, keepdims=True)
        if differs.any():
            row, k = np.argwhere(differs)[0]
            offsets, site = problem.trend.offsets, observations.sites.take(again[k])
            place = ", ".join(f"{name} = {float(p.at) + offsets.get(name, 0):.10g}" for name, p in site.probes.items())
            raise InputError(
                f"There are duplicate observations at {place}, with the different values {vector[row, earlier[k]]:g} "
                f"and {vector[row, again[k]]:g}, and no noise. Give the model `noise` to treat them as replicates, "
                "or average them first."
            )
        keep = np.ones(observations.size, dtype=bool)
        keep[again] = False
        observations, vector = observations.keeping(keep), vector[:, keep]
    return Group(rows, observations, vector, key)


def _reported(task: str, count: int) -> Iterator[int]:
    """The groups' numbers, with progress."""
    with progress.step(task, count, "group") as advance:
        for k in range(count):
            yield k
            advance()


class Stack:
    """The slices, conditioned. Factorisations are kept up to a memory budget, and made again on use beyond it."""

    def __init__(self, problem: Problem, readings: Sequence[Readings]) -> None:
        self.problem, self.size = problem, len(readings[0].values)
        self.groups = grouped(problem, readings)
        self._places = np.full((2, self.size), -1)
        """The group of each slice, and its row there."""
        for k, group in enumerate(self.groups):
            self._places[0, group.slices], self._places[1, group.slices] = k, np.arange(len(group.slices))
        self._kept: dict[int, tuple[Predictor, Loaded]] = {}
        self.scales = [
            LocalScale(problem.kernel, problem.trend, group.observations, group.values, problem.calibration)
            for group in self.groups
            if problem.calibration is not None
        ]
        """Each group's, or none."""
        self._trees: Cache[Any] = Cache(limits.KEPT_BYTES // 4)
        solvers: list[str] = []
        notes: list[str] = []
        cautions: list[str] = []
        spent = 0
        self.error_is_bound, self._checked = False, list[int]()
        for k in _reported("Conditioning", len(self.groups)):
            predictor, loaded = self.conditioned(k)
            if not k or (spent := spent + footprint(predictor)) <= limits.KEPT_BYTES:
                self._kept[k] = predictor, loaded
            solvers.append(predictor.name)
            notes += predictor.notes
            cautions += [*predictor.cautions, *loaded.cautions]
            self.error_is_bound |= predictor.error_is_bound
            self._checked += [k] * predictor.error_is_checked
        if empty := self.size - sum(len(group.slices) for group in self.groups):
            cautions.append(f"{empty} of {self.size} slices in a batch are empty (all NaN), so their results are NaN.")
        self.solver = ", ".join(dict.fromkeys(solvers))
        self.cautions = list(dict.fromkeys(cautions))[:5]
        self.notes = list(dict.fromkeys(notes + cautions[:5]))
        for caution in list(dict.fromkeys(cautions))[-5:]:
            warn(caution)

    def conditioned(self, k: int) -> tuple[Predictor, Loaded]:
        if k in self._kept:
            return self._kept[k]
        group = self.groups[k]
        predictor = self.problem.shared_predictor(group.key, group.observations, len(group.values))
        return predictor, predictor.load(group.values)

    def bounds_at(self, target: Sites | None) -> list[str]:
        """What to state if the standard error at these targets, or at unread ones, is a bound after all."""
        if target is None:
            return [UNREAD_NOTE] if self._checked else []
        return list(dict.fromkeys(note for k in self._checked if (note := self.conditioned(k)[0].bound_at(target))))

    def _members(self, slices: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each group among some slices: its number, its positions in `slices`, and those slices' rows in it."""
        group, row = self._places[:, slices]
        order = np.argsort(group, kind="stable")
        for positions in np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(order) else ():
            if (k := int(group[positions[0]])) >= 0:
                yield k, positions, row[positions]

    def parts(self, slices: Array) -> Iterator[tuple[Array, Predictor, Loaded]]:
        """For each group among some slices: its positions in `slices`, its predictor and its data."""
        for k, positions, rows in self._members(slices):
            predictor, loaded = self.conditioned(k)
            whole = np.array_equal(rows, np.arange(len(loaded.data)))
            yield positions, predictor, loaded if whole else loaded.take(rows)

    def _by_group(self, slices: Array, target: Sites, empty: Any, find: Callable[[int, Array, Sites], Array]) -> Array:
        """What is found for a group's number, rows and targets, as one array that broadcasts to (slices, targets)."""
        out = None
        for k, positions, rows in self._members(slices) if target.size else ():
            for some in np.arange(len(rows))[:, None] if target.shape[0] > 1 else [np.arange(len(rows))]:
                found = find(k, rows[some], target.map(partial(_row, row=int(positions[some[0]]))))
                if len(some) == len(slices):
                    return found
                out = np.full((len(slices), *target.shape[1:]), empty) if out is None else out
                out[positions[some]] = found
        return np.full((1,) * len(target.shape), empty) if out is None else out

    def local_scale(self, slices: Array, target: Sites) -> Array:
        """The factor on the standard error; 1 without a local scale. `target` has the slices (or 1) first."""
        scaled = slices if self.scales else slices[:0]
        return self._by_group(scaled, target, 1.0, lambda k, rows, own: self.scales[k].at(own, rows))

    def within(self, slices: Array, target: Sites, metric: Metric, distance: float) -> Array:
        """Which targets have an observation of their own slice within the distance."""

        def near(k: int, rows: Array, own: Sites) -> Array:
            tree = self._trees.get((k, metric), lambda: metric.tree(self.groups[k].observations.sites))
            return metric.within(tree, own, distance)[None]

        return self._by_group(slices, target, False, near)

    def predict(self, slices: Array, target: Sites, where: Array | None, error: bool) -> list[Array]:
        """The prediction and, if wanted, its standard error. `target` and `where` have the slices (or 1) first."""
        shape = (len(slices), *target.shape[1:])
        outputs: list[Array] = []
        for rows, predictor, loaded in self.parts(slices) if all(shape) else ():
            alone = [slice(k, k + 1) for k in range(len(rows))] if target.shape[0] > 1 else [slice(None)]
            for some in alone:
                wanted: Any = None if where is None else where[rows[some]] if len(where) > 1 else where
                own = target.map(lambda array, row=int(rows[some][0]): _row(array, row))  # type: ignore[misc]
                mean, spread = predictor.predict(
                    loaded.take(some), own, error, None if wanted is None else wanted.any(0)
                )
                parts: list[Any] = [mean] if spread is None else [mean, spread[None]]
                if wanted is not None and len(wanted) > 1:
                    parts = [np.where(wanted, part, np.nan) for part in parts]
                if shape[0] == 1:
                    return parts
                outputs = outputs or [np.full(shape, np.nan) for _ in parts]
                for out, part in zip(outputs, parts, strict=True):
                    out[rows[some]] = part
        return outputs or [np.full(shape, np.nan) for _ in range(1 + error)]
