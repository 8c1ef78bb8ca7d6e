"""Which coordinates a target asks for, in whatever form it is given."""

from collections.abc import Collection, Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import Labelled
from fieldblup.geo.frame import ArrayOrDataset, Frame
from fieldblup.geo.points import has_geometry
from fieldblup.geo.roles import default_along, horizontal, is_horizontal, is_position, is_time, is_vertical
from fieldblup.labelled.inputs.frames import with_positions

Target: TypeAlias = xr.DataArray | xr.Dataset | Mapping[str, object]
TargetLike: TypeAlias = Target | pd.DataFrame | pd.Series | None
"""What users may give."""


def as_target(target: object, data: Labelled | None = None) -> Target:
    """A table becomes a Dataset, and no target an empty mapping. Geometries take the names that `data` have."""
    if target is None:
        return {}
    if has_geometry(target):
        target = with_positions(target, data)
    if isinstance(target, pd.DataFrame):
        try:
            return xr.Dataset.from_dataframe(pd.DataFrame(target))
        except ValueError as error:
            raise InputError(f"Cannot read the table of targets: {error}. Rename, or use `reset_index`.") from error
    if isinstance(target, xr.DataArray | Mapping):
        return target
    message = f"The target must be a mapping, a DataFrame or an xarray object, not {type(target).__name__}."
    if hasattr(target, "__geo_interface__"):
        message += " For the mean over a region, use Cells or `Field.average`."
    raise InputError(message)


def is_object(target: Target) -> bool:
    """An object carries more coordinates than are asked for; of a mapping, each one is."""
    return isinstance(target, xr.DataArray | xr.Dataset)


def with_plane(target: ArrayOrDataset) -> ArrayOrDataset:
    """With its horizontal positions as coordinates, which in a table are plain variables."""
    if isinstance(target, xr.DataArray) or horizontal(target):
        return target
    return target.set_coords(horizontal(target.set_coords(list(target.data_vars))) or ())


def adopted_target(frame: Frame, target: Target) -> Target:
    """An object under the data's names for the coordinates."""
    if isinstance(target, xr.DataArray):
        return frame.adopted(target, "the target")
    if isinstance(target, xr.Dataset):
        return frame.adopted(with_plane(target), "the target")
    return target


def names_in(target: Target) -> list[str]:
    if isinstance(target, xr.DataArray):
        return [str(name) for name in target.coords]
    if isinstance(target, xr.Dataset):
        return [str(name) for name in target.variables]
    return list(target)


def asked_of(data: Labelled, target: Target) -> Mapping[str, object]:
    """The target's coordinates by name. Of an object, those that the data have too."""
    return _shared(data, target) if isinstance(target, xr.DataArray | xr.Dataset) else target


def _shared(data: Labelled, target: Labelled) -> dict[str, xr.DataArray]:
    return {name: target[name] for name in names_in(target) if name in data.coords or name in data.dims}


def along_for(
    data: xr.DataArray, target: Target, keywords: Collection[str], covariates: Collection[str] = ()
) -> tuple[str, ...]:
    """The coordinates to krige along: those that are asked for, and with one horizontal coordinate the other."""
    if isinstance(target, xr.DataArray | xr.Dataset):
        shared = {name: labels for name, labels in _shared(data, target).items() if name not in covariates}
        of_target = _moved(data, shared)
    else:
        of_target = list(target)
    asked = [name for name in (*of_target, *keywords) if name not in covariates]
    if unknown := [name for name in asked if name not in data.coords and name not in data.dims]:
        raise InputError(
            f"The data have no coordinate {listed(unknown)}. They have {listed({**data.sizes, **data.coords})}."
        )
    if not asked:
        return default_along(data)
    plane = horizontal(data) or ()
    if set(asked) & set(plane):
        asked += [name for name in plane if data[name].size > 1]
    return tuple(dict.fromkeys(asked))


def _moved(data: xr.DataArray, given: Mapping[str, xr.DataArray]) -> list[str]:
    """The coordinates of an object that place its targets. A row of a table moves as a whole."""
    differing = [name for name, labels in given.items() if not np.array_equal(labels, data[name])]
    for name in differing:
        _check_single_value(data[name], given[name])
    differing = [name for name in differing if data[name].size > 1]
    plane = horizontal(data) or ()
    rows = {data[name].dims for name in differing or plane if data[name].ndim == 1}
    moved = [name for name in given if data[name].size > 1 and (name in differing or data[name].dims in rows)]

    positions = [name for name in moved if name in plane or not _numbers_sites(data, name, plane)]
    placed_dims = {dim for name in positions for dim in data[name].dims}
    moved = [name for name in moved if name in positions or not set(data[name].dims) <= placed_dims]
    return [name for name in moved if name in plane or not _follows(data, name, moved, plane)]


def _check_single_value(observed: xr.DataArray, labels: xr.DataArray) -> None:
    """Refuse points that each have their own time or depth, where the data have just one."""
    if observed.size != 1 or labels.dims in ((), (observed.name,)) or not _is_time_or_depth(observed):
        return
    value = observed.values.flat[0]
    if (labels != value).any():
        raise InputError(
            f"The targets differ from the data in {observed.name!r}, of which the data have the one value {value}. "
            "Drop it from the targets, or give a model that spans it."
        )


def _numbers_sites(data: xr.DataArray, name: str, plane: Collection[str]) -> bool:
    """Whether a coordinate says which site is which: a name, or the numbers of the rows or the cells."""
    coord = data[name]
    if not is_position(coord):
        return True
    if name not in data.dims or is_time(coord):
        return False
    counts_rows = coord.dtype.kind in "iu" and np.array_equal(coord, np.arange(coord.size))
    return counts_rows or any(name in data[axis].dims for axis in plane)


def _follows(data: xr.DataArray, name: str, moved: Collection[str], plane: Collection[str]) -> bool:
    """Whether the other coordinates fix this one: a second horizontal pair, or a label of the nodes of a grid."""
    coord = data[name]
    plane_dims = {dim for axis in plane if axis in moved for dim in data[axis].dims}
    if plane_dims and is_horizontal(coord):
        return True
    index_dims = plane_dims - set(plane)
    grid_dims: set[Hashable] = {dim for dim in data.dims if dim in moved and dim not in index_dims}
    if len(plane_dims) > 1:
        grid_dims |= plane_dims
    return name not in data.dims and set(coord.dims) <= grid_dims


def _is_time_or_depth(coord: xr.DataArray) -> bool:
    return is_time(coord) or is_vertical(coord)


def unused(data: xr.DataArray, target: Labelled, used: Collection[str], batch: Collection[Hashable]) -> list[str]:
    """A caution for each depth or time by which an object's points differ, and which a model would not use.

    One that varies and is a batch dimension is refused, since the result could not even be labelled with it.
    """
    point_dims = {dim for name in used if name in names_in(target) for dim in target[name].dims} - set(batch)
    cautions = []
    for name, labels in _shared(data, target).items():
        observed = data[name]
        if name in used or point_dims.isdisjoint(labels.dims) or np.array_equal(labels, observed):
            continue
        is_batch = name in batch and is_position(observed)
        if is_batch and labels.size and (labels != labels[(0,) * labels.ndim]).any():
            raise InputError(
                f"The targets each have their own {name!r}, but the model's coordinates are {listed(used)}, and "
                f"{name!r} is a batch dimension. Give a model that spans it, or drop it from the targets."
            )
        is_column = labels.ndim == observed.ndim == 1 and name not in data.dims
        if is_batch or (is_column and _is_time_or_depth(observed)):
            cautions.append(
                f"The targets' {name!r} is not used, since the model's coordinates are {listed(used)}. Give a model "
                "that spans it, or drop it from the targets."
            )
    return cautions
