"""What the global and the local predictor share: cutting a target into tiles that fit a memory budget."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fieldblup import limits
from fieldblup.kriging.basis import Basis
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.prepared import Prepared
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import boxes
from fieldblup.measures.sites import Sites, window
from fieldblup.model.kernels import Kernel

_FEW_WANTED = 0.01
"""The share of a grid of targets below which the wanted ones are taken as points, although a point costs more."""


@dataclass(frozen=True, eq=False)
class PreparedSlices(Prepared):
    """Prepared slices of data, with the estimate of their trend. Every array has one row per slice."""

    coefficients: Array
    cautions: Sequence[str] = ()

    @classmethod
    def of(cls, slices: Prepared, coefficients: Array, cautions: Sequence[str] = ()) -> PreparedSlices:
        return cls(slices.data, coefficients, cautions, inner=slices.inner)

    def take(self, rows: Array | slice) -> PreparedSlices:
        return PreparedSlices.of(self.map(lambda array: array[rows]), self.coefficients[rows], self.cautions)


class _Tile(NamedTuple):
    place: tuple[slice, ...] | tuple[Array, ...]
    """Its index among all targets."""
    target: Sites
    where: Array | None


class Predictor(ABC):
    """A linear predictor for one set of observations, before any data."""

    name: str
    kernel: Kernel
    observations: Observations
    basis: Basis
    error_is_bound = False
    """As in a `Plan`."""
    error_is_checked = False
    """As in a `Plan`."""
    pointwise = True
    """Whether a target costs the same alone as in a grid."""
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()

    @abstractmethod
    def prepare(self, values: Array) -> PreparedSlices:
        """Prepare rows of data over the observations."""

    @abstractmethod
    def trend(self, slices: PreparedSlices, /) -> tuple[Array, Array]:
        """θ̂ for each slice, and its covariance D."""

    @abstractmethod
    def _tile(
        self, slices: PreparedSlices, target: Sites, error: bool, where: Array | None, /
    ) -> tuple[Array, Array | None]:
        """`predict` for targets that fit the budget."""

    @abstractmethod
    def _memory(self, target: Sites, rows: int) -> int:
        """How many numbers of working memory `_tile` needs for so many slices and functions."""

    def bound_at(self, target: Sites) -> str | None:
        """What to state if the standard error at some of these targets is a bound, although `error_is_bound` is not."""
        return None

    def predict(
        self, slices: PreparedSlices, target: Sites, error: bool = True, where: Array | None = None
    ) -> tuple[Array, Array | None]:
        """The prediction, with one row per slice, and the standard error that all slices share. NaN outside `where`."""
        rows = len(slices)
        where = None if where is None or where.all() else np.broadcast_to(where, target.shape)
        if where is None and self._fits(target, rows):
            return self._tile(slices, target, error, None)
        prediction = np.full((rows, *target.shape), np.nan)
        standard_error = np.full(target.shape, np.nan) if error else None
        for tile in self._tiles(target, where, rows):
            if tile.where is not None and not tile.where.any():
                continue
            in_tile = self._tile(slices, tile.target, error, tile.where)
            for whole, part in zip((prediction, standard_error), in_tile, strict=True):
                if whole is not None and part is not None:
                    whole[..., *tile.place] = part if tile.where is None else np.where(tile.where, part, np.nan)
        return prediction, standard_error

    def _fits(self, target: Sites, rows: int) -> bool:
        return target.size <= 1 or self._memory(target, rows + len(self.basis)) <= 4 * limits.BLOCK

    def _boxes(self, target: Sites, rows: int) -> Iterator[tuple[slice, ...]]:
        whole = tuple(slice(0, size) for size in target.shape)
        return boxes(whole, lambda box: self._fits(target.window(box), rows))

    def _tiles(self, target: Sites, where: Array | None, rows: int) -> Iterator[_Tile]:
        if where is not None and (self.pointwise or target.covariates or where.mean() < _FEW_WANTED):
            yield from self._as_points(target, where, rows)
            return
        for box in self._boxes(target, rows):
            yield _Tile(box, target.window(box), None if where is None else window(where, box))

    def _as_points(self, target: Sites, where: Array, rows: int) -> Iterator[_Tile]:
        """The wanted targets alone."""
        wanted = np.flatnonzero(where)
        step = limits.BLOCK // 4
        for start in range(0, len(wanted), step):
            index = np.unravel_index(wanted[start : start + step], where.shape)
            points = target.take(index)
            for (run,) in self._boxes(points, rows):
                yield _Tile(tuple(along[run] for along in index), points.window([run]), None)
