"""Covariates and masks: taken from the file that has them, and sampled from a raster where points lack them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.cli.frame import in_frame_of
from fieldblup.cli.inputs import Input, read_beside
from fieldblup.cli.projection import Projection, of_other
from fieldblup.cli.sampling import sampled
from fieldblup.cli.targets import Targets
from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.roles import horizontal
from fieldblup.io.tables.layout import LISTED


@dataclass(frozen=True)
class Layer:
    """A variable to be had at the observations or the targets, and the file that it is in, if one is named."""

    name: str
    file: Path | None = None
    classes: bool = False

    @classmethod
    def parse(cls, text: str, classes: bool = False) -> "Layer":
        """From `NAME` or `NAME=FILE`."""
        name, _, file = text.partition("=")
        return cls(name.strip(), Path(file) if file else None, classes)

    @classmethod
    def mask(cls, text: str) -> "Layer":
        """From `NAME`, `FILE` or `NAME=FILE`."""
        return cls("mask", Path(text), True) if Path(text).exists() else cls.parse(text, True)


def read_layer(name: str, path: Path, found: Input) -> tuple[xr.DataArray, Projection | None]:
    """A file's variable of that name, or its only one; with its system if that is not the input's."""
    dataset = read_beside(path, found, [name])
    if name not in dataset:
        if len(dataset := read_beside(path, found, None)) != 1:
            raise InputError(f"{path} has no {name!r}, but {listed(dataset)}. Choose one as NAME=FILE.")
        dataset = dataset.rename({next(iter(dataset)): name})
    if (projection := of_other(found, dataset[name])) is not None:
        return in_frame_of(found.beside_plane(), dataset, path)[name], projection
    array = in_frame_of(found, dataset, path)[name]
    ours, theirs = found.plane, horizontal(array)
    if ours and theirs and not set(ours) <= set(array.coords) and not set(array.dims) <= set(found.first.dims):
        raise InputError(
            f"{path} lies along {listed(theirs)} and {found.path} along {listed(ours)}, and one of them states no "
            "reference system. Name the input's with --crs, or reproject one of them."
        )
    return array, None


def with_covariates(found: Input, targets: Targets, layers: Sequence[Layer]) -> tuple[Input, Targets]:
    """Both with each covariate as a coordinate."""
    observed, wanted = {}, {}
    for layer in layers:
        own, like, raster = sources_of(layer, found, targets)
        at_data = _first(layer, found.first, found, "observations", None if layer.file else own, raster, like)
        _check_observed(layer, at_data, found, raster)
        observed[layer.name] = _typed(at_data, layer)
        wanted[layer.name] = _typed(_at_targets(layer, found, targets, own, like, raster), layer)
    return found.with_coords(observed), replace(targets, points=targets.points.assign_coords(wanted))


def wanted_cells(
    found: Input, targets: Targets, mask: Layer | None, covariates: Sequence[Layer]
) -> xr.DataArray | None:
    """The targets that the mask allows, that the target table lists, and that have all covariates."""
    parts = []
    if mask is not None:
        values = _at_targets(mask, found, targets, *sources_of(mask, found, targets))
        parts.append(values.notnull() & (values != 0))
    if targets.like is not None and LISTED in targets.like.coords and targets.on_like:
        rows = targets.like[LISTED].variable
        parts.append(rows.any([dim for dim in rows.dims if dim not in targets.points.dims]))
    wanted = xr.Variable((), True)
    for part in parts:
        wanted = wanted & part
    for layer in covariates:
        lacking = wanted & targets.points[layer.name].variable.isnull()
        if lacking.any():
            warn(f"{int(lacking.sum())} targets have no {layer.name!r} and are left empty.")
            wanted = wanted & ~lacking
    if wanted.all():
        return None
    if not wanted.any():
        raise InputError("No target is left by the mask and the covariates. Check that they cover the targets.")
    return xr.DataArray(wanted, {dim: targets.points[dim] for dim in wanted.dims if dim in targets.points.indexes})


def sources_of(layer: Layer, found: Input, targets: Targets) -> list[xr.DataArray | None]:
    """The layer in the input, in the file of targets and in its own file, each if it is there."""
    files = (found.dataset, targets.like)
    arrays = [
        _reduced(each[layer.name], found.along) if each is not None and layer.name in each else None for each in files
    ]
    if layer.file is None:
        if all(array is None for array in arrays):
            raise InputError(f"Neither {found.path} nor a --like file has {layer.name!r}. Give {layer.name}=FILE.")
        return [*arrays, None]
    array, projection = read_layer(layer.name, layer.file, found)
    return [None, None, _reduced(array, (*found.along, *(projection.names if projection else ())))]


def _reduced(array: xr.DataArray, along: Sequence[str]) -> xr.DataArray:
    """Without the dimensions of slices along which nothing changes, such as time for a station's height."""
    array = array.compute()
    spatial = {dim for name in along if name in array.coords for dim in array[name].dims}
    for dim in [str(dim) for dim in array.dims if dim not in spatial]:
        first = array.isel({dim: array.notnull().argmax(dim)}, drop=True).drop_vars(dim, errors="ignore")
        if ((array.variable == first.variable) | array.variable.isnull()).all():
            array = first
    return array


def _at_targets(layer: Layer, found: Input, targets: Targets, *sources: xr.DataArray | None) -> xr.Variable:
    own, like, raster = sources
    return _first(layer, targets.points, found, "targets", raster, like, own)


def _first(
    layer: Layer, at: xr.DataArray | xr.Dataset, found: Input, what: str, *sources: xr.DataArray | None
) -> xr.Variable:
    """The layer at the positions `at`, from the first source that lies on them or is a raster."""
    for array in (each for each in sources if each is not None):
        theirs = of_other(found, array) if layer.file else None
        shared = found.along if theirs is None else found.beside_plane().along
        names = [name for name in shared if name in array.coords and array[name].ndim]
        if theirs is None and all(array[name].variable.equals(at[name].variable) for name in names):
            return array.variable
        if all(name in array.dims for name in (*names, *(theirs.names if theirs else ()))):
            return sampled(array, _positions(layer, at, found, names, theirs), layer.classes)
    raise InputError(
        f"{layer.name!r} is known only at other points than the {what}. "
        f"Give a raster of it as {layer.name}=FILE, or a --like file that has it."
    )


def _positions(
    layer: Layer, at: xr.DataArray | xr.Dataset, found: Input, names: Sequence[str], theirs: Projection | None
) -> dict[str, xr.Variable]:
    """Where to sample a raster: along `names`, and along its own axes if it is in another system."""
    plane = (found.plane or ()) if theirs else ()
    cells = math.prod({dim: size for name in (*names, *plane) for dim, size in at[name].sizes.items()}.values())
    if cells > limits.EAGER_CELLS // 4:
        raise InputError(
            f"{layer.name!r} would be sampled at {cells:.3g} targets in memory. Predict the region in parts."
        )
    positions = {name: at[name].variable for name in names}
    if theirs and plane and (ours := Projection.of(found.first, plane)):
        positions |= theirs.positions(Projection(ours.crs, (at[plane[0]], at[plane[1]])))
    return positions


def _check_observed(layer: Layer, values: xr.Variable, found: Input, raster: xr.DataArray | None) -> None:
    if not values.isnull().any():
        return
    lacking = int((values.isnull() & found.first.variable.notnull()).sum())
    if lacking:
        theirs = None if raster is None else of_other(found, raster)
        moved = (
            f" The files differ in their projection or datum: {layer.file} is in {theirs.crs.name}." if theirs else ""
        )
        raise InputError(
            f"{lacking} observations in {found.path} have no {layer.name!r}: it has gaps there, "
            f"or does not cover them.{moved} Fill its gaps (fieldblup fill), or leave those observations out."
        )


def _typed(values: xr.Variable, layer: Layer) -> xr.Variable:
    """Class codes become text, which the trend turns into indicators."""
    if not layer.classes or values.dtype.kind not in "iuf":
        return xr.Variable(
            values.dims, values.values, {key: values.attrs[key] for key in {"units"} & values.attrs.keys()}
        )
    codes, index = np.unique(values.values, return_inverse=True)
    labels = np.array([np.nan if np.isnan(code) else f"{code:.15g}" for code in codes], dtype=object)
    return xr.Variable(values.dims, labels[index].reshape(values.shape))
