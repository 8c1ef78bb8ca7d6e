"""The automatic model of one variable whose slices are kriged alone: from labels to a `MapJob`, and back."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.fitting.report import Fit
from fieldblup.geo.roles import default_along
from fieldblup.labelled.auto.describing import (
    amount_of,
    as_covariates,
    asks_for_cells,
    domain_of,
    is_auto,
    sample_targets,
    trend_of,
)
from fieldblup.labelled.auto.replicates import allowing_replicates, has_replicates
from fieldblup.labelled.inputs.channels import Channels, Data, Derivatives, as_channels, derivative_key
from fieldblup.labelled.inputs.estimation import fit_on, sample_of, stand_in
from fieldblup.labelled.inputs.frames import as_data
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Modelling
from fieldblup.labelled.targets.along import TargetLike
from fieldblup.labelled.tasks.validation import outlier_note
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.model.kernels import Exponential, Gaussian, Kernel
from fieldblup.model.noise import by_channel
from fieldblup.model.transforms import BoxCox
from fieldblup.model.trend import Covariate, Trend, terms_of
from fieldblup.selection.candidates.domain import Domain
from fieldblup.selection.choices.maps import MapJob, choose_map
from fieldblup.selection.pipeline import with_notes
from fieldblup.selection.settings import FITS

Candidates: TypeAlias = Iterable[Kernel | Model] | Mapping[str, Kernel | Model]

_ROUND_TRIP = 1e-9
"""The relative error with which a value may come back from a transform and its inverse."""


@dataclass(frozen=True, eq=False)
class Chosen:
    """An automatic model, with what conditioning on it needs."""

    fit: Fit[Model]
    layout: Layout
    """The data, as they were laid out for the choice."""
    target_count: int
    """How many targets each slice has."""
    joint_layout: Layout | None = None
    """That of all the variables, if the model is one of several."""

    @cached_property
    def model(self) -> Model:
        """With its report."""
        return Model._reporting(self.fit)


def choose_alone(
    data: Data,
    along: str | Sequence[str] | None,
    target: TargetLike,
    modelling: Modelling,
    derivative: str | Sequence[str] = (),
    candidates: Candidates | None = None,
) -> Chosen:
    """The model of the data without any secondary variable. See `auto_model`."""
    covariates = as_covariates(modelling.covariates)
    if candidates is None:
        given = {}
        data = as_data(data, None if along is None else _as_names(along), [term.name for term in covariates])
        names = _default_names(data, modelling.derivatives) if along is None else _as_names(along)
    else:
        given = _as_models(candidates, trend_of(covariates, has_values=data is not None))
        names = _shared_names(given, along)

    needed = _needed_covariates(covariates, given.values())
    channels = as_channels(data, modelling.derivatives, names, tuple(needed))
    domain = domain_of(next(iter(channels.values())), names)
    channels = as_channels(None, channels, domain.names)
    blank, layout = _laid_out(channels, domain, needed, modelling)

    replicated = has_replicates(layout, FITS.values)
    if replicated and domain.on_sphere and len(domain.blocks) == len(names):
        # The values of a grid's row at a pole may differ, as a wind component's do. A cylinder keeps them apart.
        domain = replace(domain, on_sphere=False)
        layout = layout.under(stand_in(blank.replace(kernel=domain.radial(Gaussian)), channels))
        replicated = has_replicates(layout, FITS.values)
    sample = sample_of(allowing_replicates(layout) if replicated else layout, FITS.values)

    trend = trend_of(covariates) if () in channels else 0.0
    blank = blank.replace(trend=trend, transform=layout.transform, scale=None)
    given = {name: model.replace(transform=blank.transform) for name, model in given.items()}
    targets = sample_targets(layout, target)
    gaps = sum(sites.size for sites in layout.sites) - sample.groups[0].observations.size
    order = len(derivative_key(derivative, names))
    is_continuous = bool(layout.problem.intervals)

    # A transform is chosen only for values at points, and a continuous observation is not tried with a local scale.
    are_point_values = list(channels) == [()] and not (order or modelling.support or asks_for_cells(target))
    amount = amount_of(layout.template, data) if is_auto(modelling.transform) and are_point_values else None
    scale = None if is_auto(modelling.scale) and is_continuous else modelling.scale
    job = MapJob(
        blank,
        domain,
        targets.sites,
        target_count=targets.total or gaps,
        derivative_order=order,
        is_continuous=is_continuous,
        has_replicates=replicated,
        amount=amount,
        scale=scale,
        given=given,
    )
    with one_blas_thread():
        fit = choose_map(sample, job)
    for note in _outlier_notes(layout, fit.outliers):
        warn(note)
        fit = with_notes(fit, note)
    return Chosen(fit, layout, job.target_count)


def _needed_covariates(covariates: Sequence[Covariate], candidates: Iterable[Model]) -> list[Covariate]:
    """Those that the layout must hold: the ones that were asked for, and any in the trend of a candidate."""
    of_candidates = [term for model in candidates for term in terms_of(model.trend) if isinstance(term, Covariate)]
    return list(dict.fromkeys([*covariates, *of_candidates]))


def _laid_out(
    channels: Channels, domain: Domain, covariates: Sequence[Covariate], modelling: Modelling
) -> tuple[Model, Layout]:
    """A model with all that the user gave, and the data under it. Its kernel is smooth enough for any derivative."""
    trend = trend_of(covariates, has_values=() in channels)
    blank = Model(domain.radial(Gaussian), trend).replace(
        transform=None if is_auto(modelling.transform) else modelling.transform,
        scale=None if is_auto(modelling.scale) else modelling.scale,
    )
    layout = Layout(stand_in(blank, channels), channels, dict.fromkeys(channels, modelling.support))
    if isinstance(blank.transform, BoxCox) and blank.transform.is_open:
        # Candidates are compared on the same values, so the power is estimated once, under a simple model.
        simple = blank.replace(kernel=domain.radial(Exponential), noise="estimate")
        fit = fit_on(layout.under(stand_in(simple, channels)), simple)
        blank = blank.replace(transform=fit.model.transform)
        layout = layout.under(stand_in(blank, channels))
    return blank, layout


def _outlier_notes(layout: Layout, outliers: Sequence[float]) -> list[str]:
    """A note for each channel that holds some of these values. They are given as the engine has them."""
    if not outliers:
        return []
    untransformed = layout.transform.inverse(np.unique(outliers))
    notes = []
    for key, array in layout.channels.items():
        values = untransformed / layout.time_factor(key)
        matches = (abs(array.variable - value) <= _ROUND_TRIP * abs(value) for value in values)
        is_wild = reduce(operator.or_, matches).values
        if is_wild.any():
            notes.append(outlier_note(array, is_wild, layout.names))
    return notes


def _as_models(candidates: Candidates, trend: Trend) -> dict[str, Model]:
    """The user's candidates by name, checked. A kernel gets the `trend`."""
    if not isinstance(candidates, Mapping):
        in_order = candidates if isinstance(candidates, Iterable) else [candidates]
        candidates = {repr(candidate): candidate for candidate in in_order}
    if not candidates or not all(isinstance(candidate, Kernel | Model) for candidate in candidates.values()):
        raise InputError("`candidates` lists one or more kernels or Models, as in [Exponential('x'), Matern('x')].")
    models = {}
    for name, candidate in candidates.items():
        model = Model(candidate, trend) if isinstance(candidate, Kernel) else candidate
        if any(np.ndim(noise) for noise in by_channel(model.noise).values()):
            raise InputError(f"The candidate {name} has a noise for each observation. Use its own `fit` instead.")
        if model.transform is not None or model.scale is not None:
            raise InputError(
                f"The candidate {name} has a transform or a scale of its own. Candidates are compared on the same "
                "values: give `transform` and `scale` to auto_model."
            )
        models[str(name)] = model
    return models


def _shared_names(models: Mapping[str, Model], along: str | Sequence[str] | None) -> tuple[str, ...]:
    """The coordinates that the user's candidates span."""
    first = next(iter(models.values()))
    names = first.kernel.coordinates if along is None else _as_names(along)
    for name, model in models.items():
        if set(model.kernel.coordinates) != set(names):
            raise InputError(f"Every candidate must span {listed(names)}, and {name} does not.")
    return names


def _as_names(along: str | Sequence[str]) -> tuple[str, ...]:
    """They are checked as those of any kernel are."""
    return Gaussian(along if isinstance(along, str) else tuple(along)).names


def _default_names(data: Data, derivatives: Derivatives) -> tuple[str, ...]:
    """The coordinates to krige along, by the observed array that has the most dimensions."""
    observed: list[object] = list(data.data_vars.values()) if isinstance(data, xr.Dataset) else [data]
    if isinstance(derivatives, Mapping):
        observed += derivatives.values()
    arrays = [array for array in observed if isinstance(array, xr.DataArray)]
    if not arrays:
        raise InputError(f"Observations must be an xarray DataArray with coordinates, not {type(data).__name__}.")
    return default_along(max(arrays, key=lambda array: array.ndim))
