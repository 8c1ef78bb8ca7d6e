"""Which observations make up a target's moving neighbourhood: a user's rules, and their application."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.kriging.near.neighbourhoods import Neighbourhoods, runs
from fieldblup.kriging.near.neighbours import embed, first_kept, renumbered
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Stationary
from fieldblup.model.kernels.coregional import Coregional, variables_of
from fieldblup.model.kernels.parameters import positive, whole

DEFAULT_NEIGHBOURS = 30
"""The size of a moving neighbourhood when no global solver can take the observations."""
MOST_NEIGHBOURS = 1000
"""The most observations in a neighbourhood, and among which sectors are filled. Each target factors their matrix."""


@dataclass(frozen=True)
class Search:
    """The rules, under the names that `Model.condition` takes."""

    neighbours: int | None = DEFAULT_NEIGHBOURS
    radius: float | None = None
    min_neighbours: int | None = None
    sectors: int | None = None
    by_variable: tuple[tuple[Hashable, int], ...] = ()
    """The `neighbours` of each variable, if they were given so."""
    linked: bool = False
    """Whether each later variable gives half as many, and its nearest observation to each neighbour of the first.

    Where it is much the denser, only those tell how its local mean relates to the first's.
    """

    @classmethod
    def given(cls, neighbours: object, radius: object, min_neighbours: object, sectors: object) -> Search | None:
        """A user's rules, checked; None if there are none."""
        by_variable: dict[Hashable, int] = {}
        if isinstance(neighbours, Mapping) and neighbours:
            for label, count in neighbours.items():
                by_variable[label] = whole(count, f"`neighbours` of {label!r}", 1, MOST_NEIGHBOURS)
            neighbours = min(by_variable.values())
        if sectors is not None and neighbours is None:
            raise InputError("`sectors` shares out the neighbours, so it needs `neighbours` too.")
        if min_neighbours is not None and neighbours is None and radius is None:
            raise InputError("`min_neighbours` is about a neighbourhood, so it needs `radius` or `neighbours` too.")
        if neighbours is None and radius is None:
            return None
        most = MOST_NEIGHBOURS if neighbours is None else whole(neighbours, "`neighbours`", 1, MOST_NEIGHBOURS)
        return cls(
            neighbours=None if neighbours is None else most,
            radius=None if radius is None else positive(radius, "`radius`"),
            min_neighbours=None if min_neighbours is None else whole(min_neighbours, "`min_neighbours`", 1, most),
            sectors=None if sectors is None else whole(sectors, "`sectors`", 1, most),
            by_variable=tuple(by_variable.items()),
        )

    @property
    def quota(self) -> int:
        """The most neighbours in one sector."""
        return math.ceil((self.neighbours or MOST_NEIGHBOURS) / (self.sectors or 1))

    def __str__(self) -> str:
        text = f"its {self.neighbours} nearest observations" if self.neighbours else "all observations"
        if self.radius:
            text += f" within {self.radius:g}"
        if self.sectors:
            text += f" (at most {self.quota} in each of {self.sectors} sectors, among the nearest {MOST_NEIGHBOURS:,})"
        if self.min_neighbours:
            text += f", or left empty if it has fewer than {self.min_neighbours}"
        return text


class Finder:
    """Applies a search to some observations."""

    def __init__(self, search: Search, near: Neighbourhoods) -> None:
        self._search = search
        self._near = near
        factors = [factor for factor in near.kernel.leading_factors() if not isinstance(factor, Coregional)]
        self._factor_along = {name: factor for factor in factors for name in factor.names}

        leading = factors[0]
        unit = leading.lengths[leading.names[0]] if isinstance(leading, Stationary) else 1.0
        self._radius = math.inf if search.radius is None else search.radius / unit
        """Embedded points are in units of the kernel's lengths, and the user's radius in those of its first axis."""

        radial = [factor for factor in factors if len(factor.names) > 1]
        self._sector_axes = radial[0].names[:3] if radial else tuple(self._factor_along)[:2]
        if len(self._sector_axes) == 1 and (search.sectors or 1) > 2:
            raise InputError(f"A single coordinate has two sides, so `sectors` cannot be {search.sectors}.")

    def __call__(self, target: Sites, withheld: Array | None = None) -> Array:
        """The index of the neighbourhoods of flat targets. Each target passes over its `withheld` observation."""
        points = embed(self._near.kernel, target)
        count = self._search.neighbours or self._most_within_radius(points, withheld is not None)
        if self._search.sectors:
            return self._by_sectors(target, points, count, withheld)
        return self._nearest(points, count, withheld)

    def has_too_few(self, index: Array) -> Array:
        """Which neighbourhoods fall short of `min_neighbours`."""
        return np.asarray((index >= 0).sum(axis=0) < (self._search.min_neighbours or 0))

    def __str__(self) -> str:
        return str(self._search)

    def _most_within_radius(self, points: Array, withholds: bool) -> int:
        most = int(self._near.tree.count_within(points, self._radius).max(initial=0))
        if withholds:
            most -= 1
        if most > MOST_NEIGHBOURS:
            raise InputError(
                f"A target has {most:,} observations within the `radius`, and a neighbourhood holds "
                f"{MOST_NEIGHBOURS:,} at most. Give a smaller one, or `neighbours` too."
            )
        return max(most, 1)

    def _nearest(self, points: Array, count: int, withheld: Array | None) -> Array:
        if withheld is None:
            return self._near.nearest(points, count, self._radius)
        candidates = self._near.nearest(points, count + 1, self._radius)
        return first_kept(candidates, candidates != withheld, count)

    def _by_sectors(self, target: Sites, points: Array, count: int, withheld: Array | None) -> Array:
        """Look among ever more candidates, for the targets whose sectors are not yet full."""
        observed = self._near.sites.size
        index = np.full((min(count, observed), target.size), -1)
        unsettled = np.arange(target.size)
        searched = count
        while len(unsettled):
            searched = min(4 * searched, MOST_NEIGHBOURS)
            still_unsettled = []
            for run in runs(len(unsettled), 4 * searched):
                columns = unsettled[run]
                candidates = self._nearest(points[columns], searched, None if withheld is None else withheld[columns])
                keep = self._within_quota(target.take(columns), candidates)
                index[:, columns] = first_kept(candidates, keep, len(index))
                has_room = index[-1, columns] < 0
                may_have_more = candidates[-1] >= 0
                still_unsettled.append(columns[has_room & may_have_more])
            if searched >= min(MOST_NEIGHBOURS, observed):
                break
            unsettled = np.concatenate(still_unsettled)
        return index

    def _within_quota(self, target: Sites, candidates: Array) -> Array:
        """Which candidates are among the nearest of their sector."""
        sectors = self._sectors(target, candidates)
        keep = np.zeros(candidates.shape, dtype=bool)
        for sector in range(self._search.sectors or 1):
            inside = (sectors == sector) & (candidates >= 0)
            keep |= inside & (inside.cumsum(axis=0) <= self._search.quota)
        return keep

    def _sectors(self, target: Sites, candidates: Array) -> Array:
        """Equal angles from the first coordinate towards the second. Eight around a kernel in space are octants."""
        count = self._search.sectors or 1
        sites = self._near.sites.select(self._sector_axes).take(candidates)
        lags = [self._scaled_lag(name, sites[name].at - target[name].at) for name in self._sector_axes]
        if len(lags) == 3 and count == 8:
            return np.asarray(sum((lag < 0) * 2**axis for axis, lag in enumerate(lags)))
        across = lags[1] if len(lags) > 1 else 0.0
        turns = np.arctan2(across, lags[0]) / (2 * math.pi)
        return np.asarray(np.floor(turns * count + 1e-9) % count)  # A neighbour on an edge opens the next sector.

    def _scaled_lag(self, name: str, lag: Array) -> Array:
        """In the kernel's length along a coordinate, and the shorter way round if that is periodic."""
        factor = self._factor_along[name]
        if isinstance(factor, Stationary) and factor.wraps and name == factor.names[-1]:
            period = factor.period or 360.0
            lag = lag - period * np.round(lag / period)
        length = factor.length_along(name)
        return lag / length if math.isfinite(length) else lag


@dataclass(frozen=True, eq=False)
class _OneVariable:
    """The search among the observations of one variable."""

    code: float
    members: Array
    """Its observations, ascending."""
    find: Finder
    links: Array | None
    """In a linked search, its nearest observation to each of the first variable's; −1 at the others and at the end."""


class EachVariable:
    """Applies a search to each variable's observations, so that a dense one does not crowd out the others."""

    def __init__(self, search: Search, near: Neighbourhoods, variables: Coregional) -> None:
        counts = {variables.code(label, "`neighbours`"): count for label, count in search.by_variable}
        missing = [label for code, label in enumerate(variables.labels) if code not in counts]
        if counts and missing:
            raise InputError(f"`neighbours` has no number for {listed(missing)}. Give one for each variable.")
        self._search = search
        self._codes = near.sites[variables.name].at
        self._variables: list[_OneVariable] = []
        for code in np.unique(self._codes):
            members = np.flatnonzero(self._codes == code)
            among_members = Neighbourhoods(near.kernel, near.sites.take(members), np.array(0.0))
            neighbours = counts.get(int(code), search.neighbours)
            links = None
            if search.linked and self._variables:
                neighbours = (search.neighbours or DEFAULT_NEIGHBOURS) // 2
                of_first = self._variables[0].members
                nearest = among_members.nearest(embed(near.kernel, near.sites.take(of_first)), 1)[0]
                links = np.full(near.sites.size + 1, -1)
                links[of_first] = members[nearest]
            find = Finder(replace(search, neighbours=neighbours), among_members)
            self._variables.append(_OneVariable(code, members, find, links))

    def __call__(self, target: Sites, withheld: Array | None = None) -> Array:
        """As for a `Finder`, with the neighbours of one variable after those of another."""
        indices: list[Array] = []
        for variable in self._variables:
            index = renumbered(variable.find(target, self._among(variable, withheld)), variable.members)
            if variable.links is not None:
                linked = variable.links[indices[0]]
                if withheld is not None:
                    linked = np.where(linked == withheld, -1, linked)
                index = without_repeats(np.concatenate([index, linked]))
            indices.append(index)
        return np.concatenate(indices)

    def _among(self, variable: _OneVariable, withheld: Array | None) -> Array | None:
        """The withheld observations by their numbers within a variable. Another's gets −2, which no index holds."""
        if withheld is None:
            return None
        return np.where(self._codes[withheld] == variable.code, np.searchsorted(variable.members, withheld), -2)

    def has_too_few(self, index: Array) -> Array:
        """Which neighbourhoods fall short of `min_neighbours` for any variable."""
        too_few = np.zeros(index.shape[1], dtype=bool)
        for variable in self._variables:
            too_few |= variable.find.has_too_few(np.where(self._codes[index] == variable.code, index, -1))
        return too_few

    def __str__(self) -> str:
        if self._search.by_variable:
            counts = ", ".join(f"{count} of {label!r}" for label, count in self._search.by_variable)
            return str(self._search).replace(f"{self._search.neighbours} nearest", "nearest", 1) + f" ({counts})"
        if self._search.linked:
            return f"{self._search} of the first variable, and from those of the others that are next to it or to them"
        return f"{self._search}, for each variable"


def without_repeats(index: Array) -> Array:
    """The index with −1 in place of a neighbour that a target already has. The order of the neighbours is lost."""
    index = np.sort(index, axis=0)
    return np.where(np.diff(index, axis=0, prepend=-1) > 0, index, -1)


def finder(search: Search, near: Neighbourhoods) -> Finder | EachVariable:
    """What applies the search to these observations."""
    if variables := variables_of(near.kernel):
        return EachVariable(search, near, variables)
    if search.by_variable:
        raise InputError("`neighbours` is given by variable, but the kernel has no Coregional. Give one number.")
    return Finder(search, near)
