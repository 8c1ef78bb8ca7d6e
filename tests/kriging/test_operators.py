"""Products by FFT against the plain sum."""

import numpy as np
import oracle
import pytest

import fieldblup as fb
from fieldblup.kriging.operators.convolution import Convolution
from fieldblup.kriging.operators.shifted import Shifted
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.operators.treecode import Treecode
from fieldblup.linalg.regular import RegularAxis
from fieldblup.measures.sites import Sites

X, Y = np.arange(140.0), np.arange(150.0)[::-1]
TARGETS = {
    "whole factor": (np.arange(-2, 140, 0.25)[:, None], np.arange(0, 149, 0.5)[None]),
    "any step": (np.linspace(-7, 139, 300)[:, None], np.linspace(0, 160, 310)[None]),
    "one axis": (X[:, None] + 0.5, np.linspace(0, 160, 310)[None]),
    "points": tuple(np.random.default_rng(0).uniform(-9, 160, (2, 500))),
}


@pytest.mark.parametrize("targets", TARGETS)
@pytest.mark.parametrize(("nu", "lengths", "angle"), [(1.3, [30, 20], 20), (0.5, [0.7, 0.7], 0)])
def test_a_convolution_is_the_plain_sum(nu, lengths, angle, targets):
    kernel = fb.Matern(("x", "y"), nu=nu, length=dict(zip("xy", lengths, strict=True)), angle=angle)
    x, y = TARGETS[targets]
    fast = Convolution.of(kernel, Sites.points(x=X[:, None], y=Y[None]), Sites.points(x=x, y=y))
    assert fast is not None
    rng = np.random.default_rng(0)
    weights, some = rng.normal(size=fast.shape[1]), [0, -1, *rng.integers(fast.shape[0], size=10)]
    points = np.stack([one.ravel()[some] for one in np.broadcast_arrays(x, y)], axis=1)
    plain = oracle.radial(nu, lengths, 1.0, angle)(points, oracle.grid(X, Y)) @ weights
    np.testing.assert_allclose(fast.apply(weights[None, :, None])[0, some, 0], plain, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (fb.Matern(("x", "y"), nu=1.3, length=200), (300, 260)),
        (fb.Spherical(("x", "y"), length=20), (300, 260)),
        (fb.Exponential(("x", "y"), length=0.1), (300, 260)),
        (fb.Matern("x", nu=0.8, length=500), (70_000,)),
    ],
)
def test_a_refinement_in_tiles_is_the_plain_sum(kernel, shape, monkeypatch):
    used, fill = [], Shifted.fill
    monkeypatch.setattr(Shifted, "fill", lambda *given: used.append(fill(*given)))
    source, target = (
        Sites.points(**dict(zip("xy", np.ix_(*(np.arange(-beyond, n + beyond, step) for n in shape)), strict=False)))
        for beyond, step in ((0, 1.0), (30, 0.25))
    )
    rng = np.random.default_rng(0)
    weights, some = rng.normal(size=(2, source.size)), np.r_[0, -1, rng.integers(target.size, size=30)]
    fast = Convolution(kernel, source, target).apply(weights[..., None])[:, some, 0]
    assert used
    plain = weights @ kernel.matrix(source.flat(), target.flat().take(some))
    np.testing.assert_allclose(fast, plain, rtol=0, atol=1e-10)


def test_a_cycle_that_is_one_step_long_is_not_lost_between_the_steps():
    source, target = Sites.points(x=np.arange(70_000.0)), Sites.points(x=np.arange(0, 70_000, 0.25))
    weights = np.random.default_rng(0).normal(size=source.size)
    fast = Convolution(fb.Exponential("x", length=0.3, period=1), source, target).apply(weights[None, :, None])
    chords = np.sin(np.pi * np.arange(4) / 4) / np.pi
    np.testing.assert_allclose(fast[0, 4000:4004, 0], weights.sum() * np.exp(-chords / 0.3), rtol=1e-8)


def scattered(count, seed):
    return np.random.default_rng(seed).uniform(0, 100, (count, 1))


@pytest.mark.parametrize(
    ("operator", "sources", "targets"),
    [(Convolution, np.linspace(0, 100, 1500)[:, None], 6000), (Treecode, scattered(2000, 1), 20_000)],
)
@pytest.mark.parametrize("error", [0.0, 1e-6])
def test_an_interpolated_sum_that_is_off_gives_way_to_the_direct_sum(operator, sources, targets, error, monkeypatch):
    fast_sums, exact = [], operator.__call__

    def off(self, weights):
        fast_sums.append(exact(self, weights) * (1 + error))
        return fast_sums[-1]

    monkeypatch.setattr(operator, "__call__", off)
    targets, weights = scattered(targets, 2), np.random.default_rng(3).normal(size=(1, len(sources)))
    kernel = fb.Matern32("x", length=5)
    sums = Transfer(kernel, Sites.points(x=sources[:, 0]), Sites.points(x=targets[:, 0]))(weights)
    assert len(fast_sums) == 1
    assert (sums is fast_sums[0]) == (error == 0)
    expected = weights @ oracle.profile(1.5, sources - targets[::97, 0], 5)
    np.testing.assert_allclose(sums[:, ::97], expected, rtol=0, atol=1e-8 * abs(expected).max())


def test_a_regular_axis_is_found_within_its_tolerance_only():
    values = np.array([3.0, 2.5, 2.001, 1.5])
    assert RegularAxis.along(values) is None
    assert RegularAxis.along(values, 0.01) == RegularAxis(3.0, -0.5, 4)
    assert RegularAxis.through(np.array([7.0, 1.0, 3.0])) == RegularAxis(1.0, 2.0, 4)
    assert RegularAxis.through(np.array([0.0, 1.0, 2.7])) is None


def test_rounded_coordinates_share_their_phases():
    axis = RegularAxis(36.4, 1 / 1200, 400)
    assert set(axis.locate(np.linspace(axis.origin, axis.values[-1], 1597))[1]) == {0, 0.25, 0.5, 0.75}
