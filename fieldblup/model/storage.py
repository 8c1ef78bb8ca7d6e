"""Models as versioned JSON. docs/models.md describes the format.

Each part of a model has a function that writes it, and beside it one that reads it. What is read has no type, since a
file may hold anything: the constructors check it, and `load` reports whatever else goes wrong as a fault of the file.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, islice
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fieldblup import limits
from fieldblup.atomic import replacing
from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import BY_VERSION, FAMILIES, Factor, Kernel, Sum, Term, file_version
from fieldblup.model.kernels.coregional import ByVariable, Coregional, Label
from fieldblup.model.kernels.parameters import Duration
from fieldblup.model.noise import Noise, Variances, by_channel
from fieldblup.model.several_transforms import Several
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import TRANSFORMS, Identity, Transform, name_of, transform_of
from fieldblup.model.trend import Covariate, Power, Trend, TrendTerm

ModelT = TypeVar("ModelT", bound=Specification)
T = TypeVar("T")
Entry: TypeAlias = dict[str, object]
"""An object of JSON, to be written."""
Labeller: TypeAlias = Callable[[Array, Mapping[str, Array], Sequence[str]], Variances]
"""Makes an array of variances from its values, labels by dimension, and dimensions."""

FORMAT = "fieldblup-model"
_ENTRIES = {1: {"format", "version", "kernel", "trend", "noise"}, 2: {"transform", "scale", "calibration", "ties"}}
"""The entries that each version added. A model is written in the first version that can hold it."""
_RECORDED_VARIANCES = 1000
"""A result records a noise array of up to so many entries. A larger one would swell its attributes."""
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def dumps(model: Specification, indent: int | None = None) -> str:
    document: Entry = {
        "format": FORMAT,
        "version": 1,
        "kernel": [_term(term) for term in model.kernel.terms],
        "trend": _trend(model.trend),
        "noise": _noise(model.noise),
    }
    if model.transform is not None:
        document["transform"] = _given_transform(model.transform)
    if model.scale is not None:
        document |= {"scale": model.scale, "calibration": model.calibration}
    if model.kernel.ties != tuple(range(len(model.kernel.factors))):
        document["ties"] = list(model.kernel.ties)
    versions = [version for version, entries in _ENTRIES.items() if entries & set(document)]
    document["version"] = max(*versions, file_version(model.kernel))
    return json.dumps(document, indent=indent, allow_nan=False)


def record(model: Specification) -> str:
    """The model for a result's attributes: its JSON, or its repr if that is impossible or very long."""
    variance_count = sum(np.size(noise) for noise in by_channel(model.noise).values())
    if variance_count > _RECORDED_VARIANCES:
        return repr(model)
    try:
        return dumps(model)
    except InputError:
        return repr(model)


def identity(model: Specification) -> object:
    """Tells models apart but for their noise, and hashes alike in every process if the model can be saved."""
    try:
        return dumps(model.replace(noise=0.0))
    except InputError:
        return model.kernel, model.trend, model.transform, model.scale, model.calibration


def save(model: Specification, path: str | os.PathLike[str]) -> None:
    text = dumps(model, indent=1) + "\n"
    if len(text) > limits.MODEL_BYTES:
        raise InputError(
            f"The model file would exceed {limits.MODEL_BYTES:,} bytes. Keep the noise with the data instead."
        )
    with replacing(Path(path), overwrite=True) as partial:
        partial.write_text(text, encoding="utf-8")


def load(cls: type[ModelT], path: str | os.PathLike[str], labelled: Labeller) -> ModelT:
    try:
        with open(path, "rb") as file:
            content = file.read(limits.MODEL_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the model file {os.fspath(path)!r}: {error.strerror}.") from error
    try:
        if len(content) > limits.MODEL_BYTES:
            raise InputError(f"it is larger than {limits.MODEL_BYTES:,} bytes. Is it a data file?")
        return loads(cls, content.decode(json.detect_encoding(content)), labelled)
    except KeyError as error:
        raise InputError(f"{os.fspath(path)!r} is not a usable model file: the entry {error} is missing.") from error
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(f"{os.fspath(path)!r} is not a usable model file: {error}") from error


def loads(cls: type[ModelT], text: str, labelled: Labeller) -> ModelT:
    if _depth(text) > limits.MODEL_DEPTH:
        raise InputError(f"it is nested more than {limits.MODEL_DEPTH} levels deep.")
    document = json.loads(text)
    _check_entries(document)
    kernel = Sum(_read_term(term) for term in document["kernel"])
    unchecked: dict[str, Any] = {
        "kernel": _tied(kernel, document["ties"]) if "ties" in document else kernel,
        "trend": _read_trend(document["trend"]),
        "noise": _read_noise(document["noise"], labelled),
        "transform": _read_given_transform(document.get("transform")),
        "scale": document.get("scale"),
        "calibration": document.get("calibration", 1.0),
    }
    return cls(**unchecked)


def _depth(text: str) -> int:
    """How deeply JSON is nested. It is measured before the parser's recursion could run out."""
    without_strings = re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text)
    brackets = re.findall(r"[\[\]{}]", without_strings)
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)


def _check_entries(document: object) -> None:
    """Refuse another format, an unknown version, and entries that the stated version does not have."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'it lacks "format": "{FORMAT}". Write one with Model.save or `fieldblup fit`.')
    stated = document["version"]
    versions = (*_ENTRIES, *BY_VERSION)
    if stated not in versions:
        raise InputError(
            f"it has format version {stated!r}, and the newest known is {max(versions)}. Upgrade fieldblup."
        )
    known = {entry for version, entries in _ENTRIES.items() if version <= stated for entry in entries}
    if unknown := set(document) - known:
        raise InputError(f"it has the unknown entry {listed(sorted(unknown))}.")


def dumps_transform(transform: Transform) -> str:
    return json.dumps(_transform(transform))


def loads_transform(text: str) -> Transform:
    try:
        return _read_transform(json.loads(text))
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{str(text)[:60]!r} is not the record of a transform: {error}") from error


def _by_variable(entries: Mapping[Label, T], written: Callable[[T], object]) -> Entry:
    return {"by_variable": [[label, written(entry)] for label, entry in entries.items()]}


def _read_by_variable(entry: Any, read: Callable[[object], object]) -> dict[Label, object]:
    return {label: read(part) for label, part in entry["by_variable"]}


def _given_transform(given: object) -> Entry | None:
    """A model's `transform`, which may also be None, a name, or one for each variable."""
    if isinstance(given, ByVariable):
        return _by_variable(given, _given_transform)
    transform = transform_of(given)
    return None if isinstance(transform, Identity) else _transform(transform)


def _read_given_transform(entry: Any) -> object:
    if entry is None:
        return None
    if "by_variable" in entry:
        return _read_by_variable(entry, _read_given_transform)
    return _read_transform(entry)


def _transform(transform: Transform) -> Entry:
    if isinstance(transform, Several):
        entries = dict(zip(transform.variables.labels, transform.transforms, strict=True))
        return {"along": transform.variables.name, **_by_variable(entries, _given_transform)}
    return {"family": name_of(transform), **transform.parameters}


def _read_transform(entry: Mapping[str, Any]) -> Transform:
    if "along" in entry:
        entries = _read_by_variable(entry, _read_given_transform)
        return Several(Coregional(entry["along"], list(entries)), tuple(map(transform_of, entries.values())))
    if entry["family"] not in TRANSFORMS:
        raise InputError(f"it names the transform {entry['family']!r}; there are {listed(TRANSFORMS)}.")
    parameters = {key: value for key, value in entry.items() if key != "family"}
    return TRANSFORMS[entry["family"]](**parameters)


def _tied(kernel: Sum, ties: list[int]) -> Sum:
    """The kernel in which each factor is the very one that `ties` names."""
    factors = kernel.factors
    are_valid = len(ties) == len(factors) and all(
        first in range(k + 1) and factors[first] == factors[k] for k, first in enumerate(ties)
    )
    if not are_valid:
        raise InputError('"ties" must name, for each factor, itself or an earlier one that equals it.')
    shared = (factors[first] for first in ties)
    return Sum(Term(term.variance, tuple(islice(shared, len(term.factors)))) for term in kernel.terms)


def _term(term: Term) -> Entry:
    return {"variance": term.variance, "factors": [_factor(factor) for factor in term.factors]}


def _read_term(entry: Mapping[str, Any]) -> Term:
    factors = tuple(_read_factor(factor) for factor in entry["factors"])
    if not factors:
        raise InputError("a term of its kernel has no factors.")
    # The product is formed only for its checks of the variance and of the factors' coordinates.
    product: Kernel = factors[0] if entry["variance"] is None else entry["variance"] * factors[0]
    for factor in factors[1:]:
        product = product * factor
    return Term(product.terms[0].variance, factors)


def _factor(factor: Factor) -> Entry:
    family = type(factor).__name__
    if FAMILIES.get(family) is not type(factor):
        raise InputError(
            f"{factor!r} is defined by Python code, which a model file never holds. Build the model in a script."
        )
    parameters = {key: _value(value) for key, value in factor.parameters.items()}
    return {"family": family, "coordinates": list(factor.names), **parameters}


def _read_factor(entry: Mapping[str, Any]) -> Factor:
    if entry["family"] not in FAMILIES:
        raise InputError(f"it names the kernel {entry['family']!r}; there are {listed(FAMILIES)}.")
    parameters = {key: _read_value(value) for key, value in entry.items() if key not in ("family", "coordinates")}
    return FAMILIES[entry["family"]](entry["coordinates"], **parameters)


def _value(value: object) -> object:
    if isinstance(value, Mapping):
        return {"by_coordinate": {name: _value(entry) for name, entry in value.items()}}
    return {"seconds": float(value)} if isinstance(value, Duration) else value


def _read_value(value: object) -> object:
    if not isinstance(value, dict):
        return value
    if "seconds" in value:
        return Duration(value["seconds"])
    return {name: _read_value(entry) for name, entry in value["by_coordinate"].items()}


def _trend(trend: Trend | TrendTerm) -> object:
    if isinstance(trend, ByVariable):
        return _by_variable(trend, _trend)
    if isinstance(trend, tuple):
        return list(map(_trend, trend))
    if isinstance(trend, Power):
        return {"power": dict(trend.powers)}
    if isinstance(trend, Covariate):
        return {"covariate": trend.name, "categorical": bool(trend.categorical)}
    if not isinstance(trend, str | float):
        raise InputError(f"{trend!r} holds Python code, which a model file never does. Use Power or Covariate terms.")
    return trend


def _read_trend(entry: object) -> object:
    if isinstance(entry, list):
        return list(map(_read_trend, entry))
    if not isinstance(entry, dict):
        return entry
    if "by_variable" in entry:
        return _read_by_variable(entry, _read_trend)
    if "power" in entry:
        return Power(**entry["power"])
    return Covariate(entry["covariate"], entry.get("categorical", False))


def _noise(noise: Noise) -> object:
    if isinstance(noise, Mapping):
        return [{"derivative": list(key), "noise": _noise(variance)} for key, variance in noise.items()]
    if isinstance(noise, float | str):
        return noise
    values = np.asarray(noise.values, dtype=float)
    return {
        "dims": list(map(str, noise.dims)),
        "shape": list(values.shape),
        "values": [value if np.isfinite(value) else None for value in values.ravel().tolist()],
        "labels": {str(dim): _labels(noise.coords[dim].values) for dim in noise.dims if dim in noise.coords},
    }


def _read_noise(entry: object, labelled: Labeller) -> object:
    if isinstance(entry, list):
        return {tuple(channel["derivative"]): _read_noise(channel["noise"], labelled) for channel in entry}
    if not isinstance(entry, dict):
        return entry
    values = np.array(entry["values"], dtype=float).reshape(entry["shape"])
    labels = {dim: _read_labels(along_dim) for dim, along_dim in entry["labels"].items()}
    return labelled(values, labels, entry["dims"])


def _labels(labels: Array) -> Entry:
    if labels.dtype.kind in "Mm":
        return {"dtype": str(labels.dtype), "values": labels.view("i8").tolist()}
    if hasattr(labels[0], "calendar"):
        dates = [[getattr(date, field) for field in _DATE_FIELDS] for date in labels]
        return {"calendar": labels[0].calendar, "values": dates}
    if labels.dtype.kind in "iuf":
        return {"dtype": str(labels.dtype), "values": labels.tolist()}
    return {"values": labels.astype(str).tolist()}


def _read_labels(labels: Mapping[str, Any]) -> Array:
    if "calendar" in labels:
        import cftime

        date_type = type(cftime.num2date(0, "days since 2000-01-01", labels["calendar"]))
        return np.array([date_type(*date) for date in labels["values"]], dtype=object)
    if "dtype" not in labels:
        return np.array(labels["values"], dtype=object)
    if not re.fullmatch(r"(u?int|float)\d\d?|(datetime|timedelta)64\[\w+\]", labels["dtype"]):
        raise InputError(f"it has labels of the unknown type {labels['dtype']!r}.")
    return np.array(labels["values"], dtype=labels["dtype"])
