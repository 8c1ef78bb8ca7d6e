"""An axis that is observed continuously on [A, B], from the closed forms of its Markov kernel."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fieldblup.errors import InputError, SolverError, listed
from fieldblup.kriging.axes.base import Axis, Functions
from fieldblup.kriging.axes.states import Bridge, process_of
from fieldblup.kriging.basis import Columns
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.state_space import Jet
from fieldblup.linalg.tensors import Band
from fieldblup.measures.quadrature import unit_rule
from fieldblup.measures.signed import Line
from fieldblup.measures.sites import Functional, Sites, concatenate
from fieldblup.measures.trace import Trace
from fieldblup.model.kernels import Kernel

_NODES = 16
"""Gauss's nodes in each panel of an integral over the interval."""
_PANELS = [2**power for power in range(5, 15)]
"""The panels are doubled until the integral settles."""
_SETTLED = 1e-11
"""The relative change at which it has settled."""


@dataclass(frozen=True, eq=False)
class IntervalZeta:
    """ζ for flat targets: `share` times the target's part inside the interval, plus atoms at the ends."""

    inside: Functional
    share: Array
    atoms: Array
    """Of shape (targets, end, derivative order)."""
    variance: Array


class IntervalAxis(Axis):
    """The measures are exact. Only their integrals against a sampled trace use the samples."""

    def __init__(self, kernel: Kernel, sites: Sites, ends: tuple[float, float]) -> None:
        super().__init__(kernel, sites)
        process = process_of(kernel)
        if process is None:
            raise InputError(
                f"{kernel!r} has no closed-form measure for a continuous observation along {listed(sites.names)}. "
                "Use one Exponential, Matern32, Matern52, Brownian, IntegratedBrownian or Markov factor without a "
                "period on that coordinate, or observe at points."
            )
        self.process = process
        self.ends = np.array(ends)
        self.coordinate = sites.names[0]
        self._sill = kernel.terms[0].sill
        kernel.check(self.points(self.ends))
        self.from_origin = not process.marginal(self.ends[:1]).any()
        """Whether the process has no variance at the first end."""
        self.trace = self.through(sites[self.coordinate])
        self.notes = [self.note(self.trace)]

    def note(self, trace: Trace) -> str:
        return (
            f"Along {self.coordinate!r} the measures of a continuous observation are integrated against local "
            f"polynomials of degree {trace.degree} through the samples; the standard error leaves that out."
        )

    def through(self, samples: Functional) -> Trace:
        """The trace through some samples, of a degree that suits the derivatives which the measures need."""
        trace = Trace(samples, degree=3 if self.process.size == 1 else 5)
        if trace.degree < self.process.size - 1:
            raise InputError(
                f"{len(trace.knots)} samples of {self.coordinate!r} cannot give the derivatives that {self.kernel!r} "
                "needs at the ends of an Interval. Add samples, or leave out `support` to treat them as points."
            )
        return trace

    def points(self, at: ArrayLike, order: ArrayLike = 0) -> Sites:
        return Sites({self.coordinate: Functional.of(at, order)})

    def state_at(self, end: float) -> Sites:
        """The field and the derivatives that make up its state, at one position."""
        return self.points(np.full(self.process.size, end), np.arange(self.process.size))

    def _precision_at(self, end: float) -> Array:
        """The inverse covariance of (y, y′, …) at an end; 0 at an origin, where they are constraints instead."""
        covariance = self.process.marginal(np.array([end]))[0]
        if not covariance.any():
            return np.zeros(covariance.shape)
        return np.asarray(np.linalg.inv(covariance) / np.outer(self.process.units, self.process.units) / self._sill)

    def parts(self, target: Sites) -> IntervalZeta:
        """Outside the interval only the state at the nearer end matters; inside, the target was observed."""
        targets = target[self.coordinate]
        a, b = self.ends
        atoms = np.zeros((target.size, 2, self.process.size))
        variance = np.zeros(target.size)
        outsides = ((-np.inf, a, targets.low < a), (b, np.inf, targets.high > b))
        for end, (low, high, sticks_out) in enumerate(outsides):
            if sticks_out.any():
                part, share = _clipped(target.take(sticks_out)[self.coordinate], low, high)
                weights, unexplained = self._from_end(part, end)
                atoms[sticks_out, end] = share[:, None] * weights
                variance[sticks_out] += share**2 * unexplained
        inside, share = _clipped(targets, a, b)
        return IntervalZeta(inside, share, atoms, np.maximum(variance, 0.0))

    def _from_end(self, targets: Functional, end: int) -> tuple[Array, Array]:
        """For functionals beyond the end 0 or 1: the weights on the state there, and the variance that it leaves."""
        if not targets.width.any():  # the process's own step does not cancel, however far away an origin is
            bridge = Bridge.between(self.process, self.ends, targets)
            weights = bridge.right if end else bridge.left
            return weights / self.process.units, self._sill * bridge.variance
        outside = Sites({self.coordinate: targets})
        cross = self.kernel.matrix(outside, self.state_at(self.ends[end]))
        weights = cross @ self._precision_at(self.ends[end])
        return weights, self.kernel.diagonal(outside) - (weights * cross).sum(axis=1)

    @property
    def _end_states(self) -> Sites:
        at, order = np.meshgrid(self.ends, np.arange(self.process.size), indexing="ij")
        return Sites({self.coordinate: Functional.of(at.ravel(), order.ravel(), np.zeros(at.size))})

    def line(self, target: Sites) -> Line:
        """ζ for flat targets."""
        zeta = self.parts(target)
        inside, index = Sites({self.coordinate: zeta.inside}).distinct()
        functionals = concatenate([self._end_states, inside])[self.coordinate]
        on_inside = np.zeros((target.size, inside.size))
        on_inside[np.arange(target.size), index] = zeta.share
        return Line(self.ends, functionals, np.concatenate([zeta.atoms.reshape(target.size, -1), on_inside], axis=1))

    def _weights(self, target: Sites) -> tuple[Array | Band, Array]:
        zeta = self.parts(target)
        inside = zeta.inside
        orders = np.arange(self.process.size)
        first_samples = []
        from_atoms = []
        for k, end in enumerate(self.ends):
            start, state_from_samples = self.trace.at(np.full(len(orders), end), orders)
            first_samples.append(start[0])
            from_atoms.append(zeta.atoms[:, k] @ state_from_samples)
        if target.are_at_points:  # the nearest point inside uses the same samples as its end
            start, values = self.trace.at(inside.at, inside.order)
            return Band(start, zeta.share[:, None] * values + sum(from_atoms), self.trace.size), zeta.variance
        weights = np.zeros((target.size, self.trace.size))
        for first, values in zip(first_samples, from_atoms, strict=True):
            weights[:, first : first + values.shape[1]] += values
        order = np.broadcast_to(inside.order, target.shape)
        for k in np.flatnonzero(zeta.share).tolist():
            weights[k] += zeta.share[k] * self.trace.mean(inside.low[k], inside.high[k], int(order[k]))
        return weights, zeta.variance

    def _jet(self, functions: Functions, at: Array) -> Jet:
        return lambda order: functions(self.points(at, order)) * np.ones(len(at))

    def _state_of(self, functions: Functions, end: float) -> Array:
        """Of shape (functions, derivative order)."""
        return functions(self.state_at(end)) * np.ones(self.process.size)

    def function_line(self, functions: Functions) -> Line:
        """ζ_f, which solves ∫K dζ_f = f."""
        flux = self.process.flux(self.ends, self._jet(functions, self.ends))
        outward = np.array([[-1], [1]])
        atoms = np.stack(flux, axis=-1) * outward / self._sill
        start = self._state_of(functions, self.ends[0])
        atoms[:, 0] += start @ self._precision_at(self.ends[0])
        if self.from_origin:  # where the trend vanishes too the field is 0, and an atom would mean nothing
            atoms[:, 0] *= start.any(axis=0)
        density = partial(self._density, functions)
        return Line(self.ends, self._end_states[self.coordinate], atoms.reshape(len(atoms), -1), density)

    def _density(self, functions: Functions, at: Array) -> Array:
        return self.process.density(at, self._jet(functions, at)) / self._sill

    def gram(self, functions: Functions) -> tuple[Array, Array]:
        """By the inner product of `linalg.state_space`: a term for the state at A, plus the integral of the energy."""
        a, b = self.ends
        start = self._state_of(functions, a)
        at_start = start @ self._precision_at(a) @ start.T
        end = self.points(self.ends[1:])
        least = functions(end)[:, 0] ** 2 / self.kernel.diagonal(end)  # a scale for an energy that is all rounding
        previous = np.full(at_start.shape, np.inf)
        for panels in _PANELS:
            unit_nodes, weights = unit_rule(_NODES, panels)
            nodes = a + (b - a) * unit_nodes
            energy = self.process.energy(nodes, self._jet(functions, nodes))
            gram = at_start + (b - a) * (energy * weights) @ energy.T / self._sill
            norms = np.sqrt(gram.diagonal() + least)
            if (abs(gram - previous) <= _SETTLED * np.outer(norms, norms)).all():
                self._check_derivatives(functions, panels)
                return gram, self.function_line(functions).on_samples(self.trace, 4 * panels)
            previous = gram
        raise SolverError(
            f"The trend is not smooth enough along {self.coordinate!r} for a continuous observation. Use a smoother "
            "one, or observe at points."
        )

    def _check_derivatives(self, functions: Functions, panels: int) -> None:
        """Each derivative must integrate to the one before it; at a jump or a kink the measure would lack an atom."""
        a, b = self.ends
        unit_nodes, weights = unit_rule(_NODES, panels)
        at_nodes = self._jet(functions, a + (b - a) * unit_nodes)
        at_edges = self._jet(functions, np.linspace(a, b, panels + 1))
        for order in range(2 * self.process.size):
            values = at_edges(order)
            increments = (b - a) * weights * at_nodes(order + 1)
            integrals = np.cumsum(increments, axis=1)[:, _NODES - 1 :: _NODES]
            misfit = abs(integrals - (values[:, 1:] - values[:, :1])).max(axis=1)
            allowed = 1e-3 * abs(increments).sum(axis=1) + 1e-9 * abs(values).max(axis=1)  # for quadrature and rounding
            if (misfit > allowed).any():
                raise InputError(
                    f"Along {self.coordinate!r} the derivative of order {order + 1} that a Function of the trend lists "
                    "is not that of the entry before it, or that entry jumps. Mend the list, or observe at points."
                )

    def prepare_functions(self, functions: Functions) -> Functions:
        return functions

    def integrate_functions(self, prepared: Array | Functions, target: Sites) -> Array:
        assert callable(prepared)
        zeta = self.parts(target)
        total = zeta.share * prepared(Sites({self.coordinate: zeta.inside}))
        for k, end in enumerate(self.ends):
            total = total + self._state_of(prepared, end) @ zeta.atoms[:, k].T
        return np.asarray(total)

    def _no_matrix(self) -> NoReturn:
        raise InputError(
            f"A continuous observation along {self.coordinate!r} has no covariance matrix, which this needs. "
            "Leave out `support` to treat the samples as points."
        )

    def solve(self, columns: Array) -> Array:
        self._no_matrix()

    @property
    def log_determinant(self) -> float:
        self._no_matrix()


def check_continuous(columns: Columns) -> None:
    """Refuse what would be bridged by the interpolation of a trace, as if it had been observed."""
    observations = columns.observations
    if observations.intervals and not columns.separable:
        raise InputError(
            "A Covariate is known at its samples alone, so it cannot be part of the trend of a continuous "
            "observation. Use a Function term, or observe at points."
        )
    for name, channel in itertools.product(observations.intervals, observations.channels):
        at = channel.sites[name].at
        missing = 0 if channel.present is None else len(np.setdiff1d(at, channel.pick(at)))
        if missing:
            raise InputError(
                f"A continuous observation along {name!r} cannot have gaps, but {missing} of its samples are NaN. "
                "Leave out `support` to treat the samples as points, or drop those labels to interpolate across them."
            )


def _clipped(targets: Functional, low: float, high: float) -> tuple[Functional, Array]:
    """The part of each functional within [low, high], and its share of the whole."""
    if not targets.width.any():
        is_inside = (targets.at >= low) & (targets.at <= high)
        return Functional(np.clip(targets.at, low, high), targets.order), is_inside.astype(float)
    start = np.clip(targets.low, low, high)
    stop = np.clip(targets.high, low, high)
    share = (stop - start) / (targets.high - targets.low)
    return Functional((start + stop) / 2, targets.order, stop - start), share
