"""Conditional realisations, as a request for targets that has one more dimension."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.kriging.near.neighbourhoods import BOUND_NOTE
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.channels import EagerOrLazy
from fieldblup.labelled.inputs.transforming import MEANINGS
from fieldblup.labelled.results import graph
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.labelled.targets.answers import GIVEN_NOISE, NOISE, Answerer, Role
from fieldblup.labelled.targets.outputs import PREDICTION, TRANSFORM
from fieldblup.labelled.targets.request import Request
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import whole
from fieldblup.refusals import Feature
from fieldblup.simulation.drawing import Prior
from fieldblup.simulation.realisations import Realisations, run_length

REALISATION = "realisation"

# The arrays that a request for realisations has beside those of its targets. A tile gets its own block of each.
_REALISATION_NUMBER = ("number", "")
_SLICE_NUMBER = ("slice", "")
_PRIOR = ("prior", "")

_NOTES_ON_ERRORS = (BOUND_NOTE, *MEANINGS.values())
"""These say how to read a prediction and its standard error, and realisations have neither."""


def checked_count(count: object) -> int:
    return whole(count, "The number of realisations", 1)


def checked_seed(seed: object) -> int:
    """The seed that was given, or a fresh one for None."""
    return int(np.random.default_rng().integers(2**63)) if seed is None else whole(seed, "`seed`", 0)


def realisation_labels(count: int) -> xr.Variable:
    return xr.Variable(REALISATION, np.arange(count), {"standard_name": "realization"})


class Simulation:
    """So many realisations at the targets of a request."""

    def __init__(self, request: Request, count: object, seed: object) -> None:
        layout = request.layout
        layout.refuse(Feature.SIMULATION)
        if request.cells:
            layout.refuse(Feature.SIMULATED_CELLS)
        if REALISATION in request.sizes or REALISATION in request.coords:
            raise InputError(
                f"The data or the targets already have {REALISATION!r}, which the result needs. Rename it."
            )
        count = checked_count(count)
        seed = checked_seed(seed)
        cells = math.prod(request.shape[len(layout.batch_dims) :])
        if cells > limits.EAGER_CELLS:
            raise InputError(
                f"A realisation is drawn whole, and this one has {cells:,} cells; the limit is "
                f"{limits.EAGER_CELLS:,}. Ask for a smaller or a coarser target."
            )
        priors = _priors(request)
        self._priors = [prior for prior in priors.flat if prior is not None]
        self._realisations = Realisations(seed, run_length(self._priors))
        self._request = _with_realisations(request, count, priors, self._realisations)

    def drawn(self, conditioned: Conditioned, chunks: object) -> xr.DataArray:
        """The realisations. Lazy ones are each computed whole, and then cut into the caller's chunks."""
        request = self._request
        runs = None
        if conditioned.is_lazy(request, chunks):
            runs = dict.fromkeys(request.dims, -1) | {REALISATION: self._realisations.step}
        values = conditioned.outputs(request, runs)[PREDICTION.name]
        return self._described(conditioned, self._labelled(values, chunks))

    def _labelled(self, values: EagerOrLazy, chunks: object) -> xr.Dataset:
        """The engine's array on the caller's labels, and if it is lazy, in the caller's chunks."""
        request = self._request
        dims = [*request.layout.batch_dims, *request.dims]
        if None in request.all_dims:  # the dimension that stands in for those of a single target
            values = values[..., 0]
        if not isinstance(values, np.ndarray):
            sizes = graph.wanted_chunks(request, chunks)
            if not isinstance(chunks, Mapping | tuple | list):  # a single size is for the targets alone
                sizes.pop(REALISATION, None)
            values = values.rechunk({dims.index(dim): size for dim, size in sizes.items()})
        variable = xr.Variable(dims, values).transpose(*request.result_dims)
        return xr.Dataset({PREDICTION.name: variable}, request.coords)

    def _described(self, conditioned: Conditioned, result: xr.Dataset) -> xr.DataArray:
        """The array alone, with its record in its own attributes."""
        request = self._request
        record = conditioned.record(request).drawn_from(self._priors, self._realisations.seed)
        record = replace(record, notes=[note for note in record.notes if note not in _NOTES_ON_ERRORS])
        array = conditioned.with_metadata(result, request, record)[PREDICTION.name]
        array.name = request.layout.template.name
        array.attrs.pop(TRANSFORM, None)
        for name in request.cells:
            array[name].attrs.pop("bounds", None)  # an array cannot carry them
        return array.assign_attrs(record.attrs)


def _priors(request: Request) -> Array:
    """The joint `Prior` of each slice's sites and targets, or None for a slice without a target.

    The array broadcasts to the batch: slices with the same sites and targets share one prior.
    """
    layout = request.layout
    kernel = layout.problem.kernel
    positions = {role: np.asarray(array) for role, array in request.arrays.items() if role[0] in ("at", "width")}
    shapes = [array.shape[: len(layout.batch_dims)] for array in positions.values()]
    priors = np.full(np.broadcast_shapes(layout.sites_shape, *shapes), None)
    for index in np.ndindex(priors.shape):
        target, wanted = request.answerer.sites({role: _slice_of(array, index) for role, array in positions.items()})
        if target.size and (wanted is None or wanted.any()):
            kernel.check(target)
            priors[index] = Prior(kernel, [*layout.sites_at(index), target])
    return priors


def _with_realisations(request: Request, count: int, priors: Array, realisations: Realisations) -> Request:
    """A copy of a request with a dimension of realisations, which its arrays have right after the batch."""
    batch_shape = request.layout.batch_shape
    axis = len(batch_shape)
    target_axes = (1,) * (len(request.all_dims) - axis)

    arrays = {role: array[(slice(None),) * axis + (np.newaxis,)] for role, array in request.arrays.items()}
    arrays[_REALISATION_NUMBER] = np.arange(count).reshape(*(1,) * axis, count, *target_axes)
    arrays[_SLICE_NUMBER] = np.arange(math.prod(batch_shape)).reshape(*batch_shape, 1, *target_axes)
    arrays[_PRIOR] = priors.reshape(*priors.shape, 1, *target_axes)

    targets = request.answerer
    extended = copy.copy(request)
    extended.answerer = _Drawing(
        targets.orders, (PREDICTION,), targets.transform, targets.scaled, realisations=realisations
    )
    extended.arrays = arrays
    extended.sizes = {**request.sizes, REALISATION: count}
    extended.coords = {**request.coords, REALISATION: realisation_labels(count)}
    extended.dims = [REALISATION, *request.dims]
    extended.all_dims = (*request.all_dims[:axis], REALISATION, *request.all_dims[axis:])
    extended.result_dims = [REALISATION, *request.result_dims]
    return extended


@dataclass(frozen=True)
class _Drawing(Answerer):
    """Turns a block of a request's arrays into realisations, in place of predictions."""

    realisations: Realisations = field(kw_only=True)

    def answer(self, stack: Stack, slices: Array, arrays: Mapping[Role, Array]) -> dict[str, Array]:
        places = {}
        for group_number, group in enumerate(stack.groups):
            for row, member in enumerate(group.slices):
                places[int(member)] = (group_number, row)

        numbers = arrays[_REALISATION_NUMBER].ravel().tolist()
        draws = np.full(np.broadcast_shapes(*(array.shape for array in arrays.values())), np.nan)
        for index in np.ndindex(slices.shape):
            # An index of 0 drops the dimension of the realisations, along which these arrays do not vary.
            of_slice = {
                role: _slice_of(array, (*index, 0)) for role, array in arrays.items() if role != _REALISATION_NUMBER
            }
            place = places.get(int(slices[index]))
            if place is not None and of_slice[_PRIOR].item() is not None:
                self._draw(stack, slices[index].reshape(1), place, of_slice, numbers, draws[index])
        target, _ = self.sites(arrays)
        return {PREDICTION.name: self.transform.at(target).inverse(draws)}

    def _draw(
        self,
        stack: Stack,
        slices: Array,
        place: tuple[int, int],
        arrays: Mapping[Role, Array],
        numbers: Sequence[int],
        out: Array,
    ) -> None:
        """Fill `out` with realisations of the one slice in `slices`, whose `place` is its group and its row there."""
        target, wanted = self.sites(arrays)
        factor = stack.local_scale(slices, target.padded(before=1))
        noise = arrays.get(NOISE)
        if GIVEN_NOISE in arrays:  # the local scale will multiply the whole draw, but must not change a given noise
            noise = arrays[GIVEN_NOISE] / factor**2
        prior = arrays[_PRIOR].item()
        slice_number = int(arrays[_SLICE_NUMBER].item())
        self.realisations.draw(stack, place, prior, target, wanted, noise, slice_number, numbers, out)
        if self.scaled:
            where = None if wanted is None else wanted[np.newaxis]
            mean = stack.predict(slices, target.padded(before=1), where, False)[0]
            out[...] = mean + factor * (out - mean)


def _slice_of(array: Array, index: tuple[int, ...]) -> Array:
    """An array indexed along its first dimensions, of which those of length 1 broadcast."""
    return np.asarray(array[tuple(k if size > 1 else 0 for k, size in zip(index, array.shape, strict=False))])
