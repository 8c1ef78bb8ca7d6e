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

_FAR = 8.0
"""The least score of an outlier, in usual errors. Normal errors never come near it."""
_GAP = 3.0
"""The least ratio of an outlier's score to the next one."""
_FEWEST = 20
"""Fewer residuals do not tell what the usual error is."""
_LARGEST_SHARE = 0.02
"""The most residuals that can be outliers, as a share of all. More are a part of the distribution."""
_CANDIDATES = 1000
"""The largest residuals, which alone are scored."""
_MEDIAN_OF = 8
"""The neighbours whose median a value is compared with: on a grid, those that touch it."""
_SEARCHED = 32
"""The sites among which they are sought, since a slice may have gaps at the nearest."""


def outliers(kernel: Kernel, sites: Sites, values: Array, residuals: Array, sd: Array) -> Array:
    """Which of the `values`, with one row per slice over the flat `sites`, are outliers.

    `residuals` are those of withheld values, and NaN for the others. Their `sd` is the kriging error alone: a local
    scale would grow around a wild value and hide it. All are on the scale that was kriged.
    """
    is_outlier = np.zeros(values.shape, dtype=bool)
    sd = np.broadcast_to(sd, values.shape)
    known = np.flatnonzero((sd > 0) & np.isfinite(residuals))
    if len(known) < _FEWEST:
        return is_outlier
    sizes = abs(residuals.flat[known]) / sd.flat[known]
    usual = float(np.quantile(sizes, 0.8) / scipy.special.ndtri(0.9))  # For normal errors, their deviation.
    rounding = 1e-9 * np.median(abs(values.flat[known]) / sd.flat[known])
    least = _FAR * max(usual, rounding)
    if sizes.max() <= least:
        return is_outlier

    largest_first = np.argsort(-sizes, kind="stable")
    slices, places = np.unravel_index(known[largest_first[:_CANDIDATES]], values.shape)
    scores = _scores(kernel, sites, values, slices, places, residuals[slices, places]) / sd[slices, places]
    best_first = np.argsort(-scores, kind="stable")
    best_unscored = sizes[largest_first[_CANDIDATES:]].max(initial=0.0)  # No score exceeds its residual.
    ranked = np.maximum(np.append(scores[best_first], 0.0), best_unscored)
    is_before_gap = (ranked[:-1] > least) & (ranked[:-1] > _GAP * ranked[1:])
    most = max(3, int(_LARGEST_SHARE * len(known)))
    count = np.flatnonzero(is_before_gap[:most]).max(initial=-1) + 1
    wild = best_first[:count]
    is_outlier[slices[wild], places[wild]] = True
    return is_outlier


def _scores(kernel: Kernel, sites: Sites, values: Array, slices: Array, places: Array, residuals: Array) -> Array:
    """How far some values lie out; 0 for one whose residual is the echo of a neighbour's."""
    observed = np.flatnonzero(~np.isnan(values).all(axis=0))
    tree = Tree(embed(kernel, sites.take(observed)), balanced=False)
    nearest = tree.nearest(embed(kernel, sites.take(places)), min(_SEARCHED, len(observed)))
    near = observed[nearest.neighbours.T]

    candidates = values[slices, places]
    around = np.where(near == places[:, None], np.nan, values[slices[:, None], near])
    around[np.cumsum(~np.isnan(around), axis=1) > _MEDIAN_OF] = np.nan
    is_alone = np.isnan(around).all(axis=1, keepdims=True)
    from_median = candidates - np.nanmedian(np.where(is_alone, candidates[:, None], around), axis=1)
    scores = np.where(from_median * residuals > 0, np.minimum(abs(from_median), abs(residuals)), 0.0)

    signs = np.sign(residuals)
    signed_scores = np.zeros(values.shape)
    signed_scores[slices, places] = scores * signs
    most_opposed = (-signed_scores[slices[:, None], near] * signs[:, None]).max(axis=1)
    return np.where(most_opposed > _GAP * scores, 0.0, scores)
