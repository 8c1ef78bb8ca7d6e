"""Labelled data on their way to a fit: a layout under an incomplete model, and a bounded sample of its slices."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, warn
from fieldblup.fitting import fitter, power
from fieldblup.fitting.likelihood import is_restricted
from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample, drawn, unlike_slices
from fieldblup.fitting.windows import side_for
from fieldblup.geo.roles import is_time
from fieldblup.kriging.stack import Group, Readings, grouped
from fieldblup.labelled.inputs.channels import Data, Derivative, Derivatives, EagerOrLazy, quantity_name
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.scales import on_scales
from fieldblup.labelled.inputs.support import SupportLike
from fieldblup.labelled.inputs.variables import observed
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.model.kernels import Factor, Stationary, Sum, Term
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.kernels.parameters import Duration, is_estimate
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import BoxCox, transform_of

_MOST_SLICES = 2000
"""The most slices that are read at once."""


def fit(model: M, data: Data, derivatives: Derivatives, support: SupportLike | None, method: str) -> Fit[M]:
    """See `Model.fit`."""
    is_restricted(method)  # refuses an unknown method before any data are read
    return fit_on(layout_of(model, data, derivatives, support), model, method)


def fit_on(layout: Layout, model: M, method: str = "reml") -> Fit[M]:
    """The same on data that `layout_of` has laid out."""
    transform = layout.transform if layout.variables else transform_of(model.transform)
    if not (fitter.is_open(model) or transform.is_open):
        return Fit(model, model, method.lower(), notes=("Every parameter was given.",))
    with one_blas_thread():
        sample = sample_of(layout, fitter.CELLS // 2, transformed=False)
        if isinstance(transform, BoxCox) and transform.is_open:
            fitted = power.fit_power(sample, model, transform.shift, method)
        else:
            fitted = power.fit_transformed(sample, model, layout.transform, method, fitter.Effort())
    if not fitted.has_structure:
        warn(fitter.NO_STRUCTURE)
    return fitted


def log_likelihood(
    model: Specification, data: Data, derivatives: Derivatives, support: SupportLike | None, method: str
) -> float:
    """See `Model.log_likelihood`."""
    is_restricted(method)  # refuses an unknown method before any data are read
    layout = layout_of(model, data, derivatives, support)
    log_jacobians = []

    def transformed_groups() -> Iterator[Group]:
        """The data are read once, a portion at a time, so the Jacobians are collected on the way."""
        for portion in portions(layout, fitter.CELLS, transformed=False):
            for group in portion:
                log_jacobians.append(power.log_jacobian(layout.transform, [group]))
                transform = layout.transform.at(group.observations.sites)
                yield replace(group, values=transform.forward(group.values))

    gaussian = fitter.log_likelihood(transformed_groups(), layout.problem.kernel, layout.problem.trend, method)
    return gaussian + sum(log_jacobians)


def layout_of(model: Specification, data: Data, derivatives: Derivatives, support: SupportLike | None) -> Layout:
    """The layout under a model that may be incomplete."""
    channels = observed(model, data, derivatives)
    return Layout(stand_in(model, channels), channels, dict.fromkeys(channels, support))


def stand_in(model: M, channels: Mapping[Derivative, xr.DataArray]) -> M:
    """The model with 1 for each length or noise that is to be estimated."""
    noise = by_channel(model.noise)
    for key, variance in noise.items():
        if is_estimate(variance) and key not in channels:
            raise InputError(
                f"The noise of {quantity_name(key)} cannot be estimated without observations of it. Give `noise` "
                "by channel."
            )
    noise = {key: 1.0 if is_estimate(variance) else variance for key, variance in noise.items()}
    first = next(iter(channels.values()))
    terms = []
    for term in model.kernel.terms:
        factors = tuple(_stand_in_factor(factor, first) for factor in term.factors)
        terms.append(Term(term.variance, factors))
    return model.replace(kernel=Sum(terms), noise=noise)


def _stand_in_factor(factor: Factor, data: xr.DataArray) -> Factor:
    """The factor with some value for each matrix, length or angle that is to be estimated."""
    if isinstance(factor, Coregional) and factor.omitted:
        return factor.replace(matrix=np.eye(len(factor.labels)))
    if not isinstance(factor, Stationary) or not factor.omitted:
        return factor
    if "angle" in factor.omitted:
        factor = factor.replace(angle=0.0)
    if factor.sphere:
        return factor.replace(length=factor.length or 1.0)
    lengths = dict(factor.lengths)
    for name, length in lengths.items():
        if length is None:
            lengths[name] = Duration(1) if is_time(data[name]) else 1.0
    return factor.replace(length=lengths)


def sample_of(layout: Layout, values: int, transformed: bool = True) -> Sample:
    """About so many values, in whole slices: as the layout's model transforms them, or as they were observed."""
    groups = drawn(portions(layout, values, transformed), values)
    used = sum(len(group.values) for group in groups)
    total = math.prod(layout.batch_shape)
    notes = []
    if used < total:
        notes.append(f"{used:,} of the {total:,} slices were used: a seeded sample of those that vary.")
    if layout.problem.intervals:
        notes.append("The samples of the continuous observation were taken as points.")
    if not layout.model.scale and not layout.variables:
        notes += unlike_slices(groups)
    return Sample(
        groups,
        layout.problem.trend,
        partial(on_scales, scales=layout.scales),
        frozenset(name for name, scale in layout.scales.items() if scale.is_time),
        {key: layout.time_factor(key) for key in layout.channels},
        tuple(notes),
        used == total,
    )


def portions(layout: Layout, values: int, transformed: bool) -> Iterator[list[Group]]:
    """All slices in a seeded order, about so many values at a time. The samples of a trace count as points."""
    values_per_slice = sum(sites.size for sites in layout.sites)
    slices = min(_MOST_SLICES, max(1, values // values_per_slice))
    side = side_for(layout.batch_shape, slices)
    runs_by_dim = []
    for size in layout.batch_shape:
        order = np.random.default_rng(0).permutation(size)
        runs_by_dim.append([np.sort(order[start : start + side]) for start in range(0, size, side)])
    for picks in itertools.product(*runs_by_dim):
        as_points = replace(layout.problem, intervals={})
        yield grouped(as_points, _read(layout, picks, transformed))


def _read(layout: Layout, picks: Sequence[Array], transformed: bool) -> list[Readings]:
    """The slices at every combination of the picked places along the batch's dimensions."""
    readings = []
    for reader, arrays in zip(layout.readers, layout.arrays, strict=True):
        indexes = dict(reader.indexes)
        for dim, pick in zip(layout.batch_dims, picks, strict=True):
            indexes[dim] = indexes[dim][pick] if dim in indexes else pd.Index(pick)
        read = replace(reader, indexes=indexes, forward=transformed)
        readings.append(read([_picked(array, picks) for array in arrays]))
    return readings


def _picked(array: EagerOrLazy, picks: Sequence[Array]) -> EagerOrLazy:
    for axis, pick in enumerate(picks):
        if array.shape[axis] not in (len(pick), 1):
            array = array[(slice(None),) * axis + (pick,)]
    return array
