"""Every option of a call, declared once. The accessor, the commands and the regressor take them from here.

`Model.condition`, `auto_model` and `Field.predict` explain them to users.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup.errors import InputError
from fieldblup.geo.crs import system
from fieldblup.kriging.near.search import Search
from fieldblup.labelled.declaring import Flag, Options, Spelling, option
from fieldblup.labelled.inputs.channels import Derivatives
from fieldblup.labelled.inputs.support import Support
from fieldblup.model.kernels.coregional import Label
from fieldblup.model.kernels.parameters import extent, finite, whole
from fieldblup.model.transforms import Transform
from fieldblup.model.trend import Covariate

if TYPE_CHECKING:
    from pyproj import CRS

AUTO = "auto"

Covariates: TypeAlias = str | Covariate | Iterable[str | Covariate]
Secondary: TypeAlias = xr.DataArray | xr.Dataset | Sequence[xr.DataArray] | Mapping[Label, xr.DataArray]
Chunks: TypeAlias = int | str | Mapping[Hashable, int | str | tuple[int, ...]]
Extent: TypeAlias = float | str | datetime.timedelta | np.timedelta64
"""A distance, or a time such as "6h"."""


def _switch(value: object, what: str) -> bool:
    return bool(value)


def _true_or_false(value: object, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} is True or False, not {value!r}. For a mask, use `where`.")
    return bool(value)


def _factor(value: object, what: str) -> int:
    return whole(value, what, 1)


def _step(value: object, what: str) -> float:
    if not 0 < finite(value, what) < math.inf:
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
    """What the model is of."""

    derivatives: Derivatives = option(None)
    support: Support | None = option(None)
    covariates: Covariates = option(())
    secondary: Secondary | None = option(None)
    transform: Transform | str | Mapping[Label, Transform | str | None] | None = option(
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
    """How the model is solved."""

    neighbours: int | Mapping[Label, int] | None = option(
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
            given = "`radius`" if self.neighbours is None else "`neighbours`"
            raise InputError(f"{given} chooses the solver, so it cannot be combined with solver={self.solver!r}.")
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


@dataclass(frozen=True, eq=False)
class Predicting(Options):
    """What is predicted."""

    derivative: str | Sequence[str] = option(())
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
