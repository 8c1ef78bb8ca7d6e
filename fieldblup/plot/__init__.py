"""Pictures of results: a map beside its error, a variogram with its model, and the diagnostics of a validation.

Each function returns a matplotlib `Figure` that pyplot does not know of, so none needs a display. `path` saves it too,
as its suffix says, and `overwrite` lets that replace a file. `figure` is an empty one to draw in: for a window or a
notebook, pass ``figure=plt.figure()``.
"""

from fieldblup.plot.diagnostics import validation
from fieldblup.plot.maps import map
from fieldblup.plot.variograms import variogram

__all__ = ["map", "validation", "variogram"]
