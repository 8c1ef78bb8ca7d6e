"""Data and functions in the form that a measure integrates."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.units import derivative_factor
from fieldblup.labelled.designs.measure_support import MeasureSupport
from fieldblup.labelled.inputs.channels import Derivative, as_channels, channel_name, derivative_key, matched
from fieldblup.labelled.inputs.support import check_trace, without_implied
from fieldblup.linalg.arrays import Array
from fieldblup.measures.signed import Integrand, Line, Measures
from fieldblup.measures.sites import Functional
from fieldblup.measures.trace import Trace
from fieldblup.model.trend import Function, Power


def integrand(support: MeasureSupport, function: Any, derivatives: Any) -> Integrand:
    """A user's function and its derivatives, on the engine's positions."""
    names = support.names
    if isinstance(function, list | tuple) and len(names) == 1 and not derivatives:
        function = Function(**{names[0]: function})
    if isinstance(function, Function | Power):
        if unknown := [name for name in function.names if name not in names]:
            raise InputError(f"{function!r} uses {listed(unknown)}, but the coordinates are {listed(names)}.")
        evaluate = partial(_product, function)
    else:
        given = {(): function} if function is not None else {}
        given |= derivatives if isinstance(derivatives, Mapping) else {(): None} if derivatives else {}
        if not given or not all(map(callable, given.values())):
            raise InputError(
                "A measure integrates a DataArray with coordinates, or a function; `derivatives` maps coordinates to "
                "more of the same, as in {'x': dfdx}."
            )
        calls = {derivative_key(key, names): (one, _by_name(one, names)) for key, one in given.items()}
        evaluate = partial(_called, calls)

    def at_positions(at: Mapping[str, Array], orders: Mapping[str, int]) -> Array:
        key = tuple(name for name in names for _ in range(orders[name]))
        values = evaluate({name: at[name] + support.scales[name].offset for name in names}, key)
        if not np.isfinite(values).all():
            raise InputError(f"The function{f' for the derivative {key!r}' * bool(key)} is not finite on the design.")
        return values

    return at_positions


def _missing(key: Derivative, cure: str) -> InputError:
    what = f"the derivative along {listed(key)}" if key else "the values"
    return InputError(f"The measure has weight on {what}, which was not given. {cure}")


def _by_name(function: Callable[..., Any], names: Sequence[str]) -> bool:
    """Whether a function takes the coordinates by name, rather than in order."""
    if isinstance(function, np.ufunc):  # a further argument would be taken for its output
        by_name, fits = False, function.nin == len(names)
    else:
        try:
            signature = inspect.signature(function)
        except ValueError:
            return False
        by_name = all(name in signature.parameters for name in names) and _binds(signature, (), names)
        fits = by_name or _binds(signature, names, ())
    if not fits:
        raise InputError(f"The function must take one array for each of the coordinates {listed(names)}.")
    return by_name


def _binds(signature: inspect.Signature, in_order: Sequence[str], by_name: Sequence[str]) -> bool:
    try:
        signature.bind(*in_order, **dict.fromkeys(by_name))
    except TypeError:
        return False
    return True


def _called(calls: Mapping[Derivative, tuple[Any, bool]], at: Mapping[str, Array], key: Derivative) -> Array:
    if key not in calls:
        raise _missing(key, f"Pass its function as derivatives={{{key!r}: ...}}.")
    (function, by_name), arrays = calls[key], np.broadcast_arrays(*at.values())
    flat = dict(zip(at, (array.flatten() for array in arrays), strict=True))
    values = np.asarray(function(**flat) if by_name else function(*flat.values()), dtype=float)
    if values.size not in (1, arrays[0].size):
        raise InputError(
            f"The function must return one number for each point; it gave {values.size} for {arrays[0].size}."
        )
    return values.reshape(arrays[0].shape if values.size > 1 else ())


def _product(term: Function | Power, at: Mapping[str, Array], key: Derivative) -> Array:
    factors: list[Any] = [float(all(name in term.names for name in key))]
    if isinstance(term, Power):
        factors += [math.perm(n, key.count(name)) * at[name] ** max(n - key.count(name), 0) for name, n in term.powers]
    for name, functions in term.functions if isinstance(term, Function) else ():
        if key.count(name) >= len(functions):
            raise _missing(key, "List the function as [f, df, ...].")
        factors.append(functions[key.count(name)](at[name]))
    return np.asarray(math.prod(factors), dtype=float)


def of_data(
    measures: Measures, support: MeasureSupport, members: xr.DataArray, data: Any, derivatives: Any
) -> tuple[xr.DataArray, list[str]]:
    """The integral of data, and what it has to state."""
    ends = {name: (axis.ends[0], axis.ends[1]) for name, axis in support.axes.items()}
    channels, notes = without_implied(as_channels(data, derivatives, support.names), ends, support.scales)
    orders = {name: 1 + max(key.count(name) for key in channels) for name in support.axes}
    parts = []
    for base, places in support.places.items():
        if base not in channels:
            if measures.acts_on(places.values[places.values >= 0]):
                raise _missing(base, f"Pass it as {f'derivatives={{{base!r}: ...}}' if base else '`data`'}.")
            continue
        traces = {name: _trace(support, channels[base], name, count) for name, count in orders.items()}
        notes += [support.axes[name].note(trace) for name, (trace, _) in traces.items()]
        for along in itertools.product(*([(name,) * k for k in range(count)] for name, count in orders.items())):
            key = derivative_key(sum(along, base), support.names)
            read = {
                n: partial(_on_samples, trace, rank * orders[n] + key.count(n)) for n, (trace, rank) in traces.items()
            }
            weights = support.table(measures, members, key, read)
            times = [name for name in key if support.scales[name].is_time]
            factor = derivative_factor(channels[key], channels.get(()), key, times)
            parts.append(factor * _summed(support, weights, members.dims, channels[key], key))
    if not parts:
        return xr.zeros_like(members, dtype=float), notes
    with xr.set_options(arithmetic_join="exact"):
        try:
            return sum(parts[1:], parts[0]), list(dict.fromkeys(notes))
        except ValueError as error:
            raise InputError(f"The channels disagree along a dimension that is not the design's: {error}") from error


def _trace(support: MeasureSupport, array: xr.DataArray, name: str, orders: int) -> tuple[Trace, Array]:
    """The trace through an array's samples, and the rank of each."""
    at, axis = support.scales[name].positions(array[name]), support.axes[name]
    knots, rank = np.unique(at, return_inverse=True)
    shared = any(set(array[name].dims) & set(array[other].dims) for other in support.names if other != name)
    if at.ndim != 1 or shared or len(knots) < len(at) or np.isnan(knots).any():
        raise InputError(
            f"The samples of {name!r} must be distinct and lie along a dimension of their own. Drop repeats and NaN "
            "labels; turn a table into a grid with `set_index` and `unstack`."
        )
    check_trace(name, at, (axis.ends[0], axis.ends[1]))
    return axis.through(Functional.of(np.repeat(knots, orders), np.tile(np.arange(orders), len(knots)))), rank


def _on_samples(trace: Trace, which: Array, line: Line) -> Array:
    return line.on_samples(trace)[:, which]


def _unstacked(array: xr.DataArray, names: Sequence[str]) -> xr.DataArray:
    """The array, with the levels of a MultiIndex as plain coordinates if some of them are positions."""
    stacked = {array[name].dims[0] for name in names if name in array.xindexes and array.xindexes.is_multi(name)}
    return array.reset_index(list(stacked)) if stacked else array


def _summed(
    support: MeasureSupport, weights: xr.DataArray, kept: Sequence[Hashable], array: xr.DataArray, key: Derivative
) -> xr.DataArray:
    """Σ weights × array, matched by label. The array may have more labels than the weights."""
    what = channel_name(key, array)
    weights, array = (_unstacked(one, support.names) for one in (weights, array))
    theirs: dict[Hashable, Hashable] = {}
    for name in support.names:
        if not weights[name].ndim and name in array.dims:
            weights = weights.expand_dims(name)
        if array[name].ndim == weights[name].ndim and not set(weights[name].dims) <= set(array.dims):
            theirs |= dict(zip(array[name].dims, weights[name].dims, strict=True))
    array = array.swap_dims(theirs) if theirs else array
    dims = [dim for dim in weights.dims if dim not in kept]
    placed = [name for name in support.names if name in weights.coords and name in array.coords]
    weights, array = (
        one.assign_coords({n: (one[n].dims, support.scales[n].positions(one[n])) for n in placed})
        for one in (weights, array)
    )
    if missing := [dim for dim in dims if dim not in array.dims]:
        raise InputError(f"{what} lacks the design's dimension {listed(missing)}; it has {listed(array.dims)}.")
    sizes = {**array.sizes, **{dim: weights.sizes[dim] for dim in dims}}
    indexes = {dim: weights.indexes[dim] for dim in dims if dim in weights.indexes}
    for name in placed:
        apart = abs(matched(array[name], sizes, indexes, what) - weights[name].variable) > 0
        if (apart & (weights != 0).variable).any():
            raise InputError(f"{what} has other positions along {name!r} than the design. Select the design's sites.")
    batch = {
        name: coord.variable for name, coord in array.coords.items() if coord.ndim and not set(coord.dims) & set(dims)
    }
    values = xr.DataArray(matched(array, sizes, indexes, what), batch)
    weights = weights.drop_vars([n for n, c in weights.coords.items() if n in support.names or set(c.dims) & set(dims)])
    gaps = xr.dot(weights != 0, values.isnull() * 1.0, dim=dims)
    return xr.dot(weights, values.fillna(0), dim=dims).where(gaps == 0)  # type: ignore[no-any-return]
