"""Sites without values, as an array of one constant that can be laid out as data are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.support import Support, cell_centres, evenly
from fieldblup.measures.regions import Cells, Interval
from fieldblup.model.specification import Specification
from fieldblup.model.trend import covariate_names

LabelsLike: TypeAlias = ArrayLike | Sequence[object] | Interval | Cells
"""The sites along one coordinate: labels, a pair of a dimension and its labels, an Interval, or Cells."""
SitesLike: TypeAlias = Mapping[str, LabelsLike] | xr.DataArray | xr.Dataset
"""What the sites of a design may be. A DataArray is true at the sites."""

_STEPS = (251, 61, 17, 7)
"""Between the nominal samples of one, two or more Intervals, which show that the trend is determined and serve as
default targets. They are primes, so that no ordinary wave hides between the samples."""


def blank_on(sites: Any, model: Specification, value: float) -> tuple[xr.DataArray, Support]:
    names = model.kernel.coordinates
    if isinstance(sites, xr.DataArray) and sites.dtype == bool:
        return xr.DataArray(np.where(sites.values, value, np.nan), sites.coords, sites.dims), {}
    if isinstance(sites, xr.Dataset):
        known = [*names, *covariate_names(model.trend)]
        sites = {name: sites[name] for name in sites.variables if name in sites.indexes or name in known}
    if not isinstance(sites, Mapping):
        raise InputError(
            "A design's sites are a mapping from coordinate to points, Interval or Cells, or a boolean DataArray."
        )
    if missing := [name for name in names if name not in sites]:
        raise InputError(f"The design lacks the coordinate {listed(missing)}; it has {listed(sites)}.")
    support = {name: one for name, one in sites.items() if isinstance(one, Interval | Cells)}
    intervals = sum(isinstance(one, Interval) for one in support.values())
    coords = {name: _labels(name, one, intervals) for name, one in sites.items()}
    try:
        grid = xr.Dataset(coords=coords)
    except ValueError as error:
        raise InputError(f"The design's coordinates do not fit together: {error}") from error
    dims = list(dict.fromkeys(dim for name in names for dim in grid[name].dims))
    if stray := [name for name in sites if not set(grid[name].dims) <= set(dims)]:
        raise InputError(f"The design names {listed(stray)}, but the kernel's coordinates are {listed(names)}.")
    return xr.DataArray(np.full([grid.sizes[dim] for dim in dims], value), grid.coords, dims), support


def _labels(name: str, sites: Any, intervals: int) -> Any:
    if isinstance(sites, Cells):
        return cell_centres(name, sites)
    if isinstance(sites, Interval):
        return evenly(sites, 1 + _STEPS[min(intervals, len(_STEPS)) - 1])
    if isinstance(sites, xr.DataArray):
        return sites.variable
    is_named = isinstance(sites, tuple) and len(sites) > 1 and np.ndim(sites[1]) > 0
    return sites if is_named else np.asarray(sites)
