"""Means over polygons and along lines, on labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup import progress
from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.axes import unwrapped
from fieldblup.geo.geometries import Geometries, check_geometries
from fieldblup.geo.longitudes import unwrapped_about
from fieldblup.geo.projection import Projection
from fieldblup.geo.roles import comes_round
from fieldblup.kriging.regions.rules import Divider, Rule
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.options import Predicting
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.labelled.targets.outputs import COVARIANCE, PREDICTION, STANDARD_ERROR
from fieldblup.labelled.targets.regions import geometries_on
from fieldblup.labelled.targets.request import Request
from fieldblup.linalg.arrays import Array
from fieldblup.measures.shapes import Shape
from fieldblup.measures.sites import Index, Sites
from fieldblup.model.distribution import Predictive
from fieldblup.refusals import Feature
from fieldblup.simulation.regions import RegionMeans, portions

REGION = "region"
OTHER_REGION = "other_region"
FEATURES = "features"
"""The key under which the encoding of `region` holds the regions as they were given, for writing a vector file."""
_ACCURACY_NOTE = (
    "The means over regions come from quadrature, good to about {} of their variance. A nugget averages out."
)
_COARSE_NOTE = (
    "Some regions are too large or too thin to be divided as finely as the data call for, so their standard errors "
    "are less accurate. Split them into smaller ones."
)
_MOST_UNCOVERED = 0.02
"""The share of a region that a covariate's grid may miss, or have gaps in, so that a ragged edge is not refused."""


def region_means(
    conditioned: Conditioned, given: object, coords: Mapping[str, object], options: Predicting, covariance: bool
) -> xr.Dataset:
    """The mean over each geometry, for each slice and at each position along the model's other coordinates."""
    layout = conditioned.layout
    layout.refuse(Feature.AVERAGE)
    if covariance:
        layout.refuse(Feature.REGION_COVARIANCE)
    is_transformed = layout.model.transform is not None
    geometries = geometries_on(given, layout)
    shapes = geometries.shapes()
    divider = Divider(layout.problem.kernel, layout.sites[0], geometries.plane, is_transformed)
    request = _request(layout, geometries, shapes, divider, coords, options)
    request.notes += [*geometries.notes, _ACCURACY_NOTE.format("2%" if is_transformed else "0.3%")]

    means = _Averages(conditioned.in_memory(), request, divider, shapes, covariance)
    # The positions and covariates of the request's points do not describe whole regions.
    result = request.labelled(means.outputs).drop_vars([*geometries.plane, *layout.covariates], errors="ignore")
    result = conditioned.described(result, request, means.approximations)
    if all(shape.is_area for shape in shapes):
        attrs = result[PREDICTION.name].attrs
        attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} area: mean".strip()
    if covariance:
        result = _with_covariance(result, xr.Variable((*request.all_dims, OTHER_REGION), means.covariance))
    result.variables[REGION].encoding[FEATURES] = _as_given(given)
    return result


def _as_given(regions: object) -> object:
    """A copy of a table or a column of regions, or else a list of their geometries."""
    if isinstance(regions, pd.DataFrame | pd.Series):
        return regions.copy()
    geometries, _ = check_geometries(regions)
    return list(geometries)


def _request(
    layout: Layout,
    geometries: Geometries,
    shapes: Sequence[Shape],
    divider: Divider,
    coords: Mapping[str, object],
    options: Predicting,
) -> Request:
    """A request for one point in each region, which carries all that does not vary within the region."""
    _check_coords(layout, geometries.plane, coords)
    has_simple_index = geometries.index is not None and geometries.index.nlevels == 1
    labels = np.asarray(geometries.index) if has_simple_index else np.arange(len(shapes))

    middles = np.array([shape.box.mean(axis=0) for shape in shapes])
    by_region: dict[str, ArrayLike] = dict(zip(geometries.plane, middles.T, strict=True))
    for name in layout.covariates:
        values = coords.get(name, geometries.columns.get(name))
        if values is None:
            raise InputError(
                f"The trend needs the covariate {name!r} in the regions. Pass {name}= as a grid or with one value for "
                "each region, or give the table that column."
            )
        if isinstance(values, xr.DataArray):
            foreign = layout.frame.foreign_system(values)
            if foreign is None:
                values = layout.frame.adopted(values, f"The covariate {name!r}")
            if set(foreign.names if foreign else geometries.plane) <= set(values.dims):
                by_region[name] = _covariate_means(layout, name, values, foreign, divider, shapes)
            continue
        column = np.asarray(values)
        if column.ndim == 1:
            if len(column) != len(shapes):
                raise InputError(f"The covariate {name!r} has {len(column)} values for {len(shapes)} regions.")
            by_region[name] = column

    points = {name: xr.DataArray(values, {REGION: labels}, REGION) for name, values in by_region.items()}
    request = Request(layout, None, {**coords, **points}, options)
    if request.cells:
        layout.refuse(Feature.AVERAGE_OF_CELLS)
    if layout.covariates and layout.model.transform is not None:
        request.notes.append("Each covariate counts as its mean throughout a region.")
    return request


def _check_coords(layout: Layout, plane: Sequence[str], coords: Mapping[str, object]) -> None:
    """Refuse coordinates that, with the regions, say twice or not at all where the means are."""
    repeated = [name for name in plane if name in coords]
    if repeated:
        raise InputError(f"The regions say where the means are, so {listed(repeated)} cannot be given too.")
    if REGION in layout.batch_dims or REGION in layout.template.coords:
        raise InputError(f"The data already have {REGION!r}, which the result needs. Rename it.")
    plane_dims = {dim for name in plane for dim in layout.template[name].dims}
    left_out = [name for name in layout.names if name not in plane and name not in coords]
    missing = [name for name in left_out if plane_dims & set(layout.template[name].dims)]
    if missing:
        raise InputError(
            f"Each observation has its own {listed(missing)}. Say where the means are, as in {missing[0]}=."
        )


def _covariate_means(
    layout: Layout, name: str, grid: xr.DataArray, foreign: Projection | None, divider: Divider, shapes: Sequence[Shape]
) -> Array:
    """The mean of a covariate's grid over each region. A trend is linear in a covariate, so it needs no more.

    Each node of a region takes the nearest cell, in the grid's own system if that is a `foreign` one.
    """
    plane = list(divider.plane if foreign is None else foreign.names)
    if grid.ndim != 2 or layout.covariates[name].classes is not None:
        raise InputError(f"A grid of {name!r} must hold numbers along {listed(plane)} alone. Give it by region.")
    if foreign is None:
        grid = grid.assign_coords({dim: layout.scales[dim].positions(grid[dim]) for dim in plane})
    else:
        grid = grid.assign_coords({dim: (dim, unwrapped(grid[dim]), grid[dim].attrs) for dim in plane})
    grid = grid.drop_duplicates(plane).sortby(plane).transpose(*plane)
    cells = grid.values
    means = []
    for number, shape in enumerate(shapes):
        rule = divider(shape)
        used = rule.weights[0] > 0
        weights = rule.weights[0][used]
        positions = {dim: np.broadcast_to(rule.sites[dim].at, used.shape)[used] for dim in divider.plane}
        if foreign is not None:
            positions = _in_system_of(grid, foreign, positions, layout)
        nearest = []
        for dim in plane:
            centres = grid[dim].values
            nodes = positions[dim]
            step = np.diff(centres).max(initial=0.0)
            is_outside = ~((nodes >= centres[0] - step) & (nodes <= centres[-1] + step))
            if weights[is_outside].sum() > _MOST_UNCOVERED:
                raise InputError(f"The grid of {name!r} does not cover region number {number}.")
            nearest.append(np.searchsorted((centres[1:] + centres[:-1]) / 2, nodes))
        values = cells[tuple(nearest)]
        is_gap = np.isnan(values)
        if weights[is_gap].sum() > _MOST_UNCOVERED:
            raise InputError(
                f"The grid of {name!r} has gaps in region number {number}. Fill them, or give it by region."
            )
        means.append(np.average(values[~is_gap], weights=weights[~is_gap]))
    return np.array(means)


def _in_system_of(
    grid: xr.DataArray, foreign: Projection, positions: Mapping[str, Array], layout: Layout
) -> dict[str, Array]:
    """The engine's positions on the axes of a grid in another system."""
    ours = layout.frame.projection
    assert ours is not None  # or no other system would be foreign to it
    north, east = (
        xr.DataArray(positions[name] + layout.scales[name].offset, name=name, attrs=layout.template[name].attrs)
        for name in ours.names
    )
    moved = {name: at.values for name, at in foreign.positions_of(Projection(ours.crs, north, east)).items()}
    longitudes = grid[foreign.names[1]]
    if comes_round(longitudes):
        middle = float(longitudes.min() + longitudes.max()) / 2
        moved[foreign.names[1]] = unwrapped_about(moved[foreign.names[1]], middle)
    return moved


def _points(request: Request) -> Sites:
    """The targets of a request for regions, which must be complete and the same for all slices."""
    layout = request.layout
    batch_ndim = len(layout.batch_dims)
    arrays = {role: np.asarray(array) for role, array in request.arrays.items()}
    if any(size > 1 for array in arrays.values() for size in array.shape[:batch_ndim]):
        raise InputError(f"The targets vary along {listed(layout.batch_dims)}. Select those of one slice.")
    points, is_complete = request.answerer.sites({role: array[(0,) * batch_ndim] for role, array in arrays.items()})
    if is_complete is not None and not is_complete.all():
        raise InputError("A region has a NaN covariate or coordinate. Fill it in, or drop the region.")
    layout.problem.kernel.check(points)
    return points


class _Averages:
    """The means over all regions, which the constructor works out.

    A `position` is an index along the request's dimensions other than that of the regions, such as a time.
    """

    outputs: dict[str, Array]
    """By name, over the request's `all_dims`."""
    covariance: Array
    """That between the regions, along a further dimension, which is empty if it is not asked for."""
    approximations: list[str]

    def __init__(
        self, stack: Stack, request: Request, divider: Divider, shapes: Sequence[Shape], with_covariance: bool
    ) -> None:
        self._divider = divider
        self._shapes = shapes
        self._points = _points(request)
        self._region_axis = request.dims.index(REGION)
        self._asked = request.answerer.outputs
        self._is_any_coarse = False

        # The arrays are filled with the slices along one dimension, and then get those of the batch.
        shape = (stack.size, *self._points.shape)
        self._outputs = {output.name: np.full(shape + output.shape, np.nan) for output in self._asked}
        self._covariance = np.full((*shape, len(shapes) if with_covariance else 0), np.nan)
        average = self._average_jointly if with_covariance else self._average_apart
        positions = list(np.ndindex(*np.delete(self._points.shape, self._region_axis)))
        self.approximations = []
        with progress.step("Averaging", len(stack.groups) * len(positions) * len(shapes), "region") as advance:
            for group in range(len(stack.groups)):
                means = RegionMeans(stack, group, request.answerer.transform, divider.plane)
                for position in positions:
                    average(means, position, advance)
                self.approximations += means.notes
        if self._is_any_coarse:
            warn(_COARSE_NOTE)
            self.approximations.append(_COARSE_NOTE)

        batch_shape = request.layout.batch_shape
        self.outputs = {name: array.reshape(batch_shape + array.shape[1:]) for name, array in self._outputs.items()}
        self.covariance = self._covariance.reshape(batch_shape + self._covariance.shape[1:])

    def _average_apart(self, means: RegionMeans, position: tuple[int, ...], advance: Callable[[], None]) -> None:
        """Each region for itself, as many at a time as fit in memory."""
        done = 0
        for rules in portions(self._rules(position)):
            for members, distributions in means(rules):
                regions = [done + member for member in members]
                self._store(means.slices, position, regions, distributions)
                for _ in regions:
                    advance()
            done += len(rules)

    def _average_jointly(self, means: RegionMeans, position: tuple[int, ...], advance: Callable[[], None]) -> None:
        """All regions at once, with the covariance of their errors."""
        distributions, covariance = means.jointly(list(self._rules(position)))
        self._store(means.slices, position, range(len(covariance)), distributions)
        for region, with_others in enumerate(covariance):
            index: Index = (means.slices, *self._index(position, region))
            self._covariance[index] = with_others.T
            advance()

    def _rules(self, position: tuple[int, ...]) -> Iterator[Rule]:
        """The quadrature rule of each region. They are made one by one, since all together may not fit in memory."""
        for region, shape in enumerate(self._shapes):
            rule = self._divider(shape).at(self._points.take(self._index(position, region)))
            self._is_any_coarse |= bool(rule.is_coarse)
            yield rule

    def _store(
        self, slices: Array, position: tuple[int, ...], regions: Sequence[int], distributions: Predictive
    ) -> None:
        for output in self._asked:
            for region, values in zip(regions, output.of(distributions), strict=True):
                index: Index = (slices, *self._index(position, region))
                self._outputs[output.name][index] = values

    def _index(self, position: tuple[int, ...], region: int) -> tuple[int, ...]:
        """The index of a region at a position, among the request's points."""
        return (*position[: self._region_axis], region, *position[self._region_axis :])


def _with_covariance(result: xr.Dataset, covariance: xr.Variable) -> xr.Dataset:
    """The result with the covariance between its regions, which has the square of the standard error's units."""
    error = result[STANDARD_ERROR.name]
    covariance.attrs["long_name"] = "covariance of the errors of two regions' means"
    if units := error.attrs.get("units"):
        covariance.attrs["units"] = f"({units})^2"
    result = result.assign({COVARIANCE.name: covariance.transpose(*error.dims, OTHER_REGION)})
    return result.assign_coords({OTHER_REGION: result[REGION].values})
