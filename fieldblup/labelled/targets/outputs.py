"""The named outputs of a prediction. One that is declared here reaches lazy results, the accessor and every file."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

from fieldblup import refusals
from fieldblup.errors import InputError
from fieldblup.labelled.options import Predicting
from fieldblup.linalg.arrays import Array
from fieldblup.model.distribution import Predictive
from fieldblup.model.features import features_of
from fieldblup.model.kernels.coregional import variables_of
from fieldblup.model.specification import Specification
from fieldblup.refusals import Feature


@dataclass(frozen=True)
class Output:
    """A variable of a result, as a function of the predictive distribution."""

    name: str
    title: str
    """Its `long_name`, with {} for that of the data."""
    formula: Callable[[Predictive, tuple[float, ...]], Array]
    """From the distribution and the `levels`."""
    modifier: str | None = None
    """What follows the data's CF standard name; None if it has no standard name."""
    units: str | None = None
    """None for those of the data."""
    dim: str | None = None
    """A further dimension, which the formula puts last."""
    levels: tuple[Any, ...] = ()
    """The labels along `dim`. A call sets them with `dataclasses.replace`."""

    @property
    def dims(self) -> tuple[str, ...]:
        return () if self.dim is None else (self.dim,)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.dim is None else (len(self.levels),)

    def of(self, distribution: Predictive) -> Array:
        return self.formula(distribution, self.levels)

    def beside(self, variable: Hashable) -> Hashable:
        """Its name in a result that holds several variables."""
        return variable if self == PREDICTION else f"{variable}_{self.name}"


def _mean(distribution: Predictive, levels: tuple[float, ...]) -> Array:
    return distribution.moments[0]


def _standard_error(distribution: Predictive, levels: tuple[float, ...]) -> Array:
    return distribution.moments[1]


def _quantiles(distribution: Predictive, levels: tuple[float, ...]) -> Array:
    return distribution.quantiles(levels)


def _exceedance(distribution: Predictive, levels: tuple[float, ...]) -> Array:
    return distribution.exceedance(levels)


PREDICTION = Output("prediction", "{}", _mean, modifier="")
STANDARD_ERROR = Output("standard_error", "standard error of {}", _standard_error, modifier="standard_error")
QUANTILES = Output("quantiles", "quantiles of {}", _quantiles, dim="quantile")
EXCEEDANCE = Output("exceedance", "probability that {} is above the threshold", _exceedance, units="1", dim="threshold")

COVARIANCE = Output("error_covariance", "covariance of two variables' errors", _standard_error, units="", dim="other")
"""It needs the joint distribution, so `Answerer` works it out. Its dimension is named after that of the variables."""

OUTPUTS = {output.name: output for output in (PREDICTION, STANDARD_ERROR, QUANTILES, EXCEEDANCE, COVARIANCE)}

TRANSFORM = "fieldblup_transform"
"""The attribute of a prediction that, with its standard error, fixes the whole distribution."""


def asked_for(options: Predicting) -> tuple[Output, ...]:
    """The outputs that the options ask for of each variable."""
    outputs = [PREDICTION]
    if options.error:
        outputs.append(STANDARD_ERROR)
    for output, levels in ((QUANTILES, options.quantiles), (EXCEEDANCE, options.above)):
        if isinstance(levels, tuple) and levels:
            outputs.append(replace(output, levels=levels))
    return tuple(outputs)


def outputs_for(options: Predicting, model: Specification) -> tuple[Output, ...]:
    """Those, and any between the model's variables."""
    outputs = asked_for(options)
    return (*outputs, _between_variables(model)) if options.covariance else outputs


def _between_variables(model: Specification) -> Output:
    """The output that `covariance=True` adds."""
    if (variables := variables_of(model.kernel)) is None:
        raise InputError("`covariance` is that between variables, and the model has one. See Design for other kinds.")
    refusals.check(Feature.VARIABLE_COVARIANCE, beside=features_of(model))
    return replace(COVARIANCE, dim=f"other_{variables.name}", levels=variables.labels)
