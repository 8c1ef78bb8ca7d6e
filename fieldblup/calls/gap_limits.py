"""Which gaps of a series are to stay empty."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.labelled.auto.series import time_of
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.labelled.options import Filling
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import Duration, Extent, extent


def check_limits(data: xr.DataArray, filling: Filling) -> None:
    """Refuse a `max_gap` that does not suit the data, before a model is fitted."""
    if filling.max_gap is not None:
        _limit(data, filling.max_gap)


def _limit(data: xr.DataArray, max_gap: Extent) -> tuple[xr.DataArray, float]:
    """The times as numbers, and the longest gap in their unit."""
    name = time_of(data)
    if name is None or data[name].isnull().any():
        raise InputError(
            "`max_gap` needs times, but the data have no time axis, or NaT on it. In space, use `max_distance`."
        )
    scale = scale_for(name, [data[name]])
    limit = extent(max_gap, "`max_gap`")
    if isinstance(limit, Duration) != scale.is_time:
        advice = "with a unit, such as '3D'" if scale.is_time else f"as a number, since {name!r} holds numbers"
        raise InputError(f"Give `max_gap` {advice}; it is {max_gap!r}.")
    return xr.DataArray(scale.positions(data[name].variable), dims=data[name].dims), float(limit)


def fillable(data: xr.DataArray, names: Collection[str], filling: Filling) -> xr.DataArray | None:
    """The cells that are observed or may be filled, for a model along some coordinates. None stands for all."""
    if not filling.given:
        return None
    observed = data.notnull().reset_coords(drop=True).drop_attrs()
    if filling.max_gap is not None:
        return _in_short_gaps(observed, *_limit(data, filling.max_gap))
    if time := time_of(data):
        slice_dims = list(data[time].dims)
    else:
        slice_dims = [dim for dim in data.dims if not any(dim in data[name].dims for name in names)]
    if not slice_dims:
        raise InputError("`skip_unobserved` would skip every gap, since the data are a single slice. Use `where`.")
    return observed.any(slice_dims).compute()


def _in_short_gaps(observed: xr.DataArray, times: xr.DataArray, limit: float) -> xr.DataArray:
    (dim,) = times.dims
    order = np.argsort(times.values, kind="stable")
    is_ascending = bool((np.diff(order) > 0).all())
    ordered = observed if is_ascending else observed.isel({dim: order})
    ordered = ordered.transpose(..., dim)
    if ordered.chunks is None:
        allowed = ordered.copy(data=_short(ordered.values, times.values[order], limit))
    else:
        allowed = _lazily_short(ordered, times.values[order], limit)
    allowed = allowed.transpose(*observed.dims)
    return allowed if is_ascending else allowed.isel({dim: np.argsort(order)})


def _lazily_short(observed: xr.DataArray, times: Array, limit: float) -> xr.DataArray:
    """`_short` on chunks that overlap by the most steps which the limit can span."""
    import dask.array

    assert observed.chunks is not None
    spanned = np.searchsorted(times, times + limit, "right") - np.arange(len(times))
    depth = {observed.ndim - 1: min(int(spanned.max()) + 1, len(times) - 1)}
    lazy_times = dask.array.from_array(times, observed.chunks[-1:])
    lazy_times = dask.array.broadcast_to(lazy_times, observed.shape, observed.chunks)
    short = partial(_short, limit=limit)
    meta = np.array((), bool)
    return observed.copy(
        data=dask.array.map_overlap(short, observed.data, lazy_times, depth=depth, boundary="none", meta=meta)
    )


def _short(observed: Array, times: Array, limit: float) -> Array:
    """A gap lasts from the value before it to the value after it, or to the end of the record, as in xarray."""
    before = np.maximum.accumulate(np.where(observed, times, times[..., :1]), axis=-1)
    after = np.minimum.accumulate(np.where(observed, times, times[..., -1:])[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray((after - before <= limit * (1 + 1e-9)) & observed.any(axis=-1, keepdims=True))
