"""What `blup.fill`, `blup.interp` and their commands do beyond one model: series, and gaps that stay empty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from fieldblup.calls.gap_limits import fillable
from fieldblup.calls.series_stream import answered
from fieldblup.labelled.auto.automatic import automatic_field
from fieldblup.labelled.auto.series import series_field
from fieldblup.labelled.field import Field
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.labelled.targets.geometries import are_geometries

LIMITS = ("skip_unobserved", "max_gap")
"""The options of `fill` that say which gaps stay empty."""


def chosen_field(
    data: Any,
    along: str | Sequence[str] | None,
    target: Mapping[str, Any] | None,
    named: bool,
    modelling: Modelling,
    solving: Solving,
    derivative: str | Sequence[str],
) -> Field:
    """The automatic model, conditioned. It may span time too, unless the caller has `named` the coordinates."""
    together = None if named else series_field(data, along, target, modelling, solving, derivative)
    return together or automatic_field(data, along, target, modelling, solving, derivative)


def fill_gaps(field: Field, data: xr.DataArray, options: Mapping[str, Any]) -> xr.Dataset:
    """The options are those of `Field.predict`, and the `LIMITS`."""
    options = dict(options)
    limits = {name: options.pop(name) for name in LIMITS if name in options}
    allowed, where = fillable(data, field._layout.places, **limits), options.get("where")
    if allowed is not None and not are_geometries(where):
        options["where"], allowed = allowed if where is None else allowed & where, None
    result = answered(field, Field._filled, options)
    return result if allowed is None else result.where(allowed)


def predict_at(field: Field, target: Any, options: Mapping[str, Any], moved: Sequence[str]) -> xr.Dataset:
    """`Field.predict`, for targets that give the coordinates which have `moved`."""
    return answered(field, partial(_predicted, target), options, moved)


def _predicted(target: Any, field: Field, /, **options: Any) -> xr.Dataset:
    return field.predict(target, **options)
