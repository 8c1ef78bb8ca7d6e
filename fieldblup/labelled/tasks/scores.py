"""Scores of predictions and their standard errors against known values."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR, TRANSFORM
from fieldblup.linalg.arrays import Array
from fieldblup.model import storage
from fieldblup.model.distribution import Distribution
from fieldblup.model.kernels.parameters import finite
from fieldblup.model.several_transforms import Several
from fieldblup.model.transforms import Identity, Transform

_LONG_NAMES = {
    "mae": "mean absolute error",
    "rmse": "root mean squared error",
    "crps": "continuous ranked probability score",
    "interval_score": "interval score",
    "coverage": "share of the values inside their intervals",
}


def scores(
    truth: Any,
    result: Any = None,
    standard_error: Any = None,
    *,
    dim: Hashable | Sequence[Hashable] | None = None,
    level: float = 0.95,
) -> xr.Dataset:
    """Score predictions and their errors. Lower is better, and `coverage` should be near `level`.

    A whole result is scored by its own predictive distributions, which under a transform are not normal. Predictions
    and standard errors that are given apart are taken as normal distributions.

    Parameters
    ----------
    truth : DataArray, array or Dataset
        The known values, or the result of `Field.cross_validate` alone. Pairs with a NaN are left out.
    result : Dataset, DataArray or array
        What `Field.predict` returned, or the predictions. Against measured values, predict with ``include_noise=True``.
    standard_error : DataArray, array or float, optional
        If `result` is the predictions alone. Without any standard error only `mae` and `rmse` are given.
    dim : str or sequence of str, optional
        The dimensions to average over; by default all.
    level : float
        The probability of the central intervals.

    Returns
    -------
    Dataset
        `mae`, `rmse`, `crps`, `interval_score` and `coverage`, with the number of `pairs` as a coordinate.

    Examples
    --------
    >>> out = fb.scores([1.0, 2.0, np.nan], [1.5, 5.0, 0.0], [1.0, 1.0, 1.0])
    >>> float(out.mae), float(out.coverage), int(out.pairs)
    (1.75, 0.5, 2)
    """
    if not 0 < finite(level, "`level`") < 1:
        raise InputError(f"`level` is a probability between 0 and 1, such as 0.95; got {level!r}.")
    arrays, is_whole = _arrays(truth, result, standard_error), result is None or isinstance(result, xr.Dataset)
    transform = transform_in(arrays[1]) if is_whole and standard_error is None else Identity()
    truth, prediction, *spread = _aligned(arrays)
    dims = _checked_dims(dim, truth)
    error = truth - prediction
    valid = error.notnull() & spread[0].notnull() if spread else error.notnull()
    terms = {"mae": abs(error), "rmse": error**2}
    faults = xr.ufuncs.isinf(truth) | xr.ufuncs.isinf(prediction)
    if spread:
        each = xr.apply_ufunc(
            partial(_probabilistic, transform=transform, level=level),
            *(one.variable for one in (truth, prediction, spread[0])),
            output_core_dims=[()] * 3,
            dask="parallelized",
            output_dtypes=[float] * 3,
        )
        terms |= {name: xr.DataArray(one, error.coords) for name, one in zip(list(_LONG_NAMES)[2:], each, strict=True)}
        faults = faults | (spread[0] < 0) | xr.ufuncs.isinf(spread[0])
    sums = {name: term.where(valid, 0.0).sum(dims, skipna=False) for name, term in terms.items()}
    totals = xr.Dataset({**sums, "pairs": valid.sum(dims), "faults": faults.sum()}).compute()
    if totals["faults"]:
        raise InputError(
            f"{int(totals['faults'])} values are infinite, or negative standard errors. Use NaN for a gap."
        )
    if not totals["pairs"].any():
        raise InputError("There is nothing to score: wherever the truth is known, the prediction is NaN.")
    out = totals[list(terms)] / totals["pairs"].where(totals["pairs"] > 0)
    out["rmse"] = out["rmse"] ** 0.5
    for name in terms:
        units = "1" if name == "coverage" else truth.attrs.get("units") or prediction.attrs.get("units")
        out[name].attrs = {"long_name": _LONG_NAMES[name]} | ({"units": units} if units else {})
    out.attrs = {"level": float(level)}
    return out.assign_coords(pairs=(totals["pairs"].dims, totals["pairs"].values))


def _probabilistic(truth: Array, mean: Array, sd: Array, transform: Transform, level: float) -> tuple[Array, ...]:
    """Each pair's CRPS, interval score and coverage. A standard error of 0 is a point forecast."""
    usable = np.isfinite(truth + mean + sd) & (sd >= 0)
    truth, mean, sd = (np.where(usable, one, np.nan) for one in np.broadcast_arrays(truth, mean, sd))
    distribution = Distribution.with_moments(transform, mean, sd)
    low, high = np.moveaxis(distribution.quantiles([(1 - level) / 2, (1 + level) / 2]), -1, 0)
    beyond = np.maximum(np.maximum(low - truth, truth - high), 0.0)
    return distribution.crps(truth), high - low + 2 / (1 - level) * beyond, (beyond == 0) * 1.0


def transform_in(prediction: xr.DataArray) -> Transform:
    """The transform that a result's prediction records."""
    transform = storage.loads_transform(prediction.attrs[TRANSFORM]) if TRANSFORM in prediction.attrs else Identity()
    if not isinstance(transform, Several):
        return transform
    name = transform.variables.name
    labels = np.unique(prediction[name]).tolist() if name in prediction.coords else transform.variables.labels
    if isinstance(own := transform.of(np.array([transform.variables.code(one, name) for one in labels])), Several):
        raise InputError(f"The variables have different transforms. Select one first, as in result.sel({name}=...).")
    return own


def _arrays(truth: Any, result: Any, standard_error: Any) -> list[Any]:
    """The truth, the prediction and, if there is one, its standard error."""
    if result is None:
        if not isinstance(truth, xr.Dataset) or "observed" not in truth:
            raise InputError("Give the truth and a result, or the result of `cross_validate` alone.")
        truth, result = truth["observed"], truth
    if isinstance(truth, xr.Dataset):
        raise InputError(f"The truth must be one array. Select one of {listed(truth.data_vars)}.")
    if isinstance(result, xr.Dataset):
        name = PREDICTION.name if PREDICTION.name in result else getattr(truth, "name", None)
        if name not in result.data_vars:
            raise InputError(f"The result has no variable 'prediction'; it has {listed(result.data_vars)}.")
        own = result.get(STANDARD_ERROR.name if name == PREDICTION.name else STANDARD_ERROR.beside(name))
        result, standard_error = result[name], own if standard_error is None else standard_error
    return [truth, result] if standard_error is None else [truth, result, standard_error]


def _aligned(given: Sequence[Any]) -> list[xr.DataArray]:
    """Floats on common labels. Plain arrays take the dimensions of the first labelled one."""
    first = next((one for one in given if isinstance(one, xr.DataArray)), xr.DataArray(np.empty(np.shape(given[0]))))
    arrays = []
    for k, one in enumerate(given):
        labelled = isinstance(one, xr.DataArray)
        fits = set(one.dims) == set(first.dims) if labelled else np.shape(one) == first.shape
        if not fits and not (k == 2 and np.ndim(one) == 0):
            raise InputError(
                f"Cannot pair an array of {dict(one.sizes) if labelled else np.shape(one)} with one of "
                f"{dict(first.sizes)}. Predict at the truth's own coordinates, as in field.predict(truth)."
            )
        array = one if labelled else xr.DataArray(one, dims=first.dims[: np.ndim(one)])
        if array.dtype.kind not in "iufb":
            raise InputError(f"Only real numbers can be scored, not {array.dtype} values.")
        arrays.append(array.astype(float))
    try:
        common = list(xr.align(*arrays, join="inner", copy=False))
    except ValueError as error:
        raise InputError(f"The truth and the result do not fit together: {error}") from error
    for dim, size in common[0].sizes.items():
        if size < min(array.sizes[dim] for array in arrays[:2]):
            raise InputError(f"The truth and the result have different labels along {dim!r}. Predict at the truth's.")
    return common


def _checked_dims(dim: Any, truth: xr.DataArray) -> list[Hashable]:
    dims = list(truth.dims if dim is None or dim is ... else dim if isinstance(dim, list | tuple) else [dim])
    if unknown := [one for one in dims if one not in truth.dims]:
        raise InputError(f"`dim` names {listed(unknown)}, but the dimensions are {listed(truth.dims)}.")
    return dims
