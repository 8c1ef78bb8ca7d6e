"""The estimated trend, on labels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.results.record import notes_attribute
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.coregional import entry_of
from fieldblup.model.kernels.intrinsic import intrinsic_factor


class _Coefficients(NamedTuple):
    """Those of some terms, for slices that share their observations."""

    slices: Array
    terms: Sequence[str]
    values: Array
    """A row for each slice."""
    covariance: Array


def trend_table(layout: Layout, stack: Stack) -> xr.Dataset:
    """θ̂ and D for each slice. They are NaN for an empty slice, and for a class that a slice does not have."""
    parts = list(_coefficients(layout, stack))
    terms = list(dict.fromkeys(term for part in parts for term in part.terms))
    coefficients = np.full((stack.size, len(terms)), np.nan)
    covariances = np.full((stack.size, len(terms), len(terms)), np.nan)
    for part in parts:
        columns = np.array([terms.index(term) for term in part.terms], dtype=int)
        coefficients[np.ix_(part.slices, columns)] = part.values
        covariances[np.ix_(part.slices, columns, columns)] = part.covariance
    if intrinsic_factor(layout.model.kernel):  # without a sill the constant has no variance
        constant = terms.index("constant")
        covariances[:, constant, :] = np.nan
        covariances[:, :, constant] = np.nan
    errors = np.sqrt(covariances.diagonal(axis1=1, axis2=2).clip(min=0))

    dims = (*layout.batch_dims, "term")
    shape = (*layout.batch_shape, len(terms))
    variables = {
        "coefficient": (dims, coefficients.reshape(shape)),
        "standard_error": (dims, errors.reshape(shape)),
        "covariance": ((*dims, "other_term"), covariances.reshape(*shape, len(terms))),
    }
    coords = {**layout.batch_coords, "term": terms, "other_term": terms}
    return xr.Dataset(variables, coords, notes_attribute(_notes(layout, stack)))


def _coefficients(layout: Layout, stack: Stack) -> Iterator[_Coefficients]:
    """The known means, which have no error, and the estimated terms in the user's coordinates."""
    known = _known_means(layout)
    for slices, predictor, data in stack.parts(np.arange(stack.size)):
        if known:
            means = np.tile(list(known.values()), (len(slices), 1))
            yield _Coefficients(slices, list(known), means, np.zeros((len(known), len(known))))
        if len(predictor.basis):
            theta, covariance = predictor.trend(data)
            to_user = predictor.basis.to_user()
            yield _Coefficients(slices, predictor.basis.labels, theta @ to_user.T, to_user @ covariance @ to_user.T)


def _known_means(layout: Layout) -> dict[str, float]:
    """The means that the model states, by the name of their term."""
    if layout.variables is None:
        trends = {"constant": layout.model.trend}
    else:
        trends = {f"{label}: constant": entry_of(layout.model.trend, label) for label in layout.variables.labels}
    return {term: trend for term, trend in trends.items() if isinstance(trend, float)}


def _notes(layout: Layout, stack: Stack) -> Iterator[str]:
    if "neighbours" in stack.solver:
        yield "Estimated from all observations under Vecchia's approximation of their covariance."
    if layout.model.transform is not None:
        yield "The trend is that of the transformed values."
    if layout.model.scale:
        yield "The errors are those of the kernel, without the local scale."
