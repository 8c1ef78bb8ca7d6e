"""Kriging with error bars for labelled data."""

from importlib import import_module
from typing import TYPE_CHECKING

from fieldblup import accessor as accessor  # registers `.blup` on xarray objects
from fieldblup.calls.auto_model import auto_model
from fieldblup.errors import FieldblupWarning, InputError, SolverError
from fieldblup.labelled.designs.design import Design
from fieldblup.labelled.designs.measure import Measure
from fieldblup.labelled.field import Field
from fieldblup.labelled.model import Model
from fieldblup.measures.regions import Cells, Interval
from fieldblup.model.kernels import (
    Brownian,
    Circular,
    Coregional,
    Cubic,
    Exponential,
    Gaussian,
    HoleEffect,
    IntegratedBrownian,
    Kernel,
    Markov,
    Matern,
    Matern32,
    Matern52,
    Nugget,
    Pentaspherical,
    PowerLaw,
    Spherical,
    Stable,
    Stationary,
)
from fieldblup.model.transforms import BoxCox, Logit, NormalScore
from fieldblup.model.trend import Covariate, Function, Power

if TYPE_CHECKING:
    from fieldblup import plot
    from fieldblup.io import read, write
    from fieldblup.labelled.tasks.scores import scores
    from fieldblup.labelled.variograms.cross import CrossVariogram, cross_variogram
    from fieldblup.labelled.variograms.estimate import variogram
    from fieldblup.labelled.variograms.table import Variogram
    from fieldblup.labelled.variograms.views import variogram_cloud, variogram_map, variogram_surface
    from fieldblup.regressor import KrigingRegressor as KrigingRegressor
    from fieldblup.report.page import write_report

__version__ = "0.2.0"

_ON_FIRST_USE = {
    "KrigingRegressor": "fieldblup.regressor",  # not in __all__, since it needs scikit-learn
    "CrossVariogram": "fieldblup.labelled.variograms.cross",
    "cross_variogram": "fieldblup.labelled.variograms.cross",
    "Variogram": "fieldblup.labelled.variograms.table",
    "read": "fieldblup.io",
    "scores": "fieldblup.labelled.tasks.scores",
    "variogram": "fieldblup.labelled.variograms.estimate",
    "variogram_cloud": "fieldblup.labelled.variograms.views",
    "variogram_map": "fieldblup.labelled.variograms.views",
    "variogram_surface": "fieldblup.labelled.variograms.views",
    "write": "fieldblup.io",
    "write_report": "fieldblup.report.page",
}

__all__ = [
    "BoxCox",
    "Brownian",
    "Cells",
    "Circular",
    "Coregional",
    "Covariate",
    "CrossVariogram",
    "Cubic",
    "Design",
    "Exponential",
    "Field",
    "FieldblupWarning",
    "Function",
    "Gaussian",
    "HoleEffect",
    "InputError",
    "IntegratedBrownian",
    "Interval",
    "Kernel",
    "Logit",
    "Markov",
    "Matern",
    "Matern32",
    "Matern52",
    "Measure",
    "Model",
    "NormalScore",
    "Nugget",
    "Pentaspherical",
    "Power",
    "PowerLaw",
    "SolverError",
    "Spherical",
    "Stable",
    "Stationary",
    "Variogram",
    "auto_model",
    "cross_variogram",
    "plot",
    "read",
    "scores",
    "variogram",
    "variogram_cloud",
    "variogram_map",
    "variogram_surface",
    "write",
    "write_report",
]


def __getattr__(name: str) -> object:
    if name == "plot":
        return import_module("fieldblup.plot")
    if name in _ON_FIRST_USE:
        return getattr(import_module(_ON_FIRST_USE[name]), name)
    raise AttributeError(f"module 'fieldblup' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
