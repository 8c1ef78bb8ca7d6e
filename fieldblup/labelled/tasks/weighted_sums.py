"""Weighted sums of a field, on labels."""

from functools import partial

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.kriging.predictor import Loaded, Predictor
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.channels import by_slice, spread
from fieldblup.labelled.inputs.transforming import check_mean, refuse
from fieldblup.labelled.targets.request import Request
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.distribution import Distribution, Predictive, Sampled
from fieldblup.model.transforms import Identity, Transform
from fieldblup.simulation import sums


def weighted_sum(request: Request, stack: Stack, weights: xr.DataArray) -> tuple[xr.Dataset, list[str]]:
    """Σ weights × targets over the weights' dimensions, for each slice and each position along the others.

    The notes say what is approximate about it.
    """
    layout = request.layout
    if request.cells:
        refuse(layout.model, "An average of cell means", "Give the weights at points, or predict one large cell.")
    check_mean(layout.model, layout.transform, "An average")
    if batch := [dim for dim in weights.dims if dim in layout.batch_dims]:
        raise InputError(
            f"The weights vary along {listed(batch)}, whose slices are independent. Average each slice alone."
        )
    if weights.dtype.kind not in "iufb" or not np.isfinite(weights.values).all():
        raise InputError("The weights must be finite numbers. Use `weights.fillna(0)` to leave points out.")
    dims = request.all_dims[len(layout.batch_dims) :]
    w = spread(request.beside(weights, "`weights`"), dims).astype(float)
    target, known = request.targets.sites({role: by_slice(a, layout.batch_shape) for role, a in request.arrays.items()})
    if known is not None and (~known & (w != 0)).any():
        raise InputError("A point with a weight has a NaN coordinate or covariate. Give it a weight of 0.")
    kept = [1 if dim in weights.dims else size for dim, size in zip(dims, target.shape[1:], strict=True)]
    shape = (stack.size, *kept)
    found, notes = {one.name: np.full(shape + one.shape, np.nan) for one in request.targets.outputs}, list[str]()
    for rows, predictor, loaded in stack.parts(np.arange(stack.size)):
        for some in np.arange(len(rows))[:, None] if target.shape[0] > 1 else [np.arange(len(rows))]:
            own = target.map(lambda array, row=rows[some[0]]: array[row if len(array) > 1 else 0])  # type: ignore[misc]
            for index in np.ndindex(*kept):
                part = own.window(
                    [slice(None) if d in weights.dims else slice(k, k + 1) for d, k in zip(dims, index, strict=True)]
                )
                factor = stack.local_scale(rows[some], part.padded(before=1))
                total = _sum(predictor, loaded.take(some), part, w, factor, request.targets.transform, notes)
                for output in request.targets.outputs:
                    found[output.name][(rows[some], *index)] = output.of(total)
    all_dims, shape = [dim or "_" for dim in request.all_dims], (*layout.batch_shape, *kept)
    result = xr.Dataset(
        {
            one.name: ((*all_dims, *one.dims), found[one.name].reshape(shape + one.shape))
            for one in request.targets.outputs
        },
        {one.dim: list(one.levels) for one in request.targets.outputs if one.dim},
    )
    left = [dim for dim in request.result_dims if dim not in weights.dims]
    result = result.squeeze([dim for dim in all_dims if dim not in left]).transpose(*left, ...)
    coords = {name: coord for name, coord in request.coords.items() if set(coord.dims) <= set(left)}
    return result.assign_coords(coords), list(dict.fromkeys(notes))


def _sum(
    predictor: Predictor, loaded: Loaded, target: Sites, w: Array, factor: Array, transform: Transform, notes: list[str]
) -> Predictive:
    """For each loaded slice. The local `factor` scales the error at each point, as it does in a realisation."""
    values, sd = predictor.predict(loaded, target, error=not isinstance(transform, Identity), where=w != 0)
    if sd is None:
        mean = np.where(w != 0, values * w, 0.0).reshape(len(values), -1).sum(axis=1)
        if factor[0].size == 1:
            error = factor.ravel() * predictor.average_error(target, w)
        else:
            error = np.array([predictor.average_error(target, w * own) for own in factor])
        return Distribution(transform, mean, np.broadcast_to(error, mean.shape))
    errors = sums.Errors(predictor, target, w)
    notes += errors.notes
    mean, error, draws = errors.summed(transform, values, sd, factor, partial(predictor.average_error, target))
    return Sampled((mean, error), draws)
