"""All the options of one call."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import AUTO, Filling, Modelling, Placing, Predicting, Solving, split_keywords
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import places_of, variables_of

Along = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class CallOptions:
    model: Model | None = None
    """None to have one chosen."""
    along: tuple[str, ...] | None = None
    """The coordinates that the caller named."""
    default_along: tuple[str, ...] = ()
    """Those that a file suggests, which are used if neither the caller nor a model names any."""
    modelling: Modelling = Modelling()
    solving: Solving = Solving()
    placing: Placing = Placing()
    predicting: Predicting = Predicting()
    filling: Filling = Filling()

    def __post_init__(self) -> None:
        if self.model is None:
            return
        if self.along is not None and set(self.along) != set(self.spanned):
            raise InputError(
                f"`along` is {listed(self.along)}, but the model's coordinates are {listed(self.spanned)}. "
                "Leave `along` out."
            )
        if self.modelling.secondary is not None and variables_of(self.model.kernel) is None:
            raise InputError("With `secondary`, a `model` needs a Coregional in its kernel. Leave one of them out.")
        object.__setattr__(self, "model", _under(self.model, self.modelling))

    @property
    def spanned(self) -> tuple[str, ...]:
        """The coordinates of a given model."""
        return () if self.model is None else places_of(self.model.kernel)

    @classmethod
    def of_interp(
        cls, data: xr.DataArray, model: object, along: Along, keywords: Mapping[str, object]
    ) -> tuple[CallOptions, dict[str, object]]:
        """From the arguments of `blup.interp`. The keywords that are left are coordinates of the targets."""
        given, coords = split_keywords(keywords, INTERP_GROUPS, data)
        return cls._among(model, along, given), coords

    @classmethod
    def of_fill(cls, model: object, along: Along, keywords: Mapping[str, object]) -> CallOptions:
        """From the arguments of `blup.fill`."""
        known = {name for group in (Modelling, Solving, Predicting, Filling) for name in group.names()}
        if unknown := [name for name in keywords if name not in known - {"derivative"}]:
            raise InputError(f"`fill` has no option {listed(unknown)}. For targets or a derivative, use `interp`.")
        return cls._among(model, along, keywords)

    @classmethod
    def _among(cls, model: object, along: Along, keywords: Mapping[str, object]) -> CallOptions:
        return cls(
            as_model(model),
            as_names(along),
            modelling=Modelling.among(keywords),
            solving=Solving.among(keywords),
            placing=Placing.among(keywords),
            predicting=Predicting.among(keywords),
            filling=Filling.among(keywords),
        )


INTERP_GROUPS = (Modelling, Solving, Placing, Predicting)


def as_model(given: object) -> Model | None:
    if isinstance(given, Kernel):
        return Model(given)
    if given is None or isinstance(given, Model):
        return given
    raise InputError(f"`model` must be a Model or a kernel, not {type(given).__name__}. See Model.load for files.")


def as_names(along: Along) -> tuple[str, ...] | None:
    if along is None:
        return None
    if not isinstance(along, Iterable):
        raise InputError(f"`along` takes the names of coordinates, not {along!r}.")
    return (along,) if isinstance(along, str) else tuple(along)


def _under(model: Model, modelling: Modelling) -> Model:
    """A given model with the call's `transform` and `scale`. Only one that is not fitted yet can take a transform."""
    changed = model
    if not (isinstance(modelling.transform, str) and modelling.transform == AUTO):
        changed = changed.replace(transform=modelling.transform)
    if modelling.scale != AUTO:
        changed = changed.replace(scale=modelling.scale)
    if changed is model or changed == model:
        return model
    if changed.transform == model.transform:
        return changed
    has_variances = any(term.variance is not None for term in model.kernel.terms)
    has_open_lengths = any(factor.omitted for factor in model.kernel.factors)
    if not model._omitted or (has_variances and not has_open_lengths):
        raise InputError(
            f"The model describes the values under transform={model.transform!r}, and its kernel holds for no other, "
            "so `transform` cannot change that. Fit a model with that transform, or leave `model` out."
        )
    if has_variances:
        warn(f"The variances that the model gives are taken to be those of the values under {changed.transform!r}.")
    return changed
