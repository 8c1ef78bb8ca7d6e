"""Means over polygons and along lines, on labels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup import progress
from fieldblup.errors import InputError, listed, warn
from fieldblup.kriging.regions.rules import Divider, Rule
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.transforming import check_mean, refuse
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.labelled.targets.geometries import Geometries, check_geometries
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR, Output
from fieldblup.labelled.targets.request import Request
from fieldblup.linalg.arrays import Array
from fieldblup.measures.shapes import Shape
from fieldblup.model.distribution import Predictive
from fieldblup.simulation.regions import RegionMeans, portions

DIM, OTHER_DIM, COVARIANCE = "region", "other_region", "error_covariance"
FEATURES = "features"
"""The key under which the encoding of `region` holds the regions as they were given, for writing a vector file."""
_NOTE = "The means over regions come from quadrature, good to about {} of their variance. A nugget averages out."
_COARSE = (
    "Some regions are too large or too thin to be divided as finely as the data call for, so their standard errors "
    "are less accurate. Split them into smaller ones."
)


def region_means(
    conditioned: Conditioned, given: Any, coords: Mapping[str, Any], outputs: tuple[Output, ...], covariance: bool
) -> xr.Dataset:
    """The mean over each geometry, for each slice and at each position along the model's other coordinates."""
    layout = conditioned.layout
    check_mean(layout.model, layout.transform, "An average")
    if covariance:
        refuse(layout.model, "The `covariance` between regions", "Average realisations instead.")
    geometries, is_transformed = Geometries(given, layout), layout.model.transform is not None
    shapes = geometries.shapes()
    divider = Divider(layout.problem.kernel, layout.sites[0], geometries.plane, is_transformed)
    request = _request(layout, geometries, shapes, divider, coords, outputs)
    request.notes += [*geometries.notes, _NOTE.format("2%" if is_transformed else "0.3%")]
    found = _Found(conditioned, request, divider, shapes, covariance)
    result = request.labelled(found.arrays).drop_vars([*geometries.plane, *layout.covariates], errors="ignore")
    result = conditioned.described(result, request, found.notes)
    if all(shape.is_area for shape in shapes):
        methods = f"{result[PREDICTION.name].attrs.get('cell_methods', '')} area: mean".strip()
        result[PREDICTION.name].attrs["cell_methods"] = methods
    if covariance:
        result = _with_covariance(result, xr.Variable((*request.all_dims, OTHER_DIM), found.covariance))
    result.variables[DIM].encoding[FEATURES] = _as_given(given)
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
    coords: Mapping[str, Any],
    outputs: tuple[Output, ...],
) -> Request:
    """One for a point in each region, which carries all that does not vary within it."""
    if placed := [name for name in geometries.plane if name in coords]:
        raise InputError(f"The regions say where the means are, so {listed(placed)} cannot be given too.")
    if DIM in layout.batch_dims or DIM in layout.template.coords:
        raise InputError(f"The data already have {DIM!r}, which the result needs. Rename it.")
    along = {dim for name in geometries.plane for dim in layout.template[name].dims}
    others = [name for name in layout.names if name not in (*geometries.plane, *coords)]
    if loose := [name for name in others if along & set(layout.template[name].dims)]:
        raise InputError(f"Each observation has its own {listed(loose)}. Say where the means are, as in {loose[0]}=.")
    index = np.arange(len(shapes)) if geometries.index is None or geometries.index.nlevels > 1 else geometries.index
    labels = {DIM: np.asarray(index)}
    middles = np.transpose([shape.box.mean(axis=0) for shape in shapes])
    at = {name: xr.DataArray(one, labels, DIM) for name, one in zip(geometries.plane, middles, strict=True)}
    for name in layout.covariates:
        values = coords.get(name, geometries.columns.get(name))
        if values is None:
            raise InputError(
                f"The trend needs the covariate {name!r} in the regions. Pass {name}= as a grid or with one value for "
                "each region, or give the table that column."
            )
        if isinstance(values, xr.DataArray) and set(geometries.plane) <= set(values.dims):
            at[name] = xr.DataArray(_covariate_means(layout, name, values, divider, shapes), labels, DIM)
        elif not isinstance(values, xr.DataArray) and np.ndim(values) == 1:
            if len(values) != len(shapes):
                raise InputError(f"The covariate {name!r} has {len(values)} values for {len(shapes)} regions.")
            at[name] = xr.DataArray(np.asarray(values), labels, DIM)
    request = Request(layout, None, {**coords, **at}, outputs=outputs)
    if request.cells:
        refuse(layout.model, "An average of cell means", "Give positions along the other coordinates.")
    if layout.covariates and layout.model.transform is not None:
        request.notes.append("Each covariate counts as its mean throughout a region.")
    return request


def _covariate_means(layout: Layout, name: str, grid: xr.DataArray, divider: Divider, shapes: Sequence[Shape]) -> Array:
    """A trend is linear in a covariate, so the mean of that over a region is all that it needs."""
    if grid.ndim != 2 or layout.covariates[name].classes is not None:
        raise InputError(
            f"A grid of {name!r} must hold numbers along {listed(divider.plane)} alone. Give it by region."
        )
    grid = grid.assign_coords({one: layout.scales[one].positions(grid[one]) for one in divider.plane})
    grid = grid.drop_duplicates(divider.plane).sortby(list(divider.plane)).transpose(*divider.plane)
    values, means = grid.values, []
    for k, rule in enumerate(map(divider, shapes)):
        used, places = rule.weights[0] > 0, []
        for one in divider.plane:
            axis, at = grid[one].values, np.broadcast_to(rule.sites[one].at, used.shape)[used]
            step = np.diff(axis).max(initial=0.0)
            if rule.weights[0][used][(at < axis[0] - step) | (at > axis[-1] + step)].sum() > 0.02:
                raise InputError(f"The grid of {name!r} does not cover region number {k}.")
            places.append(np.searchsorted((axis[1:] + axis[:-1]) / 2, at))
        inside, weights = values[tuple(places)], rule.weights[0][used]
        if weights[gaps := np.isnan(inside)].sum() > 0.02:
            raise InputError(f"The grid of {name!r} has gaps in region number {k}. Fill them, or give it by region.")
        means.append(np.average(inside[~gaps], weights=weights[~gaps]))
    return np.array(means)


class _Found:
    """The outputs over a request's `all_dims`, and the notes on what is approximate about them."""

    def __init__(
        self, conditioned: Conditioned, request: Request, divider: Divider, shapes: Sequence[Shape], covariance: bool
    ) -> None:
        layout, stack, self._outputs = request.layout, conditioned.in_memory(), request.targets.outputs
        self._divider, self._shapes, self._is_coarse = divider, shapes, False
        batch = len(layout.batch_dims)
        arrays = {role: np.asarray(array) for role, array in request.arrays.items()}
        if any(size > 1 for array in arrays.values() for size in array.shape[:batch]):
            raise InputError(f"The targets vary along {listed(layout.batch_dims)}. Select those of one slice.")
        self._rest, known = request.targets.sites({role: array[(0,) * batch] for role, array in arrays.items()})
        if known is not None and not known.all():
            raise InputError("A region has a NaN covariate or coordinate. Fill it in, or drop the region.")
        layout.problem.kernel.check(self._rest)
        self._axis, shape = request.dims.index(DIM), (stack.size, *self._rest.shape)
        self.arrays = {one.name: np.full(shape + one.shape, np.nan) for one in self._outputs}
        self.covariance = np.full((*shape, len(shapes) * covariance), np.nan)
        self.notes: list[str] = []
        others = list(np.ndindex(*np.delete(self._rest.shape, self._axis)))
        with progress.step("Averaging", len(stack.groups) * len(others) * len(shapes), "region") as self._advance:
            for group in range(len(stack.groups)):
                means = RegionMeans(stack, group, request.targets.transform, divider.plane)
                for index in others:
                    (self._jointly if covariance else self._apart)(means, index)
                self.notes += means.notes
        if self._is_coarse:
            warn(_COARSE)
        self.notes = list(dict.fromkeys(self.notes + [_COARSE] * self._is_coarse))
        self.arrays = {name: one.reshape(layout.batch_shape + one.shape[1:]) for name, one in self.arrays.items()}
        self.covariance = self.covariance.reshape(layout.batch_shape + self.covariance.shape[1:])

    def _place(self, index: tuple[int, ...], region: int) -> Any:
        return (*index[: self._axis], region, *index[self._axis :])

    def _rules(self, index: tuple[int, ...]) -> Iterator[Rule]:
        for k, shape in enumerate(self._shapes):
            rule = self._divider(shape).at(self._rest.take(self._place(index, k)))
            self._is_coarse |= bool(rule.is_coarse)
            yield rule

    def _store(self, slices: Array, index: tuple[int, ...], regions: Sequence[int], found: Predictive) -> None:
        for output in self._outputs:
            for region, values in zip(regions, output.of(found), strict=True):
                self.arrays[output.name][(slices, *self._place(index, region))] = values
        for _ in regions:
            self._advance()

    def _apart(self, means: RegionMeans, index: tuple[int, ...]) -> None:
        done = 0
        for rules in portions(self._rules(index)):
            for members, found in means(rules):
                self._store(means.slices, index, [done + k for k in members], found)
            done += len(rules)

    def _jointly(self, means: RegionMeans, index: tuple[int, ...]) -> None:
        found, covariance = means.jointly(list(self._rules(index)))
        self._store(means.slices, index, range(len(covariance)), found)
        for region, values in enumerate(covariance):
            self.covariance[(means.slices, *self._place(index, region))] = values.T


def _with_covariance(result: xr.Dataset, covariance: xr.Variable) -> xr.Dataset:
    error = result[STANDARD_ERROR.name]
    covariance.attrs["long_name"] = "covariance of the errors of two regions' means"
    if units := error.attrs.get("units"):
        covariance.attrs["units"] = f"({units})^2"
    result = result.assign({COVARIANCE: covariance.transpose(*error.dims, OTHER_DIM)})
    return result.assign_coords({OTHER_DIM: result[DIM].values})
