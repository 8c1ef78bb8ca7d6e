"""A lazy result for a long series: one task for each window of time, which reads only that window's steps."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from fieldblup.kriging.series.kernel import SeriesKernel
from fieldblup.kriging.series.windows import ANCHORS, MARGIN, anchors, time_windows
from fieldblup.kriging.solvers.series import STEPS, is_small
from fieldblup.kriging.solvers.series_in_windows import SeriesInWindows
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.options import Chunks, Predicting
from fieldblup.labelled.targets.placed import with_notes
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import Duration
from fieldblup.model.specification import Specification

Ask = Callable[[Field, Predicting], xr.Dataset]

_AT_ONCE = 2**24
"""The cells of the windows that a process works on at one time, unless a single one has more."""

NOTE = (
    f"The series is read in windows of time, with {MARGIN} more steps on each side and {ANCHORS} from all over the "
    "record. They do not depend on the chunks."
)


class _Shared(NamedTuple):
    """What all windows have in common."""

    ask: Ask
    model: Specification
    dim: Hashable
    anchors: xr.DataArray
    """The steps from all over the record."""


class _Window(NamedTuple):
    """How the steps of one window are put together."""

    earlier: Array
    later: Array
    """The anchors before and after its own stretch of time."""
    core: slice
    """The steps among all these that it answers for."""


def answered(field: Field, ask: Ask, options: Predicting, moved: Collection[str] = ()) -> xr.Dataset:
    """`ask(field, options)`, by windows if the result is lazy and time is not among what has `moved`."""
    layout = field._layout
    is_lazy = layout.is_lazy or options.chunks is not None
    time = _streamed_along(layout) if is_lazy else None
    reaches_other_windows = isinstance(options.max_distance, Duration)
    if time is None or time in moved or reaches_other_windows or (moved and layout.covariates):
        return ask(field, options)
    (dim,) = layout.template[time].dims
    result = _by_windows(layout, dim, ask, replace(options, chunks=None))
    result = with_notes(result, [*SeriesInWindows.notes, NOTE])
    return result if options.chunks is None else result.chunk(_across(options.chunks, result, dim))


def _by_windows(layout: Layout, dim: Hashable, ask: Ask, options: Predicting) -> xr.Dataset:
    import dask.array
    from dask.delayed import delayed

    data = layout.template
    count = data.sizes[dim]
    model = layout.model.replace(transform=layout.transform) if layout.model.transform else layout.model
    windows = time_windows(count, STEPS)
    anchor_steps = anchors(count) if len(windows) > 1 else np.arange(0)
    anchor_values = data.isel({dim: anchor_steps}).compute()  # once, or every chunk that holds one would stay in memory
    shared = delayed(_Shared(ask, model, dim, anchor_values), pure=True, traverse=False)

    result = _blank_result(layout, dim, ask, options)
    pieces: dict[Hashable, list[dask.array.Array]] = {name: [] for name in result.data_vars}
    for core, steps in windows:
        near = slice(max(core.start - MARGIN, 0), min(core.stop + MARGIN, count))
        window = _Window(
            earlier=np.flatnonzero(anchor_steps < near.start),
            later=np.flatnonzero(anchor_steps >= near.stop),
            core=slice(*np.searchsorted(steps, [core.start, core.stop]).tolist()),
        )
        task = delayed(_answer_window, pure=True)(shared, data.isel({dim: near}), window, _at(options, dim, core))
        for name, array in result.data_vars.items():
            sizes = {**array.sizes, dim: core.stop - core.start}
            pieces[name].append(dask.array.from_delayed(task[name], list(sizes.values()), array.dtype))
    for name, array in result.data_vars.items():
        result[name] = array.copy(data=dask.array.concatenate(pieces[name], array.get_axis_num(dim)))
    return result


def _blank_result(layout: Layout, dim: Hashable, ask: Ask, options: Predicting) -> xr.Dataset:
    """The labels and the metadata of the whole result, from a lazy one for two steps."""
    data = layout.template
    first = slice(0, 2)
    blank = ask(_field(layout.model, data.isel({dim: first}).chunk()), Predicting.among(_at(options, dim, first)))
    blank = blank.isel({dim: np.zeros(data.sizes[dim], dtype=int)})
    in_time = {name: coord for name, coord in data.coords.variables.items() if dim in coord.dims}
    return blank.assign_coords({name: coord for name, coord in in_time.items() if name in blank.coords})


def _streamed_along(layout: Layout) -> str | None:
    """The time of a series that would be solved in windows, if it lies in order along a dimension of its own."""
    problem = layout.problem
    kernel = SeriesKernel.of(problem.kernel)
    if kernel is None or layout.variables or problem.search or problem.solver not in ("auto", SeriesInWindows.name):
        return None
    if list(layout.channels) != [()] or any(layout.supports.values()) or not isinstance(layout.model.noise, float):
        return None
    if not kernel.nugget + layout.first_noise[0] or layout.template[kernel.time].ndim != 1:
        return None
    sites = layout.sites[0]
    times = sites[kernel.time].at
    places = sites.select(kernel.space).size
    if times.size * places != sites.size or is_small(times.size, places):
        return None
    steps = np.diff(times.ravel())
    in_order = len(steps) and ((steps > 0).all() or (steps < 0).all())
    return kernel.time if in_order else None


def _at(options: Predicting, dim: Hashable, steps: slice) -> dict[str, object]:
    """The options at some steps. They are a plain mapping, in which Dask finds the lazy arrays."""
    values = {name: getattr(options, name) for name in options.given}
    return {name: value.isel({dim: steps}) if _lies_along(value, dim) else value for name, value in values.items()}


def _lies_along(value: object, dim: Hashable) -> bool:
    return isinstance(value, xr.DataArray) and dim in value.dims


def _across(chunks: Chunks, result: xr.Dataset, dim: Hashable) -> Mapping[Hashable, int | str | tuple[int, ...]]:
    """The chunks that were asked for, with the windows along time unless that was given."""
    return chunks if isinstance(chunks, Mapping) else dict.fromkeys(set(result.prediction.dims) - {dim}, chunks)


def _field(model: Specification, data: xr.DataArray) -> Field:
    return Field(Layout(model, {(): data}, {}, solver=SeriesInWindows.name))


@cache
def _turns(windows: int) -> threading.Semaphore:
    """Keeps the memory from growing with Dask's threads."""
    return threading.Semaphore(max(windows, 1))


def _answer_window(
    shared: _Shared, near: xr.DataArray, window: _Window, for_core: Mapping[str, object]
) -> dict[Hashable, Array]:
    """The outputs at the core of a window, for which alone the options are given."""
    dim = shared.dim
    core = window.core
    parts = [shared.anchors.isel({dim: window.earlier}), near, shared.anchors.isel({dim: window.later})]
    data = xr.concat(parts, dim, coords="minimal", compat="override", join="override")
    steps = np.arange(data.sizes[dim])
    nearest_in_core = (steps - core.start).clip(0, core.stop - core.start - 1)
    options = Predicting.among({name: _padded(value, dim, nearest_in_core) for name, value in for_core.items()})

    in_core = xr.DataArray((steps >= core.start) & (steps < core.stop), dims=[dim])
    if options.where is None:
        options = replace(options, where=in_core)
    elif isinstance(options.where, xr.DataArray):
        options = replace(options, where=options.where & in_core)
    with _turns(_AT_ONCE * data.sizes[dim] // (STEPS * data.size)):
        result = shared.ask(_field(shared.model, data), options).isel({dim: core})
        return {name: array.values.copy() for name, array in result.data_vars.items()}  # a view would keep the margins


def _padded(value: object, dim: Hashable, steps: Array) -> object:
    if not isinstance(value, xr.DataArray) or dim not in value.dims:
        return value
    in_time = [name for name, coord in value.coords.items() if dim in coord.dims]
    return value.drop_vars(in_time).isel({dim: steps})
