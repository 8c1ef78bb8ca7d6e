"""The state behind a `Field` and a `Design`: laid-out data and their factorisations, which answer requests."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.kriging.regions import transformed_cells
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.transforming import notes_on
from fieldblup.labelled.inputs.variables import described_as, with_units
from fieldblup.labelled.results import graph
from fieldblup.labelled.results.metadata import describe
from fieldblup.labelled.targets.request import Request
from fieldblup.model import storage


class Conditioned:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.stack = None if layout.is_lazy else Stack(layout.problem, layout.readings())
        """None for chunked data, whose slices are conditioned when a result is computed."""
        if self.stack is not None and not self.stack.groups:
            raise InputError("The data hold no observation: every value is NaN.")

    @cached_property
    def solver(self) -> str:
        if self.stack is None:
            return self.layout.problem.solver_without_gaps(self.layout.plain_noise)
        return self.stack.solver

    def in_memory(self) -> Stack:
        return self.stack or Stack(self.layout.problem, self.layout.readings())

    def predict(self, request: Request, chunks: Any = None) -> xr.Dataset:
        result = request.labelled(self.outputs(request, chunks))
        has_error = request.targets.needs_error
        return self.described(result, request, self.stack.bounds_at(request.sites) if self.stack and has_error else ())

    def is_lazy(self, request: Request, chunks: Any) -> bool:
        return self.stack is None or chunks is not None or bool(request.chunks)

    def outputs(self, request: Request, chunks: Any) -> dict[str, Any]:
        """The request's outputs by name, as NumPy or Dask arrays over its `all_dims`."""
        if self.is_lazy(request, chunks):
            return graph.lazy_outputs(*self._lazy_stacks, request, chunks)
        if request.size > limits.EAGER_CELLS:
            raise InputError(
                f"The result would have {request.size:,} cells; without chunks the limit is {limits.EAGER_CELLS:,}. "
                "Pass chunks=2000 and write it with fieldblup.write."
            )
        slices = np.arange(math.prod(self.layout.batch_shape)).reshape(self.layout.batch_shape)
        return request.targets.answer(self.in_memory(), slices, request.arrays)

    @cached_property
    def _lazy_stacks(self) -> tuple[Any, Any]:
        layout, problem = self.layout, self.layout.problem
        solving = problem.solver, problem.search, problem.targets, problem.calibration
        sites = [(one.arrays, reader.factor) for one, reader in zip(layout.sites, layout.readers, strict=True)]
        identity = (
            storage.identity(layout.model),
            layout.arrays,
            sites,
            problem.intervals,
            problem.trend.offsets,
            solving,
        )
        return graph.stacks(layout, self.stack, identity)

    @cached_property
    def _error_kind(self) -> str:
        """For chunked data it has to hold for slices that have not been read."""
        if self.stack is not None:
            return "approximate" if self.stack.error_is_bound else "exact"
        kind = self.layout.problem.error_kind(self.layout.plain_noise)
        if kind.startswith("exact,") and not self.layout.noise_is_known:
            return f"{kind} or with uneven noise"
        return kind

    def described(self, result: xr.Dataset, request: Request, bounds: Sequence[str] = ()) -> xr.Dataset:
        """A result with its CF metadata, and the record of how it was made. `bounds` are notes on an inexact error."""
        layout, report = self.layout, getattr(self.layout.model, "report", None)
        notes = [*layout.notes, *(report.notes if report else ()), *request.notes]
        notes += notes_on(request.targets.transform, request.targets.scaled)
        if divisions := request.targets.divisions:
            bounds = [*bounds, transformed_cells.NOTE.format(" × ".join(map(str, divisions.values())))]
        if self.stack is None:
            notes.append(
                "The data are chunked and were not read in advance: a slice with gaps takes the solver that suits them."
            )
        else:
            notes += self.stack.notes
        notes += bounds
        radial = any(len(factor.names) > 1 and not factor.white for factor in layout.problem.kernel.factors)
        if radial and (request.cells or any(sites.has_cells for sites in layout.sites)):
            notes.append("Cell means of a radial kernel come from quadrature, good to about 1e-5 of the variance.")
        record = {
            "fieldblup_model": storage.record(layout.model),
            "solver": self.solver,
            "standard_error_kind": "approximate" if bounds else self._error_kind,
        }
        source = described_as(layout.channels[layout.derivative], layout.variables, result)
        if layout.variables and layout.primary is not None:
            labels = result.coords.get(layout.variables.name)
            if labels is not None and not labels.ndim and labels.item() == layout.primary:
                source, result = layout.template, result.drop_vars(layout.variables.name)
        return describe(
            with_units(result, source, layout.variables),
            source,
            derivative=request.derivative,
            source_derivative=layout.derivative,
            time_units={name: "s" for name, scale in layout.scales.items() if scale.is_time},
            cells={name: bounds for name, bounds in request.cells.items() if name in result.coords},
            transform=request.targets.family,
            record=record | ({"notes": "\n".join(notes)} if notes else {}),
        )
