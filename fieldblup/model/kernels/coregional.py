"""The covariance between variables, as one more factor of a product."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fieldblup import limits, refusals
from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.base import Factor, Kernel, Sum, Term
from fieldblup.model.kernels.parameters import is_estimate
from fieldblup.refusals import Feature

Label: TypeAlias = str | int
"""The name or number of a variable."""
T = TypeVar("T")
PerVariable: TypeAlias = Mapping[str, T] | Mapping[int, T] | Mapping[Label, T]
"""A mapping from variables, as a user writes it."""

_ROUNDING = 1e-10
"""By how much a matrix of correlations may miss symmetry, or have an eigenvalue below 0."""


class Coregional(Factor):
    """The covariances between several variables under one structure. A sum of such products is cokriging's model.

    Parameters
    ----------
    name : str
        The dimension along which the variables lie.
    labels : sequence of str or int
        The variables.
    matrix : array_like, optional
        Their variances and covariances, in that order; positive semi-definite. Left out, `Model.fit` estimates one for
        each term that this is a factor of.

    Examples
    --------
    >>> sills = fb.Coregional("variable", ["u", "v"], matrix=[[1.0, 0.9], [0.9, 1.0]])
    >>> data = {"u": xr.DataArray([1.0], coords={"x": [0.0]}), "v": xr.DataArray([2.0, 4.0], coords={"x": [0.0, 1.0]})}
    >>> field = fb.Model(sills * fb.Exponential("x", length=2)).condition(data)
    >>> round(float(field.predict(x=1.0, variable="u").prediction), 6)
    2.8
    """

    tied = False

    def __init__(self, name: str | Sequence[str], labels: Sequence[Label], matrix: ArrayLike | None = None) -> None:
        labels = _checked_labels(labels)
        given = None if matrix is None or is_estimate(matrix) else _checked_matrix(matrix, labels)
        super().__init__(name, labels=labels, matrix=given)
        if len(self.names) != 1:
            raise InputError(f"Coregional takes the one dimension along which the variables lie; got {name!r}.")

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1.0, (self,)),)  # the matrix holds the variances, so a fit has no other to look for

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def labels(self) -> tuple[Label, ...]:
        return tuple(self.parameters["labels"])

    @property
    def sills(self) -> Any:
        """A copy of the matrix; None before a fit."""
        return np.array(self.parameters["matrix"]) if "matrix" in self.parameters else None

    @property
    def omitted(self) -> list[str]:
        return [] if "matrix" in self.parameters else ["matrix"]

    def code(self, label: object, what: str) -> int:
        """A variable's position for the engine."""
        if not isinstance(label, Hashable) or label not in self.labels:
            raise InputError(f"{what} names {label!r}, but the model's variables are {listed(self.labels)}.")
        return self.labels.index(label)

    def sum_of(self, first: Array | int, second: Array | int) -> Array:
        """The position that stands for the sum of two variables. Its error tells the covariance of theirs."""
        return np.asarray(len(self.labels) * (1 + first) + second)

    @cached_property
    def mixtures(self) -> Array:
        """For each position, the weights on the variables: first each alone, then the sum of each pair."""
        alone = np.eye(len(self.labels))
        pairs = (alone[:, None] + alone).reshape(-1, len(alone))
        return np.concatenate([alone, pairs])

    @cached_property
    def _table(self) -> Array:
        """The covariances between all positions."""
        return np.asarray(self.mixtures @ np.array(self.parameters["matrix"]) @ self.mixtures.T)

    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        return np.asarray(self._table[a[0].astype(np.intp), b[0].astype(np.intp)])

    def scaled(self, positions: Sequence[Array]) -> list[Array]:
        return []

    def check_sites(self, sites: Sites) -> None:
        if sites[self.name].order.any() or not sites.are_at_points:
            raise InputError(f"{self.name!r} lists variables, so there are no derivatives or cells along it.")

    def __repr__(self) -> str:
        arguments = f"{self.name!r}, {list(self.labels)!r}"
        if "matrix" in self.parameters:
            rows = [", ".join(f"{entry:.6g}" for entry in row) for row in self.parameters["matrix"]]
            arguments += f", matrix=[[{'], ['.join(rows)}]]"
        return f"Coregional({arguments})"


def _checked_labels(given: object) -> tuple[Label, ...]:
    labels = []
    if np.iterable(given) and not isinstance(given, str | Mapping):
        labels = list(getattr(given, "values", given))  # a coordinate or an index has `values`
    if not labels or not all(isinstance(label, str | numbers.Integral) for label in labels):
        raise InputError(f"Coregional needs a list of the variables' names or whole numbers; got {given!r}.")
    are_names = [isinstance(label, str) for label in labels]
    if len(set(labels)) < len(labels) or any(are_names) != all(are_names):
        raise InputError(f"The variables must differ, and be all names or all numbers; got {listed(labels)}.")
    if len(labels) > limits.VARIABLES:
        raise InputError(f"There are {len(labels)} variables; the limit is {limits.VARIABLES}.")
    return tuple(str(label) if isinstance(label, str) else int(label) for label in labels)


def _checked_matrix(given: object, labels: Sequence[Label]) -> tuple[tuple[float, ...], ...]:
    """A symmetric, positive semi-definite matrix. A table is read by its labels."""
    what = f"The matrix of {listed(labels)}"
    count = len(labels)
    try:
        rows = given.loc[list(labels), list(labels)] if hasattr(given, "columns") and hasattr(given, "loc") else given
        matrix = np.array(rows, dtype=float)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{what} must hold a row of numbers for each of them: {error}") from error
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise InputError(f"{what} must be {count} by {count}, with finite entries; got {given!r}.")
    if (abs(matrix - matrix.T) > _ROUNDING * np.maximum(_largest_covariances(matrix), abs(matrix))).any():
        raise InputError(f"{what} is not symmetric.")
    matrix = (matrix + matrix.T) / 2
    if cause := _why_indefinite(matrix, labels):
        raise InputError(f"{what} is not positive semi-definite: {cause}. Mend it, or leave it out to have it fitted.")
    return tuple(map(tuple, matrix.tolist()))


def _largest_covariances(matrix: Array) -> Array:
    """The products of the standard deviations."""
    deviations = np.sqrt(abs(matrix.diagonal()))
    return np.outer(deviations, deviations)


def _why_indefinite(matrix: Array, labels: Sequence[Label]) -> str | None:
    """The plainest reason why a symmetric matrix is not positive semi-definite, or None if it is."""
    variances = matrix.diagonal()
    if variances.min() < 0:
        return f"the variance of {labels[int(variances.argmin())]!r} is negative"
    largest = _largest_covariances(matrix)
    too_large = abs(matrix) > largest * (1 + _ROUNDING)
    if too_large.any():
        i, j = np.argwhere(too_large)[0]
        return f"the variances of {labels[i]!r} and {labels[j]!r} allow a covariance of {largest[i, j]:g} at most"
    correlations = matrix / np.where(largest > 0, largest, 1.0)
    least = np.linalg.eigvalsh(correlations)[0]
    if least < -_ROUNDING:
        return f"its correlations have the eigenvalue {least:.3g}"
    return None


def variables_of(kernel: Kernel) -> Coregional | None:
    """A factor that tells the variables, if the kernel has several."""
    return next((factor for factor in kernel.factors if isinstance(factor, Coregional)), None)


def places_of(kernel: Kernel) -> tuple[str, ...]:
    """The coordinates that say where, and not which variable."""
    variables = variables_of(kernel)
    return tuple(name for name in kernel.coordinates if variables is None or name != variables.name)


def check_variables(kernel: Kernel) -> None:
    """Refuse a kernel whose terms disagree on the variables."""
    first = variables_of(kernel)
    if first is None:
        return
    for factor in kernel.factors:
        if isinstance(factor, Coregional) and (factor.name, factor.labels) != (first.name, first.labels):
            raise InputError(
                f"Every Coregional needs the same dimension and variables, in one order: {first!r} and {factor!r} "
                "differ."
            )
        if first.name in factor.names and not (factor.white or isinstance(factor, Coregional)):
            raise InputError(f"{first.name!r} lists variables, so {factor!r} cannot lie along it.")
        if factor.intrinsic:
            refusals.check(Feature.SEVERAL_VARIABLES, beside={Feature.INTRINSIC_KERNEL: f"the intrinsic {factor!r}"})
    if kernel.coordinates == first.names:
        raise InputError("A Coregional needs a structure. Multiply it by a kernel, as in sills * Exponential('x').")


def with_matrices(kernel: Kernel) -> Kernel:
    """A kernel that is `spelled_out`, with a `Coregional` in every term.

    A term that had none is common to all variables, but a nugget over them is each one's own.
    """
    variables = variables_of(kernel)
    if variables is None:
        return kernel
    return Sum(_with_matrix(term, variables) for term in kernel.terms)


def _with_matrix(term: Term, variables: Coregional) -> Term:
    if any(isinstance(factor, Coregional) for factor in term.factors):
        return term
    count = len(variables.labels)
    matrix = np.ones((count, count))
    factors = []
    for factor in term.factors:
        if variables.name not in factor.names:
            factors.append(factor)
            continue
        # Only a nugget can lie along the variables. The matrix takes over that part of it.
        matrix = np.eye(count)
        places = [name for name in factor.names if name != variables.name]
        if places:
            factors.append(type(factor)(places))
    return Term(term.variance, (variables.replace(matrix=matrix), *factors))


def split(term: Term) -> tuple[Array, Term]:
    """The matrix of a term of the engine's kernel, and its structure with a variance of 1."""
    (variables,) = (factor for factor in term.factors if isinstance(factor, Coregional))
    structure = tuple(factor for factor in term.factors if factor is not variables)
    return term.sill * np.array(variables.parameters["matrix"]), Term(1.0, structure)


class ByVariable(Mapping[Label, T]):
    """A part of a model with one entry for each variable, in their order. It cannot be changed."""

    def __init__(self, variables: Coregional, entries: Sequence[T]) -> None:
        self.variables = variables.replace(matrix=None)
        self._entries = dict(zip(variables.labels, entries, strict=True))

    def __getitem__(self, label: Label) -> T:
        return self._entries[label]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(tuple(self._entries.items()))

    def __repr__(self) -> str:
        return repr({label: list(entry) if isinstance(entry, tuple) else entry for label, entry in self.items()})


def entries_of(part: T) -> list[T]:
    """The entries of a part of a model: one for each variable, or the one that all share."""
    return list(part.values()) if isinstance(part, ByVariable) else [part]


def entry_of(part: T, label: Label) -> T:
    """What a part of a model is for one variable."""
    return part[label] if isinstance(part, ByVariable) else part


def by_variable(
    given: PerVariable[object], kernel: Kernel, what: str, default: object, checked: Callable[[object], T]
) -> ByVariable[T] | T:
    """A mapping by variable, with each entry `checked`; or the one entry, if all agree."""
    variables = variables_of(kernel)
    if variables is None:
        raise InputError(f"{what} is given by variable, but the kernel has no Coregional.")
    unchecked = [default for _ in variables.labels]
    for label, entry in given.items():
        unchecked[variables.code(label, what)] = entry
    entries = [checked(entry) for entry in unchecked]
    return entries[0] if len(set(entries)) == 1 else ByVariable(variables, entries)
