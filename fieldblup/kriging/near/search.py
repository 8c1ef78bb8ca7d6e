"""Which observations make up a target's neighbourhood."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.kriging.near.neighbourhoods import Neighbourhoods, runs
from fieldblup.kriging.near.neighbours import embed, first_kept
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Stationary
from fieldblup.model.kernels.coregional import Coregional, variables_of
from fieldblup.model.kernels.parameters import positive, whole

NEIGHBOURS = 30
"""The size of a neighbourhood when nothing else can take the observations."""
LARGEST = 1000
"""The most observations in a neighbourhood, and among which sectors are filled."""


@dataclass(frozen=True)
class Search:
    """The rules, under the names that `Model.condition` takes."""

    neighbours: int | None = NEIGHBOURS
    radius: float | None = None
    min_neighbours: int | None = None
    sectors: int | None = None
    by_variable: tuple[tuple[Any, int], ...] = ()
    """The `neighbours` of each variable, if they were given so."""
    linked: bool = False
    """Whether each later variable gives half as many, and its nearest observation to each neighbour of the first.

    Where it is much the denser, only those tell how its local mean relates to the first's.
    """

    @classmethod
    def given(cls, neighbours: Any, radius: Any, min_neighbours: Any, sectors: Any) -> Search | None:
        """A user's rules; None if there are none."""
        if isinstance(neighbours, Mapping) and neighbours:
            own = {label: whole(one, f"`neighbours` of {label!r}", 1, LARGEST) for label, one in neighbours.items()}
            search = cls.given(min(own.values()), radius, min_neighbours, sectors)
            return search and replace(search, by_variable=tuple(own.items()))
        if sectors is not None and neighbours is None:
            raise InputError("`sectors` shares out the neighbours, so it needs `neighbours` too.")
        if min_neighbours is not None and neighbours is None and radius is None:
            raise InputError("`min_neighbours` is about a neighbourhood, so it needs `radius` or `neighbours` too.")
        if neighbours is None and radius is None:
            return None
        most = LARGEST if neighbours is None else whole(neighbours, "`neighbours`", 1, LARGEST)
        return cls(
            None if neighbours is None else most,
            None if radius is None else positive(radius, "`radius`"),
            None if min_neighbours is None else whole(min_neighbours, "`min_neighbours`", 1, most),
            None if sectors is None else whole(sectors, "`sectors`", 1, most),
        )

    @property
    def quota(self) -> int:
        """The most neighbours in one sector."""
        return math.ceil((self.neighbours or LARGEST) / (self.sectors or 1))

    def __str__(self) -> str:
        which = f"its {self.neighbours} nearest observations" if self.neighbours else "all observations"
        within = f" within {self.radius:g}" if self.radius else ""
        shared = f" (at most {self.quota} in each of {self.sectors} sectors, among the nearest {LARGEST:,})"
        least = f", or left empty if it has fewer than {self.min_neighbours}" if self.min_neighbours else ""
        return which + within + shared * bool(self.sectors) + least


class Finder:
    """Applies a search to some observations."""

    def __init__(self, search: Search, near: Neighbourhoods) -> None:
        self._search, self._near = search, near
        factors = [one for one in near.kernel.leading_factors() if not isinstance(one, Coregional)]
        unit = factors[0].lengths[factors[0].names[0]] if isinstance(factors[0], Stationary) else 1.0
        self._radius = math.inf if search.radius is None else search.radius / unit
        radial = next((factor for factor in factors if len(factor.names) > 1), None)
        self._axes = radial.names[:3] if radial else tuple(name for factor in factors for name in factor.names)[:2]
        self._factors = {name: factor for factor in factors for name in factor.names}
        if len(self._axes) == 1 and (search.sectors or 1) > 2:
            raise InputError(f"A single coordinate has two sides, so `sectors` cannot be {search.sectors}.")

    def __call__(self, target: Sites, own: Array | None = None) -> Array:
        """For flat targets, indices of shape (neighbours, targets), where −1 is none. Each target passes over `own`."""
        points = embed(self._near.kernel, target)
        count = self._search.neighbours or self._most_within(points, own is not None)
        if not self._search.sectors:
            return self._nearest(points, count, own)
        index, left = np.full((min(count, self._near.sites.size), target.size), -1), np.arange(target.size)
        while len(left):
            count, unsettled = min(4 * count, LARGEST), []
            for some in (left[run] for run in runs(len(left), 4 * count)):
                found = self._nearest(points[some], count, None if own is None else own[some])
                index[:, some] = first_kept(found, self._within_quota(target.take(some), found), len(index))
                unsettled.append(some[(index[-1, some] < 0) & (found[-1] >= 0)])
            left = np.concatenate(unsettled) if count < min(LARGEST, self._near.sites.size) else left[:0]
        return index

    def has_too_few(self, index: Array) -> Array:
        return np.asarray((index >= 0).sum(axis=0) < (self._search.min_neighbours or 0))

    def __str__(self) -> str:
        return str(self._search)

    def _most_within(self, points: Array, spare: int) -> int:
        if (most := int(self._near.within(points, self._radius).max(initial=0)) - spare) > LARGEST:
            raise InputError(
                f"A target has {most:,} observations within the `radius`, and a neighbourhood holds {LARGEST:,} at "
                "most. Give a smaller one, or `neighbours` too."
            )
        return max(most, 1)

    def _nearest(self, points: Array, count: int, own: Array | None) -> Array:
        if own is None:
            return self._near.nearest(points, count, self._radius)
        found = self._near.nearest(points, count + 1, self._radius)
        return first_kept(found, found != own, count)

    def _within_quota(self, target: Sites, found: Array) -> Array:
        sector, keep = self._sectors(target, found), np.zeros(found.shape, dtype=bool)
        for k in range(self._search.sectors or 1):
            inside = (sector == k) & (found >= 0)
            keep |= inside & (inside.cumsum(axis=0) <= self._search.quota)
        return keep

    def _sectors(self, target: Sites, found: Array) -> Array:
        """Equal angles from the first coordinate towards the second. Eight around a kernel in space are octants."""
        sites, count, lags = self._near.sites.select(self._axes).take(found), self._search.sectors or 1, []
        for name in self._axes:
            factor, lag = self._factors[name], sites[name].at - target[name].at
            if isinstance(factor, Stationary) and factor.wraps and name == factor.names[-1]:
                lag = lag - (period := factor.period or 360.0) * np.round(lag / period)
            lags.append(lag / length if math.isfinite(length := factor.length_along(name)) else lag)
        if len(lags) == 3 and count == 8:
            return np.asarray(sum((lag < 0) * 2**k for k, lag in enumerate(lags)))
        turns = np.arctan2(lags[1] if len(lags) > 1 else 0.0, lags[0]) / (2 * math.pi)
        return np.asarray(np.floor(turns * count + 1e-9) % count)


class EachVariable:
    """Applies a search to each variable's observations, so that a dense one does not crowd out the others."""

    def __init__(self, search: Search, near: Neighbourhoods, variables: Coregional) -> None:
        counts = {variables.code(label, "`neighbours`"): count for label, count in search.by_variable}
        if counts and (missing := [label for k, label in enumerate(variables.labels) if k not in counts]):
            raise InputError(f"`neighbours` has no number for {listed(missing)}. Give one for each variable.")
        self._search, self._codes = search, near.sites[variables.name].at
        self._twins: dict[float, Array] = {}
        self._parts: list[tuple[float, Array, Finder]] = []
        for code in np.unique(self._codes):
            members = np.flatnonzero(self._codes == code)
            own = Neighbourhoods(near.kernel, near.sites.take(members), np.array(0.0))
            rules = replace(search, neighbours=counts.get(int(code), search.neighbours))
            if search.linked and self._parts:
                rules, first = replace(search, neighbours=(search.neighbours or NEIGHBOURS) // 2), self._parts[0][1]
                self._twins[code] = np.full(near.sites.size + 1, -1)
                self._twins[code][first] = members[own.nearest(embed(near.kernel, near.sites.take(first)), 1)[0]]
            self._parts.append((code, members, Finder(rules, own)))

    def __call__(self, target: Sites, own: Array | None = None) -> Array:
        found = []
        for code, members, find in self._parts:
            passed = None if own is None else np.where(self._codes[own] == code, np.searchsorted(members, own), -2)
            found.append(np.append(members, -1)[find(target, passed)])
            if code in self._twins:
                twins = self._twins[code][found[0]]
                found[-1] = without_repeats(
                    np.concatenate([found[-1], twins if own is None else np.where(twins == own, -1, twins)])
                )
        return np.concatenate(found)

    def has_too_few(self, index: Array) -> Array:
        parts = (find.has_too_few(np.where(self._codes[index] == code, index, -1)) for code, _, find in self._parts)
        return np.asarray(np.any(list(parts), axis=0))

    def __str__(self) -> str:
        if self._search.by_variable:
            counts = ", ".join(f"{count} of {label!r}" for label, count in self._search.by_variable)
            return str(self._search).replace(f"{self._search.neighbours} nearest", "nearest", 1) + f" ({counts})"
        if self._search.linked:
            return f"{self._search} of the first variable, and from those of the others that are next to it or to them"
        return f"{self._search}, for each variable"


def without_repeats(index: Array) -> Array:
    """With −1 in place of a neighbour that a target already has."""
    index = np.sort(index, axis=0)
    return np.where(np.diff(index, axis=0, prepend=-1) > 0, index, -1)


def finder(search: Search, near: Neighbourhoods) -> Finder | EachVariable:
    if variables := variables_of(near.kernel):
        return EachVariable(search, near, variables)
    if search.by_variable:
        raise InputError("`neighbours` is given by variable, but the kernel has no Coregional. Give one number.")
    return Finder(search, near)
