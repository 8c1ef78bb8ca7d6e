"""The nugget effect."""

from collections.abc import Sequence

import numpy as np

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.base import Factor, Kernel, Sum, Term
from fieldblup.model.kernels.coregional import with_matrices


class Nugget(Factor):
    """Variation of the field itself that is uncorrelated from point to point.

    Data are reproduced, and the standard error elsewhere includes the nugget, as in gstat. It averages out of a cell
    mean. For measurement error, which is filtered out, use the model's `noise`.

    Parameters
    ----------
    name : str or tuple of str, optional
        By default, all the model's coordinates that no other factor of the same product names.

    Examples
    --------
    >>> fb.Exponential(("x", "y"), length=300) + 0.1 * fb.Nugget()
    Exponential(('x', 'y'), length=300) + 0.1 * Nugget()
    """

    white = True

    def __init__(self, name: str | Sequence[str] = ()) -> None:
        super().__init__(name)

    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        same = np.array(True)
        for x, y in zip(a, b, strict=True):
            same = same & (x == y)
        return same.astype(float)

    def over_cells(self, a: Sites, b: Sites) -> Array:
        return np.zeros(a.shape)

    def shifts_along(self, name: str) -> bool:
        return True


def spelled_out(kernel: Kernel) -> Kernel:
    """The kernel as the engine takes it: every nugget names its coordinates, and no term has a variance of 0."""
    terms = [_with_named_nugget(term, kernel) for term in kernel.terms if term.sill > 0]
    if not terms or set(Sum(terms).coordinates) != set(kernel.coordinates):
        raise InputError(f"The kernel has no variance along some coordinate: {kernel!r}. Give its terms positive ones.")
    return with_matrices(Sum(terms))


def _with_named_nugget(term: Term, kernel: Kernel) -> Term:
    """A nugget without names gets the kernel's coordinates that the rest of its term leaves."""
    named = tuple(factor for factor in term.factors if factor.names)
    if len(named) == len(term.factors):
        return term
    left = tuple(name for name in kernel.coordinates if name not in term.names)
    if not left:
        raise InputError(f"No coordinate is left for the nugget in {term!r}. Add the nugget instead.")
    return Term(term.variance, (*named, Nugget(left)))


def without_nugget(kernel: Kernel) -> tuple[Kernel, float]:
    """The structured part of a kernel, and the variance of its nugget over all coordinates."""
    everywhere = set(kernel.coordinates)
    nuggets = []
    others = []
    for term in kernel.terms:
        if all(factor.white for factor in term.factors) and set(term.names) == everywhere:
            nuggets.append(term)
        else:
            others.append(term)
    structured = Sum(others)
    if set(structured.coordinates) != everywhere:
        return kernel, 0.0
    return structured, sum(term.sill for term in nuggets)
