"""Which gaps of a series are to stay empty."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.labelled.auto.series import time_of
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import Duration, extent


def check_limits(data: xr.DataArray, skip_unobserved: Any = False, max_gap: Any = None) -> None:
    """Refuse bad options, before a model is fitted."""
    if not isinstance(skip_unobserved, bool | np.bool_):
        raise InputError(f"`skip_unobserved` is True or False, not {skip_unobserved!r}. For a mask, use `where`.")
    if max_gap is not None:
        _limit(data, max_gap)


def _limit(data: xr.DataArray, max_gap: Any) -> tuple[xr.DataArray, float]:
    """The times as numbers, and the longest gap in their unit."""
    if (name := time_of(data)) is None or data[name].isnull().any():
        raise InputError(
            "`max_gap` needs times, but the data have no time axis, or NaT on it. In space, use `max_distance`."
        )
    scale, limit = scale_for(name, [data[name]]), extent(max_gap, "`max_gap`")
    if isinstance(limit, Duration) != scale.is_time:
        advice = "with a unit, such as '3D'" if scale.is_time else f"as a number, since {name!r} holds numbers"
        raise InputError(f"Give `max_gap` {advice}; it is {max_gap!r}.")
    return xr.DataArray(scale.positions(data[name].variable), dims=data[name].dims), float(limit)


def fillable(
    data: xr.DataArray, names: Collection[str], skip_unobserved: bool = False, max_gap: Any = None
) -> xr.DataArray | None:
    """The cells that are observed or may be filled, for a model along some coordinates. None stands for all."""
    check_limits(data, skip_unobserved, max_gap)
    observed = data.notnull().reset_coords(drop=True).drop_attrs()
    if max_gap is not None:
        return _in_short_gaps(observed, *_limit(data, max_gap))
    if not skip_unobserved:
        return None
    time, core = time_of(data), {dim for name in names for dim in data[name].dims}
    if not (slices := data[time].dims if time else [dim for dim in data.dims if dim not in core]):
        raise InputError("`skip_unobserved` would skip every gap, since the data are a single slice. Use `where`.")
    return observed.any(slices).compute()


def _in_short_gaps(observed: xr.DataArray, times: xr.DataArray, limit: float) -> xr.DataArray:
    (dim,), order = times.dims, np.argsort(times.values, kind="stable")
    ascending = bool((np.diff(order) > 0).all())
    ordered, at = (observed if ascending else observed.isel({dim: order})).transpose(..., dim), times.values[order]
    if ordered.chunks is None:
        found = _short(ordered.values, at, limit)
    else:
        import dask.array

        reach = int((np.searchsorted(at, at + limit, "right") - np.arange(len(at))).max()) + 1
        depth = {ordered.ndim - 1: min(reach, len(at) - 1)}
        every = dask.array.broadcast_to(dask.array.from_array(at, ordered.chunks[-1:]), ordered.shape, ordered.chunks)
        short = partial(_short, limit=limit)
        found = dask.array.map_overlap(
            short, ordered.data, every, depth=depth, boundary="none", meta=np.array((), bool)
        )
    mask = ordered.copy(data=found).transpose(*observed.dims)
    return mask if ascending else mask.isel({dim: np.argsort(order)})


def _short(observed: Array, times: Array, limit: float) -> Array:
    """A gap lasts from the value before it to the value after it, or to the end of the record, as in xarray."""
    before = np.maximum.accumulate(np.where(observed, times, times[..., :1]), axis=-1)
    after = np.minimum.accumulate(np.where(observed, times, times[..., -1:])[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray((after - before <= limit * (1 + 1e-9)) & observed.any(axis=-1, keepdims=True))
