"""Which part of a result is drawn: one variable with its error, one slice, and no more cells than can be seen."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import is_grid_mapping
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.labelled.model import Model
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR
from fieldblup.plot.figures import (
    MARKS,
)

_SIDE = 1000
"""Cells along one side of a map; a larger one is thinned."""
_PER_BLOCK = 16
"""The cells that stand for a block of a map too large to hold."""


def layers_of(result: Any, variable: str | None) -> xr.Dataset:
    """The array to draw and, if it has one, its standard error."""
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name="value" if result.name is None or result.name in result.coords else result.name)
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Give the Dataset that `predict` returned, not a {type(result).__name__}.")
    errors = {one: STANDARD_ERROR.name if one == PREDICTION.name else STANDARD_ERROR.beside(one) for one in result}
    ranked = sorted(
        errors, key=lambda name: (name != PREDICTION.name, errors[name] not in result, not result[name].ndim)
    )
    name: Any = variable or (ranked[0] if ranked else None)
    if name not in errors:
        raise InputError(f"The result has no variable {variable or PREDICTION.name!r}; it has {listed(errors)}.")
    return result[[one for one in (name, errors[name]) if one in result]]


def axes_of(array: xr.DataArray, attrs: Mapping[Any, Any], along: str | Sequence[str] | None) -> list[str]:
    """Up to two coordinates to draw along, the vertical one first."""
    if not array.size:
        raise InputError(f"There is nothing to draw: the shape is {dict(array.sizes)}.")
    if along is not None:
        names = [along] if isinstance(along, str) else list(along)
        if len(names) > 2 or any(name not in (*array.coords, *array.dims) or not array[name].ndim for name in names):
            raise InputError(f"`along` names one or two of {listed(array.coords)} that vary; got {along!r}.")
        return names
    try:
        names = list(Model._loads(str(attrs.get("fieldblup_model"))).kernel.coordinates)
    except (ValueError, KeyError, TypeError):  # no record, or one that is not JSON
        names = []
    if not (names := [name for name in names if name in array.coords and array[name].size > 1]):
        try:
            names = list(default_along(array))
        except InputError:
            names = [str(dim) for dim, size in array.sizes.items() if size > 1]
    if (plane := horizontal(array)) and set(plane) <= set(names):
        return list(plane)
    return sorted(names, key=lambda name: array.dims.index(array[name].dims[0]))[-2:]


def first_slice(layers: xr.Dataset, names: Sequence[str]) -> tuple[xr.Dataset, str]:
    """What is drawn, in memory, and the words that say which part that is."""
    array = next(iter(layers.values()))
    dims = list(dict.fromkeys(dim for name in names for dim in array[name].dims))[-2:]
    others = [dim for dim in array.dims if dim not in dims]
    scalars = [name for name, coord in array.coords.items() if not coord.ndim and not is_grid_mapping(coord)]
    words = [_place(array[name]) for name in [*others, *scalars[:3]]]
    steps = {dim: math.ceil(array.sizes[dim] / (_SIDE if len(dims) > 1 else MARKS)) for dim in dims}
    first = layers.assign_coords({name: layers[name] for name in names}).isel(dict.fromkeys(others, 0))
    steps = {dim: step for dim, step in steps.items() if step > 1}
    words += ["thinned to " + " and ".join(f"one in {step} along {dim}" for dim, step in steps.items())] * bool(steps)
    shown = first.isel(_in_blocks(first, steps, [step // 2 for step in steps.values()]))
    if len(dims) > 1 and steps and len(layers) > 1:
        error = list(layers)[1]
        shown[error] = shown[error].copy(data=_typical(first[error], steps).data)
        words.append("with the root mean square of the errors")
    return shown.compute(), ", ".join(words)


def _in_blocks(array: Any, steps: Mapping[Hashable, int], offsets: Sequence[int]) -> dict[Hashable, slice]:
    """One cell of each whole block."""
    return {
        dim: slice(k, array.sizes[dim] // step * step, step)
        for (dim, step), k in zip(steps.items(), offsets, strict=True)
    }


def _typical(error: xr.DataArray, steps: Mapping[Hashable, int]) -> Any:
    """Each block's root mean square. Single cells would beat against the lattice of the observations."""
    if error.size <= limits.EAGER_CELLS:
        return (error.variable**2).coarsen(steps, "mean", boundary="trim") ** 0.5
    offsets = np.random.default_rng(0).integers(list(steps.values()), size=(_PER_BLOCK, len(steps))).tolist()
    cells = [error.variable.isel(_in_blocks(error, steps, one)) for one in offsets]
    return (xr.Variable.concat(cells, "_cell") ** 2).mean("_cell") ** 0.5


def _place(coord: xr.DataArray) -> str:
    """The first label of a coordinate."""
    first = coord.values.flat[0]
    text = np.datetime_as_string(first, "auto") if coord.dtype.kind == "M" else first
    text = f"{first:.6g} {coord.attrs.get('units', '')}".strip() if coord.dtype.kind == "f" else text
    return f"{coord.name} = {text}" + f" (first of {coord.size})" * (coord.size > 1)
