"""Long stacks of very small matrices, and recurrences along them.

A stack has the shape (points, …, rows, columns). It is kept in Fortran order, so that each entry of the matrices is one
long vector; `numpy.matmul` would loop over the matrices.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import for_each

Stacks: TypeAlias = tuple[Array, ...]
"""Several stacks over the same points."""
_RUN = 2**16
"""The points of a long stack that are worked on at once, so that their matrices stay in the cache."""
_WIDE = 8
"""The columns beyond which a matrix has enough work of its own for `numpy.matmul`."""


def times(a: Array, b: Array) -> Array:
    """The products of the matrices of two stacks."""
    if b.shape[-1] > _WIDE:
        return np.asarray(a * b if a.shape[-1] == 1 else a @ b)
    out = np.multiply(a[..., :, :1], b[..., :1, :], order="F")
    for k in range(1, a.shape[-1]):
        out += np.multiply(a[..., :, k : k + 1], b[..., k : k + 1, :], order="F")
    return np.asarray(out)


def sandwich(outer: Array, inner: Array) -> Array:
    """outer · inner · outerᵀ: the covariance of `outer` times a vector whose covariance is `inner`."""
    return times(times(outer, inner), outer.mT)


def inverse(a: Array) -> Array:
    """The inverses of a stack of matrices of up to 3 × 3, by cofactors."""
    size = a.shape[-1]
    out = np.ones(a.shape, order="F")
    if size > 1:
        for i, j in np.ndindex(size, size):
            out[..., i, j] = _cofactor(a, j, i)
    determinant = times(a[..., :1, :], out[..., :, :1])
    out /= determinant
    return out


def _cofactor(a: Array, row: int, column: int) -> Array:
    if a.shape[-1] == 2:
        return np.asarray((-1) ** (row + column) * a[..., 1 - row, 1 - column])
    top, bottom = (row + 1) % 3, (row + 2) % 3  # the cyclic order takes care of the sign
    left, right = (column + 1) % 3, (column + 2) % 3
    return np.asarray(a[..., top, left] * a[..., bottom, right] - a[..., top, right] * a[..., bottom, left])


def whitener(covariance: Array) -> Array:
    """The lower triangular W with WᵀW = covariance⁻¹, by Gaussian elimination."""
    size = covariance.shape[-1]
    reduced = np.array(covariance, order="F")
    white = np.zeros(covariance.shape, order="F")
    white[..., range(size), range(size)] = 1.0
    for k in range(size):
        if not (reduced[..., k, k] > 0).all():
            raise np.linalg.LinAlgError("not positive definite")
        ratio = reduced[..., k + 1 :, k : k + 1] / reduced[..., k : k + 1, k : k + 1]
        for matrix in (reduced, white):
            matrix[..., k + 1 :, :] -= ratio * matrix[..., k : k + 1, :]
        white[..., k, :] /= np.sqrt(reduced[..., k, k : k + 1])
    return white


def in_runs(compute: Callable[..., Stacks], *stacks: Array) -> Stacks:
    """Apply a function that treats each point of some stacks on its own, run by run."""
    count = len(stacks[0])
    if count <= _RUN:
        return compute(*stacks)
    first, *others = blocks(count, 1, _RUN)
    out = _extended(compute(*_taken(stacks, first)), count)

    def write(run: slice) -> None:
        for whole, part in zip(out, compute(*_taken(stacks, run)), strict=True):
            whole[run] = part

    for_each(write, others, True)
    return out


def _taken(stacks: Stacks, points: slice) -> Stacks:
    return tuple(stack[points] for stack in stacks)


def _extended(stacks: Stacks, count: int) -> Stacks:
    """Longer stacks that begin with these."""
    out = tuple(np.empty((count, *stack.shape[1:]), stack.dtype, "F") for stack in stacks)
    for longer, stack in zip(out, stacks, strict=True):
        longer[: len(stack)] = stack
    return out


def scan(combine: Callable[[Stacks, Stacks], Stacks], elements: Stacks) -> Array:
    """The running totals of an associative operation, `combine(earlier, later)`, on the points of some stacks.

    An element is a transition, then the value of interest, and perhaps more. Only that value's totals are returned.
    """
    count = len(elements[0])
    first, *others = blocks(count, 1, _RUN)
    totals = _running_totals(combine, _taken(elements, first))
    if not others:
        return totals[1]
    (out,) = _extended(totals[1:2], count)
    for run in others:
        last_total = _taken(totals, slice(-1, None))
        continued = _extended(last_total, 1 + len(out[run]))
        for stack, element in zip(continued, elements, strict=True):
            stack[1:] = element[run]
        totals = _running_totals(combine, continued)
        out[run] = totals[1][1:]
    return out


def _running_totals(combine: Callable[[Stacks, Stacks], Stacks], elements: Stacks) -> Stacks:
    """In O(n) work and O(log n) NumPy calls: those at the odd points are the running totals of pairs."""
    count = len(elements[0])
    if count == 1:
        return elements
    pairs = combine(_taken(elements, slice(0, -1, 2)), _taken(elements, slice(1, None, 2)))
    at_odd = _running_totals(combine, pairs)
    del pairs  # as large as the totals
    at_even = combine(_taken(at_odd, slice((count - 1) // 2)), _taken(elements, slice(2, None, 2)))
    out = tuple(np.empty_like(odd, shape=(count, *odd.shape[1:])) for odd in at_odd)
    for total, element, odd, even in zip(out, elements, at_odd, at_even, strict=True):
        total[0] = element[0]
        total[1::2] = odd
        total[2::2] = even
    return out


def recurrence(gain: Array, offset: Array) -> Array:
    """xₖ = gainₖ xₖ₋₁ + offsetₖ, from x₋₁ = 0."""

    def combine(earlier: Stacks, later: Stacks) -> Stacks:
        earlier_gain, earlier_offset = earlier
        later_gain, later_offset = later
        return times(later_gain, earlier_gain), times(later_gain, earlier_offset) + later_offset

    return scan(combine, (gain, offset))


def covariance_recurrence(gain: Array, added: Array) -> Array:
    """Pₖ = gainₖ Pₖ₋₁ gainₖᵀ + addedₖ, from P₋₁ = 0."""

    def combine(earlier: Stacks, later: Stacks) -> Stacks:
        earlier_gain, earlier_added = earlier
        later_gain, later_added = later
        return times(later_gain, earlier_gain), sandwich(later_gain, earlier_added) + later_added

    return scan(combine, (gain, added))
