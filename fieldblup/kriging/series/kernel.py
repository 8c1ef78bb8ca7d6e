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
        return next(filter(None, (cls.along(kernel, name) for name in reversed(kernel.coordinates))), None)

    @classmethod
    def along(cls, kernel: Kernel, time: str) -> SeriesKernel | None:
        """None if the kernel is not of this form."""
        space = tuple(name for name in kernel.coordinates if name != time)
        spatial: tuple[Factor, ...] = ()
        temporal: list[list[Term]] = [[], [], []]
        pattern: list[Term] = []
        for term in sorted(kernel.terms, key=lambda term: time not in term.names):
            if any(time in f.names and len(f.names) > 1 and not f.white for f in term.factors):
                return None
            in_time = tuple(Nugget(time) if f.white else f for f in term.factors if time in f.names)
            in_space = tuple(f for f in term.factors if f.names != (time,))
            if not in_space:
                kind = SHARED
            elif all(f.white for f in in_space) and set(space) <= set(term.names):
                kind = OWN
            elif time not in term.names and not _same(spatial or in_space, in_space):
                pattern.append(term)
                continue
            elif any(time in f.names for f in in_space) or not _same(spatial or in_space, in_space):
                return None
            else:
                kind, spatial = CORRELATED, in_space
            temporal[kind].append(Term(term.sill, in_time))
        return cls(time, space, spatial, temporal, pattern) if spatial else None

    @property
    def nugget(self) -> float:
        """The variance that no two values share."""
        return sum(term.sill for term in self.temporal[OWN] if any(factor.white for factor in term.factors))

    @property
    def correlation(self) -> Kernel:
        """C."""
        return Sum([Term(None, self.spatial)])

    def in_time(self, a: Sites, b: Sites) -> list[Array]:
        """T₁, T₂, T₃ and, if there is an A, 11ᵀ, between some times, which broadcast."""
        constant = [[Term(None, ())]] * bool(self.pattern)
        return [Sum(terms or [Term(0.0, ())]).covariance(a, b) for terms in (*self.temporal, *constant)]

    def in_space(self, a: Sites, b: Sites) -> list[Array]:
        """C, I, 11ᵀ and any A between some sites, which broadcast."""
        plain = [[Term(None, part)] for part in (self.spatial, (Nugget(self.space),), ())]
        return [Sum(terms).covariance(a, b) for terms in (*plain, self.pattern) if terms]


def _same(a: Sequence[Factor], b: Sequence[Factor]) -> bool:
    return len(a) == len(b) and all(any(one is other or one == other for other in b) for one in a)
