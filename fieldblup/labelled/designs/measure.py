"""Signed measures on a design, on the user's labels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.designs.integrals import integrand, of_data
from fieldblup.labelled.designs.measure_support import MeasureSupport
from fieldblup.labelled.immutable import Immutable
from fieldblup.labelled.inputs.channels import Derivative, derivative_key
from fieldblup.labelled.inputs.support import evenly
from fieldblup.linalg.arrays import Array
from fieldblup.measures.signed import Line, Measures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fieldblup.plot.measures import Panel

_MOST_DRAWN = 8


class Measure(Immutable):
    """A signed measure on a design, as `Design.zeta`, `Design.blue` and `Design.blup` return it.

    For each derivative it has atoms and, on an `Interval`, a density. Several targets, or several terms of the
    trend, give one measure each, along dimensions that every result keeps.

    Examples
    --------
    >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": fb.Interval(0, 1)})
    >>> design.blup(t=2)
    <Measure Q* at t = 2, on t: Interval(0, 1)>
      values: 0.2162 at (0), 0.3515 at (1); a density along t of mass 0.4323
    """

    name: str
    """Which measure this is: ``"ζ"``, ``"G"`` or ``"Q*"``."""
    notes: tuple[str, ...]
    """Any approximation in it."""
    _measures: Measures
    _support: MeasureSupport
    _members: xr.DataArray
    """The place of each measure in `_measures`."""

    def __init__(
        self, name: str, measures: Measures, support: MeasureSupport, members: xr.DataArray, notes: Sequence[str] = ()
    ) -> None:
        vars(self).update(name=name, notes=tuple(notes), _measures=measures, _support=support, _members=members)

    @property
    def derivatives(self) -> list[Derivative]:
        """The derivatives that the measure acts on; () stands for the values."""
        support = self._support
        orders = [[(name,) * k for k in range(axis.process.size)] for name, axis in support.axes.items()]
        keys = (sum(parts, ()) for parts in itertools.product(support.places, *orders))
        return sorted((derivative_key(key, support.names) for key in keys), key=lambda key: (len(key), key))

    def sel(self, indexers: Mapping[str, Any] | None = None, /, **labels: Any) -> Measure:
        """Some of the measures, as in ``design.blue().sel(term="x")``."""
        try:
            members = self._members.sel({**(indexers or {}), **labels})
        except (KeyError, ValueError) as error:
            known = {name: index.tolist()[:8] for name, index in self._members.indexes.items()}
            raise InputError(f"There is no such measure; the labels are {known}.") from error
        return Measure(self.name, self._measures, self._support, members, self.notes)

    def weights(self, derivative: str | Sequence[str] = ()) -> xr.DataArray:
        """The atoms on the values or on a derivative, which along time is per second.

        A gap has the weight 0. Along an `Interval` the labels are its ends and any atoms between them.

        Examples
        --------
        >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": [0.0, 0.5, 1.0]})
        >>> design.blup(t=0.4).weights().values.round(3)
        array([0.199, 0.773, 0.028])
        """
        return self._table(self._key(derivative), {}).rename("weight")

    def density(self, at: Any = None, /, *, derivative: str | Sequence[str] = (), **coords: Any) -> xr.DataArray:
        """The density along the continuously observed coordinates that are given, on the grid which they span.

        Along every other coordinate the result has atoms: on a square, ``density(x=...)`` is the density on the edges
        that run along x. `at` is a mapping, or the points of the only `Interval`. By default each gets 201 points.

        Examples
        --------
        >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": fb.Interval(0, 1)})
        >>> design.blue().sel(term="constant").density(t=[0.25, 1.5]).values.round(6)
        array([0.5, 0. ])
        """
        intervals = self._support.intervals
        if not intervals:
            raise InputError("Without an Interval in the design a measure has no density. Use `weights`.")
        if at is not None and not isinstance(at, Mapping):
            if len(intervals) > 1:
                raise InputError(
                    f"Name the coordinate of the points; the design has intervals along {listed(intervals)}."
                )
            at = dict.fromkeys(intervals, at)
        given = {**(at or {}), **coords} or {name: evenly(one, 201) for name, one in intervals.items()}
        if others := [name for name in given if name not in intervals]:
            raise InputError(
                f"There is no density along {listed(others)}, only along {listed(intervals)}. Select other labels "
                "from the result."
            )
        if wide := [name for name, points in given.items() if np.ndim(points) > 1]:
            raise InputError(f"The points along {listed(wide)} must be a number or a one-dimensional array.")
        table = self._table(self._key(derivative), given)
        return table.squeeze([name for name, points in given.items() if not np.ndim(points)]).rename("density")

    def integrate(self, data: Any = None, derivatives: Mapping[Any, Any] | None = None) -> xr.DataArray:
        """The integral of data or of a function, with the derivatives that the measure acts on.

        Parameters
        ----------
        data : DataArray, Dataset, callable, list of callables, Function or Power
            Data are as in `Model.condition`, and hold the design's sites. Along an `Interval` any samples that reach
            its ends will do. Other dimensions are kept, and a gap under a weight gives NaN. A callable takes one
            array per coordinate, by name or else in the kernel's order; a time counts in seconds since 1970. With one
            coordinate, a list is [f, f′, …].
        derivatives : mapping, optional
            Arrays beside data and callables beside a callable, as in ``{"x": dfdx, ("x", "y"): dfdxdy}``.

        Examples
        --------
        >>> design = fb.Model(fb.Matern32("t", rate=2), trend="linear").design({"t": fb.Interval(0, 1)})
        >>> round(float(design.blup(t=2).integrate([lambda t: 3 * t + 1, lambda t: 3])), 9)
        7.0
        """
        given = [data, *(derivatives.values() if isinstance(derivatives, Mapping) else ())]
        if any(isinstance(one, xr.DataArray | xr.Dataset) for one in given):
            total, notes = of_data(self._measures, self._support, self._members, data, derivatives)
        else:
            total, notes = self._each(self._measures.integral(integrand(self._support, data, derivatives))), []
        return self._noted(total, notes).rename("integral")

    @property
    def offset(self) -> xr.DataArray:
        """What a known mean adds to the integral of the data, to make it the prediction; else 0."""
        mean = self._support.known_mean
        if not mean:
            return self._each(np.zeros(self._measures.count)).rename("offset")
        mass = self._each(self._measures.integral(lambda at, orders: np.array(float(not any(orders.values())))))
        return (mean * (float(not self._members.attrs["derivative"]) - mass)).rename("offset")

    def plot(self) -> Figure:
        """Draw the atoms and densities, with a panel for each derivative, for a design of one or two coordinates."""
        from fieldblup.plot.measures import draw

        names, count = self._support.names, self._members.size
        if len(names) > 2:
            raise InputError(
                f"A measure on {listed(names)} has too many coordinates to draw. Plot a slice of its `weights()`."
            )
        if count > _MOST_DRAWN:
            raise InputError(
                f"{count} measures are too many to draw; the limit is {_MOST_DRAWN}. Choose some with `sel`."
            )
        return draw([[one._panel(key) for key in self.derivatives] for one in self._singles()], self._support)

    def _panel(self, key: Derivative) -> Panel:
        from fieldblup.plot.measures import Panel

        support = self._support
        parts = {
            along: self._table(key, {name: evenly(support.intervals[name], 201) for name in along})
            * math.prod(np.ptp(support.axes[name].ends) for name in along)
            for along in _subsets(list(support.axes))
        }
        return Panel(f"{self._title}: {channel_title(key)}", parts)

    def _key(self, derivative: Any) -> Derivative:
        if (key := derivative_key(derivative, self._support.names)) not in self.derivatives:
            raise InputError(f"The measure does not act on the derivative {key!r}, only on {listed(self.derivatives)}.")
        return key

    def _places(self, name: str) -> Array:
        return self._measures.atoms(name, self._members.values.ravel())

    def _each(self, values: Array) -> xr.DataArray:
        return xr.DataArray(values[self._members.values], self._members.coords, self._members.dims)

    def _noted(self, array: xr.DataArray, notes: Sequence[str] = ()) -> xr.DataArray:
        array.attrs = {"notes": "\n".join(both)} if (both := [*self.notes, *notes]) else {}
        return array

    def _table(self, key: Derivative, dense: Mapping[str, Any]) -> xr.DataArray:
        """The density at some points along the coordinates in `dense`, and the atoms along the others."""
        support, read, labels = self._support, {}, {}
        for name in support.axes:
            scale, order = support.scales[name], key.count(name)
            if name in dense:
                labels[name] = scale.labels(np.atleast_1d(dense[name]))
                read[name] = partial(Line.density, at=scale.positions(labels[name]), order=order)
            else:
                at = self._places(name)
                labels[name], read[name] = support.labels(name, at), partial(Line.atoms, at=at, order=order)
        table = support.table(self._measures, self._members, key, read)
        return self._noted(table.assign_coords({n: (n, one, support.attrs[n]) for n, one in labels.items()}))

    @property
    def _title(self) -> str:
        """The measure's name, and the labels that all its members share."""
        members = self._members
        key, labels = members.attrs["derivative"], {str(n): c.values for n, c in members.coords.items() if not c.ndim}
        place = ", ".join(f"{name.removeprefix('target_')} = {_label(value)}" for name, value in labels.items())
        words = [
            self.name,
            f"for {channel_title(key)}" * bool(key),
            "in the cell" * members.attrs["cells"],
            f"{'for' if self.name == 'G' else 'at'} {place}" * bool(place),
        ]
        return " ".join(word for word in words if word)

    def _singles(self) -> Iterator[Measure]:
        for index in np.ndindex(self._members.shape):
            yield Measure(self.name, self._measures, self._support, self._members[index], self.notes)

    def __repr__(self) -> str:
        members, lines = self._members, [f"<Measure {self._title}, on {self._support.summary}>"]
        for one in itertools.islice(self._singles(), 4):
            parts = {key: "; ".join(one._atoms(key) + one._densities(key)) for key in self.derivatives}
            lines += [f" {one._title}"] * bool(members.ndim)
            lines += [f"  {channel_title(key)}: {text}" for key, text in parts.items() if text] or ["  zero"]
            lines += [f"  the known mean adds {float(one.offset):.4g}"] if self._support.known_mean else []
        lines += [f" and {members.size - 4} more along {listed(members.dims)}"] * (members.size > 4)
        return "\n".join([*lines, *self.notes])

    def _atoms(self, key: Derivative) -> list[str]:
        weights, names = self.weights(key), self._support.names
        found = np.argwhere(abs(weights.values) > 1e-13 * abs(weights.values).max())
        if len(found) > 4:
            return [f"{len(found)} atoms of sum {_total(weights.values)}"]
        sites = (weights[tuple(index)] for index in found)
        entries = [f"{site.item():.4g} at ({', '.join(_label(site[n].values) for n in names)})" for site in sites]
        return [", ".join(entries)] if entries else []

    def _densities(self, key: Derivative) -> list[str]:
        support, parts = self._support, []
        for along in _subsets(list(support.axes))[1:]:
            read = {
                name: partial(Line.masses, order=key.count(name))
                if name in along
                else partial(Line.atoms, at=self._places(name), order=key.count(name))
                for name in support.axes
            }
            masses = support.table(self._measures, self._members, key, read).values
            parts += [f"a density along {' and '.join(along)} of mass {_total(masses)}"] * bool(masses.any())
        return parts


def _total(parts: Array) -> str:
    return f"{parts.sum():.4g}" if abs(parts.sum()) > 1e-12 * abs(parts).sum() else "0"


def _subsets(names: Sequence[str]) -> list[tuple[str, ...]]:
    return [some for count in range(len(names) + 1) for some in itertools.combinations(names, count)]


def channel_title(key: Derivative) -> str:
    return " ".join(f"∂{name}" for name in key) or "values"


def _label(value: Array) -> str:
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value, "auto"))
    return f"{value:.8g}" if value.dtype.kind in "iuf" else str(value)
