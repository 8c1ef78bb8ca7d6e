"""Which features cannot be combined. The errors and the manual's page both come from `REFUSED`.

Code that is about to use some features names them to `check`, together with those of the model and the data. A new
refusal between features that are named already is then one row here.
"""

from collections.abc import Mapping
from enum import Enum

from fieldblup.errors import InputError


class Feature(Enum):
    """Each with what a message calls it."""

    # Of the model
    TRANSFORM = "a transform"
    NEGATIVE_POWER = "a transform with a negative power"
    OPEN_POWER = "a power that is to be estimated"
    LOCAL_SCALE = "a local `scale`"
    SEVERAL_VARIABLES = "several variables"
    INTRINSIC_KERNEL = "an intrinsic kernel"
    COVARIATE = "a covariate"
    NUMERIC_COVARIATE = "a numeric covariate"
    NOISE = "noise"

    # Of the observations, and of how they are solved
    OBSERVED_DERIVATIVES = "observed derivatives"
    OBSERVED_CELLS = "observed cell means"
    CONTINUOUS = "a continuous observation"
    NEIGHBOURHOODS = "`neighbours` or `radius`"
    NAMED_SOLVER = "a named `solver`"

    # Of the automatic model
    CHOSEN_SECONDARY = "`secondary` in an automatic model"
    CANDIDATES = "`candidates`"

    # Of what is asked for
    DERIVATIVE = "a derivative"
    CELLS = "cell means"
    NOISE_OF_CELLS = "`include_noise` for cell means"
    CELLS_OF_SEVERAL = "a cell mean of one of several variables"
    VARIABLE_COVARIANCE = "`covariance`"
    AVERAGE = "an average"
    AVERAGE_OF_CELLS = "an average of cell means"
    REGIONS = "a mean over regions"
    REGION_COVARIANCE = "the `covariance` between regions"
    SIMULATION = "simulation"
    SIMULATED_CELLS = "simulated cell means"
    CROSS_VALIDATION = "cross-validation"
    DESIGN = "a design"
    PLANNED_DESIGN = "`Model.design` or `coarsest_grid`"
    MEASURE = "a measure"
    NEXT_SITES = "`next_sites`"

    # Of reference systems
    MOVED_DATA = "a model in the system of `to_crs`"
    OTHER_SYSTEM = "a model in another system than the map's"
    HORIZONTAL_DERIVATIVE = "a horizontal derivative"
    HORIZONTAL_CELLS = "horizontal cell means"


F = Feature
_AS_POINTS = "Leave out `support` to treat the samples as points."
_NO_MEAN = "A negative power leaves no mean: use a power of 0 or more."
_ONE_VARIABLE = "Use a model of one variable."
_ONE_OF_THEM = "Leave one of them out."

REFUSED: Mapping[Feature, Mapping[Feature, str]] = {
    F.TRANSFORM: {
        F.OBSERVED_DERIVATIVES: "Use a model without a transform.",
        F.OBSERVED_CELLS: "A mean of transformed values is not the transform of their mean.",
        F.DERIVATIVE: "Predict with transform=None, or take differences of realisations.",
        F.NOISE_OF_CELLS: "The noise is that of a transformed point.",
        F.CELLS_OF_SEVERAL: "Average realisations instead.",
        F.VARIABLE_COVARIANCE: "Transform the data first, or simulate.",
        F.AVERAGE_OF_CELLS: "Average over points, or predict one large cell.",
        F.REGION_COVARIANCE: "Average realisations instead.",
        F.SIMULATED_CELLS: "Simulate points, and average those.",
        F.DESIGN: "Its errors would depend on the values. model.replace(transform=None) gives those of the transformed "
        "field.",
    },
    F.NEGATIVE_POWER: {F.CELLS: _NO_MEAN, F.AVERAGE: _NO_MEAN},
    F.SEVERAL_VARIABLES: {
        F.LOCAL_SCALE: "Leave it out.",
        F.OPEN_POWER: "Fit it to each variable alone first.",
        F.INTRINSIC_KERNEL: "Use a kernel with a sill.",
        F.OBSERVED_DERIVATIVES: "Leave them out.",
        F.CONTINUOUS: _AS_POINTS,
        F.PLANNED_DESIGN: "Condition on any values, and use `Field.design`.",
        F.MEASURE: _ONE_VARIABLE,
        F.NEXT_SITES: _ONE_VARIABLE,
    },
    F.CONTINUOUS: {
        F.LOCAL_SCALE: "It needs separate residuals.",
        F.NOISE: "It is exact, and cannot have noise. Set `noise=0`, or use points.",
        F.COVARIATE: "It is known at the samples alone. Use a Function term, or observe at points.",
        F.NEIGHBOURHOODS: "Leave it out.",
        F.CROSS_VALIDATION: _AS_POINTS,
        F.SIMULATION: _AS_POINTS,
    },
    F.NUMERIC_COVARIATE: {
        F.OBSERVED_DERIVATIVES: "The derivative of the covariate is unknown. Use a Function term instead.",
        F.DERIVATIVE: "The derivative of the covariate is unknown. Use a Function term instead.",
    },
    F.NEIGHBOURHOODS: {
        F.NAMED_SOLVER: "Giving `neighbours` or `radius` chooses the solver.",
        F.NEXT_SITES: "It needs the errors of an exact solver. Plan with the observations in and around the region.",
    },
    F.CHOSEN_SECONDARY: {
        F.OBSERVED_DERIVATIVES: _ONE_OF_THEM,
        F.OBSERVED_CELLS: _ONE_OF_THEM,
        F.CONTINUOUS: _ONE_OF_THEM,
        F.DERIVATIVE: _ONE_OF_THEM,
        F.CANDIDATES: _ONE_OF_THEM,
        F.LOCAL_SCALE: _ONE_OF_THEM,
    },
    F.REGIONS: {F.DERIVATIVE: "Give weights on points instead."},
    F.MOVED_DATA: {F.OBSERVED_DERIVATIVES: "They cannot be turned into another system. Leave `to_crs` out."},
    F.OTHER_SYSTEM: dict.fromkeys((F.HORIZONTAL_DERIVATIVE, F.HORIZONTAL_CELLS), "Give `to_crs`, and no model."),
}
"""For a feature, those that cannot be used with it, each with the reason or the way out."""

Features = Mapping[Feature, str]
"""The features that something has, each with what a message calls it there, such as "transform='log'"."""


def check(*features: Feature, beside: Features | None = None) -> None:
    """Refuse any two features that cannot be combined, among these and those `beside` them."""
    names = {feature: feature.value for feature in features} | dict(beside or {})
    for feature, name in names.items():
        for other, advice in REFUSED.get(feature, {}).items():
            if other in names:
                subject = names[other][:1].upper() + names[other][1:]
                raise InputError(f"{subject} cannot be used with {name}. {advice}")


def present(flags: Mapping[Feature, object]) -> list[Feature]:
    """The features whose flags are true."""
    return [feature for feature, flag in flags.items() if flag]
