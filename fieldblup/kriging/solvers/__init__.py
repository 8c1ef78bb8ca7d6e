"""The solvers, each of which does simple kriging for one kind of structure, and the choice between them.

`base` has what a solver supplies, and `structure` what it is told of a problem. `on_lattice` and `rotated` are shared
by the direct solvers of grids. The iterative ones are put together in `composed`, with a rule from `variance`.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

from fieldblup import limits, refusals
from fieldblup.errors import InputError, listed
from fieldblup.kriging.solvers.base import Plan, Registry, Solver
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
from fieldblup.kriging.solvers.stationary import GappyGrid, StationaryGrid
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.kriging.solvers.unmixed import Unmixed
from fieldblup.measures.supports import SupportKind
from fieldblup.refusals import Feature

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
    StationaryGrid,
    Dense,
    Series,
    SeriesInWindows,
    ManyGaps,
    GappyGrid,
    Iterative,
    DenseBound,
)
"""In the order of preference. A solver that builds on others finds them here too, by what they declare."""

_QUICK_SECONDS = 0.05
"""The preferred solver stays if it takes fewer nominal seconds than this, since nobody would notice a gain."""
_LEAST_SPEEDUP = 3.0
"""How many times cheaper another solver must be to replace it. The costs are rough, and an exact error may be lost."""

__all__ = ["SOLVERS", "Plan", "Solver", "Structure", "choose"]


def choose(
    structure: Structure, name: str = "auto", targets: int | None = None, slices: int = 1, likelihood: bool = False
) -> Plan | None:
    """The solver of that name, or else the first that prefers the problem. None if no exact solver can take it.

    Given the number of `targets` in each of the `slices`, a much cheaper one is taken instead, even if its standard
    error is a bound. With `likelihood`, only those that know log det K count.
    """
    registry = Registry(SOLVERS)
    if SupportKind.INTERVALS in structure.observations.support_kind:
        return _continuous(structure, registry, name)
    if name == "neighbours":
        return None
    size = structure.observations.size
    if name == Dense.name and size > limits.DENSE:
        raise InputError(
            f"The dense solver would need {8 * size**2 / 1e9:,.0f} GB for {size:,} observations; its limit is "
            f'{limits.DENSE:,}. Use solver="auto", or `neighbours`.'
        )
    # On large data even a plan takes memory, so the named solver is asked first, and the others only if need be.
    named_first = sorted(SOLVERS, key=lambda solver: solver.name != name)
    plans = registry.offers(structure, named_first)
    if likelihood:
        plans = (plan for plan in plans if math.isfinite(plan.likelihood_order))
    return _best(plans, targets, slices) if name == "auto" else _named(plans, name)


def _best(plans: Iterator[Plan], targets: int | None, slices: int) -> Plan | None:
    in_turn, all_plans = itertools.tee(plans)
    preferred = next((plan for plan in in_turn if plan.preferred), None)
    if preferred is None or targets is None:
        return preferred

    def seconds(plan: Plan) -> float:
        return plan.cost.seconds(targets, slices)

    if seconds(preferred) < _QUICK_SECONDS:
        return preferred
    cheaper = [plan for plan in all_plans if _LEAST_SPEEDUP * seconds(plan) < seconds(preferred)]
    return min(cheaper, key=lambda plan: (plan.error_is_bound, seconds(plan)), default=preferred)


def _named(plans: Iterable[Plan], name: str) -> Plan:
    able = []
    for plan in plans:
        if plan.name == name:
            return plan
        able.append(plan.name)
    raise InputError(
        f"The solver {name!r} cannot take these observations; {listed(['auto', *dict.fromkeys(able)])} can."
    )


def _continuous(structure: Structure, registry: Registry, name: str) -> Plan:
    """No neighbourhood can stand in for a continuous observation, so it is an error if no solver takes it."""
    along = listed(structure.observations.intervals)
    if structure.observations.noise.any():
        refusals.check(Feature.NOISE, beside={Feature.CONTINUOUS: f"a continuous observation along {along}"})
    allowed = [solver for solver in registry.solvers if name in ("auto", solver.name)]
    if not any(SupportKind.INTERVALS in solver.takes for solver in allowed):
        raise InputError(f"The solver {name!r} cannot take a continuous observation along {along}. Use 'auto'.")
    plan = next(registry.offers(structure, allowed), None)
    if plan is None:
        raise InputError(
            f"A continuous observation along {along} must form a complete product with the other coordinates: no "
            "gaps, and every channel on the same samples. Drop the incomplete lines or channels, or use points."
        )
    return plan
