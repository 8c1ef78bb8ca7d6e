"""Products with K(target, source) that use whatever structure the kernel and the sites have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fieldblup import limits
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.operators.base import CovarianceOperator, DirectSum, StoredMatrix
from fieldblup.kriging.operators.cells import CellConvolution, CellProducts
from fieldblup.kriging.operators.convolution import Convolution
from fieldblup.kriging.operators.treecode import Treecode
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import along, connected, contract, dimensions_of, is_grid, spanned
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Factor, Kernel, Nugget, Sum, Term

_FEWEST_CHECKED, _MOST_CHECKED = 6, 48
"""The targets at which an interpolated sum is checked. Between the two, as many as fit one block of memory."""
_SCALE_SAMPLE = 997
"""About so many targets show how large the sums are."""
_ROUNDING = 1e-15
"""What the direct sum itself may be off by, as a share of the sum of its terms' magnitudes."""


class Transfer:
    """Maps weights of shape (slices, *source.shape) to Σ K(target, source) weights, by the first operator that suits.

    With `fine_cells` the caller vouches that the sources are adjoining cells of an even lattice in a plane, which are
    far smaller than the kernel's length, as those that divide a region are.
    """

    def __init__(self, kernel: Kernel, source: Sites, target: Sites, fine_cells: bool = False) -> None:
        names = kernel.coordinates
        self.operator = _first_that_suits(kernel, source.select(names), target.select(names), fine_cells)
        self.structured = self.operator.structured
        """Whether a product is quick enough for every step of an iteration."""

    def __call__(self, weights: Array) -> Array:
        return self.operator(weights)

    def variances(self, weights: Array) -> Array:
        """If the targets are the sources: the variance of the weighted sum, for each slice of weights."""
        return self.operator.variances(weights)


class TermByTerm(CovarianceOperator):
    """A kernel of which some terms are products over the source's dimensions. The other terms share one operator."""

    @classmethod
    def of(cls, kernel: Kernel, source: Sites, target: Sites) -> TermByTerm | None:
        """None if no term is such a product."""
        parts: list[CovarianceOperator] = []
        other_terms = []
        for term in kernel.terms:
            if product := _Separable.of(term, source, target):
                parts.append(product)
            else:
                other_terms.append(term)
        if not parts:
            return None
        if other_terms:
            parts.append(_first_that_suits(Sum(other_terms), source, target))
        return cls(kernel, source, target, parts)

    def __init__(self, kernel: Kernel, source: Sites, target: Sites, parts: Sequence[CovarianceOperator]) -> None:
        super().__init__(kernel, source, target)
        self._parts = parts
        self.structured = all(part.structured for part in parts)

    def __call__(self, weights: Array) -> Array:
        first, *others = (part(weights) for part in self._parts)
        return np.asarray(sum(others, first))


OPERATORS: Sequence[tuple[Callable[[Kernel, Sites, Sites], CovarianceOperator | None], bool]] = (
    (CellProducts.of, True),
    (CellConvolution.of, True),
    (TermByTerm.of, False),
    (StoredMatrix.if_small, False),
    (Convolution.of, False),
    (StoredMatrix.if_it_fits, False),
    (Treecode.of, False),
)
"""In the order of preference: what makes an operator, or gives None where it does not suit, and whether it needs
`fine_cells`. Where none suits, the `DirectSum` is taken."""


def _first_that_suits(kernel: Kernel, source: Sites, target: Sites, fine_cells: bool = False) -> CovarianceOperator:
    for make, needs_fine_cells in OPERATORS:
        if needs_fine_cells and not fine_cells:
            continue
        if operator := make(kernel, source, target):
            return _Checked(operator) if operator.tolerance else operator
    return DirectSum(kernel, source, target)


class _Checked(CovarianceOperator):
    """An interpolated sum that gives way to the direct sum unless it matches that on a sample of targets."""

    def __init__(self, fast: CovarianceOperator) -> None:
        super().__init__(fast.kernel, fast.source, fast.target)
        self._fast = fast
        self.structured = fast.structured

    def __call__(self, weights: Array) -> Array:
        sums = self._fast(weights)
        if self._matches(weights.reshape(len(weights), -1), sums.reshape(len(sums), -1)):
            return sums
        return DirectSum(self.kernel, self.source, self.target)(weights)

    def _matches(self, weights: Array, sums: Array) -> bool:
        count = int(np.clip(limits.BLOCK // self.source.size, _FEWEST_CHECKED, _MOST_CHECKED))
        sample = np.random.default_rng(0).integers(self.target.size, size=count)
        targets = self.target.take(np.unravel_index(sample, self.target.shape))
        matrix = self.kernel.matrix(targets, self.source).reshape(-1, self.source.size)
        misfit = abs(sums[:, sample] - along(matrix, weights, 1)).max(axis=1)
        largest_sum = abs(sums[:, :: 1 + self.target.size // _SCALE_SAMPLE]).max(axis=1)
        rounding = _ROUNDING * along(abs(matrix), abs(weights), 1).max(axis=1)
        return bool((misfit <= self._fast.tolerance * largest_sum + rounding).all())


class _Separable(CovarianceOperator):
    """A term that is a product over groups of the source's dimensions, with an operator for each group."""

    @classmethod
    def of(cls, term: Term, source: Sites, target: Sites) -> _Separable | None:
        """None unless the term has several groups, and the targets form a grid or every group's matrix is stored."""
        if all(factor.white for factor in term.factors):  # a nugget costs nothing in the FFT of another term
            return None
        factors: list[Factor] = [factor for factor in term.factors if not factor.white]
        factors += [Nugget(name) for factor in term.factors if factor.white for name in factor.names]
        # Along a coordinate that the term lacks it is constant, which is one more factor.
        names = [factor.names for factor in factors] + [(name,) for name in source.names if name not in term.names]
        groups = connected([spanned(source.select(of_factor).shape) for of_factor in names])
        if len(groups) == 1:
            return None
        parts: list[CovarianceOperator] = []
        for group in groups:
            sill = 1.0 if parts else term.sill
            kernel = Sum([Term(sill, tuple(factors[k] for k in group if k < len(factors)))])
            coordinates = [name for k in group for name in names[k]]
            parts.append(_first_that_suits(kernel, source.select(coordinates), target.select(coordinates)))
        are_stored = all(isinstance(part, StoredMatrix) for part in parts)
        if not are_stored and not is_grid([part.target.shape for part in parts]):
            return None
        return cls(Sum([term]), source, target, parts)

    def __init__(self, kernel: Kernel, source: Sites, target: Sites, parts: Sequence[CovarianceOperator]) -> None:
        super().__init__(kernel, source, target)
        self._parts = parts
        self.structured = all(part.structured for part in parts)

    def __call__(self, weights: Array) -> Array:
        dims = dimensions_of([part.source.shape for part in self._parts])
        dims += [dim for dim in range(weights.ndim - 1) if dim not in dims]
        core = weights.transpose(0, *(dim + 1 for dim in dims))
        core = core.reshape(len(weights), *(part.source.size for part in self._parts))
        return contract(core, [part.matrix for part in self._parts], [part.target.shape for part in self._parts])


def gridded(kernel: Kernel, observations: Observations) -> list[Lattice] | None:
    """Each channel on the finest lattice that it fills fairly well, or None if some channel is scattered."""
    one_by_one = [[name] for name in kernel.coordinates]
    as_joined = _joined_coordinates(kernel)
    lattices = []
    for channel in observations.channels:
        alone = replace(observations, channels=(channel,))
        lattice = Lattice(alone, one_by_one)
        if lattice.gaps is None:
            lattice = Lattice(alone, as_joined)
        if lattice.gaps is None:
            return None
        lattices.append(lattice)
    return lattices


def _joined_coordinates(kernel: Kernel) -> list[list[str]]:
    """The coordinates, in the smallest groups that split no factor but a nugget."""
    of_factors = [set(factor.names) for factor in kernel.factors if not factor.white]
    groups = []
    for members in connected(of_factors):
        joined = set[str]().union(*(of_factors[k] for k in members))
        groups.append([name for name in kernel.coordinates if name in joined])
    grouped = {name for group in groups for name in group}
    return groups + [[name] for name in kernel.coordinates if name not in grouped]
