"""The positions in a file, as coordinates that say what they are."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from fieldblup.geo.names import find, match, stand_ins
from fieldblup.geo.position_names import LATITUDE_NAMES, LONGITUDE_NAMES, angle_axis, named_pair, pairs
from fieldblup.geo.roles import horizontal, is_horizontal, is_time, is_vertical
from fieldblup.geo.units import unit_of
from fieldblup.io.options import Reading

_ROWS = ("row", "rows", "line", "j", "south_north", "ny")
_COLUMNS = ("col", "cols", "column", "columns", "i", "west_east", "nx")
_MOST_OBLONG = 100
"""The ratio of two extents beyond which their coordinates are not taken for those of a map."""


def with_positions(dataset: xr.Dataset, options: Reading, source: object) -> xr.Dataset:
    """Make coordinates of the positions, under the caller's names. A dimension without labels has its indices."""
    bare = [dim for dim in dataset.dims if dim not in dataset.variables]
    dataset = with_indices(dataset, list(filter(None, (find(name, bare) for name in options.along))))
    wanted = [dataset.variables[name] for each in options.variables if (name := find(each, dataset.variables))]
    dims = {dim for each in wanted for dim in each.dims} or set(dataset.dims)
    fitting = [name for name, each in dataset.variables.items() if set(each.dims) <= dims or name in options.along]
    dataset = dataset.rename(stand_ins(options.along, fitting))
    names = {match(name, dataset.variables, "coordinate", source): name for name in options.along}
    free = options.not_values(dataset.data_vars)
    found = horizontal(dataset) or horizontal(dataset.set_coords(free))
    chosen = list(names or found or (name for pair in pairs(free) for name in pair[:2]))
    dataset = _in_degrees(_steady(dataset.set_coords(chosen)))
    dataset = dataset.rename({old: new for old, new in names.items() if old != new})
    return with_plane(dataset, options.along, options.crs is not None) if options.x_first else dataset


def with_indices(dataset: xr.Dataset, dims: Sequence[Hashable]) -> xr.Dataset:
    """With 0, 1, 2 and so on as the labels of these dimensions."""
    return dataset.assign_coords({dim: np.arange(float(dataset.sizes[dim])) for dim in dims})


def with_plane(dataset: xr.Dataset, along: Sequence[str], is_map: bool) -> xr.Dataset:
    """Mark two coordinates of unknown names as x and y, in that order. Unless `is_map`, they must look like a map's."""
    coords = [dataset[name] for name in along]
    coords = [each for each in coords if not is_time(each) and each.dtype.kind in "iuf"]
    coords = [each for each in coords if not is_vertical(each)][: 2 if is_map else None]
    if len(coords) != 2 or named_pair(along) or any(map(is_horizontal, coords)):
        return dataset
    short, long = sorted(float(each.max() - each.min()) for each in coords)
    if not is_map and (unit_of(coords[0]) != unit_of(coords[1]) or long > _MOST_OBLONG * short):
        return dataset
    if str(coords[0].name).lower() in _ROWS or str(coords[1].name).lower() in _COLUMNS:
        coords.reverse()
    marked = {each.name: each.assign_attrs(axis=axis).variable for each, axis in zip(coords, "XY", strict=True)}
    return dataset.assign_coords(marked)


def degree_units(name: str, variable: xr.Variable, paired: bool) -> str | None:
    """The CF units of a latitude or a longitude, by its name, if its values can be degrees."""
    axis = angle_axis(name) if paired or name in (*LATITUDE_NAMES, *LONGITUDE_NAMES) else None
    if axis is None or (np.abs(variable.values) > (90, 360)[axis]).any():
        return None
    return ("degrees_north", "degrees_east")[axis]


def _in_degrees(dataset: xr.Dataset) -> xr.Dataset:
    """Give their units to a latitude and a longitude under names that the library does not know one by one."""
    pair = named_pair(dataset.coords)
    for name in pair[:2] if pair and pair.geographic else ():
        coord = dataset[name]
        unmarked = name.lower() not in (*LATITUDE_NAMES, *LONGITUDE_NAMES) and coord.dtype.kind in "iuf"
        unmarked &= coord.attrs.get("units", "deg") in ("deg", "degree", "degrees")
        if unmarked and "standard_name" not in coord.attrs and (units := degree_units(name, coord.variable, True)):
            dataset = dataset.assign_coords({name: coord.assign_attrs(units=units).variable})
    return dataset


def _steady(dataset: xr.Dataset) -> xr.Dataset:
    """Positions without the dimensions along which they only repeat themselves, as WRF's do along time."""
    for pair in {horizontal(dataset), *(pair[:2] for pair in pairs(dataset.coords))}:
        both = {name: dataset.variables[name] for name in pair or ()}
        dims = {each.dims for each in both.values()}
        for dim in dims.pop() if len(dims) == 1 else ():
            if min(each.ndim for each in both.values()) < (2 if dataset.sizes[dim] > 1 else 3):
                continue
            firsts = {name: each.isel({dim: 0}) for name, each in both.items()}
            steps = range(1, dataset.sizes[dim])
            if all(each.isel({dim: step}).equals(firsts[name]) for step in steps for name, each in both.items()):
                both, dataset = firsts, dataset.assign_coords(firsts)
    return dataset
