"""The files that go with some observations: one of targets, and those of covariates, masks and other variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.extras import require
from fieldblup.geo.frame import Frame
from fieldblup.geo.names import find
from fieldblup.geo.position_names import named_pair
from fieldblup.geo.roles import horizontal, is_position, is_time, is_vertical
from fieldblup.io import formats
from fieldblup.io.observations.chosen import Observed, name_source
from fieldblup.io.options import Reading
from fieldblup.io.reading import read_chosen
from fieldblup.io.tables.layout import LEVEL_NAMES
from fieldblup.labelled.targets.along import along_for, unused


def read_beside(path: Path, observed: Observed, names: Sequence[str] | None, reading: Reading) -> xr.Dataset:
    """Those of `names` that a second file has. The input's table options apply only if the file needs them."""
    given = observed.reading
    reading = replace(reading, missing=given.missing)
    as_input = replace(
        reading, encoding=given.encoding, delimiter=given.delimiter, decimal=given.decimal, dayfirst=given.dayfirst
    )

    def choose(dataset: xr.Dataset) -> list[str] | None:
        return None if names is None else [name for name in names if find(name, dataset.variables)]

    try:
        dataset = read_chosen([path], reading, choose)
    except InputError:
        if as_input == reading:
            raise
        dataset = read_chosen([path], as_input, choose)
    name_source(dataset, path)
    return dataset


def read_layer(name: str, path: Path, observed: Observed) -> xr.DataArray:
    """A file's variable of that name, or its only one."""
    dataset = read_beside(path, observed, [name], Reading())
    if name in dataset:
        return dataset[name]
    dataset = read_beside(path, observed, None, Reading())
    if len(dataset) != 1:
        raise InputError(f"{path} has no {name!r}, but {listed(dataset)}. Choose one as NAME=FILE.")
    (array,) = dataset.values()
    return array.rename(name)


def holds_regions(path: Path) -> bool:
    """Whether a file is a vector file with more than points in it."""
    if path.suffix.lower() not in (*formats.VECTOR.suffixes, *formats.VECTOR.read_only_suffixes) or not path.exists():
        return False
    pyogrio = require("pyogrio", "regions", "a mask of polygons")
    try:
        return any(kind and "Point" not in kind for _, kind in pyogrio.list_layers(path.resolve()))
    except pyogrio.errors.DataSourceError:
        return False  # reading it as a variable says what is wrong with it


def without_repeated_slices(layer: xr.DataArray, along: Sequence[str]) -> xr.DataArray:
    """Without the dimensions of slices along which nothing changes, such as time for a station's height."""
    layer = layer.compute()
    placing = [name for name in (*along, *(horizontal(layer) or ())) if name in layer.coords]
    spatial = {dim for name in placing for dim in layer[name].dims}
    for dim in [str(dim) for dim in layer.dims if dim not in spatial]:
        first = layer.isel({dim: layer.notnull().argmax(dim)}, drop=True).drop_vars([dim], errors="ignore")
        if ((layer.variable == first.variable) | layer.variable.isnull()).all():
            layer = first
    return layer


def as_classes(layer: xr.DataArray) -> xr.DataArray:
    """Class codes as text, which is the same whether a file stores them as integers or not."""
    if layer.dtype.kind not in "iuf":
        return layer
    codes, index = np.unique(layer.values, return_inverse=True)
    labels = np.array([np.nan if np.isnan(code) else f"{code:.15g}" for code in codes], dtype=object)
    classes = layer.copy(data=labels[index].reshape(layer.shape))
    classes.attrs.pop("units", None)
    return classes


def read_positions(path: Path, observed: Observed) -> xr.Dataset:
    """No more of a file than tells its reference system."""
    return read_beside(path, observed, [], Reading(points=True))


def shared_levels(path: Path, observed: Observed, mapped: Frame, extras: Sequence[str]) -> tuple[str, ...]:
    """The depth or time of the input that each point in a file has too, and that so joins the field's coordinates.

    Of the input's plain variables only a level counts: `z` or `pressure` may as well be something measured.
    `mapped` is the input in the system of the file.
    """
    data = mapped.data
    candidates = [str(name) for name in data.coords if is_time(data[name]) or is_vertical(data[name])]
    candidates = [name for name in (*candidates, *observed.heights) if name not in (*mapped.along, *extras)]
    if not candidates or not horizontal(data):
        return ()
    targets = mapped.adopted(read_beside(path, observed, candidates, Reading(points=True)), str(path))
    point_dims = {dim for name in mapped.along if name in targets.coords for dim in targets[name].dims}
    columns = [name for name in candidates if name in targets and targets[name].ndim == 1]
    columns = [name for name in columns if set(targets[name].dims) == point_dims]
    if not columns:
        return ()
    asked = along_for(data, targets.set_coords(columns), (), extras)
    heights = [name for name in columns if name in observed.heights]
    joining = [name for name in columns if name in asked or (name in heights and name.lower() in LEVEL_NAMES)]
    if left := [name for name in heights if name not in joining]:
        warn(f"{listed(left)} of {path} is not used. If it is a coordinate, add it to --along.")
    return tuple(joining)


def read_targets(path: Path, observed: Observed, mapped: Frame, extras: Sequence[str], as_rows: bool) -> xr.Dataset:
    """A file of targets under the names of `mapped`, with those of `extras` that it has. A table may stay rows."""
    data = mapped.data
    has_known_plane = not observed.reading.x_first or named_pair(mapped.along)
    plane = horizontal(data) if has_known_plane else None
    if plane:
        reading = Reading(points=as_rows, also_along=tuple(name for name in mapped.along if name not in plane))
    else:
        reading = Reading(points=as_rows, along=mapped.along)
    slices = [str(dim) for dim in data.dims if dim not in mapped.dims and dim in data.coords]
    slices = [name for name in slices if is_position(data[name])]
    targets = mapped.adopted(read_beside(path, observed, [*extras, *slices], reading), str(path))

    for caution in unused(data, targets.drop_vars(extras, errors="ignore"), mapped.along, slices):
        warn(caution)
    if others := [name for name in slices if name in targets.dims and not np.array_equal(targets[name], data[name])]:
        warn(
            f"{listed(others)} of {path} is not used: the result has each one of {observed.path}. "
            "To predict along it too, add it to --along."
        )
    if not any(name in targets.coords for name in mapped.along):
        raise InputError(
            f"{path} has none of the coordinates {listed(mapped.along)}; it has {listed(targets.coords)}. "
            "Give a file in the same coordinates, name the input's system with --crs, or use --grid."
        )
    return targets
