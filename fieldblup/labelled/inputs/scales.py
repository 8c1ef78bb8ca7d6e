"""From a coordinate's labels to the engine's floats: times, longitudes and single precision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup.errors import InputError
from fieldblup.geo.longitudes import TURN, shortest_arc, unwrapped_about
from fieldblup.geo.roles import is_longitude, is_time
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.measures.regions import Cells, Interval, ends_of
from fieldblup.model.kernels import Factor, Kernel, Markov, Stationary, Sum, Term
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.kernels.intrinsic import as_covariance
from fieldblup.model.kernels.markov import FromOrigin
from fieldblup.model.kernels.parameters import Duration

Labels: TypeAlias = ArrayLike | Collection[object]
"""Whatever NumPy makes an array of: numbers, times, strings, or dates of any calendar."""

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
"""These agree on every date since 1582, so their times may be mixed."""
_SEAM_STEPS = 1.5
"""Longitudes go right round the globe if the gap at their seam is at most so many of their widest steps.

That lies halfway between a complete even axis, with 1, and one that lacks a label there, with 2."""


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
    def labels(self, values: Labels) -> Array:
        """The values as labels of this coordinate's kind."""

    @abstractmethod
    def positions(self, values: Labels) -> Array:
        """The engine's floats; NaN for a missing label."""

    def lengths(self, start: Array, stop: Array) -> Array:
        """The signed distances between labels."""
        return self.positions(stop) - self.positions(start)

    def centres(self, cells: Cells) -> Array:
        """A label for each cell."""
        start, stop = self.labels(cells.bounds).T
        length = stop - start if self.is_time else self.lengths(start, stop)
        return np.asarray(start + length / 2)

    def widths(self, cells: Cells) -> Array:
        start, stop = self.labels(cells.bounds).T
        return np.asarray(abs(self.lengths(start, stop)))

    def ends(self, interval: Interval) -> tuple[float, float]:
        start, stop = self.positions(ends_of(interval))
        if not np.isfinite([start, stop]).all() or not start < stop:
            raise InputError(f"{interval!r} does not enclose the samples of {self.name!r}.")
        return float(start), float(stop)


def scale_for(name: str, coords: Sequence[xr.DataArray], longitude: bool = False) -> Scale:
    """The scale for a coordinate as all channels have it. The values play no part, so gaps cannot change it."""
    if is_time(coords[0]):
        return TimeScale(name, _in_utc(coords[0]))
    longitude = longitude or any(map(is_longitude, coords))
    return NumberScale(name, [coord.values for coord in coords], longitude)


class NumberScale(Scale):
    """A number is its own position, with three exceptions.

    - Longitudes are unwrapped onto the shortest arc that holds the observed ones.
    - An even grid that was rounded to single precision is made even again.
    - A label that is an observed one up to rounding gets exactly that one's position.
    """

    def __init__(self, name: str, arrays: Sequence[Array], longitude: bool) -> None:
        self.name = name
        self._observed_labels = labels = self._distinct_labels(arrays)
        numbers = labels.astype(float)
        self._middle = _middle_of_arc(numbers) if longitude and len(labels) else None

        resolution = float(np.spacing(abs(labels).max(initial=0))) if labels.dtype == np.float32 else 0.0
        self._slack_across_turns = max(resolution, 1e-12)  # adding 360 rounds by about 6e-14
        unwrapped = self._unwrapped(numbers)
        moved = unwrapped != numbers
        _, is_repeat = _nearest(np.unique(unwrapped[~moved]), unwrapped, self._slack_across_turns)
        kept = ~(moved & is_repeat)  # of 0.1 and 360.1, only the first
        self._observed, first = np.unique(unwrapped[kept], return_index=True)
        self._slack = _rounding_slack(self._observed, numbers)
        if len(self._observed) > 1:
            self.extent = float(np.ptp(self._observed))
            if self._middle is not None and TURN - self.extent <= _SEAM_STEPS * np.diff(self._observed).max():
                self.seam = self._middle + TURN / 2

        self._evened: Array | None = None
        if resolution and len(self._observed) > 2:
            self._make_even(labels[kept][first[0]], resolution)

    def _distinct_labels(self, arrays: Sequence[Array]) -> Array:
        labels = np.concatenate([self.labels(array).ravel() for array in arrays])
        labels = np.unique(labels[np.isfinite(labels)])
        if labels.dtype.kind in "iu" and not np.diff(labels.astype(float)).all():
            raise InputError(
                f"The labels of {self.name!r} are too large to tell apart as floats. Subtract the first one."
            )
        return labels

    def _make_even(self, first_label: np.float32, resolution: float) -> None:
        """Put an even grid in place of the observed positions, if they are one but for their rounding."""
        as_written = np.array(float(str(first_label)))
        even = RegularAxis.before_rounding(self._observed, float(self._unwrapped(as_written)), resolution)
        if even is None:
            return
        rounding = abs(even.values - self._observed).max()
        if rounding > 0:
            self._evened = even.values
            self.notes = [
                f"{self.name!r} is an even grid rounded to float32 (by up to {rounding:.1e}); it was taken as even."
            ]

    def _unwrapped(self, numbers: Array) -> Array:
        return numbers if self._middle is None else unwrapped_about(numbers, self._middle)

    def labels(self, values: Labels) -> Array:
        array = np.asarray(values)
        if array.dtype.kind == "O" and all(isinstance(label, int | float) for label in array.flat):
            array = array.astype(float)
        if array.dtype.kind not in "iuf":
            example = f", such as {str(array.flat[0])!r}" if array.size else ""
            raise InputError(f"The coordinate {self.name!r} must hold numbers here, not {array.dtype} values{example}.")
        return array

    def positions(self, values: Labels) -> Array:
        numbers = self.labels(values).astype(float)
        if np.isinf(numbers).any():
            where = np.argwhere(np.isinf(numbers))[0].tolist()
            raise InputError(f"The coordinate {self.name!r} is infinite at position {where}.")
        if not len(self._observed):
            return numbers
        numbers = self._across_precisions(numbers, is_single=np.asarray(values).dtype == np.float32)
        unwrapped = self._unwrapped(numbers)
        slack = np.where(unwrapped == numbers, self._slack, self._slack_across_turns)
        index, is_observed = _nearest(self._observed, unwrapped, slack)
        if self._evened is None:
            return np.where(is_observed, self._observed[index], unwrapped)
        node, is_node = _nearest(self._evened, unwrapped, self._slack)
        index = np.where(is_observed, index, node)
        return np.where(is_observed | is_node, self._evened[index], unwrapped)

    def _across_precisions(self, numbers: Array, is_single: bool) -> Array:
        """The observed labels, in place of those that spell them in the other precision: 0.1 and float32(0.1)."""
        if is_single == (self._observed_labels.dtype == np.float32):
            return numbers
        rounded = numbers.astype(np.float32)
        index, same = _nearest(self._observed_labels.astype(np.float32), rounded, 0.0)
        same = np.array(same)
        if not is_single:  # a double that merely rounds to an observed label is another position
            as_written = rounded[same].astype(str).astype(float)
            same[same] = np.isclose(as_written, numbers[same], rtol=1e-14, atol=0)
        return np.where(same, self._observed_labels[index], numbers)

    def lengths(self, start: Array, stop: Array) -> Array:
        lengths = np.asarray(stop.astype(float) - start)
        if self._middle is None:
            return lengths
        across_the_seam = (lengths < -TURN / 2) & (lengths > -TURN)  # as from 359 to 1
        return np.where(across_the_seam, lengths + TURN, lengths)


def _rounding_slack(observed: Array, labels: Array) -> float:
    """How far a label may be from an observed position, and still be taken for it.

    That is 1e-12 of the labels' size, but no more than 1e-9 of the least step, unless the floats are coarser.
    """
    least_step = np.diff(observed).min() if len(observed) > 1 else 0.0
    from_arithmetic = min(1e-12 * abs(labels).max(initial=0), 1e-9 * least_step)
    last_digits = 1e-15 * abs(observed).max(initial=0)
    return float(max(from_arithmetic, last_digits))


def _nearest(known: Array, numbers: Array, slack: Array | float) -> tuple[Array, Array]:
    """The index of the first of the sorted `known` within the slack of each number, and whether there is one."""
    if not len(known):
        return np.zeros(numbers.shape, dtype=int), np.zeros(numbers.shape, dtype=bool)
    index = np.minimum(np.searchsorted(known, numbers - slack), len(known) - 1)
    return index, abs(known[index] - numbers) <= slack


def _middle_of_arc(longitudes: Array) -> float:
    """The middle of the shortest arc that holds some sorted longitudes."""
    # The rounding of this step decides on which side a target falls that lies exactly on the seam.
    on_one_turn = longitudes[0] + np.mod(longitudes - longitudes[0], TURN)
    return shortest_arc(on_one_turn).middle


class VariableScale(Scale):
    """Each variable's place in the kernel's list."""

    def __init__(self, variables: Coregional) -> None:
        self.name = variables.name
        self._variables = variables

    def labels(self, values: Labels) -> Array:
        return np.asarray(values)

    def positions(self, values: Labels) -> Array:
        labels = self.labels(values)
        index, distinct = pd.factorize(labels.ravel().astype(object), use_na_sentinel=False)
        codes = np.array([self._variables.code(label, f"`{self.name}`") for label in distinct], dtype=float)
        return np.asarray(codes[index].reshape(labels.shape))


class TimeScale(Scale):
    """Seconds since the first observation, so that the storage resolution plays no part."""

    is_time = True

    def __init__(self, name: str, values: Array) -> None:
        self.name = name
        self._kind = values.dtype.kind
        self._calendar = _calendar(values)
        whole, _ = self._seconds(self.labels(values))
        self.offset = float(np.nanmin(whole)) if np.isfinite(whole).any() else 0.0
        self.extent = float(np.nanmax(self.positions(values), initial=0.0))

    def labels(self, values: Labels) -> Array:
        times = _in_utc(values)
        if not times.size:
            return np.zeros(times.shape, dtype="m8[s]" if self._kind == "m" else "M8[s]")
        if times.dtype.kind in "iufb":
            raise InputError(
                f"The coordinate {self.name!r} holds times, but got bare numbers. Give dates or timedeltas."
            )
        if times.dtype.kind not in "Mm" and not hasattr(next(times.flat), "calendar"):
            times = self._parsed(times)
        if times.dtype.kind in "Mm":  # in seconds, or in a finer unit
            times = times.astype(np.promote_types(times.dtype, f"{times.dtype.kind}8[s]"), copy=False)
        elif times.dtype == object and not all(hasattr(date, "calendar") for date in times.flat):
            raise InputError(f"Some times along {self.name!r} are missing or are not dates. Drop them.")
        self._check_calendars(times)
        return times

    def _check_calendars(self, times: Array) -> None:
        calendars = {_calendar(times)}
        if times.dtype == object:
            calendars |= {date.calendar for date in times.flat}
        for calendar in calendars:
            both_real = calendar in _REAL_CALENDARS and self._calendar in _REAL_CALENDARS
            if calendar and calendar != self._calendar and not both_real:
                raise InputError(
                    f"The coordinate {self.name!r} uses the calendar {self._calendar!r}, but got times in "
                    f"{calendar!r}. Give times of the same kind; `convert_calendar` changes a calendar."
                )

    def _parsed(self, array: Array) -> Array:
        """Strings or Python's own times, as times of this coordinate's kind."""
        texts = array.ravel()
        try:
            if self._kind == "O":
                times = np.array([self._in_calendar(str(text)) for text in texts], dtype=object)
            elif self._kind == "m":
                times = np.asarray(pd.to_timedelta(texts))
            else:
                times = np.asarray(pd.to_datetime(texts, utc=True, format="ISO8601").tz_localize(None))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{str(texts[0])!r} is not a time for {self.name!r}; write it as 2001-02-03T04:05."
            ) from error
        return times.reshape(array.shape)

    def _in_calendar(self, text: str) -> object:
        return xr.date_range(text, periods=1, calendar=self._calendar, use_cftime=True)[0]

    def _seconds(self, labels: Array) -> tuple[Array, Array]:
        """Whole seconds since 1970 and their fractions, which neither overflow nor lose digits."""
        if labels.dtype.kind == "O":
            import cftime

            flat = labels.ravel()
            fraction = np.array([date.microsecond / 1e6 for date in flat])
            seconds = np.asarray(cftime.date2num(flat, "seconds since 1970-01-01", _calendar(labels)), dtype=float)
            return np.round(seconds - fraction).reshape(labels.shape), fraction.reshape(labels.shape)
        whole = labels.astype(f"{labels.dtype.kind}8[s]")
        fraction = (labels - whole) / np.timedelta64(1, "s")
        return np.where(np.isnat(whole), np.nan, whole.view("i8")), fraction

    def positions(self, values: Labels) -> Array:
        whole, fraction = self._seconds(self.labels(values))
        return np.asarray(whole - self.offset + fraction)


def _in_utc(values: Labels) -> Array:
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
    terms = []
    for term in kernel.terms:
        factors = tuple(_factor_on_scales(factor, scales) for factor in term.factors)
        terms.append(Term(term.variance, factors))
    return as_covariance(Sum(terms), {name: scale.extent for name, scale in scales.items()})


def _factor_on_scales(factor: Factor, scales: Mapping[str, Scale]) -> Factor:
    """Only an origin that is a date changes. Lengths of time are in seconds already."""
    if isinstance(factor, Stationary):
        for name in factor.names:
            _check_units(factor, scales[name])
    elif isinstance(factor, FromOrigin | Markov):
        scale = scales[factor.names[0]]
        if isinstance(factor, FromOrigin) and isinstance(factor.origin, str):
            return factor.replace(origin=float(scale.positions(factor.origin)))
        if scale.is_time:
            advice = "Use a numeric coordinate" if isinstance(factor, Markov) else "Give its `origin` as a date"
            raise InputError(f"{scale.name!r} is a time coordinate, which {factor!r} cannot take. {advice}.")
    return factor


def _check_units(factor: Stationary, scale: Scale) -> None:
    """A length or a period has a unit of time on a time coordinate, and only there."""
    for what, value in (("length", factor.lengths[scale.name]), ("period", factor.period)):
        if value is not None and isinstance(value, Duration) != scale.is_time:
            kind = "a time coordinate" if scale.is_time else "not a time coordinate"
            advice = "give it a unit, such as '30D' or a timedelta" if scale.is_time else "give it as a number"
            raise InputError(f"{scale.name!r} is {kind}, but the {what} of {factor!r} is {value!r}: {advice}.")
