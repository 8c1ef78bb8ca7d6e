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
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels.cell_means import by_quadrature
from fieldblup.model.kernels.parameters import Frozen, Parameter, finite

PIECE = 2**15
"""So many values of a kernel are worked out at a time, so that the working arrays stay in the cache."""
_PIECES_WORTH_THREADS = 8
"""Of more pieces than this, the work may be shared among threads."""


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

    def _identity(self) -> list[object]:
        """All that makes two kernels equal."""
        terms = [(term.variance, [factor._description() for factor in term.factors]) for term in self.terms]
        return [terms, self.ties]

    @property
    def ties(self) -> tuple[int, ...]:
        """For each of `factors`, the first one whose open parameters it shares. Kernels with other ties differ.

        In `(a + b) * c` both terms hold the one `c`. A term that repeats another whole, as in `k + k`, is its own.
        """
        factors = self.factors
        if len(self.terms) == 1:
            return tuple(range(len(factors)))
        ties: list[int] = []
        earlier_terms = []
        for term in self.terms:
            firsts = [next(k for k, other in enumerate(factors) if other is factor) for factor in term.factors]
            is_repeat = sorted(firsts) in earlier_terms
            earlier_terms.append(sorted(firsts))
            for factor, first in zip(term.factors, firsts, strict=True):
                is_shared = factor.omitted and factor.tied and not is_repeat
                ties.append(first if is_shared else len(ties))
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
        return covariance_in_pieces(self, a.padded(after=len(b.shape)), b.padded(before=len(a.shape)))

    def diagonal(self, sites: Sites) -> Array:
        """The variance of each functional, as an array that broadcasts to their shape."""
        variances = []
        for term in self.terms:
            variance = term.weight(sites)
            for factor in term.factors:
                variance = variance * factor.own_variance(sites)
            variances.append(variance)
        return np.asarray(sum(variances))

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
        """For each coordinate, the factor of the largest structured term that depends on it."""

        def rank(term: Term) -> tuple[bool, float]:
            return any(factor.white for factor in term.factors), -term.sill

        chosen: list[Factor] = []
        for term in sorted(self.terms, key=rank):
            covered = {name for factor in chosen for name in factor.names}
            chosen += [factor for factor in term.factors if not covered.issuperset(factor.names)]
        return chosen

    def canonical(self, sites: Sites) -> Sites:
        """The sites, with one spelling for positions that the kernel cannot tell apart."""
        for factor in self.leading_factors():
            overlapping = [other for other in self.factors if set(other.names) & set(factor.names)]
            if all(other.wraps == factor.wraps for other in overlapping):
                sites = factor.wrapped(sites)
        return sites

    def separate(self) -> list[Kernel]:
        """The most kernels, on different coordinates, whose product is this one. The first has the variance."""
        terms = self.terms
        common = [factor for factor in terms[0].factors if all(factor in term.factors for term in terms)]
        remainders = []
        for term in terms:
            factors = tuple(factor for factor in term.factors if factor not in common)
            remainders.append(Term(term.sill, factors))
        rest = Sum(remainders)
        if rest.coordinates:
            return [rest, *common]
        variance = sum(term.sill for term in terms)
        return [variance * common[0], *common[1:]]


def covariance_in_pieces(kernel: Kernel, a: Sites, b: Sites, threads: bool = False) -> Array:
    """`Kernel.covariance`, worked out a `PIECE` at a time. With `threads`, a large job is shared among several.

    The positions of `a` and `b` must all have the same number of dimensions.
    """
    shape = np.broadcast_shapes(a.shape, b.shape)
    if math.prod(shape) <= PIECE:
        return kernel.covariance(a, b)
    out = np.empty(shape)

    def fill(piece: tuple[slice, ...]) -> None:
        out[piece] = kernel.covariance(a.window(piece), b.window(piece))

    for_each(fill, _pieces(shape), threads and out.size > _PIECES_WORTH_THREADS * PIECE)
    return out


def _pieces(shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Boxes that cover an array. Each has one entry of the first dimensions, a run of the next, and all of the rest."""
    cut = next(dim for dim in range(len(shape)) if math.prod(shape[dim + 1 :]) <= PIECE)
    rest = shape[cut + 1 :]
    entries = [blocks(size, 1, 1) for size in shape[:cut]]
    runs = blocks(shape[cut], math.prod(rest), PIECE)
    whole = [[slice(None)] for _ in rest]
    return list(itertools.product(*entries, runs, *whole))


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
        factors = self.factors + other.factors
        intrinsic = [factor for factor in factors if factor.intrinsic]
        if intrinsic and self.factors and other.factors:
            raise InputError(
                f"{intrinsic[0]!r} is intrinsic: it has no sill, so a product with it has no meaning. Add the kernels, "
                "or give it all the coordinates, with a length for each."
            )
        if self.variance is None and other.variance is None:
            return Term(None, factors)
        return Term(self.sill * other.sill, factors)

    def weight(self, *sites: Sites) -> Array:
        """The variance, or 0 for a derivative along a coordinate that the term does not depend on."""
        names = self.names
        orders = [side[name].order for side in sites for name in side.functionals if name not in names]
        return np.asarray(self.sill * (sum(orders) == 0))

    def covariance(self, a: Sites, b: Sites) -> Array:
        parts = [factor.between(a, b) for factor in self.factors]
        total = self.weight(a, b)
        for part in sorted(parts, key=lambda part: part.size):  # the small ones first, so that few products are large
            is_one = total.ndim == 0 and total.item() == 1
            total = part if is_one else total * part
        return np.asarray(total)

    def __repr__(self) -> str:
        parts = [repr(factor) for factor in self.factors]
        # A factor that holds the variances itself, as a Coregional does, implies a term's variance of 1.
        is_implied = self.variance == 1 and any(factor.terms[0].variance for factor in self.factors)
        if self.variance is not None and not is_implied:
            parts.insert(0, f"{self.variance:.6g}")
        return " * ".join(parts)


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

    def __init__(self, name: str | Sequence[str], **parameters: object) -> None:
        names = tuple(name) if isinstance(name, tuple | list) else (name,)
        are_distinct_names = all(isinstance(entry, str) for entry in names) and len(set(names)) == len(names)
        if not are_distinct_names or not (names or self.white):
            raise InputError(
                f"A kernel's first argument names a coordinate, or a tuple of different ones; got {name!r}."
            )
        given = {key: _frozen(value) for key, value in parameters.items() if value is not None}
        vars(self).update(names=names, parameters=Frozen(given))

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
        return list(dict.fromkeys(parameter.name for parameter in self.declared() if parameter.value is None))

    def declared(self, order: int = 0) -> list[Parameter]:
        """The parameters that a fit can estimate, with bounds under which the field has `order` derivatives."""
        return []

    def completed(self, values: Mapping[Parameter, float]) -> Self:
        """The factor with values for some of its declared parameters."""
        changes: dict[str, float | dict[str, float]] = {}
        for parameter, value in values.items():
            if parameter.along:
                so_far = changes.get(parameter.name) or self.parameters.get(parameter.name)
                by_coordinate = dict(so_far) if isinstance(so_far, Mapping) else {}
                changes[parameter.name] = by_coordinate | {parameter.along: value}
            else:
                changes[parameter.name] = value
        return self.replace(**changes) if changes else self

    @property
    def wraps(self) -> object:
        """Equal for factors that identify the same positions with each other."""
        return None

    def __getstate__(self) -> dict[str, object]:
        return {"names": self.names, "parameters": self.parameters}  # without what was derived from them

    def replace(self, **changes: object) -> Self:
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
        """The sites, with one spelling for positions that the factor cannot tell apart."""
        return sites

    def state_space(self) -> StateSpace | None:
        """The factor as a Markov process, if it is one."""
        return None

    def check_sites(self, sites: Sites) -> None:
        """Refuse functionals that do not exist under this factor."""
        order = int(np.max(sum(functional.order for functional in sites.functionals.values()), initial=0))
        if order <= self.smoothness:
            return
        along = listed(name for name in sites.names if sites[name].order.any())
        smoother = {1: "Matern32", 2: "Matern52"}.get(order, f"Matern(nu={order + 0.5})")
        cure = "state the roughness as `noise` instead" if self.white else f"{smoother} or Gaussian would do"
        raise InputError(f"{self!r} is too rough for a derivative of order {order} along {along}: {cure}.")

    def between(self, a: Sites, b: Sites) -> Array:
        """The factor's part of the covariance of any functionals, element by element."""
        if a.orders is None or b.orders is None:  # the other coordinates may be to blame
            a, b = a.select(self.names), b.select(self.names)
        if a.orders is None or b.orders is None:
            return self._between_mixed(a, b)
        at_a = [a[name].at for name in self.names]
        at_b = [b[name].at for name in self.names]
        orders_a = [a.orders[name] for name in self.names]
        orders_b = [b.orders[name] for name in self.names]
        return np.asarray(self.at_points(at_a, at_b, orders_a, orders_b))

    def _between_mixed(self, a: Sites, b: Sites) -> Array:
        """The same where there are cells or several orders: one pair of kinds at a time."""
        out = np.zeros(np.broadcast_shapes(a.shape, b.shape))
        for (in_a, kind_a), (in_b, kind_b) in itertools.product(a.kinds(), b.kinds()):
            mask = np.broadcast_to(in_a & in_b, out.shape)
            if not mask.any():
                continue
            pairs = kind_a.take(mask, out.shape), kind_b.take(mask, out.shape)
            if kind_a.has_cells or kind_b.has_cells:
                out[mask] = self.over_cells(*pairs)
            else:
                out[mask] = self.between(*pairs)
        return out

    def own_variance(self, sites: Sites) -> Array:
        """The variance of each functional, computed once for those that differ by a shift."""
        functionals = {}
        for name in self.names:
            functionals[name] = _at_the_origin(sites[name]) if self.shifts_along(name) else sites[name]
        distinct = Sites(functionals)
        return self.between(distinct, distinct)

    def _description(self) -> object:
        """Equal for equal factors. The parameters' reprs count too, because '30s' is not 30."""
        parameters = {key: (value, repr(value)) for key, value in self.parameters.items()}
        return type(self), self.names, parameters

    def __repr__(self) -> str:
        arguments = [f"{key}={_shown(value)}" for key, value in self.parameters.items()]
        if self.names:
            arguments.insert(0, repr(self.names[0] if len(self.names) == 1 else self.names))
        return f"{type(self).__name__}({', '.join(arguments)})"


def _frozen(value: object) -> object:
    """A parameter in a form that cannot be changed."""
    if isinstance(value, dict):
        return Frozen({key: _frozen(entry) for key, entry in value.items()})
    return value


def _at_the_origin(functional: Functional) -> Functional:
    """The functionals moved to 0, and with one width if theirs differ only by rounding."""
    width = functional.width
    if width.size and np.ptp(width) <= 1e-12 * width.max():
        width = np.array(width.max())
    return Functional(np.zeros((1,) * functional.at.ndim), functional.order, width)


def _shown(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(entry)}" for key, entry in value.items()) + "}"
    return f"{value:.6g}" if type(value) is float else repr(value)
