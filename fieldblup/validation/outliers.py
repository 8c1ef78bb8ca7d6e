"""Values that are wildly out of line with their surroundings, and with every other error.

A wild value spoils the predictions of its neighbours and any variance that was fitted to it, so neither is trusted.
A value's score is the lesser of its residual and its distance from its neighbours' median, over its standard error.
The best few scores are outliers if they are far above the usual error, and a wide gap parts them from the rest. A
heavy tail, as of terrain or rain, reaches far too, but it has no such gap.
"""

import numpy as np
import scipy

from fieldblup.kriging.near.neighbours import Tree, embed
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_FAR, _GAP = 8.0, 3.0
"""The least score in usual errors, and the least ratio to the next score."""
_FEWEST, _SHARE, _CANDIDATES = 20, 0.02, 1000
_NEIGHBOURS, _SEARCHED = 8, 32


def outliers(kernel: Kernel, sites: Sites, values: Array, residuals: Array, sd: Array) -> Array:
    """Which of the `values`, with one row per slice over the flat `sites`, are outliers.

    `residuals` are those of withheld values, and NaN for the others. Their `sd` is the kriging error alone: a local
    scale would grow around a wild value and hide it. All are on the scale that was kriged.
    """
    found, sd = np.zeros(values.shape, dtype=bool), np.broadcast_to(sd, values.shape)
    known = np.flatnonzero((sd > 0) & np.isfinite(residuals))
    if len(known) < _FEWEST:
        return found
    sizes = abs(residuals.flat[known]) / sd.flat[known]
    rounding = 1e-9 * np.median(abs(values.flat[known]) / sd.flat[known])
    least = _FAR * max(float(np.quantile(sizes, 0.8) / scipy.special.ndtri(0.9)), rounding)
    if sizes.max() <= least:
        return found
    order = np.argsort(-sizes, kind="stable")
    rows, places = np.unravel_index(known[order[:_CANDIDATES]], values.shape)
    scores = _scores(kernel, sites, values, rows, places, residuals[rows, places]) / sd[rows, places]
    best = np.argsort(-scores, kind="stable")
    ranked = np.maximum(np.append(scores[best], 0.0), sizes[order[_CANDIDATES:]].max(initial=0.0))
    apart = ((ranked[:-1] > least) & (ranked[:-1] > _GAP * ranked[1:]))[: max(3, int(_SHARE * len(known)))]
    wild = best[: np.flatnonzero(apart).max(initial=-1) + 1]
    found[rows[wild], places[wild]] = True
    return found


def _scores(kernel: Kernel, sites: Sites, values: Array, rows: Array, places: Array, residuals: Array) -> Array:
    """How far some values lie out; 0 for one whose residual is the echo of a neighbour's."""
    seen = np.flatnonzero(~np.isnan(values).all(axis=0))
    tree = Tree(embed(kernel, sites.take(seen)), balanced=False)
    near = seen[tree.nearest(embed(kernel, sites.take(places)), min(_SEARCHED, len(seen))).neighbours.T]
    around = np.where(near == places[:, None], np.nan, values[rows[:, None], near])
    around[np.cumsum(~np.isnan(around), axis=1) > _NEIGHBOURS] = np.nan
    alone = np.isnan(around).all(axis=1, keepdims=True)
    beyond = values[rows, places] - np.nanmedian(np.where(alone, values[rows, places, None], around), axis=1)
    scores = np.where(beyond * residuals > 0, np.minimum(abs(beyond), abs(residuals)), 0.0)
    signed = np.zeros(values.shape)
    signed[rows, places] = scores * np.sign(residuals)
    opposed = (-signed[rows[:, None], near] * np.sign(residuals)[:, None]).max(axis=1)
    return np.where(opposed > _GAP * scores, 0.0, scores)
