"""What defines a model, apart from anything that it can do."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import ByVariable
from fieldblup.model.transforms import Transform
from fieldblup.model.trend import Trend


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """The parts of a model. The layers below `Model` see it as this, and change it by `replace` alone."""

    kernel: Kernel
    trend: Trend = "constant"
    noise: Any = 0.0
    """A `fieldblup.model.noise.Noise`."""
    _: KW_ONLY
    transform: Transform | str | ByVariable[Transform | str | None] | None = None
    """As it was given; `transform_of` makes a `Transform` of it."""
    scale: str | None = None
    calibration: float = 1.0
    """A factor on the variance under a local scale, which cancels any factor on the kernel."""

    def replace(self, **changes: object) -> Self:
        """The same model with some parts changed, as in ``model.replace(noise=0.1)``. They are checked again."""
        parts = {part.name: getattr(self, part.name) for part in fields(Specification)}
        parts.update(changes)
        return type(self)(**parts)
