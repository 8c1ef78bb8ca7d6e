"""The settings of the automatic model: each number that is a judgement, with its meaning and its reason.

`docs/redraw.py` makes the tables of docs/settings.md from this file. The first line of a class's docstring is the
heading there, and the text under each setting is its row. That page says which numbers are left out.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitSettings:
    """Fits."""

    values: int = 100_000
    """About so many values of a batch are read, in whole slices. That takes a moment, and is enough to show how the
    slices differ."""
    terms: int = 2000
    """The likelihood has about so many terms with a matrix of their own. More change a map by less than 1%."""
    neighbours: int = 20
    """Each term of the likelihood, and each withheld value, is predicted from so many neighbours. The cost grows with
    the cube of this number."""
    tolerance: float = 0.3
    """A fit ends when a step gains less than this in −2ℓ, for the number of terms above. Data cannot tell apart two
    models that differ by less than 1."""
    prior: float = 0.3
    """The precision of a normal prior that holds the logarithms of the lengths and of ν, and the shears, near their
    starting values. Few data would otherwise let them run to a bound."""
    shortest_length: float = 0.5
    """Between the nodes of a grid no length is shorter than so many steps. A shorter one would act as a nugget."""


@dataclass(frozen=True)
class CandidateSettings:
    """Candidates."""

    sites_for_direction: float = 10.0
    """A direction in the plane is tried only with so many effective sites, since any two extreme values lie on a
    line."""
    spare_values: int = 5
    """A plane or a parabola is taken as the exact trend if it meets so many more values than it has coefficients.
    Rounded readings can meet fewer by chance."""


@dataclass(frozen=True)
class AmountSettings:
    """Transforms of amounts."""

    powers: tuple[float, ...] = (0.5, 0.25, 0.0)
    """The Box–Cox powers that are tried, at one fit each. The power 0 is the logarithm, which needs values above 0."""
    growth: float = 1.5
    """Transforms are tried if the mean error among the highest third of the predictions is so many times that among the
    lowest third. Where the errors do not grow with the level, a power has nothing to even out."""
    least_third: int = 3
    """Each of those thirds needs so many values, or a single error would decide."""
    zeros: tuple[int, float] = (2, 0.01)
    """Data are evidently an amount if they hold more zeros than this number plus this share of the values. A few zeros
    can be chance."""
    skewness: float = 1.0
    """Data are also evidently an amount if their skewness is above this, as that of rain or of a concentration is."""
    near_zero: float = 2.0
    """An amount whose least value is within so many standard deviations of 0 always gets a transform, since its
    intervals would otherwise reach below 0."""


@dataclass(frozen=True)
class HoldoutSettings:
    """Withholding from a map."""

    values: int = 2000
    """About so many values are withheld, and so many targets are sampled to see where they lie. More change a map by
    less than 1%."""
    majority: float = 0.5
    """If more than this share of the targets lie between the nodes of a grid, or at new stations, the data are withheld
    in that way. One hold-out must serve all targets, so it follows most of them."""
    least_nodes: int = 5
    """An axis of a grid is thinned only if it has so many nodes, so that three are left."""
    least_cells: int = 50
    """A grid must keep so many cells when every second one is withheld, since the candidates are fitted to those alone.
    A smaller one is judged as scattered sites are."""
    level_neighbours: float = 0.9
    """Scattered sites lie on contour lines if more than this share of them have the value of their nearest neighbour.
    Each line is then withheld whole, since the rest of it would give a site's value away."""
    contour_levels: float = 0.5
    """For contour lines, both the number of different values and that of the commonest value must be below this share
    of the sites. So a rain map that is mostly dry does not count."""
    thinning: int = 8
    """The neighbours of a withheld site are sought among all sites, then among one in so many, and so on. The thinner
    sets reach across a wide gap."""
    searched: float = 1.5
    """Each of those sets is searched for about so many times the neighbours that are needed, since some are withheld
    with the site."""
    share_of_one_set: float = 0.75
    """One set gives at most this share of the neighbours, which leaves room for some that are farther off."""
    sites_around_target: int = 2
    """So many withheld sites for each coordinate count as lying around a target: one for either side."""


@dataclass(frozen=True)
class ComparisonSettings:
    """Comparison."""

    margin: float = 0.01
    """A candidate must lower the RMSE by this share for each slowdown of its map. It must do the same for a nugget
    between the nodes of a grid, which may be only fine detail."""
    slowdown: float = 3.0
    """A slowdown is this factor on the nominal time of the map. That time comes from counts and not from a clock, so
    the choice is the same on every machine."""
    free_seconds: float = 1.0
    """A map of up to so many nominal seconds pays no margin, since a quicker one would save little."""
    far_worse: float = 1.2
    """The winner gives way to a linear variogram if its RMSE around the targets is so many times larger, plus an
    allowance for chance. The linear variogram is no ordinary candidate, because as one it would win by chance."""
    significance: float = 1.0
    """A transform, a local scale or secondary data must lower the mean CRPS by so many standard errors. That is a low
    bar, since each has also to pass another test."""


@dataclass(frozen=True)
class CalibrationSettings:
    """Calibration."""

    level: float = 0.95
    """The intervals that are calibrated should cover this share of the values. It is the one that is mostly quoted."""
    chance: tuple[float, float] = (1.0, 2.0)
    """Intervals are widened if their coverage is too low by the first number of standard errors, and narrowed if it is
    too high by the second. An interval that is too narrow does more harm than one that is too wide."""
    least_factor: float = 0.25
    """The least factor on the variance. A field that is flat almost everywhere must not shrink its error elsewhere."""
    freedom_per_value: float = 0.5
    """Few values leave the model itself uncertain, so the intervals get the width of Student's. A value counts as so
    many degrees of freedom, because neighbouring values are correlated."""
    least_freedom: float = 2.0
    """Student's distribution has at least so many degrees of freedom. With fewer its intervals soon grow without
    bound."""
    negligible_factor: float = 1.01
    """Student's factor on the variance is left out up to this, where it would widen an interval by half a per cent."""


@dataclass(frozen=True)
class SeriesSettings:
    """Series."""

    values: int = 2**22
    """About so many values are read for the choice, so that a series need not fit into memory."""
    runs: int = 4
    """Of a longer series, so many evenly spread runs of steps are read. Runs keep the links from one step to the
    next."""
    least_run: int = 6
    """Each of those runs has at least so many steps, however large a slice is."""
    least_steps: int = 4
    """A series needs so many time steps. Fewer cannot tell a fixed pattern from an anomaly."""
    outages: float = 0.1
    """For new sites, a series is tried only if more than this share of it is gaps. A new site gains only while a
    neighbour is out."""
    blocks: int = 24
    """The likelihood has at most so many blocks, which is enough for every part of the model to show in several."""
    block_values: int = 200
    """A block holds about so many values. The cost grows with the cube of this number."""
    block_overlap: int = 2
    """A short record gets fewer blocks, which together hold each value about so many times."""
    tolerance: float = 1.0
    """A fit ends when a step gains less than this in −2ℓ. Data cannot tell apart a smaller gain."""
    least_cycles: float = 1.5
    """A daily or seasonal cycle is tried if the record spans so many periods, since a cycle must be seen again."""
    steps_per_cycle: int = 3
    """A period must also hold so many steps. Two steps cannot show both the height and the phase of a wave."""
    evidence: float = 10.0
    """A cycle, or any link between the times, must gain this much in −2ℓ. It is the 98% point of χ² for the three
    variances of a cycle."""
    clear_evidence: float = 100.0
    """If dropping a cycle from the fitted model loses this much in −2ℓ, the cycle is kept at once. That spares a second
    fit without it."""
    parts: int = 10
    """Values are withheld in so many small parts of the record. For new sites, each part withholds one site in so
    many."""
    part_size: tuple[int, int] = (6000, 150)
    """A part holds at most so many cells and so many sites. All the parts then take about as long to solve as the fit
    took."""
    part_core: tuple[float, float] = (0.75, 0.5)
    """These shares of a part's steps and of its sites are the nearest to its centre. The others lie ever more thinly
    around them, so that values in the core have near and far neighbours."""
    withheld: tuple[float, float] = (0.05, 0.3)
    """The least and the largest share of a part's values that is withheld: enough to count, and few enough to leave the
    part like the record."""
    shifts: int = 50
    """The gaps of at most so many other times are laid over a part to reach that least share. This limits the search
    in a record with hardly any gaps."""
    withheld_run: int = 8
    """Where too much would be withheld, runs of up to so many steps are spared together, so that a cloud still drifts
    and an outage still lasts."""
    gain: float = 0.02
    """A series must lower the RMSE of the slices alone by this share. Slices have more candidates, which may gain as
    much."""
    clear_gain: float = 0.25
    """If a series beats its own model of a single slice by this share, it is taken at once. That spares a fit to the
    slices, which hardly improves on that model."""
    quick_look: int = 3
    """One in so many of the parts is used for that first comparison, since so large a gain shows in a few."""
    mentioned: float = 0.001
    """The notes name the components that have at least this share of the variance. Less would be printed as about 0."""


@dataclass(frozen=True)
class SecondarySettings:
    """Secondary variables."""

    fit_neighbours: int = 30
    """Each term of a joint likelihood has so many neighbours, as in `Model.fit`. The variables share them."""
    paired: int = 2
    """A variable that is far denser than the first would leave the first no part in a fit, so it is thinned. It keeps
    its so many nearest values to each of the first's, which show how the two vary together."""
    spread_values: int = 300
    """It also keeps so many values drawn at random, or as many as the first has, which show its own structure."""
    withheld: int = 500
    """So many values of the first variable are withheld. That is fewer than for a map, since each is predicted three
    times and from more neighbours."""
    least_withheld: int = 3
    """With fewer withheld values than this, a gain cannot be told from chance, and the other variables are not used."""
    neighbours: int = 16
    """A withheld value is predicted from so many values of the first variable, from half as many of each other
    one, and from the others' values next to the first's. A slow map takes the same, so the errors are the map's."""
    largest_buffer: int = 300
    """At most so many values of a variable, and at most half of them, are left out around a withheld value. This limits
    the search for neighbours."""
    patience: float = 2.0
    """A map may always take so many nominal seconds with all observations, which gives the exact error."""
    slowdown: float = 2.0
    """Beyond that it takes neighbourhoods, if all observations would take so many times as long as those."""


FITS = FitSettings()
CANDIDATES = CandidateSettings()
AMOUNTS = AmountSettings()
HOLDOUT = HoldoutSettings()
COMPARISON = ComparisonSettings()
CALIBRATION = CalibrationSettings()
SERIES = SeriesSettings()
SECONDARY = SecondarySettings()
