"""What a noise-free axis supplies, and the axis that works for any kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from fieldblup.errors import listed
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.cholesky import Cholesky
from fieldblup.linalg.tensors import Band, along, blocks, dense, unit_columns
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

Functions: TypeAlias = Callable[[Sites], Array]
"""Some functions on an axis. At flat sites they give a row each, which broadcasts to the sites."""
WEIGHTS_KEPT = 2**28
"""The bytes of recent targets' weights that an axis keeps, since the tiles of a map repeat each axis's targets."""


class Axis(ABC):
    """The measures ζ of one factor of the kernel.

    Observations are first turned into states; ζ for a target is then a row of weights on the states.
    """

    condition = 1.0
    cautions: Sequence[str] = ()
    notes: Sequence[str] = ()
    growth = 1.0
    """States per observation."""

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        self.kernel = kernel
        self.sites = sites
        self._recent: Cache[tuple[Array | Band, Array]] = Cache(WEIGHTS_KEPT)

    def weights(self, target: Sites) -> tuple[Array | Band, Array]:
        """For flat targets: the weights on the states, and the variance that the observations leave."""
        return self._recent.get(target.key(), lambda: self._weights(target))

    @abstractmethod
    def _weights(self, target: Sites) -> tuple[Array | Band, Array]: ...

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """K⁻¹ times the columns."""

    @property
    @abstractmethod
    def log_determinant(self) -> float: ...

    def states(self, grid: Array, axis: int) -> Array:
        """The grid with the observations along `axis` replaced by their states."""
        return grid

    def zeta(self, target: Sites, among: Array | None = None) -> Array:
        """ζ for flat targets, as a matrix of weights on the observations, or on some of them."""
        weights = dense(self.weights(target)[0])
        return weights if among is None else weights[:, among]

    def inverse(self, among: Array) -> Array:
        """The block of K⁻¹ on some observations."""
        runs = blocks(len(among), self.sites.size, 2**23)
        columns = [self.solve(unit_columns(self.sites.size, among[run]))[among] for run in runs]
        return np.concatenate(columns, axis=1)

    def inverse_diagonal(self) -> Array:
        """The diagonal of K⁻¹."""
        return self.inverse(np.arange(self.sites.size)).diagonal()

    def gram(self, functions: Functions) -> tuple[Array, Array]:
        """C = ∫f dζ_f, and ζ_f as weights on the observations, where ∫K dζ_f = f."""
        values = functions(self.sites) * np.ones(self.sites.size)
        dual = self.solve(values.T).T
        return dual @ values.T, dual

    def prepare_functions(self, functions: Functions) -> Array | Functions:
        """The functions as `integrate_functions` takes them: their states, unless the axis is continuous."""
        return self.states(functions(self.sites) * np.ones(self.sites.size), 1)

    def integrate_functions(self, prepared: Array | Functions, target: Sites) -> Array:
        """∫f dζ for each function and flat target."""
        assert isinstance(prepared, np.ndarray)
        return along(self.weights(target)[0], prepared, 1)


class DenseAxis(Axis):
    """Any kernel and any functionals, through a Cholesky factor."""

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        super().__init__(kernel, sites)
        self._factor = Cholesky(lambda: kernel.matrix(sites, sites), f"along {listed(sites.names)}")
        self.condition = self._factor.condition
        self.cautions = self._factor.cautions

    def _weights(self, target: Sites) -> tuple[Array, Array]:
        white = self._factor.whiten(self.kernel.matrix(target, self.sites).T)
        weights = self._factor.unwhiten(white).T
        variance = self.kernel.diagonal(target) - (white * white).sum(axis=0)
        if not self.cautions:  # a target that was observed needs no solve, and so suffers no rounding
            observation = self.sites.find(target)
            observed = np.flatnonzero(observation >= 0)
            weights[observed] = 0.0
            weights[observed, observation[observed]] = 1.0
            variance[observed] = 0.0
        return weights, np.maximum(variance, 0.0)

    def solve(self, columns: Array) -> Array:
        return self._factor.solve(columns)

    @property
    def log_determinant(self) -> float:
        return self._factor.log_determinant
