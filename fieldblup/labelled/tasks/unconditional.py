"""Realisations of a model without any data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.blanks import blank_on
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.results.record import Record
from fieldblup.labelled.targets.along import Target, as_target, is_object, names_in
from fieldblup.labelled.tasks.simulation import REALISATION, checked_count, checked_seed, realisation_labels
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Interval
from fieldblup.model.kernels.coregional import entries_of, variables_of
from fieldblup.model.kernels.intrinsic import intrinsic_factor
from fieldblup.model.several_transforms import Several
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import NormalScore, Transform, transform_of
from fieldblup.model.trend import terms_of
from fieldblup.refusals import Feature
from fieldblup.simulation.drawing import Prior
from fieldblup.simulation.realisations import run_length, streams_for


def simulate(
    model: Specification, count: object, target: object, coords: Mapping[str, object], seed: object
) -> xr.DataArray:
    """See `Model.simulate`."""
    count = checked_count(count)
    seed = checked_seed(seed)
    transform = _transform(model)
    layout = _layout(model, as_target(target), coords)
    sites = layout.sites[0]
    if not sites.are_at_points:
        layout.refuse(Feature.SIMULATED_CELLS)
    if count * sites.size > limits.EAGER_CELLS:
        raise InputError(
            f"The result would have {count * sites.size:,} cells; the limit is {limits.EAGER_CELLS:,}. Ask for fewer "
            "realisations or targets."
        )

    prior = Prior(layout.problem.kernel, [sites])
    step = run_length([prior])
    values = np.empty((count, *sites.shape))
    for start in range(0, count, step):
        stop = min(start + step, count)
        values[start:stop] = prior.draw(streams_for(seed, 0, range(start, stop)))[0]

    notes = [*layout.notes, *prior.notes]
    if intrinsic_factor(model.kernel):
        values -= values.mean(axis=tuple(range(1, values.ndim)), keepdims=True)
        notes.append("An intrinsic kernel fixes only differences, so each realisation is centred on 0.")
    values += _known_mean(model, layout)
    if terms_of(model.trend):
        notes.append("Without data the trend is unknown, and was taken as 0. Give a known mean as `trend`.")

    blank = layout.template
    return xr.DataArray(
        transform.at(sites).inverse(values).reshape(count, *blank.shape),
        {**blank.coords, REALISATION: realisation_labels(count)},
        (REALISATION, *blank.dims),
        attrs=Record(model, notes).drawn_from([prior], seed).attrs,
    )


def _transform(model: Specification) -> Transform:
    """The model's transform, which must not depend on data."""
    transforms = [transform_of(entry) for entry in entries_of(model.transform)]
    if NormalScore() in transforms:
        raise InputError(f"{NormalScore()!r} takes its shape from data. Give NormalScore.of(data).")
    variables = variables_of(model.kernel)
    if variables and len(transforms) > 1:
        return Several(variables, tuple(transforms))
    return transforms[0]


def _known_mean(model: Specification, layout: Layout) -> Array:
    """The mean at the targets. It is 0 for a variable whose trend would have to be estimated."""
    means = np.array([trend if isinstance(trend, float) else 0.0 for trend in entries_of(model.trend)])
    if layout.variables and len(means) > 1:
        codes = layout.sites[0][layout.variables.name].at.astype(int)
        return np.asarray(means[codes])
    return np.asarray(means[0])


def _layout(model: Specification, target: Target, coords: Mapping[str, object]) -> Layout:
    """The layout that observations at the targets would have, with the dimensions in the order given."""
    names = model.kernel.coordinates
    given = _positions(model, target, coords)
    kernel_alone = model.replace(trend="constant", noise=0.0, transform=None, scale=None)
    blank, support = blank_on(given, kernel_alone, 0.0)
    blank = blank.transpose(*dict.fromkeys(dim for name in given for dim in blank[name].dims))
    if REALISATION in blank.dims or REALISATION in blank.coords:
        raise InputError(f"The targets already have {REALISATION!r}, which the result needs. Rename it.")
    incomplete = [name for name in names if blank[name].isnull().any()]
    if incomplete:
        raise InputError(f"Some targets have no {listed(incomplete)}. Drop them.")

    site_labels: dict[Hashable, pd.Index] = {}
    for positions in given.values():
        if isinstance(positions, xr.DataArray):
            site_labels |= {dim: index for dim, index in positions.indexes.items() if dim not in names}
    return Layout(kernel_alone, {(): blank.assign_coords(site_labels)}, {(): support})


def _positions(model: Specification, target: Target, coords: Mapping[str, object]) -> dict[str, object]:
    """The targets along each of the kernel's coordinates. Of several variables all are drawn, unless some are named."""
    names = model.kernel.coordinates
    asked = [name for name in names_in(target) if name in names or not is_object(target)]
    given = {name: target[name] for name in asked} | dict(coords)
    variables = variables_of(model.kernel)
    if variables and variables.name not in given:
        given = {variables.name: list(variables.labels), **given}
    if set(given) != set(names) or any(isinstance(positions, Interval) for positions in given.values()):
        raise InputError(f"Without data, give points or Cells for each of {listed(names)}; got {listed(given)}.")
    return given
