"""Labelled observations, taken apart into the engine's problem and its slices of data."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.crs import is_geographic
from fieldblup.geo.roles import comes_round, misreadings
from fieldblup.geo.units import derivative_factor
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.stack import Problem, Readings
from fieldblup.labelled.inputs.channels import (
    Derivative,
    channel_name,
    check_coordinates,
    derivative_key,
    in_order,
    matched,
    spread,
)
from fieldblup.labelled.inputs.columns import column_dims, longest_column
from fieldblup.labelled.inputs.covariates import CovariateScale
from fieldblup.labelled.inputs.reader import Reader
from fieldblup.labelled.inputs.scales import Scale, VariableScale, on_scales, scale_for
from fieldblup.labelled.inputs.support import (
    AREA_NOTE,
    Support,
    cell_probe,
    check_trace,
    checked_support,
    labelled_cells,
    without_implied,
)
from fieldblup.labelled.inputs.transforming import transform_for
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.coregional import Label, places_of, variables_of
from fieldblup.model.kernels.nugget import spelled_out
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification
from fieldblup.model.trend import Covariate, terms_of


class Layout:
    """Every dimension that the kernel's coordinates do not lie along is a batch of independent slices."""

    primary: Label | None = None
    """The one of several variables that results are about, if `about` has named it."""

    def __init__(
        self,
        model: Specification,
        channels: Mapping[Derivative, xr.DataArray],
        supports: Mapping[Derivative, Support | None],
        **solving: Any,
    ) -> None:
        self.names, self._given = model.kernel.coordinates, (channels, supports)
        self.variables = variables = variables_of(model.kernel)
        self.places = places_of(model.kernel)
        self.supports = {key: checked_support(supports.get(key), self.places) for key in channels}
        channels = {key: labelled_cells(array.copy(), self.supports[key]) for key, array in channels.items()}
        self._round = {n for n in self.places if any(comes_round(array[n]) for array in channels.values())}
        self._latitudes = {f.names[0] for f in model.kernel.factors if isinstance(f, Stationary) and f.sphere}
        self._longitudes = self._round | _on_sphere(model.kernel)
        self.scales: dict[str, Scale] = {
            n: scale_for(n, [array[n] for array in channels.values()], n in self._longitudes)
            if variables is None or n != variables.name
            else VariableScale(variables)
            for n in self.names
        }
        first = next(iter(self.supports.values()))
        self._intervals = {n: self.scales[n].ends(one) for n, one in first.items() if isinstance(one, Interval)}
        if variables and self._intervals:
            raise InputError("A continuous observation cannot be used with several variables. Leave out `support`.")
        self.channels, dropped = without_implied(channels, self._intervals, self.scales)
        self._notes = [note for scale in self.scales.values() for note in scale.notes] + dropped
        for caution in misreadings(channels[()]) if () in channels else ():
            self._notes.append(caution)
            warn(caution)
        self.derivative, self.template = next(iter(self.channels.items()))
        self._columns, notes = column_dims(self.template, list(self.scales.values()), first)
        self._notes += notes
        self.core_dims = {key: self._core_dims(array) for key, array in self.channels.items()}
        self.batch_dims = tuple(dim for dim in self.template.dims if dim not in self.core_dims[self.derivative])
        self.batch_shape = tuple(self.template.sizes[dim] for dim in self.batch_dims)
        self.sites: list[Sites] = []
        """For each channel; of columns with their own positions, those of the longest."""
        self.readers: list[Reader] = []
        self.arrays: list[list[Any]] = []
        """For each channel what its reader takes; NumPy or Dask arrays with the batch's dimensions first."""
        for key in self.channels:
            self._place(key)
        self._take(model, solving)

    def under(self, model: Specification, **solving: Any) -> Layout:
        """The same data under another model, and with other options for the solver.

        The scales, sites and values are shared. Only a kernel that moves the sites has them placed again: one that
        orders the coordinates differently, or makes a longitude of a plain number.
        """
        (channels, supports), names = self._given, model.kernel.coordinates
        if names != self.names or self._round | _on_sphere(model.kernel) != self._longitudes:
            check_coordinates(channels, names)
            keys = {key: derivative_key(key, names) for key in channels}
            channels = in_order({new: channels[key] for key, new in keys.items()})
            return Layout(model, channels, {new: supports.get(key) for key, new in keys.items()}, **solving)
        layout = copy.copy(self)
        layout._take(model, solving)
        return layout

    def about(self, label: Label, data: xr.DataArray) -> Layout:
        """The same, with results that are those of one variable, on the labels of its own `data`."""
        assert self.variables is not None
        layout = copy.copy(self)
        layout.template, layout.primary = data.assign_coords({self.variables.name: label}), label
        return layout

    def _core_dims(self, array: xr.DataArray) -> tuple[Hashable, ...]:
        reached = {dim for name in self.names for dim in array[name].dims}
        return tuple(dim for dim in array.dims if dim in reached - self._columns)

    def _place(self, key: Derivative) -> None:
        """Add a channel's sites and values."""
        array, label = self.channels[key], channel_name(key, self.channels[key])
        core = self.core_dims[key] or (None,)  # a single point still has one dimension
        dims = (*self.batch_dims, *core)
        if set(array.dims) - set(core) != set(self.batch_dims):
            raise InputError(
                f"All channels need the batch dimensions {listed(self.batch_dims)}; {label} has {listed(array.dims)}."
            )
        if not array.size:
            raise InputError(f"{label} is empty: its shape is {dict(array.sizes)}.")
        indexes = {
            dim: source.indexes[dim]
            for source, own in ((array, core), (self.template, self.batch_dims))
            for dim in own
            if dim in source.indexes
        }
        probes, unplaced, varying = {}, {}, {}
        for name in self.names:
            variable, support = array[name].variable, self.supports[key].get(name)
            at, width = self.scales[name].positions(variable), np.array(0.0)
            if isinstance(support, Cells):
                self.check_cells(name, support)
                self._notes += [AREA_NOTE] * (support.area and AREA_NOTE not in self._notes)
                at, width = cell_probe(self.scales[name], at, support)
                width = spread(xr.Variable(variable.dims, width), core)
            if self._columns & set(variable.dims):
                placed = xr.DataArray(
                    at, {d: array.indexes[d] for d in variable.dims if d in array.indexes}, variable.dims
                )
                varying[name] = spread(matched(placed, self._sizes(array), indexes, label), dims)
                at = longest_column(varying[name], len(self.batch_dims))
            else:
                at = spread(xr.Variable(variable.dims, at), core)
            if (missing := np.isnan(at)).any():
                unplaced[name], at = missing, np.where(missing, np.nanmax(at, initial=-math.inf), at)
            probes[name] = Functional(at, np.array(key.count(name)), width)
        unplaced = {name: missing for name, missing in unplaced.items() if name not in varying}
        spare = {name: float(probes[name].at.max()) for name in varying}
        for name, ends in self._intervals.items():
            check_trace(name, probes[name].at, ends)
        factor = derivative_factor(array, self.channels.get(()), key, [n for n in key if self.scales[n].is_time])
        self.sites.append(Sites(probes))
        self.readers.append(Reader(label, dims, len(self.batch_dims), indexes, unplaced, (), spare, factor))
        self.arrays.append([spread(matched(array, self._sizes(array), indexes, label), dims), *varying.values()])

    def check_cells(self, name: str, cells: Cells) -> None:
        if cells.area and not (is_geographic(self.template[name]) or name in self._latitudes):
            raise InputError(f"Cells with area=True are bands of latitude, and {name!r} is not one. Leave it out here.")

    def _sizes(self, array: xr.DataArray) -> dict[Hashable, int]:
        return {**array.sizes, **dict(zip(self.batch_dims, self.batch_shape, strict=True))}

    def _take(self, model: Specification, solving: Mapping[str, Any]) -> None:
        """Set all that depends on the model. Nothing is changed in place, since other layouts share it."""
        terms = [term for term in terms_of(model.trend) if isinstance(term, Covariate)]
        self.model, self.covariates = model, {term.name: CovariateScale(term, self.template) for term in terms}
        kernel = spelled_out(on_scales(model.kernel, self.scales))
        self.transform = transform_for(model, self.channels, self.supports)
        self.notes = self._notes + [
            f"{name!r} goes round the globe, but the kernel does not: it is cut at {scale.seam:g}°, where the map may "
            "jump. Give the kernel period=360 or sphere=True."
            for name, scale in self.scales.items()
            if scale.seam is not None and not _wraps(model.kernel, name)
        ]
        placed = zip(self.channels.items(), self.sites, self.readers, self.arrays, strict=True)
        self.readers, self.arrays = [], []
        for (key, array), sites, reader, (values, *rest) in placed:
            kernel.check(sites)
            noise, covariates = by_channel(model.noise).get(key, 0.0), [] if key else list(self.covariates)
            variables = [
                matched(noise, self._sizes(array), reader.indexes, "`noise`")
                if isinstance(noise, xr.DataArray)
                else xr.Variable((), noise),
                *(self.covariates[name].codes(array[name].variable) for name in covariates),
            ]
            self.readers.append(replace(reader, covariates=covariates, transform=self.transform.at(sites)))
            varying = rest[len(rest) - len(reader.varying) :]
            self.arrays.append([values, *(spread(variable, reader.dims) for variable in variables), *varying])
        offsets = {name: scale.offset for name, scale in self.scales.items()}
        classes = {name: scale.classes for name, scale in self.covariates.items() if scale.classes is not None}
        solving = {"calibration": model.calibration if model.scale else None, **solving}
        trend = TrendSpec(model.trend, offsets, classes, self.variables)
        self.problem = Problem(kernel, trend, self.sites, self._intervals, **solving)

    @property
    def is_lazy(self) -> bool:
        return any(not isinstance(array, np.ndarray) for arrays in self.arrays for array in arrays)

    @property
    def plain_noise(self) -> list[Array]:
        """Each channel's noise in the first slice, as far as it is known without computing anything."""
        first = (0,) * len(self.batch_dims)
        noises = [arrays[1][first] if isinstance(arrays[1], np.ndarray) else np.array(1.0) for arrays in self.arrays]
        return [noise.reshape(()) if noise.size == 1 else noise for noise in noises]

    @property
    def noise_is_known(self) -> bool:
        """Whether `plain_noise` shows how the noise varies between the sites of every slice."""
        count, noises = len(self.batch_dims), [arrays[1] for arrays in self.arrays]
        return all(
            math.prod(one.shape[count:]) == 1 or (isinstance(one, np.ndarray) and math.prod(one.shape[:count]) == 1)
            for one in noises
        )

    def time_factor(self, key: Derivative) -> float:
        """A channel's `Reader.factor`; 1 for a derivative that was not observed."""
        return self.readers[list(self.channels).index(key)].factor if key in self.channels else 1.0

    @property
    def sites_shape(self) -> tuple[int, ...]:
        """The batch's shape, with 1 along each dimension whose slices share their sites."""
        return tuple(
            size if dim in self._columns else 1 for dim, size in zip(self.batch_dims, self.batch_shape, strict=True)
        )

    def sites_at(self, index: tuple[int, ...]) -> list[Sites]:
        """Each channel's sites in one slice of the batch."""
        found = []
        for sites, reader, arrays in zip(self.sites, self.readers, self.arrays, strict=True):
            probes = dict(sites.probes)
            for (name, spare), at in zip(reader.varying.items(), arrays[2 + len(reader.covariates) :], strict=True):
                own = at[tuple(k if size > 1 else 0 for k, size in zip(index, at.shape, strict=False))]
                probes[name] = replace(probes[name], at=np.nan_to_num(own, nan=spare))
            found.append(Sites(probes))
        return found

    def readings(self) -> list[Readings]:
        """All the data, in memory."""
        return [reader(arrays) for reader, arrays in zip(self.readers, self.arrays, strict=True)]

    @property
    def batch_coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that say which slice is which, scalar ones included."""
        coords = self.template.coords.items()
        return {n: c.variable for n, c in coords if set(c.dims) <= set(self.batch_dims) and n not in self.names}


def _on_sphere(kernel: Kernel) -> set[str]:
    """The coordinates that the kernel takes for longitudes."""
    return {factor.names[1] for factor in kernel.factors if isinstance(factor, Stationary) and factor.sphere}


def _wraps(kernel: Kernel, name: str) -> bool:
    return all(f.white or (isinstance(f, Stationary) and f.wraps) for f in kernel.factors if name in f.names)
