"""Starts, units and shapes that invite a wrong verdict. Every answer is known in closed form."""

import numpy as np
import pytest
from constrained import quadratic
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import itrace_sparse as its


def nearest(target, constraints, units=1.0, x0=None):
    weights = np.ones(len(target)) / np.square(units)
    return quadratic(np.diag(weights), weights * target, constraints, x0=x0)


@pytest.mark.parametrize("start", [0.0, 1e-30, 1e-12])
def test_differences_where_x_and_the_values_vanish(start):
    x0 = np.full(2, start)
    rows = {"type": "ineq", "fun": lambda x: [4, 6] - np.array([[1, 2], [3, 1]]) @ x}
    assert_allclose(its.minimize(lambda x: -x.sum(), x0, constraints=rows).x, [1.6, 1.2])
    free = its.minimize(lambda x: (np.exp(x) - 1 - 2 * x).sum(), x0, jac="3-point")
    assert_allclose(free.x, np.log(2), rtol=1e-6)
    equal = its.solve(nearest([1, 3], {"type": "eq", "fun": lambda x: x[0] - x[1]}, x0=x0))
    assert_allclose(equal.x, 2)


@pytest.mark.parametrize(("unit", "radius"), [(1e-14, 1.0), (1e6, 1.0), (1.0, 1e-14)])
def test_units_of_a_row_with_no_slope_at_the_start(unit, radius):
    disc = NonlinearConstraint(lambda x: unit * (x @ x), 0, unit * radius**2, lambda x: 2 * unit * x)
    result = its.solve(nearest([3 * radius, 4 * radius], disc))
    assert result.success
    assert_allclose(result.x / radius, [0.6, 0.8], rtol=1e-8)


@pytest.mark.parametrize(
    "gap", [LinearConstraint([0, 1], -np.inf, 1e-9), {"type": "ineq", "fun": lambda x: 1e-9 - x[1]}]
)
def test_a_large_unknown_does_not_loosen_the_row_of_a_small_one(gap):
    result = its.solve(nearest([2e5, 3e-9], gap, [1e5, 1e-9], x0=np.array([1e5, 0])))
    assert result.success
    assert_allclose(result.x, [2e5, 1e-9], rtol=1e-7)


def box_of_unit_volume(start, **options):
    volume = NonlinearConstraint(np.prod, 1, np.inf, lambda x: np.roll(x, 1) * np.roll(x, 2))
    return its.minimize(
        np.sum, np.full(3, start), jac=np.ones_like, bounds=Bounds(0, np.inf), constraints=volume, **options
    )


@pytest.mark.parametrize("start", [0.0, 0.01, 3.0, 100.0])
def test_a_corner_without_slope_is_not_infeasibility(start):
    result = box_of_unit_volume(start)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-6)


@pytest.mark.parametrize("bounds", [None, Bounds(0, np.inf)])
@pytest.mark.parametrize("size", [3, 4, 7])
def test_a_start_where_a_row_has_neither_slope_nor_curvature(size, bounds):
    """By the inequality of the means, the nearest points with a product of one have entries of ±1."""
    problem = nearest(np.zeros(size), NonlinearConstraint(np.prod, 1, np.inf))
    result = its.solve(problem, bounds=bounds)
    assert result.success
    assert_allclose(np.abs(result.x), 1, rtol=1e-6)


def test_a_checkpoint_keeps_the_least_violated_point(tmp_path):
    for pause in range(1, 5):
        box_of_unit_volume(3.0, maxiter=pause, checkpoint=tmp_path / "run")
    resumed = box_of_unit_volume(3.0, checkpoint=tmp_path / "run")
    assert resumed.success
    assert_array_equal(resumed.x, box_of_unit_volume(3.0).x)


def test_an_infeasible_result_has_no_multipliers():
    result = its.solve(nearest([5, -2], LinearConstraint([[1, 1], [1, 1]], [3, -9], [9, 1])))
    assert result.status is its.Status.INFEASIBLE and np.isnan(result.v[0]).all()


def test_a_far_solution_is_not_unbounded():
    line = LinearConstraint([1, -1], 0, 0)
    near = its.solve(nearest([1e16, 1e16], line))
    fit = its.least_squares(lambda x: x / 1e16 - 1, [1.0, 1], lambda x: np.eye(2) / 1e16, constraints=line)
    limit = LinearConstraint([1, 1], -np.inf, 2e16)
    linear = its.solve(quadratic(np.zeros((2, 2)), np.ones(2), [line, limit]))
    for result in (near, fit, linear):
        assert result.success, result.message
        assert_allclose(result.x, 1e16)


@np.errstate(over="ignore")
def test_an_f_that_plunges_outside_the_rows():
    result = its.minimize(
        lambda x: x[1] ** 2 - np.exp(x[0] ** 2),
        [0.5, 1],
        jac=lambda x: 2 * x * [-np.exp(x[0] ** 2), 1],
        constraints=LinearConstraint([1, 0], -3, 3),
    )
    assert result.success and result.fun == pytest.approx(-np.exp(9))


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("side", [1, -1])
def test_second_order_looks_inwards_from_rows_without_force(side, size):
    """The steepest way down is barred by two rows, and the next is open on one side."""
    curvatures = np.r_[-4, -2, np.ones(size - 2)]
    rows = np.eye(size)[[0, 0, 1]] * [[1], [-1], [side]]
    result = its.minimize(
        lambda x: 0.5 * curvatures @ x**2 + (x**4).sum(),
        np.zeros(size),
        jac=lambda x: curvatures * x + 4 * x**3,
        hessp=lambda x, p: (curvatures + 12 * x**2) * p,
        constraints=LinearConstraint(rows, 0, np.inf),
        second_order=True,
    )
    assert result.success
    assert_allclose(result.x, side * 0.5**0.5 * np.eye(size)[1], atol=1e-6)


def test_a_restart_stays_at_the_solution_of_a_chain_of_rows():
    steps = np.diff(np.eye(80), axis=0)
    problem = nearest(np.linspace(1, 0, 80), LinearConstraint(steps, 0, np.inf))
    result = its.solve(problem, np.full(80, 0.5))
    assert result.success and result.history["constr_violation"].max() < 1e-9
    assert_allclose(result.x, 0.5)


@pytest.mark.parametrize("own", [[0], np.arange(2), {"type": "clamped"}, lambda: None])
def test_an_unrelated_attribute_named_constraints(own):
    problem = nearest([1, 2], own)
    with pytest.warns(OptimizeWarning, match="is ignored"):
        result = its.solve(problem)
    with pytest.warns(OptimizeWarning, match="is ignored"):
        assert its.check_derivatives(problem).ok
    assert_allclose(result.x, [1, 2])
    assert_allclose(its.covariance(problem, result).variances, 1)
    assert its.solve(problem, constraints=[]).success


@pytest.mark.parametrize(
    ("row", "limit", "least"),
    [(np.reciprocal, 1e-8, 1e8), (np.reciprocal, 1e-12, 1e12), (lambda x: np.exp(-x), np.exp(-90), 90)],
)
@pytest.mark.parametrize("as_dict", [False, True])
def test_a_row_that_flattens_on_the_way_to_its_limit(row, limit, least, as_dict):
    rows = (
        {"type": "ineq", "fun": lambda x: limit - row(x)} if as_dict else NonlinearConstraint(row, 0, limit)
    )
    result = its.solve(nearest([0], rows, x0=np.ones(1)))
    assert result.success and result.x[0] == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("jac", ["2-point", lambda x: np.roll(x, 1) * np.roll(x, 2)])
def test_a_restoration_from_a_faint_slope(jac):
    """f drags x near zero, from where one step leads to 10¹⁶ and calls for a huge penalty."""
    volume = NonlinearConstraint(np.prod, 1000, np.inf, jac)
    result = its.minimize(lambda x: x @ x, [1, 2, 1.5], jac=lambda x: 2 * x, constraints=volume, maxiter=200)
    assert result.success
    assert_allclose(np.abs(result.x), 10, rtol=1e-6)


@pytest.mark.parametrize("radius", [1e-2, 1e-4])
def test_a_small_limit_from_a_far_start(radius):
    ball = NonlinearConstraint(lambda x: (x**4).sum(), 0, 2 * radius**4, lambda x: 4 * x**3)
    result = its.minimize(np.sum, [2000.0, 1000], jac=np.ones_like, constraints=ball)
    assert result.success
    assert_allclose(result.x, -radius, atol=1e-9)  # a row is met to about 10⁻¹³ of the largest x so far
