"""The CF attributes by which one variable names others."""

import re
from collections.abc import Hashable

import xarray as xr

BOUNDS = ("bounds", "climatology")
OF_COORDINATES = (*BOUNDS, "formula_terms")
LINKS = ("coordinates", "grid_mapping", "cell_measures", *OF_COORDINATES)
"""The links to what xarray holds as coordinates. It keeps them in a variable's attributes or in its encoding."""


def link(variable: xr.Variable, key: str) -> str:
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def linked(variable: xr.Variable, *keys: str) -> list[str]:
    """The variables that these links name. A word before a colon is a term, except in a grid mapping."""
    texts = (re.sub(r":" if key == "grid_mapping" else r"\S+\s*:", " ", link(variable, key)) for key in keys)
    return " ".join(texts).split()


def with_links(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Give back to each coordinate that did not move its bounds and its formula, which no DataArray can carry."""

    def unmoved(name: Hashable) -> bool:
        return name in source.variables and result.variables[name].equals(source.variables[name])

    def fits(name: str) -> bool:
        if name in result.variables or name not in source.variables:
            return unmoved(name)
        return all(
            unmoved(dim) if dim in result.variables else result.sizes.get(dim) in (None, size) and dim not in source
            for dim, size in source.variables[name].sizes.items()
        )

    coords: dict[Hashable, xr.Variable] = {}
    for name in [name for name in result.coords if name in source.variables]:
        observed = source.variables[name]
        keys = [key for key in OF_COORDINATES if link(observed, key) and key not in result[name].attrs]
        keys = [key for key in keys if unmoved(name) and all(map(fits, linked(observed, key)))]
        if keys:
            coords |= {other: source.variables[other] for other in linked(observed, *keys) if other not in result}
            coords[name] = result[name].assign_attrs({key: link(observed, key) for key in keys}).variable
    return result.assign_coords(coords)
