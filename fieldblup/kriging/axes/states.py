"""What the Markov axes share: a target depends on the data only through the states at its two neighbouring knots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.state_space import StateSpace
from fieldblup.linalg.tensors import Band, blocks
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel

Elements: TypeAlias = tuple[Array, ...]
_RUN = 2**16
"""The points of a long axis that are worked on at once, so that their matrices stay in the cache."""


def process_of(kernel: Kernel) -> StateSpace | None:
    """The Markov process, at unit variance, of a kernel that is one term of one factor.

    What `Kernel.separate` leaves of `4 * A + A * B` has one factor too, but a constant term beside it.
    """
    return kernel.factors[0].state_space() if len(kernel.terms) == len(kernel.factors) == 1 else None


def is_chain(kernel: Kernel, sites: Sites) -> bool:
    """Whether the sites are points, at two or more knots, of a Markov kernel."""
    return process_of(kernel) is not None and not sites.has_cells and bool(np.ptp(sites[sites.names[0]].at) > 0)


def times(a: Array, b: Array) -> Array:
    """Products of stacks of small matrices.

    Stacks are kept in Fortran order, so that each entry is one long vector; `matmul` would loop over the matrices.
    """
    if b.shape[-1] > 8:
        return np.asarray(a * b if a.shape[-1] == 1 else a @ b)
    out = np.multiply(a[..., :, :1], b[..., :1, :], order="F")
    for k in range(1, a.shape[-1]):
        out += np.multiply(a[..., :, k : k + 1], b[..., k : k + 1, :], order="F")
    return np.asarray(out)


def inverse(a: Array) -> Array:
    """The inverses of a stack of matrices of up to 3 × 3, by cofactors."""
    size = a.shape[-1]
    out = np.ones(a.shape, order="F")
    for i, j in np.ndindex(size, size) if size > 1 else ():
        (r, s), (c, d) = (((k + 1) % size, (k + 2) % size) for k in (j, i))
        out[..., i, j] = (
            (-1) ** (i + j) * a[..., r, c] if size == 2 else a[..., r, c] * a[..., s, d] - a[..., r, d] * a[..., s, c]
        )
    out /= times(a[..., :1, :], out[..., :, :1])
    return out


def whitener(covariance: Array) -> Array:
    """The lower triangular W with WᵀW = covariance⁻¹, for a stack."""
    size = covariance.shape[-1]
    left, white = np.array(covariance, order="F"), np.zeros(covariance.shape, order="F")
    white[..., range(size), range(size)] = 1.0
    for k in range(size):
        if not (left[..., k, k] > 0).all():
            raise np.linalg.LinAlgError("not positive definite")
        ratio = left[..., k + 1 :, k : k + 1] / left[..., k : k + 1, k : k + 1]
        for matrix in (left, white):
            matrix[..., k + 1 :, :] -= ratio * matrix[..., k : k + 1, :]
        white[..., k, :] /= np.sqrt(left[..., k, k : k + 1])
    return white


def in_runs(compute: Callable[..., Elements], *stacks: Array) -> Elements:
    """A function that treats each point of some stacks on its own, taken run by run."""
    first, *others = blocks(len(stacks[0]), 1, _RUN) or [slice(0)]
    found = compute(*(stack[first] for stack in stacks))
    if not others:
        return found
    out = _extended(found, len(stacks[0]))

    def write(run: slice) -> None:
        for whole, part in zip(out, compute(*(stack[run] for stack in stacks)), strict=True):
            whole[run] = part

    for_each(write, others, True)
    return out


def _extended(parts: Elements, count: int) -> Elements:
    """Longer stacks that begin with these."""
    out = tuple(np.empty((count, *part.shape[1:]), part.dtype, "F") for part in parts)
    for whole, part in zip(out, parts, strict=True):
        whole[: len(part)] = part
    return out


def scan(combine: Callable[[Elements, Elements], Elements], elements: Elements) -> Array:
    """The second part of all running totals of an associative operation. Each run starts from the total before it."""
    first, *others = blocks(len(elements[0]), 1, _RUN)
    totals = _totals(combine, tuple(e[first] for e in elements))
    out = _extended(totals[1:2], len(elements[0]))[0] if others else totals[1]
    for run in others:
        joined = _extended(tuple(total[-1:] for total in totals), 1 + len(out[run]))
        for whole, part in zip(joined, elements, strict=True):
            whole[1:] = part[run]
        totals = _totals(combine, joined)
        out[run] = totals[1][1:]
    return out


def _totals(combine: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """All running totals, in O(n) work and O(log n) NumPy calls."""
    count = len(elements[0])
    if count == 1:
        return elements
    odd = _totals(combine, combine(tuple(e[0:-1:2] for e in elements), tuple(e[1::2] for e in elements)))
    even = combine(tuple(e[: (count - 1) // 2] for e in odd), tuple(e[2::2] for e in elements))
    out = tuple(np.empty_like(e, shape=(count, *e.shape[1:])) for e in odd)
    for total, first, a, b in zip(out, elements, odd, even, strict=True):
        total[0], total[1::2], total[2::2] = first[0], a, b
    return out


def recurrence(gain: Array, offset: Array) -> Array:
    """xₖ = gainₖ xₖ₋₁ + offsetₖ, from x₋₁ = 0."""
    return scan(lambda i, j: (times(j[0], i[0]), times(j[0], i[1]) + j[1]), (gain, offset))


@dataclass(frozen=True, eq=False)
class Bridge:
    """Each target as weights on the states at knots `segment` and `segment + 1`, plus an independent remainder."""

    segment: Array
    left: Array
    right: Array
    variance: Array

    @classmethod
    def between(cls, process: StateSpace, knots: Array, probe: Functional) -> "Bridge":
        order = np.broadcast_to(probe.order, probe.at.shape)
        return cls(*in_runs(partial(cls._parts, process, knots), probe.at, order))

    @staticmethod
    def _parts(process: StateSpace, knots: Array, t: Array, order: Array) -> Elements:
        size = process.size
        place = np.searchsorted(knots, t, side="right") - 1
        first, last = place < 0, place == len(knots) - 1
        before, after = knots[np.maximum(place, 0)], knots[np.minimum(place + 1, len(knots) - 1)]
        transition, spread = map(np.asfortranarray, process.step(np.minimum(before, t), t))
        transition[first], spread[first] = 0.0, process.marginal(t[first])
        onward, later = map(np.asfortranarray, process.step(t, np.maximum(after, t)))
        onward[last], later[last] = 0.0, np.eye(size)
        reach = times(onward, spread)
        white = whitener(times(reach, onward.mT) + later)
        gain = times(times(white, reach).mT, white)
        keep = np.subtract(np.eye(size), times(gain, onward), order="F")
        rows, unit = np.arange(len(t)), process.units[order]
        left, right = (unit[:, None] * matrix[rows, order] for matrix in (times(keep, transition), gain))
        left[first], right[first] = right[first], 0.0
        right[last], left[last] = left[last], 0.0
        variance = unit**2 * times(keep, spread)[rows, order, order]
        return np.clip(place, 0, len(knots) - 2), left, right, np.maximum(variance, 0.0)

    def band(self, knots: int) -> Band:
        size = self.left.shape[1]
        return Band(self.segment * size, np.concatenate([self.left, self.right], axis=1), knots * size)


class StateErrors:
    """The errors of the predicted states, as a chain that runs backwards: eₖ = gainₖ eₖ₊₁ + a part of covariance ownₖ.

    The arrays have the shape (knots, …, size, size).
    """

    def __init__(self, gain: Array, own: Array) -> None:
        def combine(i: Elements, j: Elements) -> Elements:
            return times(j[0], i[0]), times(times(j[0], i[1]), j[0].mT) + j[1]

        self.gain, self.own = gain, own
        self.total = scan(combine, (gain[::-1], own[::-1]))[::-1]

    def variance(self, bridge: Bridge) -> Array:
        """The variance of each target's error, of shape (targets, …)."""
        return in_runs(self._variance, bridge.segment, bridge.left, bridge.right, bridge.variance)[0]

    def _variance(self, k: Array, left: Array, right: Array, remainder: Array) -> Elements:
        shape = (len(k), *(1,) * (self.gain.ndim - 2), -1)
        left = left.reshape(shape)
        right = times(left, self.gain[k]) + right.reshape(shape)
        parts = times(left, self.own[k]) * left + times(right, self.total[k + 1]) * right
        return (parts.sum(axis=(-1, -2)) + remainder.reshape(shape[:-2]),)
