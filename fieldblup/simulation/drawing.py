"""Realisations of a field, without and then with the data.

A draw u of the prior, at the observations and the targets together, is conditioned by the predictor itself:
u + BLUP(y − u − noise). Its deviation from the prediction is that predictor's error, the trend's included.
"""

import math
from collections.abc import Sequence

import numpy as np

from fieldblup import limits
from fieldblup.kriging.axes.states import process_of
from fieldblup.kriging.lattice import MOST_CELLS
from fieldblup.kriging.predictor import Predictor
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import along_columns
from fieldblup.measures.sites import Sites, concatenate
from fieldblup.model.kernels import Kernel, Stationary, Sum, Term
from fieldblup.model.kernels.intrinsic import as_covariance, intrinsic_factor
from fieldblup.simulation.circulant import CirculantRoot, even_grid
from fieldblup.simulation.roots import ChainRoot, DenseRoot, Root, SequentialRoot, WhiteRoot

_SMALL = 500
"""The sites up to which nothing beats a dense root."""
_PADDED = 2**24
"""The cells up to which a circulant embedding is padded to make it positive definite."""
_LATTICE = 2**24
"""The cells up to which a product is drawn on its whole lattice to keep it exact, however few of them are wanted."""

Streams = Sequence[np.random.Generator]
"""One generator for each realisation, so that none depends on which others are drawn with it."""


def normal(streams: Streams, shape: Sequence[int]) -> Array:
    """White noise, with one row per stream."""
    out = np.empty((len(streams), math.prod(shape)))
    for stream, row in zip(streams, out, strict=True):
        stream.standard_normal(out=row)
    return out.reshape(len(streams), *shape)


class _FactorSites:
    """The distinct functionals of all parts on a kernel's coordinates, and the `places` of each part among them."""

    def __init__(self, kernel: Kernel, parts: Sequence[Sites]) -> None:
        self.kernel = kernel
        self.parts = [part.select(kernel.coordinates) for part in parts]
        self.sites, index = concatenate([part.flat() for part in self.parts]).distinct()
        ends = np.cumsum([part.size for part in self.parts])
        pieces = np.split(index, ends[:-1])
        self.places = [piece.reshape(part.shape) for piece, part in zip(pieces, self.parts, strict=True)]

    def root(self) -> Root:
        """The fastest root that is exact, or else the sequential one."""
        kernel = self.kernel
        sites = self.sites
        if len(kernel.factors) == 1 and kernel.factors[0].white:
            return WhiteRoot(kernel, sites)
        if process_of(kernel) is not None and sites.are_at_points:
            return ChainRoot(kernel, sites)
        if sites.size <= _SMALL:
            return DenseRoot(kernel, sites)
        of_values = [part for part in self.parts if part.are_point_values]
        on_one_grid = self._circulant(of_values) if len(of_values) == len(self.parts) else None
        if on_one_grid is not None:
            return on_one_grid
        if sites.size <= limits.EXACT:
            return DenseRoot(kernel, sites)
        of_largest = self._circulant([max(of_values, key=lambda part: part.size)]) if of_values else None
        if of_largest is None:
            return SequentialRoot(kernel, sites)
        if len(of_largest.covered) == sites.size:
            return of_largest
        return SequentialRoot(kernel, sites, of_largest, of_largest.covered)

    def _circulant(self, parts: Sequence[Sites]) -> CirculantRoot | None:
        """The root on the even grid of some parts, if they have one."""
        factor, *others = self.kernel.factors
        if others or not isinstance(factor, Stationary) or factor.wraps:
            return None
        grid = even_grid(parts)
        if grid is None:
            return None
        size = self.sites.size
        dense_is_faster = max(size**2 // 32, 2**12)  # from so many cells on
        return CirculantRoot.of(factor, grid, self.sites, _PADDED if size > limits.EXACT else dense_is_faster)


class _TermDraw:
    """A term as a Kronecker product of one root per factor, or as one root where the sites form no lattice."""

    def __init__(self, term: Term, parts: Sequence[Sites]) -> None:
        axes = [_FactorSites(factor, parts) for factor in term.factors]
        site_count = sum(part.select(term.names).size for part in parts)
        most_cells = MOST_CELLS * site_count
        if site_count > limits.EXACT:  # a single root would be approximate
            most_cells = max(most_cells, _LATTICE)
        if math.prod(axis.sites.size for axis in axes) > most_cells:
            axes = [_FactorSites(Sum([Term(1.0, term.factors)]), parts)]
        self.roots = [axis.root() for axis in axes]
        self._places = list(zip(*(axis.places for axis in axes), strict=True))
        """For each part, its places along each axis of the lattice."""
        self._scales = [np.sqrt(term.weight(part)) for part in parts]

    def __call__(self, streams: Streams) -> list[Array]:
        grid = normal(streams, [root.inputs for root in self.roots])
        for k, root in enumerate(self.roots):
            grid = along_columns(root, grid, k + 1)
        return [scale * grid[:, *places] for scale, places in zip(self._scales, self._places, strict=True)]


class Prior:
    """The field of mean 0, jointly at several arrays of sites, which are called its parts."""

    def __init__(self, kernel: Kernel, parts: Sequence[Sites]) -> None:
        if intrinsic_factor(kernel):  # the targets may lie beyond the box of the observations
            kernel = as_covariance(kernel, {name: _extent(parts, name) for name in kernel.coordinates})
        self._terms = [_TermDraw(term, parts) for term in kernel.terms]
        roots = [root for term in self._terms for root in term.roots]
        self.methods = list(dict.fromkeys(root.name for root in roots))
        self.notes = [note for root in roots for note in root.notes]
        lattice_sizes = [math.prod(root.inputs for root in term.roots) for term in self._terms]
        self.cost = max(*lattice_sizes, sum(part.size for part in parts))
        """The numbers in the largest working array, per realisation."""

    def draw(self, streams: Streams) -> list[Array]:
        """For each part, one row per stream that broadcasts to its sites."""
        totals = self._terms[0](streams)
        for term in self._terms[1:]:
            totals = [total + draw for total, draw in zip(totals, term(streams), strict=True)]
        return totals


def _extent(parts: Sequence[Sites], name: str) -> float:
    low = min(part[name].low.min() for part in parts)
    high = max(part[name].high.max() for part in parts)
    return float(high - low)


def conditioned(
    predictor: Predictor, values: Array, draws: Sequence[Array], target: Sites, where: Array | None, streams: Streams
) -> Array:
    """Condition draws of the prior, at each of the predictor's channels and then at the target, on one slice."""
    observations = predictor.observations
    *at_channels, at_target = draws
    misfit = values - observations.vector(at_channels)
    if observations.noise.any():
        misfit -= np.sqrt(observations.noise) * normal(streams, [observations.size])
    correction, _ = predictor.predict(predictor.prepare(misfit), target, False, where)
    return np.asarray(correction + at_target)
