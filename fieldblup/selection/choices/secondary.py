"""Whether other variables help to predict the first, and under which model."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from fieldblup import progress
from fieldblup.fitting.parameters import Bounds, M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample
from fieldblup.kriging.basis import UndeterminedTrend
from fieldblup.kriging.near.neighbours import Tree, embed
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Sum, Term
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.transforms import Transform
from fieldblup.selection.calibration import calibrated
from fieldblup.selection.candidates.domain import Domain
from fieldblup.selection.candidates.secondary import joint_kernels
from fieldblup.selection.comparison import Score, best_by_crps, best_by_likelihood, best_by_rmse, crps_gain
from fieldblup.selection.fits import quick_fitter
from fieldblup.selection.holdouts.errors import HoldoutErrors, at_common_values, root_mean_square
from fieldblup.selection.holdouts.secondary import SecondaryHoldout, gaps_of_first
from fieldblup.selection.pipeline import SINGULAR, Trial, with_notes
from fieldblup.selection.settings import SECONDARY


@dataclass(frozen=True)
class SecondaryJob(Generic[M]):
    """What the other variables are to beat, and where."""

    blank: M
    """Any model of all the variables, with their trends, noise and transforms."""
    variables: Coregional
    domain: Domain
    alone: M
    """The fitted model of the first variable by itself."""
    transform: Transform
    """That of the first variable."""
    targets: Sites | None
    """A flat sample of the targets; None for the first variable's gaps."""
    sites_of_variable: int
    """How many of the sites, from the first on, are the first variable's own, with or without a value."""


@dataclass(frozen=True)
class Verdict(Generic[M]):
    """Whether the other variables are used."""

    fit: Fit[M] | None
    """The joint model, fitted and calibrated; None if they are not used."""
    reason: str
    """Half a sentence for the notes."""


def choose_secondary(sample: Sample, job: SecondaryJob[M]) -> Verdict[M]:
    """The likeliest joint model, if it predicts withheld values of the first variable clearly better."""
    coordinate = job.variables.name
    variable_count = len(job.variables.labels)
    groups = [group for group in sample.groups if len(np.unique(_codes(group, coordinate))) == variable_count]
    if not groups:
        return Verdict(None, "no slice that was read has all the variables")
    sample = replace(sample, groups=groups)
    metric = sample.for_engine(job.alone.kernel)
    likeliest = _likeliest(sample, metric, job)
    if likeliest is None:
        return Verdict(None, "no joint model could be fitted")
    name, fit = likeliest

    # The first variable alone is judged under its own model and under the joint one, and the better of the two counts.
    targets = [gaps_of_first(group, job.sites_of_variable) if job.targets is None else job.targets for group in groups]
    holdout = SecondaryHoldout.of(sample, coordinate, metric, targets, job.transform)
    first_only = holdout.without_others()
    try:
        errors = [holdout.errors(fit), first_only.errors(fit), first_only.errors_under(metric, {(): job.alone.noise})]
    except UndeterminedTrend:
        return Verdict(None, "the withheld values cannot tell the trend")
    joint, *rivals = at_common_values(errors)
    if len(joint) < SECONDARY.least_withheld:
        return Verdict(None, "too few values could be withheld to tell")
    rival = rivals[best_by_crps(rivals, favour_first=False)]

    gain = crps_gain(joint, rival)
    evidence = f"{len(joint):,} withheld values, {holdout.pattern}"
    cross_covariances = (variable_count - 1) * len(fit.model.kernel.terms)
    if not _is_clearly_better(joint, rival, cross_covariances):
        return Verdict(None, f"they changed the CRPS by {-gain:+.1%}, which is no clear gain, on {evidence}")

    trial = Trial(fit, joint, holdout)
    fit = replace(fit, scores={"together": joint.rmse, "alone": rival.rmse})
    fit = with_notes(fit, f"The joint model ({name}) was chosen by its likelihood.")
    first_values = sum(group.values[:, _codes(group, coordinate) == 0].size for group in groups)
    fit = calibrated(fit, trial, scale=None, values=first_values, estimated=fit.parameters / variable_count)
    fit = replace(fit, model=fit.model.replace(kernel=_with_sills_in_matrices(fit.model.kernel)))
    return Verdict(fit, f"they lowered the CRPS by {gain:.1%} on {evidence}")


def _codes(group: Group, coordinate: str) -> Array:
    """The number of each observation's variable, which is 0 for the first."""
    return group.observations.sites[coordinate].at


def _likeliest(sample: Sample, metric: Kernel, job: SecondaryJob[M]) -> tuple[str, Fit[M]] | None:
    """The name and the fit of the best candidate by its likelihood. None if none can be fitted."""
    balanced = replace(sample, groups=[_balanced(group, job.variables.name, metric) for group in sample.groups])
    fitter = quick_fitter(balanced, Bounds(), SECONDARY.fit_neighbours)
    kernels = joint_kernels(job.variables, job.alone.kernel, job.domain)
    fits = {}
    with progress.step("Fitting together", len(kernels), "candidate") as advance:
        for name, kernel in kernels.items():
            with contextlib.suppress(*SINGULAR):
                fit = fitter.fit(job.blank.replace(kernel=kernel))
                if fit.solved is not None:
                    fits[name] = fit
            advance()
    if not fits:
        return None
    name = best_by_likelihood(fits, fitter.likelihood(job.blank.trend, metric).share)
    return name, fits[name]


def _balanced(group: Group, coordinate: str, metric: Kernel) -> Group:
    """A variable that is far denser than the first would leave the first no part in a fit, so it is thinned."""
    rng = np.random.default_rng(0)
    sites = group.observations.sites
    codes = _codes(group, coordinate)
    first_points = embed(metric, sites.take(codes == 0))
    spread_count = max(len(first_points), SECONDARY.spread_values)
    keep = np.ones(sites.size, dtype=bool)
    for code in np.unique(codes[codes > 0]):
        members = np.flatnonzero(codes == code)
        if len(members) > SECONDARY.paired * len(first_points) + spread_count:
            paired = Tree.of(metric, sites.take(members)).nearest(first_points, SECONDARY.paired).neighbours
            keep[members] = False
            keep[rng.choice(members, spread_count, replace=False)] = True
            keep[members[paired]] = True
    return group if keep.all() else group.keeping(keep)


def _is_clearly_better(joint: HoldoutErrors, rival: HoldoutErrors, cross_covariances: int) -> bool:
    """It must win by both measures. The fit has seen the withheld values, so its further parameters have a price.

    The RMSE is that on the scale that was kriged, where no single large value rules it.
    """
    scores = {
        "alone": Score(root_mean_square(rival.errors)),
        "together": Score(root_mean_square(joint.errors), parameters=cross_covariances),
    }
    sites = len(np.unique(joint.sites))
    return best_by_rmse(scores, sites) == "together" and best_by_crps([rival, joint]) == 1


def _with_sills_in_matrices(kernel: Kernel) -> Kernel:
    """The same kernel with 1 for each term's variance, so that its matrices show the covariances themselves."""
    terms = []
    for term in kernel.terms:
        factors = tuple(
            factor.replace(matrix=term.sill * factor.sills) if isinstance(factor, Coregional) else factor
            for factor in term.factors
        )
        terms.append(Term(1.0, factors))
    return Sum(terms)
