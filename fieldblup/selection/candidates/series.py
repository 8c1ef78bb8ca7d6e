"""The candidates for a series: a sum of components in space and time, with or without cycles, and the slices alone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Exponential, Gaussian, Kernel, Matern, Nugget, Sum, Term
from fieldblup.model.kernels.parameters import Duration
from fieldblup.selection.candidates.domain import Domain
from fieldblup.selection.settings import SERIES


def visible_cycles(periods: Mapping[str, float], times: Array) -> dict[str, float]:
    """Those of some named periods for which a record with these times is long and dense enough."""
    step = np.median(np.diff(times))
    shortest = SERIES.steps_per_cycle * step
    longest = (np.ptp(times) + step) / SERIES.least_cycles
    return {name: period for name, period in periods.items() if shortest <= period <= longest}


@dataclass(frozen=True)
class SeriesCandidate:
    """Space and time together."""

    space: Domain
    time: str
    cycles: Mapping[str, float]
    """The period of each, in seconds, by its name."""

    def without(self, cycle: str) -> SeriesCandidate:
        return replace(self, cycles={name: period for name, period in self.cycles.items() if name != cycle})

    @property
    def components(self) -> dict[str, Kernel]:
        """The parts of the kernel, by what they stand for. The anomalies come first, since they never vanish."""
        nearby = self.space.radial(Matern, anisotropic=True)
        same_site = Nugget(self.space.names)
        components = {
            "anomalies correlated in space and time": nearby * Matern(self.time),
            "each site's own anomalies": same_site * Exponential(self.time),
            "a fixed pattern": nearby + same_site,
            "a signal that all sites share": Exponential(self.time),
            "a nugget": Nugget(),
        }
        for name, period in self.cycles.items():
            radian = Duration(period / (2 * math.pi))  # With this length a cycle has about three harmonics.
            cycle = Gaussian(self.time, radian, period=Duration(period))
            components[f"a {name} cycle"] = nearby * cycle + same_site * cycle + cycle
        return components

    @property
    def kernel(self) -> Kernel:
        return Sum(term for component in self.components.values() for term in component.terms)

    def split(self, fitted: Kernel) -> dict[str, list[Term]]:
        """The terms of this candidate's fitted kernel, by component."""
        terms = iter(fitted.terms)
        return {name: [next(terms) for _ in component.terms] for name, component in self.components.items()}

    def reduced_to(self, simpler: SeriesCandidate, fitted: Kernel) -> Kernel:
        """This candidate's fitted kernel, without the components that a simpler one lacks."""
        terms = self.split(fitted)
        return Sum(term for name in simpler.components for term in terms[name])

    def described(self, fitted: Kernel) -> str:
        """The components that matter in this candidate's fitted kernel, with their shares of the variance."""
        total = sum(term.sill for term in fitted.terms)
        shares = {name: sum(term.sill for term in terms) / total for name, terms in self.split(fitted).items()}
        return ", ".join(f"{name} ({share:.1%})" for name, share in shares.items() if share >= SERIES.mentioned)


def slices_alone(space: Domain, time: str) -> Kernel:
    """The rival of a series: at each time a field, a mean and a nugget, which are independent of all other times."""
    return space.radial(Matern, anisotropic=True) * Nugget(time) + Nugget(time) + Nugget()


def without_memory(kernel: Kernel, time: str) -> Kernel:
    """A kernel that is the same within each slice, and independent from one time to the next."""
    terms = []
    for term in kernel.terms:
        if term.factors == (Nugget(),):
            terms.append(term)
        else:
            in_space = [factor for factor in term.factors if time not in factor.names]
            terms.append(Term(term.sill, (*in_space, Nugget(time))))
    return Sum(terms)
