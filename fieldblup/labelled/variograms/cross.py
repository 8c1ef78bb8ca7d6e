"""The variograms of several variables, and those between them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.fitting import pairs
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.labelled.inputs.variables import observed
from fieldblup.labelled.model import Model
from fieldblup.labelled.variograms.bins import TIE, Directions, binned, check_any, edges_of
from fieldblup.labelled.variograms.residuals import Residuals
from fieldblup.labelled.variograms.table import Binned, Variogram
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Coregional, Kernel, Nugget, Sum
from fieldblup.model.kernels.coregional import entry_of, places_of, split, variables_of
from fieldblup.model.kernels.nugget import spelled_out

VARIABLE, OTHER_VARIABLE = "variable", "other_variable"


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

    _single: Variogram
    _transforms: Mapping[Any, Any]

    def __init__(self, table: xr.Dataset, single: Variogram, transforms: Mapping[Any, Any]) -> None:
        vars(self).update(_table=table, _single=single, _transforms=transforms)

    def expected(self, model: Model | Kernel, distance: Any) -> xr.DataArray:
        """What a model of these variables, or its kernel, gives at some distances. Noise adds to each one's own."""
        kernel, labels = model.kernel if isinstance(model, Model) else model, list(self._transforms)
        if (variables := variables_of(kernel)) is None:
            raise InputError(f"Cross-variograms need a kernel with a Coregional; got {kernel!r}.")
        codes = [variables.code(label, "The cross-variogram") for label in labels]
        model = model if isinstance(model, Model) else Model(kernel, transform=self._transforms)
        model._check_complete()
        if (theirs := {label: entry_of(model.transform, label) for label in labels}) != self._transforms:
            raise InputError(f"The variograms have the transforms {self._transforms}, and the model {theirs}.")
        coords, total = {VARIABLE: labels, OTHER_VARIABLE: labels}, xr.DataArray(0.0)
        noise = xr.DataArray(model.noise)
        noise = noise.mean([dim for dim in noise.dims if dim != variables.name])
        noise = noise.sel({variables.name: labels}) if noise.ndim else noise
        nothing = 0.0 * Nugget(places_of(kernel))
        for matrix, term in map(split, spelled_out(kernel).terms):
            shape = self._single.expected(Sum([term]) + nothing if term.factors else nothing, distance)
            total = total + xr.DataArray(matrix[np.ix_(codes, codes)], coords) * shape
        total = total + xr.DataArray(np.eye(len(labels)) * noise.values, coords)
        return total.rename("semivariance")

    def __repr__(self) -> str:
        along, count = self._table.attrs["along"], self._table.sizes["lag"]
        return f"<Cross-variograms of {listed(self._transforms)} along {along} in {count} bins>"


def cross_variogram(
    data: Any,
    along: str | Sequence[str] | None = None,
    *,
    bins: int | Sequence[Any] = 15,
    cutoff: Any = None,
    directions: float | Sequence[float] | None = None,
    tolerance: float | None = None,
    trend: Any = "constant",
    transform: Any = None,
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
    names = [along] if isinstance(along, str) else along
    if isinstance(data, xr.Dataset):
        data = data.set_coords([name for name in names or () if name in data.data_vars])
    if isinstance(data, xr.DataArray) and VARIABLE in data.dims:
        labels, first = data[VARIABLE].values.tolist(), data.isel({VARIABLE: 0}, drop=True)
    elif isinstance(data, Mapping) and len(data) and all(isinstance(one, xr.DataArray) for one in data.values()):
        labels, first = list(data), next(iter(data.values()))
    else:
        raise InputError(
            f"Cross-variograms need a Dataset, a mapping of DataArrays, or a DataArray along {VARIABLE!r}."
        )
    names = list(names or (sphere and horizontal(first)) or default_along(first))
    model = Model(Coregional(VARIABLE, labels) * Nugget(names), trend, transform=transform)
    joined = observed(model, data, None)[()]
    each = [
        Residuals(
            joined.sel({VARIABLE: one}), names, entry_of(model.trend, one), entry_of(model.transform, one), sphere
        )
        for one in labels
    ]
    edges = edges_of(bins, cutoff, each[0].timed, max(one.cutoff for one in each))
    cones, tables = Directions.given(directions, None, tolerance, 0 if sphere else len(names)), {}
    for i, j in itertools.combinations_with_replacement(range(len(labels)), 2):
        found = _products(each[i], each[j], edges[-1] * TIE, max_pairs, seed, sphere)
        tables[i, j] = tables[j, i] = binned(found, edges, cones, pairs.MATHERON)
    rows = [xr.concat([tables[i, j] for j in range(len(labels))], OTHER_VARIABLE) for i in range(len(labels))]
    table = xr.concat(rows, VARIABLE).assign_coords({VARIABLE: labels, OTHER_VARIABLE: labels})
    check_any(table["pairs"].values, edges[-1])
    single = Variogram(each[0].described(tables[0, 0], "Variogram", ""), each[0].layout.scales, sphere, None, {})
    table = each[0].described(table, "", "pairs of sites that have both variables", semivariance=("semivariance", None))
    transforms = {label: entry_of(model.transform, label) for label in labels}
    return CrossVariogram(table.assign_attrs(title="Variograms and cross-variograms"), single, transforms)


def _products(a: Residuals, b: Residuals, cutoff: float, most: int, seed: int, sphere: bool) -> pairs.Pairs:
    """From the squares of a sum and of a difference, as 4uv = (u + v)² − (u − v)²."""
    _, in_a, in_b = np.intersect1d(a.sites, b.sites, return_indices=True)
    _, of_a, of_b = np.intersect1d(a.slices, b.slices, return_indices=True)
    u, v = a.values[np.ix_(of_a, in_a)], b.values[np.ix_(of_b, in_b)]
    both = ~np.isnan(u + v)
    if not (rows := both.sum(axis=1) > 1).any():
        nothing = np.zeros(0)
        return pairs.Pairs([nothing] * a.points.shape[1], nothing, nothing, "")
    sizes = [float(one[both].std()) or 1.0 for one in (u, v)]

    def squares(values: Array) -> pairs.Pairs:
        return pairs.within(a.points[in_a], values[rows], cutoff, most, seed, pairs.MATHERON, not sphere)

    if a is b:
        return squares(u)
    plus, minus = (squares(u / sizes[0] + sign * v / sizes[1]) for sign in (1, -1))
    return replace(plus, sums=(plus.sums - minus.sums) * (sizes[0] * sizes[1] / 4))
