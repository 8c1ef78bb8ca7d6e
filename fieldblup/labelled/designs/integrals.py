"""Data and functions in the form that a measure integrates."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.units import derivative_factor
from fieldblup.labelled.designs.measure_support import MeasureSupport, key_of_orders
from fieldblup.labelled.inputs.channels import (
    Data,
    Derivative,
    Derivatives,
    as_channels,
    channel_name,
    derivative_key,
    matched,
    quantity_name,
)
from fieldblup.labelled.inputs.support import check_trace, without_implied
from fieldblup.linalg.arrays import Array
from fieldblup.measures.signed import Integrand, Line, Measures
from fieldblup.measures.sites import Functional
from fieldblup.measures.trace import Trace
from fieldblup.model.trend import Function, Power


def derivatives_below(counts: Mapping[str, int]) -> Iterator[Derivative]:
    """Every derivative whose order along each coordinate is less than its count."""
    for orders in itertools.product(*map(range, counts.values())):
        yield key_of_orders(dict(zip(counts, orders, strict=True)))


def _missing(key: Derivative, cure: str) -> InputError:
    return InputError(f"The measure has weight on {quantity_name(key)}, which was not given. {cure}")


def integrand(support: MeasureSupport, function: object, derivatives: object) -> Integrand:
    """A user's function and its derivatives, on the engine's positions."""
    names = support.names
    if isinstance(function, list | tuple) and len(names) == 1 and not derivatives:
        function = Function(**{names[0]: function})
    if isinstance(function, Function | Power):
        unknown = [name for name in function.names if name not in names]
        if unknown:
            raise InputError(f"{function!r} uses {listed(unknown)}, but the coordinates are {listed(names)}.")
        evaluate = partial(_term_values, function)
    else:
        evaluate = partial(_function_values, _by_derivative(function, derivatives, names))

    def at_positions(positions: Mapping[str, Array], orders: Mapping[str, int]) -> Array:
        key = key_of_orders({name: orders[name] for name in names})
        values = evaluate({name: positions[name] + support.scales[name].offset for name in names}, key)
        if not np.isfinite(values).all():
            subject = f"The function for the derivative {key!r}" if key else "The function"
            raise InputError(f"{subject} is not finite on the design.")
        return values

    return at_positions


def _term_values(term: Function | Power, at: Mapping[str, Array], key: Derivative) -> Array:
    """A derivative of a term of a trend, which is a product of functions of single coordinates."""
    is_constant_along_key = any(name not in term.names for name in key)
    values = np.array(0.0 if is_constant_along_key else 1.0)
    if isinstance(term, Power):
        for name, power in term.powers:
            order = key.count(name)
            values = values * (math.perm(power, order) * at[name] ** max(power - order, 0))
    else:
        for name, functions in term.functions:
            order = key.count(name)
            if order >= len(functions):
                raise _missing(key, "List the function as [f, df, ...].")
            values = values * functions[order](at[name])
    return np.asarray(values, dtype=float)


class _UserFunction(NamedTuple):
    function: Callable[..., object]
    takes_names: bool
    """Whether it takes the coordinates by name, rather than in the kernel's order."""


def _by_derivative(function: object, derivatives: object, names: Sequence[str]) -> dict[Derivative, _UserFunction]:
    """The functions that were given for the values and for derivatives, checked."""
    given: dict[object, object] = {} if function is None else {(): function}
    if isinstance(derivatives, Mapping):
        given |= derivatives
    functions = {key: entry for key, entry in given.items() if callable(entry)}
    is_malformed = not isinstance(derivatives, Mapping) and bool(derivatives)
    if is_malformed or not given or len(functions) < len(given):
        raise InputError(
            "A measure integrates a DataArray with coordinates, or a function; `derivatives` maps coordinates to "
            "more of the same, as in {'x': dfdx}."
        )
    return {
        derivative_key(key, names): _UserFunction(entry, _takes_names(entry, names)) for key, entry in functions.items()
    }


def _takes_names(function: Callable[..., object], names: Sequence[str]) -> bool:
    """Whether a function takes the coordinates by name. It is refused if it cannot take them in order either."""
    if isinstance(function, np.ufunc):  # a further argument would be taken for its output
        takes_in_order = function.nin == len(names)
    else:
        try:
            signature = inspect.signature(function)
        except ValueError:  # some built-in functions have none
            return False
        if all(name in signature.parameters for name in names) and _binds(signature, (), names):
            return True
        takes_in_order = _binds(signature, names, ())
    if not takes_in_order:
        raise InputError(f"The function must take one array for each of the coordinates {listed(names)}.")
    return False


def _binds(signature: inspect.Signature, in_order: Sequence[str], by_name: Sequence[str]) -> bool:
    try:
        signature.bind(*in_order, **dict.fromkeys(by_name))
    except TypeError:
        return False
    return True


def _function_values(functions: Mapping[Derivative, _UserFunction], at: Mapping[str, Array], key: Derivative) -> Array:
    """A derivative, from the user's function for it. That gets flat copies of the positions."""
    if key not in functions:
        raise _missing(key, f"Pass its function as derivatives={{{key!r}: ...}}.")
    function, takes_names = functions[key]
    arrays = np.broadcast_arrays(*at.values())
    flat = {name: array.flatten() for name, array in zip(at, arrays, strict=True)}
    values = np.asarray(function(**flat) if takes_names else function(*flat.values()), dtype=float)
    if values.size not in (1, arrays[0].size):
        raise InputError(
            f"The function must return one number for each point; it gave {values.size} for {arrays[0].size}."
        )
    return values.reshape(arrays[0].shape if values.size > 1 else ())


def integral_of_data(
    measures: Measures, support: MeasureSupport, members: xr.DataArray, data: Data, derivatives: Derivatives
) -> tuple[xr.DataArray, list[str]]:
    """The integral of data under each of the `members`, and the notes on how the samples were used."""
    ends = {name: (axis.ends[0], axis.ends[1]) for name, axis in support.axes.items()}
    channels, notes = without_implied(as_channels(data, derivatives, support.names), ends, support.scales)
    order_counts = {name: 1 + max(key.count(name) for key in channels) for name in support.axes}
    parts = []
    for across, places in support.places.items():
        if across not in channels:
            if measures.acts_on(places.values[places.values >= 0]):
                argument = f"derivatives={{{across!r}: ...}}" if across else "`data`"
                raise _missing(across, f"Pass it as {argument}.")
            continue
        samples = {name: _samples(support, channels[across], name, count) for name, count in order_counts.items()}
        notes += [support.axes[name].note(samples[name].trace) for name in samples]
        for along in derivatives_below(order_counts):
            key = derivative_key(across + along, support.names)
            read = {name: partial(samples[name].weights, order=key.count(name)) for name in samples}
            weights = support.table(measures, members, key, read)
            times = [name for name in key if support.scales[name].is_time]
            factor = derivative_factor(channels[key], channels.get(()), key, times)
            parts.append(factor * _weighted_sum(support, weights, members.dims, channels[key], key))
    if not parts:
        return xr.zeros_like(members, dtype=float), notes
    with xr.set_options(arithmetic_join="exact"):
        try:
            return sum(parts[1:], parts[0]), notes
        except ValueError as error:
            raise InputError(f"The channels disagree along a dimension that is not the design's: {error}") from error


class _Samples(NamedTuple):
    """The samples of data along an interval."""

    trace: Trace
    """The curve through them. It lists them by position, and at each position by the order of the derivative."""
    starts: Array
    """Where each of the user's labels starts in that list."""

    def weights(self, line: Line, order: int) -> Array:
        """The weights that some measures put on the samples of one derivative, in the user's order."""
        return line.on_samples(self.trace)[:, self.starts + order]


def _samples(support: MeasureSupport, array: xr.DataArray, name: str, order_count: int) -> _Samples:
    """An array's samples along an interval, at each of which so many orders are given, from the value upwards."""
    axis = support.axes[name]
    positions = support.scales[name].positions(array[name])
    knots, ranks = np.unique(positions, return_inverse=True)
    other_dims = {dim for other in support.names if other != name for dim in array[other].dims}
    has_own_dimension = positions.ndim == 1 and array[name].dims[0] not in other_dims
    if not has_own_dimension or len(knots) < len(positions) or np.isnan(knots).any():
        raise InputError(
            f"The samples of {name!r} must be distinct and lie along a dimension of their own. Drop repeats and NaN "
            "labels; turn a table into a grid with `set_index` and `unstack`."
        )
    check_trace(name, positions, (axis.ends[0], axis.ends[1]))
    sampled = Functional.of(np.repeat(knots, order_count), np.tile(np.arange(order_count), len(knots)))
    return _Samples(axis.through(sampled), ranks * order_count)


def _weighted_sum(
    support: MeasureSupport, weights: xr.DataArray, kept: Sequence[Hashable], array: xr.DataArray, key: Derivative
) -> xr.DataArray:
    """Σ weights × array, over the weights' dimensions that are not `kept`. A gap under a weight gives NaN."""
    what = channel_name(key, array)
    weights = _unstacked(weights, support.names)
    array = _unstacked(array, support.names)
    weights, array = _on_same_dims(weights, array, support.names)
    site_dims = [dim for dim in weights.dims if dim not in kept]
    values = _at_sites(support, weights, site_dims, array, what)
    site_coords = [
        name for name, coord in weights.coords.items() if name in support.names or set(coord.dims) & set(site_dims)
    ]
    weights = weights.drop_vars(site_coords)
    gaps = xr.dot(weights != 0, values.isnull().astype(float), dim=site_dims)
    total: xr.DataArray = xr.dot(weights, values.fillna(0), dim=site_dims)
    return total.where(gaps == 0)


def _unstacked(array: xr.DataArray, names: Sequence[str]) -> xr.DataArray:
    """The array, with the levels of a MultiIndex as ordinary coordinates if some of them are positions."""
    stacked = {array[name].dims[0] for name in names if name in array.xindexes and array.xindexes.is_multi(name)}
    return array.reset_index(list(stacked)) if stacked else array


def _on_same_dims(
    weights: xr.DataArray, array: xr.DataArray, names: Sequence[str]
) -> tuple[xr.DataArray, xr.DataArray]:
    """The weights and the array, with the same names for the dimensions along which the coordinates `names` lie."""
    renamed: dict[Hashable, Hashable] = {}
    for name in names:
        if weights[name].ndim == 0 and name in array.dims:
            weights = weights.expand_dims(name)
        if array[name].ndim == weights[name].ndim and not set(weights[name].dims) <= set(array.dims):
            renamed |= dict(zip(array[name].dims, weights[name].dims, strict=True))
    return weights, array.swap_dims(renamed) if renamed else array


def _at_sites(
    support: MeasureSupport, weights: xr.DataArray, site_dims: Sequence[Hashable], array: xr.DataArray, what: str
) -> xr.DataArray:
    """The array's values at the sites of the weights, matched by position. The array may have more sites."""
    names = [name for name in support.names if name in weights.coords and name in array.coords]

    def on_positions(labelled: xr.DataArray) -> xr.DataArray:
        positions = {name: (labelled[name].dims, support.scales[name].positions(labelled[name])) for name in names}
        return labelled.assign_coords(positions)

    weights = on_positions(weights)
    array = on_positions(array)
    missing = [dim for dim in site_dims if dim not in array.dims]
    if missing:
        raise InputError(f"{what} lacks the design's dimension {listed(missing)}; it has {listed(array.dims)}.")
    sizes = {**array.sizes, **{dim: weights.sizes[dim] for dim in site_dims}}
    indexes = {dim: weights.indexes[dim] for dim in site_dims if dim in weights.indexes}
    for name in names:
        is_elsewhere = abs(matched(array[name], sizes, indexes, what) - weights[name].variable) > 0
        if (is_elsewhere & (weights != 0).variable).any():
            raise InputError(f"{what} has other positions along {name!r} than the design. Select the design's sites.")
    batch_coords = {
        name: coord.variable
        for name, coord in array.coords.items()
        if coord.ndim and not set(coord.dims) & set(site_dims)
    }
    return xr.DataArray(matched(array, sizes, indexes, what), batch_coords)
