"""The automatic model for labelled data with a time axis, if space and time together beat each slice alone."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from fieldblup import progress
from fieldblup.errors import warn
from fieldblup.fitting.report import Fit
from fieldblup.geo import roles
from fieldblup.kriging.solvers.series import Series, is_small
from fieldblup.kriging.solvers.series_in_windows import SeriesInWindows
from fieldblup.labelled.auto.describing import amount_of, as_covariates, asks_for_cells, domain_of, is_auto, trend_of
from fieldblup.labelled.auto.replicates import has_replicates
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import as_channels
from fieldblup.labelled.inputs.estimation import sample_of, stand_in
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.model.kernels import Exponential, Nugget
from fieldblup.model.transforms import transform_of
from fieldblup.model.trend import Trend
from fieldblup.selection.choices.series import SeriesJob, choose_series
from fieldblup.selection.pipeline import with_notes
from fieldblup.selection.settings import SERIES

SERVED_OPTIONS = ("covariates", "transform", "scale")
"""The options of the model and the solver that a series takes."""
OPTIONS_FOR_SLICES = (
    "derivatives",
    "support",
    "secondary",
    "neighbours",
    "radius",
    "min_neighbours",
    "sectors",
    "solver",
)
"""With any of these the slices are kriged alone. A test makes sure that a new option is in one of the two lists."""

_SECONDS_PER_DAY = 86400.0
_DAYS_PER_YEAR = {"360_day": 360, "365_day": 365, "noleap": 365, "366_day": 366, "all_leap": 366, "julian": 365.25}
_GREGORIAN_DAYS = 365.2425
_REPLICATES = (
    "Some values share their place and time, so the series was not considered as a whole, which often fills gaps far "
    "better. Average them, or give each station its own position."
)


def time_of(data: xr.DataArray) -> str | None:
    """The one coordinate that holds the times of a dimension. Plain numbers count if they are marked as times."""
    by_dim: dict[Hashable, str] = {}
    for name, coord in data.coords.items():
        if coord.ndim == 1 and coord.size > 1 and (roles.is_time(coord) or _is_marked_as_time(coord)):
            (dim,) = coord.dims
            if by_dim.get(dim) != dim:  # A dimension's own coordinate wins over others along it.
                by_dim[dim] = str(name)
    if len(by_dim) == 1:
        return next(iter(by_dim.values()))
    return "time" if "time" in by_dim else None


def _is_marked_as_time(coord: xr.DataArray) -> bool:
    is_named = str(coord.name).lower() == "time" or coord.attrs.get("standard_name") == "time"
    return coord.dtype.kind in "iuf" and (is_named or coord.attrs.get("axis") == "T")


@dataclass(frozen=True)
class _SeriesAxes:
    time: str
    space: tuple[str, ...]
    site_dims: set[Hashable]
    """The dimensions that the coordinates of space lie along."""
    new_times: bool
    """Whether the targets name their own times."""


def series_field(
    data: object,
    along: str | Sequence[str] | None,
    target: Mapping[str, object] | None,
    modelling: Modelling,
    solving: Solving,
    derivative: str | Sequence[str] = (),
) -> Field | None:
    """The model of a series for these targets, conditioned. None if the slices are to be kriged alone."""
    if not isinstance(data, xr.DataArray) or _asks_for_slices(data, target, modelling, solving, derivative):
        return None
    axes = _axes_of(data, along, has_target=bool(target))
    if axes is None:
        return None
    if not is_auto(modelling.transform) and transform_of(modelling.transform).is_open:
        return None  # The fit of a series cannot estimate a power.

    trend = trend_of(as_covariates(modelling.covariates))
    values = as_channels(data, None, (*axes.space, axes.time), trend)[()]
    fit = _fitted(values, data, axes, trend, modelling, new_sites=bool(target))
    if fit is None:
        return None
    sites = math.prod(values.sizes[dim] for dim in axes.site_dims)
    solver = Series if is_small(values[axes.time].size, sites) else SeriesInWindows
    return Field(Layout(Model._reporting(fit), {(): values}, {}, solver=solver.name))


def _asks_for_slices(
    data: xr.DataArray,
    target: Mapping[str, object] | None,
    modelling: Modelling,
    solving: Solving,
    derivative: str | Sequence[str],
) -> bool:
    """Whether the call asks for something that the automatic model of a series cannot give."""
    if any(name in OPTIONS_FOR_SLICES for name in (*modelling.given, *solving.given)):
        return True
    if derivative or data.attrs.get("derivative"):
        return True
    return asks_for_cells(target) or bool(target and modelling.covariates)


def _axes_of(data: xr.DataArray, along: str | Sequence[str] | None, has_target: bool) -> _SeriesAxes | None:
    """None unless the data are sites by times."""
    time = time_of(data)
    if time is None or data[time].isnull().any():
        return None
    names = tuple(roles.default_along(data) if along is None else along)
    if time in names and not has_target:
        return None  # The slices span time already.
    space = tuple(name for name in names if name != time)
    site_dims = {dim for name in space for dim in data[name].dims}
    if not site_dims or set(data[time].dims) <= site_dims:
        return None
    return _SeriesAxes(time, space, site_dims, new_times=time in names)


def _fitted(
    values: xr.DataArray, given: xr.DataArray, axes: _SeriesAxes, trend: Trend, modelling: Modelling, new_sites: bool
) -> Fit[Model] | None:
    """The chosen model of the decoded `values` of the `given` data, if a series is better than its slices."""
    domain = domain_of(values, axes.space)
    chooses_transform = is_auto(modelling.transform)
    kernel = domain.radial(Exponential) + Exponential(axes.time) + Nugget()
    blank = Model(kernel, trend, transform=None if chooses_transform else modelling.transform)

    sampled = _sampled(values, axes.time)
    has_empty_steps = _has_empty_steps(sampled if values.chunks else values, axes)
    if not (has_empty_steps or _has_outages(sampled, axes)):
        return None
    layout = Layout(stand_in(blank, {(): sampled}), {(): sampled}, {})
    if has_replicates(layout, SERIES.values, transformed=False):
        warn(_REPLICATES)
        return None
    sample = sample_of(layout, SERIES.values, transformed=False)

    scale = None if is_auto(modelling.scale) else modelling.scale
    job = SeriesJob(
        blank.replace(kernel=layout.model.kernel, transform=layout.transform, scale=scale),
        domain,
        axes.time,
        _periods(values[axes.time]),
        new_sites=new_sites,
        needs_time=has_empty_steps or axes.new_times,
        amount=amount_of(values, given) if chooses_transform else None,
    )
    with one_blas_thread(), progress.step("Fitting the series", None, "candidate"):
        fit = choose_series(sample, job)
    if fit is None or sampled.size == values.size:
        return fit
    counts = f"{sampled.size:,} of the {values.size:,} values"
    return with_notes(fit, f"The choice was made on {counts}, in {SERIES.runs} runs of time steps.")


def _has_empty_steps(values: xr.DataArray, axes: _SeriesAxes) -> bool:
    """Whether a time has no data at all, in a series that has some."""
    is_empty = values.isnull().all(axes.site_dims)
    is_all_empty = is_empty.all(values[axes.time].dims)
    return bool((is_empty & ~is_all_empty).any())


def _has_outages(values: xr.DataArray, axes: _SeriesAxes) -> bool:
    """Whether a site has gaps at some times and values at others."""
    is_ever_observed = values.notnull().any(values[axes.time].dims)
    return bool((values.isnull() & is_ever_observed).any())


def _sampled(values: xr.DataArray, time: str) -> xr.DataArray:
    """In memory: all steps, or evenly spread runs of them."""
    steps = values[time].size
    most_steps = max(SERIES.values * steps // values.size, SERIES.least_run * SERIES.runs)
    if steps > most_steps:
        run = most_steps // SERIES.runs
        starts = np.linspace(0, steps - run, SERIES.runs).astype(int)
        in_time_order = np.argsort(values[time].values, kind="stable")
        kept = in_time_order[starts[:, None] + np.arange(run)]
        values = values.isel({values[time].dims[0]: np.sort(kept, axis=None)})
    return values.compute()


def _periods(time: xr.DataArray) -> dict[str, float]:
    """The cycles of a calendar, in seconds. Plain numbers have none."""
    if not roles.is_time(time):
        return {}
    calendar = getattr(time.values.flat[0], "calendar", "")
    days = _DAYS_PER_YEAR.get(calendar, _GREGORIAN_DAYS)
    return {"daily": _SECONDS_PER_DAY, "seasonal": days * _SECONDS_PER_DAY}
