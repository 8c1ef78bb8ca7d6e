"""Labelled data on their way to a fit: a layout under an incomplete model, and a bounded sample of its slices."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.fitting import fitter, power
from fieldblup.fitting.likelihood import is_restricted
from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample, drawn, unlike_slices
from fieldblup.fitting.windows import side_for
from fieldblup.geo.roles import is_time
from fieldblup.kriging.stack import Group, Readings, grouped
from fieldblup.labelled.inputs.channels import Data, Derivative, Derivatives
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.scales import on_scales
from fieldblup.labelled.inputs.support import Support
from fieldblup.labelled.inputs.variables import observed
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.model.kernels import Factor, Stationary, Sum, Term
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.kernels.parameters import Duration, is_estimate
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import BoxCox, transform_of

_SLICES = 2000
"""The most slices that are read at once."""


def fit(model: M, data: Data, derivatives: Derivatives, support: Support | None, method: str) -> Fit[M]:
    """See `Model.fit`."""
    is_restricted(method)
    return fit_on(layout_of(model, data, derivatives, support), model, method)


def fit_on(layout: Layout, model: M, method: str = "reml") -> Fit[M]:
    """The same on data that `layout_of` has laid out."""
    transform = layout.transform if layout.variables else transform_of(model.transform)
    if not (fitter.is_open(model) or transform.is_open):
        return Fit(model, model, method.lower(), notes=("Every parameter was given.",))
    with one_blas_thread():
        sample = sample_of(layout, fitter.CELLS // 2, transformed=False)
        if isinstance(transform, BoxCox) and transform.is_open:
            found = power.fit_power(sample, model, transform.shift, method)
        else:
            found = power.fit_transformed(sample, model, layout.transform, method, fitter.Effort())
    if not found.has_structure:
        warn(fitter.NO_STRUCTURE)
    return found


def log_likelihood(
    model: Specification, data: Data, derivatives: Derivatives, support: Support | None, method: str
) -> float:
    """See `Model.log_likelihood`."""
    is_restricted(method)
    layout = layout_of(model, data, derivatives, support)
    jacobians = []

    def groups() -> Iterator[Group]:
        for group in itertools.chain.from_iterable(_portions(layout, fitter.CELLS, transformed=False)):
            jacobians.append(power.log_jacobian(layout.transform, [group]))
            yield replace(group, values=layout.transform.at(group.observations.sites).forward(group.values))

    return fitter.log_likelihood(groups(), layout.problem.kernel, layout.problem.trend, method) + sum(jacobians)


def layout_of(model: Specification, data: Data, derivatives: Derivatives, support: Support | None) -> Layout:
    """The layout under a model that may be incomplete."""
    channels = observed(model, data, derivatives)
    return Layout(stand_in(model, channels), channels, dict.fromkeys(channels, support))


def stand_in(model: M, channels: Mapping[Derivative, xr.DataArray]) -> M:
    """The model with 1 for each length or noise that is to be estimated."""
    first, noise = next(iter(channels.values())), by_channel(model.noise)
    if idle := [key for key, one in noise.items() if is_estimate(one) and key not in channels]:
        what = f"the derivative along {listed(idle[0])}" if idle[0] else "the values"
        raise InputError(
            f"The noise of {what} cannot be estimated without observations of it. Give `noise` by channel."
        )
    terms = (Term(term.variance, tuple(_with_lengths(f, first) for f in term.factors)) for term in model.kernel.terms)
    return model.replace(kernel=Sum(terms), noise={key: 1.0 if is_estimate(one) else one for key, one in noise.items()})


def _with_lengths(factor: Factor, data: xr.DataArray) -> Factor:
    if isinstance(factor, Coregional) and factor.omitted:
        return factor.replace(matrix=np.eye(len(factor.labels)))
    if not isinstance(factor, Stationary) or not factor.omitted:
        return factor
    lengths = {name: one or (Duration(1) if is_time(data[name]) else 1.0) for name, one in factor.lengths.items()}
    length = factor.length or 1.0 if factor.sphere else lengths
    return factor.replace(length=length, **({"angle": 0.0} if "angle" in factor.omitted else {}))


def sample_of(layout: Layout, values: int, transformed: bool = True) -> Sample:
    """About so many values, in whole slices: as the layout's model transforms them, or as they were observed."""
    groups = drawn(_portions(layout, values, transformed), values)
    used, total = sum(len(group.values) for group in groups), math.prod(layout.batch_shape)
    notes = [f"{used:,} of the {total:,} slices were used: a seeded sample of those that vary."] * (used < total)
    notes += ["The samples of the continuous observation were taken as points."] * bool(layout.problem.intervals)
    return Sample(
        groups,
        layout.problem.trend,
        partial(on_scales, scales=layout.scales),
        frozenset(name for name, scale in layout.scales.items() if scale.is_time),
        {key: layout.time_factor(key) for key in layout.channels},
        (*notes, *unlike_slices(groups) * (not (layout.model.scale or layout.variables))),
        used == total,
    )


def _portions(layout: Layout, values: int, transformed: bool) -> Iterator[list[Group]]:
    """All slices in a seeded order, about so many values at a time. The samples of a trace count as points."""
    room = min(_SLICES, max(1, values // sum(sites.size for sites in layout.sites)))
    side = side_for(layout.batch_shape, room)
    orders = [np.random.default_rng(0).permutation(size) for size in layout.batch_shape]
    runs = [[np.sort(order[start : start + side]) for start in range(0, len(order), side)] for order in orders]
    for picks in itertools.product(*runs):
        yield grouped(replace(layout.problem, intervals={}), _read(layout, picks, transformed))


def _read(layout: Layout, picks: Sequence[Array], transformed: bool) -> list[Readings]:
    def picked(array: Any) -> Any:
        for axis, pick in enumerate(picks):
            if array.shape[axis] not in (len(pick), 1):
                array = array[(*[slice(None)] * axis, pick)]
        return array

    readings = []
    for reader, arrays in zip(layout.readers, layout.arrays, strict=True):
        labels = {
            dim: reader.indexes[dim][pick] if dim in reader.indexes else pd.Index(pick)
            for dim, pick in zip(layout.batch_dims, picks, strict=True)
        }
        readings.append(
            replace(reader, indexes={**reader.indexes, **labels}, forward=transformed)([picked(one) for one in arrays])
        )
    return readings
