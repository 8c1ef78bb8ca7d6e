"""Computing a lazy result tile by tile, in bounded memory, on any of Dask's schedulers."""

import itertools
import math
import multiprocessing
import os
import sys
import tempfile
import threading
from collections import ChainMap
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array
import dask.multiprocessing
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key
from dask.utils import ensure_dict
from threadpoolctl import threadpool_limits

from fieldblup import progress
from fieldblup.errors import InputError
from fieldblup.io.options import Scheduler, Writing

_ROUND_BYTES = 2**28
"""Memory for the tiles that have come back to this process and wait to be written."""
_PROGRESS_STEPS = 50
"""The rounds into which a long job is cut, so that its progress bar moves."""

_Graph = Mapping[Key, object]


@dataclass(frozen=True)
class Tile:
    """One chunk of the variables that share their dimensions and chunks."""

    number: int
    names: tuple[Hashable, ...]
    index: tuple[int, ...]
    region: tuple[slice, ...]

    @property
    def size(self) -> int:
        """The number of values in all its variables."""
        return len(self.names) * math.prod(int(part.stop - part.start) for part in self.region)


def lazy_names(dataset: xr.Dataset) -> list[Hashable]:
    """The variables, coordinates included, that are not computed yet."""
    return [name for name, variable in dataset.variables.items() if variable.chunks is not None]


def tiles_of(dataset: xr.Dataset) -> list[Tile]:
    """The tiles of a dataset's lazy variables, in storage order."""
    groups: dict[tuple[tuple[Hashable, ...], tuple[tuple[int, ...], ...]], list[Hashable]] = {}
    for name in lazy_names(dataset):
        variable = dataset.variables[name]
        groups.setdefault((variable.dims, variable.chunks or ()), []).append(name)
    tiles: list[Tile] = []
    for (_, chunks), names in groups.items():
        edges = [[0, *itertools.accumulate(sizes)] for sizes in chunks]
        for index in np.ndindex(*map(len, chunks)):
            region = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index, strict=True))
            tiles.append(Tile(len(tiles), tuple(names), index, region))
    return tiles


def stream(dataset: xr.Dataset, options: Writing) -> Generator[tuple[Tile, list[np.ndarray]]]:
    """Each tile with its values, in order, for a format that only one process can write."""
    tiles = tiles_of(dataset)
    keys = [_keys(dataset, tile) for tile in tiles]
    tile_bytes = 8 * max((tile.size for tile in tiles), default=1)
    values = _compute(_graph(dataset), keys, _ROUND_BYTES // max(tile_bytes, 1), options)
    for number, arrays in enumerate(values):
        yield tiles[number], arrays


@contextmanager
def gathered(dataset: xr.Dataset, output: Path, options: Writing) -> Iterator[xr.Dataset]:
    """The same tiles, computed once and kept in a scratch folder beside the output, for a result that is used twice."""
    with tempfile.TemporaryDirectory(".partial", f"{output.name}.", output.parent) as folder:
        with closing(stream(dataset, options)) as computed:
            for tile, arrays in computed:
                for name, values in zip(tile.names, arrays, strict=True):
                    np.save(_scratch(folder, dataset.variables[name].data.name, tile.index), values)
        kept = dataset.copy()
        for name in lazy_names(dataset):
            data = dataset.variables[name].data
            load = partial(_load, folder, data.name)
            kept.variables[name].data = dask.array.map_blocks(
                load, chunks=data.chunks, dtype=data.dtype, meta=data._meta
            )
        yield kept


def _scratch(folder: str, array: str, index: Sequence[int]) -> Path:
    return Path(folder, f"{tokenize(array, tuple(index))}.npy")


def _load(folder: str, array: str, block_id: Sequence[int] = ()) -> np.ndarray:
    values: np.ndarray = np.load(_scratch(folder, array, block_id))
    return values


def distribute(dataset: xr.Dataset, tiles: Sequence[Tile], store: Callable[..., None], options: Writing) -> None:
    """Call `store(tile, *values)` for each tile, on the worker that computed it."""
    graph = _graph(dataset)
    name = f"store-tile-{os.urandom(8).hex()}"
    for tile in tiles:
        key = (name, tile.number)
        graph[key] = Task(key, partial(store, tile), *map(TaskRef, _keys(dataset, tile)))
    for _ in _compute(graph, [[(name, tile.number)] for tile in tiles], len(tiles), options):
        pass


def _keys(dataset: xr.Dataset, tile: Tile) -> list[Key]:
    return [(dataset.variables[name].data.name, *tile.index) for name in tile.names]


def _graph(dataset: xr.Dataset) -> dict[Key, object]:
    """The tasks as they stand: fusing them would repeat in each tile the work that a row of tiles shares."""
    graphs = [dataset.variables[name].data.dask for name in lazy_names(dataset)]
    return dict(ensure_dict(HighLevelGraph.merge(*graphs)))


@dataclass(frozen=True)
class _Runner:
    """What differs between a local scheduler, which returns values, and a cluster, which returns futures."""

    workers: int
    submit: Callable[[_Graph, list[Key]], Sequence[object]]
    """Starts the tasks of these keys, and returns their values or futures."""
    fetch: Callable[[list[object]], list[np.ndarray]] = lambda values: list(map(np.asarray, values))
    """The values of what `submit` returned."""
    as_task: Callable[[Key, object], object] = DataNode
    """What stands in a later graph for a key that `submit` has returned."""


def _dask_get(choice: Scheduler) -> Any:
    """Dask's function that runs a graph on a scheduler.

    Dask's own search imports `distributed`, which is slow. There is no client if nobody has imported it.
    """
    choice = choice or dask.config.get("scheduler", None)
    if not choice and "distributed" not in sys.modules:
        choice = "threads"
    if isinstance(choice, str) and choice in dask.base.named_schedulers:
        return dask.base.named_schedulers[choice]
    try:
        return dask.base.get_scheduler(scheduler=choice, cls=dask.array.Array)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot use the scheduler {choice!r}: {error}") from error


def start_worker() -> None:
    """Give a worker process one BLAS thread, since the tiles fill the cores, and end it when its parent ends."""
    threadpool_limits(1)
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)


@contextmanager
def _runner(choice: Scheduler, tiles: int) -> Iterator[_Runner]:
    get = _dask_get(choice)
    client = getattr(get, "__self__", None)
    if client is not None:
        threads = max(1, sum(client.nthreads().values()))
        yield _Runner(threads, partial(get, sync=False), client.gather, lambda key, future: future)
        return
    workers = min(tiles, dask.config.get("num_workers", None) or CPU_COUNT)
    with ExitStack() as stack:
        if get is dask.multiprocessing.get:
            pool = ProcessPoolExecutor(workers, dask.multiprocessing.get_context(), start_worker)
            stack.callback(pool.shutdown, cancel_futures=True)
            get = partial(get, pool=pool, chunksize=1)
        elif workers > 1 and get is not dask.local.get_sync:
            stack.enter_context(threadpool_limits(max(1, CPU_COUNT // workers)))
        yield _Runner(workers, get)


def _compute(graph: _Graph, tiles: list[list[Key]], at_most: int, options: Writing) -> Iterator[list[np.ndarray]]:
    """The values of each tile's keys, computed in rounds of `at_most` tiles, or one a worker if that is more.

    What a later round needs too, such as the fitted state, is computed and sent once, and kept until then.
    """
    if not tiles:
        return
    with _runner(options.scheduler, len(tiles)) as runner, progress.step("Writing", len(tiles), "tile") as advance:
        rounds = _rounds(tiles, at_most, runner.workers)
        last_use = {key: number for number, batch in enumerate(rounds) for key in _needed_for(batch, graph)}
        kept: dict[Key, object] = {}
        for number, batch in enumerate(rounds):
            tasks = _needed_for(batch, ChainMap(kept, graph))  # type: ignore[arg-type]
            needed_later = [key for key in tasks if last_use[key] > number and key not in kept]
            keys = list(dict.fromkeys(itertools.chain(*batch, needed_later)))
            results = dict(zip(keys, runner.submit(tasks, keys), strict=True))
            kept = {key: task for key, task in kept.items() if last_use[key] > number}
            kept |= {key: runner.as_task(key, results[key]) for key in needed_later}
            for tile in batch:
                yield runner.fetch([results[key] for key in tile])
                advance()
            del results, tasks  # or two rounds would be in memory at once


def _rounds(tiles: list[list[Key]], at_most: int, workers: int) -> list[list[list[Key]]]:
    """A round has the same number of tiles for each worker, and several, since all wait for the last at its end."""
    size = min(at_most, max(4 * workers, len(tiles) // _PROGRESS_STEPS))
    size = workers * max(1, size // workers)
    return [tiles[start : start + size] for start in range(0, len(tiles), size)]


def _needed_for(tiles: list[list[Key]], graph: _Graph) -> dict[Key, object]:
    tasks: dict[Key, object] = cull(graph, tiles)[0]
    return tasks
