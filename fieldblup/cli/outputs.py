"""Finishing and writing what a command produces."""

import math
import shlex
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import click
import xarray as xr

import fieldblup as fb
from fieldblup.cli.cluster import scheduler
from fieldblup.cli.job import Job
from fieldblup.cli.options import Delivery
from fieldblup.geo.axes import evened, in_map_order, map_dims
from fieldblup.geo.links import with_links
from fieldblup.io import formats, tiles, write
from fieldblup.io.drivers.regions import write_regions
from fieldblup.io.options import Reading, Writing
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR
from fieldblup.labelled.targets.placed import PlacedTargets
from fieldblup.labelled.tasks.regions import REGION

_TILE_CELLS = 2**20
"""A tile's outputs then take 8 MB each, and its work outweighs Dask's cost for a task."""


def tile_sizes(targets: PlacedTargets, side: int | None) -> dict[Hashable, int]:
    """Tiles of about a million cells, as nearly square as the targets allow, and with no sliver at the end."""
    sizes = targets.positions.data.sizes
    chunks: dict[Hashable, int] = {}
    for dim in sorted(sizes, key=sizes.__getitem__):
        room = _TILE_CELLS / math.prod(chunks.values())
        square_side = round(room ** (1 / (len(sizes) - len(chunks))))
        chunks[dim] = min(sizes[dim], side or evened(sizes[dim], square_side))
    data = targets.frame.data
    if data.chunks is None:  # the slices of a lazy input come in chunks already
        batch = [dim for dim in reversed(data.dims) if dim not in targets.frame.dims and dim not in sizes]
        for dim in batch:
            chunks[dim] = evened(data.sizes[dim], max(1, _TILE_CELLS // math.prod(chunks.values())))
    return chunks


def deliver(result: xr.Dataset, job: Job, path: Path, delivery: Delivery, words: Sequence[str]) -> None:
    """Write the result and its picture."""
    dataset = job.observed.dataset
    labels = {name: result[name].variable for name in job.labels if name in result.coords and name not in result.dims}
    result = result.drop_vars(labels).assign_coords(labels)  # so that in a table they follow the other coordinates
    result = with_history(with_links(result, dataset), dataset.attrs, words)
    if not _is_in_map_order(result, job.observed.first.dims):
        result = in_map_order(result)
    if delivery.float32:
        result = _in_single_precision(result)
    kind = formats.by_suffix(path)
    with scheduler(delivery.scheduler) as chosen, ExitStack() as stack:
        if delivery.plot is not None and not kind.keeps_labels:
            result = stack.enter_context(tiles.gathered(result, path, Writing(scheduler=chosen)))
            chosen = "sync"
        write(
            result,
            path,
            progress=not delivery.quiet,
            scheduler=chosen,
            overwrite=delivery.overwrite,
            resume=delivery.resume,
            compress=delivery.compress,
        )
        if not delivery.quiet:
            shape = " x ".join(f"{size:,} {dim}" for dim, size in result[PREDICTION.name].sizes.items())
            _summarise(result, path, shape or "one point")
        if delivery.plot is not None:
            stored = stack.enter_context(kind.load().read(path, Reading())) if kind.keeps_labels else result
            fb.plot.map(stored, delivery.plot, overwrite=delivery.overwrite)


def deliver_regions(result: xr.Dataset, path: Path, delivery: Delivery, words: Sequence[str]) -> None:
    """Write a row for each region and slice."""
    result = with_history(result, {}, words)
    if delivery.float32:
        result = _in_single_precision(result)
    write_regions(result, path, Writing(delivery.overwrite))
    if not delivery.quiet:
        _summarise(result, path, f"{result.sizes[REGION]:,} regions")


def _is_in_map_order(result: xr.Dataset, input_dims: Sequence[Hashable]) -> bool:
    """A grid that came as (y, x) keeps its own order, wherever its other dimensions stand."""
    has_new_dims = any(set(array.dims) - set(input_dims) for array in result.values())
    return not has_new_dims and tuple(dim for dim in input_dims if dim in map_dims(result)) == map_dims(result)


def _in_single_precision(result: xr.Dataset) -> xr.Dataset:
    return result.assign({name: array.variable.astype("float32") for name, array in result.items()})


def _summarise(result: xr.Dataset, path: Path, shape: str) -> None:
    parts = [shape, f"solver {result.attrs.get('solver')}"]
    if STANDARD_ERROR.name in result:
        parts.append(f"standard error {result.attrs.get('standard_error_kind')}")
    click.echo(f"Wrote {path}: {'; '.join(parts)}.", err=True)


def with_history(result: xr.Dataset, earlier: Mapping[Hashable, object], words: Sequence[str]) -> xr.Dataset:
    """The result with the command as the first line of its history."""
    command = shlex.join(["fieldblup", *words]).encode(errors="backslashreplace").decode()
    lines = [f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command}", str(earlier.get("history", ""))]
    return result.assign_attrs(history="\n".join(filter(None, lines)))
