"""Products with multilevel Toeplitz matrices, by FFTs that skip the rows of padding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import THREADS, for_each

_CACHED = 2**16
"""Real numbers in a piece of a transform that stays in the cache."""
_THREADED = 2**17
"""The size of a transform from which it is shared among threads."""


@dataclass(frozen=True)
class Span:
    """One axis of out[i] = Σ table(i − j) x[j], for j below `inputs` and i in a run of `outputs` from `first` on."""

    inputs: int
    first: int
    outputs: int
    cutoff: float = np.inf
    """The lag beyond which the table is 0."""

    @cached_property
    def lags(self) -> Array:
        """The lags that the table must hold; at least one."""
        low, high = self.first - self.inputs + 1, self.first + self.outputs - 1
        return np.arange(int(np.clip(-self.cutoff, low, high)), int(np.clip(self.cutoff, low, high)) + 1)

    @cached_property
    def length(self) -> int:
        """The length of a circle on which no lag in use is taken for another in the table."""
        above_table = self.first + self.outputs - 1 - self.lags[0]
        below_table = self.lags[-1] - self.first + self.inputs - 1
        least = max(int(above_table) + 1, int(below_table) + 1, self.inputs, self.outputs)
        return int(scipy.fft.next_fast_len(least, real=True))


class Toeplitz:
    """The transforms for some spans, which are the last dimensions of every array."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self.spans = tuple(spans)
        self.size = int(np.prod([span.length for span in spans], dtype=float))
        self.frequencies = (*(span.length for span in spans[:-1]), spans[-1].length // 2 + 1)
        self._workers = THREADS if self.size >= _THREADED else 1

    def forward(self, x: Array) -> Array:
        """The transform of some inputs, padded with zeros."""
        out = scipy.fft.rfft(x, self.spans[-1].length, workers=self._workers)
        for dim in range(-2, -len(self.spans) - 1, -1):
            out = scipy.fft.fft(out, self.spans[dim].length, dim, overwrite_x=True, workers=self._workers)
        return np.asarray(out)

    def spectrum(self, table: Array) -> Array:
        """The transform of a table over each span's `lags`."""
        out = table
        for dim in range(-1, -len(self.spans) - 1, -1):
            transform = scipy.fft.rfft if dim == -1 else scipy.fft.fft
            out = transform(self._wrapped(out, dim), axis=dim, overwrite_x=True, workers=self._workers)
        return np.asarray(out)

    def _wrapped(self, table: Array, dim: int) -> Array:
        """The table laid round the circle of one span, so that the first output comes first."""
        span = self.spans[dim]
        shape = list(table.shape)
        shape[dim] = span.length
        out = np.zeros(shape, table.dtype)
        circle = np.moveaxis(out, dim, 0)
        line = np.moveaxis(table, dim, 0)
        start = int(span.lags[0] - span.first) % span.length
        before_seam = min(span.length - start, len(line))
        circle[start : start + before_seam] = line[:before_seam]
        circle[: len(line) - before_seam] = line[before_seam:]
        return out

    def backward(self, product: Array) -> Array:
        """The outputs, from the product of a spectrum with a forward transform, which is overwritten."""
        for dim in range(-len(self.spans), -1):
            product = scipy.fft.ifft(product, axis=dim, overwrite_x=True, workers=self._workers)
            product = product.swapaxes(dim, 0)[: self.spans[dim].outputs].swapaxes(dim, 0)
        last = self.spans[-1]
        return np.asarray(scipy.fft.irfft(product, last.length, workers=self._workers)[..., : last.outputs])

    def times(self, spectrum: Array, x: Array) -> Array:
        """`backward(spectrum * forward(x))` for one grid, in pieces that stay in the cache."""
        *leading, last = self.spans
        if not leading or self.size <= _CACHED:
            return self.backward(self.forward(x) * spectrum)
        # The inputs and the outputs, transformed along the last axis only, share one array.
        room = [max(span.inputs, span.outputs) for span in leading]
        work = np.empty((*room, last.length // 2 + 1), complex)
        given = work[*(slice(span.inputs) for span in leading)]
        wanted = work[*(slice(span.outputs) for span in leading)]
        out = np.empty([span.outputs for span in self.spans])

        def along_last(rows: slice) -> None:
            given[rows] = scipy.fft.rfft(x[rows], last.length)

        def along_others(frequencies: slice) -> None:
            piece = given[..., frequencies]
            for dim, span in reversed(list(enumerate(leading))):
                piece = scipy.fft.fft(piece, span.length, dim)
            piece *= spectrum[..., frequencies]
            for dim, span in enumerate(leading):
                before = (slice(None),) * dim
                piece = scipy.fft.ifft(piece, axis=dim, overwrite_x=True)[*before, : span.outputs]
            wanted[..., frequencies] = piece

        def back_along_last(rows: slice) -> None:
            out[rows] = scipy.fft.irfft(wanted[rows], last.length)[..., : last.outputs]

        is_large = self._workers > 1
        per_frequency = 2 * self.size // last.length
        for_each(along_last, blocks(len(given), given[0].size, _CACHED // 2), is_large)
        for_each(along_others, blocks(work.shape[-1], per_frequency, max(_CACHED, 4 * per_frequency)), is_large)
        for_each(back_along_last, blocks(len(out), wanted[0].size, _CACHED // 2), is_large)
        return out
