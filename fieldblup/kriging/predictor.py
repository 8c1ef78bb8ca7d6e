"""What the global and the local predictor share: cutting a target into tiles that fit a memory budget."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fieldblup import limits
from fieldblup.kriging.basis import Basis
from fieldblup.kriging.observations import Observations
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import boxes
from fieldblup.measures.sites import Sites, window
from fieldblup.model.kernels import Kernel


@dataclass(frozen=True)
class Loaded:
    """Slices of data, ready to be predicted from. Every array has one row per slice."""

    data: Array
    coefficients: Array
    cautions: Sequence[str] = ()

    def take(self, rows: Any) -> Loaded:
        return replace(self, data=self.data[rows], coefficients=self.coefficients[rows])


class Predictor(ABC):
    """A linear predictor for one set of observations, before any data."""

    name: str
    kernel: Kernel
    observations: Observations
    basis: Basis
    error_is_bound = error_is_checked = False
    """As in a `Plan`."""
    pointwise = True
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()

    @abstractmethod
    def load(self, values: Array) -> Loaded:
        """Take in rows of data over the observations."""

    @abstractmethod
    def trend(self, loaded: Loaded) -> tuple[Array, Array]:
        """θ̂ for each slice, and its covariance D."""

    @abstractmethod
    def average_error(self, target: Sites, weights: Array) -> float:
        """The standard error of a weighted sum of targets."""

    @abstractmethod
    def _tile(self, loaded: Loaded, target: Sites, error: bool, where: Array | None) -> tuple[Array, Array | None]: ...

    @abstractmethod
    def _cost(self, target: Sites, rows: int) -> int: ...

    def bound_at(self, target: Sites) -> str | None:
        """What to state if the standard error at some of these targets is a bound, although `error_is_bound` is not."""
        return None

    def predict(
        self, loaded: Loaded, target: Sites, error: bool = True, where: Array | None = None
    ) -> tuple[Array, Array | None]:
        """The prediction, with one row per slice, and the standard error that all slices share."""
        shape, rows = target.shape, len(loaded.data)
        where = None if where is None or where.all() else np.broadcast_to(where, shape)
        if where is None and self._fits(target, rows):
            return self._tile(loaded, target, error, None)
        mean, spread = np.full((rows, *shape), np.nan), np.full(shape, np.nan) if error else None
        if where is not None and (self.pointwise or target.covariates or where.mean() < 0.01):
            pieces: Iterator[tuple[Any, Sites, Array | None]] = self._points(target, where, rows)
        else:
            tiles = self._tiles(target, rows, tuple(slice(0, size) for size in shape))
            pieces = ((tile, target.window(tile), None if where is None else window(where, tile)) for tile in tiles)
        for index, piece, wanted in pieces:
            if wanted is None or wanted.any():
                some, some_spread = self._tile(loaded, piece, error, wanted)
                for out, part in ((mean, some), (spread, some_spread)):
                    if out is not None and part is not None:
                        out[(..., *index)] = part if wanted is None else np.where(wanted, part, np.nan)
        return mean, spread

    def _fits(self, target: Sites, rows: int) -> bool:
        return target.size <= 1 or self._cost(target, rows + len(self.basis)) <= 4 * limits.BLOCK

    def _tiles(self, target: Sites, rows: int, tile: tuple[slice, ...]) -> Iterator[tuple[slice, ...]]:
        return boxes(tile, lambda part: self._fits(target.window(part), rows))

    def _points(self, target: Sites, where: Array, rows: int) -> Iterator[tuple[Any, Sites, None]]:
        """The wanted targets alone, as points."""
        wanted = np.flatnonzero(where)
        for start in range(0, len(wanted), limits.BLOCK // 4):
            index = np.unravel_index(wanted[start : start + limits.BLOCK // 4], where.shape)
            points = target.take(index)
            for (run,) in self._tiles(points, rows, (slice(0, points.size),)):
                yield tuple(part[run] for part in index), points.window([run]), None
