"""The transform by ranks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import finite
from fieldblup.model.transforms import moments
from fieldblup.model.transforms.base import Transform


@dataclass(frozen=True, repr=False)
class NormalScore(Transform):
    """y = Φ⁻¹((rank − ½) / n), so that the data become standard normal whatever their histogram.

    The table of `values` and `scores` is made from the data, all slices together, by `condition` and `fit`. It is
    linear between its entries and level beyond them, so no result leaves the data's range. Equal values, such as
    zeros, take their middle rank, and their whole stretch of scores gives that value back.

    Of more than two million values a seeded sample makes the table, and chunked data are read for it. This is the
    slowest transform, at a few µs a target; `scores` takes about 0.5 ms a value.

    Examples
    --------
    >>> fb.NormalScore.of(np.array([0.0, 0.0, 1.0, 50.0])).forward(np.array([0.0, 1.0, 50.0])).round(2)
    array([-0.67,  0.32,  1.15])
    """

    values: tuple[float, ...] = ()
    scores: tuple[float, ...] = ()
    """A value that the data repeat is there twice, with the scores of its first and last rank."""
    closed = True
    cure = "Leave the table out, to have it made from these data."
    ENTRIES: ClassVar[int] = 128
    """Of more distinct values than this, those at half as many evenly spaced scores make the table."""

    def __post_init__(self) -> None:
        values = tuple(finite(value, "An entry of the table") for value in self.values)
        scores = tuple(finite(score, "An entry of the table") for score in self.scores)
        if len(values) != len(scores) or (np.diff(values) < 0).any() or (np.diff(scores) <= 0).any():
            raise InputError("`values` and `scores` must have one length and rise. Leave both out to use the data's.")
        vars(self).update(values=values, scores=scores)

    @classmethod
    def of(cls, data: Array) -> NormalScore:
        """With the table of these data, in whatever order they come."""
        values, counts = np.unique(data[np.isfinite(data)], return_counts=True)
        if not len(values):
            raise InputError("The data hold no observation: every value is NaN.")
        last_rank = np.cumsum(counts)
        first_rank = last_rank - counts + 1
        ranks = np.column_stack([first_rank, last_rank])
        scores = scipy.special.ndtri((ranks - 0.5) / last_rank[-1])
        if len(values) > cls.ENTRIES:
            even_scores = np.linspace(scores[0, 0], scores[-1, 1], cls.ENTRIES // 2)
            kept = np.unique(np.searchsorted(scores[:, 1], even_scores))
            values, scores = values[kept], scores[kept]
        scores, flat_index = np.unique(scores, return_index=True)  # a value that occurs once has one score
        return cls(tuple(values[flat_index // 2]), tuple(scores))

    @property
    def bounds(self) -> tuple[float, float]:
        return (self.values[0], self.values[-1]) if self.values else (-math.inf, math.inf)

    def _stretch(self, z: Array) -> tuple[Array, Array]:
        """The least and the largest score of the table that give z."""
        values, scores = np.array(self.values), np.array(self.scores)
        first = np.searchsorted(values, z, "left")
        last = np.searchsorted(values, z, "right") - 1
        in_table = first <= last
        between = np.interp(z, values, scores)
        low = np.where(in_table, scores.take(first, mode="clip"), between)
        high = np.where(in_table, scores.take(last, mode="clip"), between)
        return low, high

    def forward(self, z: Array) -> Array:
        low, high = self._stretch(z)
        middle_rank = (scipy.special.ndtr(low) + scipy.special.ndtr(high)) / 2
        return np.where(high > low, scipy.special.ndtri(middle_rank), low)

    def inverse(self, y: Array) -> Array:
        return np.where(np.isnan(y), np.nan, np.interp(y, self.scores, self.values))

    def threshold(self, z: Array) -> Array:
        _, high = self._stretch(z)
        return np.select([z < self.values[0], z >= self.values[-1]], [-np.inf, np.inf], high)

    def log_jacobian(self, z: Array) -> Array:
        low, high = self._stretch(z)
        piece = np.searchsorted(self.values, z, "right") - 1
        with np.errstate(divide="ignore"):
            slope = np.diff(self.scores) / np.diff(self.values) if len(self.values) > 1 else np.ones(1)
        width_or_slope = np.where(high > low, high - low, slope.take(piece, mode="clip"))
        return np.asarray(np.log(width_or_slope) + z * 0.0)  # NaN stays NaN

    def _moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        return moments.of_broken_line(mean, sd, np.array(self.scores), np.array(self.values))

    def __repr__(self) -> str:
        return f"NormalScore(<{len(self.values)} entries>)" if self.values else "NormalScore()"
