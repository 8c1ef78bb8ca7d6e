"""Products with a stationary kernel on an even grid, by FFT."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldblup.kriging.operators.base import CovarianceOperator
from fieldblup.kriging.operators.lags import Kind, Lagged, kind_of, shifts_along
from fieldblup.kriging.operators.near_field import NearField
from fieldblup.kriging.operators.phases import FINE, Phases
from fieldblup.kriging.operators.shifted import Shifted
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.fft import Span, Toeplitz
from fieldblup.linalg.regular import RegularAxis
from fieldblup.linalg.tensors import blocks, contract, picked, spanned
from fieldblup.linalg.threads import for_each, one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_LARGEST = 2**28
"""The most numbers in a table of lags, or in the sums at all phases."""
_SPARSEST = 4
"""The most nodes of an even axis for each source on it."""
_FARTHEST = 1e9
"""The most steps from the first source to a target, which keeps the numbers of cells exact and in range."""
_WORTH_INTERPOLATING = 2**19
"""The nodes times the phases below which a convolution for every phase is cheap enough."""
_CALL_COST = 2**13
"""The overhead of one convolution, in evaluations of the kernel."""
_INTERPOLATION_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class _EvenAxis:
    """A coordinate along which the sources lie on an even axis that has a dimension to itself."""

    name: str
    dim: int
    axis: RegularAxis
    source_nodes: Array
    source_kind: Kind
    target_kind: Kind

    @classmethod
    def of(cls, name: str, source: Sites, target: Sites) -> _EvenAxis | None:
        """None also unless the sources are of one kind with a node each, and the targets are of one kind."""
        dims = spanned(source[name].at.shape)
        other_dims = spanned(source.select(set(source.names) - {name}).shape)
        source_kind = kind_of(source[name])
        target_kind = kind_of(target[name])
        if len(dims) != 1 or dims & other_dims or source_kind is None or target_kind is None:
            return None
        positions = source[name].at.ravel()
        axis = RegularAxis.through(positions, sparseness=_SPARSEST)
        if axis is None or not abs(target[name].at - axis.origin).max() <= _FARTHEST * axis.step:
            return None
        nodes = axis.nodes(positions)
        if np.bincount(nodes).max() > 1:
            return None
        return cls(name, dims.pop(), axis, nodes, source_kind, target_kind)


class Convolution(CovarianceOperator):
    """By FFT along the even coordinates, and by dense matrices over the others.

    A target between the nodes sees the lags (whole steps + its phase), so each phase is one convolution. Many phases
    are interpolated from a few, and `NearField` mends what that misses of the kernel's sharp middle.
    """

    @classmethod
    def of(cls, kernel: Kernel, source: Sites, target: Sites) -> Convolution | None:
        """None unless it is cheaper than the direct sum."""
        convolution = cls(kernel, source, target)
        return convolution if convolution._is_cheaper(source.size * target.size) else None

    def __init__(self, kernel: Kernel, source: Sites, target: Sites) -> None:
        super().__init__(kernel, source, target)
        candidates = [_EvenAxis.of(name, source, target) for name in source.names if shifts_along(kernel, name)]
        self._even = sorted(filter(None, candidates), key=lambda even: even.dim)  # as stored, which saves a copy
        steps = {even.name: even.axis.step for even in self._even}
        target_kinds = [even.target_kind for even in self._even]
        source_kinds = [even.source_kind for even in self._even]
        self._lagged = Lagged(kernel, steps, target_kinds, source_kinds)
        others = [name for name in source.names if name not in steps]
        self._other_targets = target.select(others)
        self._other_sources = source.select(others)
        self._phases = [Phases(*even.axis.locate(target[even.name].at)) for even in self._even]
        if not others and self._interpolation_pays():
            self._phases = [phases.interpolating() for phases in self._phases]
        self._is_interpolated = any(phases.interpolated for phases in self._phases)
        if self._is_interpolated:
            self.tolerance = _INTERPOLATION_TOLERANCE

    @property
    def _phase_count(self) -> int:
        """The number of convolutions: one for each combination of a phase along each axis."""
        return math.prod(len(phases.nodes) for phases in self._phases)

    def _interpolation_pays(self) -> bool:
        """It must save two thirds of the convolutions, since it adds the near field."""
        saves_enough = self._phase_count > 3 * FINE ** len(self._even)
        nodes = math.prod(even.axis.count for even in self._even)
        return saves_enough and self._phase_count * nodes > _WORTH_INTERPOLATING

    @cached_property
    def _used(self) -> list[slice]:
        """The nodes along each even axis that are correlated with some target; at least one."""
        used = []
        for even, phases, cutoff in zip(self._even, self._phases, self._lagged.cutoffs, strict=True):
            low, high = np.clip([phases.first - cutoff, phases.first + phases.cells + cutoff], 0, even.axis.count - 1)
            used.append(slice(int(low), int(high) + 1))
        return used

    @cached_property
    def _toeplitz(self) -> Toeplitz:
        spans = []
        for used, phases, cutoff in zip(self._used, self._phases, self._lagged.cutoffs, strict=True):
            spans.append(Span(used.stop - used.start, phases.first - used.start, phases.cells, cutoff))
        return Toeplitz(spans)

    @cached_property
    def _near_field(self) -> NearField | None:
        return NearField.of(self._lagged, self._phases) if self._is_interpolated else None

    def _is_cheaper(self, direct_work: float) -> bool:
        """Work is counted in evaluations of the kernel."""
        if not self._even:
            return False
        table_size = self._other_targets.size * self._other_sources.size * self._toeplitz.size
        sums_size = self._other_targets.size * self._phase_count * math.prod(phases.cells for phases in self._phases)
        work = self._phase_count * (2 * table_size + _CALL_COST) + self.target.size
        if max(table_size, sums_size) > _LARGEST or work >= direct_work:
            return False
        if not self._is_interpolated:
            return True
        return self._near_field is not None and work + self._near_field.work < direct_work

    def _spectrum(self, phases: Sequence[float]) -> Array:
        """Of shape (frequencies …), and then (other targets, other sources) if there are other coordinates."""
        spans = self._toeplitz.spans
        lags = [span.lags + phase for span, phase in zip(spans, phases, strict=True)]
        if not self._other_sources.names:
            return self._toeplitz.spectrum(self._lagged.table(lags))
        at_lags, at_zero = self._lagged.sides([lag[None] for lag in np.ix_(*lags)])
        targets = self._other_targets.flat().padded(0, len(lags) + 1)
        sources = self._other_sources.flat().padded(0, len(lags)).with_functionals(at_zero.functionals)
        is_centred = all(span.first == 0 for span in spans) and all(np.array_equal(lag, -lag[::-1]) for lag in lags)
        is_real = is_centred and self._lagged.is_mirrored
        out = np.empty((*self._toeplitz.frequencies, targets.size, sources.size), float if is_real else complex)

        def fill(k: int) -> None:
            table = self.kernel.covariance(targets.take(k).with_functionals(at_lags.functionals), sources)
            spectrum = self._toeplitz.spectrum(table)
            out[..., k, :] = np.moveaxis(spectrum.real if is_real else spectrum, 0, -1)

        for_each(fill, range(targets.size), out.size > 2**20)
        return out

    @cached_property
    def _only_spectrum(self) -> Array:
        """With a single phase the spectrum is kept, since an iteration needs it at every step."""
        return self._spectrum([phases.nodes[0] for phases in self._phases])

    def _on_even_grid(self, weights: Array) -> Array:
        """The weights in the shape (rows, other sources, even grid …), with 0 where the even grid has no source."""
        count = len(self._even)
        moved = np.moveaxis(weights, [even.dim + 1 for even in self._even], range(-count, 0))
        moved = moved.reshape(len(weights), -1, *moved.shape[-count:])
        if all(np.array_equal(even.source_nodes, np.arange(len(even.source_nodes))) for even in self._even):
            return moved
        grid = np.zeros((*moved.shape[:2], *(even.axis.count for even in self._even)))
        nodes = np.ix_(*(even.source_nodes for even in self._even))
        index: tuple[slice | Array, ...] = (slice(None), slice(None), *nodes)
        grid[index] = moved
        return grid

    def _listed_sums(self, grid: Array) -> Array:
        """Of shape (rows, other targets, cells × phases …)."""
        toeplitz = self._toeplitz
        grid = grid[:, :, *self._used]
        has_others = bool(self._other_sources.names)
        sums = np.empty((len(grid), self._other_targets.size, *(phases.size for phases in self._phases)))
        is_large = self._phase_count > 2 and not has_others and toeplitz.size > 2**16
        if is_large and (shifted := Shifted.of(self._lagged, toeplitz.spans)):
            shifted.fill(sums[:, 0], grid[:, 0], [phases.nodes for phases in self._phases])
            return sums
        transform = toeplitz.forward(grid)
        counts = [len(phases.nodes) for phases in self._phases]
        for nodes in itertools.product(*map(range, counts)):
            at = [phases.nodes[node] for phases, node in zip(self._phases, nodes, strict=True)]
            spectrum = self._only_spectrum if self._phase_count == 1 else self._spectrum(at)
            in_each_cell = [slice(node, None, count) for node, count in zip(nodes, counts, strict=True)]
            for rows in blocks(len(grid), toeplitz.size, 2**18):
                product = _by_frequency(spectrum, transform[rows]) if has_others else transform[rows] * spectrum
                listed = sums[rows, :, *in_each_cell]
                listed[...] = toeplitz.backward(product)[:, :, *map(slice, listed.shape[2:])]
        return sums

    @one_blas_thread()
    def __call__(self, weights: Array) -> Array:
        grid = self._on_even_grid(weights.reshape(len(weights), *self.source.shape))
        if self._near_field is not None:
            bands = [phases.band for phases in self._phases]
            shapes = [phases.cell.shape for phases in self._phases]
            out = contract(self._listed_sums(grid)[:, 0], bands, shapes)
            self._near_field.add(grid[:, 0], out)
        else:
            shape = self._other_targets.shape or (1,) * len(self.target.shape)
            other_index = np.arange(self._other_targets.size).reshape(shape)
            out = picked(self._listed_sums(grid), [other_index, *(phases.index for phases in self._phases)])
        return np.ascontiguousarray(out).reshape(len(weights), *self.target.shape)


def _by_frequency(spectrum: Array, transform: Array) -> Array:
    """One matrix product for each frequency. The transform and the result are (rows, others, frequencies …)."""
    columns = np.ascontiguousarray(np.moveaxis(transform, (1, 0), (-2, -1)))
    product = spectrum @ columns.view(spectrum.dtype)  # a real spectrum takes the real and imaginary parts as columns
    return np.moveaxis(product.view(complex), (-2, -1), (1, 0))
