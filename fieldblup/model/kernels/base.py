"""The algebra of kernels: every kernel is a sum of terms, and every term a product of factors."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.state_space import StateSpace
from fieldblup.linalg.tensors import blocks
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels.cell_means import by_quadrature
from fieldblup.model.kernels.parameters import Frozen, Parameter, finite

_PIECE = 2**15
"""Values of a kernel whose working arrays stay in the cache."""


class Kernel(ABC):
    """A covariance function of named coordinates.

    `a * b` is the product over different coordinates, `a + b` a sum, and `4.0 * a` sets a variance.

    Examples
    --------
    >>> 4.0 * fb.Matern32("x", length=2) * fb.Exponential("time", length="30D") + 0.5 * fb.Nugget()
    4 * Matern32('x', length=2) * Exponential('time', length='30D') + 0.5 * Nugget()
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a kernel is a kernel

    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The kernel with its products multiplied out."""

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the coordinates, in order of appearance."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.names))

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The factors of all terms."""
        return tuple(factor for term in self.terms for factor in term.factors)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A kernel is immutable: make a new one instead of setting {name!r}.")

    def __add__(self, other: Kernel) -> Kernel:
        if isinstance(other, int) and other == 0:  # the start of the built-in sum
            return self
        return Sum(self.terms + other.terms) if isinstance(other, Kernel) else NotImplemented

    __radd__ = __add__

    def __mul__(self, other: Kernel | float) -> Kernel:
        if isinstance(other, Kernel):
            _check_count(len(self.terms) * len(other.terms))
            return Sum(a.times(b) for a in self.terms for b in other.terms)
        variance = finite(other, "A kernel's variance")
        if variance < 0:
            raise InputError(
                f"A kernel's variance cannot be negative ({variance:g}): it would not be positive definite."
            )
        return Sum(term.times(Term(variance, ())) for term in self.terms)

    __rmul__ = __mul__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self.coordinates)

    def _identity(self) -> list[Any]:
        terms = [(t.variance, [(type(f), f.names, f._typed_parameters()) for f in t.factors]) for t in self.terms]
        return [terms, self.ties]

    @property
    def ties(self) -> tuple[int, ...]:
        """For each of `factors`, the first one whose open parameters it shares. Kernels with other ties differ.

        In `(a + b) * c` both terms hold the one `c`. A term that repeats another whole, as in `k + k`, is its own.
        """
        factors, ties, rows = self.factors, list[int](), []
        if len(self.terms) == 1:
            return tuple(range(len(factors)))
        for term in self.terms:
            own = range(len(ties), len(ties) + len(term.factors))
            row = [next(j for j, other in enumerate(factors) if other is factors[k]) for k in own]
            shared = [bool(factors[k].omitted) and factors[k].tied and sorted(row) not in rows for k in own]
            ties += [j if one else k for j, k, one in zip(row, own, shared, strict=True)]
            rows.append(sorted(row))
        return tuple(ties)

    def covariance(self, a: Sites, b: Sites) -> Array:
        """The covariance of the functionals `a` and `b`, element by element after broadcasting."""
        total, *others = (term.covariance(a, b) for term in self.terms)
        for other in others:
            total = total + other
        shape = np.broadcast_shapes(a.shape, b.shape)
        return total if total.shape == shape else np.broadcast_to(total, shape).copy()

    def matrix(self, a: Sites, b: Sites) -> Array:
        """The covariance of every pair, of shape `a.shape + b.shape`, in pieces that fit the processor's cache."""
        out = np.empty(a.shape + b.shape)
        left, right = a.padded(after=len(b.shape)), b.padded(before=len(a.shape))
        if out.size <= _PIECE:
            return self.covariance(left, right)
        dim = next(k for k in range(out.ndim) if math.prod(out.shape[k + 1 :]) <= _PIECE)
        runs = blocks(out.shape[dim], math.prod(out.shape[dim + 1 :]), _PIECE)
        for firsts, run in itertools.product(np.ndindex(out.shape[:dim]), runs):
            piece = [*(slice(k, k + 1) for k in firsts), run, *[slice(None)] * (out.ndim - dim - 1)]
            out[*piece] = self.covariance(left.window(piece), right.window(piece))
        return out

    def diagonal(self, sites: Sites) -> Array:
        """The variance of each functional, as an array that broadcasts to their shape."""
        parts = (
            math.prod((f.own_variance(sites) for f in term.factors), start=term.weight(sites)) for term in self.terms
        )
        return np.asarray(sum(parts))

    def check(self, sites: Sites) -> None:
        """Refuse functionals that do not exist under this kernel."""
        for factor in self.factors:
            factor.check_sites(sites.select(factor.names))

    def embed(self, sites: Sites) -> Array:
        """Points, along a new last dimension, whose distances rank neighbours as the largest term does."""
        columns: list[Array] = []
        for factor in self.leading_factors():
            columns += factor.scaled([sites[name].at for name in factor.names])
        return np.stack([np.broadcast_to(column, sites.shape) for column in columns], axis=-1)

    def leading_factors(self) -> list[Factor]:
        """For each coordinate, the factor of the largest structured term that reaches it."""
        chosen: list[Factor] = []
        for term in sorted(self.terms, key=lambda term: (any(f.white for f in term.factors), -term.sill)):
            reached = {name for factor in chosen for name in factor.names}
            chosen += [factor for factor in term.factors if not reached.issuperset(factor.names)]
        return chosen

    def canonical(self, sites: Sites) -> Sites:
        """The sites, with one spelling for positions that the kernel cannot tell apart."""
        for factor in self.leading_factors():
            twins = [f for f in self.factors if set(f.names) & set(factor.names)]
            if all(twin.wraps == factor.wraps for twin in twins):
                sites = factor.wrapped(sites)
        return sites

    def separate(self) -> list[Kernel]:
        """The most kernels, on different coordinates, whose product is this one. The first has the variance."""
        common = [f for f in self.terms[0].factors if all(f in term.factors for term in self.terms)]
        rest = Sum(Term(term.sill, tuple(f for f in term.factors if f not in common)) for term in self.terms)
        if rest.coordinates:
            return [rest, *common]
        return [sum(term.sill for term in self.terms) * common[0], *common[1:]]


@dataclass(frozen=True)
class Term:
    """A variance (None if it was left out) times factors on different coordinates."""

    variance: float | None
    factors: tuple[Factor, ...]

    @property
    def sill(self) -> float:
        return 1.0 if self.variance is None else self.variance

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for factor in self.factors for name in factor.names)

    def times(self, other: Term) -> Term:
        if shared := [name for name in self.names if name in other.names]:
            raise InputError(
                f"Both factors of a product use {listed(shared)}. A product joins kernels on different coordinates; "
                "add kernels to nest them on the same one."
            )
        if self.factors and other.factors and (bare := [f for f in self.factors + other.factors if f.intrinsic]):
            raise InputError(
                f"{bare[0]!r} is intrinsic: it has no sill, so a product with it has no meaning. Add the kernels, or "
                "give it all the coordinates, with a length for each."
            )
        omitted = self.variance is None and other.variance is None
        return Term(None if omitted else self.sill * other.sill, self.factors + other.factors)

    def weight(self, *sites: Sites) -> Array:
        """The variance, or 0 for a derivative along a coordinate that the term does not depend on."""
        names = self.names
        orders = [probe.order for part in sites for name, probe in part.probes.items() if name not in names]
        return np.asarray(self.sill * (sum(orders) == 0))

    def covariance(self, a: Sites, b: Sites) -> Array:
        total = self.weight(a, b)
        for part in sorted([factor.between(a, b) for factor in self.factors], key=lambda part: part.size):
            total = part if total.ndim == 0 and total.item() == 1 else total * part
        return np.asarray(total)

    def __repr__(self) -> str:
        implied = self.variance == 1 and any(factor.terms[0].variance for factor in self.factors)
        variance = [] if self.variance is None or implied else [f"{self.variance:.6g}"]
        return " * ".join(variance + [repr(factor) for factor in self.factors])


class Sum(Kernel):
    """What `+` and `*` return."""

    _terms: tuple[Term, ...]

    def __init__(self, terms: Iterable[Term]) -> None:
        vars(self)["_terms"] = tuple(terms)
        _check_count(len(self._terms))

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


def _check_count(terms: int) -> None:
    if terms > limits.KERNEL_TERMS:
        raise InputError(f"The kernel has {terms} terms; the limit is {limits.KERNEL_TERMS}. Use a simpler one.")


class Factor(Kernel):
    """A kernel that is not a sum or a product. Subclasses define `at_points`."""

    names: tuple[str, ...]
    parameters: Mapping[str, Any]
    """The keyword arguments that make this factor again."""
    white = False
    """Whether the factor is uncorrelated from point to point."""
    intrinsic = False
    """Whether the factor is defined only up to an added constant."""
    tied = True
    """Whether the terms that hold this very factor share what a fit finds for it."""

    def __init__(self, name: str | Sequence[str], **parameters: Any) -> None:
        names = tuple(name) if isinstance(name, tuple | list) else (name,)
        if not all(isinstance(one, str) for one in names) or len(set(names)) < len(names) or not (names or self.white):
            raise InputError(
                f"A kernel's first argument names a coordinate, or a tuple of different ones; got {name!r}."
            )
        vars(self).update(names=names, parameters=Frozen({k: v for k, v in parameters.items() if v is not None}))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(None, (self,)),)

    @property
    def smoothness(self) -> float:
        """How many derivatives the field has."""
        return 0

    @property
    def omitted(self) -> list[str]:
        """The keywords that wait for a fit."""
        return list(dict.fromkeys(one.name for one in self.declared() if one.value is None))

    def declared(self, order: int = 0) -> list[Parameter]:
        """The parameters that a fit can estimate, with bounds under which the field has `order` derivatives."""
        return []

    def completed(self, values: Mapping[Parameter, float]) -> Self:
        """The factor with values for some of its declared parameters."""
        changes: dict[str, Any] = {}
        for one, value in values.items():
            others = changes.get(one.name) or self.parameters.get(one.name)
            changes[one.name] = {**(others or {}), one.along: value} if one.along else value
        return self.replace(**changes) if changes else self

    @property
    def wraps(self) -> object:
        """Equal for factors that identify the same positions with each other."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {"names": self.names, "parameters": self.parameters}  # without what was derived from them

    def replace(self, **changes: Any) -> Self:
        """The same factor with other parameters."""
        return type(self)(self.names, **{**self.parameters, **changes})

    @abstractmethod
    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        """∂ᵖ/∂aᵖ ∂^q/∂b^q K(a, b). Each argument has one entry per coordinate."""

    def over_cells(self, a: Sites, b: Sites) -> Array:
        """The covariance of flat pairs of one kind, at least one side being cell means."""
        return by_quadrature(self, a, b)

    def length_along(self, name: str) -> float:
        """The distance along a coordinate over which the correlation falls."""
        return math.inf

    def shifts_along(self, name: str) -> bool:
        """Whether the factor depends on this coordinate through lags alone."""
        return False

    def scaled(self, positions: Sequence[Array]) -> list[Array]:
        """Cartesian coordinates in which near means strongly correlated."""
        return list(positions)

    def wrapped(self, sites: Sites) -> Sites:
        return sites

    def state_space(self) -> StateSpace | None:
        """The factor as a Markov process, if it is one."""
        return None

    def check_sites(self, sites: Sites) -> None:
        order = int(np.max(sum(probe.order for probe in sites.probes.values()), initial=0))
        if order > self.smoothness:
            cure = {1: "Matern32", 2: "Matern52"}.get(order, f"Matern(nu={order + 0.5})")
            along = listed(name for name, probe in sites.probes.items() if probe.order.any())
            instead = "state the roughness as `noise` instead" if self.white else f"{cure} or Gaussian would do"
            raise InputError(f"{self!r} is too rough for a derivative of order {order} along {along}: {instead}.")

    def between(self, a: Sites, b: Sites) -> Array:
        """The factor's part of the covariance of any functionals, element by element."""
        if a.orders is not None and b.orders is not None:
            at_a, at_b = [a[name].at for name in self.names], [b[name].at for name in self.names]
            p, q = [a.orders[name] for name in self.names], [b.orders[name] for name in self.names]
            return np.asarray(self.at_points(at_a, at_b, p, q))
        a, b = a.select(self.names), b.select(self.names)
        if a.orders is not None and b.orders is not None:
            return self.between(a, b)
        out, right = np.zeros(np.broadcast_shapes(a.shape, b.shape)), list(b.kinds())
        for in_a, kind_a in a.kinds():
            for in_b, kind_b in right:
                mask = np.broadcast_to(in_a & in_b, out.shape)
                if mask.any():
                    pair = kind_a.take(mask, out.shape), kind_b.take(mask, out.shape)
                    out[mask] = self.over_cells(*pair) if kind_a.has_cells or kind_b.has_cells else self.between(*pair)
        return out

    def own_variance(self, sites: Sites) -> Array:
        """The variance of each functional, computed once for those that differ by a shift."""
        probes = dict(sites.select(self.names).probes)
        for name, probe in probes.items():
            if self.shifts_along(name):
                even = probe.width.size and np.ptp(probe.width) <= 1e-12 * probe.width.max()
                width = np.array(probe.width.max()) if even else probe.width
                probes[name] = Functional(np.zeros((1,) * probe.at.ndim), probe.order, width)
        return self.between(Sites(probes), Sites(probes))

    def _typed_parameters(self) -> dict[str, Any]:
        return {key: (value, repr(value)) for key, value in self.parameters.items()}  # '30s' is not 30

    def __repr__(self) -> str:
        names = [repr(self.names[0] if len(self.names) == 1 else self.names)] if self.names else []
        arguments = [f"{key}={_shown(value)}" for key, value in self.parameters.items()]
        return f"{type(self).__name__}({', '.join(names + arguments)})"


def _shown(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(one)}" for key, one in value.items()) + "}"
    return f"{value:.6g}" if type(value) is float else repr(value)
