"""Models as versioned JSON. docs/models.md describes the format."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fieldblup import limits
from fieldblup.atomic import replacing
from fieldblup.errors import InputError, listed
from fieldblup.model.kernels import BY_VERSION, FAMILIES, Factor, Sum, Term, file_version
from fieldblup.model.kernels.coregional import ByVariable, Coregional, Label
from fieldblup.model.kernels.parameters import Duration
from fieldblup.model.noise import Noise, Variances, by_channel
from fieldblup.model.several_transforms import Several
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import TRANSFORMS, Identity, Transform, name_of, transform_of
from fieldblup.model.trend import Covariate, Power, Trend, TrendTerm

Model = TypeVar("Model", bound=Specification)
Labeller = Callable[[Any, Any, Any], Variances]
"""Makes an array of variances from its values, labels by dimension, and dimensions."""

FORMAT = "fieldblup-model"
_ENTRIES = {1: {"format", "version", "kernel", "trend", "noise"}, 2: {"transform", "scale", "calibration", "ties"}}
"""The entries that each version added. A model is written in the first version that can hold it."""
_RECORDED_VARIANCES = 1000
"""A result records a noise array of up to so many entries."""


def dumps(model: Specification, indent: int | None = None) -> str:
    terms = [{"variance": term.variance, "factors": list(map(_factor, term.factors))} for term in model.kernel.terms]
    document = {
        "format": FORMAT,
        "version": 1,
        "kernel": terms,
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
    if sum(np.size(one) for one in by_channel(model.noise).values()) > _RECORDED_VARIANCES:
        return repr(model)
    try:
        return dumps(model)
    except InputError:
        return repr(model)


def identity(model: Specification) -> object:
    """Tells models apart but for their noise, and hashes alike in every process if the model can be saved."""
    text = record(model.replace(noise=0.0))
    return (
        text if text.startswith("{") else (model.kernel, model.trend, model.transform, model.scale, model.calibration)
    )


def save(model: Specification, path: str | os.PathLike[str]) -> None:
    text, path = dumps(model, indent=1) + "\n", Path(path)
    if len(text) > limits.MODEL_BYTES:
        raise InputError(
            f"The model file would exceed {limits.MODEL_BYTES:,} bytes. Keep the noise with the data instead."
        )
    with replacing(path, overwrite=True) as partial:
        partial.write_text(text, encoding="utf-8")


def load(cls: type[Model], path: str | os.PathLike[str], labelled: Labeller) -> Model:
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


def loads(cls: type[Model], text: str, labelled: Labeller) -> Model:
    brackets = re.findall(r"[\[\]{}]", re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text))
    if max(accumulate(1 if one in "[{" else -1 for one in brackets), default=0) > limits.MODEL_DEPTH:
        raise InputError(f"it is nested more than {limits.MODEL_DEPTH} levels deep.")
    document = json.loads(text)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'it lacks "format": "{FORMAT}". Write one with Model.save or `fieldblup fit`.')
    if document["version"] not in (versions := (*_ENTRIES, *BY_VERSION)):
        raise InputError(
            f"it has format version {document['version']!r}, and the newest known is {max(versions)}. "
            "Upgrade fieldblup."
        )
    if unknown := set(document).difference(
        *(one for version, one in _ENTRIES.items() if version <= document["version"])
    ):
        raise InputError(f"it has the unknown entry {listed(sorted(unknown))}.")
    kernel = Sum(_read_term(term) for term in document["kernel"])
    return cls(
        kernel=_tied(kernel, document["ties"]) if "ties" in document else kernel,
        trend=_read_trend(document["trend"]),
        noise=_read_noise(document["noise"], labelled),
        transform=_read_given_transform(document.get("transform")),
        scale=document.get("scale"),
        calibration=document.get("calibration", 1.0),
    )


def dumps_transform(transform: Transform) -> str:
    return json.dumps(_transform(transform))


def loads_transform(text: str) -> Transform:
    try:
        return _read_transform(json.loads(text))
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{str(text)[:60]!r} is not the record of a transform: {error}") from error


def _by_variable(entries: Mapping[Label, Any], written: Callable[[Any], Any]) -> dict[str, Any]:
    return {"by_variable": [[label, written(one)] for label, one in entries.items()]}


def _given_transform(given: Any) -> Any:
    if isinstance(given, ByVariable):
        return _by_variable(given, _given_transform)
    return None if isinstance(transform := transform_of(given), Identity) else _transform(transform)


def _read_given_transform(entry: Any) -> Any:
    if entry is not None and "by_variable" in entry:
        return {label: _read_given_transform(one) for label, one in entry["by_variable"]}
    return None if entry is None else _read_transform(entry)


def _transform(transform: Transform) -> dict[str, Any]:
    if isinstance(transform, Several):
        entries = dict(zip(transform.variables.labels, transform.transforms, strict=True))
        return {"along": transform.variables.name, **_by_variable(entries, _given_transform)}
    return {"family": name_of(transform), **transform.parameters}


def _read_transform(entry: Mapping[str, Any]) -> Transform:
    if "along" in entry:
        entries = _read_given_transform(entry)
        return Several(Coregional(entry["along"], list(entries)), tuple(map(transform_of, entries.values())))
    if entry["family"] not in TRANSFORMS:
        raise InputError(f"it names the transform {entry['family']!r}; there are {listed(TRANSFORMS)}.")
    return TRANSFORMS[entry["family"]](**{key: one for key, one in entry.items() if key != "family"})


def _tied(kernel: Sum, ties: list[int]) -> Sum:
    """The kernel in which each factor is the very one that `ties` names."""
    factors = kernel.factors
    if len(ties) != len(factors) or any(j not in range(k + 1) or factors[j] != factors[k] for k, j in enumerate(ties)):
        raise InputError('"ties" must name, for each factor, itself or an earlier one that equals it.')
    shared = (factors[j] for j in ties)
    return Sum(Term(term.variance, tuple(next(shared) for _ in term.factors)) for term in kernel.terms)


def _factor(factor: Factor) -> dict[str, Any]:
    family = type(factor).__name__
    if FAMILIES.get(family) is not type(factor):
        raise InputError(
            f"{factor!r} is defined by Python code, which a model file never holds. Build the model in a script."
        )
    return {"family": family, "coordinates": list(factor.names), **{k: _value(v) for k, v in factor.parameters.items()}}


def _value(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {"by_coordinate": {name: _value(one) for name, one in value.items()}}
    return {"seconds": float(value)} if isinstance(value, Duration) else value


def _read_value(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "seconds" in value:
        return Duration(value["seconds"])
    return {name: _read_value(one) for name, one in value["by_coordinate"].items()}


def _read_term(entry: Mapping[str, Any]) -> Term:
    factors = []
    for given in entry["factors"]:
        if given["family"] not in FAMILIES:
            raise InputError(f"it names the kernel {given['family']!r}; there are {listed(FAMILIES)}.")
        parameters = {key: _read_value(one) for key, one in given.items() if key not in ("family", "coordinates")}
        factors.append(FAMILIES[given["family"]](given["coordinates"], **parameters))
    if not factors:
        raise InputError("a term of its kernel has no factors.")
    product: Any = factors[0] if entry["variance"] is None else entry["variance"] * factors[0]
    for factor in factors[1:]:
        product = product * factor
    return Term(product.terms[0].variance, tuple(factors))


def _trend(trend: Trend | TrendTerm) -> Any:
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


def _read_trend(trend: Any) -> Any:
    if isinstance(trend, list):
        return list(map(_read_trend, trend))
    if isinstance(trend, dict) and "by_variable" in trend:
        return {label: _read_trend(one) for label, one in trend["by_variable"]}
    if isinstance(trend, dict):
        return (
            Power(**trend["power"])
            if "power" in trend
            else Covariate(trend["covariate"], trend.get("categorical", False))
        )
    return trend


def _noise(noise: Noise) -> Any:
    if isinstance(noise, Mapping):
        return [{"derivative": list(key), "noise": _noise(one)} for key, one in noise.items()]
    if isinstance(noise, float | str):
        return noise
    values = np.asarray(noise.values, dtype=float)
    return {
        "dims": list(map(str, noise.dims)),
        "shape": list(values.shape),
        "values": [one if np.isfinite(one) else None for one in values.ravel().tolist()],
        "labels": {str(dim): _labels(noise.coords[dim].values) for dim in noise.dims if dim in noise.coords},
    }


def _labels(labels: Any) -> dict[str, Any]:
    if labels.dtype.kind in "Mm":
        return {"dtype": str(labels.dtype), "values": labels.view("i8").tolist()}
    if hasattr(labels[0], "calendar"):
        fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
        return {"calendar": labels[0].calendar, "values": [[getattr(date, one) for one in fields] for date in labels]}
    if labels.dtype.kind in "iuf":
        return {"dtype": str(labels.dtype), "values": labels.tolist()}
    return {"values": labels.astype(str).tolist()}


def _read_labels(labels: Mapping[str, Any]) -> Any:
    if "calendar" in labels:
        import cftime

        kind = type(cftime.num2date(0, "days since 2000-01-01", labels["calendar"]))
        return [kind(*date) for date in labels["values"]]
    if "dtype" not in labels:
        return np.array(labels["values"], dtype=object)
    if not re.fullmatch(r"(u?int|float)\d\d?|(datetime|timedelta)64\[\w+\]", labels["dtype"]):
        raise InputError(f"it has labels of the unknown type {labels['dtype']!r}.")
    return np.array(labels["values"], dtype=labels["dtype"])


def _read_noise(noise: Any, labelled: Labeller) -> Any:
    if isinstance(noise, list):
        return {tuple(entry["derivative"]): _read_noise(entry["noise"], labelled) for entry in noise}
    if not isinstance(noise, dict):
        return noise
    values = np.array(noise["values"], dtype=float).reshape(noise["shape"])
    return labelled(values, {dim: _read_labels(labels) for dim, labels in noise["labels"].items()}, noise["dims"])
