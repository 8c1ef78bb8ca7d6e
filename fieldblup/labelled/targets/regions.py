"""Polygons and lines, on the horizontal coordinates of a model."""

from fieldblup.errors import InputError, listed
from fieldblup.geo.crs import is_geographic
from fieldblup.geo.geometries import Geometries
from fieldblup.geo.roles import horizontal
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.model.kernels import Stationary


def geometries_on(given: object, layout: Layout) -> Geometries:
    """The plane is that of a kernel on the sphere, or else that of the data."""
    factors = layout.model.kernel.factors
    sphere = next((factor.names for factor in factors if isinstance(factor, Stationary) and factor.sphere), None)
    plane = sphere or horizontal(layout.template)
    if plane is None or not set(plane) <= set(layout.names):
        raise InputError(
            f"A region needs two horizontal coordinates, but the model's are {listed(layout.names)}. Name them x and "
            "y or lon and lat, or give them the attribute `axis`."
        )
    north, east = plane
    middle = None
    if sphere or is_geographic(layout.template[north]):
        longitudes = layout.sites[0][east].at
        middle = float(longitudes.min() + longitudes.max()) / 2
    return Geometries(given, layout.template, (east, north), middle)
