"""What every transform offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.parameters import is_estimate

_RUN = 2**14
"""Cells whose moments are worked out at a time, so that the intermediate arrays stay in the cache."""
_NODES = 64


@dataclass(frozen=True, repr=False)
class Transform(ABC):
    """NaN passes through every method."""

    closed: ClassVar[bool] = False
    """Whether the data may lie on the bounds."""
    cure: ClassVar[str] = 'Zeros suit "sqrt" or a BoxCox with a positive power, and lower values one with a `shift`.'
    """What to do about values outside them."""
    estimable: ClassVar[tuple[str, ...]] = ()
    """The parameters that a fit can estimate."""

    @property
    def bounds(self) -> tuple[float, float]:
        """Of the data."""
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
        """The plain transforms, each with a mask of the values that it takes."""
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
        return np.asarray((z < lower) | (z > upper) if self.closed else (z <= lower) | (z >= upper))

    @property
    def domain(self) -> str:
        """The values that it takes, in words."""
        lower, upper = self.bounds
        if upper < math.inf:
            return f"between {lower:g} and {upper:g}" + ", both excluded" * (not self.closed)
        return f"of {lower:g} or more" if self.closed else f"above {lower:g}"

    def threshold(self, z: Array) -> Array:
        """The largest y whose inverse does not exceed z, for any z."""
        lower, upper = self.bounds
        with np.errstate(divide="ignore"):
            return np.where(z < lower, -np.inf, np.where(z >= upper, np.inf, self.forward(np.clip(z, lower, upper))))

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of z, where y is normal with these.

        Without `has_mean`, the median and half the width of the central 68% interval.
        """
        shape = np.broadcast_shapes(np.shape(mean), np.shape(sd))
        mean, sd = (np.broadcast_to(np.asarray(one, dtype=float), shape).ravel() for one in (mean, sd))
        found = np.empty((2, mean.size))
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, mean.size, _RUN):
                centre, spread, out = (one[..., start : start + _RUN] for one in (mean, sd, found))
                if (uncertain := spread > 0).all():
                    out[0], out[1] = self._moments(centre, spread)
                else:
                    out[0], out[1] = self.inverse(centre + spread), spread
                    out[0, uncertain], out[1, uncertain] = self._moments(centre[uncertain], spread[uncertain])
        return found[0].reshape(shape), found[1].reshape(shape)

    def _moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """For vectors, with sd > 0. Gauss–Hermite quadrature suits a smooth inverse; one with a kink needs its own."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        values, weights = self.inverse(mean[:, None] + sd[:, None] * nodes), weights / weights.sum()
        centre = values @ weights
        return centre, np.sqrt((values - centre[:, None]) ** 2 @ weights)

    def normal_with(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The inverse of `moments`. A mean on a bound is certain."""
        mean, sd = np.broadcast_arrays(np.asarray(mean, dtype=float), sd)
        (lower, upper), margin = self.bounds, 1e-14 * np.nan_to_num(np.ptp(self.bounds), posinf=0.0)
        uncertain = (sd > 0) & (mean > lower + margin) & (mean < upper - margin)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            centre, spread = (
                np.array(self.forward(np.clip(mean, lower, upper))),
                np.where(np.isnan(mean + sd), np.nan, 0.0),
            )
            if uncertain.any():
                centre[uncertain], spread[uncertain] = self._normal_with(mean[uncertain], sd[uncertain].astype(float))
        return centre, spread

    def _normal_with(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The mean of z rises with that of y; and while it is held, the spread of z rises with that of y."""

        def centre(spread: Array, mean: Array) -> Array:
            near, reach = self.forward(mean), spread * (10 + spread)
            shift = root(lambda u, y, r, s, z: self.moments(y + r * u, s)[0] - z, -1.0, 1.0, near, reach, spread, mean)
            return np.asarray(near + reach * shift)

        def excess(log_spread: Array, mean: Array, sd: Array) -> Array:
            spread = np.exp(log_spread)
            return np.asarray(np.log(self.moments(centre(spread, mean), spread)[1] / sd + 1e-9))

        spread = np.exp(root(excess, -25.0, 4.0, mean, sd))
        return centre(spread, mean), spread

    @property
    def parameters(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def __repr__(self) -> str:
        shown = (
            f"{name}={one!r}" if is_estimate(one) else f"{name}={one:.6g}" for name, one in self.parameters.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def root(rising: Callable[..., Array], low: float, high: float, *arrays: Array) -> Array:
    """Where a rising function is 0, or else the nearer end."""
    from scipy.optimize.elementwise import find_root

    found = find_root(rising, (low, high), args=arrays, tolerances={"xatol": 1e-9})
    return np.where(np.isnan(found.x), np.where(found.f_bracket[0] > 0, low, high), found.x)


class Identity(Transform):
    """y = z: what a model without a transform has."""

    def forward(self, z: Array) -> Array:
        return z

    def inverse(self, y: Array) -> Array:
        return y

    def log_jacobian(self, z: Array) -> Array:
        return z * 0.0

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        return mean, sd

    _moments = normal_with = moments
