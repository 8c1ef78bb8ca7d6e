"""The variograms of several variables, and those between them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup.errors import InputError, listed
from fieldblup.fitting.pairs import MATHERON, Pairs, within
from fieldblup.labelled.inputs.variables import observed
from fieldblup.labelled.model import Model
from fieldblup.labelled.variograms.bins import TIE, Directions, binned, check_any_pair, edges_of
from fieldblup.labelled.variograms.residuals import Along, Residuals, default_names, names_along
from fieldblup.labelled.variograms.table import Binned, Variogram
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Coregional, Kernel, Nugget, Sum
from fieldblup.model.kernels.coregional import Label, PerVariable, entry_of, places_of, split, variables_of
from fieldblup.model.kernels.nugget import spelled_out
from fieldblup.model.kernels.parameters import Extent
from fieldblup.model.transforms import TransformLike
from fieldblup.model.trend import TrendLike

VARIABLE = "variable"
OTHER_VARIABLE = "other_variable"


class CrossVariogram(Binned):
    """What `cross_variogram` returns. Its arrays lie along `variable`, `other_variable`, any `direction`, and `lag`.

    The semivariance is half the mean product of two variables' differences, over the pairs of sites that have both.
    Each pair counts once, where gstat counts it twice.

    Examples
    --------
    >>> u = xr.DataArray([0.0, 1.0, 3.0, 2.0], coords={"x": [0, 1, 2, 3]})
    >>> fb.cross_variogram({"u": u, "v": -u}, bins=[0, 1, 2])
    <Cross-variograms of 'u', 'v' along x in 2 bins>
    """

    _first: Variogram
    """That of the first variable alone, which knows the bins' directions and how distance is measured."""
    _transforms: Mapping[Label, TransformLike]

    def __init__(self, table: xr.Dataset, single: Variogram, transforms: Mapping[Label, TransformLike]) -> None:
        vars(self).update(_table=table, _first=single, _transforms=transforms)

    def expected(self, model: Model | Kernel, distance: ArrayLike) -> xr.DataArray:
        """What a model of these variables, or its kernel, gives at some distances. Noise adds to each one's own."""
        kernel = model.kernel if isinstance(model, Model) else model
        variables = variables_of(kernel)
        if variables is None:
            raise InputError(f"Cross-variograms need a kernel with a Coregional; got {kernel!r}.")
        labels = list(self._transforms)
        codes = [variables.code(label, "The cross-variogram") for label in labels]
        if not isinstance(model, Model):
            model = Model(kernel).replace(transform=self._transforms)
        model._check_complete()
        transforms = _transforms_of(model, labels)
        if transforms != self._transforms:
            raise InputError(f"The variograms have the transforms {self._transforms}, and the model {transforms}.")

        coords = {VARIABLE: labels, OTHER_VARIABLE: labels}
        zero = 0.0 * Nugget(places_of(kernel))  # added to a term, it names the coordinates that the term lacks
        total = xr.DataArray(0.0)
        for term in spelled_out(kernel).terms:
            sills, spatial = split(term)
            curve = self._first.expected(Sum([spatial]) + zero if spatial.factors else zero, distance)
            total = total + xr.DataArray(sills[np.ix_(codes, codes)], coords) * curve

        noise = xr.DataArray(model.noise)
        noise = noise.mean([dim for dim in noise.dims if dim != variables.name])
        if noise.ndim:
            noise = noise.sel({variables.name: labels})
        total = total + xr.DataArray(np.eye(len(labels)) * noise.values, coords)
        return total.rename("semivariance")

    def __repr__(self) -> str:
        along = self._table.attrs["along"]
        count = self._table.sizes["lag"]
        return f"<Cross-variograms of {listed(self._transforms)} along {along} in {count} bins>"


def cross_variogram(
    data: xr.Dataset | xr.DataArray | PerVariable[xr.DataArray],
    along: Along = None,
    *,
    bins: int | Sequence[Extent] = 15,
    cutoff: Extent | None = None,
    directions: float | Sequence[float] | None = None,
    tolerance: float | None = None,
    trend: TrendLike = "constant",
    transform: TransformLike = None,
    sphere: bool = False,
    max_pairs: int = 5_000_000,
    seed: int = 0,
) -> CrossVariogram:
    """For every two variables, half the mean product of their differences between sites that have both.

    `data` is a Dataset, a mapping of DataArrays, or a DataArray along ``"variable"``. The other arguments are those of
    `variogram`; `trend` and `transform` may be mappings by variable.

    Examples
    --------
    >>> u = xr.DataArray([0.0, 1.0, 3.0, 2.0], coords={"x": [0, 1, 2, 3]})
    >>> sample = fb.cross_variogram({"u": u, "v": -2 * u}, bins=[0, 1, 2])
    >>> sample.semivariance.sel(variable="u", other_variable="v").values.round(6)
    array([-2., -5.])
    """
    names = names_along(along)
    if isinstance(data, xr.Dataset):
        data = data.set_coords([name for name in names or () if name in data.data_vars])
    labels, first_array = _variables_in(data)
    names = names or default_names(first_array, prefer_plane=sphere)

    # This model only serves to check the options by variable, and to bring the variables onto common sites.
    model = Model(Coregional(VARIABLE, labels) * Nugget(names), trend, transform=transform)
    joined = observed(model, data, None)[()]
    transforms = _transforms_of(model, labels)
    residuals = [
        Residuals(joined.sel({VARIABLE: label}), names, entry_of(model.trend, label), transforms[label], sphere)
        for label in labels
    ]
    first = residuals[0]
    edges = edges_of(bins, cutoff, first.is_time, max(variable.default_cutoff for variable in residuals))
    cones = Directions.given(directions, None, tolerance, 0 if sphere else len(names))

    count = len(labels)
    tables = {}
    for i, j in itertools.combinations_with_replacement(range(count), 2):
        pairs = _products(residuals[i], residuals[j], edges[-1] * TIE, max_pairs, seed, sphere)
        tables[i, j] = tables[j, i] = binned(pairs, edges, cones, MATHERON)
    rows = [xr.concat([tables[i, j] for j in range(count)], OTHER_VARIABLE) for i in range(count)]
    table = xr.concat(rows, VARIABLE).assign_coords({VARIABLE: labels, OTHER_VARIABLE: labels})
    check_any_pair(table["pairs"].values, edges[-1])

    table = first.described(table, "Variograms", "pairs of sites that have both variables")
    table.attrs["title"] = "Variograms and cross-variograms"
    table["semivariance"].attrs.pop("units", None)  # every two variables have their own
    first_table = first.described(tables[0, 0], "Variogram", "")
    return CrossVariogram(table, Variogram(first_table, first.layout.scales, sphere, None, {}), transforms)


def _variables_in(data: object) -> tuple[list[Label], xr.DataArray]:
    """The labels of the variables, and the array of the first."""
    if isinstance(data, xr.DataArray) and VARIABLE in data.dims:
        return data[VARIABLE].values.tolist(), data.isel({VARIABLE: 0}, drop=True)
    if isinstance(data, Mapping) and len(data) and all(isinstance(array, xr.DataArray) for array in data.values()):
        return list(data), next(iter(data.values()))
    raise InputError(f"Cross-variograms need a Dataset, a mapping of DataArrays, or a DataArray along {VARIABLE!r}.")


def _transforms_of(model: Model, labels: Sequence[Label]) -> dict[Label, TransformLike]:
    return {label: entry_of(model.transform, label) for label in labels}


def _products(first: Residuals, second: Residuals, cutoff: float, max_pairs: int, seed: int, sphere: bool) -> Pairs:
    """The pairs of sites that have both variables, with the sums of the products of their differences u and v.

    The search for pairs sums squares, and 4uv = (u + v)² − (u − v)².
    """
    _, sites_of_first, sites_of_second = np.intersect1d(first.site_numbers, second.site_numbers, return_indices=True)
    _, rows_of_first, rows_of_second = np.intersect1d(first.slice_numbers, second.slice_numbers, return_indices=True)
    points = first.points[sites_of_first]
    u = first.values[np.ix_(rows_of_first, sites_of_first)]
    v = second.values[np.ix_(rows_of_second, sites_of_second)]
    has_both = ~np.isnan(u + v)
    has_pair = has_both.sum(axis=1) > 1
    if not has_pair.any():
        empty = np.zeros(0)
        return Pairs([empty] * points.shape[1], empty, empty, "")

    def squares(values: Array) -> Pairs:
        return within(points, values[has_pair], cutoff, max_pairs, seed, MATHERON, not sphere)

    if first is second:
        return squares(u)
    # Both are brought to the same size, or the smaller would be lost to rounding in the sum.
    u_size = float(u[has_both].std()) or 1.0
    v_size = float(v[has_both].std()) or 1.0
    of_sum = squares(u / u_size + v / v_size)
    of_difference = squares(u / u_size - v / v_size)
    return replace(of_sum, sums=(of_sum.sums - of_difference.sums) * (u_size * v_size / 4))
