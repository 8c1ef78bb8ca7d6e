"""The estimated trend, on labels."""

import numpy as np
import xarray as xr

from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.model.kernels.coregional import entry_of
from fieldblup.model.kernels.intrinsic import intrinsic_factor


def trend_table(layout: Layout, stack: Stack) -> xr.Dataset:
    """θ̂ and D for each slice; NaN for an empty slice, and for a class that a slice does not have."""
    found = []
    for rows, predictor, loaded in stack.parts(np.arange(stack.size)):
        if known := _known_means(layout):
            means = np.tile(list(known.values()), (len(rows), 1))
            found.append((rows, list(known), means, np.zeros((len(known),) * 2)))
        if len(predictor.basis):
            (theta, covariance), to_user = predictor.trend(loaded), predictor.basis.to_user()
            found.append((rows, predictor.basis.labels, theta @ to_user.T, to_user @ covariance @ to_user.T))
    terms = list(dict.fromkeys(label for _, labels, _, _ in found for label in labels))
    coefficients, covariances = (
        np.full((stack.size, len(terms)), np.nan),
        np.full((stack.size, len(terms), len(terms)), np.nan),
    )
    for rows, labels, theta, covariance in found:
        own = np.array([terms.index(label) for label in labels], dtype=int)
        coefficients[np.ix_(rows, own)], covariances[np.ix_(rows, own, own)] = theta, covariance
    if intrinsic_factor(layout.model.kernel):  # without a sill the constant has no variance
        covariances[:, terms.index("constant")] = covariances[:, :, terms.index("constant")] = np.nan
    dims, shape = (*layout.batch_dims, "term"), (*layout.batch_shape, len(terms))
    variables = {
        "coefficient": (dims, coefficients.reshape(shape)),
        "standard_error": (dims, np.sqrt(np.einsum("bii->bi", covariances).clip(min=0)).reshape(shape)),
        "covariance": ((*dims, "other_term"), covariances.reshape(*shape, len(terms))),
    }
    notes = ["Estimated from all observations under Vecchia's approximation of their covariance."]
    notes *= "neighbours" in stack.solver
    notes += ["The trend is that of the transformed values."] * (layout.model.transform is not None)
    notes += ["The errors are those of the kernel, without the local scale."] * bool(layout.model.scale)
    attrs = {"notes": "\n".join(notes)} if notes else {}
    return xr.Dataset(variables, {**layout.batch_coords, "term": terms, "other_term": terms}, attrs)


def _known_means(layout: Layout) -> dict[str, float]:
    """By the name of their term."""
    trend = layout.model.trend
    if layout.variables is None:
        return {"constant": trend} if isinstance(trend, float) else {}
    trends = {label: entry_of(trend, label) for label in layout.variables.labels}
    return {f"{label}: constant": one for label, one in trends.items() if isinstance(one, float)}
