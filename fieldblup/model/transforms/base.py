"""What every transform offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.parameters import is_estimate

_RUN = 2**14
"""Cells whose moments are worked out at a time, so that the intermediate arrays stay in the cache."""
_HERMITE_NODES = 64
"""The nodes of the quadrature for a transform that has no moments of its own."""
_LOG_SPREADS = (-25.0, 4.0)
"""Between these the logarithm of the standard deviation of y is sought, where there is no closed form."""


@dataclass(frozen=True, repr=False)
class Transform(ABC):
    """An increasing map from the data z to the modelled values y. NaN passes through every method."""

    closed: ClassVar[bool] = False
    """Whether the data may lie on the bounds."""
    cure: ClassVar[str] = 'Zeros suit "sqrt" or a BoxCox with a positive power, and lower values one with a `shift`.'
    """What to do about values outside them."""
    estimable: ClassVar[tuple[str, ...]] = ()
    """The parameters that a fit can estimate."""

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest z."""
        return -math.inf, math.inf

    @property
    def has_mean(self) -> bool:
        return True

    @property
    def is_open(self) -> bool:
        """Whether a parameter waits for a fit."""
        return any(map(is_estimate, self.parameters.values()))

    def at(self, sites: Sites) -> Transform:
        """The transform of values at these sites, which matters if it differs between variables."""
        return self

    @property
    def parts(self) -> list[tuple[Array, Transform]]:
        """The transform of each variable, with a mask of the values that it takes. As a rule there is just this one."""
        return [(np.array(True), self)]

    @abstractmethod
    def forward(self, z: Array) -> Array:
        """y, for z within the bounds."""

    @abstractmethod
    def inverse(self, y: Array) -> Array:
        """z, for any y."""

    @abstractmethod
    def log_jacobian(self, z: Array) -> Array:
        """ln dy/dz, for rows of data. Where a stretch of y gives one z, the logarithm of its effective width."""

    def outside(self, z: Array) -> Array:
        """Which values the transform cannot take."""
        lower, upper = self.bounds
        if self.closed:
            return np.asarray((z < lower) | (z > upper))
        return np.asarray((z <= lower) | (z >= upper))

    @property
    def domain(self) -> str:
        """The values that it takes, in words."""
        lower, upper = self.bounds
        if upper < math.inf:
            between = f"between {lower:g} and {upper:g}"
            return between if self.closed else f"{between}, both excluded"
        return f"of {lower:g} or more" if self.closed else f"above {lower:g}"

    def threshold(self, z: Array) -> Array:
        """The largest y whose inverse does not exceed z, for any z."""
        lower, upper = self.bounds
        with np.errstate(divide="ignore"):
            within = self.forward(np.clip(z, lower, upper))
        return np.select([z < lower, z >= upper], [-np.inf, np.inf], within)

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of z, where y is normal with these.

        Without `has_mean`, the median and half the width of the central 68% interval.
        """
        shape = np.broadcast_shapes(np.shape(mean), np.shape(sd))
        mean = np.broadcast_to(np.asarray(mean, dtype=float), shape).ravel()
        sd = np.broadcast_to(np.asarray(sd, dtype=float), shape).ravel()
        z_mean, z_sd = np.empty((2, mean.size))
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, mean.size, _RUN):
                run = slice(start, start + _RUN)
                z_mean[run], z_sd[run] = self._moments_of_run(mean[run], sd[run])
        return z_mean.reshape(shape), z_sd.reshape(shape)

    def _moments_of_run(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """For vectors, in which `sd` may also be 0 or NaN."""
        uncertain = sd > 0
        if uncertain.all():
            return self._moments(mean, sd)
        z_mean = np.array(self.inverse(mean + sd), dtype=float)  # adding sd passes its NaN on
        z_sd = sd.copy()
        z_mean[uncertain], z_sd[uncertain] = self._moments(mean[uncertain], sd[uncertain])
        return z_mean, z_sd

    def _moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """For vectors, with sd > 0. Gauss–Hermite quadrature suits a smooth inverse; one with a kink needs its own."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
        weights = weights / weights.sum()
        z = self.inverse(mean[:, None] + sd[:, None] * nodes)
        z_mean = z @ weights
        return z_mean, np.sqrt((z - z_mean[:, None]) ** 2 @ weights)

    def normal_with(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The inverse of `moments`. A mean on a bound is certain."""
        mean, sd = np.broadcast_arrays(np.asarray(mean, dtype=float), sd)
        lower, upper = self.bounds
        rounding = 1e-14 * np.nan_to_num(upper - lower, posinf=0.0)
        uncertain = (sd > 0) & (mean > lower + rounding) & (mean < upper - rounding)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            y_mean = np.array(self.forward(np.clip(mean, lower, upper)))
            y_sd = np.where(np.isnan(mean + sd), np.nan, 0.0)
            if uncertain.any():
                y_mean[uncertain], y_sd[uncertain] = self._normal_with(mean[uncertain], sd[uncertain].astype(float))
        return y_mean, y_sd

    def _normal_with(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """For vectors, with sd > 0, by one search for a root inside another.

        The mean of z rises with that of y; and while it is held, the spread of z rises with that of y.
        """

        def excess_sd(log_y_sd: Array, z_mean: Array, z_sd: Array) -> Array:
            y_sd = np.exp(log_y_sd)
            _, reached = self.moments(self._centre_with(z_mean, y_sd), y_sd)
            return np.asarray(np.log(reached / z_sd + 1e-9))  # finite even where no spread is left

        y_sd = np.exp(root(excess_sd, *_LOG_SPREADS, mean, sd))
        return self._centre_with(mean, y_sd), y_sd

    def _centre_with(self, z_mean: Array, y_sd: Array) -> Array:
        """The mean of y that gives z this mean, for a known standard deviation of y."""

        def excess_mean(share: Array, guess: Array, radius: Array, y_sd: Array, z_mean: Array) -> Array:
            reached, _ = self.moments(guess + radius * share, y_sd)
            return np.asarray(reached - z_mean)

        guess = self.forward(z_mean)
        radius = y_sd * (10 + y_sd)  # ten deviations, and twice the shift that a logarithm needs
        share = root(excess_mean, -1.0, 1.0, guess, radius, y_sd, z_mean)
        return np.asarray(guess + radius * share)

    @property
    def parameters(self) -> dict[str, object]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def __repr__(self) -> str:
        arguments = []
        for name, value in self.parameters.items():
            arguments.append(f"{name}={value!r}" if is_estimate(value) else f"{name}={value:.6g}")
        return f"{type(self).__name__}({', '.join(arguments)})"


def root(rising: Callable[..., Array], low: float, high: float, *arrays: Array) -> Array:
    """Where a rising function is 0, or else the nearer end. It takes the unknown, and then the `arrays`."""
    from scipy.optimize.elementwise import find_root

    search = find_root(rising, (low, high), args=arrays, tolerances={"xatol": 1e-9})
    nearer_end = np.where(search.f_bracket[0] > 0, low, high)
    return np.where(np.isnan(search.x), nearer_end, search.x)


class Identity(Transform):
    """y = z: what a model without a transform has."""

    def forward(self, z: Array) -> Array:
        return z

    def inverse(self, y: Array) -> Array:
        return y

    def log_jacobian(self, z: Array) -> Array:
        return z * 0.0  # NaN stays NaN

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        return mean, sd

    _moments = normal_with = moments
