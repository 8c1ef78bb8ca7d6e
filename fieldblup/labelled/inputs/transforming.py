"""What a transform needs of labelled data, what it cannot be used for, and what a result says of it."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.kriging.scale import local_scale
from fieldblup.labelled.inputs.channels import Derivative
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.coregional import entry_of, variables_of
from fieldblup.model.several_transforms import Several
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import BoxCox, Identity, NormalScore, Transform, transform_of

_MOST_RANKED = 2**21
"""Of more values than this, a sample of about so many makes the table of normal scores. That bounds the memory."""
_LEAST_EXPONENT = -9
"""Where z^power is below 10 to this power, z^power − 1 keeps fewer than seven of its sixteen digits."""
MEANINGS = {
    True: "The prediction and its standard error are the mean and standard deviation of a distribution that is not "
    "normal: use quantiles for an interval.",
    False: "A negative power leaves no mean, so the prediction is the median, and the standard error is half the width "
    "of the central 68% interval.",
}
"""How to read a result under a transform, by whether its distribution has a mean."""


def transform_for(model: Specification, channels: Mapping[Derivative, xr.DataArray]) -> Transform:
    """The model's transform, ready for these data."""
    if model.transform is None:
        return Identity()

    variables = variables_of(model.kernel)
    if variables is None:
        return _ready(transform_of(model.transform), channels[()])
    transforms = []
    for label in variables.labels:
        transform = transform_of(entry_of(model.transform, label))
        transforms.append(_ready(transform, channels[()].sel({variables.name: label})))
    if len(set(transforms)) == 1:
        return transforms[0]
    return Several(variables.replace(matrix=None), tuple(transforms))


def _ready(transform: Transform, data: xr.DataArray) -> Transform:
    """The transform of one variable: checked against its data, or with the table that it makes of them."""
    if isinstance(transform, BoxCox) and not transform.is_open and data.chunks is None:
        _check_digits(transform, data.values)
    if transform == NormalScore():
        return NormalScore.of(_values_to_rank(data))
    return transform


def _check_digits(transform: BoxCox, values: Array) -> None:
    """Refuse data whose z^power is so tiny throughout that z^power − 1 loses it.

    Only the value with the largest z^power is judged, so a slice that holds only tiny amounts does no harm.
    """
    farthest = np.fmax if transform.power > 0 else np.fmin
    extreme = float(farthest.reduce(values, axis=None)) + transform.shift
    if extreme > 0 and transform.power * math.log10(extreme) < _LEAST_EXPONENT:
        raise InputError(
            f"{transform!r} would round away the digits of values of the size {extreme:.3g}. Express the data in a "
            "unit that brings them nearer to 1."
        )


def _values_to_rank(data: xr.DataArray) -> Array:
    """All finite values; or of very many, the two extremes and a sample."""
    values = data.data
    finite = np.isfinite(values)
    count = int(finite.sum()) if values.size > _MOST_RANKED else 0
    if count <= _MOST_RANKED:
        return np.asarray(values[finite], dtype=float)

    # Each cell's lot is a sum of one random number per axis, so it does not depend on the chunks.
    rng = np.random.default_rng(0)
    lots = np.zeros_like(finite, dtype=np.float32)
    for along_axis in np.ix_(*(rng.random(size, dtype=np.float32) for size in values.shape)):
        lots = (lots + along_axis) % 1
    sample = np.asarray(values[finite & (lots < _MOST_RANKED / count)], dtype=float)
    least = float(np.where(finite, values, math.inf).min())
    largest = float(np.where(finite, values, -math.inf).max())
    return np.append(sample, [least, largest])


def notes_on(transform: Transform, scaled: bool) -> list[str]:
    """How a result's numbers are to be read. `scaled` says whether there is a local scale."""
    notes = [local_scale.NOTE] if scaled else []
    if isinstance(transform, Identity):
        return notes
    notes.append(f"The values were kriged under the transform {transform!r}.")
    notes.append(MEANINGS[transform.has_mean])
    if isinstance(transform, NormalScore):
        least, largest = transform.bounds
        notes.append(f"No result leaves the range of the table of normal scores, {least:g} to {largest:g}.")
    return notes
