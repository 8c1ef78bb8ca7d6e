"""The state behind a `Field` and a `Design`: laid-out data and their factorisations, which answer requests."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.kriging.regions import transformed_cells
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.channels import EagerOrLazy
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.transforming import notes_on
from fieldblup.labelled.inputs.variables import described_as, with_units
from fieldblup.labelled.results import graph
from fieldblup.labelled.results.metadata import describe
from fieldblup.labelled.results.record import Record, exactness, report_of
from fieldblup.labelled.targets.request import Request

_CHUNKED_NOTE = "The data are chunked and were not read in advance: a slice with gaps takes the solver that suits them."
_CELL_MEANS_NOTE = "Cell means of a radial kernel come from quadrature, good to about 1e-5 of the variance."


class Conditioned:
    """A model conditioned on laid-out data."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.stack = None if layout.is_lazy else Stack(layout.problem, layout.readings())
        """None for chunked data, whose slices are conditioned when a result is computed."""
        if self.stack is not None and not self.stack.groups:
            raise InputError("The data hold no observation: every value is NaN.")

    @cached_property
    def solver(self) -> str:
        """The name of the solver. For chunked data it is that of the slices without gaps."""
        if self.stack is None:
            return self.layout.problem.solver_without_gaps(self.layout.first_noise)
        return self.stack.solver

    def in_memory(self) -> Stack:
        """The conditioned slices. Chunked data are read for this, and are not kept."""
        return self.stack or Stack(self.layout.problem, self.layout.readings())

    def predict(self, request: Request, chunks: object = None) -> xr.Dataset:
        """The result that a request asks for, with its metadata."""
        result = request.labelled(self.outputs(request, chunks))
        approximations = []
        if self.stack is not None and request.answerer.needs_error:
            approximations = self.stack.bounds_at(request.sites)
        return self.described(result, request, approximations)

    def is_lazy(self, request: Request, chunks: object) -> bool:
        """Whether the result is lazy, which it is if the data or the targets are chunked, or chunks are asked for."""
        return self.stack is None or chunks is not None or bool(request.chunks)

    def outputs(self, request: Request, chunks: object) -> Mapping[str, EagerOrLazy]:
        """The request's outputs by name, over its `all_dims`."""
        if self.is_lazy(request, chunks):
            return graph.lazy_outputs(self._lazy_stacks, request, chunks)
        if request.size > limits.EAGER_CELLS:
            raise InputError(
                f"The result would have {request.size:,} cells; without chunks the limit is {limits.EAGER_CELLS:,}. "
                "Pass chunks=2000 and write it with fieldblup.write."
            )
        batch_shape = self.layout.batch_shape
        slices = np.arange(math.prod(batch_shape)).reshape(batch_shape)
        return request.answerer.answer(self.in_memory(), slices, request.arrays)

    @cached_property
    def _lazy_stacks(self) -> graph.LazyStacks:
        return graph.lazy_stacks(self.layout, self.stack)

    def described(self, result: xr.Dataset, request: Request, approximations: Sequence[str] = ()) -> xr.Dataset:
        """A result with its CF metadata and its record. `approximations` are notes on why its error is not exact."""
        return self.with_metadata(result, request, self.record(request, approximations))

    def record(self, request: Request, approximations: Sequence[str] = ()) -> Record:
        """How the answer to a request is made. `approximations` are notes on why its error is not exact."""
        layout = self.layout
        targets = request.answerer
        if targets.divisions:
            points = " × ".join(map(str, targets.divisions.values()))
            approximations = [*approximations, transformed_cells.NOTE.format(points)]

        notes = list(layout.notes)
        if report := report_of(layout.model):
            notes += report.notes
        notes += request.notes
        notes += notes_on(targets.transform, targets.scaled)
        notes += [_CHUNKED_NOTE] if self.stack is None else self.stack.notes
        notes += approximations
        if self._uses_quadrature(request):
            notes.append(_CELL_MEANS_NOTE)

        error_kind = exactness(is_approximate=True) if approximations else self._error_kind
        return Record(layout.model, notes, solver=self.solver, error_kind=error_kind)

    def _uses_quadrature(self, request: Request) -> bool:
        """Whether a radial kernel is averaged over the cells of the targets or of the observations."""
        is_radial = any(len(factor.names) > 1 and not factor.white for factor in self.layout.problem.kernel.factors)
        has_means = bool(request.cells) or not all(sites.are_at_points for sites in self.layout.sites)
        return is_radial and has_means

    @cached_property
    def _error_kind(self) -> str:
        """Whether the solver's error is exact. For chunked data this has to hold for slices that were not read."""
        if self.stack is not None:
            return exactness(self.stack.error_is_bound)
        kind = self.layout.problem.error_kind(self.layout.first_noise)
        is_conditional = kind.startswith("exact,")
        if is_conditional and not self.layout.noise_is_known:
            return f"{kind} or with uneven noise"
        return kind

    def with_metadata(self, result: xr.Dataset, request: Request, record: Record) -> xr.Dataset:
        """A result with the names and units that follow from the data's, and with a record."""
        layout = self.layout
        source = described_as(layout.channels[layout.derivative], layout.variables, result)
        if layout.variables and layout.primary is not None:
            labels = result.coords.get(layout.variables.name)
            if labels is not None and labels.ndim == 0 and labels.item() == layout.primary:
                # The other variables only helped, so the result looks like that of the primary one alone.
                source = layout.template
                result = result.drop_vars(layout.variables.name)
        return describe(
            with_units(result, source, layout.variables),
            source,
            record,
            derivative=request.derivative,
            source_derivative=layout.derivative,
            time_units={name: "s" for name, scale in layout.scales.items() if scale.is_time},
            cells={name: bounds for name, bounds in request.cells.items() if name in result.coords},
            transform=request.answerer.family,
        )
