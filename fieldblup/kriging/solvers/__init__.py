"""One module per solver, and the choice between them."""

import itertools
import math
from collections.abc import Iterable, Iterator

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.kriging.solvers.base import Plan, Solver, Structure
from fieldblup.kriging.solvers.circulant import Circulant
from fieldblup.kriging.solvers.dense import Dense
from fieldblup.kriging.solvers.dense_bound import DenseBound
from fieldblup.kriging.solvers.extra import Extra
from fieldblup.kriging.solvers.gaps import BlockGaps, FewGaps, ManyGaps
from fieldblup.kriging.solvers.iterative import Iterative
from fieldblup.kriging.solvers.kronecker import Kronecker
from fieldblup.kriging.solvers.nugget import WithNugget
from fieldblup.kriging.solvers.series import Series
from fieldblup.kriging.solvers.series_in_windows import SeriesInWindows
from fieldblup.kriging.solvers.smoother import Smoother
from fieldblup.kriging.solvers.spectral import Spectral
from fieldblup.kriging.solvers.stationary import Gappy, Stationary
from fieldblup.kriging.solvers.unmixed import Unmixed

SOLVERS: tuple[type[Solver], ...] = (
    Unmixed,
    Kronecker,
    Smoother,
    Spectral,
    Circulant,
    WithNugget,
    Extra,
    BlockGaps,
    FewGaps,
    Stationary,
    Dense,
    Series,
    SeriesInWindows,
    ManyGaps,
    Gappy,
    Iterative,
    DenseBound,
)

_PATIENCE, _GAIN = 0.05, 3.0
"""The preferred solver stays if it takes less than so many nominal seconds, or so many times what another would."""

__all__ = ["SOLVERS", "Plan", "Solver", "Structure", "choose"]


def choose(
    structure: Structure, name: str = "auto", targets: int | None = None, slices: int = 1, likelihood: bool = False
) -> Plan | None:
    """The solver of that name, or else the first that prefers the problem. None if no exact solver can take it.

    Given the number of `targets` in each of the `slices`, a much cheaper one is taken instead, even if its standard
    error is a bound. With `likelihood`, only those that know log det K count.
    """
    if structure.observations.intervals:
        return _continuous(structure, name)
    if name == "neighbours":
        return None
    size = structure.observations.size
    if name == Dense.name and size > limits.DENSE:
        raise InputError(
            f"The dense solver would need {8 * size**2 / 1e9:,.0f} GB for {size:,} observations; its limit is "
            f'{limits.DENSE:,}. Use solver="auto", or `neighbours`.'
        )
    solvers = sorted(SOLVERS, key=lambda solver: solver.name != name)  # on large data even a plan takes memory
    offers = (plan for solver in solvers if (plan := solver.plan(structure)))
    plans: Iterator[Plan] = (plan for plan in offers if not likelihood or math.isfinite(plan.likelihood_order))
    if name != "auto":
        return _named(plans, name)
    plans, every = itertools.tee(plans)
    first = next((plan for plan in plans if plan.preferred), None)
    if first is None or targets is None or (seconds := first.cost.seconds(targets, slices)) < _PATIENCE:
        return first
    cheaper = [plan for plan in every if _GAIN * plan.cost.seconds(targets, slices) < seconds]
    return min(cheaper, key=lambda plan: (plan.error_is_bound, plan.cost.seconds(targets, slices)), default=first)


def _named(plans: Iterable[Plan], name: str) -> Plan:
    able = []
    for plan in plans:
        if plan.name == name:
            return plan
        able.append(plan.name)
    raise InputError(
        f"The solver {name!r} cannot take these observations; {listed(['auto', *dict.fromkeys(able)])} can."
    )


def _continuous(structure: Structure, name: str) -> Plan:
    along = listed(structure.observations.intervals)
    if structure.observations.noise.any():
        raise InputError(f"A continuous observation along {along} cannot have noise. Set `noise=0`, or use points.")
    if name not in ("auto", Kronecker.name):
        raise InputError(f"The solver {name!r} cannot take a continuous observation along {along}. Use 'auto'.")
    if (plan := Kronecker.plan(structure)) is None:
        raise InputError(
            f"A continuous observation along {along} must form a complete product with the other coordinates: no "
            "gaps, and every channel on the same samples. Drop the incomplete lines or channels, or use points."
        )
    return plan
