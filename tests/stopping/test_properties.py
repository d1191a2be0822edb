"""What must hold for any problem, on seeded random ones."""

import numpy as np
import pytest
from helpers import problem, quartic, symmetric
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from routes import ROUTES, one_door

import itrace_sparse as its

EPS = np.finfo(float).eps
cases = st.builds(quartic, st.integers(0, 10**6), st.integers(1, 30))
any_route = st.sampled_from(ROUTES)
settings = st.sampled_from([its.Parameters(), its.Parameters.paper(1), its.Parameters.paper(3)])


@given(
    cases, any_route, settings, st.sampled_from(["gtol", "rtol"]), st.integers(-18, -1), st.integers(1, 40)
)
def test_success_means_the_test_holds(case, route, parameters, kind, exponent, maxiter):
    weights = route.options(case.x0.size).get("metric", 1.0)

    def norm(x):
        return np.sqrt(np.sum(case.jac(x) ** 2 / weights))

    result = route(case, parameters=parameters, maxiter=maxiter, **{kind: 10.0**exponent})
    tolerance = 10.0**exponent * (norm(case.x0) if kind == "rtol" else 1)
    assert result.fun == case.fun(result.x)
    if result.status is its.Status.SUCCESS:
        assert norm(result.x) <= tolerance * (1 + 1e-12)
    elif result.success:
        assert norm(result.x) <= 100 * EPS * np.linalg.norm(case.hess(result.x)) * np.linalg.norm(result.x)
    else:
        assert result.status is its.Status.MAX_ITERATIONS


@given(cases, any_route)
def test_default_success_means_a_negligible_newton_step(case, route):
    result = route(case)
    assert result.success
    assert np.linalg.norm(np.linalg.solve(case.hess(result.x), result.jac)) <= 1e-7 * np.linalg.norm(result.x)


@given(cases, any_route, settings)
def test_f_never_rises_beyond_its_rounding(case, route, parameters):
    result = route(case, parameters=parameters, gtol=0, maxiter=200)
    assert result.success
    values = result.history["fun"]
    assert np.all(values <= np.minimum.accumulate(values) + 100 * EPS * np.abs(values))


@given(cases, any_route, st.floats(-12, 12), st.floats(-8, 8))
def test_rescaling_leaves_the_path_unchanged(case, route, f_exponent, x_exponent):
    c, unit = 10**f_exponent, 10**x_exponent
    scaled = problem(
        lambda y: c * case.fun(y / unit),
        lambda y: c / unit * case.jac(y / unit),
        lambda y: c / unit**2 * case.hess(y / unit),
        unit * case.x0,
    )
    path, scaled_path = [], []
    route(case, callback=path.append)
    route(scaled, callback=scaled_path.append)
    assert abs(len(path) - len(scaled_path)) <= 1
    shared = min(len(path), len(scaled_path))
    assert_allclose(np.array(scaled_path[:shared]) / unit, path[:shared], atol=1e-6)


@one_door
@pytest.mark.parametrize("size", [5, 400])
def test_second_order_finds_one_hidden_negative_eigenvalue(route, size):
    curvatures = np.append(np.ones(size - 1), -0.05)
    matrix = symmetric(np.random.default_rng(size), curvatures)
    case = problem(
        lambda x: 0.5 * x @ matrix @ x + 0.25 * (x @ x) ** 2,
        lambda x: matrix @ x + (x @ x) * x,
        lambda x: matrix + (x @ x) * np.eye(size) + 2 * np.outer(x, x),
        np.zeros(size),
    )
    result = route(case, second_order=True)
    assert result.success
    assert result.fun == pytest.approx(-(0.05**2) / 4)
    if not route.steps_in_preconditioners_norm:
        roots = np.sqrt(route.options(size).get("metric", np.ones(size)))
        assert result.min_curvature == pytest.approx(
            np.linalg.eigvalsh(case.hess(result.x) / np.outer(roots, roots))[0], rel=1e-5
        )


def test_second_order_accepts_a_singular_minimiser():
    ring = problem(
        lambda x: (x @ x - 1) ** 2,
        lambda x: 4 * (x @ x - 1) * x,
        lambda x: 4 * (x @ x - 1) * np.eye(3) + 8 * np.outer(x, x),
        [0, 0, 0],
    )
    result = its.solve(ring, second_order=True)
    assert result.success
    assert (result.x @ result.x, result.min_curvature) == pytest.approx((1, 0), abs=1e-7)
