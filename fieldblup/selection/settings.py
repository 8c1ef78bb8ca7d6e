"""Every setting of the automatic model. docs/fitting.md has the same table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    values: int = 100_000
    """Values of a batch that are read: enough slices for their spread to show, in a moment."""
    sample: int = 2000
    """Terms of the likelihood with a matrix of their own, and withheld values. More change a map by less than 1%."""
    neighbours: int = 20
    """In each term, and for each withheld value. The cost grows with their cube."""
    tolerance: float = 0.3
    """The gain in −2ℓ for that many terms at which a fit ends. Data cannot tell apart a gain below 1."""
    prior: float = 0.3
    """The precision that holds log lengths, shears and log ν near their starts, where few data leave them free."""
    direction: float = 10.0
    """The effective sites that a direction in the plane needs, since any two extreme values lie on a line."""
    worse: float = 1.2
    """The multiple of a linear variogram's RMSE, beyond chance, at which the winner gives way to that."""
    shortest: float = 0.5
    """The least length between the nodes of a grid, in steps. A shorter one would be a nugget in disguise."""
    margin: float = 0.01
    """The share of the RMSE that pays for three times the seconds, or for a nugget, which may only be fine detail."""
    thinned: int = 50
    """The least cells that a grid must keep when every second one is withheld. A smaller one is judged as sites are."""
    contours: float = 0.9
    """The share of scattered sites with their nearest neighbour's value that shows contours, withheld whole."""
    growth: float = 1.5
    """How much larger the errors must be among the highest third of the predictions, for a transform to be tried."""
    significance: float = 1.0
    """The standard errors by which a transform or a local scale must lower the CRPS, after a first test of its own."""
    narrowing: float = 0.25
    """The least factor on the variance. A field that is flat almost everywhere must not shrink its error elsewhere."""
    spare: int = 5
    """Further values that a plane or parabola must meet to be taken as exact. Rounded readings meet fewer by chance."""


SETTINGS = Settings()
