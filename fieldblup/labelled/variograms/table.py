"""A binned variogram, and its comparison with a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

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
from fieldblup.model.transforms import TransformLike

# A variogram without directions pools the pairs of all, so the curve of a kernel is averaged over many.
_ANGLES_IN_A_PLANE = np.arange(0, 180, 7.5)
_DIRECTIONS_IN_SPACE = 200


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
    _transform: TransformLike
    _pooled: Mapping[str, xr.DataArray]
    """The coordinates along which slices were pooled, so that the two values of a pair share them."""

    def __init__(
        self,
        table: xr.Dataset,
        scales: Mapping[str, Scale],
        sphere: bool,
        transform: TransformLike,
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
        for factor in kernel.factors:
            if isinstance(factor, Stationary):
                self._check_identifiable(factor)
        distance = self._table["distance"].values
        used = distance > 0
        semivariance = self._table["semivariance"].values[used]
        if not (semivariance > 0).any():
            raise InputError(
                "The variogram is 0 at every distance: the values do not vary, so there is nothing to fit."
            )
        lags = self._lags(distance).take(used)
        weights = self._table["pairs"].values[used] / distance[used] ** 2
        is_time = any(scale.is_time for scale in self._scales.values())
        return fitted(kernel, lags, distance[used], semivariance, weights, is_time)

    def expected(self, model: Model | Kernel, distance: ArrayLike | None = None) -> xr.DataArray:
        """The semivariance of a kernel, or of a model with its noise: at the bins' distances, or at the given ones.

        Without `directions` an anisotropic kernel is averaged over all of them. A kernel may also span coordinates
        along which the slices were pooled, such as a time; it is taken at no lag in those.

        Examples
        --------
        >>> sample = fb.variogram(xr.DataArray([0.0, 1.0, 3.0, 2.0], coords={"x": [0, 1, 2, 3]}), bins=[0, 1, 2])
        >>> sample.expected(2.0 * fb.Spherical("x", length=2)).values
        array([1.375, 2.   ])
        """
        if not isinstance(model, Model):
            model = Model(model, transform=self._transform)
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

        at = self.distance if distance is None else self._in_each_direction(distance)
        curves = semivariances(model.kernel, self._lags(at.fillna(0).values, list(pooled)))
        sills = [term.sill for term in model.kernel.terms]
        noise = by_channel(model.noise).get((), 0.0)
        values = np.tensordot(sills, curves, 1) + float(xr.DataArray(noise).mean())
        return xr.DataArray(values, at.coords, at.dims, "semivariance", self.semivariance.attrs).where(at.notnull())

    def _in_each_direction(self, distance: ArrayLike) -> xr.DataArray:
        """Some distances along the dimension `distance`, repeated for each direction if the table has any."""
        values = np.ravel(distance).astype(float)
        at = xr.DataArray(values, {"distance": values})
        if "direction" not in self._table.dims:
            return at
        directions = self._table["direction"]
        return at.expand_dims(direction=directions.values).assign_coords(directions.coords)

    def _lags(self, distance: Array, pooled: Sequence[str] = ()) -> Sites:
        """For distances of shape ([direction,] lag), the lags to average over along a last dimension."""
        distance = distance[..., np.newaxis]
        zero = 0 * distance
        if self._sphere:  # a chord is laid along the equator
            half_angle = np.arcsin(np.minimum(distance / (2 * EARTH_RADIUS), 1))
            lags = [zero, np.degrees(2 * half_angle)]
        else:
            lags = [distance * component for component in self._unit_vectors()]
        # A direction has three components at most, and the values of a pair share what was pooled.
        along = dict.fromkeys([*self._scales, *pooled], zero) | dict(zip(self._scales, lags, strict=False))
        return Sites.points(**along)

    def _unit_vectors(self) -> Array:
        """The directions of the lags, with their components first and those to average over last."""
        dimensions = len(self._scales)
        if "direction" in self._table.dims:
            dips = self._table["dip"].values if "dip" in self._table.coords else None
            return unit_vectors(self._table["direction"].values, dips)[:dimensions, :, np.newaxis, np.newaxis]
        if dimensions == 1:
            return np.ones((1, 1))
        if dimensions == 2:
            return unit_vectors(_ANGLES_IN_A_PLANE)[:2]
        vectors = np.random.default_rng(0).normal(size=(dimensions, _DIRECTIONS_IN_SPACE))
        return np.asarray(vectors / np.linalg.norm(vectors, axis=0))

    def _check(self, kernel: Kernel, scales: Mapping[str, Scale]) -> None:
        """Refuse a kernel that has no variogram on these coordinates, or measures distance in another way."""
        if not isinstance(kernel, Kernel) or set(kernel.coordinates) != set(scales):
            raise InputError(f"The variogram needs a kernel on the coordinates {listed(self._scales)}; got {kernel!r}.")
        for factor in kernel.factors:
            if factor.white:
                continue
            is_in_distance = any(name in self._scales for name in factor.names)
            if not isinstance(factor, Stationary) or (is_in_distance and factor.sphere != self._sphere):
                raise InputError(
                    f"{factor!r} does not suit this variogram: it needs stationary kernels with sphere={self._sphere}."
                )
        on_scales(kernel, scales)  # which refuses a length in the wrong kind of unit

    def _check_identifiable(self, factor: Stationary) -> None:
        """Refuse a factor that leaves out more lengths and angles than the directions can tell."""
        has_length_by_axis = isinstance(factor.length, dict) or len(factor.names) < len(self._scales)
        fits_angle = is_estimate(factor.angle)
        fits_tilt = any(is_estimate(factor.turns.get(name)) for name in ("dip", "roll"))
        fits_third_length = has_length_by_axis and len(factor.names) == 3 and factor.lengths[factor.names[2]] is None
        if fits_tilt or fits_third_length:
            if "dip" not in self._table.coords or not self._table["dip"].any():
                raise InputError(f"Fitting {factor!r} needs a variogram with `directions` that have `dips`.")
            needed = sum(parameter.value is None and parameter.kind != "shape" for parameter in factor.declared())
        elif fits_angle:
            needed = 3
        elif has_length_by_axis and "length" in factor.omitted:
            needed = 2
        else:
            needed = 0
        if self._table.sizes.get("direction", 0) < needed:
            raise InputError(f"Fitting {factor!r} needs a variogram with {needed} or more `directions`.")
        if (fits_angle or fits_tilt) and not has_length_by_axis:
            raise InputError(f"The angle of {factor!r} has no effect. Give `length` as a mapping by coordinate.")

    def _repr_html_(self) -> str:
        return markup.for_notebook(self._table.attrs["title"], variogram_html(self._table))

    def __repr__(self) -> str:
        table = self._table
        attrs = table.attrs
        directions = f" × {table.sizes['direction']} directions" if "direction" in table.dims else ""
        return (
            f"<{attrs['title']} along {', '.join(self._scales)}: {int(table['pairs'].sum()):,} pairs in "
            f"{table.sizes['lag']} bins{directions}; {attrs['method']}>"
        )
