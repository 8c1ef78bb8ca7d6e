"""The sample variogram."""

from __future__ import annotations

from collections.abc import Sequence

import xarray as xr

from fieldblup.fitting.pairs import MATHERON, estimator_named, within
from fieldblup.labelled.variograms.bins import TIE, Directions, binned, check_any_pair, edges_of
from fieldblup.labelled.variograms.residuals import Along, Residuals
from fieldblup.labelled.variograms.table import Variogram
from fieldblup.model.kernels.parameters import Extent
from fieldblup.model.transforms import TransformLike
from fieldblup.model.trend import TrendLike


def variogram(
    data: xr.DataArray,
    along: Along = None,
    *,
    bins: int | Sequence[Extent] = 15,
    cutoff: Extent | None = None,
    directions: float | Sequence[float] | None = None,
    dips: float | Sequence[float] | None = None,
    tolerance: float | None = None,
    estimator: str = "matheron",
    trend: TrendLike = "constant",
    transform: TransformLike = None,
    sphere: bool = False,
    max_pairs: int = 5_000_000,
    seed: int = 0,
) -> Variogram:
    """Half the mean squared difference between observations, by their distance. The default bins are gstat's.

    Parameters
    ----------
    data : DataArray
        A grid or points; NaN is a gap. The pairs of all slices along other dimensions are pooled.
    along : str or sequence of str, optional
        The coordinates in which distance is measured; by default the horizontal ones.
    bins : int or sequence
        So many of equal width up to `cutoff`, or their edges. A bin includes its upper edge.
    cutoff : float, str or timedelta, optional
        By default a third of the diagonal of the data's bounding box. Along time it carries its unit.
    directions : float or sequence of float, optional
        Degrees from the first coordinate of `along` towards the second, as a kernel's `angle` is.
    dips : float or sequence of float, optional
        With three coordinates, degrees by which each direction is lifted towards the third, as a kernel's `dip` is.
    tolerance : float, optional
        Degrees around a direction. By default 90 over their number, as in gstat; but 22.5 with `dips` or for a
        single direction, where gstat takes 90 and so all pairs. A pair on an edge counts in both directions.
    estimator : {"matheron", "cressie"}
        Cressie and Hawkins's, ½ (mean √|difference|)⁴ / (0.457 + 0.494 / pairs), resists outliers.
    trend : str or list
        As in `Model`. It is removed from each slice by ordinary least squares.
    transform : optional
        As in `Model`. The variogram is that of the transformed values, which a model with this transform describes.
    sphere : bool
        `along` is (latitude, longitude), and distances are chords in km.
    max_pairs, seed : int
        Points are thinned at random until they have about so many pairs. An even grid is not, unless the `estimator`
        is Cressie and Hawkins's.

    Examples
    --------
    >>> data = xr.DataArray([0.0, 1.0, 3.0, 2.0], coords={"x": [0, 1, 2, 3]})
    >>> sample = fb.variogram(data, bins=[0, 1, 2])
    >>> sample.pairs.values, sample.semivariance.values.round(6)
    (array([3, 2]), array([1. , 2.5]))
    """
    residuals = Residuals(data, along, trend, transform, sphere)
    rule = estimator_named(estimator)
    edges = edges_of(bins, cutoff, residuals.is_time, residuals.default_cutoff)
    cones = Directions.given(directions, dips, tolerance, 0 if sphere else len(residuals.names))
    pairs = within(residuals.points, residuals.values, edges[-1] * TIE, max_pairs, seed, rule, not sphere)
    table = binned(pairs, edges, cones, rule)
    check_any_pair(table["pairs"].values, edges[-1])

    method = pairs.method if rule is MATHERON else f"{pairs.method}; Cressie and Hawkins's estimator"
    table = residuals.described(table, "Variogram", method)
    layout = residuals.layout
    pooled = {str(name): layout.template[name] for name in layout.batch_coords}
    return Variogram(table, layout.scales, sphere, layout.model.transform, pooled)
