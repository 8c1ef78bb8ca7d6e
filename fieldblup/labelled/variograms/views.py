"""Variograms to look at rather than to fit: the cloud, the map and the space-time surface."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.fitting.pairs import MATHERON, Pairs, estimator_named, over_time, scattered, within
from fieldblup.geo.roles import is_time
from fieldblup.labelled.variograms.bins import TIE, bin_numbers, check_any_pair, edges_of, gathered, middles
from fieldblup.labelled.variograms.residuals import Along, Residuals
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.model.kernels.parameters import Extent, whole
from fieldblup.model.transforms import TransformLike
from fieldblup.model.trend import TrendLike

_SPARSEST_TIMES = 4
"""Times count as an even axis with gaps if it has at most so many steps for each that was observed."""


def variogram_cloud(
    data: xr.DataArray,
    along: Along = None,
    *,
    cutoff: Extent | None = None,
    trend: TrendLike = "constant",
    transform: TransformLike = None,
    sphere: bool = False,
    max_pairs: int = 100_000,
    seed: int = 0,
) -> xr.Dataset:
    """Half the squared difference of every pair of sites within the cutoff, which shows outliers.

    The arguments are those of `variogram`. Over the slices of a batch each pair's mean is taken.

    Returns
    -------
    Dataset
        Along `pair`: the `distance`, the `semivariance`, and the sites' flat positions `first` and `second`.

    Examples
    --------
    >>> cloud = fb.variogram_cloud(xr.DataArray([0.0, 1.0, 4.0], coords={"x": [0, 1, 3]}), cutoff=2)
    >>> cloud.first.values, cloud.second.values, cloud.semivariance.values
    (array([0, 1]), array([1, 2]), array([0.5, 4.5]))
    """
    residuals = Residuals(data, along, trend, transform, sphere)
    _, longest = edges_of(1, cutoff, residuals.is_time, residuals.default_cutoff)
    pairs = scattered(residuals.points, residuals.values, longest * TIE, max_pairs, seed)
    check_any_pair(pairs.counts, longest)
    assert pairs.ends is not None
    first, second = np.sort(residuals.site_numbers[pairs.ends], axis=0)
    order = np.lexsort([second, first])
    used = order[pairs.counts[order] > 0]  # two sites may have no slice in common
    table = xr.Dataset(
        {
            "distance": ("pair", np.linalg.norm(pairs.lags, axis=0)[used]),
            "semivariance": ("pair", pairs.sums[used] / pairs.counts[used] / 2),
        },
        {"first": ("pair", first[used]), "second": ("pair", second[used])},
    )
    return residuals.described(table, "Variogram cloud", pairs.method)


def variogram_map(
    data: xr.DataArray,
    along: Along = None,
    *,
    bins: int = 10,
    cutoff: Extent | None = None,
    estimator: str = "matheron",
    trend: TrendLike = "constant",
    transform: TransformLike = None,
    max_pairs: int = 5_000_000,
    seed: int = 0,
) -> xr.Dataset:
    """The semivariance by the lag along each of two coordinates, which shows anisotropy.

    The cells are centred on `bins` even steps to each side of 0, up to `cutoff`. The other arguments are those of
    `variogram`.

    Returns
    -------
    Dataset
        `semivariance` and `pairs` along `lag_<name>` for both coordinates. A pair counts at both its signs.

    Examples
    --------
    >>> data = xr.DataArray(np.tile(np.arange(4.0), (4, 1)), coords={"y": range(4), "x": range(4)})
    >>> fb.variogram_map(data, bins=1, cutoff=1).semivariance.sel(lag_y=1).values.round(6)
    array([0.5, 0. , 0.5])
    """
    residuals = Residuals(data, along, trend, transform, sphere=False)
    rule = estimator_named(estimator)
    if len(residuals.names) != 2:
        raise InputError(f"A variogram map needs two coordinates, not {listed(residuals.names)}. Give `along`.")
    count = whole(bins, "`bins`", 1, 1000)
    step = edges_of(count, cutoff, False, residuals.default_cutoff)[1]
    to_corner = (count + 0.5) * step * 2**0.5
    pairs = within(residuals.points, residuals.values, to_corner, max_pairs, seed, rule)
    counts, sums = _in_cells(pairs, step, count)
    check_any_pair(counts, count * step)
    lags = {f"lag_{name}": name for name in residuals.names}
    dims = list(lags)
    table = xr.Dataset(
        {"semivariance": (dims, rule.semivariance(sums, counts)), "pairs": (dims, counts.round().astype(int))},
        dict.fromkeys(dims, step * np.arange(-count, count + 1)),
    )
    return residuals.described(table, "Variogram map", pairs.method, lags)


def _in_cells(pairs: Pairs, step: float, count: int) -> tuple[Array, Array]:
    """The counts and the sums of the pairs in square cells, of which `count` lie to each side of the lag 0."""
    *lags, counts, sums = np.broadcast_arrays(*pairs.lags, pairs.counts, pairs.sums)
    # Each lag is rounded to whole steps, and one on an edge goes to the cell that is nearer to 0.
    cells = np.array([np.sign(lag) * np.ceil(abs(lag) / step / TIE - 0.5) for lag in lags]).astype(int)
    inside = (abs(cells) <= count).all(axis=0)
    side = 2 * count + 1
    numbers = np.ravel_multi_index(tuple(cells[:, inside] + count), (side, side))

    def at_both_signs(values: Array) -> Array:
        totals = np.bincount(numbers, values[inside], side**2).reshape(side, side)
        mirrored = np.flip(totals).copy()
        mirrored[count, count] = 0  # the middle cell is its own mirror image
        return totals + mirrored

    return at_both_signs(counts), at_both_signs(sums)


def variogram_surface(
    data: xr.DataArray,
    along: Along = None,
    *,
    time: str | None = None,
    time_lags: int = 10,
    bins: int | Sequence[Extent] = 15,
    cutoff: Extent | None = None,
    trend: TrendLike = "constant",
    transform: TransformLike = None,
    sphere: bool = False,
    max_pairs: int = 2_000_000,
    seed: int = 0,
) -> xr.Dataset:
    """The semivariance by distance and by lag in time, for sites that are observed again and again.

    Parameters
    ----------
    time : str, optional
        The coordinate; by default the one that holds times. It may hold numbers too.
    time_lags : int
        The most steps between two times. Uneven times, such as months, count by their order.
    max_pairs : int
        Of sites. The other arguments are those of `variogram`.

    Returns
    -------
    Dataset
        `distance`, `semivariance` and `pairs` along `time_lag` (in seconds for dates) and `lag`, whose first entry
        is for a site with itself.

    Examples
    --------
    >>> data = xr.DataArray([[0.0, 1.0], [2.0, 3.0]], coords={"day": [0, 1], "x": [0, 5]})
    >>> fb.variogram_surface(data, "x", time="day", bins=[0, 6]).semivariance.values
    array([[nan, 0.5],
           [2. , 2.5]])
    """
    if time is None and isinstance(data, xr.DataArray):
        time = _time_of(data)
    residuals = Residuals(data, along, trend, transform, sphere, time)
    assert time is not None
    times, steps = _time_steps(residuals.sites[time].at)
    edges = edges_of(bins, cutoff, False, residuals.default_cutoff)
    lag_count = min(whole(time_lags, "`time_lags`", 1) + 1, len(times))

    tables = []
    for pairs in over_time(residuals.points, steps, residuals.values, lag_count, max_pairs, seed):
        (distance,) = pairs.lags
        # A site with itself has the bin 0, and the others follow it.
        numbers = bin_numbers(distance, edges)
        numbers = np.where(numbers >= 0, numbers + 1, -1)
        numbers[distance == 0] = 0
        tables.append(gathered(pairs, numbers, distance, len(edges), MATHERON))
    mean_lags = [np.mean(times[k:] - times[: len(times) - k]) for k in range(lag_count)]
    table = xr.concat(tables, "time_lag").assign_coords(time_lag=mean_lags, lag=[0, *middles(edges)])
    check_any_pair(table["pairs"].values, edges[-1])
    return residuals.described(table, "Variogram surface", pairs.method, {"time_lag": time})


def _time_of(data: xr.DataArray) -> str:
    names = [str(name) for name, coord in data.coords.items() if coord.ndim and is_time(coord)]
    if len(names) != 1:
        raise InputError(f"Name the coordinate of time with `time`; the data have {listed(data.coords)}.")
    return names[0]


def _time_steps(observed: Array) -> tuple[Array, Array]:
    """The times of all steps, and the step of each observed time. On an even axis, unobserved steps count too."""
    times = np.unique(observed)
    axis = RegularAxis.through(times, sparseness=_SPARSEST_TIMES)
    if axis:
        return axis.values, axis.nodes(observed)
    return times, np.searchsorted(times, observed)
