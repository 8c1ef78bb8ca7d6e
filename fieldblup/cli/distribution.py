"""The options about the predictive distribution: its transform and scale, and the levels that are asked of it."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any

import fieldblup as fb
from fieldblup.cli.options import Distribution, split, transform_names
from fieldblup.errors import InputError
from fieldblup.model.kernels.parameters import ESTIMATE
from fieldblup.model.transforms import TRANSFORMS, checked_transform

TAKE_NUMBERS = ("--quantiles", "--above")


def choices(given: Distribution) -> dict[str, Any]:
    """`transform` and `scale` as the library takes them, each only if its option is given."""
    chosen = {} if given.transform is None else {"transform": _transform(given.transform)}
    return chosen if given.scale is None else chosen | {"scale": None if given.scale == "none" else given.scale}


def _transform(text: str) -> Any:
    """A name in `TRANSFORMS`, however it is spelled, and its numbers in the order of its fields."""
    name, *parameters = text.strip().lower().split(":")
    name, given = name.replace("-", "").replace("_", ""), numbers(parameters, "--transform")
    if name in ("none", "auto") and not given:
        return None if name == "none" else name
    family = {key.lower(): one for key, one in TRANSFORMS.items()}.get(name)
    if family is not None:
        left_out = [part.name for part in fields(family)[len(given) :] if part.name in family.estimable]
        with suppress(TypeError):
            return checked_transform(family(*given, **dict.fromkeys(left_out, ESTIMATE)))
    raise InputError(f"--transform takes {transform_names()}, not {text!r}.")


def with_choices(model: fb.Model, chosen: dict[str, Any]) -> fb.Model:
    """A model file under the options. A kernel that is complete describes one transform only."""
    if "auto" in chosen.values():
        raise InputError("A model file has its own transform and scale, so 'auto' cannot be used with --model.")
    changed = model.replace(**chosen) if chosen else model
    if changed.transform != model.transform and not any(factor.omitted for factor in model.kernel.factors):
        raise InputError(
            f"The model was fitted with the transform {model.transform!r}, and its kernel holds for no other. "
            "Give --transform to `fieldblup fit`, or leave --model out."
        )
    return changed


def numbers(texts: Sequence[str], option: str) -> list[float]:
    """The numbers of an option that may be repeated, and may list several with commas."""
    try:
        return [float(each) for text in texts for each in split(text)]
    except ValueError as error:
        raise InputError(f"{option} takes numbers, not {' '.join(texts)!r}.") from error


def with_joined_numbers(arguments: Sequence[str]) -> list[str]:
    """`--above 1 2` as `--above 1,2`, since an option of Click's takes a fixed number of words."""
    joined: list[str] = []
    for is_number, run in itertools.groupby(arguments, _is_number):
        words = list(run)
        joined += [",".join(words)] if is_number and joined and joined[-1] in TAKE_NUMBERS else words
    return joined


def _is_number(word: str) -> bool:
    try:
        return bool(numbers([word], ""))
    except InputError:
        return False
