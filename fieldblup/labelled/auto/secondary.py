"""One variable, predicted with the help of others."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.fitting.sample import Sample
from fieldblup.kriging.near.search import Search
from fieldblup.kriging.solvers import Structure, choose
from fieldblup.kriging.solvers.base import ENTRY
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import as_channels
from fieldblup.labelled.inputs.estimation import layout_of, sample_of
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Coregional, Exponential, Matern52, Nugget, Sum, Term
from fieldblup.model.kernels.coregional import Label, places_of, variables_of
from fieldblup.model.trend import covariate_names
from fieldblup.selection.candidates.maps import Domain
from fieldblup.selection.choices.secondary import NEIGHBOURS, Task, together
from fieldblup.selection.settings import SETTINGS

DIM = "variable"
_PATIENCE = 2.0
"""The nominal seconds that a map may always take with all observations."""


def named(secondary: Any) -> dict[Label, Any]:
    """The forms that `secondary` takes, as a mapping."""
    if isinstance(secondary, xr.DataArray):
        secondary = [secondary]
    if isinstance(secondary, list | tuple) and all(isinstance(one, xr.DataArray) for one in secondary):
        arrays, secondary = secondary, {one.name or f"secondary {k + 1}": one for k, one in enumerate(secondary)}
        if len(secondary) < len(arrays):
            raise InputError("Two arrays in `secondary` have the same name. Give them as a mapping.")
    if not isinstance(secondary, Mapping) or not len(secondary):
        raise InputError("`secondary` maps the names of other variables to their data, as in {'copper': copper}.")
    return dict(secondary)


def given_field(model: Model, data: xr.DataArray, modelling: Modelling, solving: Solving) -> Field:
    """A model of several variables, conditioned so that results are those of `data`."""
    if (variables := variables_of(model.kernel)) is None:
        raise InputError("With `secondary`, a `model` needs a Coregional in its kernel. Leave one of them out.")
    others = named(modelling.secondary)
    for label in others:
        variables.code(label, "`secondary`")
    if len(left := [label for label in variables.labels if label not in others]) != 1:
        raise InputError(
            f"`secondary` must hold all the model's variables, {listed(variables.labels)}, but the data's."
        )
    if data.name in others:
        raise InputError(f"{data.name!r} is both the data and in `secondary`. Rename one of them.")
    primary = as_channels(data, None, places_of(model.kernel), model.trend)[()]
    layout = model._fitted_layout({left[0]: primary, **others}, modelling.derivatives, modelling.support, solving)
    return Field(layout.about(left[0], primary))


def helped(
    alone: Model,
    layout: Layout,
    domain: Domain,
    secondary: Any,
    transform_for: Callable[[xr.DataArray], Any],
    targets_in: Callable[[Layout], Sites | None],
) -> tuple[Model, Layout]:
    """The joint model and its layout; or those of the data `alone`, if the others do not help."""
    primary, others, flat = layout.template, dict[Label, xr.DataArray](), list[Label]()
    first = "primary" if primary.name is None else str(primary.name)
    if DIM in primary.dims or DIM in layout.names:
        raise InputError(f"The data already have {DIM!r}, which lists the variables in a joint model. Rename it.")
    for label, given in named(secondary).items():
        if (label := str(label)) == first:
            raise InputError(f"{first!r} is both the data and in `secondary`. Rename one of them.")
        others[label] = _checked(label, given, layout.names)
        flat += [label] * bool(others[label].min() == others[label].max())
    varying = {label: array for label, array in others.items() if label not in flat}
    fit, note = None, "they do not vary"
    if varying and alone.report is not None and alone.report.likelihood == "none":
        note = "the trend alone is the data"
    elif varying:
        variables = Coregional(DIM, [first, *varying])
        transforms = {label: transform_for(array) for label, array in varying.items()}
        structures = Sum(Term(None, t.factors) for t in alone.kernel.terms if not any(f.white for f in t.factors))
        trend = {first: alone.trend} if covariate_names(alone.trend) else "constant"
        blank = Model(variables * (structures + Nugget()), trend, transform={first: alone.transform, **transforms})
        joint = layout_of(blank, {first: primary, **varying}, None, None)
        sample, blank = _sample(joint, blank)
        candidates = {
            "the data's own structure": blank,
            "exponential": blank.replace(kernel=variables * (domain.radial(Exponential) + Nugget())),
            "nested": blank.replace(
                kernel=variables * (domain.radial(Matern52) + domain.radial(Exponential) + Nugget())
            ),
        }
        is_plain = all(type(one) is Exponential and not isinstance(one.length, dict) for one in structures.factors)
        del candidates["the data's own structure" if is_plain else "exponential"]
        task = Task(variables, alone, layout.transform, targets_in(joint.about(first, primary)), layout.sites[0].size)
        with one_blas_thread():
            fit, note = together(sample, task, candidates)
    if fit is None:
        warn(note := f"The secondary data ({listed(others)}) were not used: {note}.")
        return _noted(alone, [note]), layout
    notes = [f"The secondary data ({listed(varying)}) were used: {note}."]
    notes += [f"{listed(flat)} was left out, since it does not vary."] * bool(flat)
    return _noted(Model._reporting(fit), notes), joint


def _checked(label: str, given: Any, names: Sequence[str]) -> xr.DataArray:
    try:
        array = as_channels(given.rename(label) if isinstance(given, xr.DataArray) else given, None, names)[()]
    except InputError as error:
        raise InputError(f"In `secondary`: {error}") from error
    if not array.notnull().any():
        raise InputError(f"There are no observations of {label!r}: every value is NaN. Leave that variable out.")
    return array


def _sample(layout: Layout, blank: Model) -> tuple[Sample, Model]:
    """With it the model, which has noise to estimate if a variable has several values at a site."""
    try:
        return sample_of(layout, SETTINGS.values), blank
    except InputError:  # any other fault is raised again below
        noisy = layout.under(layout.model.replace(noise=1.0))
    return sample_of(noisy, SETTINGS.values), blank.replace(noise="estimate")


def _noted(model: Model, notes: Sequence[str]) -> Model:
    assert model.report is not None
    copy = model.replace()
    vars(copy)["report"] = replace(model.report, notes=(*model.report.notes, *notes))
    return copy


def automatic_layout(model: Model, joint: Layout, primary: xr.DataArray, count: int, solving: Solving) -> Layout:
    """Unless told how to solve, it takes neighbourhoods where all observations would be slow or give only a bound."""
    layout, variables = joint.under(model, solver=solving.solver, search=solving.search), variables_of(model.kernel)
    assert variables is not None
    if not solving.given:
        observations = sample_of(layout, 1).groups[0].observations
        plan = choose(Structure(layout.problem.kernel, observations))
        local = 2 * ENTRY * (NEIGHBOURS * (1.5 * len(variables.labels) - 0.5)) ** 2 * count
        if plan is None or plan.error_is_bound or plan.cost.seconds(count) > max(_PATIENCE, 2 * local):
            layout = joint.under(model, search=Search(NEIGHBOURS, linked=True))
    return layout.about(variables.labels[0], primary)
