"""The covariance between variables, as one more factor of a product."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.base import Factor, Kernel, Sum, Term
from fieldblup.model.kernels.parameters import is_estimate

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

    def __init__(self, name: str | Sequence[str], labels: Sequence[Label], matrix: Any = None) -> None:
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
        return ["matrix"] * ("matrix" not in self.parameters)

    def code(self, label: Any, what: str) -> int:
        """A variable's position for the engine."""
        if not isinstance(label, Hashable) or label not in self.labels:
            raise InputError(f"{what} names {label!r}, but the model's variables are {listed(self.labels)}.")
        return self.labels.index(label)

    def sum_of(self, first: Any, second: Any) -> Any:
        """The position that stands for the sum of two variables. Its error tells the covariance of theirs."""
        return len(self.labels) * (1 + first) + second

    @cached_property
    def mixtures(self) -> Array:
        """For each position, the weights on the variables."""
        one = np.eye(len(self.labels))
        return np.concatenate([one, (one[:, None] + one).reshape(-1, len(one))])

    @cached_property
    def _table(self) -> Array:
        return np.asarray(self.mixtures @ np.array(self.parameters["matrix"]) @ self.mixtures.T)

    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        return np.asarray(self._table[a[0].astype(np.intp), b[0].astype(np.intp)])

    def scaled(self, positions: Sequence[Array]) -> list[Array]:
        return []

    def check_sites(self, sites: Sites) -> None:
        if sites[self.name].order.any() or sites.has_cells:
            raise InputError(f"{self.name!r} lists variables, so there are no derivatives or cells along it.")

    def __repr__(self) -> str:
        rows = [f"[{', '.join(f'{one:.6g}' for one in row)}]" for row in self.parameters.get("matrix", ())]
        matrix = f", matrix=[{', '.join(rows)}]" * bool(rows)
        return f"Coregional({self.name!r}, {list(self.labels)!r}{matrix})"


def _checked_labels(given: Any) -> tuple[Label, ...]:
    labels = list(getattr(given, "values", given)) if np.iterable(given) and not isinstance(given, Mapping) else []
    if isinstance(given, str) or not labels or not all(isinstance(one, str | numbers.Integral) for one in labels):
        raise InputError(f"Coregional needs a list of the variables' names or whole numbers; got {given!r}.")
    if len(set(labels)) < len(labels) or len({isinstance(one, str) for one in labels}) > 1:
        raise InputError(f"The variables must differ, and be all names or all numbers; got {listed(labels)}.")
    if len(labels) > limits.VARIABLES:
        raise InputError(f"There are {len(labels)} variables; the limit is {limits.VARIABLES}.")
    return tuple(str(one) if isinstance(one, str) else int(one) for one in labels)


def _checked_matrix(given: Any, labels: Sequence[Label]) -> tuple[tuple[float, ...], ...]:
    what = f"The matrix of {listed(labels)}"
    try:
        matrix = np.array(given.loc[list(labels), list(labels)] if hasattr(given, "columns") else given, dtype=float)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{what} must hold a row of numbers for each of them: {error}") from error
    if matrix.shape != (len(labels),) * 2 or not np.isfinite(matrix).all():
        raise InputError(f"{what} must be {len(labels)} by {len(labels)}, with finite entries; got {given!r}.")
    sizes, variances = np.sqrt(abs(matrix.diagonal())), matrix.diagonal()
    bound = np.outer(sizes, sizes)
    if (abs(matrix - matrix.T) > _ROUNDING * np.maximum(bound, abs(matrix))).any():
        raise InputError(f"{what} is not symmetric.")
    matrix, cause = (matrix + matrix.T) / 2, ""
    if variances.min() < 0:
        cause = f"the variance of {labels[int(variances.argmin())]!r} is negative"
    elif (beyond := abs(matrix) > bound * (1 + _ROUNDING)).any():
        i, j = np.argwhere(beyond)[0]
        cause = f"the variances of {labels[i]!r} and {labels[j]!r} allow a covariance of {bound[i, j]:g} at most"
    elif (least := np.linalg.eigvalsh(matrix / np.where(bound > 0, bound, 1.0))[0]) < -_ROUNDING:
        cause = f"its correlations have the eigenvalue {least:.3g}"
    if cause:
        raise InputError(f"{what} is not positive semi-definite: {cause}. Mend it, or leave it out to have it fitted.")
    return tuple(map(tuple, matrix.tolist()))


def variables_of(kernel: Kernel) -> Coregional | None:
    """A factor that tells the variables, if the kernel has several."""
    return next((factor for factor in kernel.factors if isinstance(factor, Coregional)), None)


def places_of(kernel: Kernel) -> tuple[str, ...]:
    """The coordinates that say where, and not which variable."""
    variables = variables_of(kernel)
    return tuple(name for name in kernel.coordinates if variables is None or name != variables.name)


def check_variables(kernel: Kernel) -> None:
    """Refuse a kernel whose terms disagree on the variables."""
    if (first := variables_of(kernel)) is None:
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
            raise InputError(f"{factor!r} is intrinsic, and cannot be used with several variables. Use a sill.")
    if kernel.coordinates == first.names:
        raise InputError("A Coregional needs a structure. Multiply it by a kernel, as in sills * Exponential('x').")


def with_matrices(kernel: Kernel) -> Kernel:
    """A kernel that is `spelled_out`, with a `Coregional` in every term.

    A term that had none is common to all variables, but a nugget over them is each one's own.
    """
    if (first := variables_of(kernel)) is None:
        return kernel

    def completed(term: Term) -> Term:
        if any(isinstance(factor, Coregional) for factor in term.factors):
            return term
        count, rest = len(first.labels), []
        for factor in term.factors:
            names = [name for name in factor.names if name != first.name]
            rest += [factor] if first.name not in factor.names else [type(factor)(names)] * bool(names)
        matrix = np.eye(count) if first.name in term.names else np.ones((count, count))
        return Term(term.variance, (first.replace(matrix=matrix), *rest))

    return Sum(map(completed, kernel.terms))


def split(term: Term) -> tuple[Array, Term]:
    """The matrix of a term of the engine's kernel, and its structure with a variance of 1."""
    (own,) = (factor for factor in term.factors if isinstance(factor, Coregional))
    return term.sill * own.sills, Term(1.0, tuple(factor for factor in term.factors if factor is not own))


class ByVariable(Mapping[Label, Any]):
    """A part of a model with one entry for each variable, in their order. It cannot be changed."""

    def __init__(self, variables: Coregional, entries: Sequence[Any]) -> None:
        self.variables = variables.replace(matrix=None)
        self._entries = dict(zip(variables.labels, entries, strict=True))

    def __getitem__(self, label: Label) -> Any:
        return self._entries[label]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(tuple(self._entries.items()))

    def __repr__(self) -> str:
        return repr({label: list(one) if isinstance(one, tuple) else one for label, one in self._entries.items()})


def entries_of(part: Any) -> list[Any]:
    """Those of a part of a model for each variable, or the one that all share."""
    return list(part.values()) if isinstance(part, ByVariable) else [part]


def entry_of(part: Any, label: Any) -> Any:
    """That of a part of a model for one variable."""
    return part[label] if isinstance(part, ByVariable) else part


def by_variable(given: Mapping[Any, Any], kernel: Kernel, what: str, default: Any, checked: Any) -> Any:
    """A mapping by variable, with each entry `checked`; or the one entry, if all agree."""
    if (variables := variables_of(kernel)) is None:
        raise InputError(f"{what} is given by variable, but the kernel has no Coregional.")
    for label in given:
        variables.code(label, what)
    entries = [checked(given.get(label, default)) for label in variables.labels]
    return entries[0] if len(set(entries)) == 1 else ByVariable(variables, entries)
