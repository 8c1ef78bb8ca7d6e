"""The features of a model, for the table of those that cannot be combined."""

from fieldblup.model.kernels.coregional import entries_of, variables_of
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import transform_of
from fieldblup.refusals import Feature, present


def features_of(model: Specification) -> dict[Feature, str]:
    """Each with what a message calls it."""
    transforms = [transform_of(entry) for entry in entries_of(model.transform)]
    features = present(
        {
            Feature.SEVERAL_VARIABLES: variables_of(model.kernel),
            Feature.LOCAL_SCALE: model.scale,
            Feature.OPEN_POWER: any(transform.is_open for transform in transforms),
        }
    )
    names = {feature: feature.value for feature in features}
    if model.transform is not None:
        names[Feature.TRANSFORM] = f"transform={model.transform!r}"
    return names
