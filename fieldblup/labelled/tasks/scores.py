"""Scores of predictions and their standard errors against known values."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup.errors import InputError, listed
from fieldblup.labelled.results.metadata import name_and_units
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
    truth: xr.Dataset | ArrayLike,
    result: xr.Dataset | ArrayLike | None = None,
    standard_error: ArrayLike | None = None,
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
    is_whole_result = (result is None or isinstance(result, xr.Dataset)) and standard_error is None
    given = _unpacked(truth, result, standard_error)
    transform: Transform = Identity()
    if is_whole_result and isinstance(given.prediction, xr.DataArray):
        transform = transform_in(given.prediction)
    truth, prediction, error = _aligned(given)
    dims = _checked_dims(dim, truth)

    residual = truth - prediction
    terms = {"mae": abs(residual), "rmse": residual**2}
    is_scored = residual.notnull()
    is_faulty = xr.ufuncs.isinf(truth) | xr.ufuncs.isinf(prediction)
    if error is not None:
        crps, interval_score, coverage = xr.apply_ufunc(
            partial(_probabilistic, transform=transform, level=level),
            truth.variable,
            prediction.variable,
            error.variable,
            output_core_dims=[(), (), ()],
            dask="parallelized",
            output_dtypes=[float, float, float],
        )
        terms["crps"] = xr.DataArray(crps, residual.coords)
        terms["interval_score"] = xr.DataArray(interval_score, residual.coords)
        terms["coverage"] = xr.DataArray(coverage, residual.coords)
        is_scored = is_scored & error.notnull()
        is_faulty = is_faulty | (error < 0) | xr.ufuncs.isinf(error)

    means = _means(terms, is_scored, is_faulty, dims)
    means["rmse"] = means["rmse"] ** 0.5
    units = truth.attrs.get("units") or prediction.attrs.get("units")
    for name in terms:
        means[name].attrs = name_and_units(_LONG_NAMES[name], "1" if name == "coverage" else units)
    means.attrs = {"level": float(level)}
    return means


def _means(
    terms: Mapping[str, xr.DataArray], is_scored: xr.DataArray, is_faulty: xr.DataArray, dims: Sequence[Hashable]
) -> xr.Dataset:
    """The mean of each term over the scored pairs, with their number as a coordinate. Lazy data are read once."""
    sums = {name: term.where(is_scored, 0.0).sum(dims, skipna=False) for name, term in terms.items()}
    totals = xr.Dataset({**sums, "pairs": is_scored.sum(dims), "faults": is_faulty.sum()}).compute()
    faults = int(totals["faults"])
    if faults:
        raise InputError(f"{faults} values are infinite, or negative standard errors. Use NaN for a gap.")
    pairs = totals["pairs"]
    if not pairs.any():
        raise InputError("There is nothing to score: wherever the truth is known, the prediction is NaN.")
    means = totals[list(terms)] / pairs.where(pairs > 0)
    return means.assign_coords(pairs=(pairs.dims, pairs.values))


def _probabilistic(
    truth: Array, mean: Array, error: Array, transform: Transform, level: float
) -> tuple[Array, Array, Array]:
    """Each pair's CRPS, interval score and coverage. A standard error of 0 is a point forecast."""
    is_usable = np.isfinite(truth + mean + error) & (error >= 0)
    truth = np.where(is_usable, truth, np.nan)
    mean = np.where(is_usable, mean, np.nan)
    error = np.where(is_usable, error, np.nan)
    distribution = Distribution.with_moments(transform, mean, error)
    low, high = np.moveaxis(distribution.quantiles([(1 - level) / 2, (1 + level) / 2]), -1, 0)
    miss = np.maximum(np.maximum(low - truth, truth - high), 0.0)
    interval_score = high - low + 2 / (1 - level) * miss
    return distribution.crps(truth), interval_score, np.where(miss == 0, 1.0, 0.0)


def transform_in(prediction: xr.DataArray) -> Transform:
    """The transform that a result's prediction records. The variables that it holds must share one."""
    if TRANSFORM not in prediction.attrs:
        return Identity()
    transform = storage.loads_transform(prediction.attrs[TRANSFORM])
    if not isinstance(transform, Several):
        return transform
    variables = transform.variables
    name = variables.name
    labels = np.unique(prediction[name]).tolist() if name in prediction.coords else variables.labels
    shared = transform.of(np.array([variables.code(label, name) for label in labels]))
    if isinstance(shared, Several):
        raise InputError(f"The variables have different transforms. Select one first, as in result.sel({name}=...).")
    return shared


class _Compared(NamedTuple):
    """The arrays that are scored, as they were given."""

    truth: ArrayLike
    prediction: ArrayLike
    error: ArrayLike | None


def _unpacked(
    truth: xr.Dataset | ArrayLike, result: xr.Dataset | ArrayLike | None, standard_error: ArrayLike | None
) -> _Compared:
    """The arguments of `scores`, with the arrays taken out of a Dataset."""
    if result is None:
        if not isinstance(truth, xr.Dataset) or "observed" not in truth:
            raise InputError("Give the truth and a result, or the result of `cross_validate` alone.")
        result = truth
        truth = result["observed"]
    if isinstance(truth, xr.Dataset):
        raise InputError(f"The truth must be one array. Select one of {listed(truth.data_vars)}.")
    if not isinstance(result, xr.Dataset):
        return _Compared(truth, result, standard_error)

    # In a result of several variables, each prediction has the name of its data.
    name = PREDICTION.name if PREDICTION.name in result else getattr(truth, "name", None)
    if name not in result.data_vars:
        raise InputError(f"The result has no variable 'prediction'; it has {listed(result.data_vars)}.")
    if standard_error is None:
        standard_error = result.get(error_name(name))
    return _Compared(truth, result[name], standard_error)


def error_name(name: Hashable) -> Hashable:
    """The variable of a result that holds the standard error of another."""
    return STANDARD_ERROR.name if name == PREDICTION.name else STANDARD_ERROR.beside(name)


def _aligned(given: _Compared) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray | None]:
    """The arrays as floats on common labels. Those without labels take the dimensions of the first that has any."""
    labelled = [array for array in given if isinstance(array, xr.DataArray)]
    template = labelled[0] if labelled else xr.DataArray(np.empty(np.shape(given.truth)))
    truth = _floats_like(given.truth, template)
    prediction = _floats_like(given.prediction, template)
    errors = [] if given.error is None else [_floats_like(given.error, template, may_be_scalar=True)]
    try:
        common = xr.align(truth, prediction, *errors, join="inner", copy=False)
    except ValueError as error:
        raise InputError(f"The truth and the result do not fit together: {error}") from error
    for dim, size in common[0].sizes.items():
        if size < min(truth.sizes[dim], prediction.sizes[dim]):
            raise InputError(f"The truth and the result have different labels along {dim!r}. Predict at the truth's.")
    return common[0], common[1], common[2] if errors else None


def _floats_like(array: ArrayLike, template: xr.DataArray, may_be_scalar: bool = False) -> xr.DataArray:
    """An array as floats along the dimensions of another."""
    shape: object
    if isinstance(array, xr.DataArray):
        shape = dict(array.sizes)
        fits = set(array.dims) == set(template.dims)
    else:
        shape = np.shape(array)
        fits = shape == template.shape
    if not fits and not (may_be_scalar and np.ndim(array) == 0):
        raise InputError(
            f"Cannot pair an array of {shape} with one of {dict(template.sizes)}. Predict at the truth's own "
            "coordinates, as in field.predict(truth)."
        )
    if not isinstance(array, xr.DataArray):
        array = xr.DataArray(array, dims=template.dims[: np.ndim(array)])
    if array.dtype.kind not in "iufb":
        raise InputError(f"Only real numbers can be scored, not {array.dtype} values.")
    return array.astype(float)


def _checked_dims(dim: Hashable | Sequence[Hashable] | EllipsisType | None, truth: xr.DataArray) -> list[Hashable]:
    """The dimensions to average over."""
    if dim is None or dim is ...:
        return list(truth.dims)
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    unknown = [name for name in dims if name not in truth.dims]
    if unknown:
        raise InputError(f"`dim` names {listed(unknown)}, but the dimensions are {listed(truth.dims)}.")
    return dims
