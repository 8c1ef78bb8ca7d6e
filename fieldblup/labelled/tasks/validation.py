"""Cross-validation: observations predicted from the others, on the data's own labels."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.channels import Derivative, derivative_key, matched, spread
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.transforming import notes_on
from fieldblup.labelled.inputs.variables import sites_of_variable
from fieldblup.labelled.results.metadata import describe
from fieldblup.labelled.results.record import Record, exactness
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR, TRANSFORM
from fieldblup.linalg.arrays import Array
from fieldblup.model.several_transforms import predictive
from fieldblup.model.transforms import Transform
from fieldblup.refusals import Feature
from fieldblup.validation.cross_validation import Outcome, by_folds, one_by_one
from fieldblup.validation.folds import BlockLabels, assign_folds
from fieldblup.validation.outliers import outliers

_OUTLIERS_NAMED = 5
"""A note names so many outliers and counts the rest, so that it stays short. The result marks them all."""


def cross_validate(
    layout: Layout,
    stack: Stack,
    derivative: str | Sequence[str] | None,
    blocks: int | Mapping[str, int] | xr.DataArray | None,
    folds: int | None,
    seed: int,
) -> xr.Dataset:
    """See `Field.cross_validate`."""
    layout.refuse(Feature.CROSS_VALIDATION)
    key = layout.derivative if derivative is None else derivative_key(derivative, layout.names)
    if key not in layout.channels:
        raise InputError(f"`derivative` is {key!r}, but the observed channels are {listed(layout.channels)}.")
    channel = list(layout.channels).index(key)
    readings = layout.readings()
    if blocks is None and folds is None:
        outcome = one_by_one(stack, readings[channel].values, channel)
    else:
        observed = [np.asarray(~np.isnan(reading.values).all(axis=0)) for reading in readings]
        places = [sites.select(layout.places) for sites in layout.sites]
        site_blocks = _block_labels(layout, blocks) if isinstance(blocks, xr.DataArray) else blocks
        site_folds = assign_folds(places, observed, site_blocks, folds, seed)
        outcome = by_folds(stack, readings, channel, site_folds)
    return _labelled(layout, key, outcome, _outliers(layout, channel, outcome))


def _block_labels(layout: Layout, blocks: xr.DataArray) -> BlockLabels:
    """The user's labels of the blocks as numbers, which mean the same in every channel."""
    by_channel = []
    for key, channel in layout.channels.items():
        dims = layout.core_dims[key]
        labels = matched(blocks, {dim: channel.sizes[dim] for dim in dims}, channel.indexes, "`blocks`")
        by_channel.append(np.asarray(spread(labels, dims)))
    codes, _ = pd.factorize(np.concatenate([array.ravel() for array in by_channel]), sort=True)
    ends = np.cumsum([array.size for array in by_channel])
    parts = np.split(codes, ends[:-1])
    return BlockLabels([part.reshape(array.shape) for part, array in zip(parts, by_channel, strict=True)])


def _outliers(layout: Layout, channel: int, outcome: Outcome) -> Array:
    """Which values are outliers, with a row for each slice. Each variable is judged alone, as it has its own units."""
    sites = layout.sites[channel].flat()
    slices = len(outcome.observed)
    values = outcome.observed.reshape(slices, -1)
    residuals = values - outcome.prediction.reshape(slices, -1)
    errors = outcome.standard_error.reshape(slices, -1)
    codes = sites[layout.variables.name].at if layout.variables else np.zeros(sites.size)
    is_outlier = np.zeros(values.shape, dtype=bool)
    for code in np.unique(codes):
        kept = codes == code
        is_outlier[:, kept] = outliers(
            layout.problem.kernel, sites.take(kept), values[:, kept], residuals[:, kept], errors[:, kept]
        )
    return is_outlier


@dataclass(frozen=True, eq=False)
class _Reported:
    """The observations that a result is about: all those of a channel, or those of its primary variable."""

    layout: Layout
    source: xr.DataArray
    """Their labels and attributes."""
    sites: xr.Variable
    """The flat place of each among the channel's sites."""
    transform: Transform

    @classmethod
    def of(cls, layout: Layout, key: Derivative) -> _Reported:
        channel = layout.channels[key]
        if layout.variables and layout.primary is not None:
            code = layout.variables.code(layout.primary, "The result")
            source = layout.template.drop_vars(layout.variables.name)
            transform = layout.transform.at(layout.sites[0].take(code))
            return cls(layout, source, sites_of_variable(channel, code, source, layout.places), transform)
        dims = layout.core_dims[key]
        shape = [channel.sizes[dim] for dim in dims]
        return cls(layout, channel, xr.Variable(dims, np.arange(math.prod(shape)).reshape(shape)), layout.transform)

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        site_dims = set(self.sites.dims)
        of_sites = {name: coord.variable for name, coord in self.source.coords.items() if set(coord.dims) <= site_dims}
        return of_sites | self.layout.batch_coords

    def variable(self, array: Array) -> xr.Variable:
        """An array over the slices and the channel's sites, on the dimensions of the source."""
        values = array.reshape(*self.layout.batch_shape, -1)[..., self.sites.values]
        return xr.Variable((*self.layout.batch_dims, *self.sites.dims), values).transpose(*self.source.dims)


def _labelled(layout: Layout, key: Derivative, outcome: Outcome, is_outlier: Array) -> xr.Dataset:
    """The result, in the units of the data. A warning names any outliers."""
    reported = _Reported.of(layout, key)
    time_factor = layout.time_factor(key)
    if layout.model.transform is None:
        observed = reported.variable(outcome.observed / time_factor)
    else:  # the data themselves, which the way through the transform and back would round
        observed = reported.variable(np.array(layout.arrays[0][0], float))
    outlier = reported.variable(is_outlier)

    notes = [*layout.notes, *notes_on(reported.transform, bool(layout.model.scale)), *outcome.notes]
    if outlier.values.any():
        note = outlier_note(reported.source.copy(data=observed.data), outlier.values, layout.names)
        notes.append(note)
        warn(note)
    record = Record(
        layout.model,
        notes,
        validation=outcome.method,
        solver=", ".join(dict.fromkeys(outcome.solvers)),
        error_kind=exactness(outcome.approximate),
    )

    error = outcome.standard_error * outcome.local_scale
    standardised = (outcome.observed - outcome.prediction) / np.where(error > 0, error, np.nan)
    transform = layout.transform.at(layout.sites[0])
    distribution = predictive(transform, outcome.prediction / time_factor, error / time_factor)
    variables = {output.name: reported.variable(output.of(distribution)) for output in (PREDICTION, STANDARD_ERROR)}
    coords = reported.coords
    if outcome.fold is not None:
        folds = outcome.fold.ravel()[reported.sites.values]
        coords["fold"] = xr.Variable(reported.sites.dims, folds, {"long_name": "fold; -1 in the gaps"})

    result = describe(
        xr.Dataset(variables, coords),
        reported.source,
        record,
        derivative=key,
        source_derivative=key,
        transform=reported.transform,
    )
    result.attrs["title"] = "Cross-validation"
    return _with_residuals(result, observed, reported.variable(standardised), outlier)


def _with_residuals(
    result: xr.Dataset, observed: xr.Variable, standardised: xr.Variable, outlier: xr.Variable
) -> xr.Dataset:
    """The result with the variables that compare its predictions with the observations."""
    prediction = result[PREDICTION.name].variable
    residual = observed - prediction
    shared = {key: value for key, value in prediction.attrs.items() if key in ("units", "grid_mapping")}
    numerator = "transformed residual" if TRANSFORM in prediction.attrs else "residual"
    observed.attrs = shared | {"long_name": prediction.attrs["long_name"]}
    residual.attrs = shared | {"long_name": "observed less predicted"}
    standardised.attrs = shared | {"long_name": f"{numerator} over its standard error", "units": "1"}
    outlier.attrs = {"long_name": "wildly out of line with its neighbours"}
    extended = result.assign(observed=observed, residual=residual, standardised_residual=standardised, outlier=outlier)
    return extended[["observed", *result.data_vars, "residual", "standardised_residual", "outlier"]]


def outlier_note(data: xr.DataArray, is_outlier: Array, names: Sequence[str]) -> str:
    """A note that names the values which a mask marks, by their labels and the coordinates `names`."""
    indices = np.argwhere(is_outlier)
    shown = [f"{float(data[tuple(index)]):g} at {place_of(data, index, names)}" for index in indices[:_OUTLIERS_NAMED]]
    if len(indices) > _OUTLIERS_NAMED:
        shown.append(f"and {len(indices) - _OUTLIERS_NAMED} more")
    return (
        f"Possible outliers, wildly out of line with their neighbours: {'; '.join(shown)}. They were kept: set them to "
        "NaN if they are errors."
    )


def place_of(data: xr.DataArray, index: Sequence[int | np.integer] | Array, names: Sequence[str]) -> str:
    """Where the value at an index lies: its labels, its coordinates `names`, and its place along other dimensions."""
    value = data[tuple(index)]
    labelled = [name for name in dict.fromkeys([*data.dims, *names]) if name in value.coords]
    parts = [f"{name} = {_label_text(value[name].values[()])}" for name in labelled]
    parts += [f"{dim}[{k}]" for dim, k in zip(data.dims, index, strict=True) if dim not in labelled]
    return ", ".join(parts)


def _label_text(label: object) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    return f"{label:.10g}" if isinstance(label, float) else str(label)
