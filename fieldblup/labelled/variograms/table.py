"""A binned variogram, and its comparison with a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldblup import markup
from fieldblup.errors import InputError, listed
from fieldblup.fitting.variogram_fit import fitted, semivariances
from fieldblup.labelled.immutable import Immutable
from fieldblup.labelled.inputs.scales import Scale, on_scales, scale_for
from fieldblup.labelled.model import Model
from fieldblup.labelled.results.display import variogram_html
from fieldblup.labelled.variograms.bins import unit_vectors
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.coregional import variables_of
from fieldblup.model.kernels.geometry import EARTH_RADIUS
from fieldblup.model.kernels.parameters import is_estimate
from fieldblup.model.noise import by_channel


class Binned(Immutable):
    """Pairs of observations, summed by their lag."""

    _table: xr.Dataset

    @property
    def distance(self) -> xr.DataArray:
        """The mean distance of the pairs in each bin; NaN in an empty one. Times are in seconds."""
        return self.to_dataset()["distance"]

    @property
    def semivariance(self) -> xr.DataArray:
        """The estimate from the pairs in each bin; NaN in an empty one."""
        return self.to_dataset()["semivariance"]

    @property
    def pairs(self) -> xr.DataArray:
        """The number of pairs in each bin."""
        return self.to_dataset()["pairs"]

    def to_dataset(self) -> xr.Dataset:
        """The three arrays together. The attribute `method` says which pairs were used."""
        return self._table.copy(deep=True)


class Variogram(Binned):
    """A sample variogram, as `variogram` returns it. Its arrays lie along `lag`, and `direction` if it has any.

    Examples
    --------
    >>> fb.variogram(xr.DataArray([0.0, 1.0, 3.0, 2.0], coords={"x": [0, 1, 2, 3]}), bins=[0, 1, 2])
    <Variogram of the data along x: 5 pairs in 2 bins; all pairs, by FFT>
    """

    _scales: Mapping[str, Scale]
    _sphere: bool
    _transform: Any
    _pooled: Mapping[str, xr.DataArray]
    """The coordinates along which slices were pooled, so that the two values of a pair share them."""

    def __init__(
        self,
        table: xr.Dataset,
        scales: Mapping[str, Scale],
        sphere: bool,
        transform: Any,
        pooled: Mapping[str, xr.DataArray],
    ) -> None:
        vars(self).update(_table=table, _scales=scales, _sphere=bool(sphere), _transform=transform, _pooled=pooled)

    def fit(self, kernel: Kernel) -> Kernel:
        """Estimate what a kernel leaves out by least squares, with gstat's weights: pairs over squared distance.

        As in `Model.fit`, what was given stays fixed. A length for each coordinate needs a variogram with two
        `directions`, and an angle three. A third length, `dip` or `roll` needs `dips`, and a direction for each open
        length and angle.

        Examples
        --------
        >>> data = xr.DataArray(np.convolve(np.random.default_rng(0).normal(size=9000), [1] * 10), dims="x")
        >>> kernel = fb.variogram(data, "x", cutoff=30).fit(fb.Spherical("x") + fb.Nugget())
        >>> round(kernel.terms[0].variance), round(kernel.factors[0].length)
        (10, 15)
        """
        self._check(kernel, self._scales)
        self._check_identifiable(kernel)
        distance, sample, count = (self._table[name].values for name in ("distance", "semivariance", "pairs"))
        used = distance > 0
        if not (sample[used] > 0).any():
            raise InputError(
                "The variogram is 0 at every distance: the values do not vary, so there is nothing to fit."
            )
        lags, timed = self._lags(distance).take(used), any(scale.is_time for scale in self._scales.values())
        return fitted(kernel, lags, distance[used], sample[used], count[used] / distance[used] ** 2, timed)

    def expected(self, model: Model | Kernel, distance: Any = None) -> xr.DataArray:
        """The semivariance of a kernel, or of a model with its noise: at the bins' distances, or at the given ones.

        Without `directions` an anisotropic kernel is averaged over all of them. A kernel may also span coordinates
        along which the slices were pooled, such as a time; it is taken at no lag in those.

        Examples
        --------
        >>> sample = fb.variogram(xr.DataArray([0.0, 1.0, 3.0, 2.0], coords={"x": [0, 1, 2, 3]}), bins=[0, 1, 2])
        >>> sample.expected(2.0 * fb.Spherical("x", length=2)).values
        array([1.375, 2.   ])
        """
        model = model if isinstance(model, Model) else Model(model, transform=self._transform)
        model._check_complete()
        if variables_of(model.kernel):
            raise InputError("The model is of several variables. Compare it with their `cross_variogram`.")
        if model.transform != self._transform:
            raise InputError(
                f"The variogram has transform={self._transform!r}, and the model transform={model.transform!r}. "
                "Give `variogram` the model's."
            )
        pooled = {
            name: scale_for(name, [self._pooled[name]]) for name in model.kernel.coordinates if name in self._pooled
        }
        self._check(model.kernel, {**self._scales, **pooled})
        at = self.distance if distance is None else xr.DataArray(np.ravel(distance).astype(float), dims="distance")
        at = at if distance is None else at.assign_coords(distance=at)
        if "direction" in self._table.dims and "direction" not in at.dims:
            at = at.expand_dims(direction=self._table["direction"].values).assign_coords(
                self._table["direction"].coords
            )
        shapes = semivariances(model.kernel, self._lags(at.fillna(0).values, list(pooled)))
        noise = float(xr.DataArray(by_channel(model.noise).get((), 0.0)).mean())
        values = np.tensordot([term.sill for term in model.kernel.terms], shapes, 1) + noise
        return xr.DataArray(values, at.coords, at.dims, "semivariance", self.semivariance.attrs).where(at.notnull())

    def _lags(self, distance: Array, pooled: Sequence[str] = ()) -> Sites:
        """For distances of shape ([direction,] lag), the lags to average over along a last dimension."""
        distance, count = distance[..., None], len(self._scales)
        if self._sphere:
            lags = [0 * distance, np.degrees(2 * np.arcsin(np.minimum(distance / (2 * EARTH_RADIUS), 1)))]
        elif "direction" in self._table.dims or count == 2:
            units = unit_vectors(np.arange(0, 180, 7.5), 0.0)
            if distance.ndim == 3:
                dips = self._table["dip"].values if "dip" in self._table.coords else 0.0
                units = unit_vectors(self._table["direction"].values, dips)[..., None, None]
            lags = [*(distance * unit for unit in units[:count]), *[0 * distance] * (count - 3)]
        else:
            units = np.random.default_rng(0).normal(size=(count, 200 if count > 1 else 1))
            lags = [distance * unit for unit in units / np.linalg.norm(units, axis=0)]
        return Sites.points(**dict(zip(self._scales, lags, strict=True)), **dict.fromkeys(pooled, 0 * distance))

    def _check(self, kernel: Kernel, scales: Mapping[str, Scale]) -> None:
        if not isinstance(kernel, Kernel) or set(kernel.coordinates) != set(scales):
            raise InputError(f"The variogram needs a kernel on the coordinates {listed(self._scales)}; got {kernel!r}.")
        for factor in (factor for factor in kernel.factors if not factor.white):
            measured = set(factor.names) & set(self._scales)
            if not isinstance(factor, Stationary) or (measured and factor.sphere != self._sphere):
                raise InputError(
                    f"{factor!r} does not suit this variogram: it needs stationary kernels with sphere={self._sphere}."
                )
        on_scales(kernel, scales)

    def _check_identifiable(self, kernel: Kernel) -> None:
        directions = self._table.sizes.get("direction", 0)
        for factor in (factor for factor in kernel.factors if isinstance(factor, Stationary)):
            by_axis = isinstance(factor.length, dict) or len(factor.names) < len(self._scales)
            needed = 3 if is_estimate(factor.angle) else 2 if by_axis and "length" in factor.omitted else 0
            tilted = any(is_estimate(factor.turns.get(key)) for key in ("dip", "roll"))
            if tilted or (len(factor.names) == 3 and by_axis and factor.lengths[factor.names[2]] is None):
                if "dip" not in self._table.coords or not self._table["dip"].any():
                    raise InputError(f"Fitting {factor!r} needs a variogram with `directions` that have `dips`.")
                needed = sum(one.value is None and one.kind != "shape" for one in factor.declared())
            if directions < needed:
                raise InputError(f"Fitting {factor!r} needs a variogram with {needed} or more `directions`.")
            if (is_estimate(factor.angle) or tilted) and not by_axis:
                raise InputError(f"The angle of {factor!r} has no effect. Give `length` as a mapping by coordinate.")

    def _repr_html_(self) -> str:
        return markup.for_notebook(self._table.attrs["title"], variogram_html(self._table))

    def __repr__(self) -> str:
        table, attrs = self._table, self._table.attrs
        directions = f" × {table.sizes['direction']} directions" if "direction" in table.dims else ""
        return (
            f"<{attrs['title']} along {', '.join(self._scales)}: {int(table['pairs'].sum()):,} pairs in "
            f"{table.sizes['lag']} bins{directions}; {attrs['method']}>"
        )
