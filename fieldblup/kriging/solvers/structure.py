"""What a solver is told of a problem: the kernel, the observations, and the grids that these form."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.regular import RegularAxis
from fieldblup.model.kernels import Kernel

T = TypeVar("T")


class Structure:
    """A kernel and its observations, with the lattices that solvers have asked for.

    A fit may replace the `kernel`; the lattices then stay. The groups of one batch, or the steps of one fit, may keep
    what they have in common in `shared`.
    """

    def __init__(self, kernel: Kernel, observations: Observations, shared: Cache[Any] | None = None) -> None:
        self.kernel = kernel
        self.observations = observations
        self.shared = shared
        self._lattices: dict[tuple[tuple[str, ...], ...], Lattice] = {}
        self._for_kernel: dict[Hashable, tuple[Kernel, object]] = {}

    def lattice(self, groups: Sequence[Sequence[str]]) -> Lattice:
        """The lattice with one axis for each group of coordinates."""
        key = tuple(map(tuple, groups))
        if key not in self._lattices:
            self._lattices[key] = Lattice(self.observations, key)
        return self._lattices[key]

    def once_per_kernel(self, key: Hashable, make: Callable[[], T]) -> T:
        """What several solvers ask for, and what has to be made again when the kernel is replaced."""
        if key not in self._for_kernel or self._for_kernel[key][0] is not self.kernel:
            self._for_kernel[key] = self.kernel, make()
        return cast(T, self._for_kernel[key][1])

    @property
    def even_grid(self) -> EvenGrid | None:
        """The observations as values on even axes along which the kernel is stationary, if they are."""
        return self.once_per_kernel(EvenGrid, self._even_grid)

    def _even_grid(self) -> EvenGrid | None:
        if not self.observations.are_point_values:
            return None
        sites = self.observations.channels[0].sites
        if not all(RegularAxis.through(sites[name].at) for name in sites.names):
            return None
        names = sorted(self.kernel.coordinates, key=lambda name: _dimension_order(sites[name].at.shape))
        return EvenGrid.of(self.kernel, self.lattice([[name] for name in names]))

    def in_data_order(self, kernels: Sequence[Kernel]) -> list[Kernel]:
        """Kernels sorted as the data's dimensions are, which spares a transposition."""
        sites = self.observations.channels[0].sites
        return sorted(kernels, key=lambda kernel: _dimension_order(sites.select(kernel.coordinates).shape))


def _dimension_order(shape: tuple[int, ...]) -> list[bool]:
    """A key that sorts arrays by the first dimension along which they vary."""
    return [size == 1 for size in shape]
