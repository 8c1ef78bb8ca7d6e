"""The forms in which positions, masks and covariates of targets are given, as xarray's variables."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.labelled.inputs.decoding import decoded_file
from fieldblup.measures.regions import Interval


def as_variable(given: object, what: str, dims: tuple[Hashable, ...]) -> xr.Variable:
    """An array without names for its dimensions gets `dims`, and a masked one NaN."""
    if isinstance(given, xr.DataArray):
        return given.variable.to_base_variable()
    if isinstance(given, xr.Variable):
        return given.to_base_variable()
    if isinstance(given, Interval):
        raise InputError(
            f"An Interval is a continuous observation. For the mean of {what!r} over it, use Cells([a, b])."
        )
    try:
        if isinstance(given, tuple) and _names_dimensions(given):
            return xr.Variable(*given)
        array = given if hasattr(given, "dask") else np.array(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read {what} as an array: {error}") from error
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        array = np.ma.filled(given.astype(float), np.nan)
    count = getattr(array, "ndim", 0)
    if count not in (0, len(dims)):
        raise InputError(f"{what} has {count} dimensions. Give it as a DataArray, so that they have names.")
    return xr.Variable(dims if count else (), array)


def _names_dimensions(given: tuple[object, ...]) -> bool:
    """Whether this is xarray's (dims, values, attrs, encoding), of which the last two may be left out."""
    if not 2 <= len(given) <= 4 or not isinstance(given[0], str | tuple | list):
        return False
    return np.ndim(given[1]) > 0  # type: ignore[arg-type]


def decoded_labels(name: str, labels: xr.Variable) -> xr.Variable:
    """Targets are decoded as coordinates are. An index would compute chunked ones, so those go by another name."""
    if labels.dtype.kind not in "iuf":
        return labels
    if labels.chunks is not None:
        name = f"{name} of the targets"
    return decoded_file(xr.Dataset(coords={name: labels}), ()).variables[name].to_base_variable()
