"""Logarithms, roots and the Box–Cox family."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import finite, is_estimate
from fieldblup.model.transforms import moments
from fieldblup.model.transforms.base import Transform, root

_LOGARITHMIC = 1e-8
"""A smaller power is nearer to the logarithm than 1 + power · y can tell."""


class Log(Transform):
    """y = ln z."""

    def __repr__(self) -> str:
        return "'log'"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, math.inf

    def forward(self, z: Array) -> Array:
        return np.asarray(np.log(z))

    def inverse(self, y: Array) -> Array:
        return np.asarray(np.exp(y))

    def log_jacobian(self, z: Array) -> Array:
        return np.asarray(-np.log(z))

    def _moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        centre = np.exp(mean + 0.5 * sd * sd)
        return centre, centre * np.sqrt(np.expm1(sd * sd))

    def _normal_with(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        variance = np.log1p((sd / mean) ** 2)
        return np.log(mean) - variance / 2, np.sqrt(variance)


class Sqrt(Transform):
    """y = √z. Every y below 0 gives z = 0."""

    closed = True

    def __repr__(self) -> str:
        return "'sqrt'"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, math.inf

    def forward(self, z: Array) -> Array:
        return np.asarray(np.sqrt(z))

    def inverse(self, y: Array) -> Array:
        return np.asarray(np.maximum(y, 0.0) ** 2)

    def log_jacobian(self, z: Array) -> Array:
        on_bound = z == 0
        log_slope = -np.log(2 * np.sqrt(np.where(on_bound, 1.0, z)))
        return _with_censored(log_slope, np.sqrt(z), on_bound)

    def _moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        return moments.of_power(mean, sd, 2)

    def _normal_with(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        return moments.power_with(mean, sd, 2)


@dataclass(frozen=True, repr=False)
class BoxCox(Transform):
    """y = ((z + shift)^power − 1) / power, or ln(z + shift) for the power 0.

    With a positive power the data may lie on the bound −shift, and every y with 1 + power · y < 0 gives that bound:
    a dry place has a probability. With a negative power z has no mean, and results hold the median, with half the
    width of the central 68% interval as its error. ``BoxCox(1)`` adds the bound and changes nothing else.

    Parameters
    ----------
    power : float or "estimate"
    shift : float

    Notes
    -----
    ``"estimate"`` takes the power from −2 (0.05 with zeros) to 3 by profile likelihood. Under REML the Jacobian counts
    for n − p of the n values, so that the power does not depend on the units. A negative power gives way to 0 unless it
    is likelier at the 95% level.

    Values with z^power below 1e-9 would lose their digits: change the unit. Chunked data are not checked for that.

    Examples
    --------
    >>> fb.BoxCox(0.5).forward(np.array([0.0, 1.0, 4.0]))
    array([-2.,  0.,  2.])
    """

    power: Any
    shift: float = 0.0
    estimable = ("power",)

    def __post_init__(self) -> None:
        power = self.power if is_estimate(self.power) else finite(self.power, '`power`, unless it is "estimate",')
        vars(self).update(power=power, shift=finite(self.shift, "`shift`"))

    @property
    def closed(self) -> bool:  # type: ignore[override]
        return self.is_open or bool(self.power > 0)

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0 - self.shift, math.inf  # a plain minus would print as -0

    @property
    def has_mean(self) -> bool:
        return bool(self.power >= 0)

    def forward(self, z: Array) -> Array:
        return np.asarray(scipy.special.boxcox(z + self.shift, self.power))

    def inverse(self, y: Array) -> Array:
        if not self.power:
            return np.asarray(np.exp(y) - self.shift)
        with np.errstate(divide="ignore", over="ignore"):
            # Whichever way the bound was rounded by `forward`, it comes back as the bound.
            on_bound = np.sign(self.power) * y <= -1 / abs(self.power)
            scaled = np.where(on_bound, -1.0, np.maximum(self.power * y, -1.0))
            return np.asarray(np.exp(np.log1p(scaled) / self.power) - self.shift)

    def log_jacobian(self, z: Array) -> Array:
        on_bound = z + self.shift == 0
        log_slope = (self.power - 1) * np.log(np.where(on_bound, 1.0, z + self.shift))
        return _with_censored(log_slope, self.forward(z), on_bound)

    def _moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        if not self.has_mean:
            low, high = self.inverse(mean - sd), self.inverse(mean + sd)
            return self.inverse(mean), np.where(np.isinf(high), np.inf, (high - low) / 2)
        if self.power < _LOGARITHMIC:
            centre, spread = Log()._moments(mean, sd)
        else:
            centre, spread = moments.of_power(1 + self.power * mean, self.power * sd, 1 / self.power)
        return centre - self.shift, spread

    def _normal_with(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        if not self.has_mean:
            return self._normal_with_median(mean, sd)
        if self.power < _LOGARITHMIC:
            return Log()._normal_with(mean + self.shift, sd)
        a, b = moments.power_with(mean + self.shift, sd, 1 / self.power)
        return (a - 1) / self.power, b / self.power

    def _normal_with_median(self, median: Array, half_width: Array) -> tuple[Array, Array]:
        """Under a negative power. The spread of y is sought as a share of the room up to the y that gives infinity."""

        def excess(share: Array, centre: Array, room: Array, half_width: Array) -> Array:
            _, reached = self._moments(centre, room * share)
            return np.asarray(np.arctan(reached / half_width - 1))  # finite even where the width is not

        centre = self.forward(median)
        room = -1 / self.power - centre
        return centre, room * root(excess, 0.0, 1.0, centre, room, half_width)


def _with_censored(log_slope: Array, y: Array, on_bound: Array) -> Array:
    """A value on the bound stands for every y below it, so it has a probability where the others have a density.

    The ratio of the two is taken from a normal with the row's mean and spread: sd · Φ(t) / φ(t).
    """
    if not on_bound.any():
        return log_slope
    rows = np.atleast_1d(y)
    present = ~np.isnan(rows)
    count = np.maximum(present.sum(axis=-1, keepdims=True), 1)
    deviation = rows - np.nansum(rows, axis=-1, keepdims=True) / count
    sd = np.sqrt(np.nansum(deviation**2, axis=-1, keepdims=True) / count)
    all_on_bound = (on_bound | ~present).all(axis=-1, keepdims=True)
    sd = np.where(all_on_bound, 1.0, sd)
    t = np.minimum(deviation, 0) / sd
    width = sd * math.sqrt(math.pi / 2) * scipy.special.erfcx(-t / math.sqrt(2))
    return np.where(on_bound, np.log(width).reshape(y.shape), log_slope)
