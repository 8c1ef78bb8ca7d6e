"""One small map of a field, for a command that was given no targets."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import fieldblup as fb
from fieldblup.cli import extent
from fieldblup.cli.inputs import Input
from fieldblup.cli.job import Job
from fieldblup.cli.layers import with_covariates
from fieldblup.cli.options import Where
from fieldblup.cli.targets import Targets, targets_of
from fieldblup.geo.roles import is_time

_SIDE = 120
"""About so many targets along each side of a map. A series has ten times as many."""


def drawn_along(found: Input) -> list[str]:
    """The horizontal coordinates; else the two, or the one, that come last."""
    return list(found.plane or [name for name in found.along if found.first[name].size > 1][-2:])


def fullest_slice(found: Input) -> dict[Hashable, int]:
    """The place, along the dimensions that are not drawn, with the most observations."""
    dims = {dim for name in drawn_along(found) for dim in found.first[name].dims}
    counts = found.first.variable.count(list(dims))
    return dict(zip(counts.dims, map(int, np.unravel_index(counts.values.argmax(), counts.shape)), strict=True))


def preview(job: Job, field: fb.Field) -> xr.Dataset:
    """The prediction in the fullest slice. A coordinate that is not drawn, such as a depth, takes its middle value."""
    found, at = job.found, fullest_slice(job.found)
    drawn, shown = drawn_along(found), found.first.isel(at)
    coords = _nodes(replace(found, along=tuple(drawn)), gaps=bool(shown.isnull().any()))
    for name in set(found.along) - set(drawn):
        values = np.sort(shown[name].values[shown[name].notnull().values])
        coords[name] = xr.Variable((), values[len(values) // 2], shown[name].attrs)
    _, targets = with_covariates(found, Targets(xr.Dataset(coords=coords), tuple(coords)), job.covariates)
    batch = {dim: k for dim, k in at.items() if dim not in found.dims}
    settings = {"chunks": dict.fromkeys(batch, 1)} if batch else {}
    return replace(job, targets=targets).predict(field, (), settings).isel(batch).compute()


def _nodes(found: Input, gaps: bool) -> dict[str, xr.Variable]:
    first, side = found.first, _SIDE * (1 if len(found.along) > 1 else 10)
    if all(name in first.dims for name in found.along):
        return {name: _among_nodes(replace(found, along=(name,)), side, gaps) for name in found.along}
    spans = {name: _ends(first[name]) for name in found.along}
    shares = np.linspace(0, 1, side)
    return {name: xr.Variable(name, a + (b - a) * shares, first[name].attrs) for name, (a, b) in spans.items()}


def _ends(coord: xr.DataArray) -> tuple[Any, Any]:
    return (coord.min().values[()], coord.max().values[()]) if is_time(coord) else extent.ends(coord)


def _among_nodes(found: Input, side: int, gaps: bool) -> xr.Variable:
    """A short axis is refined, and a long one thinned: without gaps to midpoints, since a node would show no error."""
    (name,) = found.along
    size = found.first.sizes[name]
    where = Where(refine=max(2, math.ceil(side / size)), like=None, resolution=None, to_crs=None, grid=(), cells=())
    fine = targets_of(found, where, (), None).points[name].variable.to_base_variable()
    return fine if size <= side // (1 + gaps) else fine[int(not gaps) :: 2 * max(1, size // (2 * side))]
