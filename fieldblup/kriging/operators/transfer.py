"""Products with K(target, source) that use whatever structure the kernel and the sites have."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldblup import limits
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.operators.convolution import Convolution
from fieldblup.kriging.operators.treecode import Treecode
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Matrix, along, blocks, connected, contract, is_grid, spanned
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Nugget, Sum, Term

_STORED = 2**25
"""The largest matrix that is kept."""


def gridded(kernel: Kernel, observations: Observations) -> list[Lattice] | None:
    """Each channel on the finest lattice that it fills fairly well, or None if some channel is scattered."""
    reaches = [set(factor.names) for factor in kernel.factors if not factor.white]
    joined = [[name for name in kernel.coordinates if any(name in reaches[k] for k in g)] for g in connected(reaches)]
    joined += [[name] for name in kernel.coordinates if not any(name in group for group in joined)]
    grids = []
    for channel in observations.channels:
        alone = replace(observations, channels=(channel,))
        options = (Lattice(alone, groups) for groups in ([[name] for name in kernel.coordinates], joined))
        if (grid := next((one for one in options if one.gaps is not None), None)) is None:
            return None
        grids.append(grid)
    return grids


@dataclass(frozen=True, eq=False)
class _Direct:
    """The matrix, computed anew in blocks for every product."""

    kernel: Kernel
    source: Sites
    target: Sites

    @property
    def shape(self) -> tuple[int, int]:
        return self.target.size, self.source.size

    def stored(self, rows: slice | Array = slice(None)) -> Array:
        index = np.unravel_index(rows, self.target.shape) if isinstance(rows, np.ndarray) else None
        target = self.target.flat().take(rows) if index is None else self.target.take(index)
        return self.kernel.matrix(target, self.source).reshape(-1, self.source.size)

    def apply(self, x: Array) -> Array:
        flat = replace(self, target=self.target.flat())
        return np.concatenate([along(flat.stored(run), x, 1) for run in blocks(*self.shape)], axis=1)


@dataclass(frozen=True, eq=False)
class _Verified:
    """An interpolated sum that gives way to the direct sum unless it matches that on a sample of targets."""

    fast: Convolution | Treecode
    direct: _Direct

    @property
    def shape(self) -> tuple[int, int]:
        return self.direct.shape

    def apply(self, x: Array) -> Array:
        count = int(np.clip(limits.BLOCK // self.shape[1], 6, 48))
        out, rows = self.fast.apply(x), np.random.default_rng(0).integers(self.shape[0], size=count)
        matrix = self.direct.stored(rows)
        largest = abs(out[:, :: 1 + self.shape[0] // 997]).max(axis=1)
        allowed = self.fast.tolerance * largest + 1e-15 * along(abs(matrix), abs(x), 1).max(axis=1)
        return out if (abs(out[:, rows] - along(matrix, x, 1)).max(axis=1) <= allowed).all() else self.direct.apply(x)


class _Separable:
    """Terms that factor over the same groups of the source's dimensions, with one matrix for each group."""

    def __init__(
        self, kernels: Sequence[Kernel], groups: Sequence[Sequence[str]], source: Sites, target: Sites
    ) -> None:
        self._parts = [_Direct(k, source.select(g), target.select(g)) for k, g in zip(kernels, groups, strict=True)]
        self._operators = [_operator(part) for part in self._parts]
        self._order = [dim for part in self._parts for dim in sorted(spanned(part.source.shape))]
        self.structured = not any(_is_pointwise(one) for one in self._operators)
        self.stored = all(one is None for one in self._operators)

    @cached_property
    def _matrices(self) -> list[Matrix]:
        return [one or part.stored() for one, part in zip(self._operators, self._parts, strict=True)]

    def __call__(self, x: Array) -> Array:
        units = [dim for dim in range(x.ndim - 1) if dim not in self._order]
        core = x.transpose(0, *(dim + 1 for dim in self._order + units))
        core = core.reshape(len(x), *(part.source.size for part in self._parts))
        return contract(core, self._matrices, [part.target.shape for part in self._parts])


def _is_pointwise(operator: Matrix | None) -> bool:
    return isinstance(operator.fast if isinstance(operator, _Verified) else operator, _Direct | Treecode)


def _operator(direct: _Direct) -> Matrix | None:
    """The cheapest way to apply one matrix; None to store it."""
    size = math.prod(direct.shape)
    if size <= limits.BLOCK // (16 if len(spanned(direct.source.shape)) > 1 else 1):
        return None
    fast = Convolution(direct.kernel, direct.source, direct.target)
    if fast.is_cheaper(size):
        return _Verified(fast, direct) if fast.interpolated else fast
    if size <= _STORED:
        return None
    return _Verified(tree, direct) if (tree := Treecode.of(direct.kernel, direct.source, direct.target)) else direct


class Transfer:
    """Maps weights of shape (slices, *source.shape) to Σ K(target, source) weights."""

    def __init__(self, kernel: Kernel, source: Sites, target: Sites) -> None:
        source, target = source.select(kernel.coordinates), target.select(kernel.coordinates)
        self._parts: list[_Separable] = []
        whole: list[Term] = []
        for term in kernel.terms:
            part = _factored(term, source, target)
            if part is None:
                whole.append(term)
            else:
                self._parts.append(part)
        if whole:
            self._parts.append(_Separable([Sum(whole)], [source.names], source, target))
        self.structured = all(part.structured for part in self._parts)
        """Whether a product costs much less than the full matrix."""

    def __call__(self, weights: Array) -> Array:
        first, *others = (part(weights) for part in self._parts)
        return np.asarray(sum(others, first))


def _factored(term: Term, source: Sites, target: Sites) -> _Separable | None:
    """A term as one matrix per group of dimensions, if it has several groups and the targets allow it."""
    units = [factor for factor in term.factors if not factor.white]
    if not units:  # a nugget rides along in the FFT of any other term that is not separable
        return None
    units += [Nugget(name) for factor in term.factors if factor.white for name in factor.names]
    names = [unit.names for unit in units] + [(name,) for name in source.names if name not in term.names]
    groups = connected([spanned(source.select(one).shape) for one in names])
    if len(groups) == 1:
        return None
    kernels = [
        Sum([Term(1.0 if n else term.sill, tuple(units[k] for k in g if k < len(units)))]) for n, g in enumerate(groups)
    ]
    joined = [[name for k in group for name in names[k]] for group in groups]
    part = _Separable(kernels, joined, source, target)
    return part if is_grid([target.select(one).shape for one in joined]) or part.stored else None
