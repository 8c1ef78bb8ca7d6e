"""The automatic model for labelled data with a time axis, if space and time together beat each slice alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fieldblup import progress
from fieldblup.errors import InputError, warn
from fieldblup.geo import roles
from fieldblup.kriging.solvers.series import Series, is_small
from fieldblup.kriging.solvers.series_in_windows import SeriesInWindows
from fieldblup.labelled.auto.automatic import amount_of, domain_of, drift_of, is_auto
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import as_channels
from fieldblup.labelled.inputs.estimation import sample_of, stand_in
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.regions import Cells
from fieldblup.model.kernels import Exponential, Nugget
from fieldblup.model.transforms import transform_of
from fieldblup.selection.choices.series import SeriesJob, choose_series
from fieldblup.selection.series_settings import SERIES

_DAY = 86400.0
_YEARS = {"360_day": 360.0, "365_day": 365.0, "noleap": 365.0, "366_day": 366.0, "all_leap": 366.0, "julian": 365.25}
_RUNS = 4
REPLICATES = (
    "Some values share their place and time, so the series was not considered as a whole, which often fills gaps far "
    "better. Average them, or give each station its own position."
)


def time_of(data: xr.DataArray) -> str | None:
    """The one coordinate that holds the times of a dimension. Plain numbers count if they are marked as times."""
    found = {
        coord.dims: str(name)
        for name, coord in sorted(data.coords.items(), key=lambda item: item[0] in data.dims)
        if coord.ndim == 1 < coord.size and (roles.is_time(coord) or _is_named_time(coord))
    }
    return next(iter(found.values())) if len(found) == 1 else "time" if ("time",) in found else None


def _is_named_time(coord: xr.DataArray) -> bool:
    marked = str(coord.name).lower() == "time" or coord.attrs.get("axis") == "T"
    return coord.dtype.kind in "iuf" and (marked or coord.attrs.get("standard_name") == "time")


def series_field(
    data: Any,
    along: Sequence[str] | None,
    target: Mapping[str, Any] | None,
    modelling: Modelling,
    solving: Solving,
    derivative: str | Sequence[str] = (),
) -> Field | None:
    """The model of a series for these targets, conditioned. None if the slices are to be kriged alone.

    That is so too with any option that a series cannot serve: derivatives, supports, or the choice of a solver.
    """
    if not isinstance(data, xr.DataArray) or (time := time_of(data)) is None or data[time].isnull().any():
        return None
    if modelling.derivatives or modelling.support or modelling.secondary is not None or derivative or solving.given:
        return None
    covariates, transform, scale = modelling.covariates, modelling.transform, modelling.scale
    if any(isinstance(one, Cells) for one in (target or {}).values()) or (target and covariates):
        return None
    names = tuple(roles.default_along(data) if along is None else along)
    space = tuple(name for name in names if name != time)
    dims = {dim for name in space for dim in data[name].dims}
    if not dims or set(data[time].dims) <= dims or (time in names and not target) or data.attrs.get("derivative"):
        return None
    if not is_auto(transform) and transform_of(transform).is_open:
        return None
    trend: Any = ("constant", *drift_of(covariates)) if covariates else "constant"
    values = as_channels(data, None, (*space, time), trend)[()]
    domain = domain_of(values, space)
    blank = Model(
        domain.radial(Exponential) + Exponential(time) + Nugget(),
        trend,
        transform=None if is_auto(transform) else transform,
    )
    sites = math.prod(values.sizes[dim] for dim in dims)
    part = _sampled(values, time)
    empty = (part if values.chunks else values).isnull().all(dims)
    needed = bool((empty & ~empty.all(data[time].dims)).any())
    if not (needed or (part.isnull() & part.notnull().any(data[time].dims)).any()):
        return None
    layout = Layout(stand_in(blank, {(): part}), {(): part}, {})
    try:
        sample = sample_of(layout, SERIES.values, transformed=False)
    except InputError:  # any other fault is raised again by the noisy model
        sample_of(layout.under(layout.model.replace(noise=1.0)), SERIES.values, transformed=False)
        warn(REPLICATES)
        return None
    given = {"transform": layout.transform if blank.transform else None, "scale": None if is_auto(scale) else scale}
    blank = blank.replace(kernel=layout.model.kernel, **given)
    amount = amount_of(values, data) if is_auto(transform) else None
    job = SeriesJob(blank, domain, time, _periods(values[time]), bool(target), needed or time in names, amount)
    with one_blas_thread(), progress.step("Fitting the series", None, "candidate"):
        fit = choose_series(sample, job)
    if fit is None:
        return None
    if part.size < values.size:
        note = f"The choice was made on {part.size:,} of the {values.size:,} values, in {_RUNS} runs of time steps."
        fit = replace(fit, notes=(*fit.notes, note))
    model = Model._reporting(fit)
    solver = Series if is_small(values[time].size, sites) else SeriesInWindows
    return Field(Layout(model, {(): values}, {}, solver=solver.name))


def _sampled(values: xr.DataArray, time: str) -> xr.DataArray:
    """In memory: all steps, or evenly spread runs of them."""
    steps, room = values[time].size, max(SERIES.values * values[time].size // values.size, 6 * _RUNS)
    if steps > room:
        starts = np.linspace(0, steps - room // _RUNS, _RUNS).astype(int)
        order = np.argsort(values[time].values, kind="stable")
        values = values.isel({values[time].dims[0]: np.sort(order[np.add.outer(starts, range(room // _RUNS))], None)})
    return values.compute()


def _periods(time: xr.DataArray) -> dict[str, float]:
    """The cycles of a calendar. Plain numbers have none."""
    if not roles.is_time(time):
        return {}
    year = _YEARS.get(getattr(time.values.flat[0], "calendar", ""), 365.2425)
    return {"daily": _DAY, "seasonal": year * _DAY}
