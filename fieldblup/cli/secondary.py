"""The other variables that `--secondary` names."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fieldblup as fb
from fieldblup.cli.inputs import Input, read_input
from fieldblup.cli.layers import Layer, read_layer
from fieldblup.cli.options import Source
from fieldblup.cli.projection import Projection, reprojected
from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import grid_mappings
from fieldblup.model.kernels.coregional import variables_of


def layers_of(source: Source, model: fb.Model | None) -> list[Layer]:
    """Those of the options. A model's further variables are looked for in the input."""
    layers = [Layer.parse(text) for text in source.secondary]
    if model is None:
        return layers
    if (variables := variables_of(model.kernel)) is None:
        if layers:
            raise InputError("The model is of one variable. Leave --secondary out, or fit a model with it.")
        return []
    labels, given = list(map(str, variables.labels)), {layer.name for layer in layers}
    rest = [label for label in labels if label not in given]
    return layers + [Layer(label) for label in rest if label != (source.var if source.var in rest else rest[0])]


def read_secondary(
    paths: Sequence[Path], source: Source, found: Input, layers: Sequence[Layer], like: xr.Dataset | None
) -> dict[str, Input]:
    """Each variable from its own files, or else from the input and from a file of targets that has it too."""
    parts: dict[str, list[xr.Dataset]] = {layer.name: [] for layer in layers}
    for layer in layers:
        if layer.file is not None:
            parts[layer.name].append(_from_file(layer.file, layer.name, found))
            continue
        beside = like is not None and layer.name in like
        if layer.name in found.dataset or not beside:
            own = read_input(paths, replace(source, var=layer.name, slopes=()), found.along, ())
            parts[layer.name].append(own.first.rename(layer.name).to_dataset())
        parts[layer.name] += [like[[layer.name]]] if like is not None and beside else []
    joined = {name: own[0] if len(own) == 1 else _as_points(own, name, found) for name, own in parts.items()}
    system = {name: found.dataset.variables[name] for name in grid_mappings(found.dataset)}
    joined = {name: one if grid_mappings(one) else one.assign_coords(system) for name, one in joined.items()}
    return {name: replace(found, dataset=one, values=one[name], derivatives={}) for name, one in joined.items()}


def _from_file(path: Path, name: str, found: Input) -> xr.Dataset:
    array, theirs = read_layer(name, path, found)
    if theirs is None or (ours := Projection.of(found.first, found.plane)) is None:
        return array.to_dataset()
    other = replace(found, dataset=array.to_dataset(), values=array, derivatives={}, along=theirs.names)
    return reprojected(other, ours).dataset


def _as_points(parts: Sequence[xr.Dataset], name: str, found: Input) -> xr.Dataset:
    """A value that several of them have at one position counts once."""
    tables = []
    for array in (part[name] for part in parts):
        if not set(found.along) <= set(array.coords) or set(array.dims) - {
            d for n in found.along for d in array[n].dims
        }:
            raise InputError(
                f"{name!r} is in several files, so each must have it along {listed(found.along)} alone. Choose one, as "
                f"in --secondary {name}=FILE."
            )
        columns = {one: array[one].broadcast_like(array).transpose(*array.dims) for one in found.along} | {name: array}
        tables.append(pd.DataFrame({key: np.ravel(one) for key, one in columns.items()}).dropna())
    table = pd.concat(tables).drop_duplicates()
    coords = {one: xr.Variable("point", table[one].to_numpy(), found.first[one].attrs) for one in found.along}
    return xr.Dataset({name: ("point", table[name].to_numpy(), parts[0][name].attrs)}, coords)
