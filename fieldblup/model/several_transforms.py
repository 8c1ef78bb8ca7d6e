"""A transform for each of several variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.distribution import Distribution, Predictive
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.transforms import Transform


@dataclass(frozen=True, repr=False)
class Several(Transform):
    """The transforms of several variables. It takes values once `at` or `of` has told it the variable of each."""

    variables: Coregional
    transforms: tuple[Transform, ...]
    codes: Array | None = field(default=None, compare=False)
    """The variables' positions, which broadcast to the values."""

    def at(self, sites: Sites) -> Transform:
        return self.of(sites[self.variables.name].at)

    def of(self, codes: Array) -> Transform:
        """The transform of values of the variables with these positions."""
        used = {self.transforms[int(code)] for code in np.unique(codes)}
        return used.pop() if len(used) == 1 else replace(self, codes=codes)

    @property
    def parts(self) -> list[tuple[Array, Transform]]:
        if self.codes is None:
            raise InputError(f"The variables have different transforms. Select one, as in {self.variables.name}=.")
        return [(self.codes == code, transform) for code, transform in enumerate(self.transforms)]

    @property
    def has_mean(self) -> bool:
        return all(transform.has_mean for transform in self.transforms)

    @property
    def is_open(self) -> bool:
        return any(transform.is_open for transform in self.transforms)

    def _by_variable(self, apply: Callable[[Transform, Array], Array], values: Array) -> Array:
        out = np.empty(values.shape)
        for mask, transform in self.parts:
            mask = np.broadcast_to(mask, values.shape)
            if mask.any():
                out[mask] = apply(transform, values[mask])
        return out

    def forward(self, z: Array) -> Array:
        return self._by_variable(lambda transform, part: transform.forward(part), z)

    def inverse(self, y: Array) -> Array:
        return self._by_variable(lambda transform, part: transform.inverse(part), y)

    def log_jacobian(self, z: Array) -> Array:
        out = np.empty(z.shape)
        for mask, transform in self.parts:
            if mask.any():
                out[:, mask] = transform.log_jacobian(z[:, mask])
        return out

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        mean, sd = np.broadcast_arrays(mean, sd)
        return _SeveralDistributions(self, mean, sd).moments

    def _moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        return self.moments(mean, sd)

    def __repr__(self) -> str:
        return repr(dict(zip(self.variables.labels, self.transforms, strict=True)))


class _SeveralDistributions(Predictive):
    """A `Distribution` for the values of each variable, put together again."""

    def __init__(
        self,
        several: Several,
        mean: Array,
        sd: Array,
        moments: tuple[Array, Array] | None = None,
        rounding: float = 0.0,
    ) -> None:
        self._shape = mean.shape
        self._parts = []
        for mask, transform in several.parts:
            mask = np.broadcast_to(mask, mean.shape)
            given = None if moments is None else (moments[0][mask], moments[1][mask])
            self._parts.append((mask, Distribution(transform, mean[mask], sd[mask], given, rounding)))

    def _gathered(self, read: Callable[[Distribution], Array], *levels: int) -> Array:
        out = np.empty(self._shape + levels)
        for mask, distribution in self._parts:
            out[mask] = read(distribution)
        return out

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        mean = self._gathered(lambda part: part.moments[0])
        sd = self._gathered(lambda part: part.moments[1])
        return mean, sd

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        return self._gathered(lambda part: part.quantiles(probabilities), len(probabilities))

    def exceedance(self, thresholds: Sequence[float]) -> Array:
        return self._gathered(lambda part: part.exceedance(thresholds), len(thresholds))


def predictive(
    transform: Transform, mean: Array, sd: Array, moments: tuple[Array, Array] | None = None, rounding: float = 0.0
) -> Predictive:
    """A `Distribution`, under a transform that may differ between the variables."""
    if isinstance(transform, Several):
        return _SeveralDistributions(transform, mean, sd, moments, rounding)
    return Distribution(transform, mean, sd, moments, rounding)
