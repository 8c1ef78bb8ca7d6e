"""The forms in which measurement error is given, checked and copied."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import xarray as xr

from fieldblup.errors import InputError
from fieldblup.labelled.inputs.channels import Derivative, derivative_key
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.kernels.parameters import finite, is_estimate

Variance: TypeAlias = float | str | xr.DataArray
Noise: TypeAlias = Variance | Mapping[Derivative, Variance]


def checked_noise(noise: Any, names: Sequence[str], variables: Coregional | None = None) -> Noise:
    if isinstance(noise, Mapping) and variables is not None:
        return _variance(noise[()]) if list(noise) == [()] else _by_variable(noise, variables)
    if isinstance(noise, Mapping):
        return {derivative_key(key, names): _variance(one) for key, one in noise.items()}
    return _variance(noise)


def _by_variable(noise: Mapping[Any, Any], variables: Coregional) -> Variance:
    """One variance for each, as an array along them."""
    own: list[Any] = [0.0] * len(variables.labels)
    for label, one in noise.items():
        own[variables.code(label, "`noise`")] = _variance(one)
    if all(map(is_estimate, own)):
        return str(own[0])
    if not all(isinstance(one, float) for one in own):
        raise InputError(
            "`noise` by variable takes a number for each. noise='estimate' fits one for every variable, and a "
            f"DataArray along {variables.name!r} and the sites gives each observation its own."
        )
    return xr.DataArray(own, {variables.name: list(variables.labels)})


def _variance(noise: Any) -> Variance:
    if is_estimate(noise):
        return str(noise)
    if isinstance(noise, xr.DataArray) and noise.ndim:
        if noise.dtype.kind not in "iuf":
            raise InputError(f"`noise` must hold variances, not {noise.dtype} values.")
        return noise.copy()
    if (variance := finite(noise, "`noise`, if not a DataArray, a mapping or 'estimate',")) < 0:
        raise InputError(f"`noise` is a variance and cannot be negative ({variance:g}).")
    return variance


def copied(noise: Noise) -> Noise:
    """The same noise, sharing nothing that can be changed."""
    if isinstance(noise, Mapping):
        return {key: one.copy() if isinstance(one, xr.DataArray) else one for key, one in noise.items()}
    return noise.copy() if isinstance(noise, xr.DataArray) else noise
