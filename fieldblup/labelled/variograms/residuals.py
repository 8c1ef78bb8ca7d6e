"""The positions and values that a variogram compares, and the labels of its result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.kriging.basis import Basis
from fieldblup.kriging.near.neighbours import embed_in_own_units
from fieldblup.kriging.stack import grouped
from fieldblup.labelled.inputs.frames import as_data
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.model import Model
from fieldblup.labelled.results.metadata import name_and_units
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Nugget
from fieldblup.model.transforms import TransformLike
from fieldblup.model.trend import Covariate, TrendLike

Along: TypeAlias = str | Sequence[str] | None
"""The coordinates in which a distance is measured. None stands for the usual ones."""


def names_along(along: Along) -> tuple[str, ...] | None:
    """The coordinates that were named, if any were."""
    if along is None:
        return None
    return (along,) if isinstance(along, str) else tuple(along)


def default_names(data: xr.DataArray, prefer_plane: bool) -> tuple[str, ...]:
    """The coordinates that the data would be kriged along, or just the horizontal ones if those are preferred."""
    plane = horizontal(data) if prefer_plane else None
    return tuple(plane or default_along(data))


class Residuals:
    """The sites with any data, and for each slice with any its values less its trend."""

    def __init__(
        self,
        data: xr.DataArray,
        along: Along,
        trend: TrendLike,
        transform: TransformLike,
        sphere: bool,
        time: str | None = None,
    ) -> None:
        """`time` names a further coordinate, which has no part in the distance."""
        times = [time] if time else []
        names = names_along(along)
        data = as_data(data, names, [*_covariates_in(trend), *times])
        if not isinstance(data, xr.DataArray):
            raise InputError(f"A variogram needs one DataArray with coordinates, not a {type(data).__name__}.")
        self._data = data
        self.names = default_names(data, prefer_plane=bool(sphere or time)) if names is None else names
        if time in self.names:
            raise InputError(f"{time!r} cannot be both the time and a coordinate of the distance. Give `along`.")

        # This model only serves to lay out the data. Its noise lets a site be observed more than once.
        model = Model(Nugget((*self.names, *times)), trend, noise=1.0, transform=transform)
        self.layout = model._layout(data, None, None)
        self.is_time = any(self.layout.scales[name].is_time for name in self.names)
        """Whether the distance is a time."""
        if len(self.names) > 1 and self.is_time:
            raise InputError(
                f"Time and the rest of {listed(self.names)} have no common distance. Take each alone, or use "
                "`variogram_surface`."
            )

        values = _detrended(self.layout)
        present = ~np.isnan(values)
        self.site_numbers: Array = np.flatnonzero(present.any(axis=0))
        """The flat places among the data's sites."""
        if len(self.site_numbers) < 2:
            raise InputError(f"A variogram needs two observations at least; the data have {len(self.site_numbers)}.")
        self.slice_numbers: Array = np.flatnonzero(present.any(axis=1))
        self.values: Array = values[self.slice_numbers].take(self.site_numbers, axis=1)
        self.sites = self.layout.sites[0].flat().take(self.site_numbers)

        if sphere and (len(self.names) != 2 or abs(self.sites[self.names[0]].at).max() > 90):
            raise InputError(f"With `sphere=True`, `along` is (latitude, longitude), not {listed(self.names)}.")
        self.points = embed_in_own_units(self.sites, self.names, sphere=sphere)
        """The sites in Cartesian coordinates, a row for each."""
        self._distance_units = "km" if sphere else self.units_of(self.names[0])

    @property
    def default_cutoff(self) -> float:
        """A third of the diagonal of the bounding box, as in gstat."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0))) / 3

    def units_of(self, name: str) -> str | None:
        """The units of a lag along a coordinate."""
        return "s" if self.layout.scales[name].is_time else self._data[name].attrs.get("units")

    def described(self, table: xr.Dataset, kind: str, method: str, lags: Mapping[str, str] | None = None) -> xr.Dataset:
        """A table with long names, units, and a title that starts with `kind`.

        `lags` maps each further variable to the coordinate along which it is the lag.
        """
        subject = self._data.attrs.get("long_name") or self._data.name or "the data"
        units = self._data.attrs.get("units")
        if self.layout.model.transform is not None:
            subject = f"{subject} under {self.layout.transform!r}"
            units = None
        attrs = {
            "lag": name_and_units("middle of the bin", self._distance_units),
            "distance": name_and_units("distance", self._distance_units),
            "semivariance": name_and_units("semivariance", _squared(str(units)) if units else None),
            "pairs": name_and_units("number of pairs", None),
            "direction": name_and_units(f"from {' towards '.join(self.names[:2])}", "degree"),
            "dip": name_and_units(f"towards {self.names[-1]}", "degree"),
        }
        for lag, name in (lags or {}).items():
            attrs[lag] = name_and_units(f"lag along {name}", self.units_of(name))
        table = table.assign_attrs(title=f"{kind} of {subject}", along=" ".join(self.names), method=method)
        for name in attrs:
            if name in table.variables:
                table[name].attrs = attrs[name]
        return table


def _covariates_in(trend: TrendLike) -> list[str]:
    """The names of the covariates in a trend that has not been checked yet."""
    terms = trend if isinstance(trend, list | tuple) else [trend]
    return [term.name for term in terms if isinstance(term, Covariate)]


def _detrended(layout: Layout) -> Array:
    """The values, a row for each slice, less the trend that ordinary least squares fits to each slice."""
    (readings,) = layout.readings()
    if readings.positions:
        raise InputError(f"Each column has its own {listed(layout.names)}. Select one column for a variogram.")
    values = readings.values.reshape(len(readings.values), -1).copy()
    if layout.model.trend == "constant":  # which cancels in every difference
        return values
    for group in grouped(layout.problem, [readings]):
        functions = Basis(layout.problem.trend, group.observations).columns(group.observations).values
        coefficients = np.linalg.lstsq(functions.T, group.values.T)[0]
        (residuals,) = group.observations.arrays(group.values - coefficients.T @ functions, np.nan)
        values[group.slices] = residuals.reshape(len(group.slices), -1)
    return values


def _squared(units: str) -> str:
    return f"{units}^2" if units.isalpha() else f"({units})^2"
