"""Covariance functions and their algebra.

`base` has sums and products, and `stationary` what all functions of distance share, with `geometry` for the distance.
The kernels themselves are in `matern`, `families`, `intrinsic`, `markov`, `nugget` and `coregional`. `cell_means`
integrates a kernel over cells, and `parameters` checks what a user gives.
"""

from fieldblup.model.kernels.base import Factor, Kernel, Sum, Term
from fieldblup.model.kernels.coregional import Coregional
from fieldblup.model.kernels.families import Circular, Cubic, Gaussian, HoleEffect, Pentaspherical, Spherical, Stable
from fieldblup.model.kernels.intrinsic import PowerLaw
from fieldblup.model.kernels.markov import Brownian, IntegratedBrownian, Markov
from fieldblup.model.kernels.matern import Exponential, Matern, Matern32, Matern52
from fieldblup.model.kernels.nugget import Nugget
from fieldblup.model.kernels.stationary import Stationary

BY_VERSION: dict[int, tuple[type[Factor], ...]] = {
    1: (Exponential, Matern32, Matern52, Matern, Gaussian, Spherical, Brownian, IntegratedBrownian, Nugget),
    2: (Circular, Pentaspherical, Cubic, Stable, HoleEffect, PowerLaw, Coregional),
}
"""The kernels that each version of the model file added."""

FAMILIES = {family.__name__: family for added in BY_VERSION.values() for family in added}
"""The kernels that a model file may name."""


def file_version(kernel: Kernel) -> int:
    """The first version of the model file that knows all of a kernel's families and keywords."""
    needed = 1
    for factor in kernel.factors:
        if "dip" in factor.parameters or "roll" in factor.parameters:
            needed = max(needed, 2)
        for version, families in BY_VERSION.items():
            if isinstance(factor, families):
                needed = max(needed, version)
    return needed


__all__ = [
    "FAMILIES",
    "Brownian",
    "Circular",
    "Coregional",
    "Cubic",
    "Exponential",
    "Factor",
    "Gaussian",
    "HoleEffect",
    "IntegratedBrownian",
    "Kernel",
    "Markov",
    "Matern",
    "Matern32",
    "Matern52",
    "Nugget",
    "Pentaspherical",
    "PowerLaw",
    "Spherical",
    "Stable",
    "Stationary",
    "Sum",
    "Term",
    "file_version",
]
