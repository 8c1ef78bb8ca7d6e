"""The families of kernels that suit the way some data are laid out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.kernels import Exponential, Kernel, Matern, Matern32, Matern52, Stationary
from fieldblup.labelled import roles
from fieldblup.labelled.scales import scale_for


@dataclass(frozen=True)
class Candidate:
    name: str
    kernel: Kernel
    nugget: bool
    """Whether variation from point to point is estimated besides."""
    fast: bool = False
    """Whether a complete grid is solved axis by axis."""


class Domain:
    """The coordinates to krige along: which lie along the same dimensions, and which go round the globe."""

    def __init__(self, data: xr.DataArray, names: Sequence[str]) -> None:
        self.names = tuple(sorted(names))
        self.times = [name for name in self.names if roles.is_time(data[name])]
        blocks: list[tuple[str, ...]] = []
        for name in self.names:
            joined = [block for block in blocks if any(set(data[name].dims) & set(data[one].dims) for one in block)]
            blocks = [block for block in blocks if block not in joined] + [(*sum(joined, ()), name)]
        self.blocks = sorted(blocks)
        self.is_grid = len(blocks) == len(self.names)
        self._latitude = self._find(data, roles.is_latitude, roles.LATITUDE_NAMES, 90)
        self._longitude = self._find(data, roles.is_longitude, roles.LONGITUDE_NAMES, 720)
        self.wraps = self._longitude is not None and _is_circle(data[self._longitude], (self._longitude,) in blocks)
        both = self._latitude is not None and self._longitude is not None
        marked = both and roles.is_longitude(data[self._longitude])
        self.on_sphere = both and (self.wraps or (marked and not self.is_grid))

    def _find(self, data: xr.DataArray, marked: Any, words: Sequence[str], largest: float) -> str | None:
        found = (name for name in self.names if marked(data[name]) or name.lower() in words)
        return next((n for n in found if data[n].dtype.kind in "iuf" and abs(data[n]).max() <= largest), None)

    def radial(self, family: type[Stationary], names: Sequence[str] = (), *, stretched: bool = False) -> Kernel:
        """One kernel over these coordinates, or a product where no distance joins them."""
        names, parts = list(names or self.names), []
        globe = [name for name in (self._latitude, self._longitude) if name in names]
        if len(globe) == 2 and self.on_sphere and (self.wraps or not stretched):
            parts.append(family(globe, sphere=True))
        elif self.wraps and self._longitude in names:
            parts.append(family(self._longitude, period=360))
        names = [name for name in names if not any(name in part.names for part in parts)]
        if names:
            parts.append(family(names, dict.fromkeys(names) if stretched or len(names) > 2 else None))
        return math.prod(parts[1:], start=parts[0])

    def product(self, family: type[Stationary]) -> Kernel:
        first, *others = (self.radial(family, block) for block in self.blocks)
        return math.prod(others, start=first)

    def turned(self, family: type[Stationary]) -> list[Kernel]:
        flat = len(self.names) == 2 and not self.wraps and not self.times
        return [family(self.names, angle="estimate")] if flat else []


def _is_circle(longitude: xr.DataArray, is_axis: bool) -> bool:
    at = np.unique(scale_for("longitude", [longitude]).positions(longitude.values))
    at = at[np.isfinite(at)]
    return len(at) > 2 and np.ptp(at) > 180 and (not is_axis or 360 - np.ptp(at) <= 1.5 * np.diff(at).max())


def candidates(domain: Domain, order: int, gaps: bool) -> list[Candidate]:
    """In order of preference. `order` is that of the highest derivative observed, and `gaps` whether they are the job."""
    fixed = [family for family in (Matern32, Exponential, Matern52) if family.fixed_nu > order] or [Matern]
    out = []
    if len(domain.blocks) > 1 or len(domain.names) == 1:
        out += [Candidate(f"product of {one.__name__}", domain.product(one), False, True) for one in fixed]
        out += [
            Candidate(f"product of {one.__name__} with nugget", domain.product(one), True, True) for one in fixed[:1]
        ]
    if domain.is_grid and len(domain.names) > 1:
        out.append(Candidate("sum of two products", domain.product(Matern) + domain.product(Matern), False, True))
    out.append(Candidate("radial Matern", domain.radial(Matern), True))
    out.append(Candidate("anisotropic Matern", domain.radial(Matern, stretched=True), True))
    out += [Candidate("turned anisotropic Matern", kernel, True) for kernel in domain.turned(Matern)]
    out.append(Candidate("nested radial", domain.radial(fixed[0]) + domain.radial(fixed[1 % len(fixed)]), True))
    return [one for k, one in enumerate(out) if (one.kernel, one.nugget) not in [(o.kernel, o.nugget) for o in out[:k]]]
