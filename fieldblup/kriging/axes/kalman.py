"""A Markov axis with noise, in O(n): the Kalman filter and smoother as parallel scans.

The precision form of `BandedAxis` would lose the noise beside the huge precision of a short step; covariances do not.
The scan for the filter's covariances is that of Särkkä and García-Fernández (IEEE Trans. Autom. Control 66, 2021).
"""

import numpy as np

from fieldblup.kriging.axes.states import (
    Bridge,
    Elements,
    StateErrors,
    in_runs,
    inverse,
    process_of,
    recurrence,
    scan,
    times,
)
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Band
from fieldblup.measures.quadrature import piecewise, unit_rule
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel


class KalmanAxis:
    """Many systems μK + diag(noise) at once, one for each μ. Data have the shape (points, systems, columns)."""

    def __init__(self, kernel: Kernel, sites: Sites, noise: Array, scales: Array) -> None:
        process = process_of(kernel)
        assert process is not None
        self.kernel, self.sites, self._process = kernel, sites, process
        self.knots, self._sill, self._scales = sites[sites.names[0]].at, kernel.terms[0].sill, scales
        # Each has a step after the last knot too, which reaches nothing.
        transition, spread = np.zeros((2, process.size, process.size, 1, len(self.knots) + 1)).transpose(0, 4, 3, 2, 1)
        transition[1:-1, 0], spread[1:-1, 0] = in_runs(process.step, self.knots[:-1], self.knots[1:])
        spread[0], spread[-1] = process.marginal(self.knots[:1]), np.eye(process.size)
        self._transition, self._onward = transition[:-1], transition[1:]
        relative = np.asfortranarray(noise[:, None] / (self._sill * scales))[..., None, None]
        filtered = scan(_combined, in_runs(_filter_elements, self._transition, spread[:-1], relative))
        ahead, back, self._keep, own = in_runs(_smoother_step, filtered, self._onward, spread[1:])
        ahead = np.roll(ahead, 1, axis=0)
        ahead[0] = spread[0, ..., :1]
        self._innovation = ahead[..., :1, :] + relative
        self.log_determinant = float(np.log(self._innovation[..., 0, 0] * self._sill * scales).sum())
        self._gain = ahead / self._innovation
        self._forward = self._gain * -self._transition[..., :1, :]
        self._forward += self._transition
        self._errors = StateErrors(back, own)

    def _filter(self, data: Array) -> Array:
        return recurrence(self._forward, self._gain * data[:, :, None, :])

    def _smooth(self, data: Array) -> Array:
        return recurrence(self._errors.gain[::-1], times(self._keep, self._filter(data))[::-1])[::-1]

    def solve(self, data: Array) -> Array:
        """(μK + noise)⁻¹ times the data, by innovations: (data − smoothed) / noise would cancel for a small noise."""
        expected = times(self._transition[..., :1, :], np.roll(self._filter(data), 1, axis=0))
        scaled = (data[:, :, None, :] - expected) / self._innovation
        gain, back, first = self._disturbance()
        later = np.roll(recurrence(back[::-1], (first * scaled)[::-1])[::-1], -1, axis=0)
        return np.asarray((scaled - times(gain.mT, later))[:, :, 0] / (self._sill * self._scales[:, None]))

    def _disturbance(self) -> tuple[Array, Array, Array]:
        """The gain on the next state, the backward transition of the disturbance smoother, and the unit vector of y."""
        onward, first = self._onward, np.eye(self._process.size)[:, :1]
        gain = times(onward, self._gain)
        return gain, (onward - gain * first.T).mT, first

    def inverse_diagonal(self) -> Array:
        """The diagonal of (μK + noise)⁻¹, of shape (points, systems)."""
        gain, back, first = self._disturbance()
        later = np.roll(StateErrors(back, first * first.T / self._innovation).total, -1, axis=0)
        return np.asarray(
            (1 / self._innovation + times(gain.mT, times(later, gain)))[..., 0, 0] / (self._sill * self._scales)
        )

    def states(self, data: Array) -> Array:
        """(states, systems, columns), such that `weights` times these is kᵀ(μK + noise)⁻¹ data."""
        smooth = self._smooth(data) / self._scales[:, None, None]
        return smooth.transpose(0, 2, 1, 3).reshape(-1, len(self._scales), data.shape[2])

    def weights(self, target: Sites) -> tuple[Array | Band, Array]:
        """For flat targets: weights on the states, and kᵀ(μK + noise)⁻¹k for each system."""
        if target.has_cells:
            cross = self.kernel.matrix(self.sites, target)[:, None, :]
            return self._mean_weights(target), (self.solve(cross) * cross).sum(axis=0).T
        bridge = Bridge.between(self._process, self.knots, target[target.names[0]])
        explained = self.kernel.diagonal(target)[..., None] - self._sill * self._errors.variance(bridge)
        return bridge.band(len(self.knots)), explained / self._scales

    def _mean_weights(self, cells: Sites) -> Array:
        """The points' weights, which are smooth between knots, averaged over each cell."""
        probe, length = cells[cells.names[0]], self.kernel.factors[0].length_along(cells.names[0])
        out = np.zeros((cells.size, len(self.knots) * self._process.size))
        for row, low, high, order in zip(out, *np.broadcast_arrays(probe.low, probe.high, probe.order), strict=True):
            even = np.linspace(low, high, 2 + min(int((high - low) / length), 100_000))
            edges = np.union1d(even, self.knots[(self.knots > low) & (self.knots < high)])
            t, weights = (part.ravel() for part in piecewise([edges[:-1], edges[1:]], unit_rule(10)))
            band = Bridge.between(self._process, self.knots, Functional.of(t, order)).band(len(self.knots))
            np.add.at(row, band.index, band.values * (weights / weights.sum())[:, None])
        return out


def _filter_elements(transition: Array, spread: Array, noise: Array) -> Elements:
    """What `_combined` joins. The second part of the running totals is the filtered covariance."""
    innovation = spread[..., :1, :1] + noise
    gain, seen = spread[..., :1] / innovation, transition[..., :1, :]
    identity = np.eye(spread.shape[-1])
    keep = identity - gain * identity[:1]
    keep[..., :1, :1] = noise / innovation
    return times(keep, transition), times(keep, spread), seen.mT * seen / innovation


def _combined(i: Elements, j: Elements) -> Elements:
    shrink = inverse(np.eye(i[1].shape[-1]) + times(i[1], j[2]))
    onward = times(j[0], shrink)
    return (
        times(onward, i[0]),
        times(times(onward, i[1]), j[0].mT) + j[1],
        times(times(i[0].mT, j[2]), times(shrink, i[0])) + i[2],
    )


def _smoother_step(filtered: Array, onward: Array, spread: Array) -> Elements:
    """The next state's covariance with its y; the gains on that state and on this one; the error that they leave."""
    reach = times(onward, filtered)
    ahead = times(reach, onward.mT) + spread
    back = times(reach.mT, inverse(ahead))
    keep = np.eye(spread.shape[-1]) - times(back, onward)
    return ahead[..., :1], back, keep, times(times(keep, filtered), keep.mT) + times(times(back, spread), back.mT)
