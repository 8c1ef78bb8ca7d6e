"""The Dask graph of a lazy result: one task per tile, and the fitted state once.

Dask is imported on first use, since it would double the time that importing fieldblup takes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.kriging.stack import Problem, Stack
from fieldblup.labelled.inputs.channels import EagerOrLazy
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.reader import Reader
from fieldblup.labelled.targets.answers import Answerer, Role
from fieldblup.labelled.targets.outputs import Output
from fieldblup.labelled.targets.request import Request
from fieldblup.linalg.arrays import Array
from fieldblup.model import storage

if TYPE_CHECKING:
    import dask.array as da
    from dask.typing import Key

CHUNK_CELLS = 2**22
"""The cells in a chunk whose size is left to us. One output of such a chunk takes 32 MiB."""

ChunkGrid: TypeAlias = tuple[tuple[int, ...], ...]
"""For each dimension, the size of every chunk along it."""
ChunkSize: TypeAlias = int | Literal["auto"] | tuple[int, ...]
"""The chunks along one dimension, as Dask takes them. The size -1 stands for the whole dimension."""


class LazyStacks(NamedTuple):
    """The conditioned slices of a batch, as the first step of a graph."""

    array: da.Array
    """Each of its chunks is a `Stack`."""
    chunks: ChunkGrid
    """The chunks of the batch that those hold."""


@dataclass(frozen=True, eq=False)
class _Readers:
    """The readers of all channels as one object, since Dask would search a list for keys."""

    readers: Sequence[Reader]


class _PartOfStack(NamedTuple):
    """Where the slices of a tile lie, along one dimension of the batch."""

    chunk: int
    """The number of the chunk whose `Stack` holds them."""
    size: int
    """The size of that chunk."""
    start: int
    stop: int


def lazy_stacks(layout: Layout, stack: Stack | None) -> LazyStacks:
    """The one `stack` of data that are in memory, or else a task that conditions each chunk of the batch."""
    name = f"condition-{_token_of(layout)}"
    layer: dict[Key, object] = {}
    inputs: list[da.Array] = []
    if stack is not None:
        chunks: ChunkGrid = tuple((size,) for size in layout.batch_shape)
        layer[name, *(0 for _ in chunks)] = stack
    else:
        chunks = _batch_chunks(layout)
        inputs = [_chunked(array, chunks) for arrays in layout.arrays for array in arrays]
        layer[f"{name}-problem"] = layout.problem
        layer[f"{name}-readers"] = _Readers(layout.readers)
        for index in np.ndindex(*map(len, chunks)):
            corner = [sum(sizes[:k]) for sizes, k in zip(chunks, index, strict=True)]
            blocks = [_block_key(array, index) for array in inputs]
            layer[name, *index] = (partial(_condition, corner), f"{name}-problem", f"{name}-readers", *blocks)
    one_cell_each = tuple((1,) * len(sizes) for sizes in chunks)
    return LazyStacks(_array(name, layer, inputs, one_cell_each, object), chunks)


def _token_of(layout: Layout) -> str:
    """A token of all that the conditioned slices depend on. Equal jobs get equal tokens, so one can be resumed."""
    from dask.base import tokenize

    problem = layout.problem
    model = storage.identity(layout.model)
    positions = [sites.arrays for sites in layout.sites]
    factors = [reader.factor for reader in layout.readers]
    solving = (problem.solver, problem.search, problem.targets, problem.calibration)
    return tokenize(model, layout.arrays, positions, factors, problem.intervals, problem.trend.offsets, solving)


def _batch_chunks(layout: Layout) -> ChunkGrid:
    """Along each dimension of the batch, the chunks of the first lazy array that varies along it."""
    lazy = [array for arrays in layout.arrays for array in arrays if not isinstance(array, np.ndarray)]
    chunks = []
    for axis, size in enumerate(layout.batch_shape):
        varying = [array for array in lazy if array.shape[axis] > 1]
        chunks.append(varying[0].chunks[axis] if varying else (size,))
    return tuple(chunks)


def _condition(corner: Sequence[int], problem: Problem, readers: _Readers, *blocks: Array) -> Stack:
    """The task that conditions a chunk of the batch. `blocks` are the arrays of each channel in turn."""
    remaining = iter(blocks)
    readings = []
    for reader in readers.readers:
        arrays = list(itertools.islice(remaining, reader.count))
        readings.append(reader(arrays, corner))
    return Stack(problem, readings)


def lazy_outputs(stacks: LazyStacks, request: Request, wanted: object) -> dict[str, da.Array]:
    """The request's outputs by name, in the `wanted` chunks. One task computes all of them for a tile."""
    from dask.base import tokenize

    chunks = _output_chunks(request, stacks.chunks, wanted)
    inputs = {role: _chunked(array, chunks) for role, array in request.arrays.items()}
    input_names = [(role, array.name) for role, array in inputs.items()]
    token = tokenize(stacks.array.name, request.answerer, chunks, input_names)
    name = f"tile-{token}"

    parts_by_axis = [_parts_of_stacks(held, cut) for held, cut in zip(stacks.chunks, chunks, strict=False)]
    layer: dict[Key, object] = {}
    for index in np.ndindex(*map(len, chunks)):
        parts = [along_axis[k] for along_axis, k in zip(parts_by_axis, index, strict=False)]
        stack = (stacks.array.name, *(part.chunk for part in parts))
        blocks = [_block_key(array, index) for array in inputs.values()]
        layer[name, *index] = (partial(_tile, request.answerer, tuple(inputs), parts), stack, *blocks)
    tiles = _array(name, layer, [stacks.array, *inputs.values()], chunks)
    return {output.name: _picked(tiles, output, f"{output.name}-{token}") for output in request.answerer.outputs}


def _parts_of_stacks(stack_sizes: Sequence[int], tile_sizes: Sequence[int]) -> list[_PartOfStack]:
    """The place of each tile along one dimension of the batch. No tile reaches into two stacks."""
    stack_starts = np.cumsum([0, *stack_sizes])
    tile_starts = np.cumsum([0, *tile_sizes[:-1]])
    holders = np.searchsorted(stack_starts, tile_starts, side="right") - 1
    offsets = tile_starts - stack_starts[holders]
    return [
        _PartOfStack(holder, stack_sizes[holder], offset, offset + size)
        for holder, offset, size in zip(holders.tolist(), offsets.tolist(), tile_sizes, strict=True)
    ]


def _tile(
    targets: Answerer, roles: Sequence[Role], parts: Sequence[_PartOfStack], stack: Stack, *blocks: Array
) -> dict[str, Array]:
    """The task that computes all outputs of a tile."""
    all_slices = np.arange(stack.size).reshape([part.size for part in parts])
    slices = np.asarray(all_slices[tuple(slice(part.start, part.stop) for part in parts)])
    return targets.answer(stack, slices, dict(zip(roles, blocks, strict=True)))


def _picked(tiles: da.Array, output: Output, name: str) -> da.Array:
    """One output, taken from every tile. A dimension of its own is a single chunk."""
    first_chunk = (0,) * len(output.shape)
    layer: dict[Key, object] = {}
    for index in np.ndindex(*tiles.numblocks):
        layer[name, *index, *first_chunk] = (itemgetter(output.name), (tiles.name, *index))
    further_chunks = [(size,) for size in output.shape]
    return _array(name, layer, [tiles], (*tiles.chunks, *further_chunks))


def _array(
    name: str, layer: Mapping[Key, object], inputs: Sequence[Any], chunks: ChunkGrid, dtype: type = float
) -> da.Array:
    """The array whose chunks a layer of tasks makes. `inputs` are Dask arrays, which its own annotations reject."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(name, layer, inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _chunked(array: EagerOrLazy, chunks: ChunkGrid) -> da.Array:
    """An array with these chunks along its first dimensions. It is whole along the rest, and where it broadcasts."""
    import dask.array as da

    sizes = tuple(chunks[axis] if axis < len(chunks) and size > 1 else -1 for axis, size in enumerate(array.shape))
    chunked: da.Array = array.rechunk(sizes) if isinstance(array, da.Array) else da.from_array(array, sizes)
    return chunked


def _block_key(array: da.Array, index: Sequence[int]) -> Key:
    """The key of the block that goes with a chunk, of an array that `_chunked` made."""
    block = [index[axis] if count > 1 else 0 for axis, count in enumerate(array.numblocks)]
    return (array.name, *block)


def wanted_chunks(request: Request, wanted: object) -> dict[Hashable, ChunkSize]:
    """The sizes that the option `chunks` asks for, by dimension. What it does not set follows the target's chunks."""
    given = _by_dimension(request, wanted)
    unknown = [dim for dim in given if dim not in request.result_dims]
    if unknown:
        raise InputError(
            f"`chunks` names {listed(unknown)}, but the result's dimensions are {listed(request.result_dims)}."
        )
    sizes: dict[Hashable, ChunkSize] = {}
    for dim, size in {**request.chunks, **given}.items():
        size = -1 if size is None else size
        if not _is_chunk_size(size, request.sizes.get(dim)):
            raise InputError(f"`chunks` along {dim!r} must be a positive whole number, -1 or 'auto', not {size!r}.")
        sizes[dim] = size
    return sizes


def _by_dimension(request: Request, wanted: object) -> Mapping[Hashable, object]:
    """The option `chunks` as a mapping. A single size is for the targets' dimensions, and not for the batch's."""
    if isinstance(wanted, Mapping):
        return wanted
    if isinstance(wanted, tuple | list):
        if len(wanted) != len(request.result_dims):
            raise InputError(
                f"`chunks` needs one size for each of {listed(request.result_dims)}, or a mapping by name."
            )
        return dict(zip(request.result_dims, wanted, strict=True))
    if wanted is None or wanted is True:
        return {}
    return dict.fromkeys(request.dims, wanted)


def _is_chunk_size(size: object, length: int | None) -> TypeGuard[ChunkSize]:
    """Whether a dimension of this length can be cut so. The length is None if the result lacks the dimension."""
    if isinstance(size, tuple):
        return length is None or sum(size) == length
    if isinstance(size, int | np.integer):
        return bool(size > 0 or size == -1)
    return isinstance(size, str) and size == "auto"


def _output_chunks(request: Request, stack_chunks: ChunkGrid, wanted: object) -> ChunkGrid:
    """The chunks along the request's `all_dims`. Sizes that are left open make a chunk of about `CHUNK_CELLS` cells."""
    from dask.array.core import normalize_chunks

    sizes = wanted_chunks(request, wanted)
    first = len(stack_chunks)
    target_sizes = tuple(sizes.get(dim, "auto") for dim in request.all_dims[first:])
    dtype = np.dtype(float)
    target_chunks = normalize_chunks(
        target_sizes, request.shape[first:], limit=CHUNK_CELLS * dtype.itemsize, dtype=dtype
    )

    # Slices fill the room that the targets leave in a chunk, from the last dimension of the batch to the first.
    target_cells = math.prod(map(max, target_chunks))
    room = max(1, CHUNK_CELLS // max(1, target_cells))
    batch_chunks: list[tuple[int, ...]] = []
    for axis in reversed(range(first)):
        cut = _cut_stacks(stack_chunks[axis], sizes.get(request.all_dims[axis], "auto"), room)
        batch_chunks.insert(0, cut)
        room = max(1, room // max(cut))
    return (*batch_chunks, *target_chunks)


def _cut_stacks(stack_sizes: Sequence[int], wanted: ChunkSize, room: int) -> tuple[int, ...]:
    """The chunks along one dimension of the batch. Each lies within one stack, and by default has `room` slices."""
    if isinstance(wanted, tuple):
        size = max(wanted)
    elif wanted == -1:
        size = max(stack_sizes)
    elif wanted != "auto":
        size = wanted
    elif len(stack_sizes) == 1:
        size = room
    else:  # a divisor of the stacks' size keeps the chunks regular
        size = max(k for k in range(1, min(room, stack_sizes[0]) + 1) if stack_sizes[0] % k == 0)
    return tuple(min(size, held - start) for held in stack_sizes for start in range(0, held, size))
