"""A second file in the frame of the input: under its names for the coordinates, and in its units and system."""

import math
from pathlib import Path

import xarray as xr
from dask.tokenize import tokenize

from fieldblup.cli.inputs import Input
from fieldblup.errors import InputError
from fieldblup.geo.crs import crs_of, displacement, grid_mappings, is_geographic
from fieldblup.geo.names import find
from fieldblup.geo.roles import horizontal
from fieldblup.geo.units import ratio, unit_of


def in_frame_of(found: Input, other: xr.Dataset, path: Path) -> xr.Dataset:
    """Another file under the input's names for its coordinates. Other units or another system are refused."""
    names = {name: find(name, other.coords) for name in found.along}
    ours, theirs = horizontal(found.first), horizontal(other)
    if ours and theirs and is_geographic(found.first[ours[0]]) == is_geographic(other[theirs[0]]):
        names |= {name: twin for name, twin in zip(ours, theirs, strict=True) if name in names and not names[name]}
    other = other.rename({twin: name for name, twin in names.items() if twin not in (None, name)})
    for name in found.along:
        if name in other.coords and _differ(found.first[name], other[name]):
            raise InputError(
                f"{name!r} is in {found.first[name].units} in {found.path} but in {other[name].units} in {path}. "
                "Convert or reproject one of them."
            )
    if ours and all(name in found.along and name in other.coords for name in ours):
        _check_projection(found, other, path, *ours)
    return other


def _differ(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    """Whether the same number means something else in the two. A unit that is not known is no evidence."""
    units = [unit_of(ours), unit_of(theirs)]
    if not all(units) or ours.units == theirs.units:
        return False
    factor = ratio(*units)
    if factor is None:
        return all(ratio(unit, "m") or ratio(unit, "degree") for unit in units)
    epochs = {str(each.units).partition(" since ")[2] for each in (ours, theirs)}
    return not math.isclose(factor, 1) or len(epochs) > 1


def _check_projection(found: Input, other: xr.Dataset, path: Path, north: str, east: str) -> None:
    stated = [[data.coords[name].attrs for name in grid_mappings(data)] for data in (found.first, other)]
    if not all(stated) or tokenize(stated[0]) == tokenize(stated[1]):
        return
    ours, theirs = crs_of(found.first, north, east), crs_of(other, north, east)
    if ours is not None and theirs is not None and (metres := displacement(ours, theirs, other[north], other[east])):
        apart = f", by up to {metres:,.0f} m" * math.isfinite(metres)
        raise InputError(
            f"{found.path} ({ours.name}) and {path} ({theirs.name}) differ in their projection or datum{apart}. "
            "Reproject one of them."
        )
