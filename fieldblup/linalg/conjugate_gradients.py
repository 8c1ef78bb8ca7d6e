"""Preconditioned conjugate gradients that stop on a misfit in the data's own units."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from fieldblup import progress
from fieldblup.errors import SolverError
from fieldblup.linalg.arrays import Array, largest
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import one_blas_thread

TOLERANCE = 1e-11
"""The misfit at which the iteration stops, relative to the largest value."""
CONFIRMED = 1e-7
"""What the misfit may be when it is computed anew from the solution."""
MOST_STEPS = 2000
_STARTS = 3
"""How often the iteration may start from the true residual."""
_NUMBERS_AT_ONCE = 2**19
"""Rows are solved together up to this size, at which they stay near the processor's cache."""
NOTE = (
    f"The prediction is the exact BLUP up to a solver tolerance: conjugate gradients aimed at {TOLERANCE:g} of the "
    f"largest value, and the recomputed misfit is below {CONFIRMED:g} of it."
)


Rows = Callable[[Array], Array]
"""A linear map of each row."""


def conjugate_gradients(
    times: Rows,
    right: Array,
    approximate: Rows,
    scale: Array,
    residual_at: Rows | None = None,
    preconditioned: bool = False,
) -> Array:
    """Find the rows x at which `right` − `times(x)` vanishes, or `residual_at(x)` if that is the more accurate form.

    The misfit, relative to each row's `scale`, is the residual or, where x rather than the right side has the data's
    units, the `preconditioned` residual. SciPy's `cg` cannot stop on the latter, and a small residual says little
    about the middle of a large gap. Rounding lets the iteration's own residual drift, so it starts again from the true
    one if that is too large.
    """
    x = np.zeros(right.shape)
    residual = right.copy()
    steps_left = MOST_STEPS
    with progress.step("Solving", None, "step") as advance:
        for _ in range(_STARTS):
            steps = iterations(times, approximate, x, residual, TOLERANCE * scale, preconditioned)
            for _ in itertools.islice(steps, steps_left):
                steps_left -= 1
                advance()
            residual = right - times(x) if residual_at is None else residual_at(x)
            misfit = largest(approximate(residual) if preconditioned else residual, 1)
            size = np.maximum(scale, largest(x, 1)) if preconditioned else scale
            failed = ~(misfit <= CONFIRMED * size)  # so that a NaN fails
            if not failed.any():
                return x
    raise _failure(float((misfit[failed] / size[failed]).max()))


@one_blas_thread()
def solved_in_runs(times: Rows, right: Array, approximate: Rows) -> Array:
    """`conjugate_gradients` for any number of rows, a few at a time."""
    x = np.empty(right.shape)
    for run in blocks(len(right), right.shape[1], _NUMBERS_AT_ONCE):
        x[run] = conjugate_gradients(times, right[run], approximate, largest(right[run], 1))
    return x


def iterations(
    times: Rows, approximate: Rows, x: Array, residual: Array, allowed: Array, preconditioned: bool = False
) -> Iterator[Array]:
    """Improve x in place until each row's misfit is `allowed`. Each step yields what the open rows gained in xᵀKx."""
    open_rows: Array = np.arange(len(x))
    direction: Array = np.zeros_like(x)
    previous_energy: Array = np.ones(len(x), dtype=x.dtype)
    while True:
        misfit = approximate(residual) if preconditioned else residual
        is_open = largest(misfit, 1) > allowed[open_rows]
        if not is_open.all():
            open_rows = open_rows[is_open]
            residual = residual[is_open]
            misfit = misfit[is_open]
            direction = direction[is_open]
            previous_energy = previous_energy[is_open]
        if not len(open_rows):
            return
        step = misfit if preconditioned else approximate(residual)
        energy = np.vecdot(residual, step)
        direction *= (energy / previous_energy)[:, None]
        direction += step
        image = times(direction)
        length = energy / np.vecdot(direction, image)
        for k, row in enumerate(open_rows):
            x[row] += length[k] * direction[k]
        residual -= length[:, None] * image
        previous_energy = energy
        yield length * energy


def _failure(misfit: float) -> SolverError:
    return SolverError(
        f"Conjugate gradients did not converge: the misfit stays at {misfit:.1e} of the largest value, because the "
        "system is ill-conditioned. Add `noise`, use a rougher kernel or a shorter length, or pass `neighbours`."
    )
