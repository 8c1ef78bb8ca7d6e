"""The positions in a file, as coordinates that say what they are."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from fieldblup.geo.names import find_all, match, stand_ins
from fieldblup.geo.position_names import LATITUDE_NAMES, LONGITUDE_NAMES, NORTH, Pair, angle_axis, named_pair, pairs
from fieldblup.geo.roles import horizontal, is_grid_index, is_horizontal, is_latitude, is_time, is_vertical
from fieldblup.geo.systems import degrees_per_unit, system
from fieldblup.geo.units import unit_of
from fieldblup.io.options import Reading

_ROW_NAMES = ("row", "rows", "line", "j", "south_north", "ny")
_COLUMN_NAMES = ("col", "cols", "column", "columns", "i", "west_east", "nx")
_MOST_OBLONG = 100
"""The ratio of two extents beyond which their coordinates are not taken for those of a map."""


def with_positions(dataset: xr.Dataset, options: Reading, source: object) -> xr.Dataset:
    """Make coordinates of the positions, under the caller's names. A dimension without labels has its indices."""
    unlabelled = [dim for dim in dataset.dims if dim not in dataset.variables]
    dataset = with_indices(dataset, find_all(options.along, unlabelled))
    dataset = dataset.rename(_stand_ins(dataset, options))
    asked = {match(name, dataset.variables, "coordinate", source): name for name in options.along}
    dataset = dataset.set_coords(list(asked) or _horizontal_variables(dataset, options))
    dataset = _without_repeats(dataset)
    if angles_are_degrees(options.crs):
        dataset = _with_degree_units(dataset)
    dataset = dataset.rename({old: new for old, new in asked.items() if old != new})
    return with_plane(dataset, options.along, options.crs is not None) if options.x_first else dataset


def _stand_ins(dataset: xr.Dataset, options: Reading) -> dict[str, str]:
    """The caller's names for a pair of positions that the wanted variables have under other names."""
    if not options.along:
        return {}
    wanted = find_all(options.variables, dataset.variables)
    dims = {dim for name in wanted for dim in dataset.variables[name].dims} or set(dataset.dims)
    fitting = [
        name for name, variable in dataset.variables.items() if set(variable.dims) <= dims or name in options.along
    ]
    plane = horizontal(dataset)
    if plane is None or not set(plane) <= set(fitting) or is_grid_index(dataset[plane[0]]):
        return stand_ins(options.along, fitting)
    north, east = plane
    if is_latitude(dataset[north]) or (options.crs is not None and system(options.crs).is_geographic):
        return stand_ins(options.along, fitting, Pair(north, east, geographic=True))
    return stand_ins(options.along, fitting)


def _horizontal_variables(dataset: xr.Dataset, options: Reading) -> list[str]:
    """The variables that hold horizontal positions, whether or not they are coordinates yet."""
    plane = horizontal(dataset)
    if plane is not None and not is_grid_index(dataset[plane[0]]):
        return list(plane)
    candidates = options.not_values(dataset.data_vars)
    named = [name for pair in pairs(candidates) for name in (pair.north, pair.east)]
    plane_of_all = horizontal(dataset.set_coords(candidates))
    if plane_of_all is None:
        return named
    if plane is None:
        return list(plane_of_all)
    return [*plane_of_all, *named]  # a model that numbers its cells has a pair of positions for each staggered grid


def with_indices(dataset: xr.Dataset, dims: Sequence[Hashable]) -> xr.Dataset:
    """With 0, 1, 2 and so on as the labels of these dimensions."""
    return dataset.assign_coords({dim: np.arange(float(dataset.sizes[dim])) for dim in dims})


def with_plane(dataset: xr.Dataset, along: Sequence[str], is_map: bool) -> xr.Dataset:
    """Mark two coordinates of unknown names as x and y, in that order. Unless `is_map`, they must look like a map's."""
    coords = [dataset[name] for name in along]
    coords = [coord for coord in coords if coord.dtype.kind in "iuf" and not is_time(coord) and not is_vertical(coord)]
    if is_map:
        coords = coords[:2]
    if len(coords) != 2 or named_pair(along) or any(map(is_horizontal, coords)):
        return dataset
    x, y = coords
    short_side, long_side = sorted(float(coord.max() - coord.min()) for coord in coords)
    looks_like_map = unit_of(x) == unit_of(y) and not long_side > _MOST_OBLONG * short_side
    if not is_map and not looks_like_map:
        return dataset
    if str(x.name).lower() in _ROW_NAMES or str(y.name).lower() in _COLUMN_NAMES:
        x, y = y, x
    return dataset.assign_coords({x.name: x.assign_attrs(axis="X").variable, y.name: y.assign_attrs(axis="Y").variable})


def angles_are_degrees(crs: object) -> bool:
    """Whether latitudes and longitudes are in degrees, as they are unless a given system has another unit."""
    if crs is None:
        return True
    stated = system(crs)
    return not stated.is_geographic or degrees_per_unit(stated) == 1


def degree_units(name: str, variable: xr.Variable, is_paired: bool) -> str | None:
    """The CF units of a latitude or a longitude, by its name, if its values can be degrees."""
    if not is_paired and name not in (*LATITUDE_NAMES, *LONGITUDE_NAMES):
        return None
    axis = angle_axis(name)
    if axis is None:
        return None
    limit, units = (90, "degrees_north") if axis == NORTH else (360, "degrees_east")
    return None if (np.abs(variable.values) > limit).any() else units


def _with_degree_units(dataset: xr.Dataset) -> xr.Dataset:
    """Give their units to a latitude and a longitude whose names tell what they are only as a pair."""
    pair = named_pair(dataset.coords)
    if pair is None or not pair.geographic:
        return dataset
    for name in (pair.north, pair.east):
        coord = dataset[name]
        is_known = name.lower() in (*LATITUDE_NAMES, *LONGITUDE_NAMES)
        is_marked = "standard_name" in coord.attrs or coord.attrs.get("units", "deg") not in (
            "deg",
            "degree",
            "degrees",
        )
        if is_known or is_marked or coord.dtype.kind not in "iuf":
            continue
        if units := degree_units(name, coord.variable, is_paired=True):
            dataset = dataset.assign_coords({name: coord.assign_attrs(units=units).variable})
    return dataset


def _without_repeats(dataset: xr.Dataset) -> xr.Dataset:
    """Positions without the dimensions along which they only repeat themselves, as WRF's do along time."""
    planes = {(pair.north, pair.east) for pair in pairs(dataset.coords)}
    if plane := horizontal(dataset):
        planes.add(plane)
    for north, east in planes:
        dims = dataset.variables[north].dims
        if dims != dataset.variables[east].dims:
            continue
        for dim in dims:
            positions = {name: dataset.variables[name] for name in (north, east)}
            # A grid of one row is still a grid, so a dimension of one value goes only if two others remain.
            least_left = 1 if dataset.sizes[dim] > 1 else 2
            if positions[north].ndim > least_left and all(_repeats_along(dim, axis) for axis in positions.values()):
                dataset = dataset.assign_coords({name: axis.isel({dim: 0}) for name, axis in positions.items()})
    return dataset


def _repeats_along(dim: Hashable, variable: xr.Variable) -> bool:
    first = variable.isel({dim: 0})
    return all(variable.isel({dim: step}).equals(first) for step in range(1, variable.sizes[dim]))
