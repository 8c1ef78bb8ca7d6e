"""The terms that a trend is made of."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from fieldblup.errors import InputError, listed
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import ByVariable, PerVariable
from fieldblup.model.kernels.intrinsic import intrinsic_factor
from fieldblup.model.kernels.parameters import ArrayFunction, finite

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
"""The words for a trend, each with the degree of its polynomial."""


@dataclass(frozen=True, init=False)
class Power:
    """A product of whole powers of coordinates. A time counts in seconds since 1970.

    Examples
    --------
    >>> fb.Power(x=2, y=1)
    Power(x=2, y=1)
    """

    powers: tuple[tuple[str, int], ...]

    def __init__(self, /, **powers: int) -> None:
        for name, power in powers.items():
            if not isinstance(power, numbers.Integral) or not 0 <= int(power) <= 20:
                raise InputError(f"The power of {name!r} must be a whole number from 0 to 20; use Function for others.")
        nonzero = [(name, int(power)) for name, power in powers.items() if power]
        object.__setattr__(self, "powers", tuple(sorted(nonzero)))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.powers)

    @property
    def label(self) -> str:
        return "*".join(name if power == 1 else f"{name}^{power}" for name, power in self.powers) or "constant"

    def __repr__(self) -> str:
        return f"Power({', '.join(f'{name}={power}' for name, power in self.powers)})"


@dataclass(frozen=True, init=False)
class Function:
    """A product of functions of single coordinates, each given as [f, f′, f″, …].

    The functions take and return NumPy arrays; a time counts in seconds since 1970. Derivatives are needed only for
    derivative channels and targets, and on an `Interval`, where a kernel whose field has k derivatives needs 2k + 2.

    Examples
    --------
    >>> fb.Function(x=[np.sin, np.cos])
    Function(x=[sin, cos])
    """

    functions: tuple[tuple[str, tuple[ArrayFunction, ...]], ...]

    def __init__(self, /, **functions: ArrayFunction | Sequence[ArrayFunction]) -> None:
        lists = {name: tuple(given) if isinstance(given, Sequence) else (given,) for name, given in functions.items()}
        if not lists or not all(given and all(map(callable, given)) for given in lists.values()):
            raise InputError("Function takes, for each coordinate, a function or a list [f, df, ...] of functions.")
        object.__setattr__(self, "functions", tuple(lists.items()))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.functions)

    @property
    def label(self) -> str:
        return "*".join(f"{_named(given[0])}({name})" for name, given in self.functions)

    def __repr__(self) -> str:
        lists = (f"{name}=[{', '.join(map(_named, given))}]" for name, given in self.functions)
        return f"Function({', '.join(lists)})"


def _named(function: ArrayFunction) -> str:
    name = getattr(function, "__name__", "f")
    return name if name.isidentifier() else "f"


@dataclass(frozen=True, repr=False)
class Covariate:
    """An external drift: a coordinate that data and targets both carry.

    Strings, booleans and categories become one indicator per class; so do numeric codes with ``categorical=True``.

    Examples
    --------
    >>> fb.Model(fb.Exponential(("x", "y"), length=300), trend=["constant", fb.Covariate("elevation")]).trend
    ('constant', Covariate('elevation'))
    """

    name: str
    categorical: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError("Covariate takes the name of a coordinate; attach the values with `assign_coords`.")

    def __repr__(self) -> str:
        return f"Covariate({self.name!r}{', categorical=True' if self.categorical else ''})"


TrendTerm: TypeAlias = str | Power | Function | Covariate
OneTrend: TypeAlias = float | str | tuple[TrendTerm, ...]
"""A known mean, a word, or some terms."""
Trend: TypeAlias = OneTrend | ByVariable[OneTrend]
"""A trend as a model holds it: one for all variables, or one for each."""
_OneTrendLike: TypeAlias = float | TrendTerm | Sequence[TrendTerm]
TrendLike: TypeAlias = _OneTrendLike | PerVariable[_OneTrendLike]
"""What the argument `trend` may be."""


def checked_trend(trend: object, coordinates: Sequence[str]) -> OneTrend:
    """The argument `trend`, or its entry for one variable, as a model holds it."""
    if isinstance(trend, str):
        _check_term(trend, coordinates)
        return trend
    if isinstance(trend, Power | Function | Covariate):
        trend = [trend]
    if not isinstance(trend, list | tuple):
        return finite(trend, "A trend that is not a word or a list of terms")
    for term in trend:
        _check_term(term, coordinates)
    return tuple(trend)


def _check_term(term: object, coordinates: Sequence[str]) -> None:
    is_word = isinstance(term, str) and term in DEGREES
    if not is_word and not isinstance(term, Power | Function | Covariate):
        raise InputError(f"Unknown trend term {term!r}. Use {listed(DEGREES)}, Power, Function or Covariate.")
    if isinstance(term, Power | Function):
        others = [name for name in term.names if name not in coordinates]
        if others:
            raise InputError(
                f"{term!r} uses {listed(others)}, but the kernel's coordinates are {listed(coordinates)}. "
                "For any other variable use Covariate."
            )


def check_constant(trend: Trend, kernel: Kernel) -> None:
    """Refuse an intrinsic kernel under a trend without an unknown constant."""
    has_constant = any(isinstance(term, str) or term == Power() for term in terms_of(trend))
    factor = intrinsic_factor(kernel)
    if factor is not None and not has_constant:
        raise InputError(
            f"{factor!r} is intrinsic: it describes only differences, so the trend must hold an unknown constant, and "
            f"{trend!r} holds none. Use trend='constant', or add 'constant' to the list."
        )


def terms_of(trend: Trend) -> tuple[TrendTerm, ...]:
    """The terms of a trend; a known mean has none. With a trend for each variable, the terms of all."""
    if isinstance(trend, ByVariable):
        return tuple(dict.fromkeys(term for entry in trend.values() for term in terms_of(entry)))
    if isinstance(trend, str):
        return (trend,)
    return trend if isinstance(trend, tuple) else ()


def covariate_names(trend: Trend) -> list[str]:
    return [term.name for term in terms_of(trend) if isinstance(term, Covariate)]
