"""Which part of a result is drawn: one variable with its error, one slice, and no more cells than can be seen."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import is_grid_mapping
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.labelled.model import Model
from fieldblup.labelled.results.record import MODEL
from fieldblup.labelled.targets.outputs import PREDICTION
from fieldblup.labelled.tasks.scores import error_name
from fieldblup.plot.figures import MOST_MARKS

_MOST_CELLS_A_SIDE = 1000
"""A larger map is thinned. The widest panel, of 7 inches at 150 dots each, has about so many pixels."""
_CELLS_PER_BLOCK = 16
"""The cells that stand for a block of a map that is too large to hold."""
_SCALARS_NAMED = 3
"""The scalar coordinates that a title names, so that it stays short."""


def layers_of(result: object, variable: str | None) -> xr.Dataset:
    """The array to draw and, if it has one, its standard error."""
    if isinstance(result, xr.DataArray):
        has_usable_name = result.name is not None and result.name not in result.coords
        return result.to_dataset(name=result.name if has_usable_name else "value")
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Give the Dataset that `predict` returned, not a {type(result).__name__}.")
    name = variable or _default_variable(result)
    if name not in result.data_vars:
        raise InputError(f"The result has no variable {name!r}; it has {listed(result.data_vars)}.")
    error = error_name(name)
    return result[[name, error] if error in result else [name]]


def _default_variable(result: xr.Dataset) -> Hashable:
    """The prediction, or else the first variable with an error, or else the first. Single numbers come last."""

    def rank(name: Hashable) -> tuple[bool, bool, bool]:
        return name != PREDICTION.name, error_name(name) not in result, result[name].ndim == 0

    return min(result.data_vars, key=rank, default=PREDICTION.name)


def axes_of(array: xr.DataArray, attrs: Mapping[Hashable, object], along: str | Sequence[str] | None) -> list[str]:
    """Up to two coordinates to draw along, the vertical one first. `attrs` are those of the whole result."""
    if not array.size:
        raise InputError(f"There is nothing to draw: the shape is {dict(array.sizes)}.")
    if along is not None:
        names = [along] if isinstance(along, str) else list(along)
        all_vary = all(name in (*array.coords, *array.dims) and array[name].ndim > 0 for name in names)
        if len(names) > 2 or not all_vary:
            raise InputError(f"`along` names one or two of {listed(array.coords)} that vary; got {along!r}.")
        return names
    names = _kriged_along(array, attrs) or _likely_axes(array)
    plane = horizontal(array)
    if plane and set(plane) <= set(names):
        return list(plane)
    in_order_of_dims = sorted(names, key=lambda name: array.dims.index(array[name].dims[0]))
    return in_order_of_dims[-2:]


def _kriged_along(array: xr.DataArray, attrs: Mapping[Hashable, object]) -> list[str]:
    """The coordinates of the recorded model along which the array varies."""
    try:
        model = Model._loads(str(attrs.get(MODEL)))
    except (ValueError, KeyError, TypeError):  # no record, or one that is not JSON
        return []
    return [name for name in model.kernel.coordinates if name in array.coords and array[name].size > 1]


def _likely_axes(array: xr.DataArray) -> list[str]:
    """The coordinates that the array would be kriged along, or else its dimensions."""
    try:
        return list(default_along(array))
    except InputError:
        return [str(dim) for dim, size in array.sizes.items() if size > 1]


def first_slice(layers: xr.Dataset, names: Sequence[str]) -> tuple[xr.Dataset, str]:
    """What is drawn along the coordinates `names`, in memory, and the words that say which part that is."""
    array = next(iter(layers.values()))
    drawn_dims = list(dict.fromkeys(dim for name in names for dim in array[name].dims))[-2:]
    other_dims = [dim for dim in array.dims if dim not in drawn_dims]
    scalars = [name for name, coord in array.coords.items() if coord.ndim == 0 and not is_grid_mapping(coord)]
    words = [_first_label(array[name]) for name in [*other_dims, *scalars[:_SCALARS_NAMED]]]

    # A dimension without labels gets its numbers as labels, so that they outlast the thinning.
    labelled = layers.assign_coords({name: layers[name] for name in names})
    first = labelled.isel(dict.fromkeys(other_dims, 0))

    is_map = len(drawn_dims) > 1
    most = _MOST_CELLS_A_SIDE if is_map else MOST_MARKS
    steps = {dim: math.ceil(array.sizes[dim] / most) for dim in drawn_dims if array.sizes[dim] > most}
    if not steps:
        return first.compute(), ", ".join(words)
    words.append("thinned to " + " and ".join(f"one in {step} along {dim}" for dim, step in steps.items()))
    middles = [step // 2 for step in steps.values()]
    shown = first.isel(_one_per_block(first.sizes, steps, middles))
    if is_map and len(layers) > 1:
        error = list(layers)[1]
        shown[error] = shown[error].copy(data=_root_mean_squares(first[error].variable, steps).data)
        words.append("with the root mean square of the errors")
    return shown.compute(), ", ".join(words)


def _one_per_block(
    sizes: Mapping[Hashable, int], steps: Mapping[Hashable, int], offsets: Sequence[int]
) -> dict[Hashable, slice]:
    """The index of the cell that lies at these offsets in each whole block."""
    index = {}
    for (dim, step), offset in zip(steps.items(), offsets, strict=True):
        end_of_whole_blocks = sizes[dim] // step * step
        index[dim] = slice(offset, end_of_whole_blocks, step)
    return index


def _root_mean_squares(error: xr.Variable, steps: Mapping[Hashable, int]) -> xr.Variable:
    """That of each block. Single cells would beat against the lattice of the observations."""
    if error.size <= limits.EAGER_CELLS:
        mean_square: xr.Variable = (error**2).coarsen(steps, "mean", boundary="trim")
    else:
        drawn = np.random.default_rng(0).integers(list(steps.values()), size=(_CELLS_PER_BLOCK, len(steps)))
        cells = [error.isel(_one_per_block(error.sizes, steps, offsets)) for offsets in drawn.tolist()]
        mean_square = (xr.Variable.concat(cells, "_cell") ** 2).mean("_cell")
    return mean_square**0.5


def _first_label(coord: xr.DataArray) -> str:
    """The first label of a coordinate, in words for a title."""
    label = coord.values.flat[0]
    if coord.dtype.kind == "M":
        label = np.datetime_as_string(label, "auto")
    elif coord.dtype.kind == "f":
        label = f"{label:.6g} {coord.attrs.get('units', '')}".strip()
    text = f"{coord.name} = {label}"
    return f"{text} (first of {coord.size})" if coord.size > 1 else text
