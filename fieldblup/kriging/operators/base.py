"""What every operator supplies, and the two that work for any kernel and any sites."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fieldblup import limits
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Matrix, along, blocks, spanned
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_LARGEST_STORED = 2**25
"""The entries of the largest matrix that is kept: 256 MB."""


class CovarianceOperator(ABC):
    """One way to compute Σ K(target, source) × weight for every target."""

    tolerance = 0.0
    """If it is not 0, the sums are checked against the direct sum to this share of the largest."""
    structured = True
    """Whether it is quick enough to be applied at every step of an iteration."""

    def __init__(self, kernel: Kernel, source: Sites, target: Sites) -> None:
        self.kernel = kernel
        self.source = source
        self.target = target

    @abstractmethod
    def __call__(self, weights: Array) -> Array:
        """From weights of shape (rows, *source.shape) to sums of shape (rows, *target.shape)."""

    def variances(self, weights: Array) -> Array:
        """If the targets are the sources: wᵀKw, the variance of the weighted sum, for each row of weights."""
        return np.asarray((self(weights) * weights).reshape(len(weights), -1).sum(axis=1))

    @property
    def matrix(self) -> Matrix:
        """The form in which `tensors.contract` takes it as one factor of a product."""
        return self

    @property
    def shape(self) -> tuple[int, int]:
        return self.target.size, self.source.size

    def apply(self, x: Array) -> Array:
        """The product along the middle of three dimensions."""
        before, _, after = x.shape
        sums = self(x.transpose(0, 2, 1).reshape(before * after, *self.source.shape))
        return sums.reshape(before, after, self.target.size).transpose(0, 2, 1)


class StoredMatrix(CovarianceOperator):
    """The whole matrix, computed for the first product and kept."""

    @classmethod
    def if_small(cls, kernel: Kernel, source: Sites, target: Sites) -> StoredMatrix | None:
        """For a matrix too small to look for structure in. On a grid of several axes, structure pays much sooner."""
        has_several_axes = len(spanned(source.shape)) > 1
        largest = limits.BLOCK // 16 if has_several_axes else limits.BLOCK
        return cls(kernel, source, target) if source.size * target.size <= largest else None

    @classmethod
    def if_it_fits(cls, kernel: Kernel, source: Sites, target: Sites) -> StoredMatrix | None:
        return cls(kernel, source, target) if source.size * target.size <= _LARGEST_STORED else None

    @cached_property
    def matrix(self) -> Array:
        return self.kernel.matrix(self.target.flat(), self.source).reshape(self.shape)

    def __call__(self, weights: Array) -> Array:
        sums = along(self.matrix, weights.reshape(len(weights), self.source.size), 1)
        return sums.reshape(len(weights), *self.target.shape)


class DirectSum(CovarianceOperator):
    """The matrix, computed anew in blocks for every product."""

    structured = False

    def __call__(self, weights: Array) -> Array:
        weights = weights.reshape(len(weights), self.source.size)
        targets = self.target.flat()
        parts = []
        for run in blocks(targets.size, self.source.size):
            rows = self.kernel.matrix(targets.take(run), self.source).reshape(-1, self.source.size)
            parts.append(along(rows, weights, 1))
        return np.concatenate(parts, axis=1).reshape(len(weights), *self.target.shape)
