"""The forms in which measurement error is given, checked and copied."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import xarray as xr

from fieldblup.errors import InputError
from fieldblup.labelled.inputs.channels import Derivative, PerDerivative, derivative_key
from fieldblup.model.kernels.coregional import Coregional, PerVariable
from fieldblup.model.kernels.parameters import ESTIMATE, finite, is_estimate

Variance: TypeAlias = float | str | xr.DataArray
"""The only string is "estimate"."""
NoiseLike: TypeAlias = Variance | PerDerivative[Variance] | PerVariable[Variance]
"""What the argument `noise` may be."""
Noise: TypeAlias = Variance | Mapping[Derivative, Variance]
"""The noise as a model holds it: that of the values, or that of each channel."""


def checked_noise(noise: object, names: Sequence[str], variables: Coregional | None = None) -> Noise:
    """The argument `noise` as a model holds it. A mapping is by variable if there are several, and else by channel."""
    if not isinstance(noise, Mapping):
        return _checked_variance(noise)
    if variables is None:
        return {derivative_key(key, names): _checked_variance(variance) for key, variance in noise.items()}
    if list(noise) == [()]:
        return _checked_variance(noise[()])
    return _by_variable(noise, variables)


def _by_variable(noise: Mapping[object, object], variables: Coregional) -> Variance:
    """One variance for each variable, as an array along them."""
    variances: list[Variance] = [0.0] * len(variables.labels)
    for label, variance in noise.items():
        variances[variables.code(label, "`noise`")] = _checked_variance(variance)
    if all(map(is_estimate, variances)):
        return ESTIMATE
    if not all(isinstance(variance, float) for variance in variances):
        raise InputError(
            "`noise` by variable takes a number for each. noise='estimate' fits one for every variable, and a "
            f"DataArray along {variables.name!r} and the sites gives each observation its own."
        )
    return xr.DataArray(variances, {variables.name: list(variables.labels)})


def _checked_variance(noise: object) -> Variance:
    if is_estimate(noise):
        return ESTIMATE
    if isinstance(noise, xr.DataArray) and noise.ndim:
        if noise.dtype.kind not in "iuf":
            raise InputError(f"`noise` must hold variances, not {noise.dtype} values.")
        return noise.copy()
    variance = finite(noise, "`noise`, if not a DataArray, a mapping or 'estimate',")
    if variance < 0:
        raise InputError(f"`noise` is a variance and cannot be negative ({variance:g}).")
    return variance


def copied(noise: Noise) -> Noise:
    """The same noise, sharing nothing that can be changed."""
    if isinstance(noise, Mapping):
        return {key: _copied_variance(variance) for key, variance in noise.items()}
    return _copied_variance(noise)


def _copied_variance(variance: Variance) -> Variance:
    return variance.copy() if isinstance(variance, xr.DataArray) else variance
