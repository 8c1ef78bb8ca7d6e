"""The forms in which observations are given, and the channels that they become.

A channel is one array of observations: the values, or one derivative of them.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.links import LINKS, linked
from fieldblup.labelled.inputs.decoding import decoded
from fieldblup.labelled.inputs.frames import as_data
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.coregional import PerVariable
from fieldblup.model.trend import Trend, covariate_names

if TYPE_CHECKING:
    import dask.array as da

EagerOrLazy: TypeAlias = "Array | da.Array"
Derivative: TypeAlias = tuple[str, ...]
"""The key of a channel: a coordinate once per order, in the kernel's order; () for the values."""
Channels: TypeAlias = dict[Derivative, xr.DataArray]

DerivativeLike: TypeAlias = str | Sequence[str]
"""A derivative as a user writes it: "x", "x y" or ("x", "y")."""
T = TypeVar("T")
PerDerivative: TypeAlias = Mapping[str, T] | Mapping[Derivative, T] | Mapping[str | Derivative, T]
"""A mapping from derivatives, as a user writes them."""

OneVariable: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series
Data: TypeAlias = OneVariable | PerVariable[OneVariable] | None
"""What the argument `data` may be."""
Derivatives: TypeAlias = PerDerivative[xr.DataArray] | None
"""What the argument `derivatives` may be."""


def derivative_key(given: object, names: Sequence[str]) -> Derivative:
    """`"x"`, `("x", "y")` and `"x y"` as a sorted tuple of coordinates."""
    if isinstance(given, str):
        given = [given] if given in names else given.split()
    if not isinstance(given, Sequence):
        raise InputError(f"A derivative is a coordinate's name or a tuple of names, such as ('x', 'x'); got {given!r}.")
    if unknown := [name for name in given if name not in names]:
        raise InputError(
            f"There is no derivative along {listed(unknown)}: the kernel's coordinates are {listed(names)}."
        )
    return tuple(sorted(given, key=names.index))


def channel_name(key: Derivative, array: xr.DataArray) -> str:
    """What a message calls a channel."""
    if array.name is not None:
        return repr(array.name)
    return f"the derivative along {listed(key)}" if key else "the data"


def quantity_name(key: Derivative) -> str:
    """What a message calls the quantity that a channel observes."""
    return f"the derivative along {listed(key)}" if key else "the values"


def as_channels(data: Data, derivatives: Derivatives, names: Sequence[str], trend: Trend = ()) -> Channels:
    """The observed arrays by derivative, decoded, the values first. `names` are the kernel's coordinates."""
    covariates = covariate_names(trend)
    data = as_data(data, names, covariates)
    given: list[tuple[object, object]] = []
    if isinstance(data, xr.Dataset):
        given += [(array.attrs.get("derivative", ()), array) for array in _observed_in(data, names, covariates)]
    elif data is not None:
        given.append(((), data))
    if isinstance(derivatives, xr.DataArray) or derivatives:
        if not isinstance(derivatives, Mapping):
            raise InputError("`derivatives` maps coordinates to DataArrays, as in {'x': dzdx, ('x', 'y'): dzdxdy}.")
        given += derivatives.items()
    if not given:
        raise InputError("There are no observations: give `data`, `derivatives`, or both.")

    channels: Channels = {}
    for derivative, array in given:
        key = derivative_key(derivative, names)
        if not isinstance(array, xr.DataArray):
            raise InputError(f"Observations must be an xarray DataArray with coordinates, not {type(array).__name__}.")
        array = decoded(array)
        name = channel_name(key, array)
        if key in channels:
            raise InputError(
                f"Both {channel_name(key, channels[key])} and {name} claim to be {quantity_name(key)}. Select one "
                "variable, as in ds['name'], or mark derivatives with an attribute such as derivative = 'x'."
            )
        if array.dtype.kind not in "iufb":
            raise InputError(f"{name} holds {array.dtype} values; only real numbers can be predicted.")
        channels[key] = array
    check_coordinates(channels, names)
    return in_order(channels)


def _observed_in(dataset: xr.Dataset, names: Sequence[str], covariates: Sequence[str]) -> list[xr.DataArray]:
    """The variables that lie along the kernel's coordinates, apart from those that only describe others."""
    dataset = dataset.set_coords([name for name in (*names, *covariates) if name in dataset.data_vars])
    present = [name for name in names if name in dataset.coords or name in dataset.dims]
    site_dims = {dim for name in present for dim in dataset[name].dims}
    auxiliary = {name for variable in dataset.variables.values() for name in linked(variable, *LINKS)}
    arrays = [array for name, array in dataset.data_vars.items() if name not in auxiliary]
    if not site_dims:
        return arrays
    return [array for array in arrays if site_dims & set(array.dims)]


def check_coordinates(channels: Mapping[Derivative, xr.DataArray], names: Sequence[str]) -> None:
    for key, array in channels.items():
        if missing := [name for name in names if name not in array.coords and name not in array.dims]:
            present = dict.fromkeys([*array.dims, *array.coords])
            raise InputError(
                f"{channel_name(key, array)} has no coordinate {listed(missing)}. It has {listed(present)}."
            )


def in_order(channels: Mapping[Derivative, xr.DataArray]) -> Channels:
    """The channels by rising order of their derivative."""
    keys = sorted(channels, key=lambda key: (len(key), key))
    return {key: channels[key] for key in keys}


def matched(
    array: xr.DataArray, sizes: Mapping[Hashable, int], indexes: Mapping[Hashable, pd.Index], what: str
) -> xr.Variable:
    """An array that goes with another, put in the order of that one's labels. `what` names it in messages."""
    if extra := [dim for dim in array.dims if dim not in sizes]:
        raise InputError(f"{what} has the dimension {listed(extra)}; it may only have {listed(sizes)}.")
    for dim in array.dims:
        if dim in indexes and dim in array.indexes and not array.indexes[dim].equals(indexes[dim]):
            labels = array.indexes[dim]
            wanted = indexes[dim]
            order = labels.get_indexer(wanted) if labels.is_unique else np.array([-1])
            if (order < 0).any():
                raise InputError(f"{what} lacks labels along {dim!r}, such as {wanted[order.argmin()]}. Reindex it.")
            array = array.isel({dim: order})
        if array.sizes[dim] != sizes[dim]:
            raise InputError(f"{what} has {array.sizes[dim]} entries along {dim!r}, but {sizes[dim]} are needed.")
    return array.variable


def spread(variable: xr.Variable, dims: Sequence[Hashable]) -> Any:
    """The variable's data with one dimension for each of `dims`, of length 1 where it has none.

    Like xarray's own `data`, the result is a NumPy array, or a Dask array if the variable is chunked.
    """
    data = variable.transpose(*(dim for dim in dims if dim in variable.dims)).data
    if variable.chunks is None:
        data = np.asarray(data)
    if not dims:
        return data
    return data[tuple(slice(None) if dim in variable.dims else np.newaxis for dim in dims)]


def by_slice(array: Array, batch_shape: tuple[int, ...]) -> Array:
    """The leading batch dimensions as one, of length 1 if the array does not vary along them."""
    leading = array.shape[: len(batch_shape)]
    rest = array.shape[len(batch_shape) :]
    if all(size == 1 for size in leading):
        return array.reshape(1, *rest)
    return np.broadcast_to(array, batch_shape + rest).reshape(math.prod(batch_shape), *rest)
