"""Conditional realisations, as a request for targets that has one more dimension."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.kriging.near.neighbourhoods import BOUND_NOTE
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.transforming import MEANINGS, refuse
from fieldblup.labelled.results import graph
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.labelled.targets.answers import GIVEN_NOISE, NOISE, Role, Targets
from fieldblup.labelled.targets.outputs import PREDICTION, TRANSFORM
from fieldblup.labelled.targets.request import Request
from fieldblup.labelled.tasks.validation import check_points
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import whole
from fieldblup.simulation import drawing
from fieldblup.simulation.realisations import Realisations, run_length

DIM = "realisation"
_NUMBER, _SLICE, _PRIOR = ("number", ""), ("slice", ""), ("prior", "")


@dataclass(frozen=True)
class _Drawing(Targets):
    """Its arrays have the realisations right after the batch."""

    realisations: Realisations = field(kw_only=True)

    def answer(self, stack: Stack, slices: Array, arrays: Mapping[Role, Array]) -> dict[str, Array]:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        out, numbers = np.full(shape, np.nan), arrays[_NUMBER].ravel().tolist()
        places = {int(one): (k, row) for k, group in enumerate(stack.groups) for row, one in enumerate(group.slices)}
        for index in np.ndindex(slices.shape):
            own = {role: _slice_of(array, index) for role, array in arrays.items() if role != _NUMBER}
            if (place := places.get(int(slices[index]))) is not None and (prior := own[_PRIOR].item()) is not None:
                (target, where), one = self.sites(own), slices[index].reshape(1)
                factor = stack.local_scale(one, target.padded(before=1))
                noise = own[GIVEN_NOISE] / factor**2 if GIVEN_NOISE in own else own.get(NOISE)
                self.realisations.draw(
                    stack, place, prior, target, where, noise, int(own[_SLICE].item()), numbers, out[index]
                )
                if self.scaled:
                    wanted = None if where is None else where[None]
                    mean = stack.predict(one, target.padded(before=1), wanted, False)[0]
                    out[index] = mean + factor * (out[index] - mean)
        return {PREDICTION.name: self.transform.at(self.sites(arrays)[0]).inverse(out)}


def _slice_of(array: Array, index: tuple[int, ...]) -> Array:
    """One slice of the batch, without the dimension of the realisations."""
    return np.asarray(array[*(k if size > 1 else 0 for k, size in zip(index, array.shape, strict=False)), 0])


def checked_seed(seed: Any) -> int:
    """A fresh one for None."""
    return int(np.random.default_rng().integers(2**63)) if seed is None else whole(seed, "`seed`", 0)


class Simulation(Request):
    """A request for `count` realisations at the targets of another."""

    def __init__(self, request: Request, count: Any, seed: Any) -> None:
        vars(self).update(vars(request))
        check_points(self.layout, "simulation")
        if request.cells:
            refuse(self.layout.model, "Simulated cell means", "Simulate points, and average those.")
        if DIM in request.sizes or DIM in request.coords:
            raise InputError(f"The data or the targets already have {DIM!r}, which the result needs. Rename it.")
        count, batch = whole(count, "The number of realisations", 1), len(self.layout.batch_dims)
        self.seed = checked_seed(seed)
        if (cells := math.prod(request.shape[batch:])) > limits.EAGER_CELLS:
            raise InputError(
                f"A realisation is drawn whole, and this one has {cells:,} cells; the limit is "
                f"{limits.EAGER_CELLS:,}. Ask for a smaller or a coarser target."
            )
        self.sizes, self.dims = {**request.sizes, DIM: count}, [DIM, *request.dims]
        self.all_dims = (*request.all_dims[:batch], DIM, *request.all_dims[batch:])
        self.result_dims = [DIM, *request.result_dims]
        self.coords = {**request.coords, DIM: xr.Variable(DIM, np.arange(count), {"standard_name": "realization"})}
        self.arrays = {role: array[(slice(None),) * batch + (None,)] for role, array in request.arrays.items()}
        ones = (1,) * (len(request.all_dims) - batch)
        self.arrays[_NUMBER] = np.arange(count).reshape(*(1,) * batch, count, *ones)
        self.arrays[_SLICE] = np.arange(math.prod(self.layout.batch_shape)).reshape(*self.layout.batch_shape, 1, *ones)
        priors = self._priors()
        self.arrays[_PRIOR] = priors.reshape(*priors.shape, 1, *ones)
        self.methods = list(dict.fromkeys(name for prior in priors.flat if prior for name in prior.methods))
        self.approximations = [note for prior in priors.flat if prior for note in prior.notes]
        self.step = run_length(prior for prior in priors.flat if prior)
        own, realisations = request.targets, Realisations(self.seed, self.step)
        self.targets = _Drawing(own.orders, (PREDICTION,), own.transform, own.scaled, realisations=realisations)

    def _priors(self) -> Array:
        """The prior for each slice that has sites or targets of its own; None where it has no target."""
        problem, batch = self.layout.problem, len(self.layout.batch_dims)
        placed = {role: np.asarray(array) for role, array in self.arrays.items() if role[0] in ("at", "width")}
        shapes = [self.layout.sites_shape, *(array.shape[:batch] for array in placed.values())]
        priors = np.full(np.broadcast_shapes(*shapes), None)
        for index in np.ndindex(priors.shape):
            target, where = self.targets.sites({role: _slice_of(array, index) for role, array in placed.items()})
            if target.size and (where is None or where.any()):
                problem.kernel.check(target)
                priors[index] = drawing.Prior(problem.kernel, [*self.layout.sites_at(index), target])
        return priors

    def drawn(self, conditioned: Conditioned, chunks: Any) -> xr.DataArray:
        """The realisations. Lazy ones are computed whole, and then cut into the caller's chunks."""
        whole = dict.fromkeys(self.dims, -1) | {DIM: self.step} if conditioned.is_lazy(self, chunks) else None
        values = conditioned.outputs(self, whole)[PREDICTION.name]
        return self._described(conditioned.described(self._on_labels(values, chunks), self))

    def _on_labels(self, values: Any, chunks: Any) -> xr.Dataset:
        """The engine's array on the caller's labels, and if lazy in the caller's chunks."""
        dims = [*self.layout.batch_dims, *self.dims]
        values = values[..., 0] if None in self.all_dims else values
        if not isinstance(values, np.ndarray):
            sizes = graph.wanted_chunks(self, chunks)
            if not isinstance(chunks, Mapping | tuple | list):
                sizes.pop(DIM, None)
            values = values.rechunk({dims.index(dim): size for dim, size in sizes.items()})
        return xr.Dataset({PREDICTION.name: xr.Variable(dims, values).transpose(*self.result_dims)}, self.coords)

    def _described(self, result: xr.Dataset) -> xr.DataArray:
        """The array alone, with the record of how it was drawn in its own attributes."""
        array, notes = result[PREDICTION.name], [*result.attrs.get("notes", "").splitlines(), *self.approximations]
        notes = [note for note in dict.fromkeys(notes) if note not in (BOUND_NOTE, *MEANINGS.values())]
        array.name = self.layout.template.name
        array.attrs.pop("standard_error_kind", None)
        array.attrs.pop(TRANSFORM, None)
        for name in self.cells:
            array[name].attrs.pop("bounds", None)  # an array cannot carry them
        return array.assign_attrs(
            {"notes": "\n".join(notes)} if notes else {},
            fieldblup_model=result.attrs["fieldblup_model"],
            simulation=", ".join(self.methods),
            simulation_kind="approximate" if self.approximations else "exact",
            seed=str(self.seed),
        )
