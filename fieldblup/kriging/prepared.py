"""Data in the form from which a solver predicts, whatever the targets are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fieldblup.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Prepared:
    """Slices of data, or functions of a trend, after the work that no target changes.

    Only the solver that made it knows what it holds: K⁻¹y for one, the states of a Markov axis for another.
    """

    data: Array
    """One row for each slice or function."""
    inner: tuple[Prepared, ...] = field(default=(), kw_only=True)
    """If the solver builds on others, what each of those prepared."""

    def __len__(self) -> int:
        return len(self.data)

    def map(self, change: Callable[[Array], Array]) -> Prepared:
        """Apply an indexing operation to the rows of every array."""
        return Prepared(change(self.data), inner=tuple(part.map(change) for part in self.inner))

    def followed_by(self, other: Prepared | None) -> Prepared:
        """These rows and then those of another, so that one pass over the targets serves both."""
        if other is None:
            return self
        inner = tuple(first.followed_by(second) for first, second in zip(self.inner, other.inner, strict=True))
        return Prepared(np.concatenate([self.data, other.data]), inner=inner)


@dataclass(frozen=True, eq=False)
class PreparedTrend:
    """All that the BLUP needs of a solver for the trend's functions F."""

    gram: Array
    """C = FᵀK⁻¹F."""
    dual: Array
    """K⁻¹F, with one row for each function."""
    functions: Prepared
