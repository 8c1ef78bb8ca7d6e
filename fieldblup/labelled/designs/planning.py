"""How coarse a grid of observations may be."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import FieldblupWarning, InputError, listed
from fieldblup.kriging.basis import UndeterminedTrend
from fieldblup.labelled.designs.design import planned
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.labelled.inputs.support import evenly, fractions
from fieldblup.labelled.options import Solving
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Interval
from fieldblup.model.kernels.nugget import spelled_out, without_nugget
from fieldblup.model.kernels.parameters import positive
from fieldblup.model.specification import Specification

MOST_NODES = 4_000_000


def coarsest_grid(
    model: Specification, standard_error: Any, region: Any, derivatives: Sequence[Any], solving: Solving
) -> xr.Dataset:
    """See `Model.coarsest_grid`."""
    wanted, region = positive(standard_error, "The wanted standard error"), _intervals(region, model.kernel.coordinates)
    if (nugget := without_nugget(spelled_out(model.kernel))[1]) >= wanted**2:
        raise InputError(
            f"No grid gives a standard error of {wanted:g}: between its nodes the nugget alone leaves "
            f"{math.sqrt(nugget):g}. Ask for more than that, or state the nugget as `noise`."
        )
    keys, shares = [derivatives] if isinstance(derivatives, str) else list(derivatives), _shares(model, region)

    def grid(cells: int) -> dict[str, Array]:
        return {name: evenly(one, max(math.ceil(cells * shares[name] - 1e-9), 1) + 1) for name, one in region.items()}

    def error(cells: int) -> tuple[float, Mapping[str, str]]:
        nodes = grid(cells)
        try:
            design = planned(model, nodes, dict.fromkeys(keys, nodes), solving)
        except UndeterminedTrend:
            if min(map(len, nodes.values())) > 32:
                raise
            return math.inf, {}
        return _largest_error(design, region, {name: len(one) - 1 for name, one in nodes.items()})

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FieldblupWarning)  # those of the grid that is chosen come below
        best = _least(lambda cells: error(cells)[0], wanted, lambda cells: math.prod(map(len, grid(cells).values())))
    spacings = {f"spacing_{name}": nodes[1] - nodes[0] for name, nodes in grid(best).items()}
    return xr.Dataset({**spacings, "standard_error": ((), *error(best))}, grid(best))


def _least(error: Callable[[int], float], wanted: float, nodes: Callable[[int], int]) -> int:
    """The number of cells that meets an error, by doubling and then bisecting."""
    low, high = 0, 1
    while (left := error(high)) > wanted:
        finer = next((n for n in (2 * high, high + 1 + high // 4) if nodes(n) <= MOST_NODES), None)
        if finer is None:
            raise InputError(
                f"A grid of {nodes(high):,} nodes still leaves a standard error of {left:.3g}, and the search ends at "
                f"{MOST_NODES:,}. Ask for a larger error, or for a part of the region."
            )
        low, high = high, finer
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if error(middle) > wanted else (low, middle)
    return high


def _intervals(region: Any, names: Sequence[str]) -> dict[str, Interval]:
    if not isinstance(region, Mapping) or set(region) != set(names):
        raise InputError(f"The region must map each of {listed(names)} to its two ends, as in {{'x': (0, 100)}}.")
    if bad := [name for name in names if not isinstance(region[name], Interval) and np.shape(region[name]) != (2,)]:
        raise InputError(f"The region needs exactly two ends along {listed(bad)}, as in (0, 100).")
    return {name: region[name] if isinstance(region[name], Interval) else Interval(*region[name]) for name in names}


def _shares(model: Specification, region: Mapping[str, Interval]) -> dict[str, float]:
    """The cells along each coordinate, as a share of the most. A kernel without a length gets one per region."""
    lengths = {}
    for name, interval in region.items():
        ends = evenly(interval, 2)
        extent = np.ptp(scale_for(name, [xr.DataArray(ends)]).positions(ends))
        length = next(factor for factor in model.kernel.leading_factors() if name in factor.names).length_along(name)
        lengths[name] = extent / length if math.isfinite(length) else 1.0
    return {name: count / max(lengths.values()) for name, count in lengths.items()}


def _largest_error(design: Any, region: Mapping[str, Interval], cells: Mapping[str, int]) -> tuple[float, Any]:
    """Search the cells at both ends and some between them, then close in on the largest error."""
    places, step = {}, 1 / 4
    for name, count in cells.items():
        some = np.unique([*np.linspace(0, count - 1, 27 if len(cells) == 1 else 5 if len(cells) < 4 else 3).round()])
        places[name] = np.unique(some[:, None] + np.linspace(0, 1, 5))
    for _ in range(4):
        error = design.standard_error({name: fractions(region[name], at / cells[name]) for name, at in places.items()})
        worst = error.argmax(list(places))
        places = {
            name: np.clip(at[int(worst[name])] + step * np.linspace(-1, 1, 7), 0, cells[name])
            for name, at in places.items()
        }
        step /= 3
    return float(error.max()), {key: error.attrs[key] for key in ("solver", "standard_error_kind")}
