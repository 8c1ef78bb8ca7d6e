"""Increasing maps from the data z to the values y that a model's kernel, trend and noise describe.

`base` says what every transform offers; `powers`, `logit` and `normal_score` hold the transforms; and `moments` has
the integrals that give the mean and the standard deviation of z.
"""

from dataclasses import fields
from typing import TypeAlias

from fieldblup.errors import InputError
from fieldblup.model.kernels.coregional import PerVariable
from fieldblup.model.transforms.base import Identity, Transform
from fieldblup.model.transforms.logit import Logit
from fieldblup.model.transforms.normal_score import NormalScore
from fieldblup.model.transforms.powers import BoxCox, Log, Sqrt

__all__ = [
    "TRANSFORMS",
    "BoxCox",
    "Identity",
    "Logit",
    "NormalScore",
    "Transform",
    "TransformLike",
    "checked_transform",
    "name_of",
    "transform_of",
]

TRANSFORMS: dict[str, type[Transform]] = {
    "log": Log,
    "sqrt": Sqrt,
    "BoxCox": BoxCox,
    "Logit": Logit,
    "NormalScore": NormalScore,
}
"""By their names in a model file. A model gives those without parameters by name too."""

TransformLike: TypeAlias = Transform | str | PerVariable[Transform | str | None] | None
"""What the argument `transform` may be."""


def transform_of(given: object) -> Transform:
    """The transform that a model's `transform` stands for; `Identity` for None."""
    if given is None:
        return Identity()
    if isinstance(given, str) and given in TRANSFORMS and not fields(TRANSFORMS[given]):
        return TRANSFORMS[given]()
    if isinstance(given, Transform):
        return given
    *others, last = (f"{name}(...)" if fields(family) else f'"{name}"' for name, family in TRANSFORMS.items())
    message = f"`transform` is None, {', '.join(others)} or {last}, not {given!r}."
    if isinstance(given, str) and given == "auto":
        message += " Only the automatic model chooses one: see auto_model."
    raise InputError(message)


def checked_transform(given: object) -> Transform | str | None:
    """As a model holds it: None, a name, or a transform that has parameters."""
    transform = transform_of(given)
    if isinstance(transform, Identity):
        return None
    return transform if transform.parameters else name_of(transform)


def name_of(transform: Transform) -> str:
    """Its name in a model file."""
    for name, family in TRANSFORMS.items():
        if family is type(transform):
            return name
    raise InputError(f"{transform!r} is defined by Python code, which a model never holds.")
