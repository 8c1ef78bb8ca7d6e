"""From a coordinate's labels to the engine's floats: times, longitudes and single precision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.geo.roles import is_longitude, is_time
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.measures.regions import Cells, Interval
from fieldblup.model.kernels import Factor, Kernel, Markov, Stationary, Sum, Term
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.kernels.intrinsic import as_covariance
from fieldblup.model.kernels.markov import FromOrigin
from fieldblup.model.kernels.parameters import Duration

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


class Scale(ABC):
    """The map for one coordinate. It is set up on the observations, and then serves the targets too."""

    name: str
    is_time = False
    offset = 0.0
    """The user's number minus the engine's."""
    extent = 0.0
    """From the first observed position to the last."""
    notes: Sequence[str] = ()
    seam: float | None = None
    """Where longitudes that go right round the globe are cut."""

    @abstractmethod
    def labels(self, values: Any) -> Array:
        """The values as labels of this coordinate's kind."""

    @abstractmethod
    def positions(self, values: Any) -> Array:
        """The engine's floats; NaN for a missing label."""

    def lengths(self, start: Array, stop: Array) -> Array:
        """The signed distances between labels."""
        return self.positions(stop) - self.positions(start)

    def centres(self, cells: Cells) -> Array:
        """A label for each cell."""
        start, stop = self.labels(cells.bounds).T
        return np.asarray(start + (stop - start) / 2 if self.is_time else start + self.lengths(start, stop) / 2)

    def widths(self, cells: Cells) -> Array:
        return np.asarray(abs(self.lengths(*self.labels(cells.bounds).T)))

    def ends(self, interval: Interval) -> tuple[float, float]:
        start, stop = self.positions(np.array([np.asarray(interval.a)[()], np.asarray(interval.b)[()]]))
        if not np.isfinite([start, stop]).all() or not start < stop:
            raise InputError(f"{interval!r} does not enclose the samples of {self.name!r}.")
        return float(start), float(stop)


def scale_for(name: str, coords: Sequence[xr.DataArray], longitude: bool = False) -> Scale:
    """The scale for a coordinate as all channels have it. The values play no part, so gaps cannot change it."""
    if is_time(coords[0]):
        return TimeScale(name, _in_utc(coords[0]))
    return NumberScale(name, [coord.values for coord in coords], longitude or any(map(is_longitude, coords)))


class NumberScale(Scale):
    def __init__(self, name: str, arrays: Sequence[Array], longitude: bool) -> None:
        """Longitudes are unwrapped onto the shortest arc that holds the labels."""
        self.name, self._middle = name, None
        labels = np.concatenate([self.labels(array).ravel() for array in arrays])
        labels = np.unique(labels[np.isfinite(labels)])
        if longitude and len(labels):
            self._middle = _middle_of_arc(labels.astype(float))
        if labels.dtype.kind in "iu" and not np.diff(labels.astype(float)).all():
            raise InputError(f"The labels of {name!r} are too large to tell apart as floats. Subtract the first one.")
        self._labels, raw = labels, labels.astype(float)
        resolution = float(np.spacing(abs(labels).max(initial=0))) if labels.dtype == np.float32 else 0.0
        self._turn_slack, keys = max(resolution, 1e-12), self._unwrapped(raw)
        twins = (keys != raw) & _nearest(np.unique(keys[keys == raw]), keys, self._turn_slack)[1]  # 0.1 and 360.1
        self._keys, first = np.unique(keys[~twins], return_index=True)
        step = np.diff(self._keys).min() if len(first) > 1 else 0.0
        self._slack = max(
            1e-15 * float(abs(self._keys).max(initial=0)), min(1e-9 * step, 1e-12 * abs(raw).max(initial=0))
        )
        self._positions, self.extent = self._keys, float(np.ptp(self._keys)) if len(first) else 0.0
        if self._middle is not None and step and 360 - np.ptp(self._keys) <= 1.5 * np.diff(self._keys).max():
            self.seam = self._middle + 180
        if resolution and len(first) > 2:
            start = self._unwrapped(np.array(float(str(labels[~twins][first[0]]))))
            even = RegularAxis.before_rounding(self._keys, float(start), resolution)
            if even is not None and (off := abs(even.values - self._keys).max()) > 0:
                self._positions = even.values
                self.notes = [
                    f"{name!r} is an even grid rounded to float32 (by up to {off:.1e}); it was taken as even."
                ]

    def _unwrapped(self, x: Array) -> Array:
        return x if self._middle is None else x - 360 * np.ceil((x - self._middle - 180) / 360)

    def labels(self, values: Any) -> Array:
        array = np.asarray(values)
        if array.dtype.kind == "O" and all(isinstance(one, int | float) for one in array.flat):
            array = array.astype(float)
        if array.dtype.kind not in "iuf":
            example = f", such as {str(array.flat[0])!r}" if array.size else ""
            raise InputError(f"The coordinate {self.name!r} must hold numbers here, not {array.dtype} values{example}.")
        return array

    def positions(self, values: Any) -> Array:
        """A label that is an observed one up to rounding gets exactly that one's position."""
        x = self.labels(values).astype(float)
        if np.isinf(x).any():
            raise InputError(
                f"The coordinate {self.name!r} is infinite at position {np.argwhere(np.isinf(x))[0].tolist()}."
            )
        if not len(self._keys):
            return x
        x = self._across_precisions(x, np.asarray(values).dtype == np.float32)
        turned = self._unwrapped(x)
        near, same = _nearest(self._keys, turned, np.where(turned == x, self._slack, self._turn_slack))
        if self._positions is not self._keys:
            node, on_even = _nearest(self._positions, turned, self._slack)
            near, same = np.where(same, near, node), same | on_even
        return np.where(same, self._positions[near], turned)

    def _across_precisions(self, x: Array, single: bool) -> Array:
        """The observed labels, in place of those that spell them in the other precision: 0.1 and float32(0.1)."""
        if single == (self._labels.dtype == np.float32):
            return x
        rounded = x.astype(np.float32)
        near, same = _nearest(self._labels.astype(np.float32), rounded, 0.0)
        same = np.array(same)
        if not single:
            same[same] = np.isclose(rounded[same].astype(str).astype(float), x[same], rtol=1e-14, atol=0)
        return np.where(same, self._labels[near], x)

    def lengths(self, start: Array, stop: Array) -> Array:
        lengths = stop.astype(float) - start
        across = (lengths < -180) & (lengths > -360) & (self._middle is not None)  # from 359 to 1
        return np.asarray(np.where(across, lengths + 360, lengths))


def _nearest(keys: Array, x: Array, slack: Array | float) -> tuple[Array, Array]:
    """The first of the sorted keys within the slack of each x, and whether there is one."""
    if not len(keys):
        return np.zeros(x.shape, dtype=int), np.zeros(x.shape, dtype=bool)
    near = np.minimum(np.searchsorted(keys, x - slack), len(keys) - 1)
    return near, abs(keys[near] - x) <= slack


def _middle_of_arc(longitudes: Array) -> float:
    """The middle of the shortest arc that holds the longitudes, on their own turn where there is a choice."""
    turned = np.unique(longitudes[0] + np.mod(longitudes - longitudes[0], 360))
    gaps = np.diff(turned, append=turned[0] + 360)
    widest = int(np.argmax(gaps))
    if gaps[-1] >= gaps[widest] * (1 - 1e-3):
        return float(turned[0] + turned[-1]) / 2
    return float(turned[widest + 1] + turned[widest] + 360) / 2


class VariableScale(Scale):
    """Each variable's place in the kernel's list."""

    def __init__(self, variables: Coregional) -> None:
        self.name, self._variables = variables.name, variables

    def labels(self, values: Any) -> Array:
        return np.asarray(values)

    def positions(self, values: Any) -> Array:
        labels = self.labels(values)
        index, distinct = pd.factorize(labels.ravel().astype(object), use_na_sentinel=False)
        codes = np.array([self._variables.code(one, f"`{self.name}`") for one in distinct], dtype=float)
        return np.asarray(codes[index].reshape(labels.shape))


class TimeScale(Scale):
    """Seconds since the first observation, so that the storage resolution plays no part."""

    is_time = True

    def __init__(self, name: str, values: Array) -> None:
        self.name, self._kind, self._calendar = name, values.dtype.kind, _calendar(values)
        whole, _ = self._seconds(self.labels(values))
        self.offset = float(np.nanmin(whole)) if np.isfinite(whole).any() else 0.0
        self.extent = float(np.nanmax(self.positions(values), initial=0.0))

    def labels(self, values: Any) -> Array:
        array = _in_utc(values)
        if not array.size:
            return np.zeros(array.shape, dtype="m8[s]" if self._kind == "m" else "M8[s]")
        if array.dtype.kind in "iufb":
            raise InputError(
                f"The coordinate {self.name!r} holds times, but got bare numbers. Give dates or timedeltas."
            )
        if array.dtype.kind not in "Mm" and not hasattr(next(array.flat, None), "calendar"):
            array = self._parsed(array)
        if array.dtype.kind in "Mm":
            array = array.astype(np.promote_types(array.dtype, f"{array.dtype.kind}8[s]"), copy=False)
        elif array.dtype == object and not all(hasattr(date, "calendar") for date in array.flat):
            raise InputError(f"Some times along {self.name!r} are missing or are not dates. Drop them.")
        for one in {
            _calendar(array),
            *(getattr(date, "calendar", None) for date in array.flat if array.dtype == object),
        }:
            if one and one != self._calendar and not {one, self._calendar} <= set(_REAL_CALENDARS):
                raise InputError(
                    f"The coordinate {self.name!r} uses the calendar {self._calendar!r}, but got times in {one!r}. "
                    "Give times of the same kind; `convert_calendar` changes a calendar."
                )
        return array

    def _parsed(self, array: Array) -> Array:
        texts = array.ravel()
        try:
            if self._kind == "O":
                dates = [
                    xr.date_range(str(one), periods=1, calendar=self._calendar, use_cftime=True)[0] for one in texts
                ]
                return np.array(dates, dtype=object).reshape(array.shape)
            if self._kind == "m":
                return np.asarray(pd.to_timedelta(texts)).reshape(array.shape)
            return np.asarray(pd.to_datetime(texts, utc=True, format="ISO8601").tz_localize(None)).reshape(array.shape)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{str(texts[0])!r} is not a time for {self.name!r}; write it as 2001-02-03T04:05."
            ) from error

    def _seconds(self, labels: Array) -> tuple[Array, Array]:
        """Whole seconds since 1970 and their fractions, which neither overflow nor lose digits."""
        if labels.dtype.kind == "O":
            import cftime

            flat = labels.ravel()
            fraction = np.array([date.microsecond / 1e6 for date in flat])
            seconds = np.asarray(cftime.date2num(flat, "seconds since 1970-01-01", _calendar(labels)), dtype=float)
            return np.round(seconds - fraction).reshape(labels.shape), fraction.reshape(labels.shape)
        whole = labels.astype(f"{labels.dtype.kind}8[s]")
        return np.where(np.isnat(whole), np.nan, whole.view("i8")), (labels - whole) / np.timedelta64(1, "s")

    def positions(self, values: Any) -> Array:
        whole, fraction = self._seconds(self.labels(values))
        return np.asarray(whole - self.offset + fraction)


def _in_utc(values: Any) -> Array:
    """Times as an array. What xarray's `values` makes of those with a zone depends on the version and the unit."""
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        values = values.data if isinstance(values, xr.DataArray | xr.Variable) else values
        return np.asarray(pd.DatetimeIndex(values).tz_convert(None))
    return np.asarray(values)


def _calendar(labels: Array) -> str:
    if labels.dtype.kind == "O" and labels.size:
        return str(labels.flat[0].calendar)
    return "timedelta" if labels.dtype.kind == "m" else "proleptic_gregorian"


def on_scales(kernel: Kernel, scales: Mapping[str, Scale]) -> Kernel:
    """The kernel for the engine's floats, once its units are seen to suit the coordinates."""
    placed = Sum(Term(term.variance, tuple(_on_scales(f, scales) for f in term.factors)) for term in kernel.terms)
    return as_covariance(placed, {name: scale.extent for name, scale in scales.items()})


def _on_scales(factor: Factor, scales: Mapping[str, Scale]) -> Factor:
    for name in factor.names:
        timed = scales[name].is_time
        if isinstance(factor, Stationary):
            for what, value in (("length", factor.lengths[name]), ("period", factor.period)):
                if value is not None and isinstance(value, Duration) != timed:
                    advice = "give it a unit, such as '30D' or a timedelta" if timed else "give it as a number"
                    kind = "a time coordinate" if timed else "not a time coordinate"
                    raise InputError(f"{name!r} is {kind}, but the {what} of {factor!r} is {value!r}: {advice}.")
        elif isinstance(factor, FromOrigin) and isinstance(factor.origin, str):
            return factor.replace(origin=float(scales[name].positions(factor.origin)))
        elif timed and isinstance(factor, FromOrigin | Markov):
            advice = "Use a numeric coordinate" if isinstance(factor, Markov) else "Give its `origin` as a date"
            raise InputError(f"{name!r} is a time coordinate, which {factor!r} cannot take. {advice}.")
    return factor
