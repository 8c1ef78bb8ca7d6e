"""Square roots of covariance matrices: each turns white noise into a draw of a field at distinct flat sites."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy
from scipy.linalg import lapack

from fieldblup.errors import SolverError
from fieldblup.kriging.axes.states import process_of
from fieldblup.kriging.near.neighbourhoods import Neighbourhoods
from fieldblup.kriging.near.vecchia import predecessors, whitening_rows
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.stacks import recurrence, times
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

NEIGHBOURS = 40
_JITTERS = (0.0, 1e-11, 1e-10, 1e-8, 1e-6, 1e-4)
_CHECKED = 5000
"""Sites at which a trial of the sequential draw is checked."""


class Root(ABC):
    """A matrix R with RRᵀ = K."""

    name: str
    inputs: int
    """The number of R's columns."""
    notes: Sequence[str] = ()
    """How the root falls short of that; empty if it is exact."""

    @abstractmethod
    def __call__(self, white: Array) -> Array:
        """R times some columns."""


class WhiteRoot(Root):
    """A nugget."""

    name = "white"

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        self.inputs, self._scale = sites.size, np.sqrt(kernel.diagonal(sites)).reshape(-1, 1)

    def __call__(self, white: Array) -> Array:
        return np.asarray(self._scale * white)


class DenseRoot(Root):
    """Cholesky's factor with pivoting, which stops at the numerical rank and so needs no jitter."""

    name = "dense"

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        matrix = kernel.matrix(sites, sites)
        scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        matrix /= scale
        matrix /= scale[:, None]
        lower, pivots, rank, _ = lapack.dpstrf(matrix.T, lower=True, overwrite_a=True)
        for k in range(rank):
            lower[:k, k] = 0.0
        self.inputs, self._place, self._scale = max(int(rank), 1), np.argsort(pivots), scale[:, None]
        self._lower = lower if rank == sites.size else lower[:, : self.inputs].copy()

    def __call__(self, white: Array) -> Array:
        return np.asarray((self._lower @ white)[self._place] * self._scale)


class ChainRoot(Root):
    """A Markov kernel at points, in O(n): the state (y, y′, …) steps from knot to knot."""

    name = "markov"

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        process, probe = process_of(kernel), sites[sites.names[0]]
        assert process is not None
        knots, knot = np.unique(probe.at, return_inverse=True)
        transition, spread = process.step(knots[:-1], knots[1:])
        spread = np.concatenate([process.marginal(knots[:1]), spread])
        scale = np.sqrt(np.maximum(np.einsum("kii->ki", spread), 0.0))[..., None]
        safe = np.where(scale > 0, scale, 1.0)  # scaling keeps the root accurate however short a step is
        values, vectors = np.linalg.eigh(spread / safe / safe.mT)
        kicks = scale * times(vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :], vectors.mT)
        transition = np.concatenate([np.zeros_like(spread[:1]), transition])
        # In the layout that a pickle gives them, so that a worker rounds alike.
        self._kicks, self._transition = np.ascontiguousarray(kicks), np.ascontiguousarray(transition)
        self.inputs, self._rows = len(knots) * process.size, knot * process.size + probe.order
        self._units = np.reshape(process.units[probe.order] * kernel.terms[0].sill ** 0.5, (-1, 1))

    def __call__(self, white: Array) -> Array:
        states = recurrence(self._transition, times(self._kicks, white.reshape(*self._kicks.shape[:2], -1)))
        return np.asarray(states.reshape(white.shape)[self._rows] * self._units)


class SequentialRoot(Root):
    """Each site is drawn given its nearest earlier ones, in a random order: Vecchia's approximation.

    The sites `first`, if there are any, come before all others and are drawn by the exact root `start`.
    """

    name = "sequential"

    def __init__(self, kernel: Kernel, sites: Sites, start: Root | None = None, first: Sequence[int] | Array = ()):
        self._start, self._first = start, np.asarray(first, dtype=np.intp)
        self._later = np.random.default_rng(0).permutation(np.delete(np.arange(sites.size), self._first))
        self.inputs = len(self._later) + (start.inputs if start else 0)
        order = np.concatenate([self._first, self._later])
        near = predecessors(kernel.embed(sites)[order], np.arange(len(first), sites.size), NEIGHBOURS)
        near, variance = np.where(near >= 0, order[near], -1), np.broadcast_to(kernel.diagonal(sites), sites.shape)
        self._varies = variance[:, None] > 0
        for jitter in _JITTERS:
            rows = whitening_rows(kernel, sites, jitter * variance, self._later, near)[0]
            rows.eliminate_zeros()
            self._pull, self._lower = rows[:, self._first], rows[:, self._later].tocsc()
            if self._is_stable(Neighbourhoods(kernel, sites, jitter * variance)):
                break
        else:
            raise SolverError(
                f"{kernel!r} is too smooth to be drawn at {sites.size:,} uneven sites. Use a product of kernels on "
                "a grid, a rougher kernel, or fewer targets."
            )
        self.notes = [
            f"The realisations are approximate: the sites are too many for an exact draw, so each was drawn given its "
            f"{NEIGHBOURS} nearest predecessors. Their mean is the prediction, and noise-free data are honoured."
        ]
        if jitter:
            self.notes.append(f"The kernel is so smooth that the draw needed a jitter of {jitter:g} of the variance.")

    def _is_stable(self, near: Neighbourhoods) -> bool:
        """Whether a trial draw is as smooth as its kernel. Under a very smooth one, rounding grows site by site."""
        trial, some = self(np.random.default_rng(0).standard_normal((self.inputs, 1)))[:, 0], self._later[-_CHECKED:]
        others = near.nearest(near.kernel.embed(near.sites.take(some)), NEIGHBOURS // 2)[1:]
        surprise = whitening_rows(near.kernel, near.sites, near.noise, some, others)[0] @ trial
        return bool(np.mean(surprise**2) < 1.5 + 10 / len(some) ** 0.5)

    def __call__(self, white: Array) -> Array:
        out, kicks = np.empty((len(self._varies), white.shape[1])), white[: len(self._later)]
        if self._start is not None:
            out[self._first] = self._start(white[len(self._later) :])
            kicks = kicks - self._pull @ out[self._first]
        out[self._later] = scipy.sparse.linalg.spsolve_triangular(self._lower, kicks)
        return np.asarray(out * self._varies)
