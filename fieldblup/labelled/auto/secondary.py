"""One variable, predicted with the help of others: under a given model, or under one that is chosen."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.kriging import solvers
from fieldblup.kriging.near.search import Search
from fieldblup.kriging.solvers.base import ENTRY
from fieldblup.labelled.auto.describing import domain_of, sample_targets
from fieldblup.labelled.auto.maps import Chosen, choose_alone
from fieldblup.labelled.auto.replicates import allowing_replicates, has_replicates
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import as_channels
from fieldblup.labelled.inputs.estimation import layout_of, sample_of
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.labelled.targets.along import TargetLike, as_target
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.model.kernels import Coregional, Exponential
from fieldblup.model.kernels.coregional import Label, places_of, variables_of
from fieldblup.model.trend import covariate_names
from fieldblup.selection.candidates.secondary import own_structure
from fieldblup.selection.choices.secondary import SecondaryJob, choose_secondary
from fieldblup.selection.pipeline import with_notes
from fieldblup.selection.settings import FITS, SECONDARY

_DIM = "variable"
"""The coordinate that lists the variables of a chosen model."""


def by_name(secondary: object) -> dict[Label, xr.DataArray]:
    """The forms that `secondary` takes, as a mapping. Its values have yet to be checked."""
    if isinstance(secondary, xr.DataArray):
        secondary = [secondary]
    if isinstance(secondary, list | tuple) and all(isinstance(array, xr.DataArray) for array in secondary):
        arrays = secondary
        secondary = {array.name or f"secondary {number}": array for number, array in enumerate(arrays, start=1)}
        if len(secondary) < len(arrays):
            raise InputError("Two arrays in `secondary` have the same name. Give them as a mapping.")
    if not isinstance(secondary, Mapping) or not len(secondary):
        raise InputError("`secondary` maps the names of other variables to their data, as in {'copper': copper}.")
    return dict(secondary)


def given_field(model: Model, data: xr.DataArray, modelling: Modelling, solving: Solving) -> Field:
    """A model of several variables, conditioned so that results are those of `data`."""
    variables = variables_of(model.kernel)
    assert variables is not None  # the options of the call have refused any other model
    others = by_name(modelling.secondary)
    for label in others:
        variables.code(label, "`secondary`")  # This refuses a label that the model lacks.
    remaining = [label for label in variables.labels if label not in others]
    if len(remaining) != 1:
        raise InputError(
            f"`secondary` must hold all the model's variables, {listed(variables.labels)}, but the data's."
        )
    if data.name in others:
        raise InputError(f"{data.name!r} is both the data and in `secondary`. Rename one of them.")
    (first,) = remaining
    primary = as_channels(data, None, places_of(model.kernel), model.trend)[()]
    layout = model._fitted_layout({first: primary, **others}, modelling.derivatives, modelling.support, solving)
    return Field(layout.about(first, primary))


def choose_together(
    alone: Chosen, secondary: Mapping[Label, xr.DataArray], target: TargetLike, with_transforms: bool
) -> Chosen:
    """A joint model; or that of the data `alone`, with a warning, if the other variables do not help."""
    primary = alone.layout.template
    first = "primary" if primary.name is None else str(primary.name)
    others = _checked(secondary, first, alone.layout)
    constant = [label for label, array in others.items() if array.min() == array.max()]
    varying = {label: array for label, array in others.items() if label not in constant}
    if not varying:
        return _not_used(alone, others, "they do not vary")
    if alone.fit.likelihood == "none":
        return _not_used(alone, others, "the trend alone is the data")

    domain = domain_of(primary, alone.layout.names)
    transforms = {first: alone.fit.model.transform} | dict.fromkeys(varying)
    if with_transforms:
        simple = [Model(domain.radial(Exponential), noise="estimate")]
        for label, array in varying.items():
            by_itself = choose_alone(array, None, None, Modelling(scale=None), candidates=simple)
            transforms[label] = by_itself.fit.model.transform
    variables = Coregional(_DIM, [first, *varying])
    blank = Model(own_structure(variables, alone.fit.model.kernel)).replace(transform=transforms)
    if covariate_names(alone.fit.model.trend):
        blank = blank.replace(trend={first: alone.fit.model.trend})

    layout = layout_of(blank, {first: primary, **varying}, None, None)
    if has_replicates(layout, FITS.values):
        blank = blank.replace(noise="estimate")
        sample = sample_of(allowing_replicates(layout), FITS.values)
    else:
        sample = sample_of(layout, FITS.values)
    job = SecondaryJob(
        blank,
        variables,
        domain,
        alone.fit.model,
        alone.layout.transform,
        targets=sample_targets(layout.about(first, primary), as_target(target, primary)).sites,
        sites_of_variable=alone.layout.sites[0].size,
    )
    with one_blas_thread():
        verdict = choose_secondary(sample, job)
    if verdict.fit is None:
        return _not_used(alone, others, verdict.reason)

    fit = with_notes(verdict.fit, f"The secondary data ({listed(varying)}) were used: {verdict.reason}.")
    if constant:
        fit = with_notes(fit, f"{listed(constant)} was left out, since it does not vary.")
    return replace(alone, fit=fit, joint_layout=layout)


def _checked(secondary: Mapping[Label, xr.DataArray], first: str, layout: Layout) -> dict[str, xr.DataArray]:
    """The other variables, decoded and under their names, beside the data that are called `first`."""
    if _DIM in layout.template.dims or _DIM in layout.names:
        raise InputError(f"The data already have {_DIM!r}, which lists the variables in a joint model. Rename it.")
    arrays = {}
    for label, given in secondary.items():
        name = str(label)
        if name == first:
            raise InputError(f"{first!r} is both the data and in `secondary`. Rename one of them.")
        renamed = given.rename(name) if isinstance(given, xr.DataArray) else given
        try:
            arrays[name] = as_channels(renamed, None, layout.names)[()]
        except InputError as error:
            raise InputError(f"In `secondary`: {error}") from error
        if not arrays[name].notnull().any():
            raise InputError(f"There are no observations of {name!r}: every value is NaN. Leave that variable out.")
    return arrays


def _not_used(alone: Chosen, others: Iterable[str], reason: str) -> Chosen:
    note = f"The secondary data ({listed(others)}) were not used: {reason}."
    warn(note)
    return replace(alone, fit=with_notes(alone.fit, note))


def joint_field(chosen: Chosen, solving: Solving) -> Field:
    """A chosen model of several variables, conditioned so that results are those of the first.

    Unless it is told how to solve, it takes neighbourhoods where all observations would be slow or give only a bound.
    """
    joint = chosen.joint_layout
    assert joint is not None and joint.variables is not None
    labels = joint.variables.labels
    layout = joint.under(chosen.model, solver=solving.solver, search=solving.search)
    if not solving.given and _needs_neighbourhoods(layout, len(labels), chosen.target_count):
        layout = joint.under(chosen.model, search=Search(SECONDARY.neighbours, linked=True))
    return Field(layout.about(labels[0], chosen.layout.template))


def _needs_neighbourhoods(layout: Layout, variables: int, targets: int) -> bool:
    observations = sample_of(layout, 1).groups[0].observations
    plan = solvers.choose(solvers.Structure(layout.problem.kernel, observations))
    if plan is None or plan.error_is_bound:
        return True
    # Each other variable gives half as many values as the first, and one more next to each of the first's.
    of_first = SECONDARY.neighbours
    size = of_first + (variables - 1) * (of_first // 2 + of_first)
    seconds_in_neighbourhoods = 2 * ENTRY * size**2 * targets
    return plan.cost.seconds(targets) > max(SECONDARY.patience, SECONDARY.slowdown * seconds_in_neighbourhoods)
