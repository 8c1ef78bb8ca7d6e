"""Observations predicted from the others, for all slices of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fieldblup.errors import InputError, warn
from fieldblup.kriging.stack import Readings, Stack
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.validation.leave_one_out import leave_one_out


@dataclass
class Outcome:
    """What is found for one channel. The arrays have the slices first, and then the shape of its sites."""

    method: str
    observed: Array
    prediction: Array = field(init=False)
    standard_error: Array = field(init=False)
    local_scale: Array = field(init=False)
    """The factor on the standard error, which the withheld values had no part in."""
    fold: Array | None = None
    approximate: bool = False
    solvers: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.prediction = np.full(self.observed.shape, np.nan)
        self.standard_error = np.full(self.observed.shape, np.nan)
        self.local_scale = np.ones(self.observed.shape)


def one_by_one(stack: Stack, values: Array, channel: int) -> Outcome:
    """Each of a channel's `values` is withheld alone."""
    outcome = Outcome("leave-one-out", values, solvers=[stack.solver], notes=list(stack.cautions))
    undetermined = 0
    for number, group in enumerate(stack.groups):
        channels = stack.problem.channels_of(group.observations)
        if channel not in channels:
            continue
        place = channels.index(channel)
        predictor, _ = stack.conditioned(number)
        withheld = leave_one_out(predictor, group.values)
        residuals = group.observations.arrays(withheld.residuals, np.nan)[place]
        variance = group.observations.arrays(withheld.variance, np.nan)[place]
        outcome.prediction[group.slices] = values[group.slices] - residuals
        outcome.standard_error[group.slices] = np.sqrt(variance)
        if stack.scales:
            outcome.local_scale[group.slices] = group.observations.arrays(stack.scales[number].withheld(), 1.0)[place]
        outcome.approximate |= withheld.approximate
        outcome.notes += withheld.notes
        undetermined += int(np.isnan(withheld.variance).sum()) * len(group.slices)
    search = stack.problem.search
    if undetermined and search and search.min_neighbours:
        outcome.notes.append(f"{undetermined} observations have too few neighbours, and so no prediction.")
    elif undetermined:
        outcome.notes.append(
            f"{undetermined} observations have no prediction, because the others cannot determine the trend without "
            "them. Use a simpler trend, or merge classes that have a single member."
        )
        warn(outcome.notes[-1])
    unpredicted = (~np.isnan(values) & np.isnan(outcome.prediction)).sum()
    if unpredicted > undetermined:
        outcome.notes.append("An exact repeat is withheld with its twin, and only the first of them has a prediction.")
    return outcome


def by_folds(stack: Stack, readings: Sequence[Readings], channel: int, folds: Sequence[Array]) -> Outcome:
    """Each fold is withheld from all channels and slices, and the model is conditioned on the rest."""
    problem = stack.problem
    if problem.solver not in ("dense", "neighbours"):  # The others depend on the pattern of gaps.
        problem = replace(problem, solver="auto")
    observed = readings[channel]
    fold_of_site = folds[channel]
    count = max(of_channel.max() for of_channel in folds) + 1
    outcome = Outcome(f"{count} folds", observed.values, fold=fold_of_site)
    target = _as_target(problem.sites[channel], observed)
    slices = np.arange(stack.size)
    for fold in np.unique(fold_of_site[fold_of_site >= 0]):
        wanted = (fold_of_site == fold) & ~np.isnan(observed.values)
        try:
            training = Stack(problem, _without_fold(readings, folds, fold))
            mean, standard_error = training.predict(slices, target, wanted, True)
        except InputError as error:
            raise type(error)(f"With fold {fold} withheld: {error}") from error
        outcome.prediction[wanted] = mean[wanted]
        outcome.standard_error[wanted] = np.sqrt(standard_error**2 + observed.noise)[wanted]
        np.copyto(outcome.local_scale, training.local_scale(slices, target), where=wanted)
        bounds = training.bounds_at(target)
        outcome.approximate |= training.error_is_bound or bool(bounds)
        outcome.solvers += filter(None, training.solver.split(", "))
        outcome.notes += [*training.notes, *bounds]
    return outcome


def _as_target(sites: Sites, readings: Readings) -> Sites:
    """A channel's sites with the slices first, and with the positions and covariates that each slice has."""
    sites = sites.padded(before=1)
    functionals = {name: sites[name] for name in sites.names}
    for name, at in readings.positions.items():
        functionals[name] = replace(sites[name], at=at)
    return Sites(functionals, readings.covariates)


def _without_fold(readings: Sequence[Readings], folds: Sequence[Array], fold: int) -> list[Readings]:
    """The readings of all channels, with gaps in place of one fold."""
    return [
        replace(of_channel, values=np.where(fold_of_site == fold, np.nan, of_channel.values))
        for of_channel, fold_of_site in zip(readings, folds, strict=True)
    ]
