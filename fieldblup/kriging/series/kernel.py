"""The covariance of a series of maps: T₁ ⊗ C + T₂ ⊗ I + T₃ ⊗ 11ᵀ + 11ᵀ ⊗ A.

The kernels T in time and A in space are any sums. C is one product in space.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Factor, Kernel, Nugget, Sum, Term

CORRELATED, OWN, SHARED = range(3)
"""What a term is in space: correlated between sites, each site's own, or the same at all."""


@dataclass(frozen=True, eq=False)
class SeriesKernel:
    """A kernel whose terms have been sorted by what they are in space."""

    time: str
    space: tuple[str, ...]
    spatial: tuple[Factor, ...]
    """The factors of C."""
    temporal: Sequence[Sequence[Term]]
    """The terms of T₁, T₂ and T₃. One without a factor is constant in time."""
    pattern: Sequence[Term] = ()
    """The terms of A: those without time that are no multiple of C or I."""

    @classmethod
    def of(cls, kernel: Kernel) -> SeriesKernel | None:
        """For a kernel that has a term which leaves out time or space, and whichever coordinate can serve as time."""
        if all(set(term.names) == set(kernel.coordinates) for term in kernel.terms):
            return None
        for name in reversed(kernel.coordinates):
            if series := cls.along(kernel, name):
                return series
        return None

    @classmethod
    def along(cls, kernel: Kernel, time: str) -> SeriesKernel | None:
        """With the given coordinate as time; None if the kernel is not of this form."""
        space = tuple(name for name in kernel.coordinates if name != time)
        spatial: tuple[Factor, ...] = ()
        temporal: list[list[Term]] = [[], [], []]
        pattern: list[Term] = []
        # The terms with time come first, so that it is one of them that decides what C is.
        for term in sorted(kernel.terms, key=lambda term: time not in term.names):
            with_time = [factor for factor in term.factors if time in factor.names]
            if any(len(factor.names) > 1 and not factor.white for factor in with_time):
                return None
            in_space = tuple(factor for factor in term.factors if factor.names != (time,))
            can_be_c = not spatial or _same(spatial, in_space)
            if not in_space:
                kind = SHARED
            elif all(factor.white for factor in in_space) and set(space) <= set(term.names):
                kind = OWN
            elif can_be_c and not any(time in factor.names for factor in in_space):
                kind = CORRELATED
                spatial = in_space
            elif not with_time:
                pattern.append(term)
                continue
            else:
                return None
            in_time = tuple(Nugget(time) if factor.white else factor for factor in with_time)
            temporal[kind].append(Term(term.sill, in_time))
        return cls(time, space, spatial, temporal, pattern) if spatial else None

    @property
    def nugget(self) -> float:
        """The variance that no two values share."""
        return sum(term.sill for term in self.temporal[OWN] if any(factor.white for factor in term.factors))

    @property
    def correlation(self) -> Kernel:
        """C."""
        return _product(self.spatial)

    def in_time(self, a: Sites, b: Sites) -> list[Array]:
        """T₁, T₂, T₃ and, if there is an A, 11ᵀ, between some times, which broadcast."""
        kernels: list[Kernel] = [Sum(terms or [Term(0.0, ())]) for terms in self.temporal]
        if self.pattern:
            kernels.append(_product(()))
        return [kernel.covariance(a, b) for kernel in kernels]

    def in_space(self, a: Sites, b: Sites) -> list[Array]:
        """C, I, 11ᵀ and any A between some sites, which broadcast."""
        kernels = [self.correlation, _product((Nugget(self.space),)), _product(())]
        if self.pattern:
            kernels.append(Sum(self.pattern))
        return [kernel.covariance(a, b) for kernel in kernels]


def _product(factors: tuple[Factor, ...]) -> Kernel:
    """With a variance of 1. The product of no factors is the constant."""
    return Sum([Term(None, factors)])


def _same(a: Sequence[Factor], b: Sequence[Factor]) -> bool:
    """Whether two products have the same factors, in any order."""
    return len(a) == len(b) and all(factor in b for factor in a)
