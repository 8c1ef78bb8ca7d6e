"""A Markov axis with noise, in O(n): the Kalman filter and smoother as parallel scans.

The precision form of `BandedAxis` would lose the noise beside the huge precision of a short step; covariances do not.
The scan for the filter's covariances is that of Särkkä and García-Fernández (IEEE Trans. Autom. Control 66, 2021).
"""

import numpy as np

from fieldblup.kriging.axes.states import Bridge, StateErrors, process_of
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.stacks import Stacks, in_runs, inverse, recurrence, sandwich, scan, times
from fieldblup.linalg.tensors import Band
from fieldblup.measures.quadrature import piecewise, unit_rule
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel

_MOST_PANELS = 100_000
"""A cell is integrated in panels of one length of the kernel, but in no more than so many, which bounds memory."""


class KalmanAxis:
    """Many systems μK + diag(noise) at once, one for each μ in `scales`. Data are (points, systems, columns)."""

    def __init__(self, kernel: Kernel, sites: Sites, noise: Array, scales: Array) -> None:
        process = process_of(kernel)
        assert process is not None
        self.kernel = kernel
        self.sites = sites
        self.knots = sites[sites.names[0]].at
        self._process = process
        self._sill = kernel.terms[0].sill
        self._scales = scales
        size = process.size

        # The steps into each knot, and one after the last that leads nowhere; as stacks in Fortran order.
        transition, step_noise = np.zeros((2, size, size, 1, len(self.knots) + 1)).transpose(0, 4, 3, 2, 1)
        transition[1:-1, 0], step_noise[1:-1, 0] = in_runs(process.step, self.knots[:-1], self.knots[1:])
        step_noise[0] = process.marginal(self.knots[:1])
        step_noise[-1] = np.eye(size)
        self._inward = transition[:-1]
        self._onward = transition[1:]

        relative_noise = np.asfortranarray(noise[:, None] / (self._sill * scales))[..., None, None]
        filtered = scan(_combined, in_runs(_filter_elements, self._inward, step_noise[:-1], relative_noise))
        with_y, smoother_gain, self._kept, added = in_runs(_smoother_step, filtered, self._onward, step_noise[1:])
        with_y = np.roll(with_y, 1, axis=0)  # now each state's covariance with its own y, given the data before it
        with_y[0] = step_noise[0, ..., :1]
        self._innovation_variance = with_y[..., :1, :] + relative_noise
        self.log_determinant = float(np.log(self._innovation_variance[..., 0, 0] * self._sill * scales).sum())
        self._gain = with_y / self._innovation_variance
        self._filter_transition = self._gain * -self._inward[..., :1, :]
        self._filter_transition += self._inward
        self._errors = StateErrors(smoother_gain, added)

    def _filter(self, data: Array) -> Array:
        """The states given the data up to each knot."""
        return recurrence(self._filter_transition, self._gain * data[:, :, None, :])

    def _smooth(self, data: Array) -> Array:
        """The states given all data."""
        return recurrence(self._errors.gain[::-1], times(self._kept, self._filter(data))[::-1])[::-1]

    def solve(self, data: Array) -> Array:
        """(μK + noise)⁻¹ times the data, by innovations: (data − smoothed) / noise would cancel for a small noise."""
        expected = times(self._inward[..., :1, :], np.roll(self._filter(data), 1, axis=0))
        weighted = (data[:, :, None, :] - expected) / self._innovation_variance
        onward_gain, backward = self._disturbance_smoother()
        from_later = np.roll(recurrence(backward[::-1], (self._y * weighted)[::-1])[::-1], -1, axis=0)
        solution = weighted - times(onward_gain.mT, from_later)
        return np.asarray(solution[:, :, 0] / (self._sill * self._scales[:, None]))

    @property
    def _y(self) -> Array:
        """The column that picks the field itself from a state."""
        return np.eye(self._process.size)[:, :1]

    def _disturbance_smoother(self) -> tuple[Array, Array]:
        """The gain of an innovation on the next state, and the transition of the recurrence that runs backwards."""
        onward_gain = times(self._onward, self._gain)
        return onward_gain, (self._onward - onward_gain * self._y.T).mT

    def inverse_diagonal(self) -> Array:
        """The diagonal of (μK + noise)⁻¹, of shape (points, systems)."""
        onward_gain, backward = self._disturbance_smoother()
        information = StateErrors(backward, self._y * self._y.T / self._innovation_variance).total
        from_later = np.roll(information, -1, axis=0)
        diagonal = 1 / self._innovation_variance + times(onward_gain.mT, times(from_later, onward_gain))
        return np.asarray(diagonal[..., 0, 0] / (self._sill * self._scales))

    def states(self, data: Array) -> Array:
        """An array (states, systems, columns), such that `weights` times it is kᵀ(μK + noise)⁻¹ data."""
        smoothed = self._smooth(data) / self._scales[:, None, None]
        return smoothed.transpose(0, 2, 1, 3).reshape(-1, len(self._scales), data.shape[2])

    def weights(self, target: Sites) -> tuple[Array | Band, Array]:
        """For flat targets: weights on the states, and kᵀ(μK + noise)⁻¹k for each system."""
        if not target.are_at_points:
            cross = self.kernel.matrix(self.sites, target)[:, None, :]
            return self._cell_weights(target), (self.solve(cross) * cross).sum(axis=0).T
        bridge = Bridge.between(self._process, self.knots, target[target.names[0]])
        explained = self.kernel.diagonal(target)[..., None] - self._sill * self._errors.variance(bridge)
        return bridge.band(len(self.knots)), explained / self._scales

    def _cell_weights(self, target: Sites) -> Array:
        """The points' weights, which are smooth between knots, averaged over each cell."""
        name = target.names[0]
        cells = target[name]
        length = self.kernel.factors[0].length_along(name)
        out = np.zeros((target.size, len(self.knots) * self._process.size))
        for row, low, high, order in zip(out, *np.broadcast_arrays(cells.low, cells.high, cells.order), strict=True):
            even_edges = np.linspace(low, high, 2 + min(int((high - low) / length), _MOST_PANELS))
            edges = np.union1d(even_edges, self.knots[(self.knots > low) & (self.knots < high)])
            nodes, weights = (part.ravel() for part in piecewise([edges[:-1], edges[1:]], unit_rule(10)))
            band = Bridge.between(self._process, self.knots, Functional.of(nodes, order)).band(len(self.knots))
            np.add.at(row, band.index, band.values * (weights / weights.sum())[:, None])
        return out


def _filter_elements(transition: Array, step_noise: Array, noise: Array) -> Stacks:
    """The paper's (A, C, J) for each step with its observation: a transition, a covariance and an information.

    Given the observation, the new state is A times the old one plus an error of covariance C. J is what the
    observation tells about the old state. The running total of C is the filtered covariance.
    """
    innovation_variance = step_noise[..., :1, :1] + noise
    gain = step_noise[..., :1] / innovation_variance
    seen = transition[..., :1, :]
    identity = np.eye(step_noise.shape[-1])
    kept = identity - gain * identity[:1]
    kept[..., :1, :1] = noise / innovation_variance  # the same, without cancelling
    return times(kept, transition), times(kept, step_noise), seen.mT * seen / innovation_variance


def _combined(earlier: Stacks, later: Stacks) -> Stacks:
    """(A, C, J) for two stretches in a row. With M = (I + C₁J₂)⁻¹: A₂MA₁, A₂MC₁A₂ᵀ + C₂ and A₁ᵀJ₂MA₁ + J₁."""
    a1, c1, j1 = earlier
    a2, c2, j2 = later
    m = inverse(np.eye(c1.shape[-1]) + times(c1, j2))
    a2_m = times(a2, m)
    transition = times(a2_m, a1)
    covariance = times(times(a2_m, c1), a2.mT) + c2
    information = times(times(a1.mT, j2), times(m, a1)) + j1
    return transition, covariance, information


def _smoother_step(filtered: Array, onward: Array, step_noise: Array) -> Stacks:
    """From each state's filtered covariance and its step onward, four stacks.

    They are the next state's covariance with its y; the smoother's gains on that state and on the filtered one; and the
    covariance of the error that those leave.
    """
    cross = times(onward, filtered)
    predicted = times(cross, onward.mT) + step_noise
    gain = times(cross.mT, inverse(predicted))
    kept = np.eye(step_noise.shape[-1]) - times(gain, onward)
    return predicted[..., :1], gain, kept, sandwich(kept, filtered) + sandwich(gain, step_noise)
