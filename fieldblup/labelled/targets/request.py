"""What the caller asks for, as arrays for the engine and labels for the result."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import refusals
from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.geometries import are_geometries
from fieldblup.kriging.regions import transformed_cells
from fieldblup.labelled.inputs.channels import derivative_key, matched, spread
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.support import AREA_NOTE, cells_around
from fieldblup.labelled.options import Predicting
from fieldblup.labelled.targets.along import as_target, names_in, unused
from fieldblup.labelled.targets.answers import GIVEN_NOISE, KEPT, KEPT_NOISE, NOISE, WHERE, Answerer, Role
from fieldblup.labelled.targets.arrays import as_variable, decoded_labels
from fieldblup.labelled.targets.distances import distance_limit, spacings
from fieldblup.labelled.targets.outputs import outputs_for
from fieldblup.labelled.targets.regions import geometries_on
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Stationary
from fieldblup.model.noise import by_channel
from fieldblup.model.several_transforms import Several
from fieldblup.model.transforms import Identity
from fieldblup.refusals import Feature

if TYPE_CHECKING:
    import dask.array

_FAR_EXTENTS = 3
_FAR_LENGTHS = 10
"""Targets beyond both so many extents of the data and so many lengths of the kernel learn nothing from the data."""


class Request:
    """Targets in the field's own system, read as `xarray.interp` reads them.

    The `arrays` have the batch's dimensions, and then `dims`.
    """

    def __init__(
        self,
        layout: Layout,
        target: object,
        coords: Mapping[str, object],
        options: Predicting = Predicting(),
        keep: bool = False,
    ) -> None:
        """With `keep`, the targets are the data's own cells, and those that were observed keep their values."""
        self.layout = layout
        self.derivative = derivative_key(options.derivative, layout.names)
        if self.derivative:
            layout.refuse(Feature.DERIVATIVE)
        orders = {name: self.derivative.count(name) for name in layout.names}
        self.answerer = Answerer(orders, outputs_for(options, layout.model), layout.transform, bool(layout.model.scale))
        self.cells: dict[str, Array] = {}
        """The bounds along each coordinate whose targets are cells."""
        self.notes: list[str] = []
        self.coords: dict[Hashable, xr.Variable] = {}
        self.sizes: dict[Hashable, int] = dict(zip(layout.batch_dims, layout.batch_shape, strict=True))
        self.chunks: dict[Hashable, tuple[int, ...]] = {}
        """The chunks of the caller's target."""
        self._variables: dict[Role, xr.Variable] = {}
        self._observed_dims: set[Hashable] = set(layout.batch_dims)
        """The data's dimensions that the result has too."""

        self._given = self._collect(target, coords)
        self.result_dims = self._place()
        self.dims = [dim for dim in self.result_dims if dim not in layout.batch_dims]
        self._carry_coords()
        self._check_aligned()
        self._add_covariates()
        self._narrow_transform()
        self._take(options)
        if keep:
            self._variables[KEPT] = layout.template.variable.to_base_variable()
            self._variables[KEPT_NOISE] = self.beside(self._model_noise(()), "`noise`")
        if self.cells and not isinstance(self.answerer.transform, Identity):
            self._divide_cells()
        self._check_output_dims()

        for variable in self._variables.values():
            self.chunks = {**variable.chunksizes, **self.chunks}
        self.all_dims = (*layout.batch_dims, *(self.dims or [None]))
        """A scalar target still gets one dimension, since the engine's arrays need one."""
        self.arrays = {role: spread(variable, self.all_dims) for role, variable in self._variables.items()}
        self.sites = self._sites()
        """The targets, unless their positions are chunked."""
        if self.sites is not None:
            layout.problem.kernel.check(self.sites)  # now, and not in the tiles of a lazy result
            self._warn_if_far(self.sites)

    def _collect(self, given_target: object, coords: Mapping[str, object]) -> dict[str, object]:
        """What the target and the keywords give for the model's coordinates and covariates."""
        known = [*self.layout.names, *self.layout.covariates]
        target = as_target(given_target, self.layout.template)
        if isinstance(target, xr.DataArray | xr.Dataset):
            self._inspect(target, coords, known)
            target = {name: target[name] for name in names_in(target) if name in known}
        given = {**target, **coords}
        if unknown := [name for name in given if name not in known]:
            message = f"Cannot predict along {listed(unknown)}: the model's coordinates are {listed(known)}."
            if unknown[0] in self.sizes:
                message += " A batch dimension cannot be predicted along: select from the result."
            raise InputError(message)
        return given

    def _inspect(self, target: xr.DataArray | xr.Dataset, coords: Mapping[str, object], known: list[str]) -> None:
        """Take an object's chunks, and say what of it is not used."""
        layout = self.layout
        present = names_in(target)
        if not any(name in present or name in coords for name in layout.names):
            raise InputError(
                f"The target has none of the coordinates {listed(layout.names)}; it has {listed(present)}."
            )
        arrays = [target] if isinstance(target, xr.DataArray) else target.data_vars.values()
        for array in arrays:
            self.chunks |= {dim: chunks for dim, chunks in array.variable.chunksizes.items() if dim not in coords}
        for caution in unused(layout.template, target, known, layout.batch_dims):
            self.notes.append(caution)
            warn(caution)

    def _place(self) -> list[Hashable]:
        """Work out each coordinate's positions and labels. The result's dimensions follow the order of the data's."""
        layout = self.layout
        template = layout.template
        rank: dict[Hashable, int] = {}
        names = [name for name in dict.fromkeys([*self._given, *layout.names]) if name in layout.names]
        for name in names:
            labels = self._asked(name, self._given[name]) if name in self._given else self._observed(name)
            self.coords[name] = labels
            for dim, size in labels.sizes.items():
                if self.sizes.setdefault(dim, size) != size:
                    raise InputError(f"The targets disagree on the length of {dim!r}: {self.sizes[dim]} and {size}.")
                replaced = [dim] if dim in template.dims else set(template[name].dims) - set(layout.batch_dims)
                rank[dim] = min([rank.get(dim, template.ndim), *map(template.dims.index, replaced)])
        for dim in layout.batch_dims:
            rank.setdefault(dim, template.dims.index(dim))
        return sorted(rank, key=rank.__getitem__)

    def _carry_coords(self) -> None:
        """Keep the data's coordinates along what did not move, and those that came with the targets."""
        carried = {
            name: coord
            for name, coord in self.layout.template.coords.variables.items()
            if set(coord.dims) <= self._observed_dims and name not in self._given
        }
        self.coords = {**carried, **self.coords}
        for array in self._given.values():
            if isinstance(array, xr.DataArray):
                for name, coord in array.coords.variables.items():
                    if coord.ndim and set(coord.dims) <= set(self.dims):
                        self.coords.setdefault(name, coord)

    def _check_aligned(self) -> None:
        indexes = self._indexes
        for name in self.layout.names:
            array = self._given.get(name)
            if not isinstance(array, xr.DataArray):
                continue
            for dim, index in array.indexes.items():
                is_relabelled = dim == name or (dim in self.layout.names and dim in self._given)
                if not is_relabelled and dim in indexes and not index.equals(indexes[dim]):
                    raise InputError(f"The target {name!r} has other labels along {dim!r} than the rest. Align them.")

    def _check_output_dims(self) -> None:
        for output in self.answerer.outputs:
            if output.dim is not None and (output.dim in self.sizes or output.dim in self.coords):
                raise InputError(
                    f"The data or the targets already have {output.dim!r}, which the result needs. Rename it."
                )

    @property
    def _indexes(self) -> dict[Hashable, pd.Index]:
        eager = {name: coord for name, coord in self.coords.items() if coord.chunks is None}
        return {name: coord.to_index() for name, coord in eager.items() if coord.dims == (name,)}

    def _observed(self, name: str) -> xr.Variable:
        """The labels of a coordinate that keeps its observed points or cells."""
        layout = self.layout
        scale = layout.scales[name]
        labels = layout.template[name].variable
        self._observed_dims |= set(labels.dims)
        cells = layout.supports[layout.derivative].get(name)
        if not isinstance(cells, Cells):
            self._variables["at", name] = xr.Variable(labels.dims, scale.positions(labels))
            return labels
        functional = layout.sites[0][name]
        self._variables["at", name] = xr.Variable(labels.dims, functional.at.ravel())
        self._variables["width", name] = xr.Variable(labels.dims, functional.width.ravel())
        ascending_cells = np.argsort(scale.positions(scale.centres(cells)), kind="stable")
        rank_of_value = np.argsort(np.argsort(functional.at.ravel(), kind="stable"))
        self.cells[name] = scale.labels(cells.bounds)[ascending_cells[rank_of_value]]
        return labels

    def _asked(self, name: str, given: object) -> xr.Variable:
        """The labels of a coordinate that the caller gave."""
        if name not in self.layout.places and isinstance(given, Interval | Cells):
            raise InputError(f"{name!r} lists variables, so there are no cells along it. Name one, or several.")
        if isinstance(given, Cells):
            return self._asked_cells(name, given)
        scale = self.layout.scales[name]
        labels = decoded_labels(name, as_variable(given, name, (name,)))
        if labels.chunks is not None:
            positions = labels.data.map_blocks(scale.positions, meta=np.empty((0,) * labels.ndim))
        else:
            labels = xr.Variable(labels.dims, scale.labels(labels), labels.attrs)
            positions = scale.positions(labels.values)
        self._variables["at", name] = xr.Variable(labels.dims, positions)
        return labels

    def _asked_cells(self, name: str, cells: Cells) -> xr.Variable:
        scale = self.layout.scales[name]
        self.cells[name] = scale.labels(cells.bounds)
        self.layout.check_cells(name, cells)
        if cells.area:
            self.notes.append(AREA_NOTE)
        labels = xr.Variable(name, scale.centres(cells))
        at, width = cells_around(scale, scale.positions(labels.values), cells)
        self._variables["at", name] = xr.Variable(name, at)
        self._variables["width", name] = xr.Variable(name, width)
        return labels

    def _add_covariates(self) -> None:
        for name, scale in self.layout.covariates.items():
            observed = self.layout.template[name].variable
            if name in self._given:
                values = decoded_labels(name, self.beside(self._given[name], f"The covariate {name!r}"))
                self.coords[name] = values
            elif set(observed.dims) <= self._unmoved_dims:
                values = observed
            else:
                raise InputError(
                    f"The trend needs the covariate {name!r} at the targets. Pass it as {name}=, or in `target`."
                )
            self._variables["covariate", name] = scale.codes(values)

    @property
    def _unmoved_dims(self) -> set[Hashable]:
        """The data's dimensions along which no coordinate has new positions."""
        layout = self.layout
        moved = {dim for name in layout.names if name in self._given for dim in layout.template[name].dims}
        return self._observed_dims - (moved - set(layout.batch_dims))

    def _narrow_transform(self) -> None:
        """Of several transforms, one will do if the variables that are asked for share it."""
        transform = self.layout.transform
        if isinstance(transform, Several):
            asked = transform.of(self._variables["at", transform.variables.name].values)
            if not isinstance(asked, Several):
                self.answerer = replace(self.answerer, transform=asked)

    def _take(self, options: Predicting) -> None:
        """The options that say which targets are wanted, and what their error includes."""
        if options.where is not None:
            self._variables[WHERE] = self._mask(options.where)
        if self.answerer.needs_error and options.include_noise is not None:
            if not isinstance(options.include_noise, bool | np.bool_):
                self._variables[GIVEN_NOISE] = self._given_noise(options.include_noise)
            elif options.include_noise:
                self._variables[NOISE] = self._new_noise()
        if options.max_distance is not None:
            metric, distance, note = distance_limit(self.layout, options.max_distance)
            self.answerer = replace(self.answerer, max_distance=(metric, distance))
            self.notes.append(note)

    def _divide_cells(self) -> None:
        """Under a transform, a cell's mean comes from points within it."""
        layout = self.layout
        has_noise = NOISE in self._variables or GIVEN_NOISE in self._variables
        wanted = refusals.present({Feature.NOISE_OF_CELLS: has_noise, Feature.CELLS_OF_SEVERAL: layout.variables})
        layout.refuse(Feature.CELLS, *wanted)
        widths = {name: float(self._variables["width", name].values.max(initial=0.0)) for name in self.cells}
        self.answerer = replace(self.answerer, divisions=transformed_cells.divisions(widths, spacings(layout)))

    def beside(self, given: object, what: str) -> xr.Variable:
        """An array that goes with the targets, on their labels."""
        if not isinstance(given, xr.DataArray):
            is_one_slice = isinstance(given, tuple) or np.ndim(given) == len(self.dims)  # type: ignore[arg-type]
            dims = self.dims if is_one_slice else self.result_dims
            given = xr.DataArray(as_variable(given, what, tuple(dims)))
        return matched(given, self.sizes, self._indexes, what)

    def _mask(self, where: object) -> xr.Variable:
        if are_geometries(where):
            geometries = geometries_on(where, self.layout)
            self.notes += geometries.notes
            inside = geometries.contain(*(self._variables["at", name] for name in geometries.plane))
            if inside.size and inside.chunks is None and not inside.any():
                warn("No target lies inside the polygons of `where`. Check the reference systems of both.")
            return inside
        mask = self.beside(where, "`where`")
        if mask.dtype != bool:
            raise InputError(f"`where` must be boolean, not {mask.dtype}. Compare it with something, as in mask == 1.")
        return mask

    def _model_noise(self, derivative: tuple[str, ...]) -> object:
        """The model's noise, for the variables that are asked for."""
        noise = by_channel(self.layout.model.noise).get(derivative, 0.0)
        variables = self.layout.variables
        if variables is None or not isinstance(noise, xr.DataArray) or variables.name not in noise.dims:
            return noise
        if variables.name in noise.indexes:
            noise = noise.sel({variables.name: list(variables.labels)}).drop_vars(variables.name)
        return noise.isel({variables.name: self._variables["at", variables.name].astype(int)})

    def _given_noise(self, variance: object) -> xr.Variable:
        noise = self.beside(variance, "`include_noise`")
        if noise.dtype.kind not in "iuf" or (noise.chunks is None and not (noise.values >= 0).all()):
            raise InputError("`include_noise` is True, or the variance of a new measurement; a number of 0 or more.")
        return noise

    def _new_noise(self) -> xr.Variable:
        """The variance of a new measurement, by the model."""
        noise = self._model_noise(self.derivative)
        known_dims = self._unmoved_dims
        if self.layout.variables:
            known_dims |= set(self.coords[self.layout.variables.name].dims)
        if isinstance(noise, xr.DataArray) and not set(noise.dims) <= known_dims:
            raise InputError(
                "The noise differs between observations, so that of a new one is unknown. Give its variance as "
                "`include_noise`, instead of True."
            )
        return self.beside(noise, "`noise`") * self.layout.time_factor(self.derivative) ** 2

    def _sites(self) -> Sites | None:
        geometry = {role: array for role, array in self.arrays.items() if role[0] in ("at", "width")}
        eager = {role: array for role, array in geometry.items() if isinstance(array, np.ndarray)}
        for name in self.layout.names:
            if ("at", name) not in eager or not np.isfinite(eager["at", name]).any():
                return None
        return self.answerer.sites(eager)[0]

    def _warn_if_far(self, target: Sites) -> None:
        """Targets that are all far away are likely to be in another frame."""
        layout = self.layout
        for name in layout.names:
            factors = [factor for factor in layout.problem.kernel.factors if name in factor.names and not factor.white]
            if not all(isinstance(factor, Stationary) and not factor.wraps for factor in factors):
                continue
            low = min(sites[name].low.min() for sites in layout.sites)
            high = max(sites[name].high.max() for sites in layout.sites)
            far = max([_FAR_EXTENTS * (high - low), *(_FAR_LENGTHS * factor.length_along(name) for factor in factors)])
            if ((target[name].high < low - far) | (target[name].low > high + far)).all():
                warn(
                    f"All targets lie far outside the data along {name!r}, so the prediction is the trend alone. "
                    "Check that both are in the same units and frame (degrees against metres?)."
                )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.get(dim, 1) for dim in self.all_dims)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def labelled(self, arrays: Mapping[str, Array | dask.array.Array]) -> xr.Dataset:
        """The outputs over `all_dims`, on the caller's labels and in the data's order of dimensions."""
        dims = [*self.layout.batch_dims, *self.dims]
        variables = {}
        for output in self.answerer.outputs:
            array = arrays[output.name]
            if not self.dims:  # the dimension of a scalar target goes again
                array = array.squeeze(len(dims))
            variables[output.name] = xr.Variable([*dims, *output.dims], array).transpose(*self.result_dims, ...)
        stacked = {name: coord for name, coord in self.coords.items() if _is_stacked(name, coord)}
        coords = {name: _detached(name, coord) for name, coord in self.coords.items() if name not in stacked}
        for output in self.answerer.outputs:
            if output.dim is not None:
                coords[output.dim] = xr.Variable(output.dim, list(output.levels))
        result = xr.Dataset(variables, coords)
        if stacked:
            result = result.set_index({name: tuple(coord.to_index().names) for name, coord in stacked.items()})
        return result


def _is_stacked(name: Hashable, coord: xr.Variable) -> bool:
    return coord.dims == (name,) and coord.dtype == object and isinstance(coord.to_index(), pd.MultiIndex)


def _detached(name: Hashable, coord: xr.Variable) -> xr.Variable:
    """A coordinate that the caller may change without changing the field. An index or a lazy array is safe."""
    if coord.dims == (name,) or coord.chunks is not None:
        return coord
    return xr.Variable(coord.dims, coord.values.copy(), coord.attrs)


def flat_targets(request: Request) -> tuple[Sites, Array]:
    """The wanted targets of a request that is the same for all slices, and where they are in it."""
    batch_dims = request.layout.batch_dims
    arrays = {role: np.asarray(array) for role, array in request.arrays.items()}
    if any(size > 1 for array in arrays.values() for size in array.shape[: len(batch_dims)]):
        raise InputError(f"The targets vary along {listed(batch_dims)}. Select those of one slice.")
    target, where = request.answerer.sites(arrays)
    one_slice = (*(1 for _ in batch_dims), *request.shape[len(batch_dims) :])
    wanted = np.broadcast_to(True if where is None else where, one_slice)
    if not wanted.any():
        raise InputError("There is no target: each is masked, or has a NaN coordinate or covariate.")
    target = target.take(wanted, wanted.shape)
    request.layout.problem.kernel.check(target)
    return target, wanted
