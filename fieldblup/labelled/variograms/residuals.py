"""The positions and values that a variogram compares, and the labels of its result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.kriging.basis import Basis
from fieldblup.kriging.stack import grouped
from fieldblup.labelled.inputs.frames import as_data
from fieldblup.labelled.model import Model
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Nugget
from fieldblup.model.kernels.geometry import EARTH_RADIUS, Round
from fieldblup.model.trend import Covariate


class Residuals:
    """The sites with any data, and for each slice with any its values less its trend."""

    def __init__(
        self,
        data: xr.DataArray,
        along: str | Sequence[str] | None,
        trend: Any,
        transform: Any,
        sphere: bool,
        time: str | None = None,
    ) -> None:
        """`time` names a further coordinate, which has no part in the distance."""
        given = [along] if isinstance(along, str) else along
        data = as_data(
            data,
            given,
            [*(term.name for term in np.ravel(trend) if isinstance(term, Covariate)), *filter(None, [time])],
        )
        if not isinstance(data, xr.DataArray):
            raise InputError(f"A variogram needs one DataArray with coordinates, not a {type(data).__name__}.")
        default = along is None and (((sphere or time) and horizontal(data)) or default_along(data))
        self.names = tuple(default or ([along] if isinstance(along, str) else along or ()))
        if time in self.names:
            raise InputError(f"{time!r} cannot be both the time and a coordinate of the distance. Give `along`.")
        kernel = Nugget((*self.names, time) if time else self.names)
        self.layout = layout = Model(kernel, trend, noise=1.0, transform=transform)._layout(data, None, None)
        self.timed = any(layout.scales[name].is_time for name in self.names)
        if len(self.names) > 1 and self.timed:
            raise InputError(
                f"Time and the rest of {listed(self.names)} have no common distance. Take each alone, or use "
                "`variogram_surface`."
            )
        values = self._detrended()
        present = ~np.isnan(values)
        self.sites: Array = np.flatnonzero(present.any(axis=0))
        """The flat places among the data's sites."""
        if len(self.sites) < 2:
            raise InputError(f"A variogram needs two observations at least; the data have {len(self.sites)}.")
        self.slices: Array = np.flatnonzero(present.any(axis=1))
        self.values: Array = values[present.any(axis=1)].take(self.sites, axis=1)
        self.at = {name: probe.at[self.sites] for name, probe in layout.sites[0].flat().probes.items()}
        columns = [self.at[name] for name in self.names]
        if sphere and (len(columns) != 2 or abs(columns[0]).max() > 90):
            raise InputError(f"With `sphere=True`, `along` is (latitude, longitude), not {listed(self.names)}.")
        self.points: Array = np.transpose(Round(EARTH_RADIUS, 360.0).embed(columns) if sphere else columns)
        """Cartesian."""
        self._data = data
        self._units = "km" if sphere else self.units_of(self.names[0])

    def _detrended(self) -> Array:
        layout = self.layout
        (readings,) = layout.readings()
        if readings.positions:
            raise InputError(f"Each column has its own {listed(layout.names)}. Select one column for a variogram.")
        values = readings.values.reshape(len(readings.values), -1).copy()
        for group in grouped(layout.problem, [readings]) if layout.model.trend != "constant" else ():
            functions = Basis(layout.problem.trend, group.observations).columns(group.observations).values
            trend = np.linalg.lstsq(functions.T, group.values.T)[0].T @ functions
            values[group.slices] = group.observations.arrays(group.values - trend, np.nan)[0].reshape(len(trend), -1)
        return values

    @property
    def cutoff(self) -> float:
        """The default: a third of the diagonal of the bounding box."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0))) / 3

    def units_of(self, name: str) -> Any:
        return "s" if self.layout.scales[name].is_time else self._data[name].attrs.get("units")

    def described(self, table: xr.Dataset, kind: str, method: str, **more: tuple[str, Any]) -> xr.Dataset:
        """With a title that starts with `kind`, and each variable's long name and units; `more` has further ones."""
        data, names = self._data, self.names
        subject, own = data.attrs.get("long_name") or data.name or "the data", data.attrs.get("units")
        if self.layout.model.transform is not None:
            subject, own = f"{subject} under {self.layout.transform!r}", None
        labels = {
            "lag": ("middle of the bin", self._units),
            "distance": ("distance", self._units),
            "semivariance": ("semivariance", own and (f"{own}^2" if str(own).isalpha() else f"({own})^2")),
            "pairs": ("number of pairs", None),
            "direction": (f"from {' towards '.join(names[:2])}", "degree"),
            "dip": (f"towards {names[-1]}", "degree"),
        }
        for name, (label, unit) in (labels | more).items():
            if name in table.variables:
                table[name].attrs = {"long_name": label} | ({"units": unit} if unit else {})
        return table.assign_attrs(title=f"{kind} of {subject}", along=" ".join(names), method=method)
