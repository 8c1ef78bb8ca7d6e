"""The CF attributes by which one variable names others."""

import re
from collections.abc import Hashable, Sequence

import xarray as xr

BOUNDS = ("bounds", "climatology")
OF_COORDINATES = (*BOUNDS, "formula_terms")
LINKS = ("coordinates", "grid_mapping", "cell_measures", *OF_COORDINATES)
"""The links to what xarray holds as coordinates. It keeps them in a variable's attributes or in its encoding."""


def link(variable: xr.Variable, key: str) -> str:
    """The text of one of these attributes; empty if the variable lacks it."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def linked(variable: xr.Variable, *keys: str) -> list[str]:
    """The variables that these links name. A word before a colon is a term, except in a grid mapping."""
    names = []
    for key in keys:
        not_a_name = ":" if key == "grid_mapping" else r"\S+\s*:"
        names += re.sub(not_a_name, " ", link(variable, key)).split()
    return names


def linked_in(dataset: xr.Dataset, keys: Sequence[str] = LINKS) -> set[Hashable]:
    """The names that any variable refers to as its coordinates, bounds, grid mapping and so on."""
    return {name for variable in dataset.variables.values() for name in linked(variable, *keys)}


def with_links(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Give back to each coordinate that did not move its bounds and its formula, which no DataArray can carry."""
    coords: dict[Hashable, xr.Variable] = {}
    for name in result.coords:
        if name not in source.variables:
            continue
        observed = source.variables[name]
        lost = [key for key in OF_COORDINATES if link(observed, key) and key not in result[name].attrs]
        if not lost or not _is_unmoved(name, result, source):
            continue
        keys = [key for key in lost if all(_fits(other, result, source) for other in linked(observed, key))]
        if keys:
            coords |= {other: source.variables[other] for other in linked(observed, *keys) if other not in result}
            coords[name] = result[name].assign_attrs({key: link(observed, key) for key in keys}).variable
    return result.assign_coords(coords)


def _is_unmoved(name: Hashable, result: xr.Dataset, source: xr.Dataset) -> bool:
    return name in source.variables and bool(result.variables[name].equals(source.variables[name]))


def _fits(name: str, result: xr.Dataset, source: xr.Dataset) -> bool:
    """Whether a variable of the source is as true of the result: it lies along nothing that moved."""
    if name in result.variables or name not in source.variables:
        return _is_unmoved(name, result, source)
    for dim, size in source.variables[name].sizes.items():
        if dim in result.variables:
            if not _is_unmoved(dim, result, source):
                return False
        elif dim in source or result.sizes.get(dim, size) != size:
            return False
    return True
