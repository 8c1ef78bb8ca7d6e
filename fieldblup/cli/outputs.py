"""Finishing and writing what a command produces."""

import math
import shlex
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
import xarray as xr

import fieldblup as fb
from fieldblup.cli.cluster import scheduler
from fieldblup.cli.distribution import numbers
from fieldblup.cli.job import Job
from fieldblup.cli.options import Output
from fieldblup.errors import InputError
from fieldblup.geo.axes import evened, in_map_order, map_dims
from fieldblup.geo.links import with_links
from fieldblup.io import formats, tiles, write
from fieldblup.io.options import Reading, Writing
from fieldblup.labelled.targets.outputs import PREDICTION

_TILE_CELLS = 2**20


def asked(output: Output) -> dict[str, Any]:
    """The options of `Field.predict` that say what is wanted."""
    levels = {"quantiles": numbers(output.quantiles, "--quantiles"), "above": numbers(output.above, "--above")}
    if not all(0 < probability < 1 for probability in levels["quantiles"]):
        raise InputError(f"--quantiles takes probabilities between 0 and 1, not {' '.join(output.quantiles)}.")
    options: dict[str, Any] = {"error": output.error, "include_noise": output.include_noise}
    options |= {} if output.max_distance is None else {"max_distance": output.max_distance}
    return options | {name: each for name, each in levels.items() if each}


def target_sizes(job: Job) -> dict[str, int]:
    points = job.targets.points
    return {str(dim): points.sizes[dim] for name in job.found.along for dim in points[name].dims}


def tile_sizes(job: Job, side: int | None) -> dict[str, int]:
    """Tiles of about a million cells, as nearly square as the targets allow, and with no sliver at the end."""
    spatial = target_sizes(job)
    chunks: dict[str, int] = {}
    for number, (dim, size) in enumerate(sorted(spatial.items(), key=lambda item: item[1])):
        room = _TILE_CELLS / math.prod(chunks.values())
        chunks[dim] = min(size, side or evened(size, round(room ** (1 / (len(spatial) - number)))))
    first = job.found.first
    if first.chunks is None:  # the slices of a lazy input come in chunks already
        for dim in [str(dim) for dim in reversed(first.dims) if dim not in job.found.dims and dim not in spatial]:
            chunks[dim] = evened(first.sizes[dim], max(1, _TILE_CELLS // math.prod(chunks.values())))
    return chunks


def deliver(result: xr.Dataset, job: Job, path: Path, output: Output, arguments: Sequence[str]) -> None:
    """Write the result and its picture."""
    result = with_history(_with_labels(result, job), job.found.dataset.attrs, arguments)
    order = job.found.first.dims
    if any(set(each.dims) - set(order) for each in result.values()) or tuple(
        dim for dim in order if dim in map_dims(result)
    ) != map_dims(result):
        result = in_map_order(result)  # a grid that came as (y, x) keeps its own order, where the format allows it
    if output.float32:
        result = result.assign({name: array.astype("float32") for name, array in result.items()})
    kind = formats.by_suffix(path)
    flags = {"overwrite": output.overwrite, "resume": output.resume, "compress": output.compress}
    with scheduler(output.scheduler) as chosen, ExitStack() as stack:
        if output.plot is not None and not kind.keeps_labels:
            result, chosen = stack.enter_context(tiles.gathered(result, path, Writing(scheduler=chosen))), "sync"
        write(result, path, progress=not output.quiet, scheduler=chosen, **flags)
        if not output.quiet:
            _summarise(result, path, output.error)
        if output.plot is not None:
            stored = stack.enter_context(kind.load().read(path, Reading())) if kind.keeps_labels else result
            fb.plot.map(stored, output.plot, overwrite=output.overwrite)


def _summarise(result: xr.Dataset, path: Path, error: bool) -> None:
    shape = " x ".join(f"{size:,} {dim}" for dim, size in result[PREDICTION.name].sizes.items()) or "one point"
    kind = f"; standard error {result.attrs.get('standard_error_kind')}" * error
    click.echo(f"Wrote {path}: {shape}; solver {result.attrs.get('solver')}{kind}.", err=True)


def _with_labels(result: xr.Dataset, job: Job) -> xr.Dataset:
    """Carry over what belongs to coordinates that did not move, and the names of target points."""
    result = with_links(result, job.found.dataset)
    like = job.targets.like
    if like is not None and job.targets.on_like:
        dims = set(job.targets.points.dims)
        labels = {name: each.variable for name, each in like.coords.items() if each.dims and set(each.dims) <= dims}
        result = result.assign_coords({name: each for name, each in labels.items() if each.dtype.kind in "OUS"})
    return result


def with_history(result: xr.Dataset, earlier: Mapping[object, object], arguments: Sequence[str]) -> xr.Dataset:
    """The result with the command as the first line of its history."""
    command = shlex.join(["fieldblup", *arguments]).encode(errors="backslashreplace").decode()
    lines = [f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command}", str(earlier.get("history", ""))]
    return result.assign_attrs(history="\n".join(filter(None, lines)))
