"""Arrays of linear functionals: what the engine asks of any, and `Sites` for values, derivatives and cell means."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import EllipsisType
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fieldblup.linalg.arrays import Array
from fieldblup.measures.supports import SupportKind

_IndexPart: TypeAlias = int | np.bool_ | slice | Array | list[int] | EllipsisType | None
Index: TypeAlias = _IndexPart | tuple[_IndexPart, ...]
"""What NumPy accepts between square brackets."""


class Covariance(Protocol):
    """What a support needs of a kernel."""

    def matrix(self, a: Sites, b: Sites) -> Array: ...

    def diagonal(self, sites: Sites) -> Array: ...


class Support(Protocol):
    """What an array of observations measures. The dense solver and the trend need no more than this."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def support_kind(self) -> SupportKind:
        """All kinds that occur in the array."""

    @property
    def centres(self) -> Sites:
        """One point for each observation, with its covariates."""

    def take(self, index: Index) -> Support:
        """Index the observations as one array."""

    def covariance(self, kernel: Covariance, other: Support) -> Array:
        """The covariance of every pair, of shape `self.shape + other.shape`."""

    def variance(self, kernel: Covariance) -> Array:
        """The variance of each observation, as an array that broadcasts to their shape."""

    def trend_values(self, functions: Callable[[Sites], Array]) -> Array:
        """What each observation measures of some functions, of shape `(functions, *self.shape)`."""


@dataclass(frozen=True, eq=False)
class Functional:
    """What a functional does along one coordinate: the mean of a derivative over `at ± width / 2`.

    An `order` or `width` without dimensions holds for every position.
    """

    at: Array
    order: Array = field(default_factory=lambda: np.array(0))
    width: Array = field(default_factory=lambda: np.array(0.0))

    @classmethod
    def of(cls, at: ArrayLike, order: ArrayLike = 0, width: ArrayLike = 0.0) -> Functional:
        return cls(np.asarray(at, dtype=float), np.asarray(order, dtype=int), np.asarray(width, dtype=float))

    @property
    def low(self) -> Array:
        return self.at - self.width / 2

    @property
    def high(self) -> Array:
        return self.at + self.width / 2

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.at, self.order, self.width

    def map(self, change: Callable[[Array], Array]) -> Functional:
        """Apply an indexing operation to the positions, and to whatever varies with them."""
        order = np.asarray(change(self.order)) if self.order.ndim else self.order
        width = np.asarray(change(self.width)) if self.width.ndim else self.width
        return Functional(np.asarray(change(self.at)), order, width)


@dataclass(frozen=True, eq=False)
class Sites:
    """The `Support` whose functionals are each a product of one `Functional` per coordinate.

    The arrays broadcast against each other, as `numpy.ix_` does: a grid stores each axis once, and scattered
    points share one dimension.
    """

    functionals: Mapping[str, Functional]
    covariates: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def points(cls, **positions: ArrayLike) -> Sites:
        return cls({name: Functional.of(at) for name, at in positions.items()})

    @classmethod
    def product_of(cls, axes: Sequence[Sites]) -> Sites:
        """The grid that has each of some flat sites along a dimension of its own."""
        functionals: dict[str, Functional] = {}
        for dim, axis in enumerate(axes):
            functionals.update(axis.padded(before=dim, after=len(axes) - dim - 1).functionals)
        return cls(functionals)

    def __getitem__(self, name: str) -> Functional:
        return self.functionals[name]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.functionals)

    @property
    def arrays(self) -> list[Array]:
        parts = [part for functional in self.functionals.values() for part in functional.parts]
        return parts + list(self.covariates.values())

    @cached_property
    def shape(self) -> tuple[int, ...]:
        shapes = {array.shape for array in self.arrays if array.ndim}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def orders(self) -> dict[str, int] | None:
        """The derivative order along each coordinate, if all sites are points of one kind."""
        for functional in self.functionals.values():
            if functional.order.ndim or functional.width.ndim or functional.width.item():
                return None
        return {name: functional.order.item() for name, functional in self.functionals.items()}

    @cached_property
    def support_kind(self) -> SupportKind:
        """All kinds that occur among the sites. The mean of a derivative over a cell counts as both."""
        if self.orders is not None:
            return SupportKind.DERIVATIVES if any(self.orders.values()) else SupportKind.POINT_VALUES
        kinds = SupportKind(0)
        if any(functional.order.any() for functional in self.functionals.values()):
            kinds |= SupportKind.DERIVATIVES
        if self.has_cells:
            kinds |= SupportKind.CELL_MEANS
        if not kinds or self._has_point_values():
            kinds |= SupportKind.POINT_VALUES
        return kinds

    def _has_point_values(self) -> bool:
        masks = [(functional.order == 0) & (functional.width == 0) for functional in self.functionals.values()]
        return all(mask.any() for mask in masks) and bool(np.any(math.prod(masks)))

    @property
    def are_point_values(self) -> bool:
        return self.support_kind is SupportKind.POINT_VALUES

    @property
    def are_at_points(self) -> bool:
        """Whether all are values or derivatives at points."""
        return self.support_kind in SupportKind.AT_POINTS

    @property
    def has_cells(self) -> bool:
        return self.orders is None and any(functional.width.any() for functional in self.functionals.values())

    @property
    def is_value(self) -> Array:
        """Where no derivative is taken."""
        return np.asarray(sum(functional.order for functional in self.functionals.values()) == 0)

    @property
    def centres(self) -> Sites:
        if self.are_point_values:
            return self
        return Sites(
            {name: Functional(functional.at) for name, functional in self.functionals.items()}, self.covariates
        )

    def covariance(self, kernel: Covariance, other: Support) -> Array:
        if isinstance(other, Sites):
            return kernel.matrix(self, other)
        dims = len(self.shape)
        return np.moveaxis(other.covariance(kernel, self), range(-dims, 0), range(dims))

    def variance(self, kernel: Covariance) -> Array:
        return kernel.diagonal(self)

    def trend_values(self, functions: Callable[[Sites], Array]) -> Array:
        values = functions(self)
        return np.broadcast_to(values, (len(values), *self.shape))

    def select(self, names: Iterable[str]) -> Sites:
        """The factors along some coordinates. Dimensions that they do not span shrink to 1."""
        return Sites({name: self.functionals[name] for name in names})

    def without(self, name: str) -> Sites:
        """The factors along all coordinates but one."""
        return self.select(other for other in self.functionals if other != name)

    def without_covariates(self) -> Sites:
        return Sites(self.functionals)

    def with_functionals(self, functionals: Mapping[str, Functional]) -> Sites:
        return Sites({**self.functionals, **functionals}, self.covariates)

    def map(self, change: Callable[[Array], Array]) -> Sites:
        functionals = {name: functional.map(change) for name, functional in self.functionals.items()}
        return Sites(functionals, {name: change(values) for name, values in self.covariates.items()})

    def flat(self) -> Sites:
        shape = self.shape
        return self.map(lambda array: _broadcast(array, shape).reshape(-1))

    def take(self, index: Index, shape: tuple[int, ...] | None = None) -> Sites:
        """Index the functionals as one array of this shape."""
        full_shape = self.shape if shape is None else shape
        return self.map(lambda array: _broadcast(array, full_shape)[index])

    def window(self, slices: Sequence[slice]) -> Sites:
        """A rectangular part, still stored by axis."""
        return self.map(lambda array: window(array, slices))

    def padded(self, before: int = 0, after: int = 0) -> Sites:
        """The same sites with dimensions of length 1 added."""
        return self.map(lambda array: array.reshape((1,) * before + array.shape + (1,) * after))

    def kinds(self) -> Iterator[tuple[Array, Sites]]:
        """Each combination of orders and of points or cells: where it occurs, and the sites as if all were of it."""
        codes = np.array(0)
        for functional in self.functionals.values():
            for trait in (functional.order, functional.width > 0):
                codes = codes * (int(trait.max(initial=0)) + 1) + trait
        for code in np.unique(codes) if codes.size else [0]:
            mask = np.asarray(codes == code)
            yield mask, Sites({name: _as_at(functional, mask) for name, functional in self.functionals.items()})

    def distinct(self) -> tuple[Sites, Array]:
        """The different functionals in ascending order, and the index of each site among them."""
        flat = self.flat()
        keys = [part for functional in flat.functionals.values() for part in functional.parts if part.ndim]
        order = np.lexsort(keys[::-1])
        is_new = np.zeros(len(order), dtype=bool)
        is_new[:1] = True
        for key in keys:
            is_new[1:] |= np.diff(key[order]) != 0
        index = np.empty(len(order), dtype=np.intp)
        index[order] = np.cumsum(is_new) - 1
        return flat.take(order[is_new]), index.reshape(self.shape)

    def find(self, others: Sites) -> Array:
        """The index of each of `others` among these flat sites, or −1."""
        others = others.select(self.names)
        union, index = concatenate([self, others.flat()]).distinct()
        place = np.full(union.size, -1)
        place[index[: self.size]] = np.arange(self.size)
        return np.asarray(place[index[self.size :]]).reshape(others.shape)

    def key(self) -> tuple[Hashable, ...]:
        """Equal for equal sites, and hashable."""
        return (self.names, *((array.shape, array.tobytes()) for array in self.arrays))


def _as_at(functional: Functional, mask: Array) -> Functional:
    """The functional with the order that it has under the mask, and with its widths only if it has cells there."""

    def under_mask(trait: Array) -> int:
        return int(np.max(np.broadcast_to(trait, mask.shape), where=mask, initial=0))

    width = functional.width if under_mask(functional.width > 0) else np.array(0.0)
    return Functional(functional.at, np.array(under_mask(functional.order)), width)


def _broadcast(array: Array, shape: tuple[int, ...]) -> Array:
    return array if array.shape == shape else np.broadcast_to(array, shape)


def window(array: Array, slices: Sequence[slice]) -> Array:
    """Slice the last dimensions of an array, leaving those of length 1 to broadcast."""
    sizes = array.shape[array.ndim - len(slices) :]
    index: list[slice | EllipsisType] = [...]
    index += [part if size > 1 else slice(None) for part, size in zip(slices, sizes, strict=True)]
    return np.asarray(array[tuple(index)])


def concatenate(parts: Sequence[Sites]) -> Sites:
    """Join flat sites. Covariates are kept if every part has them."""
    if len(parts) == 1:
        return parts[0]

    def join(arrays: Sequence[Array]) -> Array:
        if all(array.ndim == 0 and array == arrays[0] for array in arrays):
            return arrays[0]
        return np.concatenate([np.broadcast_to(array, part.shape) for array, part in zip(arrays, parts, strict=True)])

    functionals = {}
    for name in parts[0].names:
        positions, orders, widths = zip(*(part[name].parts for part in parts), strict=True)
        functionals[name] = Functional(join(positions), join(orders), join(widths))
    shared = [name for name in parts[0].covariates if all(name in part.covariates for part in parts)]
    return Sites(functionals, {name: join([part.covariates[name] for part in parts]) for name in shared})
