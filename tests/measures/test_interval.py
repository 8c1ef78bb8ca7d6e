"""The closed forms on an interval, against their defining equations and against fine discrete designs."""

import numpy as np
import oracle
import pytest

import fieldblup as fb

A, B = 0.5, 1.5
U = [lambda t: t + t**3, lambda t: 1 + 3 * t**2, lambda t: 6 * t]
V = [lambda t: 1 / (1 + t), lambda t: -1 / (1 + t) ** 2, lambda t: 2 / (1 + t) ** 3]
SINE = [lambda t, k=k: 2**k * np.sin(2 * t + k * np.pi / 2) for k in range(7)]
TREND = ["linear", fb.Function(t=SINE)]


def matern(nu):
    return lambda s, t, p, q: (-1) ** q * oracle.profile(nu, s - t, 0.7, p + q)


def integrated_brownian(s, t, p, q):
    low, high = np.minimum(s, t), np.maximum(s, t)
    if p != q:
        return low * ((t if p else s) - low / 2)
    return low if p else low**2 * high / 2 - low**3 / 6


KERNELS = {
    "exponential": (fb.Exponential("t", length=0.7), matern(0.5), 0),
    "matern32": (fb.Matern32("t", length=0.7), matern(1.5), 1),
    "matern52": (fb.Matern52("t", length=0.7), matern(2.5), 2),
    "brownian": (fb.Brownian("t"), lambda s, t, p, q: np.minimum(s, t), 0),
    "integrated": (fb.IntegratedBrownian("t"), integrated_brownian, 1),
    "markov": (fb.Markov("t", u=U, v=V), lambda s, t, p, q: U[0](np.minimum(s, t)) * V[0](np.maximum(s, t)), 0),
}
CASES = [(name, A) for name in KERNELS] + [(name, 0.0) for name in ("brownian", "integrated", "markov")]


def gauss(*edges):
    """Nodes and weights on each piece between some edges."""
    x, w = np.polynomial.legendre.leggauss(24)
    edges = np.unique(edges)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


def applied(measure, function, a, kinks=()):
    """∫function dμ from the atoms and the density, by a rule that the package does not use."""
    nodes, weights = gauss(a, B, *np.clip(kinks, a, B))
    total = 0
    for key in measure.derivatives:
        atoms = measure.weights(key)
        total = total + atoms.values @ (function(atoms.t.values, len(key)) * np.ones(atoms.t.size))
        total = total + measure.density(nodes, derivative=key).values @ (function(nodes, len(key)) * weights)
    return total


def trend_functions(t, order):
    return np.array([(order == 0) + 0 * t, t * (order == 0) + (order == 1), SINE[order](t)])


@pytest.mark.parametrize(("name", "a"), CASES)
def test_zeta_solves_its_equation(name, a):
    kernel, k, smoothness = KERNELS[name]
    design, targets = fb.Model(2.5 * kernel).design({"t": fb.Interval(a, B)}), np.array([0.2, a, 0.9, B, 2.1])
    for order in range(smoothness + 1):
        zeta = design.zeta(t=targets, derivative=("t",) * order)
        for s in (a, 0.77, B):
            left = applied(zeta, lambda t, p, s=s: k(t, s, p, 0), a, [s])
            np.testing.assert_allclose(left, k(targets, s, order, 0), atol=1e-11)


@pytest.mark.parametrize(("name", "a"), CASES)
def test_blue_solves_its_equations(name, a):
    kernel, k, _ = KERNELS[name]
    design = fb.Model(2.5 * kernel, TREND).design({"t": fb.Interval(a, B)})
    blue, covariance = design.blue(), design.trend_covariance.values
    for term, unit in enumerate(np.eye(3)):
        np.testing.assert_allclose(applied(blue, lambda t, p, m=term: trend_functions(t, p)[m], a), unit, atol=1e-9)
    for s in (a, 0.77, B):
        left = applied(blue, lambda t, p, s=s: 2.5 * k(t, s, p, 0), a, [s])
        np.testing.assert_allclose(left, covariance @ trend_functions(s, 0), atol=1e-9 * covariance.max())
    fixed = 0 if a else 1 + (name == "integrated")
    assert np.linalg.matrix_rank(covariance, tol=1e-11) == 3 - fixed


@pytest.mark.parametrize(("name", "a"), CASES)
def test_blup_is_unbiased_and_has_the_reported_mse(name, a):
    """The MSE is K(t₀, t₀) + cᵀDf(t₀) − ∫K dQ, with the derivatives of the target where it has any."""
    kernel, k, smoothness = KERNELS[name]
    design = fb.Model(2.5 * kernel, TREND).design({"t": fb.Interval(a, B)})
    for order, t0 in [(0, 0.9), (0, 2.1), (smoothness, 0.2), (smoothness, 1.8)]:
        target = {"t": t0, "derivative": ("t",) * order}
        blup, wanted = design.blup(**target), trend_functions(t0, order)
        both = [
            [applied(measure, lambda t, p, m=m: trend_functions(t, p)[m], a) for m in range(3)]
            for measure in (blup, design.zeta(**target))
        ]
        np.testing.assert_allclose(both[0], wanted, atol=1e-9)
        assert blup.integrate(SINE) == pytest.approx(wanted[2], abs=1e-9)
        explained = applied(blup, lambda t, p, t0=t0, q=order: k(t, t0, p, q), a)
        mse = 2.5 * (k(t0, t0, order, order) - explained) + (wanted - both[1]) @ design.trend_covariance.values @ wanted
        assert design.standard_error(**target) ** 2 == pytest.approx(mse, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", KERNELS)
def test_zeta_of_cell_means(name):
    kernel, k, smoothness = KERNELS[name]
    bounds = [[0.1, 0.4], [0.3, 0.8], [0.6, 1.1], [0.2, 2.0]]
    design = fb.Model(kernel).design({"t": fb.Interval(A, B)})
    for order in {0, smoothness}:
        zeta = design.zeta(t=fb.Cells(bounds), derivative=("t",) * order)
        left = applied(zeta, lambda t, p: k(t, 0.7, p, 0), A, [0.7, *np.ravel(bounds)])
        rules = [gauss(low, np.clip(0.7, low, high), high) for low, high in bounds]
        np.testing.assert_allclose(left, [k(t, 0.7, order, 0) @ w / w.sum() for t, w in rules], atol=1e-10)


@pytest.mark.parametrize(("name", "a"), CASES)
def test_the_discrete_mse_falls_to_the_continuous_one(name, a):
    kernel, _, smoothness = KERNELS[name]
    model = fb.Model(2.5 * kernel, TREND)
    for target in ([0.2, 2.1] if a else [2.1], fb.Cells([[1.7, 2.0], [0.2, 1.9]])):
        limit = model.design({"t": fb.Interval(a, B)}).standard_error(t=target) ** 2
        excess = []
        for n in (4, 8, 16):
            ends = {("t",) * k: {"t": [a, B]} for k in range(1, smoothness + 1)}
            design = model.design({"t": np.linspace(a, B, n)}, ends)
            excess.append(design.standard_error(t=target) ** 2 / limit - 1)
        assert (excess[2] > -1e-8).all()
        assert (excess[2] < excess[1] / 3).all() and (excess[1] < excess[0] / 3).all()


def test_a_far_origin_costs_no_digits():
    design = fb.Model(fb.IntegratedBrownian("t", origin=-1e6)).design({"t": fb.Interval(0, 1)})
    assert design.standard_error(t=1.01) ** 2 == pytest.approx(1e-6 / 3, rel=1e-9)


def test_a_trend_that_is_zero_at_the_origin_up_to_rounding_is_not_fixed_there():
    trend = [fb.Function(t=[np.sin, np.cos, lambda t: -np.sin(t)])]
    design = fb.Model(fb.Brownian("t", origin=np.pi), trend).design({"t": fb.Interval(np.pi, 2 * np.pi)})
    assert design.trend_covariance.item() == pytest.approx(2 / np.pi)


@pytest.mark.parametrize(
    "kernel",
    [
        fb.Gaussian("t", length=1),
        fb.Spherical("t", length=1),
        fb.Matern32("t", length=1, period=5),
        fb.Exponential("t", length=1) + fb.Matern32("t", length=2),
        fb.Exponential("t", length=1) + 0.1 * fb.Nugget(),
        fb.Exponential(("t", "y"), length=1),
    ],
    ids=repr,
)
def test_a_kernel_without_a_closed_form_says_so(kernel):
    with pytest.raises(fb.InputError, match="no closed-form measure"):
        fb.Model(kernel).design({"t": fb.Interval(0, 1)} | {name: [0, 1] for name in kernel.coordinates[1:]})


def test_many_waves_in_the_trend():
    trend = ["constant", fb.Function(t=[np.cos, lambda t: -np.sin(t), lambda t: -np.cos(t)])]
    design = fb.Model(fb.Exponential("t", rate=1), trend).design({"t": fb.Interval(0, 32 * np.pi)})
    gram = [[1 + 16 * np.pi, 1], [1, 1 + 16 * np.pi]]
    np.testing.assert_allclose(design.trend_covariance, np.linalg.inv(gram), rtol=1e-9)


@pytest.mark.parametrize("functions", [[np.sin] * 3, [np.abs, np.sign, np.zeros_like]], ids=["wrong", "kink"])
def test_a_trend_whose_derivatives_do_not_fit_is_refused(functions):
    with pytest.raises(fb.InputError, match="not that of the entry before it"):
        fb.Model(fb.Exponential("t", 1), [fb.Function(t=functions)]).design({"t": fb.Interval(-1, 2)})


@pytest.mark.parametrize("ends", [(1, 0), (0, np.inf), (0, "a"), (0, np.nan), ([0], [1])], ids=str)
def test_ends_that_make_no_interval(ends):
    with pytest.raises(fb.InputError, match="two finite ends"):
        fb.Interval(*ends)
