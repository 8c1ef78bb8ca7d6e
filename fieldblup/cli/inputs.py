"""The observations that a command works on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
import xarray as xr

from fieldblup.cli import axes
from fieldblup.cli.options import Source, split
from fieldblup.errors import InputError, listed
from fieldblup.geo.axes import unwrapped
from fieldblup.geo.crs import with_stated_crs
from fieldblup.geo.links import linked
from fieldblup.geo.names import find, match
from fieldblup.geo.roles import horizontal, is_vertical
from fieldblup.io.options import Reading
from fieldblup.io.positions import with_indices, with_plane
from fieldblup.io.reading import read_chosen
from fieldblup.io.tables.layout import LISTED


class SeveralVariables(InputError):
    """A file in which the variable is not plain."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


@dataclass(frozen=True)
class Input:
    """The chosen variable and its derivatives. `dataset` also holds the bounds, covariates and mask of the file."""

    path: Path
    """The file, or the first of a series."""
    dataset: xr.Dataset
    values: xr.DataArray | None
    derivatives: dict[tuple[str, ...], xr.DataArray]
    along: tuple[str, ...]
    reading: Reading
    heights: tuple[str, ...] = ()
    """The variables that were not chosen and may say how far up or down a value is."""

    @property
    def first(self) -> xr.DataArray:
        """The values, or a derivative if none were observed."""
        return next(iter(self.derivatives.values())) if self.values is None else self.values

    @property
    def dims(self) -> list[str]:
        """The dimensions that the coordinates of the field lie along."""
        return [str(dim) for dim in self.first.dims if any(dim in self.first[name].dims for name in self.along)]

    @property
    def plane(self) -> tuple[str, str] | None:
        """The northward and the eastward coordinate, if the field lies along both."""
        return horizontal(self.first.drop_vars([name for name in self.first.coords if name not in self.along]))

    def beside_plane(self) -> "Input":
        """As if the field lay along its other coordinates alone."""
        return replace(self, along=tuple(name for name in self.along if name not in (self.plane or ())))

    def on(self, dataset: xr.Dataset, along: tuple[str, ...]) -> "Input":
        """The same variables of a dataset with other coordinates."""
        derivatives = {order: dataset[array.name] for order, array in self.derivatives.items()}
        values = None if self.values is None else dataset[self.values.name]
        return replace(self, dataset=dataset, values=values, derivatives=derivatives, along=along)

    def with_coords(self, coords: dict[str, xr.Variable]) -> "Input":
        """The same, with more coordinates on each array that has their dimensions."""

        def extended(array: xr.DataArray) -> xr.DataArray:
            return array.assign_coords({key: each for key, each in coords.items() if set(each.dims) <= set(array.dims)})

        derivatives = {order: extended(array) for order, array in self.derivatives.items()}
        return replace(self, values=None if self.values is None else extended(self.values), derivatives=derivatives)


def read_input(
    paths: Sequence[Path], source: Source, along: Sequence[str], extras: Sequence[str], also_along: Sequence[str] = ()
) -> Input:
    """Read the variable, its derivatives, and those of `extras` that the file has. `also_along` joins the default."""
    path, named = paths[0], dict(map(_named_derivative, source.slopes))
    shared = {each.name for each in fields(Reading)} & {each.name for each in fields(Source)} - {"along"}
    reading = Reading(
        variables=(source.var,) if source.var else (),
        along=tuple(along),
        also_along=tuple(also_along),
        x_first=bool(source.along),
        **{name: getattr(source, name) for name in shared},
    )
    vertical: list[str] = []
    default: list[str] = []

    def choose(dataset: xr.Dataset) -> list[str]:
        vertical.extend(
            str(name) for name in dataset if is_vertical(xr.DataArray(name=name, attrs=dataset.variables[name].attrs))
        )
        others = [*named, *(name for name in extras if find(name, dataset.variables))]
        names = [*_field_names(dataset, source.var, others, path), *others]
        first = find(names[0], dataset)
        if first is not None and dataset.variables[first].dtype.kind in "iufb":
            if not along:
                default[:] = dict.fromkeys([*also_along, *axes.chosen_along(dataset, first, path)])
            axes.warn_of_pooling(dataset, first, along or default, names)
        return names

    dataset = read_chosen(paths, reading, choose).drop_vars(LISTED, errors="ignore")
    if bare := [name for name in default if name in dataset.dims and name not in dataset.coords]:
        dataset = with_plane(with_indices(dataset, bare), bare[::-1], is_map=True)
        dataset = dataset if source.crs is None else with_stated_crs(dataset, source.crs, path)
    values, derivatives = None, {}
    for name, array in dataset.items():
        order = named.get(str(name)) or tuple(str(array.attrs.get("derivative", "")).split())
        if order and name != source.var:
            derivatives[tuple(match(each, array.coords, "coordinate", path) for each in order)] = array
        elif name not in extras or name == source.var:
            values = array
    heights = tuple(name for name in vertical if not find(name, dataset.variables))
    found = Input(path, dataset, values, derivatives, tuple(along or default), reading, heights)
    _check_values(found, source)
    return found


def _named_derivative(text: str) -> tuple[str, tuple[str, ...]]:
    order, _, name = text.partition("=")
    if not name or not split(order):
        raise InputError(f"--observed-derivative takes the coordinates and the variable, as in x=dzdx, not {text!r}.")
    return name, split(order)


def _field_names(dataset: xr.Dataset, var: str | None, others: list[str], path: Path) -> list[str]:
    """The variable of values, and those marked as derivatives if they can only belong to it."""
    taken = {find(name, dataset) for name in others}
    held = {str(name): dataset.variables[name] for name in dataset}
    ancillary = {name for each in held.values() for name in linked(each, "ancillary_variables")}
    free = {name: each for name, each in held.items() if name not in taken}
    marked = [name for name, each in free.items() if each.attrs.get("derivative")]
    plain = [name for name, each in free.items() if each.ndim and not each.attrs.get("derivative")]
    numeric = [name for name in plain if held[name].dtype.kind in "iuf"] or plain
    numeric = [name for name in numeric if not _is_empty_column(held[name]) or name == var] or numeric
    numeric = [name for name in numeric if axes.is_measured(name) or name == var] or numeric
    numeric, marked = ([name for name in names if name not in ancillary] for names in (numeric, marked))
    if var is not None:
        return [var, *marked] if numeric == [find(var, dataset)] else [var]
    if len(numeric) > 1 or not (numeric or marked or others):
        raise SeveralVariables(f"Choose the variable of {path} with --var. It has {listed(numeric)}.", numeric)
    return numeric + marked


def _is_empty_column(variable: xr.Variable) -> bool:
    return variable._in_memory and not variable.count()


def _check_values(found: Input, source: Source) -> None:
    if found.values is None and not found.derivatives:
        raise InputError(f"{found.path} has no values in {source.var or 'any variable'!r}. Choose others with --var.")
    if found.first.dtype.kind not in "iufb":
        raise InputError(f"{found.first.name!r} in {found.path} holds no numbers. Choose another variable with --var.")
    if apart := [name for name in found.along if name not in found.first.coords and name not in found.first.dims]:
        raise InputError(
            f"{found.first.name!r} in {found.path} lies along {listed(found.first.dims)}, and {listed(apart)} along "
            "other dimensions. Give each value its position, or choose others with --var and --along."
        )


def read_beside(path: Path, found: Input, names: Sequence[str] | None, **settings: object) -> xr.Dataset:
    """Those of `names` that a second file has. The input's table options apply only if the file needs them."""
    given = found.reading
    plain = Reading(missing=given.missing, **settings)  # type: ignore[arg-type]
    spelt = replace(
        plain, encoding=given.encoding, delimiter=given.delimiter, decimal=given.decimal, dayfirst=given.dayfirst
    )

    def choose(dataset: xr.Dataset) -> list[str] | None:
        return None if names is None else [name for name in names if find(name, dataset.variables)]

    try:
        return read_chosen([path], plain, choose)
    except InputError:
        if spelt == plain:
            raise
        return read_chosen([path], spelt, choose)


def cell_bounds(found: Input, name: str) -> np.ndarray:
    """A coordinate's CF bounds, or else edges halfway between its values."""
    coord = found.dataset[name]
    if coord.encoding.get("bounds") in found.dataset.variables:
        return np.asarray(found.dataset[coord.encoding["bounds"]])
    if coord.ndim != 1 or coord.size < 2:
        raise InputError(f"Cannot tell the cells along {name!r}: it needs CF bounds, or at least two values in a row.")
    at = unwrapped(coord)
    halves = np.diff(at) / 2
    return np.concatenate([at[:1] - halves[:1], at[:-1] + halves, at[-1:] + halves[-1:]])
