"""The forms in which observations and their derivatives are given."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.links import LINKS, linked
from fieldblup.labelled.inputs.decoding import decoded
from fieldblup.labelled.inputs.frames import as_data
from fieldblup.model.trend import Trend, covariate_names

Derivative: TypeAlias = tuple[str, ...]
"""A coordinate once per order, in the kernel's order; () for the values."""
Data: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | Mapping[Any, Any] | None
Derivatives: TypeAlias = Mapping[Any, xr.DataArray] | None


def derivative_key(given: Any, names: Sequence[str]) -> Derivative:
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
    if array.name is not None:
        return repr(array.name)
    return f"the derivative along {listed(key)}" if key else "the data"


def as_channels(
    data: Data, derivatives: Derivatives, names: Sequence[str], trend: Trend = ()
) -> dict[Derivative, xr.DataArray]:
    """The observed arrays by derivative, decoded, the values first."""
    pairs: list[tuple[Any, Any]] = []
    data = as_data(data, names, covariate_names(trend))
    if isinstance(data, xr.Dataset):
        data = data.set_coords([name for name in (*names, *covariate_names(trend)) if name in data.data_vars])
        reached = {dim for name in names if name in data.coords or name in data.dims for dim in data[name].dims}
        named = {name for variable in data.variables.values() for name in linked(variable, *LINKS)}
        arrays = [
            a for name, a in data.data_vars.items() if name not in named and (not reached or reached & set(a.dims))
        ]
        pairs += [(array.attrs.get("derivative", ()), array) for array in arrays]
    elif data is not None:
        pairs.append(((), data))
    if not isinstance(derivatives or {}, Mapping):
        raise InputError("`derivatives` maps coordinates to DataArrays, as in {'x': dzdx, ('x', 'y'): dzdxdy}.")
    channels: dict[Derivative, xr.DataArray] = {}
    for given, array in [*pairs, *(derivatives or {}).items()]:
        key = derivative_key(given, names)
        if not isinstance(array, xr.DataArray):
            raise InputError(f"Observations must be an xarray DataArray with coordinates, not {type(array).__name__}.")
        array = decoded(array)
        if key in channels:
            raise InputError(
                f"Both {channel_name(key, channels[key])} and {channel_name(key, array)} claim to be "
                f"{'the derivative along ' + listed(key) if key else 'the values'}. Select one variable, as in "
                "ds['name'], or mark derivatives with an attribute such as derivative = 'x'."
            )
        if array.dtype.kind not in "iufb":
            raise InputError(
                f"{channel_name(key, array)} holds {array.dtype} values; only real numbers can be predicted."
            )
        channels[key] = array
    if not channels:
        raise InputError("There are no observations: give `data`, `derivatives`, or both.")
    check_coordinates(channels, names)
    return in_order(channels)


def check_coordinates(channels: Mapping[Derivative, xr.DataArray], names: Sequence[str]) -> None:
    for key, array in channels.items():
        if missing := [name for name in names if name not in array.coords and name not in array.dims]:
            present = dict.fromkeys([*array.dims, *array.coords])
            raise InputError(
                f"{channel_name(key, array)} has no coordinate {listed(missing)}. It has {listed(present)}."
            )


def in_order(channels: Mapping[Derivative, xr.DataArray]) -> dict[Derivative, xr.DataArray]:
    return dict(sorted(channels.items(), key=lambda item: (len(item[0]), item[0])))


def matched(
    array: xr.DataArray, sizes: Mapping[Hashable, int], indexes: Mapping[Any, pd.Index], what: str
) -> xr.Variable:
    """An array that goes with another, put in the order of that one's labels."""
    if extra := [dim for dim in array.dims if dim not in sizes]:
        raise InputError(f"{what} has the dimension {listed(extra)}; it may only have {listed(sizes)}.")
    for dim in array.dims:
        if dim in indexes and dim in array.indexes and not array.indexes[dim].equals(indexes[dim]):
            own = array.indexes[dim]
            found = own.get_indexer(indexes[dim]) if own.is_unique else np.array([-1])
            if (found < 0).any():
                raise InputError(
                    f"{what} lacks labels along {dim!r}, such as {indexes[dim][found.argmin()]}. Reindex it."
                )
            array = array.isel({dim: found})
        if array.sizes[dim] != sizes[dim]:
            raise InputError(f"{what} has {array.sizes[dim]} entries along {dim!r}, but {sizes[dim]} are needed.")
    return array.variable


def spread(variable: xr.Variable, dims: Sequence[Hashable]) -> Any:
    """The variable's data with one dimension for each of `dims`, of length 1 where it has none."""
    data = variable.transpose(*(dim for dim in dims if dim in variable.dims)).data
    data = data if variable.chunks is not None else np.asarray(data)
    return data[tuple(slice(None) if dim in variable.dims else None for dim in dims)] if dims else data


def by_slice(array: Any, batch_shape: tuple[int, ...]) -> Any:
    """Leading batch dimensions as one, of length 1 if the array does not vary along them."""
    count = len(batch_shape)
    if all(size == 1 for size in array.shape[:count]):
        return array.reshape(1, *array.shape[count:])
    return np.broadcast_to(array, batch_shape + array.shape[count:]).reshape(
        math.prod(batch_shape), *array.shape[count:]
    )
