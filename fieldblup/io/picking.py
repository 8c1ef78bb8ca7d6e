"""The option `select`: which labels of a column or a coordinate a value picks."""

import re
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.geo.names import find, match
from fieldblup.io.options import Reading

_LISTED_LABELS = 20
"""How many labels an error lists, so that it stays a few lines long."""


def is_several(wanted: object) -> bool:
    """Whether a selection is a list of values, and not one value."""
    return isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes) and getattr(wanted, "ndim", 1) > 0


def _values(wanted: object) -> list[object]:
    if isinstance(wanted, xr.DataArray):
        return list(np.ravel(wanted.values))
    if isinstance(wanted, Iterable) and is_several(wanted):
        return list(wanted)
    return [wanted]


def matches(labels: np.ndarray, wanted: object) -> np.ndarray:
    """Which labels are the wanted value, or one of a list of them."""
    is_wanted = np.zeros(labels.shape, bool)
    for value in _values(wanted):
        is_wanted |= _equal(labels, value)
    return is_wanted


def checked_matches(labels: np.ndarray, wanted: object, name: str, source: object) -> np.ndarray:
    """The same, with an error that lists the labels if a value is not among them."""
    values = _values(wanted)
    absent = [value for value in values if not _equal(labels, value).any()]
    if absent or not values:
        distinct = pd.Series(labels).dropna().drop_duplicates()
        shown = listed(map(_as_text, distinct.to_numpy()[:_LISTED_LABELS]))
        if len(distinct) > _LISTED_LABELS:
            shown += f" and {len(distinct) - _LISTED_LABELS:,} more"
        raise InputError(f"{source} has no {name!r} that is {listed(map(_as_text, absent))}. It has {shown}.")
    return matches(labels, values)


def _as_text(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    if isinstance(label, np.timedelta64):
        return str(pd.Timedelta(label))
    if isinstance(label, float | np.floating):
        return str(label).removesuffix(".0")
    return str(label).strip()


def _equal(labels: np.ndarray, value: object) -> np.ndarray:
    """Which labels are the value, once that is read as their type. A value that cannot be read so is none of them."""
    text = _as_text(value)
    try:
        if labels.dtype.kind in "iufb":
            return _equal_numbers(labels, {"True": "1", "False": "0"}.get(text, text))
        if labels.dtype.kind == "M":
            with warnings.catch_warnings(action="ignore"):  # NumPy warns that it converts a time zone to UTC
                period = np.datetime64(str(value).strip() if isinstance(value, np.datetime64) else text)
            return np.asarray(labels.astype(period.dtype) == period)
        if labels.dtype.kind == "m":
            return np.asarray(labels == pd.Timedelta(text).to_timedelta64())
    except (ValueError, OverflowError):
        return np.zeros(labels.shape, bool)
    codes, distinct = pd.factorize(labels.astype(object))
    spellings = [_as_text(label) for label in distinct]
    if len(distinct) and hasattr(distinct[0], "calendar"):
        start = re.compile(re.escape(text.replace("T", " ")) + r"(?!\d)")
        chosen = [code for code, spelling in enumerate(spellings) if start.match(spelling)]
    else:
        spelt = find(text, set(spellings))
        chosen = [code for code, spelling in enumerate(spellings) if spelling == spelt]
    return np.isin(codes, chosen)


def _equal_numbers(labels: np.ndarray, text: str) -> np.ndarray:
    """Equal up to the rounding of the labels' type, so that 0.3 finds both float32(0.3) and 3 × 0.1."""
    if labels.dtype.kind != "f":
        number = int(text) if text.isdecimal() else float(text)
        return np.asarray(labels == number)
    rounded = labels.dtype.type(text)
    is_exact = np.asarray(labels == rounded)
    if is_exact.any():
        return is_exact
    if float(text).is_integer() and abs(rounded) * np.finfo(labels.dtype).eps > 0.01:
        return is_exact  # the next whole number is within rounding, and is another label
    return np.asarray(np.isclose(labels, rounded, rtol=4 * np.finfo(labels.dtype).eps, atol=0))


def picked(dataset: xr.Dataset, select: Mapping[str, object], options: Reading, source: object) -> xr.Dataset:
    """The part of a dataset at the wanted labels. One label of an axis leaves a single value in place of that axis."""
    for asked, wanted in select.items():
        name = match(asked, dict.fromkeys([*dataset.variables, *dataset.dims]), "column or coordinate", source)
        labels = dataset[name]
        if labels.ndim > 1:
            raise InputError(
                f"{name!r} in {source} lies along {listed(labels.dims)}, so a value of it picks no slice. "
                "Select by a coordinate that has one dimension."
            )
        places = np.flatnonzero(checked_matches(np.atleast_1d(labels.values), wanted, name, source))
        if labels.ndim == 0:
            continue
        is_one_slice = labels.dims == (name,) and len(places) == 1 and not is_several(wanted)
        if is_one_slice and not find(name, options.along + options.also_along):
            dataset = dataset.isel({name: places[0]})
        else:
            dataset = dataset.isel({labels.dims[0]: places})
    return dataset
