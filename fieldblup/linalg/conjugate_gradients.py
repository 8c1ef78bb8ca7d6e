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
CONFIRMED = 1e-7
MOST_STEPS = 2000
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
    units, the `preconditioned` residual. SciPy's `cg` cannot stop on the latter, and a small plain residual says little
    about the middle of a large gap. Rounding lets the iteration's own residual drift, so it starts again from the true
    one if that is too large.
    """
    x, residual, steps = np.zeros(right.shape), right.copy(), 0
    with progress.step("Solving", None, "step") as advance:
        for _ in range(3):
            for _ in itertools.islice(
                iterations(times, approximate, x, residual, TOLERANCE * scale, preconditioned), MOST_STEPS - steps
            ):
                steps += 1
                advance()
            residual = right - times(x) if residual_at is None else residual_at(x)
            misfit = largest(approximate(residual) if preconditioned else residual, 1)
            size = np.maximum(scale, largest(x, 1)) if preconditioned else scale
            if not (failed := ~(misfit <= CONFIRMED * size)).any():
                return x
    raise _failure(float((misfit[failed] / size[failed]).max()))


@one_blas_thread()
def solved_in_runs(times: Rows, right: Array, approximate: Rows) -> Array:
    """The same for any number of rows, as many at once as stay near the processor's cache."""
    x = np.empty(right.shape)
    for run in blocks(len(right), right.shape[1], 2**19):
        x[run] = conjugate_gradients(times, right[run], approximate, largest(right[run], 1))
    return x


def iterations(
    times: Rows, approximate: Rows, x: Array, residual: Array, allowed: Array, preconditioned: bool = False
) -> Iterator[Array]:
    """Improve x in place until each row's misfit is `allowed`. Each step yields what the open rows gained in xᵀKx."""
    rows: Array = np.arange(len(x))
    direction: Array = np.zeros_like(x)
    previous: Array = np.ones(len(x), dtype=x.dtype)
    while True:
        step = approximate(residual) if preconditioned else residual
        if not (still := largest(step, 1) > allowed[rows]).all():
            rows, residual, step, direction, previous = (a[still] for a in (rows, residual, step, direction, previous))
        if not len(rows):
            return
        step = step if preconditioned else approximate(residual)
        energy = np.vecdot(residual, step)
        direction *= (energy / previous)[:, None]
        direction += step
        image, previous = times(direction), energy
        length = energy / np.vecdot(direction, image)
        for row, along, by in zip(rows, direction, length, strict=True):
            x[row] += by * along
        residual -= length[:, None] * image
        yield length * energy


def _failure(misfit: float) -> SolverError:
    return SolverError(
        f"Conjugate gradients did not converge: the misfit stays at {misfit:.1e} of the largest value, because the "
        "system is ill-conditioned. Add `noise`, use a rougher kernel or a shorter length, or pass `neighbours`."
    )
