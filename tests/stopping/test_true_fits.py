"""A fit succeeds only where the cost can fall no further. Slowness proves neither that nor the opposite."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from disguises import jacobian_of
from numpy.testing import assert_allclose
from slow_problems import PoseGraph, Tube, polished_huber_cost

import itrace_sparse as its

NO_MINIMISER = (its.Status.NO_MINIMUM, its.Status.UNBOUNDED)


def fit(case, exact, **options):
    if exact:
        return its.least_squares(case.fun, case.x0, case.jac, **options)
    elsewhere = case.x0 + np.random.default_rng(0).normal(0, 0.1, case.x0.size)
    return its.least_squares(case.fun, case.x0, jac_sparsity=case.jac(elsewhere) != 0, **options)


@pytest.mark.parametrize(
    ("poses", "wrong", "seed", "exact"),
    [(60, 0, 0, True), (60, 2, 0, True), (60, 2, 3, False), (120, 3, 2, True), (200, 4, 1, True)],
)
def test_a_slow_robust_fit_gets_no_wrong_verdict(poses, wrong, seed, exact):
    graph, scale = PoseGraph(poses, wrong, seed), 0.1 if wrong else 2.0
    result = fit(graph, exact, loss="huber", f_scale=scale, maxiter=600)
    assert result.status not in NO_MINIMISER
    assert result.success or wrong
    if result.success:
        assert result.cost <= (1 + 1e-5) * polished_huber_cost(graph.fun, graph.jac, result.x, scale)


@pytest.mark.parametrize(
    ("rings", "around", "angle", "exact"),
    [(10, 8, 1.5, True), (10, 8, 1.5, False), (18, 14, 2.0, True), (18, 14, 2.0, False)],
)
def test_slow_progress_with_large_residuals_is_not_convergence(rings, around, angle, exact):
    """At the larger angle, Gauss-Newton creeps for hundreds of steps before the tube buckles."""
    tube = Tube(rings, around, angle)
    result = fit(tube, exact, bounds=tube.bounds, maxiter=450)
    assert result.success
    assert result.cost <= (1 + 1e-4) * tube.polished_cost(result.x)


def by_complex_steps(fun):
    return lambda p: jacobian_of(fun, p)


def polished(fun, x, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    return scipy.optimize.least_squares(fun, x, by_complex_steps(fun), x_scale="jac", **tight, **options)


def peak(seed):
    """A height, a centre and a width, above a background."""
    x = np.arange(41) / 4
    data = 0.5 + 3 * np.exp(-((x - 6) ** 2)) + np.random.default_rng(seed).normal(0, 0.07, x.size)
    return np.errstate(all="ignore")(lambda p: p[3] + p[0] * np.exp(-(((x - p[1]) / p[2]) ** 2) / 2) - data)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("centre", "seed"), [(0.5, 0), (3.5, 0), (9.0, 1), (3.0, 2), (4.0, 4)])
def test_a_peak_that_shrinks_onto_one_sample_is_no_success(centre, seed, exact):
    fun = peak(seed)
    jac = by_complex_steps(fun) if exact else "2-point"
    near = its.least_squares(fun, [1, 5.5, 1, 0], jac)
    assert near.success
    assert near.cost == pytest.approx(polished(fun, [3, 6, 0.7, 0.5]).cost, rel=1e-6)
    result = its.least_squares(fun, [1, centre, 0.1, 0], jac, maxiter=500)
    widened = [np.sum(fun(result.x * [1, 1, factor, 1]) ** 2) / 2 for factor in np.geomspace(1.5, 10, 6)]
    assert not result.success or min(widened) > (1 - 1e-6) * result.cost


def two_decays(seed):
    """An amplitude and a lifetime for each, and a constant."""
    t = np.linspace(0, 8, 50)

    @np.errstate(all="ignore")
    def curve(p):
        return p[0] * np.exp(-t / p[1]) + p[2] * np.exp(-t / p[3]) + p[4]

    data = curve([4, 0.6, 2, 3, 1]) + np.random.default_rng(seed).normal(0, 0.007, t.size)
    return lambda p: curve(p) - data


@pytest.mark.parametrize("scheme", ["exact", "2-point", "3-point"])
@pytest.mark.parametrize(
    ("start", "seed"),
    [((1.2, 0.23, 0.15, 4.3, 8.9), 0), ((0.82, 0.42, 0.23, 6.5, 8.8), 1), ((0.81, 0.31, 0.27, 4.2, 4), 2)],
    ids=str,
)
def test_a_lifetime_that_grows_without_end_is_no_success(start, seed, scheme):
    fun = two_decays(seed)
    jac = by_complex_steps(fun) if scheme == "exact" else scheme
    least = polished(fun, [4, 0.6, 2, 3, 1]).cost
    near, result = (its.least_squares(fun, x0, jac, maxiter=1000) for x0 in ([3, 0.4, 3, 2, 0.5], start))
    assert near.success
    assert near.cost == pytest.approx(least, rel=1e-5)
    assert not result.success or result.cost == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(("loss", "exact"), [("huber", False), ("huber", True), ("soft_l1", False)])
@pytest.mark.parametrize("fill", [1e3, 1e12, -1e15])
def test_fill_values_do_not_hide_the_other_samples(fill, loss, exact):
    """Far out, these losses pull with a constant force, so a moderate outlier gives the same answer."""
    t, missing = np.linspace(0, 4, 60), np.arange(60) % 19 == 8
    data = 5 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.04, t.size)

    def residuals(fill):
        return np.errstate(all="ignore")(lambda p: p[0] * np.exp(-p[1] * t) - np.where(missing, fill, data))

    fun, options = residuals(fill), {"loss": loss, "f_scale": 0.1}
    result = its.least_squares(fun, [1.0, 1], by_complex_steps(fun) if exact else "2-point", **options)
    assert result.success or (fill == -1e15 and not exact)
    if result.success:
        assert_allclose(result.x, polished(residuals(np.sign(fill) * 100), [5, 0.7], **options).x, rtol=5e-3)


@pytest.mark.parametrize("seed", [92, 176, 227, 270])
def test_a_kink_of_the_loss_beside_the_minimiser_is_no_wrong_gradient(seed):
    design = np.column_stack([np.ones(200), np.linspace(-1, 1, 200)])
    data = np.random.default_rng(seed).standard_normal(200)
    result = its.least_squares(
        lambda x: design @ x - data, [0, 0], lambda x: design, loss="truncated", f_scale=2.58
    )
    kept = np.abs(result.fun) < 2.58
    assert result.success and np.allclose(result.x, np.linalg.lstsq(design[kept], data[kept])[0], atol=1e-5)


@pytest.mark.parametrize(("constant", "size"), [(1e8, 1), (1e10, 1), (1e5, 1e-3), (1e2, 1e-6)])
def test_a_huge_constant_residual_does_not_hold_differences_at_a_start_of_zero(constant, size):
    t = np.linspace(0, 4, 60)
    result = its.least_squares(lambda x: np.append(constant, x[0] + x[1] * t - size * (2 - t)), [0, 0])
    assert_allclose(result.x, [2 * size, -size], rtol=1e-5)
