"""Where to observe next."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from fieldblup import refusals
from fieldblup.errors import InputError
from fieldblup.kriging.blup import Blup
from fieldblup.kriging.predictor import Predictor
from fieldblup.labelled.results.record import notes_attribute
from fieldblup.labelled.targets.answers import GIVEN_NOISE, NOISE
from fieldblup.labelled.targets.request import Request, flat_targets
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import whole
from fieldblup.planning.placement import best_sites
from fieldblup.refusals import Feature

MOST_CANDIDATES = 6_000
"""The search holds matrices over all pairs of candidates, and at this limit each takes 288 MB."""
MOST_SITES = 200
"""Every move of one site solves a system over all the others, so the search slows steeply with their number."""


def next_sites(predictor: Predictor, count: object, region: Request, candidates: Request) -> xr.Dataset:
    """The best `count` of the candidates, whose request holds the noise of a new observation."""
    count = whole(count, "The number of sites", 1, MOST_SITES)
    if not isinstance(predictor, Blup):
        refusals.check(Feature.NEIGHBOURHOODS, Feature.NEXT_SITES)
    assert isinstance(predictor, Blup)
    targets, _ = flat_targets(region)
    sites, is_candidate = flat_targets(candidates)
    if sites.size > MOST_CANDIDATES:
        raise InputError(
            f"There are {sites.size:,} candidates; the limit is {MOST_CANDIDATES:,}. Give fewer as `candidates`."
        )
    noise = candidates.arrays[GIVEN_NOISE if GIVEN_NOISE in candidates.arrays else NOISE]
    noise = np.broadcast_to(noise, is_candidate.shape)[is_candidate]

    chosen, gains = best_sites(predictor, targets, sites, noise, count)
    mse_before = float(np.mean(predictor.standard_error(targets) ** 2))
    mse_after = np.maximum(mse_before - gains, 0)
    variables = {
        "standard_error": ("site", np.sqrt(mse_after), {"long_name": "root of the mean MSE"}),
        "standard_error_before": math.sqrt(mse_before),
    }
    coords = _coords_at(candidates, np.argwhere(is_candidate)[chosen])
    return xr.Dataset(variables, coords, notes_attribute(predictor.notes if predictor.error_is_bound else ()))


def _coords_at(candidates: Request, indices: Array) -> dict[Hashable, xr.Variable]:
    """The coordinates of some candidates, along `site`. `indices` has a row for each, over the request's `all_dims`."""
    along = {dim: xr.Variable("site", column) for dim, column in zip(candidates.all_dims, indices.T, strict=True)}
    coords = {}
    for name, labels in candidates.coords.items():
        describes_sites = labels.ndim > 0 or name in candidates.layout.names
        if describes_sites and set(labels.dims) <= set(candidates.dims):
            picked = labels.isel({dim: along[dim] for dim in labels.dims})
            coords[name] = picked.set_dims({"site": len(indices)}).copy()
    return coords
