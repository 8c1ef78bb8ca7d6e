"""What a transform needs of labelled data, what it cannot be used for, and what a result says of it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.kriging.scale import local_scale
from fieldblup.labelled.inputs.channels import Derivative
from fieldblup.labelled.inputs.support import Support
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Cells, Interval
from fieldblup.model.kernels.coregional import entry_of, variables_of
from fieldblup.model.several_transforms import Several
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import BoxCox, Identity, NormalScore, Transform, transform_of

_RANKED = 2**21
"""About so many values make a table of normal scores."""
MEANINGS = {
    True: "The prediction and its standard error are the mean and standard deviation of a distribution that is not "
    "normal: use quantiles for an interval.",
    False: "A negative power leaves no mean, so the prediction is the median, and the standard error is half the width "
    "of the central 68% interval.",
}
"""By whether there is a mean."""


def refuse(model: Specification, what: str, cure: str = "Use a model without a transform.") -> None:
    """Refuse something if the model has a transform."""
    if model.transform is not None:
        raise InputError(f"{what} cannot be used with transform={model.transform!r}. {cure}")


def check_mean(model: Specification, transform: Transform, what: str) -> None:
    """Refuse an average of values that have no mean."""
    if not transform.has_mean:
        refuse(model, what, "A negative power leaves no mean: use a power of 0 or more.")


def transform_for(
    model: Specification, channels: Mapping[Derivative, xr.DataArray], supports: Mapping[Derivative, Support]
) -> Transform:
    """The model's transform, ready for these data."""
    kinds = {type(one) for support in supports.values() for one in support.values()}
    if model.scale and Interval in kinds:
        raise InputError('A continuous observation cannot be used with scale="local", which needs separate residuals.')
    if derivatives := [key for key in channels if key]:
        refuse(model, f"An observed derivative (along {listed(derivatives[0])})")
    if Cells in kinds:
        refuse(model, "Observed cell means", "A mean of transformed values is not the transform of their mean.")
    if model.transform is None:
        return Identity()
    if (variables := variables_of(model.kernel)) is None:
        return _ready(transform_of(model.transform), channels[()])
    given = {label: entry_of(model.transform, label) for label in variables.labels}
    own = tuple(_ready(transform_of(one), channels[()].sel({variables.name: label})) for label, one in given.items())
    return own[0] if len(set(own)) == 1 else Several(variables.replace(matrix=None), own)


def _ready(transform: Transform, data: xr.DataArray) -> Transform:
    if isinstance(transform, BoxCox) and not transform.is_open and data.chunks is None:
        _check_digits(transform, data.values)
    return NormalScore.of(_ranked(data.data)) if transform == NormalScore() else transform


def _check_digits(transform: BoxCox, values: Array) -> None:
    """z^power − 1 forgets a z^power that is tiny. Only the extreme is read, so one slice of traces does no harm."""
    extreme = float((np.fmax if transform.power > 0 else np.fmin).reduce(values, axis=None)) + transform.shift
    if extreme > 0 and transform.power * math.log10(extreme) < -9:
        raise InputError(
            f"{transform!r} would round away the digits of values of the size {extreme:.3g}. Express the data in a "
            "unit that brings them nearer to 1."
        )


def _ranked(values: Any) -> Any:
    """All values; or of very many, the extremes and a sample by position, which the chunks do not change."""
    finite, extremes = np.isfinite(values), []
    if values.size > _RANKED and (count := int(finite.sum())) > _RANKED:
        extremes = [np.where(finite, values, math.inf).min(), np.where(finite, values, -math.inf).max()]
        rng, lots = np.random.default_rng(0), np.zeros_like(finite, dtype=np.float32)
        for along in np.ix_(*(rng.random(size, dtype=np.float32) for size in values.shape)):
            lots = (lots + along) % 1
        finite = finite & (lots < _RANKED / count)
    return np.append(np.asarray(values[finite], dtype=float), [float(one) for one in extremes])


def notes_on(transform: Transform, scaled: bool) -> list[str]:
    """How a result's numbers are to be read."""
    notes = [local_scale.NOTE] * scaled
    if isinstance(transform, Identity):
        return notes
    notes += [f"The values were kriged under the transform {transform!r}.", MEANINGS[transform.has_mean]]
    if isinstance(transform, NormalScore):
        notes.append(
            "No result leaves the range of the table of normal scores, {:g} to {:g}.".format(*transform.bounds)
        )
    return notes
