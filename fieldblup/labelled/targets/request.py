"""What the caller asks for, as arrays for the engine and labels for the result."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.kriging.regions import transformed_cells
from fieldblup.labelled.inputs.channels import derivative_key, matched, spread
from fieldblup.labelled.inputs.decoding import decoded_file
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.support import AREA_NOTE, cell_probe
from fieldblup.labelled.inputs.transforming import check_mean, refuse
from fieldblup.labelled.targets.along import as_target, names_in, unused
from fieldblup.labelled.targets.answers import GIVEN_NOISE, KEPT, KEPT_NOISE, NOISE, WHERE, Role, Targets
from fieldblup.labelled.targets.geometries import Geometries, are_geometries
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR, Output
from fieldblup.labelled.targets.reach import reach_of, spacings
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Stationary
from fieldblup.model.noise import by_channel
from fieldblup.model.several_transforms import Several
from fieldblup.model.transforms import Identity


class Request:
    """Targets, read as `xarray.interp` reads them. The arrays have the batch's dimensions, then `dims`."""

    def __init__(
        self,
        layout: Layout,
        target: Any,
        coords: Mapping[str, Any],
        derivative: Any = (),
        outputs: tuple[Output, ...] = (PREDICTION, STANDARD_ERROR),
        include_noise: Any = False,
        where: Any = None,
        max_distance: Any = None,
        keep: bool = False,
    ) -> None:
        """With `keep`, the targets are the data's own cells, and those that were observed keep their values."""
        self.layout, self.derivative = layout, derivative_key(derivative, layout.names)
        orders = {name: self.derivative.count(name) for name in layout.names}
        self.targets = Targets(orders, outputs, layout.transform, bool(layout.model.scale))
        if self.derivative:
            refuse(layout.model, "A derivative", "Predict with transform=None, or take differences of realisations.")
        self.cells: dict[str, Array] = {}
        self.notes: list[str] = []
        self.coords: dict[Hashable, xr.Variable] = {}
        self.sizes: dict[Hashable, int] = dict(zip(layout.batch_dims, layout.batch_shape, strict=True))
        self.chunks: dict[Hashable, tuple[int, ...]] = {}
        """The chunks of the caller's target."""
        self._variables: dict[Role, xr.Variable] = {}
        self._kept: set[Hashable] = set(layout.batch_dims)
        self._given = self._collect(target, coords)
        self._place()
        self._add_covariates()
        if isinstance(several := layout.transform, Several):
            own = several.of(self._variables["at", several.variables.name].values)
            self.targets = replace(self.targets, transform=several if isinstance(own, Several) else own)
        if where is not None:
            self._variables[WHERE] = self._mask(where)
        if self.targets.needs_error and include_noise is not False and include_noise is not None:
            self._variables[NOISE if isinstance(include_noise, bool | np.bool_) else GIVEN_NOISE] = self._noise(
                include_noise
            )
        if keep:
            self._variables[KEPT] = layout.template.variable.to_base_variable()
            self._variables[KEPT_NOISE] = self.beside(self._own_noise(()), "`noise`")
        if max_distance is not None:
            metric, distance, note = reach_of(layout, max_distance)
            self.targets = replace(self.targets, reach=(metric, distance))
            self.notes.append(note)
        if self.cells and not isinstance(self.targets.transform, Identity):
            self._divide_cells()
        if taken := [dim for output in outputs for dim in output.dims if dim in self.sizes or dim in self.coords]:
            raise InputError(f"The data or the targets already have {taken[0]!r}, which the result needs. Rename it.")
        for variable in self._variables.values():
            self.chunks = {**variable.chunksizes, **self.chunks}
        # A scalar target still gets one dimension, since the engine's arrays need one.
        self.all_dims = (*layout.batch_dims, *(self.dims or [None]))
        self.arrays = {role: spread(variable, self.all_dims) for role, variable in self._variables.items()}
        self.sites = self._sites()
        """The targets, unless their positions are chunked."""
        self._check()

    def _divide_cells(self) -> None:
        layout = self.layout
        if NOISE in self._variables or GIVEN_NOISE in self._variables:
            refuse(layout.model, "`include_noise` for cell means", "The noise is that of a transformed point.")
        if layout.variables:
            refuse(layout.model, "A cell mean of one of several variables", "Average realisations instead.")
        check_mean(layout.model, layout.transform, "Cell means")
        widths = {name: float(self._variables["width", name].values.max(initial=0.0)) for name in self.cells}
        self.targets = replace(self.targets, divisions=transformed_cells.divisions(widths, spacings(layout)))

    def _collect(self, target: Any, coords: Mapping[str, Any]) -> dict[str, Any]:
        known = [*self.layout.names, *self.layout.covariates]
        target = as_target(target, self.layout.template)
        if isinstance(target, xr.DataArray | xr.Dataset):
            present = names_in(target)
            if not any(name in present or name in coords for name in self.layout.names):
                raise InputError(
                    f"The target has none of the coordinates {listed(self.layout.names)}; it has {listed(present)}."
                )
            for array in [target] if isinstance(target, xr.DataArray) else target.data_vars.values():
                self.chunks |= {dim: chunks for dim, chunks in array.variable.chunksizes.items() if dim not in coords}
            for caution in unused(self.layout.template, target, known, self.layout.batch_dims):
                self.notes.append(caution)
                warn(caution)
            target = {name: target[name] for name in present if name in known}
        given = {**target, **coords}
        if unknown := [name for name in given if name not in known]:
            batch = " A batch dimension cannot be predicted along: select from the result." * (unknown[0] in self.sizes)
            raise InputError(
                f"Cannot predict along {listed(unknown)}: the model's coordinates are {listed(known)}.{batch}"
            )
        return given

    def _place(self) -> None:
        """Work out each coordinate's positions and labels, and the order of the dimensions."""
        layout, template = self.layout, self.layout.template
        rank: dict[Hashable, int] = {}
        for name in [name for name in dict.fromkeys([*self._given, *layout.names]) if name in layout.names]:
            labels = self._asked(name, self._given[name]) if name in self._given else self._observed(name)
            self.coords[name] = labels
            for dim, size in labels.sizes.items():
                if self.sizes.setdefault(dim, size) != size:
                    raise InputError(f"The targets disagree on the length of {dim!r}: {self.sizes[dim]} and {size}.")
                sources = [dim] if dim in template.dims else set(template[name].dims) - set(layout.batch_dims)
                rank[dim] = min([rank.get(dim, template.ndim), *(template.dims.index(one) for one in sources)])
        self.result_dims = sorted(
            {**rank, **self.sizes}, key=lambda d: rank[d] if d in rank else template.dims.index(d)
        )
        self.dims = [dim for dim in self.result_dims if dim not in layout.batch_dims]
        carried = {
            n: c.variable for n, c in template.coords.items() if set(c.dims) <= self._kept and n not in self._given
        }
        self.coords = {**carried, **self.coords}
        for array in self._given.values():
            for other, coord in array.coords.items() if isinstance(array, xr.DataArray) else ():
                if coord.ndim and set(coord.dims) <= set(self.dims) and other not in self.coords:
                    self.coords[other] = coord.variable
        for name in layout.names:
            array = self._given.get(name)
            for dim, index in array.indexes.items() if isinstance(array, xr.DataArray) else ():
                if (
                    dim != name
                    and dim in self._indexes
                    and not self._relabels(dim)
                    and not index.equals(self._indexes[dim])
                ):
                    raise InputError(f"The target {name!r} has other labels along {dim!r} than the rest. Align them.")

    def _relabels(self, dim: Hashable) -> bool:
        """Whether the targets give a dimension new labels, so that those it came with no longer count."""
        return dim in self.layout.names and dim in self._given

    @property
    def _indexes(self) -> dict[Hashable, pd.Index]:
        return {n: coord.to_index() for n, coord in self.coords.items() if coord.dims == (n,) and coord.chunks is None}

    def _observed(self, name: str) -> xr.Variable:
        layout = self.layout
        labels, cells = layout.template[name].variable, layout.supports[layout.derivative].get(name)
        self._kept |= set(labels.dims)
        self._variables["at", name] = xr.Variable(labels.dims, layout.scales[name].positions(labels))
        if isinstance(cells, Cells):
            probe, centres = layout.sites[0][name], layout.scales[name].positions(layout.scales[name].centres(cells))
            self._variables["at", name] = xr.Variable(labels.dims, probe.at.ravel())
            self._variables["width", name] = xr.Variable(labels.dims, probe.width.ravel())
            order = np.argsort(centres, kind="stable")[np.argsort(np.argsort(probe.at.ravel(), kind="stable"))]
            self.cells[name] = layout.scales[name].labels(cells.bounds)[order]
        return labels

    def _asked(self, name: str, given: Any) -> xr.Variable:
        scale = self.layout.scales[name]
        if name not in self.layout.places and isinstance(given, Interval | Cells):
            raise InputError(f"{name!r} lists variables, so there are no cells along it. Name one, or several.")
        if isinstance(given, Interval):
            raise InputError(
                f"An Interval is a continuous observation. For the mean of {name!r} over it, use Cells([a, b])."
            )
        if isinstance(given, Cells):
            self.cells[name] = scale.labels(given.bounds)
            self.layout.check_cells(name, given)
            self.notes += [AREA_NOTE] * given.area
            labels = xr.Variable(name, scale.centres(given))
            at, width = cell_probe(scale, scale.positions(labels.values), given)
            self._variables["at", name], self._variables["width", name] = (
                xr.Variable(name, at),
                xr.Variable(name, width),
            )
            return labels
        labels = _decoded(name, as_variable(given, name, (name,)))
        if labels.chunks is not None:
            positions = labels.data.map_blocks(scale.positions, meta=np.empty((0,) * labels.ndim))
        else:
            labels = xr.Variable(labels.dims, scale.labels(labels), labels.attrs)
            positions = scale.positions(labels.values)
        self._variables["at", name] = xr.Variable(labels.dims, positions)
        return labels

    def _add_covariates(self) -> None:
        for name, scale in self.layout.covariates.items():
            if name in self._given:
                variable = self.coords[name] = _decoded(name, self.beside(self._given[name], f"The covariate {name!r}"))
            elif set(self.layout.template[name].dims) <= self._kept - self._moved():
                variable = self.layout.template[name].variable
            else:
                raise InputError(
                    f"The trend needs the covariate {name!r} at the targets. Pass it as {name}=, or in `target`."
                )
            self._variables["covariate", name] = scale.codes(variable)

    def _moved(self) -> set[Hashable]:
        """The data's dimensions along which some coordinate has new positions."""
        dims = {dim for name in self.layout.names if name in self._given for dim in self.layout.template[name].dims}
        return dims - set(self.layout.batch_dims)

    def beside(self, given: Any, what: str) -> xr.Variable:
        """An array that goes with the targets, on their labels."""
        if not isinstance(given, xr.DataArray):
            dims = self.dims if isinstance(given, tuple) or np.ndim(given) == len(self.dims) else self.result_dims
            given = xr.DataArray(as_variable(given, what, tuple(dims)))
        return matched(given, self.sizes, self._indexes, what)

    def _mask(self, where: Any) -> xr.Variable:
        if are_geometries(where):
            geometries = Geometries(where, self.layout)
            self.notes += geometries.notes
            return geometries.contain(*(self._variables["at", name] for name in geometries.plane))
        mask = self.beside(where, "`where`")
        if mask.dtype != bool:
            raise InputError(f"`where` must be boolean, not {mask.dtype}. Compare it with something, as in mask == 1.")
        return mask

    def _own_noise(self, derivative: tuple[str, ...]) -> Any:
        """The model's, for the variables that are asked for."""
        own, variables = by_channel(self.layout.model.noise).get(derivative, 0.0), self.layout.variables
        if variables is None or variables.name not in getattr(own, "dims", ()):
            return own
        if variables.name in own.indexes:
            own = own.sel({variables.name: list(variables.labels)}).drop_vars(variables.name)
        return own.isel({variables.name: self._variables["at", variables.name].astype(int)})

    def _noise(self, include_noise: Any) -> xr.Variable:
        if not isinstance(include_noise, bool | np.bool_):
            noise = self.beside(include_noise, "`include_noise`")
            if noise.dtype.kind not in "iuf" or (noise.chunks is None and not (noise.values >= 0).all()):
                raise InputError(
                    "`include_noise` is True, or the variance of a new measurement; a number of 0 or more."
                )
            return noise
        own, variables = self._own_noise(self.derivative) if include_noise else 0.0, self.layout.variables
        known = (self._kept - self._moved()) | set(self.coords[variables.name].dims if variables else ())
        if isinstance(own, xr.DataArray) and not set(own.dims) <= known:
            raise InputError(
                "The noise differs between observations, so that of a new one is unknown. Give its variance as "
                "`include_noise`, instead of True."
            )
        return self.beside(own, "`noise`") * self.layout.time_factor(self.derivative) ** 2

    def _sites(self) -> Sites | None:
        eager = {
            role: array
            for role, array in self.arrays.items()
            if role[0] in ("at", "width") and isinstance(array, np.ndarray)
        }
        if any(("at", name) not in eager or not np.isfinite(eager["at", name]).any() for name in self.layout.names):
            return None
        return self.targets.sites(eager)[0]

    def _check(self) -> None:
        """Refuse now what the tiles of a lazy result would refuse later, and warn of targets in another frame."""
        kernel, layout = self.layout.problem.kernel, self.layout
        if (target := self.sites) is None:
            return
        kernel.check(target)
        for name in layout.names:
            factors = [factor for factor in kernel.factors if name in factor.names and not factor.white]
            if not all(isinstance(factor, Stationary) and not factor.wraps for factor in factors):
                continue
            low, high = min(s[name].low.min() for s in layout.sites), max(s[name].high.max() for s in layout.sites)
            reach = max([3 * (high - low), *(10 * factor.length_along(name) for factor in factors)])
            if ((target[name].high < low - reach) | (target[name].low > high + reach)).all():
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

    def labelled(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """The outputs over `all_dims`, on the caller's labels and in the data's order of dimensions."""
        dims, variables = [*self.layout.batch_dims, *self.dims], {}
        for output in self.targets.outputs:
            array = arrays[output.name] if self.dims else arrays[output.name][(slice(None),) * len(dims) + (0, ...)]
            variables[output.name] = xr.Variable([*dims, *output.dims], array).transpose(*self.result_dims, ...)
        stacked: Any = {name: list(one.to_index().names) for name, one in self.coords.items() if _is_stacked(name, one)}
        coords = {name: _own(name, one) for name, one in self.coords.items() if name not in stacked}
        coords |= {one.dim: xr.Variable(one.dim, list(one.levels)) for one in self.targets.outputs if one.dim}
        result = xr.Dataset(variables, coords)
        return result.set_index(stacked) if stacked else result


def _is_stacked(name: Hashable, coord: xr.Variable) -> bool:
    return coord.dims == (name,) and coord.dtype == object and isinstance(coord.to_index(), pd.MultiIndex)


def _own(name: Hashable, coord: xr.Variable) -> xr.Variable:
    """A coordinate that the caller may change without changing the field."""
    if coord.dims == (name,):  # an index is immutable
        return coord
    return xr.Variable(coord.dims, coord.values.copy(), coord.attrs) if coord.chunks is None else coord


def _decoded(name: str, labels: xr.Variable) -> xr.Variable:
    """Targets are decoded as coordinates are. An index would compute chunked ones, so those go by another name."""
    if labels.dtype.kind not in "iuf":
        return labels
    name = name if labels.chunks is None else f"{name} of the targets"
    return decoded_file(xr.Dataset(coords={name: labels}), ()).variables[name].to_base_variable()


def as_variable(given: Any, what: str, dims: tuple[Hashable, ...]) -> xr.Variable:
    if isinstance(given, xr.DataArray | xr.Variable):
        return (given.variable if isinstance(given, xr.DataArray) else given).to_base_variable()
    try:
        if _names_dimensions(given):
            return xr.Variable(*given)
        array = given if hasattr(given, "dask") else np.array(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read {what} as an array: {error}") from error
    if np.ma.is_masked(given):
        array = given.astype(float).filled(np.nan)
    if array.ndim not in (0, len(dims)):
        raise InputError(f"{what} has {array.ndim} dimensions. Give it as a DataArray, so that they have names.")
    return xr.Variable(dims if array.ndim else (), array)


def _names_dimensions(given: Any) -> bool:
    """Whether this is xarray's (dims, values, attrs, encoding), of which the last two may be left out."""
    named = isinstance(given, tuple) and 2 <= len(given) <= 4 and isinstance(given[0], str | tuple | list)
    return named and np.ndim(given[1]) > 0


def flat_targets(request: Request) -> tuple[Sites, Array]:
    """The wanted targets of a request that is the same for all slices, and where they are in it."""
    count = len(request.layout.batch_dims)
    arrays = {role: np.asarray(array) for role, array in request.arrays.items()}
    if any(size > 1 for array in arrays.values() for size in array.shape[:count]):
        raise InputError(f"The targets vary along {listed(request.layout.batch_dims)}. Select those of one slice.")
    target, where = request.targets.sites(arrays)
    wanted = np.broadcast_to(True if where is None else where, (1,) * count + request.shape[count:])
    if not wanted.any():
        raise InputError("There is no target: each is masked, or has a NaN coordinate or covariate.")
    request.layout.problem.kernel.check(target := target.take(wanted, wanted.shape))
    return target, wanted
