"""Every option of a call, declared once. The accessor, the commands and the regressor take them from here.

`Model.condition`, `auto_model` and `Field.predict` explain them to users.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup import refusals
from fieldblup.errors import InputError
from fieldblup.geo.systems import system
from fieldblup.kriging.near.search import Search
from fieldblup.labelled.declaring import Flag, Options, Spelling, option
from fieldblup.labelled.inputs.channels import DerivativeLike, Derivatives, OneVariable
from fieldblup.labelled.inputs.support import SupportLike
from fieldblup.model.kernels.coregional import PerVariable
from fieldblup.model.kernels.parameters import Extent, extent, finite, whole
from fieldblup.model.transforms import TransformLike
from fieldblup.model.trend import Covariate
from fieldblup.refusals import Feature

if TYPE_CHECKING:
    from pyproj import CRS

AUTO = "auto"

Rasters: TypeAlias = xr.Dataset | Mapping[str, xr.DataArray] | Mapping[Covariate, xr.DataArray]
Covariates: TypeAlias = str | Covariate | Iterable[str | Covariate]
"""Their names. A mapping gives a raster for each, which a `Call` samples before it passes the names on."""
Secondary: TypeAlias = xr.DataArray | xr.Dataset | Sequence[xr.DataArray] | PerVariable[OneVariable]
Chunks: TypeAlias = int | str | Mapping[Hashable, int | str | tuple[int, ...]]


def _switch(value: object, what: str) -> bool:
    return bool(value)


def _true_or_false(value: object, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} is True or False, not {value!r}. For a mask, use `where`.")
    return bool(value)


def _factor(value: object, what: str) -> int:
    return whole(value, what, 1)


def _step(value: object, what: str) -> float:
    if finite(value, what) <= 0:
        raise InputError(f"{what} takes a positive step, not {value!r}.")
    return finite(value, what)


def _system(value: object, what: str) -> CRS:
    return system(value)


def _scale(value: object, what: str) -> object:
    if not (value is None or (isinstance(value, str) and value in (AUTO, "local"))):
        raise InputError(f'{what} is "local" or None, or "auto" to have it chosen; not {value!r}.')
    return value


def _levels(value: object, what: str) -> tuple[float, ...]:
    """Finite numbers, each once."""
    try:
        levels = np.atleast_1d(np.asarray(() if value is None else value))
    except ValueError:
        levels = np.array(None)
    if levels.ndim != 1 or levels.dtype.kind not in "iuf" or not np.isfinite(levels).all():
        raise InputError(f"{what} takes a finite number or a list of them, not {value!r}.")
    return tuple(dict.fromkeys(levels.astype(float).tolist()))


def _probabilities(value: object, what: str) -> tuple[float, ...]:
    probabilities = _levels(value, what)
    if not all(0 < probability < 1 for probability in probabilities):
        raise InputError(f"{what} takes probabilities between 0 and 1, such as 0.05 and 0.95; got {value!r}.")
    return probabilities


@dataclass(frozen=True, eq=False)
class Modelling(Options):
    """The distribution of the values.

    With it go the other observations that the model is about.
    """

    derivatives: Derivatives = option(None)
    support: SupportLike | None = option(None)
    covariates: Covariates = option(())
    secondary: Secondary | None = option(None)
    transform: TransformLike = option(
        AUTO,
        flag=Flag(
            Spelling.TRANSFORM, "A POWER that is left out is estimated. By default auto, but none in fit.", "NAME"
        ),
    )
    scale: str | None = option(
        AUTO, _scale, Flag(Spelling.TEXT_OR_NONE, "Whether error bars follow the local roughness.", "[auto|local|none]")
    )


@dataclass(frozen=True, eq=False)
class Solving(Options):
    """The model and how it is solved."""

    neighbours: int | PerVariable[int] | None = option(
        None, flag=Flag(Spelling.WHOLE, "Krige from the K nearest points.", "K")
    )
    radius: float | None = option(None, flag=Flag(Spelling.NUMBER, "How far away a neighbour may be.", "R"))
    min_neighbours: int | None = option(
        None, flag=Flag(Spelling.WHOLE, "Leave a target with fewer neighbours empty.", "K")
    )
    sectors: int | None = option(None, flag=Flag(Spelling.WHOLE, "Share the neighbours between S sectors.", "S"))
    solver: str = option(AUTO, flag=Flag(Spelling.TEXT, "'dense' forces the reference solver.", "NAME"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.search is None:
            return
        if self.solver not in (AUTO, "neighbours"):
            refusals.check(Feature.NEIGHBOURHOODS, beside={Feature.NAMED_SOLVER: f"the solver {self.solver!r}"})
        object.__setattr__(self, "solver", AUTO)

    @cached_property
    def search(self) -> Search | None:
        """The rules for a neighbourhood, which are checked together. None if all observations count."""
        return Search.given(self.neighbours, self.radius, self.min_neighbours, self.sectors)


@dataclass(frozen=True, eq=False)
class Placing(Options):
    """The targets."""

    refine: int | None = option(None, _factor, Flag(Spelling.WHOLE, "Divide each step of the input's grid by N.", "N"))
    resolution: float | None = option(
        None, _step, Flag(Spelling.NUMBER, "A grid with this step over the extent of the observations.", "STEP")
    )
    to_crs: CRS | str | int | None = option(
        None, _system, Flag(Spelling.TEXT, "The reference system of the targets and the output.", "CODE")
    )

    def check_steps(self, has_target: bool) -> None:
        """Only one of a target object, `refine` and `resolution` can say how far apart the targets are."""
        if self.resolution is not None and (self.refine or has_target):
            raise InputError("Give either `resolution` or `refine` or `target`; each sets the step.")
        if self.refine and has_target:
            raise InputError("Give either `refine` or `target`, not both.")


@dataclass(frozen=True, eq=False)
class Predicting(Options):
    """What is written, and how it is computed."""

    derivative: DerivativeLike = option(())
    where: object = option(None)
    """A boolean DataArray, an array of the targets' shape, or polygons."""
    chunks: Chunks | None = option(None)
    error: bool = option(True, _switch, Flag(Spelling.SWITCH, "Write the standard error too (the default)."))
    include_noise: bool | float | xr.DataArray = option(
        False, flag=Flag(Spelling.SWITCH, "Give the error of a new measurement.")
    )
    quantiles: ArrayLike | None = option(
        (), _probabilities, Flag(Spelling.NUMBERS, "Also write these quantiles, such as 0.05 0.95.", "P [P ...]")
    )
    above: ArrayLike | None = option(
        (), _levels, Flag(Spelling.NUMBERS, "Also write the probability of exceeding these values.", "Z [Z ...]")
    )
    max_distance: Extent | None = option(
        None,
        extent,
        Flag(Spelling.NUMBER_OR_TIME, "Leave targets empty that are farther from every observation.", "D|TIME"),
    )
    covariance: bool = option(False, _switch)


@dataclass(frozen=True, eq=False)
class Filling(Options):
    """The gaps that stay empty."""

    skip_unobserved: bool = option(
        False, _true_or_false, Flag(Spelling.SWITCH, "Leave the cells empty that no slice observes.")
    )
    max_gap: Extent | None = option(
        None, extent, Flag(Spelling.NUMBER_OR_TIME, "Leave gaps empty that last longer, such as 3D.", "TIME")
    )


_NEVER_COORDINATES = frozenset(
    {"derivatives", "support", "covariates", "secondary", "transform", "scale"}
    | {"neighbours", "radius", "min_neighbours", "sectors", "solver"}
    | {"derivative", "where", "chunks", "error", "include_noise", "quantiles", "above", "max_distance", "covariance"}
)
"""These keywords have always been options. A newer one must not take a coordinate's name from a working program."""


def split_keywords(
    keywords: Mapping[str, object], groups: Iterable[type[Options]], data: xr.DataArray | xr.Dataset
) -> tuple[dict[str, object], dict[str, object]]:
    """The keywords that are options of these groups, and the others, which are coordinates of the targets."""
    names = {name for group in groups for name in group.names()}
    options = {}
    coords = {}
    for name, value in keywords.items():
        is_coordinate = (name in data.coords or name in data.dims) and name not in _NEVER_COORDINATES
        if name in names and (value is None or not is_coordinate):
            options[name] = value
        else:
            coords[name] = value
    return options, coords
