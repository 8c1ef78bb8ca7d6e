"""What every layer asks of an array."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

FAR = 230.0
"""Where an exponent is cut off: e⁻²³⁰ is as good as 0, and subnormal products are very slow."""


def largest(array: Array, axis: int | None = None) -> Array:
    """The largest magnitude, without the copy that `abs` makes."""
    return np.asarray(np.maximum(array.max(axis=axis), -array.min(axis=axis)))
