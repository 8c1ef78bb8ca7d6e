"""Outputs with a dimension of their own, for formats that have only columns or bands."""

import xarray as xr

from fieldblup.labelled.targets.outputs import OUTPUTS


def one_variable_a_level(result: xr.Dataset) -> xr.Dataset:
    """`quantiles` as `quantile_0.05`, `quantile_0.95` and so on, and likewise `exceedance`."""
    variables, spread = {}, set()
    for name, array in result.items():
        dim = next((each.dim for each in OUTPUTS.values() if str(name).endswith(each.name) and each.dim), None)
        if dim is None or dim not in array.indexes:
            variables[name] = array.variable
            continue
        spread.add(dim)
        for number, level in enumerate(array[dim].values):
            variables[f"{str(name).removesuffix('s')}_{level:.15g}"] = array.variable.isel({dim: number})
    return result.drop_vars([*result.data_vars, *spread]).assign(variables) if spread else result
