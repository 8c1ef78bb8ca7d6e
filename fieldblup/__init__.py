"""Kriging with error bars for labelled data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fieldblup import accessor as accessor  # registers `.blup` on xarray objects
from fieldblup.engine.trend_terms import Covariate, Function, Power
from fieldblup.errors import FieldblupWarning, InputError, SolverError
from fieldblup.kernels import (
    Brownian,
    Exponential,
    Gaussian,
    IntegratedBrownian,
    Kernel,
    Markov,
    Matern,
    Matern32,
    Matern52,
    Nugget,
    Spherical,
    Stationary,
)
from fieldblup.labelled.design import Design
from fieldblup.labelled.field import Field
from fieldblup.labelled.model import Model
from fieldblup.measures.regions import Cells, Interval

if TYPE_CHECKING:
    from fieldblup import plot
    from fieldblup.inference.choice import auto_model
    from fieldblup.inference.scores import scores
    from fieldblup.inference.variogram import Variogram, variogram
    from fieldblup.io import read, write
    from fieldblup.labelled.measure import Measure

__version__ = "0.1.0"

_ON_FIRST_USE = {
    "Measure": "fieldblup.labelled.measure",
    "Variogram": "fieldblup.inference.variogram",
    "auto_model": "fieldblup.inference.choice",
    "read": "fieldblup.io",
    "scores": "fieldblup.inference.scores",
    "variogram": "fieldblup.inference.variogram",
    "write": "fieldblup.io",
}

__all__ = [
    "Brownian",
    "Cells",
    "Covariate",
    "Design",
    "Exponential",
    "Field",
    "FieldblupWarning",
    "Function",
    "Gaussian",
    "InputError",
    "IntegratedBrownian",
    "Interval",
    "Kernel",
    "Markov",
    "Matern",
    "Matern32",
    "Matern52",
    "Measure",
    "Model",
    "Nugget",
    "Power",
    "SolverError",
    "Spherical",
    "Stationary",
    "Variogram",
    "auto_model",
    "plot",
    "read",
    "scores",
    "variogram",
    "write",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("fieldblup.plot")
    if name in _ON_FIRST_USE:
        return getattr(import_module(_ON_FIRST_USE[name]), name)
    raise AttributeError(f"module 'fieldblup' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
