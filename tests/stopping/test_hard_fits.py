"""Fits with noise, extreme sizes or more curvature than Gauss-Newton knows of."""

import zlib

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from fits import START, TIMES, decay, decay_jacobian
from numpy.testing import assert_allclose

import itrace_sparse as its

both = pytest.mark.parametrize("exact", [True, False])


def fit(fun, x0, exact, **options):
    result = its.least_squares(fun, x0, "cs" if exact else "2-point", **options)
    assert result.success, result.message
    return result


@both
def test_an_amplitude_far_below_its_start(exact):
    sizes = np.geomspace(1e6, 1e9, 25)
    assert_allclose(fit(lambda p: p[0] * sizes ** p[1] - 7e-15 * sizes**1.8, [1, 2.7], exact).x, [7e-15, 1.8])


@both
@pytest.mark.parametrize("level", [1e-11, 1e-8, 1e-5])
@pytest.mark.parametrize("kind", ["random", "rounded"])
def test_noisy_residuals(exact, level, kind):
    def noisy(b):
        if kind == "rounded":
            return np.round(decay(b) / level) * level
        return decay(b) + level * np.random.default_rng(zlib.crc32(b.tobytes())).uniform(-1, 1, 40)

    result = its.least_squares(noisy, START, decay_jacobian if exact else "2-point")
    assert result.success
    assert 0.5 * np.sum(decay(result.x) ** 2) < its.least_squares(decay, START).cost * (1 + 10 * level)


@pytest.mark.parametrize("centre", [0, 4861, 1.7e9])
@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_a_narrow_peak_wherever_it_lies(centre, jac):
    offsets = np.linspace(-4, 4, 60)
    data = 2 / (1 + offsets**2) + 0.05 * np.cos(np.arange(60) ** 2)

    def solve(centre, jac):
        times = centre + offsets
        return its.least_squares(
            lambda p: p[0] / (1 + ((times - p[1]) / p[2]) ** 2) - data, [1.5, centre + 0.3, 1.3], jac
        )

    result = solve(centre, jac)
    assert result.success
    assert_allclose(result.x - [0, centre, 0], solve(0, "cs").x, atol=1e-5)


@both
def test_residuals_that_stay_large(exact):
    """Jennrich and Sampson's, whose Jacobian is singular at the minimiser, and Freudenstein and Roth's."""
    k = np.arange(1, 11)
    result = fit(lambda x: 2 + 2 * k - np.exp(k * x[0]) - np.exp(k * x[1]), [0.3, 0.4], exact)
    assert 2 * result.cost == pytest.approx(124.362182)
    assert result.nit < 60
    result = fit(
        lambda x: [x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]],
        [0.5, -2],
        exact,
    )
    assert 2 * result.cost == pytest.approx(48.98425368)


@both
@pytest.mark.parametrize("size", [4, 400])
def test_columns_that_vanish_at_the_solution(exact, size):
    """Non-negative least squares through x = y²."""
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.diags_array([0.3, 1.0, 0.3], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    target = rng.normal(size=size)
    result = fit(lambda y: matrix @ y**2 - target, np.ones(size), exact, jac_sparsity=matrix)
    assert 2 * result.cost == pytest.approx(scipy.optimize.nnls(matrix.toarray(), target)[1] ** 2, rel=1e-6)


def test_masked_entries_are_refused_by_name():
    data = np.ma.masked_less(np.append(-999.0, TIMES[1:]), 0)
    with pytest.raises(ValueError, match=r"fun.*masked"):
        its.least_squares(lambda p: p * TIMES - data, [0.0])
    with pytest.raises(ValueError, match=r"x0.*masked"):
        its.minimize(np.sum, data, jac=np.ones_like)
    assert_allclose(its.least_squares(lambda p: np.ma.log(p) - 1, [50.0], x_scale=1e3).x, np.e)


def test_missing_data_are_named_by_index():
    result = its.least_squares(lambda b: decay(b) + np.where(np.arange(40) % 20 == 17, np.nan, 0), START)
    assert result.status is its.Status.NOT_FINITE
    assert "index 17" in result.message
    assert "data" in result.message


@pytest.mark.parametrize(
    "jac", ["2-point", "cs", decay_jacobian, lambda b: decay_jacobian(b).reshape(5, 8, 3)]
)
def test_residuals_of_any_shape_are_raveled(jac):
    result = its.least_squares(lambda b: np.asfortranarray(decay(b).reshape(5, 8)), START, jac)
    assert_allclose(result.fun, its.least_squares(decay, START).fun, atol=1e-6)


@pytest.mark.parametrize("offset", [1e4, 1e6, 5e6, 1e9])
def test_differences_in_an_angle_span_no_period_beside_distant_coordinates(offset):
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.normal(size=(12, 3)) * [1, 1, 0.3], axis=0)
    i, j = np.r_[:11, 0, 3], np.r_[1:12, 7, 10]

    def relative(poses):
        dx, dy, turn = (poses[j] - poses[i]).T
        cos, sin = np.cos(poses[i, 2]), np.sin(poses[i, 2])
        return np.column_stack([cos * dx + sin * dy, cos * dy - sin * dx, turn])

    measured = relative(truth) + 0.02 * rng.normal(size=(i.size, 3))

    def residuals(free, origin):
        error = relative(np.vstack([truth[0] + origin, free.reshape(-1, 3)])) - measured
        error[:, 2] = (error[:, 2] + np.pi) % (2 * np.pi) - np.pi
        return 50 * error.ravel()

    start, origin = truth[1:] + 0.2 * rng.normal(size=(11, 3)), np.array([offset / 10, offset, 0])
    least = scipy.optimize.least_squares(residuals, start.ravel(), args=(0,), ftol=1e-14).cost
    result = its.least_squares(residuals, start + origin, args=(origin,), maxiter=30)
    assert result.success and result.cost == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("tolerance", ["ftol", "xtol"])
def test_a_step_that_only_damping_keeps_small_meets_no_tolerance(tolerance):
    start, pattern = np.linspace(-5, 30, 50), scipy.sparse.eye_array(50)
    result = its.least_squares(lambda x: (x - 1) ** 2 + 1, start, jac_sparsity=pattern, **{tolerance: 1e-10})
    assert result.success and result.cost == pytest.approx(25, rel=1e-6)
    times = np.linspace(0, 4, 40)
    result = its.least_squares(
        lambda p: p[0] * np.exp(-p[1] * times) + p[2] - 2 * np.exp(-1.3 * times) - 0.5,
        [1.0, 1.0, 0.0], x_scale=[1e-7, 1, 1e7], **{tolerance: 1e-10},
    )  # fmt: skip
    assert result.success and result.cost < 1e-12
