"""Whether other variables help to predict the first, and under which model."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from fieldblup import progress
from fieldblup.errors import SolverError
from fieldblup.fitting.fitter import Effort, Fitter
from fieldblup.fitting.parameters import Bounds, M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample, with_noise
from fieldblup.kriging.basis import UndeterminedTrend
from fieldblup.kriging.local import LocalBlup
from fieldblup.kriging.near.conditionals import Noise
from fieldblup.kriging.near.neighbourhoods import Neighbourhoods, runs
from fieldblup.kriging.near.search import Search, without_repeats
from fieldblup.kriging.solvers import Structure
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Sum, Term
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.transforms import Transform
from fieldblup.selection.calibration import uncertainty
from fieldblup.selection.holdouts.errors import Errors
from fieldblup.selection.settings import SETTINGS

NEIGHBOURS = 16
"""Of the first variable, for a withheld value, and for a map that would take too long with all observations."""
_SAME = 1e-9
"""The distance, in lengths of the kernel, within which two sites are one."""
_WITHHELD = 500
_BUFFER = 300
"""The most observations of a variable that are left out around a withheld value."""
_SPARE = 300
"""The least number of a dense variable's observations, besides those next to the first's, that a fit uses."""


@dataclass(frozen=True)
class Task(Generic[M]):
    """What the other variables are to beat, and where."""

    variables: Coregional
    alone: M
    """The model of the first variable by itself."""
    transform: Transform
    """That of the first variable."""
    targets: Sites | None
    """A flat sample of them; None for the first variable's gaps."""
    own: int
    """How many of the sites, from the first on, are that variable's own, with or without a value."""


class _Trial:
    """Values of the first variable, withheld with all that lies nearer to them than it does to a target."""

    def __init__(self, group: Group, task: Task[M], metric: Kernel, count: int) -> None:
        sites, rng = group.observations.sites, np.random.default_rng(0)
        codes, points = sites[task.variables.name].at, metric.embed(sites)
        rows, targets = rng.permutation(np.flatnonzero(codes == 0))[:count], task.targets or _gaps(group, task.own)
        ahead = None if targets is None else metric.embed(targets)[rng.integers(targets.size, size=len(rows))]
        index: list[Array] = []
        for code in np.unique(codes):
            members = np.flatnonzero(codes == code)
            near, buffer = Neighbourhoods(metric, sites.take(members), np.array(0.0)), np.full(len(rows), _SAME)
            if ahead is not None:
                buffer = np.linalg.norm(points[members[near.nearest(ahead, 1)[0]]] - ahead, axis=-1)
                buffer = np.where(buffer > _SAME, buffer * (1 - 1e-6), _SAME * (code == 0))
            found = members[near.nearest(points[rows], _BUFFER + NEIGHBOURS)]
            distances = np.linalg.norm(points[found] - points[rows], axis=-1)
            buffer = np.minimum(buffer, np.maximum(distances[min(_BUFFER, len(members) // 2)], _SAME))
            ranks = (distances < buffer).sum(axis=0) + np.arange(NEIGHBOURS // (2 if code else 1))[:, None]
            kept = np.where(ranks < len(found), np.take_along_axis(found, ranks.clip(max=len(found) - 1), axis=0), -1)
            if code:
                twins = members[near.nearest(points[index[0].ravel()], 1)].reshape(index[0].shape)
                outside = np.linalg.norm(points[twins] - points[rows], axis=-1) >= buffer
                kept = without_repeats(np.concatenate([kept, np.where(outside & (index[0] >= 0), twins, -1)]))
            index.append(kept)
        used = np.zeros(sites.size + 1, dtype=bool)
        used[np.vstack([*index, rows])] = True
        place = np.append(np.cumsum(used[:-1]) - 1, -1)
        self.sites = rows
        self.group, self.rows, self.index = group.keeping(used[:-1]), place[rows], [place[one] for one in index]

    def errors(self, sample: Sample, kernel: Kernel, noise: Noise, together: bool) -> Sequence[Array]:
        """The values, errors, standard errors and sites. Where the neighbours cannot tell the trend, NaN."""
        observations, values = with_noise(self.group.observations, noise), self.group.values
        local = LocalBlup(Structure(kernel, observations), sample.trend, Search(1))
        index, parts = np.concatenate(self.index if together else self.index[:1]), []
        for run in runs(len(self.rows), len(index) * max(len(index), len(values))):
            rows = self.rows[run]
            used, weights, missed, variance = local.weights(observations.sites.take(rows), index[:, run])
            errors = values[:, rows] - np.einsum("bkm,km->bm", values[:, used], weights)
            variance = variance + np.broadcast_to(observations.noise, observations.size)[rows]
            spread = np.sqrt(np.where(missed.any(axis=0) | (variance <= 0), np.nan, variance))
            parts.append([one.ravel() for one in np.broadcast_arrays(values[:, rows], errors, spread, self.sites[run])])
        return [np.concatenate(side) for side in zip(*parts, strict=True)]


def _gaps(group: Group, own: int) -> Sites | None:
    """The first variable's; or, if it has none, the sites that only the others have."""
    (channel,) = group.observations.channels
    if channel.present is None or not len(gaps := np.flatnonzero(~channel.present[0])):
        return None
    gaps = gaps[gaps < own] if gaps[0] < own else gaps
    return channel.sites.take(np.unravel_index(np.random.default_rng(0).choice(gaps, _WITHHELD), channel.sites.shape))


def _balanced(group: Group, name: str, metric: Kernel) -> Group:
    """A variable that is far denser than the first would leave that no part in a fit, so it is thinned."""
    sites, rng = group.observations.sites, np.random.default_rng(0)
    codes, keep = sites[name].at, np.ones(sites.size, dtype=bool)
    first = metric.embed(sites.take(codes == 0))
    for code in np.unique(codes[codes > 0]):
        members, spare = np.flatnonzero(codes == code), max(len(first), _SPARE)
        if len(members) > 2 * len(first) + spare:
            keep[members] = False
            keep[rng.choice(members, spare, replace=False)] = True
            keep[members[Neighbourhoods(metric, sites.take(members), np.array(0.0)).nearest(first, 2)]] = True
    return group if keep.all() else group.keeping(keep)


def together(sample: Sample, task: Task[M], candidates: Mapping[str, M]) -> tuple[Fit[M] | None, str]:
    """The best candidate, fitted and calibrated, or None if it is not clearly better; and a note that says which."""
    name, metric = task.variables.name, sample.for_engine(task.alone.kernel)
    count = len(task.variables.labels)
    groups = [one for one in sample.groups if len(np.unique(one.observations.sites[name].at)) == count]
    if not groups:
        return None, "no slice that was read has all the variables"
    sample = replace(sample, groups=groups)
    each = max(_WITHHELD // len(groups), 1)
    trials = [_Trial(group, task, metric, each) for group in groups]

    def tried(kernel: Kernel, noise: Noise, joint: bool) -> list[Array]:
        found = [trial.errors(sample, kernel, noise, joint) for trial in trials]
        return [np.concatenate(side) for side in zip(*found, strict=True)]

    tolerances = SETTINGS.tolerance, SETTINGS.tolerance / SETTINGS.sample
    effort = Effort(SETTINGS.sample, 30, *tolerances, starts=1, exact=0, prior=SETTINGS.prior)
    balanced = replace(sample, groups=[_balanced(group, name, metric) for group in groups])
    fitter, fits = Fitter(balanced, effort, Bounds()), dict[str, Fit[M]]()
    with progress.step("Fitting together", len(candidates), "candidate") as advance:
        for label, model in candidates.items():
            with contextlib.suppress(SolverError, np.linalg.LinAlgError):
                fits[label] = fitter.fit(model)
            advance()
    if not (fits := {label: fit for label, fit in fits.items() if fit.solved}):
        return None, "no joint model could be fitted"
    share = fitter.likelihood(next(iter(candidates.values())).trend, metric).share
    label = min(fits, key=lambda one: 2 * fits[one].parameters - 2 * share * fits[one].log_likelihood)
    fit = fits[label]
    kernel, noise, _ = fit.solved
    try:
        found = [tried(kernel, noise, True), tried(kernel, noise, False), tried(metric, {(): task.alone.noise}, False)]
    except UndeterminedTrend:
        return None, "the withheld values cannot tell the trend"
    if len(known := np.flatnonzero(np.isfinite([one[2] for one in found]).all(axis=0))) < 3:
        return None, "too few values could be withheld to tell"
    joint, *rivals = (
        Errors(task.transform, values[known], errors[known], spread[known], sites[known], known >= 0)
        for values, errors, spread, sites in found
    )
    rival = min(rivals, key=lambda one: one.crps.sum())
    gain = 1 - joint.crps.sum() / (rival.crps.sum() or 1.0)
    evidence = f"{len(joint.errors):,} withheld values, with the other variables as near to them as to the targets"
    if not _is_better(joint, rival, (count - 1) * len(fit.model.kernel.terms)):
        return None, f"they changed the CRPS by {-gain:+.1%}, which is no clear gain, on {evidence}"
    size = sum(int((one.observations.sites[name].at == 0).sum()) * len(one.values) for one in groups)
    factor = joint.calibration() * uncertainty((size - fit.parameters / count) / 2)
    notes = [*fit.notes, f"The joint model ({label}) was chosen by its likelihood."]
    if factor != 1:
        notes.append(
            f"The error variance was multiplied by {factor:.3g}: the 95% intervals covered {joint.coverage:.1%} of the "
            f"withheld values, and the model rests on {size:,} values of {task.variables.labels[0]!r}."
        )
    scores = {"together": joint.rmse, "alone": rival.rmse}
    return replace(
        _scaled(fit, factor), notes=tuple(notes), scores=scores
    ), f"they lowered the CRPS by {gain:.1%} on {evidence}"


def _is_better(joint: Errors, rival: Errors, parameters: int) -> bool:
    """Beyond chance, and by more than Akaike's price of the covariances, since the fit has seen the withheld values."""
    squares = [float(one.errors @ one.errors) or 1e-300 for one in (rival, joint)]
    evidence = len(np.unique(joint.sites)) * math.log(squares[0] / squares[1])
    return evidence > 2 * parameters and joint.is_gain(rival.crps - joint.crps)


def _scaled(fit: Fit[M], factor: float) -> Fit[M]:
    """With the factor in the matrices."""
    model, terms = fit.scaled(factor).model, []
    for term in model.kernel.terms:
        factors = (f.replace(matrix=term.sill * f.sills) if isinstance(f, Coregional) else f for f in term.factors)
        terms.append(Term(1.0, tuple(factors)))
    return replace(fit, model=model.replace(kernel=Sum(terms)))
