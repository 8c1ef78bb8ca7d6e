"""The variables that `--covariate`, `--category`, `--mask` and `--secondary` name, read from where they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from fieldblup.calls.layers import layers_of
from fieldblup.cli.options import Source
from fieldblup.errors import InputError
from fieldblup.io.drivers.regions import read_regions
from fieldblup.io.observations.beside import as_classes, holds_regions, read_layer, without_repeated_slices
from fieldblup.io.observations.chosen import Observed, read_observed
from fieldblup.labelled.inputs.pooling import joined
from fieldblup.labelled.model import Model
from fieldblup.model.kernels.coregional import variables_of
from fieldblup.model.trend import Covariate


@dataclass(frozen=True)
class Layer:
    """A variable, and the file that it is in if one is named."""

    name: str
    file: Path | None = None
    classes: bool = False

    @classmethod
    def parse(cls, text: str, classes: bool = False) -> Layer:
        """From `NAME` or `NAME=FILE`."""
        name, _, file = text.partition("=")
        return cls(name.strip(), Path(file) if file else None, classes)

    @classmethod
    def mask(cls, text: str) -> Layer:
        """From `NAME`, `FILE` or `NAME=FILE`."""
        return cls("mask", Path(text)) if Path(text).exists() else cls.parse(text)

    def cleaned(self, array: xr.DataArray, observed: Observed) -> xr.DataArray:
        array = without_repeated_slices(array, observed.along)
        return as_classes(array) if self.classes else array


def covariate_layers(source: Source, model: Model | None) -> list[Layer]:
    """Those of the options, and those that a given model's trend names."""
    layers = [Layer.parse(text) for text in source.covariates]
    layers += [Layer.parse(text, classes=True) for text in source.categories]
    named = {layer.name: layer for layer in layers}
    if model is None:
        return list(named.values())
    layers = []
    for term in layers_of(list(named), model):
        layer = named.get(term.name, Layer(term.name))
        layers.append(replace(layer, classes=layer.classes or term.categorical))
    return layers


def read_covariates(
    layers: Sequence[Layer], observed: Observed, like: xr.Dataset | None
) -> tuple[Observed, xr.Dataset | None, dict[Covariate, xr.DataArray | None]]:
    """The observations and the targets with the covariates that they hold, and the rasters of the others."""
    rasters: dict[Covariate, xr.DataArray | None] = {}
    for layer in layers:
        raster = None
        if layer.file is not None:
            raster = layer.cleaned(read_layer(layer.name, layer.file, observed), observed)
        elif layer.name in observed.dataset:
            column = layer.cleaned(observed.dataset[layer.name], observed)
            if set(column.dims) <= set(observed.first.dims):
                observed = observed.with_coords({layer.name: column.variable})
            else:
                raster = column
        if like is not None and layer.name in like:
            at_targets = layer.cleaned(like[layer.name], observed).variable
            like = like.drop_vars(layer.name)
            if layer.file is None:
                like[layer.name] = at_targets
        rasters[Covariate(layer.name, layer.classes)] = raster
    return observed, like, rasters


def read_mask(layer: Layer, observed: Observed, like: xr.Dataset | None) -> object:
    """Polygons, or where a variable is neither 0 nor a gap."""
    if layer.file is not None and holds_regions(layer.file):
        return read_regions(layer.file)
    if layer.file is not None:
        values = read_layer(layer.name, layer.file, observed)
    elif like is not None and layer.name in like:
        values = like[layer.name]
    elif layer.name in observed.dataset:
        values = observed.dataset[layer.name]
    else:
        raise InputError(f"Neither {observed.path} nor a --like file has {layer.name!r}. Give {layer.name}=FILE.")
    values = layer.cleaned(values, observed)
    return values.copy(data=(values.notnull() & (values != 0)).data)


def secondary_layers(source: Source, model: Model | None) -> list[Layer]:
    """Those of the options. A model's further variables are looked for in the input."""
    layers = [Layer.parse(text) for text in source.secondary]
    variables = None if model is None else variables_of(model.kernel)
    if variables is None:
        return layers
    named = {layer.name for layer in layers}
    unnamed = [str(label) for label in variables.labels if str(label) not in named]
    if unnamed:
        unnamed.remove(source.var if source.var in unnamed else unnamed[0])
    return layers + [Layer(label) for label in unnamed]


def read_secondary(
    layers: Sequence[Layer], paths: Sequence[Path], source: Source, observed: Observed, like: xr.Dataset | None
) -> dict[str, xr.DataArray]:
    """Each variable from its own files, or else from the input and from a file of targets in the same system."""
    frame = observed.frame
    if like is not None and frame.foreign_system(like) is not None:
        like = None
    sources: dict[str, list[xr.DataArray]] = {layer.name: [] for layer in layers}
    for layer in layers:
        if layer.file is not None:
            sources[layer.name].append(read_layer(layer.name, layer.file, observed))
            continue
        at_targets = like[layer.name] if like is not None and layer.name in like else None
        if layer.name in observed.dataset or at_targets is None:
            reading = replace(source, var=layer.name).reading(observed.along)
            sources[layer.name].append(read_observed(paths, reading, {}).first.rename(layer.name))
        if at_targets is not None:
            sources[layer.name].append(at_targets)

    secondary = {}
    for name, arrays in sources.items():
        if len(arrays) > 1:
            arrays = [joined([frame.taken_in(array, name) for array in arrays], observed.along)]
        secondary[name] = arrays[0]
    return secondary
