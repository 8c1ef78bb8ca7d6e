"""Which coordinates a target asks for, in whatever form it is given."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.roles import default_along, horizontal, is_horizontal, is_position, is_time, is_vertical
from fieldblup.labelled.inputs.frames import has_geometry, with_positions

Target: TypeAlias = xr.DataArray | xr.Dataset | Mapping[str, Any]


def as_target(target: Any, data: xr.DataArray | xr.Dataset | None = None) -> Target:
    """A table becomes a Dataset, and no target an empty mapping. Geometries take the names that `data` have."""
    if has_geometry(target):
        target = with_positions(target, data)
    if isinstance(target, pd.DataFrame):
        try:
            return xr.Dataset.from_dataframe(pd.DataFrame(target))
        except ValueError as error:
            raise InputError(f"Cannot read the table of targets: {error}. Rename, or use `reset_index`.") from error
    if not isinstance(target, xr.DataArray | Mapping | None):
        region = " For the mean over a region, use Cells or `Field.average`." * hasattr(target, "__geo_interface__")
        raise InputError(
            f"The target must be a mapping, a DataFrame or an xarray object, not {type(target).__name__}.{region}"
        )
    return {} if target is None else target


def is_object(target: Target) -> bool:
    """An object carries more coordinates than are asked for; of a mapping, each one is."""
    return isinstance(target, xr.DataArray | xr.Dataset)


def names_in(target: Target) -> list[Any]:
    present = target.coords if isinstance(target, xr.DataArray) else getattr(target, "variables", target)
    return list(present)


def asked_of(data: xr.DataArray | xr.Dataset, target: Target) -> dict[str, Any]:
    """The target's coordinates by name. Of an object, those that the data have too."""
    names = names_in(target)
    return {name: target[name] for name in names if not is_object(target) or name in data.coords or name in data.dims}


def along_for(
    data: xr.DataArray, target: Target, keywords: Mapping[str, Any], covariates: Collection[str] = ()
) -> tuple[str, ...]:
    """The coordinates to krige along: those that are asked for, and with one horizontal coordinate the other."""
    given = {name: one for name, one in asked_of(data, target).items() if name not in covariates}
    asked = [*(_moved(data, given) if is_object(target) else given), *(n for n in keywords if n not in covariates)]
    if unknown := [name for name in asked if name not in data.coords and name not in data.dims]:
        raise InputError(
            f"The data have no coordinate {listed(unknown)}. They have {listed({**data.sizes, **data.coords})}."
        )
    if not asked:
        return default_along(data)
    plane = horizontal(data) or ()
    partners = [name for name in plane if data[name].size > 1] if set(asked) & set(plane) else []
    return tuple(dict.fromkeys([*asked, *partners]))


def _moved(data: xr.DataArray, given: Mapping[str, xr.DataArray]) -> list[str]:
    """The coordinates of an object that place its targets. A row of a table moves as a whole."""
    differing = [name for name, labels in given.items() if not np.array_equal(labels, data[name])]
    for name in differing:
        own, labels = data[name], given[name]
        if own.size == 1 and labels.dims not in ((), (name,)) and _places(own) and (labels != own.values.flat[0]).any():
            raise InputError(
                f"The targets differ from the data in {name!r}, of which the data have the one value "
                f"{own.values.flat[0]}. Drop it from the targets, or give a model that spans it."
            )
    differing, plane = [name for name in differing if data[name].size > 1], horizontal(data) or ()
    rows = {data[name].dims for name in differing or plane if data[name].ndim == 1}
    moved = [name for name in given if data[name].size > 1 and (name in differing or data[name].dims in rows)]
    positions = [name for name in moved if name in plane or not _numbers_sites(data, name, plane)]
    described = {dim for name in positions for dim in data[name].dims}
    moved = [name for name in moved if name in positions or not set(data[name].dims) <= described]
    return [name for name in moved if name in plane or not _follows(data, name, moved, plane)]


def _numbers_sites(data: xr.DataArray, name: str, plane: Collection[str]) -> bool:
    """Whether a coordinate says which site is which: a name, or the numbers of the rows or the cells."""
    own = data[name]
    if name not in data.dims or is_time(own):
        return not is_position(own)
    counts = own.dtype.kind in "iu" and np.array_equal(own, np.arange(own.size))
    return counts or not is_position(own) or any(name in data[one].dims for one in plane)


def _follows(data: xr.DataArray, name: str, moved: Collection[str], plane: Collection[str]) -> bool:
    """Whether the other coordinates fix this one: a second horizontal pair, or a label of the nodes of a grid."""
    own = data[name]
    across = {dim for one in plane if one in moved for dim in data[one].dims}
    if across and is_horizontal(own):
        return True
    nodes: set[Hashable] = {dim for dim in data.dims if dim in moved and not (dim in across and dim not in plane)}
    return name not in data.dims and set(own.dims) <= nodes | (across if len(across) > 1 else set())


def _places(coord: xr.DataArray) -> bool:
    return is_time(coord) or is_vertical(coord)


def unused(data: xr.DataArray, target: Target, used: Collection[str], batch: Collection[Hashable]) -> list[str]:
    """A caution for each depth or time by which an object's points differ, and which a model would not use.

    One that varies and is a batch dimension is refused, since the result could not even be labelled with it.
    """
    points = {dim for name in used if name in names_in(target) for dim in target[name].dims}
    cautions = []
    for name, labels in asked_of(data, target).items():
        if name in used or not points & set(labels.dims) - set(batch) or np.array_equal(labels, data[name]):
            continue
        is_batch = name in batch and is_position(data[name])
        if is_batch and labels.size and (labels != labels[(0,) * labels.ndim]).any():
            raise InputError(
                f"The targets each have their own {name!r}, but the model's coordinates are {listed(used)}, and "
                f"{name!r} is a batch dimension. Give a model that spans it, or drop it from the targets."
            )
        if is_batch or (labels.ndim == data[name].ndim == 1 and name not in data.dims and _places(data[name])):
            cautions.append(
                f"The targets' {name!r} is not used, since the model's coordinates are {listed(used)}. Give a model "
                "that spans it, or drop it from the targets."
            )
    return cautions
