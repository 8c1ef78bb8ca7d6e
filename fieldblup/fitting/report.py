"""What a fit found, and how."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from fieldblup import markup
from fieldblup.fitting.matrices import has_open_matrix, pairs
from fieldblup.fitting.parameters import M, is_structured
from fieldblup.kriging.near.conditionals import NoiseVariances, Variable
from fieldblup.model.kernels import Factor, Kernel, Stationary, Sum, Term
from fieldblup.model.kernels.coregional import variables_of
from fieldblup.model.kernels.parameters import Duration, is_estimate
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import BoxCox, transform_of


@dataclass(frozen=True)
class Estimate:
    """One parameter. A time is in seconds."""

    name: str
    value: float
    status: str
    """"given", "estimated", "at lower bound" or "at upper bound"."""
    practical_range: float | None = None
    """For a length, the distance at which the correlation has fallen to 0.05; for a kernel of finite range, to 0."""


@dataclass(frozen=True, repr=False)
class Report:
    """How a model was fitted, as `Model.report` returns it.

    Attributes
    ----------
    method : str
        ``"reml"`` or ``"ml"``.
    likelihood : str
        ``"exact"``, ``"vecchia"``, or ``"none"`` if nothing was estimated.
    log_likelihood : float
        Of the values that were used.
    estimates : tuple
        Each parameter's `name`, `value`, `status` and `practical_range`; `parameters` is the same as a table.
    nugget_share : float
        The share of a value's variance that is nugget or noise.
    notes : tuple of str
        Every sample, approximation and limit that bears on the fit.
    scores : mapping
        From `auto_model`: each candidate's RMSE on the withheld data.

    Examples
    --------
    >>> x = np.linspace(0, 10, 30)
    >>> report = fb.Model(fb.Matern32("x", length=2)).fit(xr.DataArray(np.sin(x), coords={"x": x})).report
    >>> report.likelihood, report.parameters.status.to_dict()
    ('exact', {'variance': 'estimated', 'length x': 'given'})
    """

    method: str
    likelihood: str
    log_likelihood: float
    estimates: tuple[Estimate, ...]
    nugget_share: float
    notes: tuple[str, ...] = ()
    scores: Mapping[str, float] = field(default_factory=dict)

    @property
    def parameters(self) -> pd.DataFrame:
        """The estimates as a table."""
        return pd.DataFrame(list(self.estimates)).set_index("name")

    @property
    def bounds_reached(self) -> tuple[str, ...]:
        """The names of the parameters that the data did not hold inside their bounds."""
        return tuple(estimate.name for estimate in self.estimates if estimate.status.endswith("bound"))

    @property
    def _heading(self) -> str:
        if self.likelihood == "none":
            return "Nothing was estimated from a likelihood."
        return f"{self.method.upper()} fit, {self.likelihood} likelihood: {self.log_likelihood:.2f}"

    @property
    def _share_lines(self) -> list[str]:
        return [] if math.isnan(self.nugget_share) else [f"Nugget and noise: {self.nugget_share:.1%} of the variance."]

    def _html(self) -> markup.Html:
        def cell(value: float | None) -> object:
            return markup.tag("div", _shown(value), align="right") if isinstance(value, Duration) else value

        rows = [(row.name, cell(row.value), row.status, cell(row.practical_range)) for row in self.estimates]
        return markup.joined(
            markup.tag("p", self._heading),
            markup.table(("Parameter", "Value", "Status", "Practical range"), rows),
            markup.table(("Candidate", "RMSE on withheld data"), self.scores.items()) if self.scores else None,
            markup.bullets([*self._share_lines, *self.notes]),
        )

    def _repr_html_(self) -> str:
        return markup.for_notebook("Report of a fit", self._html())

    def __repr__(self) -> str:
        lines = [self._heading]
        width = max(len(estimate.name) for estimate in self.estimates)
        for estimate in self.estimates:
            line = f"  {estimate.name:{width}}  {_shown(estimate.value):>11}  {estimate.status}"
            if estimate.practical_range is not None:
                line += f", practical range {_shown(estimate.practical_range)}"
            lines.append(line)
        lines += self._share_lines
        if self.scores:
            lines.append("RMSE on withheld data:")
            lines += [f"  {_shown(score):>11}  {name}" for name, score in self.scores.items()]
        return "\n".join([*lines, *self.notes])


def _shown(value: float) -> str:
    return repr(value).strip("'") if isinstance(value, Duration) else f"{value:.5g}"


class EngineModel(NamedTuple):
    """A fitted covariance, in the engine's form."""

    kernel: Kernel
    noise: NoiseVariances
    scale: float
    """The factor on both that makes them the model's."""


@dataclass(frozen=True, eq=False)
class Fit(Generic[M]):
    """A complete `model` for the `given` one, with all that its report needs."""

    given: M
    model: M
    method: str
    likelihood: str = "none"
    log_likelihood: float = math.nan
    bounds: Mapping[Hashable, str] = field(default_factory=dict)
    """Which bound an unknown reached, by its key in `Parameters`."""
    notes: tuple[str, ...] = ()
    scores: Mapping[str, float] = field(default_factory=dict)
    has_structure: bool = True
    outliers: Sequence[float] = ()
    """Values that were wildly out of line when they were withheld."""
    parameters: int = 0
    """How many were estimated."""
    values: Mapping[Hashable, float] = field(default_factory=dict)
    """Where the search ended, as `Parameters.near` takes it."""
    solved: EngineModel | None = None
    """None if no `Fitter` searched for it."""

    def report(self) -> Report:
        """What a user sees of the fit."""
        estimates = tuple(self._estimates())
        share = _nugget_share(self.model)
        return Report(self.method, self.likelihood, self.log_likelihood, estimates, share, self.notes, self.scores)

    def scaled(self, factor: float) -> Fit[M]:
        """With every variance multiplied."""
        noise = {channel: factor * variance for channel, variance in by_channel(self.model.noise).items()}
        return self._with(factor * self.model.kernel, noise)

    def without_vanishing(self) -> Fit[M]:
        """Without the last terms, or any noise, whose variance fell to its bound."""
        terms = list(self.model.kernel.terms)
        while self.bounds.get(("variance", len(terms) - 1)) == "lower":
            terms.pop()
        noise = by_channel(self.model.noise)
        for channel in noise:
            if self.bounds.get(("noise", channel)) == "lower":
                noise[channel] = 0.0
        return self._with(Sum(terms), noise)

    def _with(self, kernel: Kernel, noise: Mapping[tuple[str, ...], object]) -> Fit[M]:
        """With another kernel and noise. Where only the values have noise, it stays a single variance."""
        has_derivatives = any(channel != () for channel in noise)
        return replace(self, model=self.model.replace(kernel=kernel, noise=noise if has_derivatives else noise[()]))

    def _status(self, key: Hashable, was_open: bool) -> str:
        if key in self.bounds:
            return f"at {self.bounds[key]} bound"
        return "estimated" if was_open else "given"

    def _estimates(self) -> Iterator[Estimate]:
        """All numeric parameters: those of each term, the noise, and the power of a transform."""
        terms = self.model.kernel.terms
        ties = self.given.kernel.ties
        place = 0
        for number, (given, term) in enumerate(zip(self.given.kernel.terms, terms, strict=False)):
            estimates = list(self._of_variances(number, given, term))
            for given_factor, factor in zip(given.factors, term.factors, strict=False):
                if ties[place] == place:  # A factor that several terms share is listed with the first.
                    estimates += self._of_factor(place, given_factor, factor)
                place += 1
            prefix = f"term {number + 1} " if len(terms) > 1 else ""
            yield from (replace(estimate, name=prefix + estimate.name) for estimate in estimates)
        yield from self._of_noise()
        if isinstance(self.model.transform, BoxCox):
            was_open = transform_of(self.given.transform).is_open
            yield Estimate("power", self.model.transform.power, self._status("power", was_open))

    def _of_variances(self, number: int, given: Term, term: Term) -> Iterator[Estimate]:
        """A term's variance, or the variances and correlations of its matrix."""
        variables = variables_of(Sum([term]))
        if variables is None:
            name = "nugget" if all(factor.white for factor in term.factors) else "variance"
            yield Estimate(name, term.sill, self._status(("variance", number), given.variance is None))
            return
        name = "variance" if is_structured(term) else "nugget"
        was_open = has_open_matrix(given)
        matrix = term.sill * variables.sills
        labels = variables.labels
        for code, label in enumerate(labels):
            yield Estimate(f"{name} {label}", float(matrix[code, code]), self._status(("sill", number, code), was_open))
        deviations = np.sqrt(matrix.diagonal())
        for second, first in pairs(len(labels)):
            correlation = float(matrix[second, first] / (deviations[second] * deviations[first] or 1.0))
            status = self._status(("correlation", number, (second, first)), was_open)
            yield Estimate(f"correlation {labels[first]}, {labels[second]}", correlation, status)

    def _of_factor(self, place: int, given: Factor, factor: Factor) -> Iterator[Estimate]:
        """A factor's lengths, angles and shapes. One open length may have become one for each coordinate."""
        left_open = {(parameter.name, parameter.along) for parameter in given.declared() if parameter.value is None}
        for parameter in factor.declared():
            value = parameter.value
            assert value is not None
            was_open = (parameter.name, parameter.along) in left_open or (parameter.name, None) in left_open
            status = self._status((place, parameter.name, parameter.along), was_open)
            practical_range = None
            if parameter.kind == "length" and not factor.intrinsic:
                practical_range = type(value)(value * _practical_range(factor))  # A time stays a time.
            name = f"{parameter.name} {parameter.along or ', '.join(factor.names)}"
            yield Estimate(name, value, status, practical_range)

    def _of_noise(self) -> Iterator[Estimate]:
        """The noise of each channel that has a single variance, or of each variable if that was estimated."""
        variables = variables_of(self.model.kernel)
        for channel, noise in by_channel(self.model.noise).items():
            was_open = is_estimate(by_channel(self.given.noise)[channel])
            if isinstance(noise, float) and (noise or was_open):
                yield Estimate(" ".join(["noise", *channel]), noise, self._status(("noise", channel), was_open))
            elif variables and was_open:
                for code, label in enumerate(variables.labels):
                    status = self._status(("noise", Variable(variables.name, code)), was_open)
                    yield Estimate(f"noise {label}", float(noise[code]), status)


def _practical_range(factor: Factor) -> float:
    """In lengths: where the correlation first falls to 0.05, or 1 if it is 0 from there on."""
    if not isinstance(factor, Stationary):
        return math.nan
    if not factor.correlation(np.array([1.0, 1.5])).any():
        return 1.0
    lags = np.geomspace(1e-3, 1e3, 200)
    for _ in range(4):  # Each pass looks more closely at the step in which it falls.
        first_below = int(np.argmax(factor.correlation(lags) < 0.05))
        if first_below == 0:
            return math.inf
        lags = np.linspace(lags[first_below - 1], lags[first_below], 200)
    return float(lags[100])


def _nugget_share(model: Specification) -> float:
    """NaN if the variance differs from place to place, or there is no sill."""
    for factor in model.kernel.factors:
        has_sill = isinstance(factor, Stationary) and not factor.intrinsic
        if not (has_sill or factor.white):
            return math.nan
    terms = model.kernel.terms
    noise = float(np.nanmean(np.asarray(by_channel(model.noise).get((), 0.0), dtype=float)))
    nugget = sum(term.sill for term in terms if all(factor.white for factor in term.factors))
    return (nugget + noise) / (sum(term.sill for term in terms) + noise)
