"""The kinds of support that an observation or a target can have.

`Support`, in `sites.py`, is what the engine asks of a support of any kind.
"""

from enum import Flag, auto


class SupportKind(Flag):
    """Kinds combine with `|`, and `kinds in others` says whether all of them are among the others."""

    POINT_VALUES = auto()
    DERIVATIVES = auto()
    CELL_MEANS = auto()
    INTERVALS = auto()
    """Samples that stand for a continuous observation along a coordinate."""
    IRREGULAR = auto()
    """Anything that is not a product of one functional per coordinate, such as the mean over a polygon."""

    AT_POINTS = POINT_VALUES | DERIVATIVES
    PRODUCTS = AT_POINTS | CELL_MEANS
    """All that `Sites` can hold."""
