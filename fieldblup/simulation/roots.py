"""Square roots of covariance matrices: each turns white noise into a draw of a field at distinct flat sites."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy
from scipy.linalg import lapack

from fieldblup.errors import SolverError
from fieldblup.kriging.axes.states import process_of
from fieldblup.kriging.near.neighbours import Tree, embed, predecessors, renumbered
from fieldblup.kriging.near.vecchia import whitening_rows
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.stacks import recurrence, times
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_DRAW_NEIGHBOURS = 40
"""The predecessors given which a site is drawn. No iteration corrects a draw, so they are more than a solver takes."""
_JITTERS = (0.0, 1e-11, 1e-10, 1e-8, 1e-6, 1e-4)
"""The shares of the variance that are added in turn, until a sequential draw is stable."""
_CHECKED = 5000
"""The sites at which a trial of the sequential draw is checked."""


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
        self.inputs = sites.size
        self._scale = np.sqrt(kernel.diagonal(sites)).reshape(-1, 1)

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
        for k in range(rank):  # LAPACK leaves the upper triangle as it was
            lower[:k, k] = 0.0
        self.inputs = max(int(rank), 1)
        self._place = np.argsort(pivots)
        self._scale = scale[:, None]
        self._lower = lower if rank == sites.size else lower[:, : self.inputs].copy()

    def __call__(self, white: Array) -> Array:
        return np.asarray((self._lower @ white)[self._place] * self._scale)


class ChainRoot(Root):
    """A Markov kernel at points, in O(n): the state (y, y′, …) steps from knot to knot."""

    name = "markov"

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        process = process_of(kernel)
        assert process is not None
        functionals = sites[sites.names[0]]
        knots, knot_of_site = np.unique(functionals.at, return_inverse=True)
        transition, step_noise = process.step(knots[:-1], knots[1:])
        step_noise = np.concatenate([process.marginal(knots[:1]), step_noise])
        transition = np.concatenate([np.zeros_like(step_noise[:1]), transition])
        # In the layout that a pickle gives them, so that a worker rounds alike.
        self._noise_roots = np.ascontiguousarray(_stacked_roots(step_noise))
        self._transition = np.ascontiguousarray(transition)
        self.inputs = len(knots) * process.size
        self._rows = knot_of_site * process.size + functionals.order
        self._units = np.reshape(process.units[functionals.order] * kernel.terms[0].sill ** 0.5, (-1, 1))

    def __call__(self, white: Array) -> Array:
        by_knot = white.reshape(*self._noise_roots.shape[:2], -1)
        states = recurrence(self._transition, times(self._noise_roots, by_knot))
        return np.asarray(states.reshape(white.shape)[self._rows] * self._units)


def _stacked_roots(covariances: Array) -> Array:
    """A root of each small matrix, from that of its correlations, which is accurate however short a step is."""
    deviations = np.sqrt(np.maximum(np.einsum("kii->ki", covariances), 0.0))[..., None]
    divisors = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(covariances / divisors / divisors.mT)
    roots = times(vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :], vectors.mT)
    return np.asarray(deviations * roots)


class SequentialRoot(Root):
    """Each site is drawn given its nearest earlier ones, in a random order: Vecchia's approximation.

    The sites `first`, if there are any, come before all others and are drawn by the exact root `start`.
    """

    name = "sequential"

    def __init__(self, kernel: Kernel, sites: Sites, start: Root | None = None, first: Sequence[int] | Array = ()):
        self._start = start
        self._first = np.asarray(first, dtype=np.intp)
        self._later = np.random.default_rng(0).permutation(np.delete(np.arange(sites.size), self._first))
        self.inputs = len(self._later) + (start.inputs if start else 0)
        order = np.concatenate([self._first, self._later])
        ranks = predecessors(embed(kernel, sites)[order], np.arange(len(first), sites.size), _DRAW_NEIGHBOURS)
        near = renumbered(ranks, order)
        variance = np.broadcast_to(kernel.diagonal(sites), sites.shape)
        self._has_variance = variance[:, None] > 0
        for jitter in _JITTERS:
            rows, _ = whitening_rows(kernel, sites, jitter * variance, self._later, near)
            rows.eliminate_zeros()
            self._on_first = rows[:, self._first]
            self._on_later = rows[:, self._later].tocsc()  # lower triangular
            if self._is_stable(kernel, sites, jitter * variance):
                break
        else:
            raise SolverError(
                f"{kernel!r} is too smooth to be drawn at {sites.size:,} uneven sites. Use a product of kernels on "
                "a grid, a rougher kernel, or fewer targets."
            )
        self.notes = [
            f"The realisations are approximate: the sites are too many for an exact draw, so each was drawn given its "
            f"{_DRAW_NEIGHBOURS} nearest predecessors. Their mean is the prediction, and noise-free data are honoured."
        ]
        if jitter:
            self.notes.append(f"The kernel is so smooth that the draw needed a jitter of {jitter:g} of the variance.")

    def _is_stable(self, kernel: Kernel, sites: Sites, noise: Array) -> bool:
        """Whether a trial draw is as smooth as its kernel. Under a very smooth one, rounding grows site by site.

        The last sites are whitened given their nearest others. The mean square should be 1, up to sampling.
        """
        trial = self(np.random.default_rng(0).standard_normal((self.inputs, 1)))[:, 0]
        checked = self._later[-_CHECKED:]
        count = min(_DRAW_NEIGHBOURS // 2, sites.size)
        with_itself = Tree.of(kernel, sites).nearest(embed(kernel, sites.take(checked)), count).neighbours
        rows, _ = whitening_rows(kernel, sites, noise, checked, with_itself[1:])
        return bool(np.mean((rows @ trial) ** 2) < 1.5 + 10 / len(checked) ** 0.5)

    def __call__(self, white: Array) -> Array:
        out = np.empty((len(self._has_variance), white.shape[1]))
        right = white[: len(self._later)]
        if self._start is not None:
            out[self._first] = self._start(white[len(self._later) :])
            right = right - self._on_first @ out[self._first]
        out[self._later] = scipy.sparse.linalg.spsolve_triangular(self._on_later, right)
        return np.asarray(out * self._has_variance)
