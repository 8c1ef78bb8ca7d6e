"""Signed measures on a design, on the user's labels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup.errors import InputError, listed
from fieldblup.labelled.designs.integrals import derivatives_below, integral_of_data, integrand
from fieldblup.labelled.designs.measure_support import MeasureSupport
from fieldblup.labelled.immutable import Immutable
from fieldblup.labelled.inputs.channels import Derivative, DerivativeLike, PerDerivative, derivative_key
from fieldblup.labelled.inputs.support import evenly
from fieldblup.labelled.results.record import notes_attribute
from fieldblup.linalg.arrays import Array
from fieldblup.measures.signed import Line, Measures
from fieldblup.model.trend import Function, Power

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UserFunction: TypeAlias = Callable[..., ArrayLike]

_MOST_DRAWN = 8
"""Each measure takes a row of panels, and so many rows already make a picture 28 inches high."""
_MOST_LISTED = 4
"""The measures that a `repr` shows, and the atoms that it shows of each, so that it fits on a screen."""
_DENSITY_POINTS = 201
"""The points along an interval at which a density is read by default: its ends, and 200 even steps between them."""


class MeasureOf(NamedTuple):
    """What some measures predict at their targets. For the estimator of the trend the defaults hold."""

    derivative: Derivative = ()
    is_cell_mean: bool = False


@dataclass(frozen=True)
class Panel:
    """One measure on one derivative, ready to be drawn."""

    title: str
    parts: Mapping[tuple[str, ...], xr.DataArray]
    """By the coordinates along which a part is a density. That is multiplied by the length of their intervals."""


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
    _subject: MeasureOf

    def __init__(
        self,
        name: str,
        measures: Measures,
        support: MeasureSupport,
        members: xr.DataArray,
        notes: Sequence[str] = (),
        subject: MeasureOf = MeasureOf(),
    ) -> None:
        vars(self).update(
            name=name, notes=tuple(notes), _measures=measures, _support=support, _members=members, _subject=subject
        )

    @property
    def derivatives(self) -> list[Derivative]:
        """The derivatives that the measure acts on; () stands for the values."""
        support = self._support
        order_counts = {name: axis.process.size for name, axis in support.axes.items()}
        keys = [
            derivative_key(across + along, support.names)
            for across in support.places
            for along in derivatives_below(order_counts)
        ]
        return sorted(keys, key=lambda key: (len(key), key))

    def sel(self, indexers: Mapping[str, object] | None = None, /, **labels: object) -> Measure:
        """Some of the measures, as in ``design.blue().sel(term="x")``."""
        try:
            members = self._members.sel({**(indexers or {}), **labels})
        except (KeyError, ValueError) as error:
            known = {name: index.tolist()[:8] for name, index in self._members.indexes.items()}
            raise InputError(f"There is no such measure; the labels are {known}.") from error
        return self._only(members)

    def weights(self, derivative: DerivativeLike = ()) -> xr.DataArray:
        """The atoms on the values or on a derivative, which along time is per second.

        A gap has the weight 0. Along an `Interval` the labels are its ends and any atoms between them.

        Examples
        --------
        >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": [0.0, 0.5, 1.0]})
        >>> design.blup(t=0.4).weights().values.round(3)
        array([0.199, 0.773, 0.028])
        """
        return self._table(self._key(derivative), {}).rename("weight")

    def density(
        self,
        at: ArrayLike | Mapping[str, ArrayLike] | None = None,
        /,
        *,
        derivative: DerivativeLike = (),
        **coords: ArrayLike,
    ) -> xr.DataArray:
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
        if at is None:
            given = coords
        elif isinstance(at, Mapping):
            given = {**at, **coords}
        elif len(intervals) == 1:
            given = dict.fromkeys(intervals, at) | coords
        else:
            raise InputError(f"Name the coordinate of the points; the design has intervals along {listed(intervals)}.")
        if not given:
            given = {name: evenly(interval, _DENSITY_POINTS) for name, interval in intervals.items()}
        discrete = [name for name in given if name not in intervals]
        if discrete:
            raise InputError(
                f"There is no density along {listed(discrete)}, only along {listed(intervals)}. Select other labels "
                "from the result."
            )
        malformed = [name for name, points in given.items() if np.ndim(points) > 1]
        if malformed:
            raise InputError(f"The points along {listed(malformed)} must be a number or a one-dimensional array.")
        scalars = [name for name, points in given.items() if np.ndim(points) == 0]
        return self._table(self._key(derivative), given).squeeze(scalars).rename("density")

    def integrate(
        self,
        data: xr.DataArray | xr.Dataset | UserFunction | Sequence[UserFunction] | Function | Power | None = None,
        derivatives: PerDerivative[Any] | None = None,
    ) -> xr.DataArray:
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
        if _are_data(data, derivatives):
            total, notes = integral_of_data(self._measures, self._support, self._members, data, derivatives)
            return self._with_notes(total, notes).rename("integral")
        totals = self._measures.integral(integrand(self._support, data, derivatives))
        return self._with_notes(self._labelled(totals)).rename("integral")

    @property
    def offset(self) -> xr.DataArray:
        """What a known mean adds to the integral of the data, to make it the prediction; else 0."""
        mean = self._support.known_mean
        if not mean:
            return self._labelled(np.zeros(self._measures.count)).rename("offset")
        # A constant of 1 has this value at the target, and the measure predicts its mass for it.
        at_target = 0.0 if self._subject.derivative else 1.0
        mass = self._labelled(self._measures.integral(_constant_one))
        return (mean * (at_target - mass)).rename("offset")

    def plot(self) -> Figure:
        """Draw the atoms and densities, with a panel for each derivative, for a design of one or two coordinates."""
        # This import points up the layers, and is their one exception. It also keeps Matplotlib out until now.
        from fieldblup.plot.measures import draw_measures

        names = self._support.names
        if len(names) > 2:
            raise InputError(
                f"A measure on {listed(names)} has too many coordinates to draw. Plot a slice of its `weights()`."
            )
        count = self._members.size
        if count > _MOST_DRAWN:
            raise InputError(
                f"{count} measures are too many to draw; the limit is {_MOST_DRAWN}. Choose some with `sel`."
            )
        rows = [[measure._panel(key) for key in self.derivatives] for measure in self._singles()]
        return draw_measures(rows, self._support)

    def _panel(self, key: Derivative) -> Panel:
        support = self._support
        parts = {}
        for along in _subsets(list(support.axes)):
            points = {name: evenly(support.intervals[name], _DENSITY_POINTS) for name in along}
            extent = math.prod(np.ptp(support.axes[name].ends) for name in along)
            parts[along] = self._table(key, points) * extent
        return Panel(f"{self._title}: {channel_title(key)}", parts)

    def _only(self, members: xr.DataArray) -> Measure:
        """Some of these measures."""
        return Measure(self.name, self._measures, self._support, members, self.notes, self._subject)

    def _singles(self) -> Iterator[Measure]:
        for index in np.ndindex(self._members.shape):
            yield self._only(self._members[index])

    def _key(self, derivative: DerivativeLike) -> Derivative:
        key = derivative_key(derivative, self._support.names)
        if key not in self.derivatives:
            raise InputError(f"The measure does not act on the derivative {key!r}, only on {listed(self.derivatives)}.")
        return key

    def _atom_positions(self, name: str) -> Array:
        """The ends of an interval, and where between them any of these measures has an atom."""
        return self._measures.atoms(name, self._members.values.ravel())

    def _labelled(self, values: Array) -> xr.DataArray:
        """Of one value for each of `_measures`, those of the members."""
        return xr.DataArray(values[self._members.values], self._members.coords, self._members.dims)

    def _with_notes(self, array: xr.DataArray, notes: Sequence[str] = ()) -> xr.DataArray:
        array.attrs = notes_attribute([*self.notes, *notes])
        return array

    def _table(self, key: Derivative, points: Mapping[str, ArrayLike]) -> xr.DataArray:
        """The density at some `points` along their intervals, and the atoms along all other coordinates."""
        support = self._support
        read = {}
        coords = {}
        for name in support.axes:
            if name in points:
                labels = support.scales[name].labels(np.atleast_1d(points[name]))
                read[name] = partial(Line.density, at=support.scales[name].positions(labels), order=key.count(name))
            else:
                positions = self._atom_positions(name)
                labels = support.labels(name, positions)
                read[name] = partial(Line.atoms, at=positions, order=key.count(name))
            coords[name] = (name, labels, support.attrs[name])
        table = support.table(self._measures, self._members, key, read)
        return self._with_notes(table.assign_coords(coords))

    @property
    def _title(self) -> str:
        """The measure's name, and the labels that all its members share."""
        words = [self.name]
        if self._subject.derivative:
            words.append(f"for {channel_title(self._subject.derivative)}")
        if self._subject.is_cell_mean:
            words.append("in the cell")
        shared = [
            f"{str(name).removeprefix('target_')} = {_label_text(coord.values)}"
            for name, coord in self._members.coords.items()
            if coord.ndim == 0
        ]
        if shared:
            words += ["for" if self.name == "G" else "at", ", ".join(shared)]
        return " ".join(words)

    def __repr__(self) -> str:
        members = self._members
        lines = [f"<Measure {self._title}, on {self._support.summary}>"]
        for measure in itertools.islice(self._singles(), _MOST_LISTED):
            if members.ndim:
                lines.append(f" {measure._title}")
            lines += [f"  {line}" for line in measure._in_words()]
        if members.size > _MOST_LISTED:
            lines.append(f" and {members.size - _MOST_LISTED} more along {listed(members.dims)}")
        return "\n".join([*lines, *self.notes])

    def _in_words(self) -> list[str]:
        """A single measure, with a line for each derivative that it acts on."""
        lines = []
        for key in self.derivatives:
            parts = self._atoms_in_words(key) + self._densities_in_words(key)
            if parts:
                lines.append(f"{channel_title(key)}: {'; '.join(parts)}")
        lines = lines or ["zero"]
        if self._support.known_mean:
            lines.append(f"the known mean adds {float(self.offset):.4g}")
        return lines

    def _atoms_in_words(self, key: Derivative) -> list[str]:
        weights = self.weights(key)
        sizes = abs(weights.values)
        indices = np.argwhere(sizes > 1e-13 * sizes.max())  # what is smaller is rounding
        if len(indices) > _MOST_LISTED:
            return [f"{len(indices)} atoms of sum {_sum_text(weights.values)}"]
        atoms = []
        for index in indices:
            atom = weights[tuple(index)]
            place = ", ".join(_label_text(atom[name].values) for name in self._support.names)
            atoms.append(f"{atom.item():.4g} at ({place})")
        return [", ".join(atoms)] if atoms else []

    def _densities_in_words(self, key: Derivative) -> list[str]:
        support = self._support
        densities = []
        for along in _subsets(list(support.axes))[1:]:
            read = {}
            for name in support.axes:
                if name in along:
                    read[name] = partial(Line.masses, order=key.count(name))
                else:
                    read[name] = partial(Line.atoms, at=self._atom_positions(name), order=key.count(name))
            masses = support.table(self._measures, self._members, key, read).values
            if masses.any():
                densities.append(f"a density along {' and '.join(along)} of mass {_sum_text(masses)}")
        return densities


def _are_data(data: object, derivatives: object) -> bool:
    """Whether what is to be integrated was sampled, and is not a function."""
    given = [data, *derivatives.values()] if isinstance(derivatives, Mapping) else [data]
    return any(isinstance(entry, xr.DataArray | xr.Dataset) for entry in given)


def _constant_one(positions: Mapping[str, Array], orders: Mapping[str, int]) -> Array:
    """The function 1 as an integrand. Each of its derivatives is 0."""
    return np.array(0.0 if any(orders.values()) else 1.0)


def _subsets(names: Sequence[str]) -> list[tuple[str, ...]]:
    """All subsets of some names, from the empty one to the whole."""
    return [subset for count in range(len(names) + 1) for subset in itertools.combinations(names, count)]


def channel_title(key: Derivative) -> str:
    return " ".join(f"∂{name}" for name in key) or "values"


def _sum_text(parts: Array) -> str:
    """A sum, which is shown as 0 if its parts cancel up to rounding."""
    return f"{parts.sum():.4g}" if abs(parts.sum()) > 1e-12 * abs(parts).sum() else "0"


def _label_text(label: Array) -> str:
    if label.dtype.kind == "M":
        return str(np.datetime_as_string(label, "auto"))
    return f"{label:.8g}" if label.dtype.kind in "iuf" else str(label)
