"""What a fit found, and how."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic

import numpy as np
import pandas as pd

from fieldblup import markup
from fieldblup.fitting.matrices import pairs
from fieldblup.fitting.parameters import M
from fieldblup.kriging.near.conditionals import Derivative
from fieldblup.model.kernels import Factor, Stationary, Sum, Term
from fieldblup.model.kernels.coregional import Coregional, variables_of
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
        return pd.DataFrame(list(self.estimates)).set_index("name")

    @property
    def bounds_reached(self) -> tuple[str, ...]:
        """The names of the parameters that the data did not hold inside their bounds."""
        return tuple(one.name for one in self.estimates if one.status.endswith("bound"))

    @property
    def _heading(self) -> str:
        if self.likelihood == "none":
            return "Nothing was estimated from a likelihood."
        return f"{self.method.upper()} fit, {self.likelihood} likelihood: {self.log_likelihood:.2f}"

    @property
    def _share(self) -> list[str]:
        return [] if math.isnan(self.nugget_share) else [f"Nugget and noise: {self.nugget_share:.1%} of the variance."]

    def _html(self) -> markup.Html:
        def cell(value: float | None) -> object:
            return markup.tag("div", _shown(value), align="right") if isinstance(value, Duration) else value

        rows = [(one.name, cell(one.value), one.status, cell(one.practical_range)) for one in self.estimates]
        return markup.joined(
            markup.tag("p", self._heading),
            markup.table(("Parameter", "Value", "Status", "Practical range"), rows),
            markup.table(("Candidate", "RMSE on withheld data"), self.scores.items()) if self.scores else None,
            markup.bullets([*self._share, *self.notes]),
        )

    def _repr_html_(self) -> str:
        return markup.for_notebook("Report of a fit", self._html())

    def __repr__(self) -> str:
        lines = [self._heading]
        width = max(len(one.name) for one in self.estimates)
        for one in self.estimates:
            reach = "" if one.practical_range is None else f", practical range {_shown(one.practical_range)}"
            lines.append(f"  {one.name:{width}}  {_shown(one.value):>11}  {one.status}{reach}")
        lines += self._share
        if self.scores:
            lines += ["RMSE on withheld data:", *(f"  {_shown(v):>11}  {name}" for name, v in self.scores.items())]
        return "\n".join([*lines, *self.notes])


def _shown(value: float) -> str:
    return repr(value).strip("'") if isinstance(value, Duration) else f"{value:.5g}"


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
    solved: Any = None
    """The engine's kernel and noise, and the factor on both that makes them the model's."""

    def report(self) -> Report:
        rows, share = _estimates(self.given, self.model, self.bounds), _nugget_share(self.model)
        return Report(self.method, self.likelihood, self.log_likelihood, rows, share, self.notes, self.scores)

    def scaled(self, factor: float) -> Fit[M]:
        """With every variance multiplied."""
        return self._with(factor * self.model.kernel, lambda key, noise: factor * noise)

    def without_vanishing(self) -> Fit[M]:
        """Without the last terms, or any noise, whose variance fell to its bound."""
        terms = list(self.model.kernel.terms)
        while self.bounds.get(("variance", len(terms) - 1)) == "lower":
            terms.pop()
        return self._with(Sum(terms), lambda key, noise: 0.0 if self.bounds.get(("noise", key)) == "lower" else noise)

    def _with(self, kernel: Any, change: Callable[[Derivative, Any], Any]) -> Fit[M]:
        noise = {key: change(key, one) for key, one in by_channel(self.model.noise).items()}
        return replace(self, model=self.model.replace(kernel=kernel, noise=noise if any(noise) else noise[()]))


def _estimates(given: Specification, fitted: Specification, bounds: Mapping[Hashable, str]) -> tuple[Estimate, ...]:
    """All numeric parameters."""

    def status(key: Hashable, was_open: bool) -> str:
        return f"at {bounds[key]} bound" if key in bounds else "estimated" if was_open else "given"

    out, terms, places = [], fitted.kernel.terms, enumerate(given.kernel.ties)
    for t, (before, term) in enumerate(zip(given.kernel.terms, terms, strict=False)):
        prefix = f"term {t + 1} " * (len(terms) > 1)
        name = "nugget" if all(factor.white for factor in term.factors) else "variance"
        if (own := variables_of(Sum([term]))) is None:
            out.append(Estimate(prefix + name, term.sill, status(("variance", t), before.variance is None)))
        else:
            was_open = any(isinstance(factor, Coregional) and factor.omitted for factor in before.factors)
            out += [Estimate(prefix + row, value, status(key, was_open)) for row, value, key in _matrix(own, term, t)]
        for old, new, (k, owner) in zip(before.factors, term.factors, places, strict=False):
            left = {(one.name, one.along) for one in old.declared() if one.value is None}
            for one in new.declared() if k == owner else ():
                value: Any = one.value
                was_open = bool({(one.name, one.along), (one.name, None)} & left)
                reach = (
                    type(value)(value * _practical_range(new)) if one.kind == "length" and not new.intrinsic else None
                )
                label = f"{prefix}{one.name} {one.along or ', '.join(new.names)}"
                out.append(Estimate(label, value, status((k, one.name, one.along), was_open), reach))
    for key, noise in by_channel(fitted.noise).items():
        was_open = is_estimate(by_channel(given.noise)[key])
        if isinstance(noise, float) and (noise or was_open):
            out.append(Estimate(" ".join(["noise", *key]), noise, status(("noise", key), was_open)))
        elif (variables := variables_of(fitted.kernel)) and was_open:
            for k, whose in enumerate(variables.labels):
                out.append(Estimate(f"noise {whose}", float(noise[k]), status(("noise", (variables.name, k)), True)))
    if isinstance(fitted.transform, BoxCox):
        was_open = transform_of(given.transform).is_open
        out.append(Estimate("power", fitted.transform.power, status("power", was_open)))
    return tuple(out)


def _matrix(variables: Coregional, term: Term, t: int) -> list[tuple[str, float, Hashable]]:
    """Its variances and correlations: their names, values and keys."""
    matrix, labels = term.sill * variables.sills, variables.labels
    name, sizes = "nugget" if any(f.white for f in term.factors) else "variance", np.sqrt(matrix.diagonal())
    rows: list[tuple[str, float, Hashable]] = [
        (f"{name} {label}", float(matrix[k, k]), ("sill", t, k)) for k, label in enumerate(labels)
    ]
    for i, j in pairs(len(labels)):
        correlation = float(matrix[i, j] / (sizes[i] * sizes[j] or 1.0))
        rows.append((f"correlation {labels[j]}, {labels[i]}", correlation, ("correlation", t, (i, j))))
    return rows


def _practical_range(factor: Factor) -> float:
    """In lengths: where the correlation first falls to 0.05, or 1 if it is 0 from there on."""
    if not isinstance(factor, Stationary):
        return math.nan
    if not factor.correlation(np.array([1.0, 1.5])).any():
        return 1.0
    lags = np.geomspace(1e-3, 1e3, 200)
    for _ in range(4):
        if not (below := int(np.argmax(factor.correlation(lags) < 0.05))):
            return math.inf
        lags = np.linspace(lags[below - 1], lags[below], 200)
    return float(lags[100])


def _nugget_share(model: Specification) -> float:
    """NaN if the variance differs from place to place, or there is no sill."""
    terms = model.kernel.terms
    if not all(f.white or (isinstance(f, Stationary) and not f.intrinsic) for f in model.kernel.factors):
        return math.nan
    noise = by_channel(model.noise).get((), 0.0)
    mean = float(np.nanmean(np.asarray(noise, dtype=float)))
    white = sum(term.sill for term in terms if all(factor.white for factor in term.factors))
    return (white + mean) / (sum(term.sill for term in terms) + mean)
