"""The rules by which data are withheld from a series, and its intervals calibrated."""

import numpy as np

import fieldblup as fb
from fieldblup.fitting.series import Blocks
from fieldblup.kriging.series.kernel import SeriesKernel
from fieldblup.kriging.solvers.series import SeriesLayout
from fieldblup.measures.sites import Sites
from fieldblup.model.transforms import Identity
from fieldblup.selection.calibration import coverage_factor
from fieldblup.selection.holdouts.errors import HoldoutErrors
from fieldblup.selection.holdouts.series import parts_of


def record(present):
    near = fb.Exponential("x", length=1.0)
    steps, sites = (np.arange(float(size)) for size in present.shape)
    kernel = SeriesKernel.of(near + near * fb.Exponential("t", length=1.0))
    return SeriesLayout(kernel, Sites.points(t=steps), Sites.points(x=sites), present, 0.1)


def shares(present):
    parts = parts_of(record(present), new_sites=False)
    return [part.withheld.sum() / present[np.ix_(part.steps, part.sites)].sum() for part in parts]


def test_long_outages_are_withheld_as_long_outages():
    present = (np.arange(60)[:, None] - np.arange(0, 60, 2)) % 60 >= 10
    for part in parts_of(record(present), new_sites=False):
        starts = np.diff(part.withheld.astype(int), axis=0, prepend=0) > 0
        assert part.withheld.sum() / starts.sum() > 7 and not (part.withheld & ~present).any()


def test_enough_is_withheld_and_enough_is_left():
    uniform = np.random.default_rng(0).random((64, 30))
    assert min(shares(uniform > 0.005)) >= 0.05
    assert 0.1 < min(shares(uniform > 0.8)) <= max(shares(uniform > 0.8)) < 0.4


def test_for_new_sites_each_site_is_withheld_whole_in_turn():
    present = np.random.default_rng(0).random((20, 30)) > 0.2
    parts = parts_of(record(present), new_sites=True)
    np.testing.assert_array_equal(sum(part.withheld for part in parts), present)
    assert all(np.array_equal(part.withheld, present & part.withheld.any(axis=0)) for part in parts)


def test_a_block_holds_a_run_of_steps_and_the_same_time_of_other_cycles():
    for steps in Blocks.drawn(record(np.ones((2000, 30), dtype=bool)), 8, 200, [365.0]).steps:
        assert np.isin(steps + 365, steps).any() and np.isin(steps + 4, steps).any() and (np.diff(steps) == 1).sum() > 3


def in_parts(*spreads):
    """Normal errors with a part for each spread, under a model that expects a spread of 1."""
    errors = np.outer(spreads, np.random.default_rng(0).normal(size=1000))
    parts, sites = np.indices(errors.shape).reshape(2, -1)
    ones = np.ones(errors.size)
    return HoldoutErrors.of(Identity(), ones, errors.ravel(), ones, sites, parts)


def test_intervals_are_narrowed_only_if_every_part_agrees():
    calm, usual, wild = 0.6, 1, 2
    assert in_parts(calm, calm, usual).variance_factor < 0.8
    assert coverage_factor(in_parts(calm, calm, usual)) == 1
    assert coverage_factor(in_parts(calm, calm)) < 0.5
    assert coverage_factor(in_parts(calm, wild)) > 2
