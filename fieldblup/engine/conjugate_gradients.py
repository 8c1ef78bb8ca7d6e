"""Preconditioned conjugate gradients that stop on a misfit in the data's own units."""

from collections.abc import Callable

import numpy as np

from fieldblup.errors import SolverError
from fieldblup.measures.sites import Array

TOLERANCE = 1e-11
CONFIRMED = 1e-7
MOST_STEPS = 2000
NOTE = (
    f"The prediction is the exact BLUP up to a solver tolerance: conjugate gradients ran to {TOLERANCE:g} of the "
    f"largest value, and the recomputed misfit is below {CONFIRMED:g} of it."
)


def conjugate_gradients(
    times: Callable[[Array], Array],
    right: Array,
    approximate: Callable[[Array], Array],
    scale: float,
    preconditioned: bool = False,
) -> Array:
    """Solve times(x) = right.

    The misfit is the residual or, where x rather than `right` has the data's units, the `preconditioned` residual.
    SciPy's `cg` cannot stop on the latter, and a small plain residual says little about the middle of a large gap.
    """
    x, residual = np.zeros_like(right), right.copy()
    direction, previous = np.zeros_like(right), 1.0
    for _ in range(MOST_STEPS):
        step = approximate(residual)
        if abs(step if preconditioned else residual).max() <= TOLERANCE * scale:
            break
        energy = float(residual @ step)
        direction = step + (energy / previous) * direction
        image, previous = times(direction), energy
        length = energy / (direction @ image)
        x += length * direction
        residual -= length * image
    else:
        raise _failure(abs(step if preconditioned else residual).max() / scale)
    residual = right - times(x)
    misfit = abs(approximate(residual) if preconditioned else residual).max()
    if not misfit <= CONFIRMED * scale:
        raise _failure(misfit / scale)
    return x


def _failure(misfit: float) -> SolverError:
    return SolverError(
        f"Conjugate gradients did not converge: the misfit stays at {misfit:.1e} of the largest value, because the "
        "system is ill-conditioned. Add `noise`, use a rougher kernel or a shorter length, or pass `neighbours`."
    )
