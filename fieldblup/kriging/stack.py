"""A batch of independent slices. Those with the same gaps, noise and covariates share a predictor."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fieldblup import limits, progress
from fieldblup.errors import InputError, warn
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.blup import Blup
from fieldblup.kriging.local import LocalBlup
from fieldblup.kriging.near.distance import Metric
from fieldblup.kriging.near.neighbours import Tree
from fieldblup.kriging.near.search import Search
from fieldblup.kriging.observations import Channel, Observations, values_differ
from fieldblup.kriging.predictor import Predictor, PreparedSlices
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.kriging.solvers import Plan, Structure, choose
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache, footprint
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

UNREAD_NOTE = "The targets were not read in advance, so at some of them the standard error may be an upper bound."
_MOST_CAUTIONS = 5
"""Warnings for one batch, in which every group of slices could have its own."""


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
    """The calibration of the local scale; None without one."""
    _recent: Cache[Predictor] = field(default_factory=lambda: Cache(limits.KEPT_BYTES // 4), init=False, repr=False)
    _shared: Cache[Any] = field(default_factory=lambda: Cache(limits.KEPT_BYTES // 8), init=False, repr=False)
    """What the solvers of different groups have in common."""

    def _plan(self, structure: Structure, slices: int = 1) -> Plan | None:
        """None means moving neighbourhoods."""
        return choose(structure, self.solver, self.targets, slices) if self.search is None else None

    def predictor(self, observations: Observations, slices: int = 1) -> Predictor:
        structure = Structure(self.kernel, observations, self._shared)
        if plan := self._plan(structure, slices):
            return Blup(structure, plan, self.trend)
        return LocalBlup(structure, self.trend, self.search or Search())

    def _plan_without_gaps(self, noise: Sequence[Array]) -> Plan | None:
        channels = tuple(Channel(sites, variances) for sites, variances in zip(self.sites, noise, strict=True))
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
        if plan.error_is_checked:
            return "exact, but it may be approximate where no window converges, or in a slice with gaps"
        fits_dense = self.targets is None and sum(sites.size for sites in self.sites) <= limits.EXACT
        if fits_dense or self.solver != "auto" or self.intervals:
            return "exact"
        return "exact, but it may be approximate in a slice with gaps"

    def channels_of(self, observations: Observations) -> list[int]:
        """Which of `sites` each channel of a group belongs to, since a group leaves out its empty channels."""
        orders = [_orders(sites) for sites in self.sites]
        return [orders.index(_orders(channel.sites)) for channel in observations.channels]

    def shared_predictor(self, key: bytes, observations: Observations, slices: int = 1) -> Predictor:
        """The predictor, which other chunks of a batch may have built already."""
        return self._recent.get(key, lambda: self.predictor(observations, slices))


def _orders(sites: Sites) -> list[int]:
    """The order of a channel's derivative along each coordinate."""
    return [int(sites[name].order) for name in sites.names]


@dataclass(frozen=True, eq=False)
class Group:
    """Slices that share their observations."""

    slices: Array
    observations: Observations
    values: Array
    """One row per slice."""
    key: bytes
    """Equal for groups with the same observations, in any chunk of a batch."""

    def keeping(self, keep: Array) -> Group:
        """With the observations where a boolean vector is true."""
        return replace(self, observations=self.observations.keeping(keep), values=self.values[:, keep])


def grouped(problem: Problem, readings: Sequence[Readings]) -> list[Group]:
    """The slices that have any data, with their noise-free repeats merged."""
    present = [~np.isnan(channel.values) for channel in readings]
    traits = list(present)
    for channel in readings:
        traits += [channel.noise, *channel.covariates.values(), *channel.positions.values()]
    members: dict[bytes, list[int]] = {}
    for row in range(len(present[0])):
        if any(mask[row].any() for mask in present):
            members.setdefault(_digest([_row(trait, row) for trait in traits]), []).append(row)
    groups = (_group(problem, readings, present, np.array(rows), key) for key, rows in members.items())
    return [_without_repeats(group, problem) for group in groups]


def _digest(arrays: Sequence[Array]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        packed = np.packbits(array) if array.dtype == bool else array
        digest.update(packed.tobytes())
    return digest.digest()


def _row(array: Array, row: int) -> Array:
    """One slice's part of an array that has the slices, or 1, first."""
    return np.asarray(array[row if len(array) > 1 else 0])


def _group(problem: Problem, readings: Sequence[Readings], present: Sequence[Array], rows: Array, key: bytes) -> Group:
    first = int(rows[0])
    channels = []
    values = []
    for sites, data, mask in zip(problem.sites, readings, present, strict=True):
        if mask[first].any():
            channels.append(_channel(sites, data, mask[first], first))
            values.append(data.values if len(rows) == len(data.values) else data.values[rows])
    observations = Observations(tuple(channels), problem.intervals)
    return Group(rows, observations, observations.vector(values), key)


def _channel(sites: Sites, readings: Readings, present: Array, row: int) -> Channel:
    """The channel as one slice has it."""
    moved = {name: replace(sites[name], at=_row(at, row)) for name, at in readings.positions.items()}
    covariates = {name: _row(values, row) for name, values in readings.covariates.items()}
    sites = replace(sites.with_functionals(moved), covariates=covariates)
    noise = _row(readings.noise, row)
    if noise.size == 1:
        noise = noise.reshape(())
    return Channel(sites, noise, None if present.all() else present)


def _without_repeats(group: Group, problem: Problem) -> Group:
    """Noise-free observations at one site must agree, and then the first stands for all."""
    observations = group.observations
    repeats, originals = observations.repeats(problem.kernel)
    if not len(repeats):
        return group
    repeated = group.values[:, repeats]
    original = group.values[:, originals]
    differs = values_differ(group.values, repeats, originals)
    if differs.any():
        row, pair = np.argwhere(differs)[0]
        site = observations.centres.take(repeats[pair])
        offsets = problem.trend.offsets
        place = ", ".join(f"{name} = {float(site[name].at) + offsets.get(name, 0):.10g}" for name in site.names)
        raise InputError(
            f"There are duplicate observations at {place}, with the different values {original[row, pair]:g} "
            f"and {repeated[row, pair]:g}, and no noise. Give the model `noise` to treat them as replicates, "
            "or average them first."
        )
    keep = np.ones(observations.size, dtype=bool)
    keep[repeats] = False
    return group.keeping(keep)


class _Members(NamedTuple):
    """Those of some requested slices that belong to one group."""

    group: int
    positions: Array
    """Their places in the request."""
    rows: Array
    """Their rows in the group."""


class Stack:
    """The slices, conditioned. Factorisations are kept up to a memory budget, and made again on use beyond it.

    In the methods `slices` are numbers in the batch, and `target` and `where` have those slices (or 1) first.
    """

    def __init__(self, problem: Problem, readings: Sequence[Readings]) -> None:
        self.problem = problem
        self.size = len(readings[0].values)
        self.groups = grouped(problem, readings)
        self._group_of = np.full(self.size, -1)
        """For each slice; −1 for an empty one."""
        self._row_in_group = np.full(self.size, -1)
        for number, group in enumerate(self.groups):
            self._group_of[group.slices] = number
            self._row_in_group[group.slices] = np.arange(len(group.slices))
        self.scales = [
            LocalScale(problem.kernel, problem.trend, group.observations, group.values, problem.calibration)
            for group in self.groups
            if problem.calibration is not None
        ]
        """The local scale of each group, or of none."""
        self._trees: Cache[Tree] = Cache(limits.KEPT_BYTES // 4)
        self._kept: dict[int, tuple[Predictor, PreparedSlices]] = {}
        self._checked_groups: list[int] = []
        """Those whose standard error is exact only where a check at the targets passes."""
        self.error_is_bound = False

        solvers: list[str] = []
        notes: list[str] = []
        cautions: list[str] = []
        for number, (predictor, prepared) in enumerate(self._condition_all()):
            solvers.append(predictor.name)
            notes += predictor.notes
            cautions += [*predictor.cautions, *prepared.cautions]
            self.error_is_bound |= predictor.error_is_bound
            if predictor.error_is_checked:
                self._checked_groups.append(number)
        if empty := np.count_nonzero(self._group_of < 0):
            cautions.append(f"{empty} of {self.size} slices in a batch are empty (all NaN), so their results are NaN.")
        distinct_cautions = list(dict.fromkeys(cautions))
        self.solver = ", ".join(dict.fromkeys(solvers))
        self.cautions = distinct_cautions[:_MOST_CAUTIONS]
        self.notes = list(dict.fromkeys(notes + cautions[:_MOST_CAUTIONS]))
        for caution in distinct_cautions[-_MOST_CAUTIONS:]:
            warn(caution)

    def _condition_all(self) -> Iterator[tuple[Predictor, PreparedSlices]]:
        """Each group in turn. The first is always kept, and the others as long as the budget lasts."""
        spent = 0
        with progress.step("Conditioning", len(self.groups), "group") as advance:
            for number in range(len(self.groups)):
                predictor, prepared = self.conditioned(number)
                if number:
                    spent += footprint(predictor)
                if spent <= limits.KEPT_BYTES:
                    self._kept[number] = predictor, prepared
                yield predictor, prepared
                advance()

    def conditioned(self, number: int) -> tuple[Predictor, PreparedSlices]:
        """A group's predictor and its prepared data."""
        if number in self._kept:
            return self._kept[number]
        group = self.groups[number]
        predictor = self.problem.shared_predictor(group.key, group.observations, len(group.values))
        return predictor, predictor.prepare(group.values)

    def bounds_at(self, target: Sites | None) -> list[str]:
        """What to state if the standard error at these targets, or at unread ones, is a bound after all."""
        if target is None:
            return [UNREAD_NOTE] if self._checked_groups else []
        notes = []
        for number in self._checked_groups:
            predictor, _ = self.conditioned(number)
            note = predictor.bound_at(target)
            if note and note not in notes:
                notes.append(note)
        return notes

    def _members(self, slices: Array) -> Iterator[_Members]:
        """Some slices by group, without the empty ones."""
        if not len(slices):
            return
        groups = self._group_of[slices]
        by_group = np.argsort(groups, kind="stable")
        for positions in np.split(by_group, np.flatnonzero(np.diff(groups[by_group])) + 1):
            group = int(groups[positions[0]])
            if group >= 0:
                yield _Members(group, positions, self._row_in_group[slices[positions]])

    def parts(self, slices: Array) -> Iterator[tuple[Array, Predictor, PreparedSlices]]:
        """For each group among some slices: its positions in `slices`, its predictor and its data."""
        for group, positions, rows in self._members(slices):
            predictor, prepared = self.conditioned(group)
            is_whole_group = np.array_equal(rows, np.arange(len(prepared)))
            yield positions, predictor, prepared if is_whole_group else prepared.take(rows)

    def _by_group(
        self, slices: Array, target: Sites, empty: float, compute: Callable[[int, Array, Sites], Array]
    ) -> Array:
        """`compute(group, rows, targets)` for all groups, as one array that broadcasts to (slices, targets)."""
        result = None
        for group, positions, rows in self._members(slices) if target.size else ():
            for run, targets in _with_own_targets(positions, target):
                part = compute(group, rows[run], targets)
                if len(rows[run]) == len(slices):
                    return part
                if result is None:
                    result = np.full((len(slices), *target.shape[1:]), empty)
                result[positions[run]] = part
        return np.full((1,) * len(target.shape), empty) if result is None else result

    def local_scale(self, slices: Array, target: Sites) -> Array:
        """The factor on the standard error; 1 without a local scale."""
        if not self.scales:
            return np.ones((1,) * len(target.shape))
        return self._by_group(slices, target, 1.0, lambda group, rows, targets: self.scales[group].at(targets, rows))

    def within(self, slices: Array, target: Sites, metric: Metric, distance: float) -> Array:
        """Which targets have an observation of their own slice within the distance."""

        def is_near(group: int, rows: Array, targets: Sites) -> Array:
            tree = self._trees.get((group, metric), lambda: metric.tree(self.groups[group].observations.centres))
            return metric.within(tree, targets, distance)[None]

        return self._by_group(slices, target, False, is_near)

    def predict(self, slices: Array, target: Sites, where: Array | None, error: bool) -> list[Array]:
        """The prediction and, if wanted, its standard error."""
        shape = (len(slices), *target.shape[1:])
        count = 2 if error else 1
        outputs: list[Array] = []
        for positions, predictor, prepared in self.parts(slices) if all(shape) else ():
            for run, targets in _with_own_targets(positions, target):
                wanted = where
                if where is not None and len(where) > 1:
                    wanted = where[positions[run]]
                parts = _predicted(predictor, prepared.take(run), targets, wanted, error)
                if len(slices) == 1:
                    return parts
                outputs = outputs or [np.full(shape, np.nan) for _ in range(count)]
                for output, part in zip(outputs, parts, strict=True):
                    output[positions[run]] = part
        return outputs or [np.full(shape, np.nan) for _ in range(count)]


def _with_own_targets(positions: Array, target: Sites) -> Iterator[tuple[slice, Sites]]:
    """Runs of some requested slices that share their targets: all at once, or one by one if each has its own."""
    runs = [slice(k, k + 1) for k in range(len(positions))] if target.shape[0] > 1 else [slice(None)]
    for run in runs:
        yield run, target.map(partial(_row, row=int(positions[run][0])))


def _predicted(
    predictor: Predictor, slices: PreparedSlices, target: Sites, where: Array | None, error: bool
) -> list[Array]:
    """The outputs for slices that share their targets. `where` has the slices (or 1) first."""
    in_any_slice = None if where is None else np.asarray(where.any(axis=0))
    prediction, standard_error = predictor.predict(slices, target, error, in_any_slice)
    outputs = [prediction] if standard_error is None else [prediction, standard_error[None]]
    if where is None or len(where) == 1:
        return outputs
    return [np.where(where, output, np.nan) for output in outputs]
