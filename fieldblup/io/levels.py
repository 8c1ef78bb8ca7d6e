"""A result without the extra dimensions of its outputs and bounds, for formats that have only columns or bands."""

from collections.abc import Hashable

import xarray as xr

from fieldblup.geo.crs import grid_mappings
from fieldblup.geo.links import BOUNDS, linked
from fieldblup.labelled.targets.outputs import OUTPUTS


def one_variable_a_level(result: xr.Dataset) -> xr.Dataset:
    """`quantiles` as `quantile_0.05`, `quantile_0.95` and so on, and likewise `exceedance`."""
    variables: dict[Hashable, xr.Variable] = {}
    level_dims = set()
    for name, array in result.items():
        dim = _level_dim(str(name))
        if dim is None or dim not in array.indexes:
            variables[name] = array.variable
            continue
        level_dims.add(dim)
        stem = str(name).removesuffix("s")
        for number, level in enumerate(array[dim].values):
            variables[f"{stem}_{level:.15g}"] = array.variable.isel({dim: number})
    if not level_dims:
        return result
    return result.drop_vars([*result.data_vars, *level_dims]).assign(variables)


def _level_dim(name: str) -> str | None:
    """The dimension along which the output of this name has its levels, if it has any."""
    for output in OUTPUTS.values():
        if output.dim and name.endswith(output.name):
            return output.dim
    return None


def as_columns(result: xr.Dataset) -> xr.Dataset:
    """With bounds as two coordinates, such as `x_lower` and `x_upper`, and without the grid mapping."""
    for name, coord in list(result.coords.items()):
        bounds = linked(coord.variable, *BOUNDS)
        if bounds and bounds[0] in result.variables:
            ends = result.variables[bounds[0]]
            sides = {f"{name}_lower": ends[..., 0], f"{name}_upper": ends[..., -1]}
            result = result.drop_vars([bounds[0]]).assign_coords(sides)
    return result.drop_vars({name for array in result.values() for name in grid_mappings(array)})
