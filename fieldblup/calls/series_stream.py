"""A lazy result for a long series: one task for each window of time, which reads only that window's steps."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.kriging.series.kernel import SeriesKernel
from fieldblup.kriging.series.windows import ANCHORS, MARGIN, anchors, time_windows
from fieldblup.kriging.solvers.series import STEPS, is_small
from fieldblup.kriging.solvers.series_in_windows import SeriesInWindows
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.model.specification import Specification

Ask = Callable[..., xr.Dataset]
"""Takes a field and the options of `Field.predict`."""

_AT_ONCE = 2**24
"""The cells of the windows that a process works on at one time, unless a single one has more."""

NOTE = (
    f"The series is read in windows of time, with {MARGIN} more steps on each side and {ANCHORS} from all over the "
    "record. They do not depend on the chunks."
)


def answered(field: Field, ask: Ask, options: Mapping[str, Any], moved: Any = ()) -> xr.Dataset:
    """`ask(field, **options)`, by windows if the result is lazy and time is not among what has `moved`."""
    layout, chunks = field._layout, options.get("chunks")
    time = _streamed_along(layout) if layout.is_lazy or chunks is not None else None
    in_time = not isinstance(options.get("max_distance"), Real | None)  # which may reach beyond a window
    if time is None or time in moved or in_time or (moved and layout.covariates):
        return ask(field, **options)
    import dask.array
    from dask.delayed import delayed

    data, (dim,) = layout.template, layout.template[time].dims
    model = layout.model.replace(transform=layout.transform) if layout.model.transform else layout.model
    options = {name: one for name, one in options.items() if name != "chunks"}
    windows = time_windows(data.sizes[dim], STEPS)
    shared = anchors(data.sizes[dim]) if len(windows) > 1 else np.arange(0)
    anchored = data.isel({dim: shared}).compute()  # once, or every chunk that holds one would stay in memory
    first = data.isel({dim: slice(0, 2)}).chunk()
    blank = ask(_field(layout.model, first), **{name: _at(one, dim, slice(0, 2)) for name, one in options.items()})
    blank = blank.isel({dim: np.zeros(data.sizes[dim], dtype=int)})
    blank = blank.assign_coords(
        {name: one.variable for name, one in data.coords.items() if dim in one.dims and name in blank.coords}
    )
    pieces: dict[Hashable, list[Any]] = {name: [] for name in blank.data_vars}
    constant = delayed((ask, model, anchored), pure=True, traverse=False)
    for core, steps in windows:
        near = slice(max(core.start - MARGIN, 0), min(core.stop + MARGIN, data.sizes[dim]))
        own = {name: _at(one, dim, core) for name, one in options.items()}
        far = np.flatnonzero((shared < near.start) | (shared >= near.stop))
        inside = slice(*np.searchsorted(steps, [core.start, core.stop]).tolist())
        places = dim, far, int((shared < near.start).sum()), inside
        task = delayed(_window, pure=True)(constant, data.isel({dim: near}), places, own)
        for name, array in blank.data_vars.items():
            shape = [core.stop - core.start if one == dim else size for one, size in array.sizes.items()]
            pieces[name].append(dask.array.from_delayed(task[name], shape, array.dtype))
    for name, array in blank.data_vars.items():
        blank[name] = array.copy(data=dask.array.concatenate(pieces[name], array.get_axis_num(dim)))
    blank.attrs["notes"] = "\n".join([*blank.attrs.get("notes", "").splitlines(), *SeriesInWindows.notes, NOTE])
    return blank if chunks is None else blank.chunk(_across(chunks, blank, dim))


def _streamed_along(layout: Layout) -> str | None:
    """The time of a series that would be solved in windows, if it lies in order along a dimension of its own."""
    problem, kernel = layout.problem, SeriesKernel.of(layout.problem.kernel)
    if kernel is None or layout.variables or problem.search or problem.solver not in ("auto", SeriesInWindows.name):
        return None
    noise, sites = layout.plain_noise[0], layout.sites[0]
    if list(layout.channels) != [()] or any(layout.supports.values()) or not isinstance(layout.model.noise, float):
        return None
    times, places = sites[kernel.time].at, sites.select(kernel.space).size
    if not kernel.nugget + noise or layout.template[kernel.time].ndim != 1 or times.size * places != sites.size:
        return None
    steps = np.diff(times.ravel())
    in_order = len(steps) and ((steps > 0).all() or (steps < 0).all())
    return kernel.time if in_order and not is_small(times.size, places) else None


def _at(option: Any, dim: Hashable, steps: slice) -> Any:
    return option.isel({dim: steps}) if isinstance(option, xr.DataArray) and dim in option.dims else option


def _across(chunks: Any, result: xr.Dataset, dim: Hashable) -> dict[Hashable, Any]:
    """The chunks that were asked for, with the windows along time unless that was given."""
    given = chunks if isinstance(chunks, Mapping) else dict.fromkeys(set(result.prediction.dims) - {dim}, chunks)
    return dict(given)


def _field(model: Specification, data: xr.DataArray) -> Field:
    return Field(Layout(model, {(): data}, {}, solver=SeriesInWindows.name))


@cache
def _turns(windows: int) -> threading.Semaphore:
    """Keeps the memory from growing with Dask's threads."""
    return threading.Semaphore(max(windows, 1))


def _window(
    constant: tuple[Ask, Specification, xr.DataArray], near: xr.DataArray, places: Any, options: Mapping[str, Any]
) -> dict[Hashable, Any]:
    """The outputs at the core of a window. The `options` are given for the core alone."""
    (ask, model, anchored), (dim, far, earlier, inside) = constant, places
    parts = [anchored.isel({dim: far[:earlier]}), near, anchored.isel({dim: far[earlier:]})]
    data = xr.concat(parts, dim, coords="minimal", compat="override", join="override")
    steps = np.arange(data.sizes[dim])
    padded = (steps - inside.start).clip(0, inside.stop - inside.start - 1)
    options = {name: _padded(one, dim, padded) for name, one in options.items()}
    core = xr.DataArray((steps >= inside.start) & (steps < inside.stop), dims=[dim])
    where = options.get("where")
    where = core if where is None else where & core if isinstance(where, xr.DataArray) else where
    with _turns(_AT_ONCE * data.sizes[dim] // (STEPS * data.size)):
        result = ask(_field(model, data), **options | {"where": where}).isel({dim: inside})
        return {name: array.values.copy() for name, array in result.data_vars.items()}  # a view would keep the margins


def _padded(option: Any, dim: Hashable, steps: Any) -> Any:
    if not isinstance(option, xr.DataArray) or dim not in option.dims:
        return option
    return option.drop_vars([name for name, one in option.coords.items() if dim in one.dims]).isel({dim: steps})
