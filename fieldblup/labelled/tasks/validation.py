"""Cross-validation: observations predicted from the others, on the data's own labels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.channels import Derivative, derivative_key, matched, spread
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.transforming import notes_on
from fieldblup.labelled.inputs.variables import own_sites
from fieldblup.labelled.results.metadata import describe
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR, TRANSFORM
from fieldblup.linalg.arrays import Array
from fieldblup.model import storage
from fieldblup.model.several_transforms import predictive
from fieldblup.validation.cross_validation import Outcome, by_folds, one_by_one
from fieldblup.validation.folds import BlockLabels, assign_folds
from fieldblup.validation.outliers import outliers

_NAMED = 5


def check_points(layout: Layout, task: str) -> None:
    """Refuse a continuous observation, which is more than its samples."""
    if layout.problem.intervals:
        raise InputError(
            f"A continuous observation along {listed(layout.problem.intervals)} cannot be used for {task}. "
            "Leave out `support` to treat the samples as points."
        )


def cross_validate(layout: Layout, stack: Stack, derivative: Any, blocks: Any, folds: Any, seed: int) -> xr.Dataset:
    """See `Field.cross_validate`."""
    check_points(layout, "cross-validation")
    key = layout.derivative if derivative is None else derivative_key(derivative, layout.names)
    if key not in layout.channels:
        raise InputError(f"`derivative` is {key!r}, but the observed channels are {listed(layout.channels)}.")
    channel, readings = list(layout.channels).index(key), layout.readings()
    if blocks is None and folds is None:
        outcome = one_by_one(stack, readings[channel].values, channel)
    else:
        observed = [np.asarray(~np.isnan(one.values).all(axis=0)) for one in readings]
        places = [sites.select(layout.places) for sites in layout.sites]
        blocks = _block_labels(layout, blocks) if isinstance(blocks, xr.DataArray) else blocks
        outcome = by_folds(stack, readings, channel, assign_folds(places, observed, blocks, folds, seed))
    rows = (len(outcome.observed), -1)
    arrays = outcome.observed, outcome.observed - outcome.prediction, outcome.standard_error
    sites, wild = layout.sites[channel].flat(), np.zeros(outcome.observed.shape, dtype=bool).reshape(rows)
    codes = sites[layout.variables.name].at if layout.variables else np.zeros(sites.size)
    for own in (codes == code for code in np.unique(codes)):  # each variable has its own units
        wild[:, own] = outliers(layout.problem.kernel, sites.take(own), *(one.reshape(rows)[:, own] for one in arrays))
    return _labelled(layout, key, outcome, wild)


def _block_labels(layout: Layout, blocks: xr.DataArray) -> BlockLabels:
    arrays = []
    for key, channel in layout.channels.items():
        core = layout.core_dims[key]
        labels = matched(blocks, {dim: channel.sizes[dim] for dim in core}, channel.indexes, "`blocks`")
        arrays.append(np.asarray(spread(labels, core)))
    codes = pd.factorize(np.concatenate([array.ravel() for array in arrays]), sort=True)[0]
    parts = np.split(codes, np.cumsum([array.size for array in arrays]))
    return BlockLabels([part.reshape(array.shape) for part, array in zip(parts, arrays, strict=False)])


def _labelled(layout: Layout, key: Derivative, outcome: Outcome, wild: Array) -> xr.Dataset:
    source, core, transform = layout.channels[key], layout.core_dims[key], layout.transform
    factor = layout.time_factor(key)
    core_shape = tuple(source.sizes[dim] for dim in core)

    if layout.variables and layout.primary is not None:
        code = layout.variables.code(layout.primary, "The result")
        source, transform = layout.template.drop_vars(layout.variables.name), transform.at(layout.sites[0].take(code))
        own = own_sites(layout.channels[key], code, source, layout.places)
        core, picked = own.dims, own.values
    else:
        picked = np.arange(math.prod(core_shape)).reshape(core_shape)

    def variable(array: Array) -> xr.Variable:
        shaped = array.reshape(*layout.batch_shape, -1)[..., picked]
        return xr.Variable((*layout.batch_dims, *core), shaped).transpose(*source.dims)

    coords = {name: c.variable for name, c in source.coords.items() if set(c.dims) <= set(core)} | layout.batch_coords
    if outcome.fold is not None:
        coords["fold"] = xr.Variable(core, outcome.fold.ravel()[picked], {"long_name": "fold; -1 in the gaps"})
    observed = outcome.observed / factor if layout.model.transform is None else np.array(layout.arrays[0][0], float)
    if variable(wild).values.any():
        outcome.notes.append(
            outlier_note(source.copy(data=variable(observed).data), variable(wild).values, layout.names)
        )
        warn(outcome.notes[-1])
    notes = "\n".join(dict.fromkeys([*layout.notes, *notes_on(transform, bool(layout.model.scale)), *outcome.notes]))
    record = {
        "title": "Cross-validation",
        "fieldblup_model": storage.record(layout.model),
        "validation": outcome.method,
        "solver": ", ".join(dict.fromkeys(outcome.solvers)),
        "standard_error_kind": "approximate" if outcome.approximate else "exact",
    }
    sd = outcome.standard_error * outcome.local_scale
    distribution = predictive(layout.transform.at(layout.sites[0]), outcome.prediction / factor, sd / factor)
    outputs = {output.name: output.of(distribution) for output in (PREDICTION, STANDARD_ERROR)}
    out = describe(
        xr.Dataset({name: variable(array) for name, array in outputs.items()}, coords),
        source,
        derivative=key,
        source_derivative=key,
        transform=transform,
        record=record | ({"notes": notes} if notes else {}),
    )
    standardised = (outcome.observed - outcome.prediction) / np.where(sd > 0, sd, np.nan)
    return _with_residuals(out, variable(observed), variable(standardised), variable(wild))


def place_of(data: xr.DataArray, place: Sequence[Any], names: Sequence[str]) -> str:
    """The labels of the value at an index, and its coordinates `names`."""
    one = data[tuple(place)]
    labels = {name: one[name].values[()] for name in [*data.dims, *names] if name in one.coords}
    labels |= {n: np.datetime_as_string(at, "auto") for n, at in labels.items() if isinstance(at, np.datetime64)}
    where = [f"{n} = {at:.10g}" if isinstance(at, float) else f"{n} = {at!s}" for n, at in labels.items()]
    return ", ".join(where + [f"{dim}[{k}]" for dim, k in zip(data.dims, place, strict=True) if dim not in labels])


def outlier_note(data: xr.DataArray, wild: Array, names: Sequence[str]) -> str:
    """Names the values that a mask marks, by their labels and the coordinates `names`."""
    places = np.argwhere(wild)
    shown = [f"{float(data[tuple(place)]):g} at {place_of(data, place, names)}" for place in places[:_NAMED]]
    shown += [f"and {len(places) - _NAMED} more"] * (len(places) > _NAMED)
    return (
        f"Possible outliers, wildly out of line with their neighbours: {'; '.join(shown)}. They were kept: set them to "
        "NaN if they are errors."
    )


def _with_residuals(out: xr.Dataset, observed: xr.Variable, standardised: xr.Variable, wild: xr.Variable) -> xr.Dataset:
    prediction = out[PREDICTION.name].variable
    shared = {key: value for key, value in prediction.attrs.items() if key in ("units", "grid_mapping")}
    residual, kriged = observed - prediction, "transformed residual" if TRANSFORM in prediction.attrs else "residual"
    observed.attrs = shared | {"long_name": prediction.attrs["long_name"]}
    residual.attrs = shared | {"long_name": "observed less predicted"}
    standardised.attrs = shared | {"long_name": f"{kriged} over its standard error", "units": "1"}
    wild.attrs = {"long_name": "wildly out of line with its neighbours"}
    whole = out.assign(observed=observed, residual=residual, standardised_residual=standardised, outlier=wild)
    return whole[["observed", *out.data_vars, "residual", "standardised_residual", "outlier"]]
