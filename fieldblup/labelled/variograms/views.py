"""Variograms to look at rather than to fit: the cloud, the map and the space-time surface."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.fitting import pairs
from fieldblup.geo.roles import is_time
from fieldblup.labelled.variograms.bins import TIE, check_any, edges_of, gathered
from fieldblup.labelled.variograms.residuals import Residuals
from fieldblup.linalg.regular import RegularAxis
from fieldblup.model.kernels.parameters import whole

Along = str | Sequence[str] | None


def variogram_cloud(
    data: xr.DataArray,
    along: Along = None,
    *,
    cutoff: Any = None,
    trend: Any = "constant",
    transform: Any = None,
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
    own = Residuals(data, along, trend, transform, sphere)
    reach = edges_of(1, cutoff, own.timed, own.cutoff)[-1]
    found = pairs.scattered(own.points, own.values, reach * TIE, max_pairs, seed)
    check_any(found.counts, reach)
    assert found.ends is not None
    first, second = np.sort(own.sites[found.ends], axis=0)
    used = (order := np.lexsort([second, first]))[found.counts[order] > 0]
    table = xr.Dataset(
        {
            "distance": ("pair", np.linalg.norm(found.lags, axis=0)[used]),
            "semivariance": ("pair", found.sums[used] / found.counts[used] / 2),
        },
        {"first": ("pair", first[used]), "second": ("pair", second[used])},
    )
    return own.described(table, "Variogram cloud", found.method)


def variogram_map(
    data: xr.DataArray,
    along: Along = None,
    *,
    bins: int = 10,
    cutoff: Any = None,
    estimator: str = "matheron",
    trend: Any = "constant",
    transform: Any = None,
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
    own, rule = Residuals(data, along, trend, transform, False), pairs.estimator_named(estimator)
    if len(own.names) != 2:
        raise InputError(f"A variogram map needs two coordinates, not {listed(own.names)}. Give `along`.")
    count = whole(bins, "`bins`", 1, 1000)
    step, side = edges_of(count, cutoff, False, own.cutoff)[1], 2 * count + 1
    found = pairs.within(own.points, own.values, (count + 0.5) * step * 2**0.5, max_pairs, seed, rule)
    *lags, counts, sums = np.broadcast_arrays(*found.lags, found.counts, found.sums)
    cells = np.array([np.sign(lag) * np.ceil(abs(lag) / step / TIE - 0.5) for lag in lags]).astype(int)
    inside = (abs(cells) <= count).all(axis=0)
    place = np.ravel_multi_index(tuple(cells[:, inside] + count), (side, side))
    counts, sums = (np.bincount(place, one[inside], side**2).reshape(side, side) for one in (counts, sums))
    counts, sums = counts + np.flip(counts), sums + np.flip(sums)
    counts[count, count], sums[count, count] = counts[count, count] / 2, sums[count, count] / 2
    check_any(counts, count * step)
    dims = [f"lag_{name}" for name in own.names]
    table = xr.Dataset(
        {"semivariance": (dims, rule.semivariance(sums, counts)), "pairs": (dims, counts.round().astype(int))},
        dict.fromkeys(dims, step * np.arange(-count, count + 1)),
    )
    labels = {f"lag_{name}": (f"lag along {name}", own.units_of(name)) for name in own.names}
    return own.described(table, "Variogram map", found.method, **labels)


def variogram_surface(
    data: xr.DataArray,
    along: Along = None,
    *,
    time: str | None = None,
    time_lags: int = 10,
    bins: int | Sequence[Any] = 15,
    cutoff: Any = None,
    trend: Any = "constant",
    transform: Any = None,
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
    time = _time_of(data) if time is None and isinstance(data, xr.DataArray) else time
    own = Residuals(data, along, trend, transform, sphere, time)
    assert time is not None
    times = np.unique(own.at[time])
    axis = RegularAxis.through(times, sparseness=4)
    times, steps = (axis.values, axis.nodes(own.at[time])) if axis else (times, np.searchsorted(times, own.at[time]))
    edges, count = edges_of(bins, cutoff, False, own.cutoff), min(whole(time_lags, "`time_lags`", 1) + 1, len(times))
    tables = []
    for found in pairs.over_time(own.points, steps, own.values, count, max_pairs, seed):
        distance, in_bins = found.lags[0], found.lags[0] > 0
        alone = gathered(found, np.where(in_bins, -1, 0), distance, 1, pairs.MATHERON)
        place = np.where(distance > edges[0] * TIE, np.searchsorted(edges[1:] * TIE, distance), -1)
        tables.append(xr.concat([alone, gathered(found, place, distance, len(edges) - 1, pairs.MATHERON)], "lag"))
    lags = [np.mean(times[k:] - times[: len(times) - k]) for k in range(count)]
    table = xr.concat(tables, "time_lag").assign_coords(time_lag=lags, lag=[0, *(edges[:-1] + edges[1:]) / 2])
    check_any(table["pairs"].values, edges[-1])
    return own.described(table, "Variogram surface", found.method, time_lag=(f"lag along {time}", own.units_of(time)))


def _time_of(data: xr.DataArray) -> str:
    found = [str(name) for name, coord in data.coords.items() if coord.ndim and is_time(coord)]
    if len(found) != 1:
        raise InputError(f"Name the coordinate of time with `time`; the data have {listed(data.coords)}.")
    return found[0]
