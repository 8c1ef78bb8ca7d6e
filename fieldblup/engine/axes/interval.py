"""An axis that is observed continuously on [A, B], from the closed forms of its Markov kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fieldblup.engine.axes.base import Axis
from fieldblup.engine.axes.states import process_of
from fieldblup.engine.tensors import Band
from fieldblup.errors import InputError, SolverError, listed
from fieldblup.kernels import Kernel
from fieldblup.kernels.state_space import Jet
from fieldblup.measures.quadrature import unit_rule
from fieldblup.measures.sites import Array, Probe, Sites
from fieldblup.measures.trace import Trace

Functions = Callable[[Sites], Array]


@dataclass(frozen=True, eq=False)
class IntervalZeta:
    """ζ for flat targets: `share` times the target's part inside the interval, plus atoms at the ends."""

    inside: Probe
    share: Array
    atoms: Array
    """(targets, end, derivative order)."""
    variance: Array


class IntervalAxis(Axis):
    """The measures are exact. Only their integrals against a sampled trace use the samples."""

    name = "interval"

    def __init__(self, kernel: Kernel, sites: Sites, ends: tuple[float, float]) -> None:
        super().__init__(kernel, sites)
        process = process_of(kernel)
        if process is None:
            raise InputError(
                f"{kernel!r} has no closed-form measure for a continuous observation along {listed(sites.names)}. "
                "Use one Exponential, Matern32, Matern52, Brownian, IntegratedBrownian or Markov factor without a "
                "period on that coordinate, or observe at points."
            )
        self.process, self.ends, self.coordinate = process, np.array(ends), sites.names[0]
        self._sill = kernel.terms[0].sill
        kernel.check(self.points(self.ends))
        self.trace = Trace(sites[self.coordinate], degree=3 if process.size == 1 else 5)
        self.notes = [
            f"Along {self.coordinate!r} the measures of a continuous observation are integrated against local "
            f"polynomials of degree {self.trace.degree} through the samples; the standard error leaves that out."
        ]

    def points(self, at: Any, order: Any = 0) -> Sites:
        return Sites({self.coordinate: Probe.of(at, order)})

    def _state_at(self, end: float) -> Sites:
        return self.points(np.full(self.process.size, end), np.arange(self.process.size))

    def _precision_at(self, end: float) -> Array:
        """The inverse covariance of (y, y′, …) at an end; 0 at an origin, where they are constraints instead."""
        covariance = self.process.marginal(np.array([end]))[0]
        if not covariance.any():
            return np.zeros_like(covariance)
        return np.asarray(np.linalg.inv(covariance) / np.outer(self.process.units, self.process.units) / self._sill)

    def parts(self, target: Sites) -> IntervalZeta:
        """Outside the interval only the state at the nearer end matters; inside, the target was observed."""
        probe, (a, b) = target[self.coordinate], self.ends
        atoms, variance = np.zeros((target.size, 2, self.process.size)), np.zeros(target.size)
        for k, (low, high, beyond) in enumerate(((-np.inf, a, probe.low < a), (b, np.inf, probe.high > b))):
            if beyond.any():
                part, share = _clipped(probe.map(lambda array, rows=beyond: array[rows]), low, high)  # type: ignore[misc]
                outside = Sites({self.coordinate: part})
                cross = self.kernel.matrix(outside, self._state_at(self.ends[k]))
                weights = cross @ self._precision_at(self.ends[k])
                atoms[beyond, k] = share[:, None] * weights
                variance[beyond] += share**2 * (self.kernel.diagonal(outside) - (weights * cross).sum(axis=1))
        return IntervalZeta(*_clipped(probe, a, b), atoms, np.maximum(variance, 0.0))

    def _weights(self, target: Sites) -> tuple[Array | Band, Array]:
        zeta, trace = self.parts(target), self.trace
        inside, orders = zeta.inside, np.arange(self.process.size)
        at_ends = [trace.at(np.full(len(orders), end), orders) for end in self.ends]
        from_ends = [zeta.atoms[:, k] @ values for k, (_, values) in enumerate(at_ends)]
        if not target.has_cells:  # the nearest point inside uses the same samples as its end
            start, values = trace.at(inside.at, inside.order)
            return Band(start, zeta.share[:, None] * values + sum(from_ends), trace.size), zeta.variance
        weights = np.zeros((target.size, trace.size))
        for (start, _), values in zip(at_ends, from_ends, strict=True):
            weights[:, start[0] : start[0] + values.shape[1]] += values
        order = np.broadcast_to(inside.order, target.shape)
        for k in np.flatnonzero(zeta.share):
            t, w = trace.rule(inside.low[k], inside.high[k])
            weights[k] += zeta.share[k] * trace.combine(t, w[None] / w.sum(), int(order[k]))[0]
        return weights, zeta.variance

    def _jet(self, functions: Functions, t: Array) -> Jet:
        return lambda order: functions(self.points(t, order)) * np.ones(len(t))

    def function_atoms(self, functions: Functions) -> Array:
        """The atoms of ζ_f, of shape (functions, end, derivative order)."""
        jet = self._jet(functions, self.ends)
        atoms = np.stack(self.process.flux(self.ends, jet), axis=-1) * np.array([[-1], [1]]) / self._sill
        atoms[:, 0] += self._start(functions) @ self._precision_at(self.ends[0])
        return np.asarray(atoms)

    def function_density(self, functions: Functions, t: Array) -> Array:
        """The density of ζ_f, of shape (functions, positions)."""
        return self.process.density(t, self._jet(functions, t)) / self._sill

    def _start(self, functions: Functions) -> Array:
        return functions(self._state_at(self.ends[0])) * np.ones(self.process.size)

    def gram(self, functions: Functions) -> tuple[Array, Array]:
        start, (a, b) = self._start(functions), self.ends
        previous = None
        for panels in 2 ** np.arange(2, 15):
            x, w = unit_rule(16, int(panels))
            energy = self.process.energy(a + (b - a) * x, self._jet(functions, a + (b - a) * x))
            gram = start @ self._precision_at(a) @ start.T + (b - a) * (energy * w) @ energy.T / self._sill
            if (
                previous is not None
                and (abs(gram - previous) <= 1e-11 * np.sqrt(np.outer(*[gram.diagonal()] * 2))).all()
            ):
                break
            previous = gram
        else:
            raise SolverError(f"The trend is not smooth enough along {self.coordinate!r} for a continuous observation.")
        t, w = self.trace.rule(a, b, least=4 * int(panels))
        dual, atoms = self.trace.combine(t, self.function_density(functions, t) * w), self.function_atoms(functions)
        for order in range(self.process.size):
            dual += self.trace.combine(self.ends, atoms[:, :, order], order)
        return gram, dual

    def load_functions(self, functions: Functions) -> Any:
        return functions

    def integrate_functions(self, loaded: Any, target: Sites) -> Array:
        zeta = self.parts(target)
        total = zeta.share * loaded(Sites({self.coordinate: zeta.inside}))
        for k, end in enumerate(self.ends):
            total = total + (loaded(self._state_at(end)) * np.ones(self.process.size)) @ zeta.atoms[:, k].T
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


def _clipped(probe: Probe, low: float, high: float) -> tuple[Probe, Array]:
    """The part of each functional within [low, high], and its share of the whole."""
    if not probe.width.any():
        return Probe(np.clip(probe.at, low, high), probe.order), ((probe.at >= low) & (probe.at <= high)) * 1.0
    a, b = np.clip(probe.low, low, high), np.clip(probe.high, low, high)
    return Probe((a + b) / 2, probe.order, b - a), (b - a) / (probe.high - probe.low)
