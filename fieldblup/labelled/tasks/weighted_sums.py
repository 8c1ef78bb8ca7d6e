"""Weighted sums of a field, on labels."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.kriging.predictor import Predictor, PreparedSlices
from fieldblup.kriging.regions.means import error_of_sum
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.channels import by_slice, spread
from fieldblup.labelled.targets.request import Request
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Index, Sites
from fieldblup.model.distribution import Distribution, Predictive, Sampled
from fieldblup.model.transforms import Identity, Transform
from fieldblup.refusals import Feature
from fieldblup.simulation import sums


def weighted_sum(request: Request, stack: Stack, weights: xr.DataArray) -> tuple[xr.Dataset, list[str]]:
    """Σ weights × targets over the weights' dimensions, for each slice and each position along the others.

    The notes say what is approximate about it.
    """
    _check(request, weights)
    layout = request.layout
    dims = request.all_dims[len(layout.batch_dims) :]
    on_targets = np.asarray(spread(request.beside(weights, "`weights`"), dims), dtype=float)
    arrays = {role: by_slice(np.asarray(array), layout.batch_shape) for role, array in request.arrays.items()}
    target, is_complete = request.answerer.sites(arrays)
    if is_complete is not None and (~is_complete & (on_targets != 0)).any():
        raise InputError("A point with a weight has a NaN coordinate or covariate. Give it a weight of 0.")

    is_summed = [dim in weights.dims for dim in dims]
    shape = [1 if summed else size for summed, size in zip(is_summed, target.shape[1:], strict=True)]
    outputs = {output.name: np.full((stack.size, *shape, *output.shape), np.nan) for output in request.answerer.outputs}
    transform = request.answerer.transform
    notes: list[str] = []
    for slices, predictor, data, sites in _alike_slices(stack, target):
        for position in np.ndindex(*shape):
            window = [slice(None) if summed else slice(k, k + 1) for summed, k in zip(is_summed, position, strict=True)]
            terms = sites.window(window)
            factors = stack.local_scale(slices, terms.padded(before=1))
            if isinstance(transform, Identity):
                total = _linear_sum(predictor, data, terms, on_targets, factors)
            else:
                total, simulated = _transformed_sum(predictor, data, terms, on_targets, factors, transform)
                notes += simulated
            index: Index = (slices, *position)
            for output in request.answerer.outputs:
                outputs[output.name][index] = output.of(total)
    return _labelled(request, outputs, weights.dims), notes


def _check(request: Request, weights: xr.DataArray) -> None:
    layout = request.layout
    if request.cells:
        layout.refuse(Feature.AVERAGE_OF_CELLS)
    layout.refuse(Feature.AVERAGE)
    batch_dims = [dim for dim in weights.dims if dim in layout.batch_dims]
    if batch_dims:
        raise InputError(
            f"The weights vary along {listed(batch_dims)}, whose slices are independent. Average each slice alone."
        )
    if weights.dtype.kind not in "iufb" or not np.isfinite(weights.values).all():
        raise InputError("The weights must be finite numbers. Use `weights.fillna(0)` to leave points out.")


def _alike_slices(stack: Stack, target: Sites) -> Iterator[tuple[Array, Predictor, PreparedSlices, Sites]]:
    """The slices that share their observations and their targets, with their predictor, their data and those targets.

    `target` has the slices first, or a dimension of length 1 if they all have the same.
    """
    for slices, predictor, data in stack.parts(np.arange(stack.size)):
        if target.shape[0] == 1:
            yield slices, predictor, data, target.map(partial(_row, row=0))
            continue
        for k, row in enumerate(slices):
            alone = slice(k, k + 1)
            yield slices[alone], predictor, data.take(alone), target.map(partial(_row, row=row))


def _row(array: Array, row: int) -> Array:
    return np.asarray(array[row if len(array) > 1 else 0])


def _linear_sum(predictor: Predictor, data: PreparedSlices, terms: Sites, weights: Array, factors: Array) -> Predictive:
    """The normal distribution of the sum, for each slice.

    The local scale's `factors`, a row for each slice, multiply the error at each point, as they do in a realisation.
    """
    values, _ = predictor.predict(data, terms, error=False, where=weights != 0)
    weighted = np.where(weights != 0, values * weights, 0.0)
    mean = weighted.reshape(len(values), -1).sum(axis=1)
    if factors[0].size == 1:  # all slices share the error, up to a factor
        error = factors.ravel() * error_of_sum(predictor, terms, weights)
    else:
        error = np.array([error_of_sum(predictor, terms, weights * factor) for factor in factors])
    return Distribution(Identity(), mean, np.broadcast_to(error, mean.shape))


def _transformed_sum(
    predictor: Predictor, data: PreparedSlices, terms: Sites, weights: Array, factors: Array, transform: Transform
) -> tuple[Predictive, Sequence[str]]:
    """The distribution of the sum in the data's units, for each slice, and the notes on what of it is simulated."""
    values, point_errors = predictor.predict(data, terms, error=True, where=weights != 0)
    assert point_errors is not None
    drawn_errors = sums.DrawnErrors(predictor, terms, weights)
    linear_error = partial(error_of_sum, predictor, terms)
    mean, error, draws = drawn_errors.summed(transform, values, point_errors, factors, linear_error)
    return Sampled((mean, error), draws), drawn_errors.notes


def _labelled(request: Request, outputs: Mapping[str, Array], summed_dims: Sequence[Hashable]) -> xr.Dataset:
    """The outputs, which have the slices along one dimension, on the labels of the dimensions that are left."""
    dims = [dim for dim in (*request.layout.batch_dims, *request.dims) if dim not in summed_dims]
    shape = [request.sizes[dim] for dim in dims]
    result_dims = [dim for dim in request.result_dims if dim in dims]
    variables = {}
    coords: dict[Hashable, xr.Variable] = {}
    for output in request.answerer.outputs:
        values = outputs[output.name].reshape((*shape, *output.shape))
        variables[output.name] = xr.Variable((*dims, *output.dims), values).transpose(*result_dims, ...)
        if output.dim:
            coords[output.dim] = xr.Variable(output.dim, list(output.levels))
    coords |= {name: coord for name, coord in request.coords.items() if set(coord.dims) <= set(dims)}
    return xr.Dataset(variables, coords)
