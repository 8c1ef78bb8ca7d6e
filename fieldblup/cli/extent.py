"""An even grid over the extent of the observations."""

import math
from decimal import Decimal

import numpy as np
import xarray as xr

from fieldblup.cli import ranges
from fieldblup.cli.inputs import Input
from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import is_geographic
from fieldblup.geo.roles import comes_round

_LEAST_STEPS = 200
"""Along the longer side of a map whose step is not given."""


def covering(found: Input, step: float | None) -> dict[str, ranges.Planned]:
    """Nodes at the multiples of a step, by default a round one, that reach past the outermost positions."""
    if found.plane is None:
        raise InputError(
            f"A map needs two horizontal axes, and the field lies along {listed(found.along)}. "
            "Name them with --along, x first, or give the targets with --grid."
        )
    coords = [found.first[name] for name in found.plane]
    spans = [ends(coord) for coord in coords]
    if step is None:
        step = _round_step([high - low for low, high in spans], math.prod(found.first.sizes[dim] for dim in found.dims))
    elif not 0 < step < math.inf:
        raise InputError(f"--resolution takes a positive step, not {step}.")
    stride, plans = Decimal(repr(step)), {}
    for coord, (low, high) in zip(coords, spans, strict=True):
        first, last = math.floor(Decimal(repr(low)) / stride), math.ceil(Decimal(repr(high)) / stride)
        if is_geographic(coord) and max(-low, high) <= 90:
            first, last = max(first, math.ceil(-90 / stride)), min(last, math.floor(90 / stride))
        if comes_round(coord):
            last = min(last, first + math.ceil(360 / stride) - 1)
        plans[str(coord.name)] = ranges.parse(f"{first * stride}:{max(last, first + 1) * stride}:{stride}", coord)
    return plans


def ends(coord: xr.DataArray) -> tuple[float, float]:
    """The least and the greatest position; of longitudes, the ends of the shortest arc that holds them."""
    at = np.unique(coord.values[np.isfinite(coord.values)]).astype(float)
    if not at.size:
        raise InputError(f"No observation has a finite {coord.name!r}. Check the reference systems.")
    gaps = np.diff(at)
    if comes_round(coord) and gaps.size and gaps.max() > 2 * max(360 - np.ptp(at), 10):
        return float(at[gaps.argmax() + 1]), float(at[gaps.argmax()] + 360)
    return float(at[0]), float(at[-1])


def _round_step(sides: list[float], count: int) -> float:
    """1, 2 or 5 times a power of ten, and no coarser than the observations lie."""
    if not max(sides):
        raise InputError("All observations lie at one position, so they span no map. Give the targets with --grid.")
    most = min(max(sides) / _LEAST_STEPS, max(math.sqrt(math.prod(sides) / count), max(sides) / count))
    power = math.floor(math.log10(most))
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= most * (1 + 1e-9))


def lattice(found: Input, names: list[str]) -> dict[str, xr.DataArray]:
    """The axes of the grid on which points lie, some of them repeated; none if they are scattered."""
    coords = [found.first[name] for name in names]
    if len({coord.dims for coord in coords}) != 1:
        return {}
    axes, codes = zip(*(np.unique(coord.values, return_inverse=True) for coord in coords), strict=True)
    sites = np.unique(np.reshape(codes, (len(coords), -1)), axis=1).shape[1]
    if sites < 2 * max(map(len, axes)) or 2 * sites < math.prod(map(len, axes)):
        return {}
    return {
        name: xr.DataArray(axis, dims=name, name=name, attrs=coord.attrs)
        for name, axis, coord in zip(names, axes, coords, strict=True)
    }
