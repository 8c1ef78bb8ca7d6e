"""The rules by which data are withheld from a series, and its intervals calibrated."""

import numpy as np

import fieldblup as fb
from fieldblup.fitting.series import Blocks
from fieldblup.kriging.series.kernel import SeriesKernel
from fieldblup.kriging.solvers.series import Record
from fieldblup.measures.sites import Sites
from fieldblup.model.transforms import Identity
from fieldblup.selection.holdouts.errors import Errors
from fieldblup.selection.holdouts.series import calibration, joined, trials


def record(present):
    near = fb.Exponential("x", length=1.0)
    steps, sites = (np.arange(float(size)) for size in present.shape)
    kernel = SeriesKernel.of(near + near * fb.Exponential("t", length=1.0))
    return Record(kernel, Sites.points(t=steps), Sites.points(x=sites), present, 0.1)


def shares(present):
    found = trials(record(present), new_sites=False)
    return [one.withheld.sum() / present[np.ix_(one.steps, one.sites)].sum() for one in found]


def test_long_outages_are_withheld_as_long_outages():
    present = (np.arange(60)[:, None] - np.arange(0, 60, 2)) % 60 >= 10
    for trial in trials(record(present), new_sites=False):
        starts = np.diff(trial.withheld.astype(int), axis=0, prepend=0) > 0
        assert trial.withheld.sum() / starts.sum() > 7 and not (trial.withheld & ~present).any()


def test_enough_is_withheld_and_enough_is_left():
    luck = np.random.default_rng(0).random((64, 30))
    assert min(shares(luck > 0.005)) >= 0.05
    assert 0.1 < min(shares(luck > 0.8)) <= max(shares(luck > 0.8)) < 0.4


def test_for_new_sites_each_site_is_withheld_whole_in_turn():
    present = np.random.default_rng(0).random((20, 30)) > 0.2
    found = trials(record(present), new_sites=True)
    np.testing.assert_array_equal(sum(one.withheld for one in found), present)
    assert all(np.array_equal(one.withheld, present & one.withheld.any(axis=0)) for one in found)


def test_a_block_holds_a_run_of_steps_and_the_same_time_of_other_cycles():
    for steps in Blocks.drawn(record(np.ones((2000, 30), dtype=bool)), 8, 200, [365.0]).steps:
        assert np.isin(steps + 365, steps).any() and np.isin(steps + 4, steps).any() and (np.diff(steps) == 1).sum() > 3


def test_intervals_are_narrowed_only_if_every_part_agrees():
    normal, ones = np.random.default_rng(0).normal(size=1000), np.ones(1000)
    calm, usual, wild = (Errors(Identity(), ones, k * normal, ones, np.arange(1000), ones > 0) for k in (0.6, 1, 2))
    assert joined([calm, calm, usual]).calibration() < 0.8 and calibration([calm, calm, usual]) == 1
    assert calibration([calm, calm]) < 0.5 and calibration([calm, wild]) > 2
