"""The variable of a file that is to be kriged, with its derivatives."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.axes import unwrapped
from fieldblup.geo.checks import with_stated_crs
from fieldblup.geo.frame import SOURCE, Frame
from fieldblup.geo.links import linked
from fieldblup.geo.names import find, match
from fieldblup.geo.roles import is_vertical
from fieldblup.io.observations import axes
from fieldblup.io.options import Reading
from fieldblup.io.positions import with_indices, with_plane
from fieldblup.io.reading import read_chosen
from fieldblup.io.tables.layout import LISTED
from fieldblup.labelled.inputs.channels import Derivative
from fieldblup.linalg.arrays import Array


class SeveralVariables(InputError):
    """A file in which the variable is not plain."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


@dataclass(frozen=True)
class Observed:
    """The chosen variable and its derivatives. `dataset` also holds the bounds, covariates and mask of the file."""

    path: Path
    """The file, or the first of a series."""
    dataset: xr.Dataset
    values: xr.DataArray | None
    derivatives: dict[Derivative, xr.DataArray]
    along: tuple[str, ...]
    reading: Reading
    heights: tuple[str, ...] = ()
    """The variables that were not chosen and may say how far up or down a value is."""

    @property
    def arrays(self) -> list[xr.DataArray]:
        derivatives = list(self.derivatives.values())
        return derivatives if self.values is None else [self.values, *derivatives]

    @property
    def first(self) -> xr.DataArray:
        """The values, or a derivative if none were observed."""
        return self.arrays[0]

    @property
    def frame(self) -> Frame:
        return Frame(self.first, self.along)

    def with_coords(self, coords: Mapping[str, xr.Variable]) -> Observed:
        """The same, with more coordinates on each array that has their dimensions."""

        def extended(array: xr.DataArray) -> xr.DataArray:
            return array.assign_coords({name: at for name, at in coords.items() if set(at.dims) <= set(array.dims)})

        derivatives = {order: extended(array) for order, array in self.derivatives.items()}
        return replace(self, values=None if self.values is None else extended(self.values), derivatives=derivatives)

    def cell_bounds(self, name: str) -> Array:
        """A coordinate's CF bounds, or else edges halfway between its values."""
        coord = self.dataset[name]
        if coord.encoding.get("bounds") in self.dataset.variables:
            return np.asarray(self.dataset[coord.encoding["bounds"]])
        if coord.ndim != 1 or coord.size < 2:
            raise InputError(
                f"Cannot tell the cells along {name!r}: it needs CF bounds, or at least two values in a row."
            )
        at = unwrapped(coord)
        halves = np.diff(at) / 2
        return np.concatenate([at[:1] - halves[:1], at[:-1] + halves, at[-1:] + halves[-1:]])


@dataclass
class _Chooser:
    """Picks the variables once it is shown what a file holds, and notes what else it saw there."""

    path: Path
    reading: Reading
    derivatives: Sequence[str]
    extras: Sequence[str]
    default_along: tuple[str, ...] = ()
    heights: list[str] = field(default_factory=list)

    def __call__(self, dataset: xr.Dataset) -> list[str]:
        for name in dataset:
            if is_vertical(xr.DataArray(name=name, attrs=dataset.variables[name].attrs)):
                self.heights.append(str(name))
        others = [*self.derivatives, *(name for name in self.extras if find(name, dataset.variables))]
        names = [*_field_names(dataset, _variable(self.reading), others, self.path), *others]
        first = find(names[0], dataset)
        if first is not None and dataset.variables[first].dtype.kind in "iufb":
            if not self.reading.along:
                chosen = axes.chosen_along(dataset, first, self.path)
                self.default_along = tuple(dict.fromkeys([*self.reading.also_along, *chosen]))
            axes.warn_of_pooling(dataset, first, self.reading.along or self.default_along, names)
        return names


def read_observed(
    paths: Sequence[Path], reading: Reading, derivatives: Mapping[str, Derivative], extras: Sequence[str] = ()
) -> Observed:
    """Read the variable, the variables that hold its `derivatives`, and those of `extras` that the file has."""
    path = paths[0]
    variable = _variable(reading)
    chooser = _Chooser(path, reading, list(derivatives), extras)
    dataset = read_chosen(paths, reading, chooser).drop_vars(LISTED, errors="ignore")
    if unlabelled := [name for name in chooser.default_along if name in dataset.dims and name not in dataset.coords]:
        dataset = with_plane(with_indices(dataset, unlabelled), unlabelled[::-1], is_map=True)
        if reading.crs is not None:
            dataset = with_stated_crs(dataset, reading.crs, path)
    name_source(dataset, path)

    values = None
    by_order = {}
    for name, array in dataset.items():
        order = derivatives.get(str(name)) or str(array.attrs.get("derivative", "")).split()
        if order and name != variable:
            by_order[tuple(match(along, array.coords, "coordinate", path) for along in order)] = array
        elif name not in extras or name == variable:
            values = array
    if values is None and not by_order:
        raise InputError(f"{path} has no values in {variable or 'any variable'!r}. Choose others with --var.")
    heights = tuple(name for name in chooser.heights if not find(name, dataset.variables))
    observed = Observed(path, dataset, values, by_order, reading.along or chooser.default_along, reading, heights)
    _check_values(observed)
    return observed


def name_source(dataset: xr.Dataset, path: Path) -> None:
    """Let messages call a file's contents by the name that the caller gave it."""
    dataset.encoding[SOURCE] = str(path)
    for name in dataset.data_vars:
        dataset.variables[name].encoding[SOURCE] = str(path)


def _variable(reading: Reading) -> str | None:
    return reading.variables[0] if reading.variables else None


def _field_names(dataset: xr.Dataset, variable: str | None, others: list[str], path: Path) -> list[str]:
    """The variable of values, and those marked as derivatives if they can only belong to it."""
    taken: set[Hashable] = {find(name, dataset) for name in others}
    ancillary = {name for held in dataset.data_vars.variables.values() for name in linked(held, "ancillary_variables")}
    free = {str(name): held for name, held in dataset.data_vars.variables.items() if name not in taken}
    marked = [name for name, held in free.items() if held.attrs.get("derivative") and name not in ancillary]

    likely = [name for name, held in free.items() if held.ndim and not held.attrs.get("derivative")]
    likely = [name for name in likely if free[name].dtype.kind in "iuf"] or likely
    likely = [name for name in likely if not _is_empty_column(free[name]) or name == variable] or likely
    likely = [name for name in likely if axes.is_measured(name) or name == variable] or likely
    likely = [name for name in likely if name not in ancillary]

    if variable is not None:
        return [variable, *marked] if likely == [find(variable, dataset)] else [variable]
    if len(likely) > 1 or not (likely or marked or others):
        raise SeveralVariables(f"Choose the variable of {path} with --var. It has {listed(likely)}.", likely)
    return likely + marked


def _is_empty_column(variable: xr.Variable) -> bool:
    return variable._in_memory and not variable.count()


def _check_values(observed: Observed) -> None:
    first = observed.first
    if first.dtype.kind not in "iufb":
        raise InputError(f"{first.name!r} in {observed.path} holds no numbers. Choose another variable with --var.")
    if apart := [name for name in observed.along if name not in first.coords and name not in first.dims]:
        raise InputError(
            f"{first.name!r} in {observed.path} lies along {listed(first.dims)}, and {listed(apart)} along "
            "other dimensions. Give each value its position, or choose others with --var and --along."
        )
