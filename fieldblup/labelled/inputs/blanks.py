"""Sites without values, as an array of one constant that can be laid out as data are."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.scales import Labels
from fieldblup.labelled.inputs.support import SupportLike, cell_centres, evenly
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval
from fieldblup.model.specification import Specification
from fieldblup.model.trend import covariate_names

SitesAlong: TypeAlias = Labels | Interval | Cells
"""The sites along one coordinate: labels, a pair of a dimension and its labels, an Interval, or Cells."""
SitesLike: TypeAlias = Mapping[str, SitesAlong] | xr.DataArray | xr.Dataset
"""What the sites of a design may be. A DataArray is true at the sites."""

_NOMINAL_STEPS = (251, 61, 17, 7)
"""Into how many steps each Interval is cut, if there are one, two, three or more of them.

The samples between the steps show that the trend is determined, and serve as default targets. The counts are primes,
so that no ordinary wave hides between the samples."""


def blank_on(sites: object, model: Specification, value: float) -> tuple[xr.DataArray, SupportLike]:
    """An array that holds `value` at the sites, which are `SitesLike`, and their support."""
    names = model.kernel.coordinates
    if isinstance(sites, xr.DataArray) and sites.dtype == bool:
        return xr.DataArray(np.where(sites.values, value, np.nan), sites.coords, sites.dims), {}
    if isinstance(sites, xr.Dataset):
        needed = [*names, *covariate_names(model.trend)]
        sites = {name: sites[name] for name in sites.variables if name in sites.indexes or name in needed}
    if not isinstance(sites, Mapping):
        raise InputError(
            "A design's sites are a mapping from coordinate to points, Interval or Cells, or a boolean DataArray."
        )
    if missing := [name for name in names if name not in sites]:
        raise InputError(f"The design lacks the coordinate {listed(missing)}; it has {listed(sites)}.")

    support = {name: given for name, given in sites.items() if isinstance(given, Interval | Cells)}
    interval_count = sum(isinstance(given, Interval) for given in support.values())
    coords = {name: _coordinate(name, given, interval_count) for name, given in sites.items()}
    try:
        grid = xr.Dataset(coords=coords)
    except ValueError as error:
        raise InputError(f"The design's coordinates do not fit together: {error}") from error
    dims = list(dict.fromkeys(dim for name in names for dim in grid[name].dims))
    if stray := [name for name in sites if not set(grid[name].dims) <= set(dims)]:
        raise InputError(f"The design names {listed(stray)}, but the kernel's coordinates are {listed(names)}.")
    shape = [grid.sizes[dim] for dim in dims]
    return xr.DataArray(np.full(shape, value), grid.coords, dims), support


def _coordinate(name: str, given: SitesAlong, interval_count: int) -> Array | xr.Variable | tuple[object, ...]:
    """The sites along one coordinate, in a form that xarray takes."""
    if isinstance(given, Cells):
        return cell_centres(name, given)
    if isinstance(given, Interval):
        steps = _NOMINAL_STEPS[min(interval_count, len(_NOMINAL_STEPS)) - 1]
        return evenly(given, steps + 1)
    if isinstance(given, xr.DataArray):
        return given.variable
    if isinstance(given, tuple) and len(given) > 1 and np.ndim(given[1]) > 0:  # as in ("site", xs)
        return given
    return np.asarray(given)
