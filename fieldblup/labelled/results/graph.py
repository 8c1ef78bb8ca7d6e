"""The Dask graph of a lazy result: one task per tile, and the fitted state once.

Dask is imported on first use, since it would double the time that importing fieldblup takes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.kriging.stack import Problem, Stack
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.reader import Reader
from fieldblup.labelled.targets.answers import Role, Targets
from fieldblup.labelled.targets.outputs import Output
from fieldblup.labelled.targets.request import Request
from fieldblup.linalg.arrays import Array

if TYPE_CHECKING:
    import dask.array as da

TILE = 2**22
"""Cells in a chunk whose size is left to us."""

Chunks = tuple[tuple[int, ...], ...]


def stacks(layout: Layout, stack: Stack | None, identity: object) -> tuple[da.Array, Chunks]:
    """An array whose every chunk is a `Stack`, and the chunks of the batch that these hold."""
    from dask.base import tokenize

    name, count = "condition-" + tokenize(identity), len(layout.batch_dims)
    chunks: Chunks = tuple((size,) for size in layout.batch_shape)
    inputs: list[da.Array] = []
    if stack is not None:
        layer: dict[Any, Any] = {(name, *(0,) * count): stack}
    else:
        lazy = [array for arrays in layout.arrays for array in arrays if not isinstance(array, np.ndarray)]
        chunks = tuple(next((a.chunks[k] for a in lazy if a.shape[k] > 1), chunks[k]) for k in range(count))
        inputs = [
            _chunked(array, chunks + (-1,) * (array.ndim - count)) for arrays in layout.arrays for array in arrays
        ]
        layer = {name + "-problem": layout.problem, name + "-readers": _Readers(layout.readers)}
        for index in np.ndindex(*map(len, chunks)):
            corner = [sum(sizes[:k]) for sizes, k in zip(chunks, index, strict=True)]
            blocks = (_key(array, index + (0,) * (array.ndim - count)) for array in inputs)
            layer[name, *index] = (partial(_condition, corner), name + "-problem", name + "-readers", *blocks)
    return _array(name, layer, inputs, tuple((1,) * len(sizes) for sizes in chunks), object), chunks


class _Readers:
    def __init__(self, readers: Sequence[Reader]) -> None:
        self.readers = readers


def _condition(corner: Sequence[int], problem: Problem, readers: _Readers, *blocks: Array) -> Stack:
    rest = iter(blocks)
    return Stack(problem, [one(list(itertools.islice(rest, one.count)), corner) for one in readers.readers])


def _array(name: str, layer: Any, inputs: Any, chunks: Chunks, dtype: type = float) -> da.Array:
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(name, layer, inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _chunked(array: Any, chunks: Sequence[Any]) -> da.Array:
    import dask.array as da

    own = tuple(sizes if size > 1 else -1 for sizes, size in zip(chunks, array.shape, strict=True))
    chunked: da.Array = array.rechunk(own) if isinstance(array, da.Array) else da.from_array(array, own)
    return chunked


def _key(array: da.Array, index: Sequence[int]) -> tuple[Any, ...]:
    return (array.name, *(k if blocks > 1 else 0 for k, blocks in zip(index, array.numblocks, strict=True)))


def lazy_outputs(states: da.Array, batch: Chunks, request: Request, wanted: Any) -> dict[str, da.Array]:
    """The request's outputs by name. One task computes all of them for a tile."""
    from dask.base import tokenize

    chunks = _output_chunks(request, batch, wanted)
    inputs = {role: _chunked(array, chunks) for role, array in request.arrays.items()}
    token = tokenize(states.name, request.targets, chunks, [(role, array.name) for role, array in inputs.items()])
    pieces = [_pieces(outer, inner) for outer, inner in zip(batch, chunks, strict=False)]
    tiles = {}
    for index in np.ndindex(*map(len, chunks)):
        places = [piece[k] for piece, k in zip(pieces, index, strict=False)]
        task = partial(_tile, request.targets, tuple(inputs), [place[1:] for place in places])
        state = (states.name, *(place[0] for place in places))
        tiles["tile-" + token, *index] = (task, state, *(_key(array, index) for array in inputs.values()))
    whole = _array("tile-" + token, tiles, [states, *inputs.values()], chunks)
    return {output.name: _picked(whole, output, f"{output.name}-{token}") for output in request.targets.outputs}


def _picked(whole: da.Array, output: Output, name: str) -> da.Array:
    """One output. Its own dimension is a single chunk."""
    last = (0,) * len(output.shape)
    layer = {(name, *at, *last): (itemgetter(output.name), (whole.name, *at)) for at in np.ndindex(*whole.numblocks)}
    return _array(name, layer, [whole], (*whole.chunks, *((size,) for size in output.shape)))


def _tile(
    targets: Targets, roles: Sequence[Role], places: Sequence[Any], stack: Stack, *blocks: Array
) -> dict[str, Array]:
    slices = np.arange(stack.size).reshape([size for size, _, _ in places])
    slices = np.asarray(slices[tuple(slice(start, stop) for _, start, stop in places)])
    return targets.answer(stack, slices, dict(zip(roles, blocks, strict=True)))


def _pieces(outer: Sequence[int], inner: Sequence[int]) -> list[tuple[int, int, int, int]]:
    """For each inner chunk: the outer chunk that holds it, that one's size, and its start and stop there."""
    edges, starts = np.cumsum([0, *outer]), np.cumsum([0, *inner[:-1]])
    holders = np.searchsorted(edges, starts, side="right") - 1
    offsets = (starts - edges[holders]).tolist()
    return [(k, outer[k], start, start + size) for k, start, size in zip(holders.tolist(), offsets, inner, strict=True)]


def wanted_chunks(request: Request, wanted: Any) -> dict[Hashable, Any]:
    """The sizes by dimension. A number sets the targets' dimensions; what is not set follows the target's chunks."""
    if isinstance(wanted, tuple | list) and len(wanted) == len(request.result_dims):
        wanted = dict(zip(request.result_dims, wanted, strict=True))
    if isinstance(wanted, tuple | list):
        raise InputError(f"`chunks` needs one size for each of {listed(request.result_dims)}, or a mapping by name.")
    if not isinstance(wanted, Mapping):
        wanted = {} if wanted is None or wanted is True else dict.fromkeys(request.dims, wanted)
    sizes: dict[Hashable, Any] = {
        **request.chunks,
        **{dim: -1 if size is None else size for dim, size in wanted.items()},
    }
    if unknown := [dim for dim in wanted if dim not in request.result_dims]:
        raise InputError(
            f"`chunks` names {listed(unknown)}, but the result's dimensions are {listed(request.result_dims)}."
        )
    for dim, size in sizes.items():
        if not (
            (isinstance(size, tuple) and sum(size) == request.sizes.get(dim, sum(size)))
            or size == "auto"
            or (isinstance(size, int | np.integer) and (size > 0 or size == -1))
        ):
            raise InputError(f"`chunks` along {dim!r} must be a positive whole number, -1 or 'auto', not {size!r}.")
    return sizes


def _output_chunks(request: Request, batch: Chunks, wanted: Any) -> Chunks:
    """What is not set follows `TILE`."""
    from dask.array.core import normalize_chunks

    sizes = wanted_chunks(request, wanted)
    spec = tuple(sizes.get(dim, "auto") for dim in request.all_dims[len(batch) :])
    tile = normalize_chunks(spec, request.shape[len(batch) :], limit=8 * TILE, dtype=np.dtype(float))
    room, leading = max(1, TILE // max(1, math.prod(map(max, tile)))), []
    for dim, outer in reversed(list(zip(request.all_dims, batch, strict=False))):
        size = sizes.get(dim, "auto")
        if size == "auto":  # a divisor keeps the chunks regular
            size = room if len(outer) == 1 else max(k for k in range(1, min(room, outer[0]) + 1) if outer[0] % k == 0)
        size = max(size) if isinstance(size, tuple) else max(outer) if size == -1 else size
        leading.append(tuple(min(size, whole - start) for whole in outer for start in range(0, whole, size)))
        room = max(1, room // max(leading[-1]))
    return (*reversed(leading), *tile)
