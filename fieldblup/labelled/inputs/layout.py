"""Labelled observations, taken apart into the engine's problem and its slices of data."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import refusals
from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.checks import check_positions
from fieldblup.geo.crs import is_geographic, with_crs_attribute
from fieldblup.geo.frame import Frame
from fieldblup.geo.roles import comes_round, misreadings
from fieldblup.geo.units import derivative_factor
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.near.search import Search
from fieldblup.kriging.stack import Problem, Readings
from fieldblup.labelled.inputs.channels import (
    Channels,
    Derivative,
    EagerOrLazy,
    channel_name,
    check_coordinates,
    derivative_key,
    in_order,
    matched,
    spread,
)
from fieldblup.labelled.inputs.columns import column_dims, longest_column
from fieldblup.labelled.inputs.covariates import CovariateScale
from fieldblup.labelled.inputs.reader import ChannelArrays, Reader
from fieldblup.labelled.inputs.scales import Scale, VariableScale, on_scales, scale_for
from fieldblup.labelled.inputs.support import (
    AREA_NOTE,
    SupportLike,
    cells_around,
    check_trace,
    checked_support,
    labelled_cells,
    without_implied,
)
from fieldblup.labelled.inputs.transforming import transform_for
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.features import features_of
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.coregional import Coregional, Label, places_of, variables_of
from fieldblup.model.kernels.nugget import spelled_out
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import Transform
from fieldblup.model.trend import Covariate, terms_of
from fieldblup.refusals import Feature


@dataclass(frozen=True, eq=False)
class _PlacedChannel:
    """All of a channel that stays the same under another model."""

    sites: Sites
    reader: Reader
    """Without covariates or a transform."""
    values: EagerOrLazy
    positions: Mapping[str, Array]
    """Those of the coordinates that differ between slices."""


class Layout:
    """Observations as the engine takes them, with all that is needed to label its answers.

    The dimensions that the kernel's coordinates lie along hold the sites. Every other dimension is a batch of
    independent slices. The constructor takes four steps:

    1. it sets up a `Scale` for each coordinate, which turns labels into the engine's floats;
    2. it tells the dimensions of the sites from those of the batch;
    3. it places each channel: its `Sites`, and its values with the batch first;
    4. it adds what depends on the model: noise, covariates, the transform and the engine's `Problem`.

    `under` repeats only the last step. `solver`, `search` and `targets` are those of the `Problem`. Without
    `local_scale` that of the model is left out.
    """

    names: tuple[str, ...]
    """The kernel's coordinates."""
    places: tuple[str, ...]
    """Those of them that say where, and not which variable."""
    variables: Coregional | None
    primary: Label | None = None
    """The one of several variables that results are about, if `about` has named it."""
    supports: dict[Derivative, SupportLike]
    scales: dict[str, Scale]

    channels: Channels
    derivative: Derivative
    """That of the first channel: (), unless only derivatives were observed."""
    template: xr.DataArray
    """The array whose labels and attributes results take; as a rule the first channel."""
    core_dims: dict[Derivative, tuple[Hashable, ...]]
    """The dimensions of each channel's sites."""
    batch_dims: tuple[Hashable, ...]
    batch_shape: tuple[int, ...]
    sites: list[Sites]
    """For each channel. Of columns with their own positions, those of the longest."""

    model: Specification
    covariates: dict[str, CovariateScale]
    transform: Transform
    readers: list[Reader]
    """For each channel, what makes `Readings` of its `arrays`."""
    problem: Problem
    features: dict[Feature, str]
    """Those of the model and the data, for `refuse`."""
    notes: list[str]
    """What was decided on the user's behalf."""

    def __init__(
        self,
        model: Specification,
        channels: Mapping[Derivative, xr.DataArray],
        supports: Mapping[Derivative, SupportLike | None],
        *,
        solver: str = "auto",
        search: Search | None = None,
        targets: int | None = None,
        local_scale: bool = True,
    ) -> None:
        self._given_channels = channels
        self._data_notes: list[str] = []
        self.names = model.kernel.coordinates
        self.places = places_of(model.kernel)
        self.variables = variables_of(model.kernel)
        self.supports = {key: checked_support(supports.get(key), self.places) for key in channels}
        channels = {key: labelled_cells(array.copy(), self.supports[key]) for key, array in channels.items()}

        for array in channels.values():
            check_positions(array)
        self._set_scales(model.kernel, channels)
        self._set_channels(channels)
        self._set_dimensions()
        self._placed = {key: self._place(key) for key in self.channels}
        self.sites = [channel.sites for channel in self._placed.values()]
        self._set_model(model)
        self.problem = self._problem(solver, search, targets, local_scale)

    def under(
        self, model: Specification, *, solver: str = "auto", search: Search | None = None, targets: int | None = None
    ) -> Layout:
        """The same data under another model, and with other options for the solver.

        The scales, sites and values are shared. Only a kernel that moves the sites has them placed again: one that
        orders the coordinates differently, or makes a longitude of a plain number.
        """
        names = model.kernel.coordinates
        if names == self.names and self._longitudes_under(model.kernel) == self._longitudes:
            layout = copy.copy(self)
            layout._set_model(model)
            layout.problem = layout._problem(solver, search, targets, local_scale=True)
            return layout
        check_coordinates(self._given_channels, names)
        channels = {derivative_key(key, names): array for key, array in self._given_channels.items()}
        supports = {derivative_key(key, names): support for key, support in self.supports.items()}
        return Layout(model, in_order(channels), supports, solver=solver, search=search, targets=targets)

    def about(self, label: Label, data: xr.DataArray) -> Layout:
        """The same, with results that are those of one variable, on the labels of its own `data`."""
        assert self.variables is not None
        layout = copy.copy(self)
        layout.template = data.assign_coords({self.variables.name: label})
        layout.primary = label
        return layout

    # Step 1: the scales.

    def _set_scales(self, kernel: Kernel, channels: Channels) -> None:
        arrays = channels.values()
        self._round_the_globe = {name for name in self.places if any(comes_round(array[name]) for array in arrays)}
        self._longitudes = self._longitudes_under(kernel)
        self._latitudes = {factor.names[0] for factor in _on_the_sphere(kernel)}
        self.scales = {}
        for name in self.names:
            if self.variables is not None and name == self.variables.name:
                self.scales[name] = VariableScale(self.variables)
            else:
                self.scales[name] = scale_for(name, [array[name] for array in arrays], name in self._longitudes)
            self._data_notes += self.scales[name].notes

    def _longitudes_under(self, kernel: Kernel) -> set[str]:
        """The coordinates that count as longitudes even if their metadata do not say so."""
        return self._round_the_globe | {factor.names[1] for factor in _on_the_sphere(kernel)}

    # Step 2: the channels and their dimensions.

    def _set_channels(self, channels: Channels) -> None:
        """Keep the channels that a continuous observation does not imply."""
        self._intervals = {
            name: self.scales[name].ends(interval)
            for name, interval in self._first_support.items()
            if isinstance(interval, Interval)
        }
        self.channels, notes = without_implied(channels, self._intervals, self.scales)
        self._data_notes += notes
        self.derivative, self.template = next(iter(self.channels.items()))
        if () in channels:
            for caution in misreadings(channels[()]):
                self._data_notes.append(caution)
                warn(caution)

    @property
    def _first_support(self) -> SupportLike:
        return next(iter(self.supports.values()))

    def _set_dimensions(self) -> None:
        """The sites lie along the dimensions of the kernel's coordinates, apart from those that tell columns apart."""
        self._column_dims, notes = column_dims(self.template, list(self.scales.values()), self._first_support)
        self._data_notes += notes
        self.core_dims = {}
        for key, array in self.channels.items():
            spanned = {dim for name in self.names for dim in array[name].dims} - self._column_dims
            self.core_dims[key] = tuple(dim for dim in array.dims if dim in spanned)
        self.batch_dims = tuple(dim for dim in self.template.dims if dim not in self.core_dims[self.derivative])
        self.batch_shape = tuple(self.template.sizes[dim] for dim in self.batch_dims)

    # Step 3: each channel's sites and values.

    def _place(self, key: Derivative) -> _PlacedChannel:
        array = self.channels[key]
        label = channel_name(key, array)
        core = self.core_dims[key] or (None,)  # a single point still has one dimension
        dims = (*self.batch_dims, *core)
        if set(array.dims) - set(core) != set(self.batch_dims):
            raise InputError(
                f"All channels need the batch dimensions {listed(self.batch_dims)}; {label} has {listed(array.dims)}."
            )
        if not array.size:
            raise InputError(f"{label} is empty: its shape is {dict(array.sizes)}.")
        indexes = _indexes(array, core) | _indexes(self.template, self.batch_dims)
        sizes = self._sizes(array)

        functionals = {}
        varying: dict[str, Array] = {}
        unplaced = {}
        for name in self.names:
            coord = array[name].variable
            at, width = self._centres_and_widths(key, name, coord)
            if width.ndim:
                width = spread(xr.Variable(coord.dims, width), core)
            if self._column_dims & set(coord.dims):
                positions = xr.DataArray(at, _indexes(array, coord.dims), coord.dims)
                varying[name] = spread(matched(positions, sizes, indexes, label), dims)
                at = longest_column(varying[name], len(self.batch_dims))
            else:
                at = spread(xr.Variable(coord.dims, at), core)
            # A site without a position needs a number all the same. The reader sees to it that it has no value.
            missing = np.isnan(at)
            if missing.any():
                at = np.where(missing, np.nanmax(at, initial=-math.inf), at)
                if name not in varying:
                    unplaced[name] = missing
            functionals[name] = Functional(at, np.array(key.count(name)), width)
        for name, ends in self._intervals.items():
            check_trace(name, functionals[name].at, ends)

        times = [name for name in key if self.scales[name].is_time]
        reader = Reader(
            name=label,
            dims=dims,
            batch_ndim=len(self.batch_dims),
            indexes=indexes,
            unplaced=unplaced,
            varying={name: float(functionals[name].at.max()) for name in varying},
            factor=derivative_factor(array, self.channels.get(()), key, times),
        )
        values = spread(matched(array, sizes, indexes, label), dims)
        return _PlacedChannel(Sites(functionals), reader, values, varying)

    def _centres_and_widths(self, key: Derivative, name: str, coord: xr.Variable) -> tuple[Array, Array]:
        """Where a channel is observed along one coordinate, in the engine's floats. Points have the one width 0."""
        positions = self.scales[name].positions(coord)
        cells = self.supports[key].get(name)
        if not isinstance(cells, Cells):
            return positions, np.array(0.0)
        self.check_cells(name, cells)
        if cells.area and AREA_NOTE not in self._data_notes:
            self._data_notes.append(AREA_NOTE)
        return cells_around(self.scales[name], positions, cells)

    def check_cells(self, name: str, cells: Cells) -> None:
        """Refuse cells that are weighted by area along anything but a latitude."""
        if cells.area and not (is_geographic(self.template[name]) or name in self._latitudes):
            raise InputError(f"Cells with area=True are bands of latitude, and {name!r} is not one. Leave it out here.")

    def _sizes(self, array: xr.DataArray) -> dict[Hashable, int]:
        """The sizes that whatever goes with a channel must have."""
        return {**array.sizes, **dict(zip(self.batch_dims, self.batch_shape, strict=True))}

    # Step 4: what depends on the model. Nothing is changed in place here, since other layouts share it.

    def _set_model(self, model: Specification) -> None:
        self.model = model
        drift = [term for term in terms_of(model.trend) if isinstance(term, Covariate)]
        self.covariates = {term.name: CovariateScale(term, self.template) for term in drift}
        self._kernel = spelled_out(on_scales(model.kernel, self.scales))
        self.features = features_of(model) | self._data_features()
        for name, scale in self.covariates.items():
            self.features[Feature.COVARIATE] = f"the Covariate {name!r}"
            if scale.classes is None:
                self.features[Feature.NUMERIC_COVARIATE] = f"the Covariate {name!r}"
        self.refuse()
        self.transform = transform_for(model, self.channels)
        if Feature.OPEN_POWER not in self.features and not self.transform.has_mean:
            self.features[Feature.NEGATIVE_POWER] = self.features[Feature.TRANSFORM]
        self.notes = self._data_notes + _seam_notes(model.kernel, self.scales)
        self.readers = []
        self._arrays: list[ChannelArrays] = []
        for key, channel in self._placed.items():
            self._kernel.check(channel.sites)
            arrays = self._channel_arrays(key)
            transform = self.transform.at(channel.sites)
            self.readers.append(replace(channel.reader, covariates=tuple(arrays.covariates), transform=transform))
            self._arrays.append(arrays)

    def _data_features(self) -> dict[Feature, str]:
        features = {}
        if derivatives := [key for key in self.channels if key]:
            features[Feature.OBSERVED_DERIVATIVES] = f"an observed derivative (along {listed(derivatives[0])})"
        if any(isinstance(part, Cells) for support in self.supports.values() for part in support.values()):
            features[Feature.OBSERVED_CELLS] = Feature.OBSERVED_CELLS.value
        if self._intervals:
            features[Feature.CONTINUOUS] = f"a continuous observation along {listed(self._intervals)}"
        return features

    def refuse(self, *wanted: Feature) -> None:
        """Refuse what cannot be used with the model and the data."""
        refusals.check(*wanted, beside=self.features)

    def _channel_arrays(self, key: Derivative) -> ChannelArrays:
        """A channel's values and positions, with its noise and covariates. A derivative has no covariates."""
        array = self.channels[key]
        channel = self._placed[key]
        given = by_channel(self.model.noise).get(key, 0.0)
        if isinstance(given, xr.DataArray):
            noise = matched(given, self._sizes(array), channel.reader.indexes, "`noise`")
        else:
            noise = xr.Variable((), given)
        covariates = {}
        if not key:
            for name, scale in self.covariates.items():
                covariates[name] = spread(scale.codes(array[name].variable), channel.reader.dims)
        return ChannelArrays(channel.values, spread(noise, channel.reader.dims), covariates, channel.positions)

    def _problem(self, solver: str, search: Search | None, targets: int | None, local_scale: bool) -> Problem:
        offsets = {name: scale.offset for name, scale in self.scales.items()}
        classes = {name: scale.classes for name, scale in self.covariates.items() if scale.classes is not None}
        trend = TrendSpec(self.model.trend, offsets, classes, self.variables)
        calibration = self.model.calibration if self.model.scale and local_scale else None
        return Problem(
            self._kernel,
            trend,
            self.sites,
            self._intervals,
            solver=solver,
            search=search,
            targets=targets,
            calibration=calibration,
        )

    # What the layout tells.

    @property
    def frame(self) -> Frame:
        """Where the data lie."""
        return Frame(with_crs_attribute(self.template), self.places)

    @property
    def arrays(self) -> list[list[EagerOrLazy]]:
        """For each channel, the arrays that its reader takes. The values come first."""
        return [arrays.flat() for arrays in self._arrays]

    def readings(self) -> list[Readings]:
        """All the data, in memory."""
        return [reader(arrays) for reader, arrays in zip(self.readers, self.arrays, strict=True)]

    @property
    def is_lazy(self) -> bool:
        return any(not isinstance(array, np.ndarray) for arrays in self.arrays for array in arrays)

    @property
    def first_noise(self) -> list[Array]:
        """Each channel's noise in the first slice. A lazy noise is not computed, and counts as 1."""
        first_slice = (0,) * len(self.batch_dims)
        noises = []
        for arrays in self._arrays:
            noise = arrays.noise[first_slice] if isinstance(arrays.noise, np.ndarray) else np.array(1.0)
            noises.append(noise.reshape(()) if noise.size == 1 else noise)
        return noises

    @property
    def noise_is_known(self) -> bool:
        """Whether `first_noise` shows how the noise varies between the sites of every slice."""
        batch_ndim = len(self.batch_dims)
        for arrays in self._arrays:
            varies_by_site = math.prod(arrays.noise.shape[batch_ndim:]) != 1
            varies_by_slice = math.prod(arrays.noise.shape[:batch_ndim]) != 1
            if varies_by_site and (varies_by_slice or not isinstance(arrays.noise, np.ndarray)):
                return False
        return True

    def time_factor(self, key: Derivative) -> float:
        """A channel's `Reader.factor`; 1 for a derivative that was not observed."""
        return self._placed[key].reader.factor if key in self._placed else 1.0

    @property
    def sites_shape(self) -> tuple[int, ...]:
        """The batch's shape, with 1 along each dimension whose slices share their sites."""
        sizes = zip(self.batch_dims, self.batch_shape, strict=True)
        return tuple(size if dim in self._column_dims else 1 for dim, size in sizes)

    def sites_at(self, index: tuple[int, ...]) -> list[Sites]:
        """Each channel's sites in one slice of the batch."""
        sites = []
        for channel in self._placed.values():
            moved = {}
            for name, positions in channel.positions.items():
                column = tuple(k if size > 1 else 0 for k, size in zip(index, positions.shape, strict=False))
                at = np.nan_to_num(positions[column], nan=channel.reader.varying[name])
                moved[name] = replace(channel.sites[name], at=at)
            sites.append(channel.sites.with_functionals(moved))
        return sites

    @property
    def batch_coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that say which slice is which, scalar ones included."""
        return {
            name: coord.variable
            for name, coord in self.template.coords.items()
            if set(coord.dims) <= set(self.batch_dims) and name not in self.names
        }


def _indexes(array: xr.DataArray, dims: tuple[Hashable, ...]) -> dict[Hashable, pd.Index]:
    """The labels along those of the dimensions that have some."""
    return {dim: array.indexes[dim] for dim in dims if dim in array.indexes}


def _on_the_sphere(kernel: Kernel) -> list[Stationary]:
    """The factors whose coordinates are a latitude and a longitude."""
    return [factor for factor in kernel.factors if isinstance(factor, Stationary) and factor.sphere]


def _seam_notes(kernel: Kernel, scales: Mapping[str, Scale]) -> list[str]:
    """A note for each longitude that goes round the globe under a kernel that does not."""
    notes = []
    for name, scale in scales.items():
        structured = [factor for factor in kernel.factors if name in factor.names and not factor.white]
        if scale.seam is not None and not all(factor.wraps for factor in structured):
            notes.append(
                f"{name!r} goes round the globe, but the kernel does not: it is cut at {scale.seam:g}°, where the map "
                "may jump. Give the kernel period=360 or sphere=True."
            )
    return notes
