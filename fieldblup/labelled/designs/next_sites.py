"""Where to observe next."""

import math
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.kriging.blup import Blup
from fieldblup.kriging.predictor import Predictor
from fieldblup.labelled.targets.answers import GIVEN_NOISE, NOISE
from fieldblup.labelled.targets.request import Request, flat_targets
from fieldblup.model.kernels.parameters import whole
from fieldblup.planning.placement import best_sites

MOST_CANDIDATES = 6_000
MOST_SITES = 200


def next_sites(predictor: Predictor, count: Any, region: Request, candidates: Request) -> xr.Dataset:
    """The best `count` of the candidates, whose request holds the noise of a new observation."""
    count = whole(count, "The number of sites", 1, MOST_SITES)
    if not isinstance(predictor, Blup):
        raise InputError(
            "The next sites need the errors of an exact solver, and this design uses neighbourhoods. Leave out "
            "`neighbours`, or plan with the observations in and around the region alone."
        )
    (targets, _), (options, wanted) = flat_targets(region), flat_targets(candidates)
    if options.size > MOST_CANDIDATES:
        raise InputError(
            f"There are {options.size:,} candidates; the limit is {MOST_CANDIDATES:,}. Give fewer as `candidates`."
        )
    noise = np.broadcast_to(
        candidates.arrays[GIVEN_NOISE if GIVEN_NOISE in candidates.arrays else NOISE], wanted.shape
    )[wanted]
    chosen, fallen = best_sites(predictor, targets, options, noise, count)
    before = float(np.mean(predictor.standard_error(targets) ** 2))
    index = dict(zip(candidates.all_dims, np.argwhere(wanted)[chosen].T, strict=True))
    coords = {
        name: labels.isel({dim: xr.Variable("site", index[dim]) for dim in labels.dims}).set_dims({"site": len(chosen)})
        for name, labels in candidates.coords.items()
        if set(labels.dims) <= set(candidates.dims) and (labels.ndim or name in candidates.layout.names)
    }
    variables = {
        "standard_error": ("site", np.sqrt(np.maximum(before - fallen, 0)), {"long_name": "root of the mean MSE"}),
        "standard_error_before": math.sqrt(before),
    }
    attrs = {"notes": "\n".join(predictor.notes)} if predictor.error_is_bound else {}
    return xr.Dataset(variables, {n: one.copy() for n, one in coords.items()}, attrs)
