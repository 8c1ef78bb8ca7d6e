"""Observed functionals without variance, such as Brownian motion at its origin. They fix part of the trend."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from fieldblup.kriging.axes.interval import IntervalAxis
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.solvers import Solver
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites, concatenate

_INDEPENDENT = 1e-13
"""A pivot below this is rounding: the constraint follows from the earlier ones."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """As few of those functionals as fix all that they can."""

    sites: Sites
    values: Array
    """The trend's functions at the sites: (functions, sites)."""
    weights: Array
    """How each is read off the data: (sites, observations)."""


class _Origin(NamedTuple):
    """The states where an interval starts at an origin."""

    states: Sites
    preference: Array
    """Factors that make the derivatives free of units, and rank all states after the samples."""


def constraints_on(columns: Columns, solver: Solver, certain: Array) -> Constraints | None:
    """`certain` are the observations without variance. A trace from an origin holds the derivatives there too."""
    observations = columns.observations
    origins = _origins(solver)
    if not len(columns.values) or not (len(certain) or origins):
        return None
    sites = concatenate([observations.sites.take(certain), *(origin.states for origin in origins)])
    at_origins = [columns.along(origin.states) * np.ones(origin.states.size) for origin in origins]
    values = np.concatenate([columns.values[:, certain], *at_origins], axis=1)
    preference = np.concatenate([np.ones(len(certain)), *(origin.preference for origin in origins)])
    sizes = abs(columns.values).max(axis=1, keepdims=True)
    triangle, order = scipy.linalg.qr(values * preference / sizes, mode="r", pivoting=True)
    chosen = order[: np.count_nonzero(abs(triangle.diagonal()) > _INDEPENDENT)]
    if not len(chosen):
        return None
    weights = np.zeros((len(chosen), observations.size))
    for row, site in zip(weights, chosen, strict=True):
        if site < len(certain):
            row[certain[site]] = 1.0
        elif (zeta := solver.zeta(sites.take([site]))) is not None:
            row[:] = zeta[0]
    return Constraints(sites.take(chosen), values[:, chosen], weights)


def _origins(solver: Solver) -> list[_Origin]:
    origins = []
    for dim, axis in enumerate(solver.factors):
        if isinstance(axis, IntervalAxis) and axis.from_origin:
            axes = [factor.sites for factor in solver.factors]
            axes[dim] = axis.state_at(axis.ends[0])
            states = Sites.product_of(axes).flat()
            origins.append(_Origin(states, 1e-3 * np.ptp(axis.ends) ** states[axis.coordinate].order))
    return origins
