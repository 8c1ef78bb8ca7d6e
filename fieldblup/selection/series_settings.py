"""Every setting of the choice between a series and its slices. docs/series.md has the same table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeriesSettings:
    values: int = 2**22
    """Values that are read for the choice, in four runs of steps if there are more."""
    steps: int = 4
    """The least time steps. Fewer cannot tell a fixed pattern from an anomaly."""
    outages: float = 0.1
    """The least share of gaps for a series to be tried for new sites, which gain only while a neighbour is out."""
    blocks: int = 24
    """Of the likelihood: enough for every part of the model to show in several."""
    block: int = 200
    """Values in a block. The cost grows with their cube."""
    tolerance: float = 1.0
    """The gain in −2ℓ at which a fit ends. Data cannot tell apart a smaller one."""
    cycles: float = 1.5
    """The years or days that a record must span for a cycle to be considered, with at least three steps in each."""
    evidence: float = 10.0
    """The gain in −2ℓ that a cycle, or time at all, must bring: χ² at 98% for the three variances of a cycle."""
    clear: float = 10.0
    """How many times that a cycle must gain before the rest is fitted again, for the second fit to be spared."""
    trials: int = 10
    """Parts of the record in which data are withheld. Each withholds one of so many sites, if the targets are new."""
    trial: tuple[int, int] = (6000, 150)
    """The cells and the sites of such a part, at most. All parts take about as long to solve as the fit took."""
    withheld: tuple[float, float] = (0.05, 0.3)
    """The least and the largest share of a part's values that is withheld: enough to count, and to leave it alike."""
    gain: float = 0.02
    """By how much a series must lower the RMSE. Slices alone have more candidates, which may gain as much."""
    far: float = 0.25
    """By how much it must beat its own model of a single slice, for a fit to the slices to be spared."""
    glance: int = 3
    """One in so many of the parts with withheld data shows that."""


SERIES = SeriesSettings()
