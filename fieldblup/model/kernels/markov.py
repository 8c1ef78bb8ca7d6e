"""Markov kernels that are not stationary."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.state_space import BrownianProcess, GeneralProcess, StateSpace
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.base import Factor
from fieldblup.model.kernels.parameters import ArrayFunction, finite


@dataclass(frozen=True)
class Vectorised:
    """A user's function of one coordinate; it may return a constant."""

    function: ArrayFunction

    def __call__(self, t: Array) -> Array:
        return np.broadcast_to(np.asarray(self.function(t), dtype=float), np.shape(t))


class OnALine(Factor):
    """A factor of a single coordinate."""

    def __init__(self, name: str | Sequence[str], **parameters: object) -> None:
        super().__init__(name, **parameters)
        if len(self.names) != 1:
            raise InputError(f"{type(self).__name__} takes a single coordinate; multiply one kernel for each.")


class FromOrigin(OnALine):
    """A process that is 0 at its origin."""

    integrations: ClassVar[int]
    """How often Brownian motion is integrated."""

    def __init__(self, name: str | Sequence[str], origin: float | str | np.datetime64 | datetime.date = 0.0) -> None:
        is_date = isinstance(origin, str | np.datetime64 | datetime.date) or hasattr(origin, "calendar")
        super().__init__(name, origin=str(origin) if is_date else finite(origin, "`origin`"))

    @property
    def origin(self) -> float | str:
        """A number, or a date as it is written."""
        origin: float | str = self.parameters["origin"]
        return origin

    @property
    def _start(self) -> float:
        """The origin in a kernel that the engine has, where a date has become a number."""
        origin: float = self.parameters["origin"]
        return origin

    @property
    def smoothness(self) -> float:
        return self.integrations

    def state_space(self) -> StateSpace:
        return BrownianProcess(self.integrations + 1, self._start)

    def check_sites(self, sites: Sites) -> None:
        super().check_sites(sites)
        functional = sites[self.names[0]]
        rounding = 1e-12 * functional.width  # a cell's edge is worked out from its centre
        if (functional.low < self._start - rounding).any():
            raise InputError(f"{self.names[0]!r} has values before the origin of {self!r}. Choose an earlier `origin`.")


class Brownian(FromOrigin):
    """K = min(s, t), with s and t counted from `origin`. On a time coordinate the origin is a date.

    Examples
    --------
    >>> fb.Brownian("t")
    Brownian('t', origin=0)
    """

    integrations = 0

    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        return np.asarray(np.minimum(a[0], b[0]) - self._start)


class IntegratedBrownian(FromOrigin):
    """K = s²(3t − s)/6 for s ≤ t, both counted from `origin`; the field has one derivative.

    Examples
    --------
    >>> fb.IntegratedBrownian("t", origin=-1)
    IntegratedBrownian('t', origin=-1)
    """

    integrations = 1

    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        s, t = a[0] - self._start, b[0] - self._start
        first = np.minimum(s, t)
        if p[0] and q[0]:
            return np.asarray(first)
        if p[0] or q[0]:
            return np.asarray(first * ((t if p[0] else s) - first / 2))
        return np.asarray(first**2 * (3 * np.maximum(s, t) - first) / 6)


class Markov(OnALine):
    """K = u(s) v(t) for s ≤ t, where u and v are positive and u/v increases.

    Parameters
    ----------
    name : str
        The coordinate.
    u, v : list of callables
        Each is [function, first derivative, second derivative].

    Examples
    --------
    >>> decay = [lambda t: np.exp(-t), lambda t: -np.exp(-t), lambda t: np.exp(-t)]
    >>> fb.Markov("t", u=[np.exp] * 3, v=decay).coordinates
    ('t',)
    """

    def __init__(self, name: str | Sequence[str], *, u: Sequence[ArrayFunction], v: Sequence[ArrayFunction]):
        for label, functions in (("u", u), ("v", v)):
            if not isinstance(functions, Sequence) or len(functions) != 3 or not all(map(callable, functions)):
                raise InputError(f"Markov's `{label}` must be [function, first derivative, second derivative].")
        super().__init__(name, u=tuple(u), v=tuple(v))

    def state_space(self) -> GeneralProcess:
        u = [Vectorised(function) for function in self.parameters["u"]]
        v = [Vectorised(function) for function in self.parameters["v"]]
        return GeneralProcess(u, v)

    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        process = self.state_space()
        return np.asarray(process.u[0](np.minimum(a[0], b[0])) * process.v[0](np.maximum(a[0], b[0])))

    def check_sites(self, sites: Sites) -> None:
        super().check_sites(sites)
        t = sites[self.names[0]].at
        process = self.state_space()
        u, du = process.u[0](t), process.u[1](t)
        v, dv = process.v[0](t), process.v[1](t)
        valid = (u >= 0) & (v > 0) & (du * v - u * dv >= 0)
        if not valid.all():
            raise InputError(
                f"The Markov kernel is not positive definite at {self.names[0]} = {t[~valid].flat[0]:g}: "
                "u and v must be positive, and u/v must increase."
            )

    def __repr__(self) -> str:
        return f"Markov({self.names[0]!r}, u=[…], v=[…])"
