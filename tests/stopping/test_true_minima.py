"""A minimisation succeeds only at a minimum, and gets there at a fair price where there is one."""

import numpy as np
import pytest
import scipy.sparse
from helpers import laplacian, problem, quadratic
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from slow_problems import Skyrmion, grid_laplacian, quasi_newton_minimum

import itrace_sparse as its

NO_MINIMISER = (its.Status.NO_MINIMUM, its.Status.UNBOUNDED)


def halving_newton(case):
    """The minimiser of a convex problem, and the values of f that it took."""
    x, value, values = case.x0, case.fun(case.x0), 1
    for _ in range(2000):
        step = spsolve(case.hess(x).tocsc(), case.jac(x))
        if case.jac(x) @ step < 1e-13 * abs(value):
            return x, values
        while not (trial := case.fun(x - step)) < value:
            step, values = step / 2, values + 1
        x, value, values = x - step, trial, values + 1
    raise AssertionError("Newton's method did not converge")


def penalised_plate(side, penalty, form):
    """−Δu + 100 u³ = 10, with sloping boundary values held by a penalty. Also returns the solution."""
    row, column = np.indices((side, side)).reshape(2, -1)
    springs = penalty * ((row % (side - 1) == 0) | (column % (side - 1) == 0))
    stiffness, cell = grid_laplacian(side) + scipy.sparse.diags_array(springs), side**-2.0
    load = 10 * cell + springs * (1 + column / side)

    def hess(u):
        return stiffness + scipy.sparse.diags_array(300 * cell * u**2)

    case = problem(
        lambda u: u @ (stiffness @ u / 2 - load + 25 * cell * u**3),
        lambda u: stiffness @ u - load + 100 * cell * u**3,
        lambda u: form(hess(u)),
        np.zeros(side**2),
    )
    solution = np.ones(side**2)
    for _ in range(15):
        solution -= np.linalg.solve(hess(solution).toarray(), case.jac(solution))
    return case, solution


HESSIAN_FORMS = {
    "sparse": scipy.sparse.csr_array,
    "dense": lambda matrix: matrix.toarray(),
    "operator": scipy.sparse.linalg.aslinearoperator,
}


@pytest.mark.parametrize(("side", "form"), [(10, "dense"), (20, "sparse"), (20, "operator")])
@pytest.mark.parametrize("penalty", [1e4, 1e12, 1e16, 1e20])
def test_a_boundary_penalty_does_not_hide_the_interior(side, form, penalty):
    case, solution = penalised_plate(side, penalty, HESSIAN_FORMS[form])
    result = its.solve(case, maxiter=200)
    assert result.success
    assert np.abs(result.x - solution).max() < 1e-4


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("count", "least"), [(5, 1e-3), (5, 1e-20), (12, 1e-30)])
def test_a_spread_that_collapses_ends_on_its_bound(count, least, sign):
    """The likelihood of samples that all equal 2. With a negative sign, the unknown is minus the spread."""

    def fun(p):
        return count * (np.log(sign * p[1]) + ((p[0] - 2) / p[1]) ** 2 / 2)

    def jac(p):
        score = (p[0] - 2) / p[1]
        return count / p[1] * np.array([score, 1 - score**2])

    bounds = [(None, None), (least, None) if sign > 0 else (None, -least)]
    result = its.minimize(fun, [1.0, sign], jac=jac, bounds=bounds, maxiter=2000)
    assert result.success or least < 1e-3
    assert not result.success or result.fun == pytest.approx(count * np.log(least), abs=1e-2)


def beta_mode(near, far, mirrored, exact, size=1):
    """Minimises −near log q − far log(1 − q) for q in [0, 1], where the unknown is q or −q."""
    sign = -1 if mirrored else 1
    quiet = np.errstate(all="ignore")
    return its.minimize(
        quiet(lambda x: -np.sum(near * np.log(sign * x) + far * np.log1p(-sign * x))),
        sign * np.linspace(0.3, 0.6, size),
        jac=quiet(lambda x: far / (sign - x) - near / x),
        hess=quiet(lambda x: np.diag(near / x**2 + far / (sign - x) ** 2)) if exact else None,
        bounds=[sorted([0, sign])] * size,
    )


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(("exact", "size"), [(False, 1), (False, 4), (True, 1)])
def test_a_pole_on_a_bound_is_no_minimiser(mirrored, exact, size):
    regular = beta_mode(0.5, 9.5, mirrored, exact, size)
    assert regular.success
    assert_allclose(np.abs(regular.x), 0.05, rtol=1e-6)
    assert beta_mode(-0.5, 9.5, mirrored, exact, size).status in NO_MINIMISER


def membrane_over_a_floor(side, reach, sign=1):
    """It is pressed towards a floor 0.3 away. A barrier acts within `reach`, and f is infinite beyond."""
    stiffness = scipy.sparse.kronsum(laplacian(side), laplacian(side), format="csr")
    load, strength = 10 / (side + 1) ** 2, 1e5 * reach**2

    def gaps(u):
        return np.minimum((0.3 + sign * u) / reach, 1)

    def fun(u):
        if (s := gaps(u)).min() <= 0:
            return np.inf
        return u @ (stiffness @ u) / 2 + np.sum(sign * load * u - strength * (1 - s) ** 2 * np.log(s))

    def jac(u):
        s = gaps(u)
        return stiffness @ u + sign * (load + strength / reach * (1 - s) * (2 * np.log(s) + 1 - 1 / s))

    def hess(u):
        s = gaps(u)
        return stiffness + scipy.sparse.diags_array(1e5 * ((1 - s) * (1 + 3 * s) / s**2 - 2 * np.log(s)))

    return problem(fun, jac, hess, np.zeros(side**2))


@pytest.mark.parametrize(("side", "reach", "sign"), [(12, 1e-4, 1), (20, 1e-4, -1), (20, 1e-3, 1)])
def test_a_contact_barrier_costs_at_most_ten_times_newtons_values(side, reach, sign):
    case = membrane_over_a_floor(side, reach, sign)
    solution, values = halving_newton(case)
    result = its.solve(case, maxfev=10 * values)
    assert result.success
    assert result.fun == pytest.approx(case.fun(solution), abs=1e-7)


@pytest.mark.parametrize(
    ("side", "preconditioner"), [(1, "auto"), (12, "auto"), (12, None), (12, "direct"), (20, "auto")]
)
def test_retreating_from_an_infinite_value_takes_a_few_values_a_step(side, preconditioner):
    """Twelve halvings take the whole gap down to the barrier's reach."""
    case = membrane_over_a_floor(side, 1e-4)
    result = its.solve(case, preconditioner=preconditioner, maxfev=5000)
    assert result.success
    assert result.nfev <= 12 * result.nit
    assert np.diff(result.history["nfev"]).max() <= 40


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("bodies", "form"), [(4, "dense"), (12, "operator"), (12, "sparse"), (30, "sparse")])
def test_floating_bodies_are_a_second_order_minimum(bodies, form, seed):
    """Each may shift freely, and the loads balance exactly, since all numbers are integers."""
    body = scipy.sparse.kron(grid_laplacian(4), [[4.0, 1, -1], [1, 3, 1], [-1, 1, 2]])
    stiffness = scipy.sparse.block_diag([body] * bodies, format="csr")
    shape = np.random.default_rng(seed).integers(-4, 5, stiffness.shape[0])
    case = quadratic(HESSIAN_FORMS[form](stiffness), -(stiffness @ shape))
    result = its.solve(case, second_order=True, maxiter=200)
    assert result.success
    shifts = (result.x - shape).reshape(bodies, 16, 3)
    assert np.ptp(shifts, axis=1).max() < 1e-5
    assert np.abs(shifts).max() < 100


@pytest.mark.parametrize(("side", "seed"), [(24, 0), (32, 31), (40, 7), (40, 12)])
def test_a_singular_minimum_is_recognised_soon_after_it_is_reached(side, seed):
    """Each takes under 1,000 gradients to reach gtol=1e-7."""
    magnet = Skyrmion(side, seed)
    result = its.minimize(magnet.fun, magnet.x0, jac=magnet.jac, maxfev=3000)
    assert result.success
    assert result.fun == pytest.approx(quasi_newton_minimum(magnet.fun, result.x, magnet.jac, 100), abs=1e-8)


@pytest.mark.parametrize("preconditioner", ["auto", None])
@pytest.mark.parametrize(("side", "seed"), [(24, 0), (32, 0), (32, 1)])
def test_factors_of_a_singular_hessian_do_not_lead_the_steps_astray(side, seed, preconditioner):
    magnet = Skyrmion(side, seed)
    result = its.solve(magnet, preconditioner=preconditioner, gtol=1e-6, maxiter=70)
    assert result.success
    assert result.fun == pytest.approx(quasi_newton_minimum(magnet.fun, result.x, magnet.jac, 100), abs=1e-6)


@pytest.mark.parametrize("start", [0.0, 0.5, 1e3])
@pytest.mark.parametrize("offset", [1e14, 1e20])
def test_a_huge_constant_neither_hides_a_minimiser_nor_moves_it(offset, start):
    result = its.minimize(
        lambda x: offset + np.sum(np.cosh(x / 100) + np.exp(-x) + 3 * x),
        np.full(3, start),
        jac=lambda x: np.sinh(x / 100) / 100 - np.exp(-x) + 3,
    )
    assert result.success
    assert np.abs(result.jac).max() < 1e-4


def test_a_gradient_that_wrongly_vanishes_at_the_start_is_no_success():
    result = its.minimize(lambda x: np.sum((x - 3) ** 2), [1.0, 1.0], jac=lambda x: 2 * (x - 1))
    assert not result.success and "check_derivatives" in result.message


@pytest.mark.parametrize("power", [6, 8])
def test_a_flat_convex_minimum_above_zero_is_one(power):
    for start in np.random.default_rng(0).normal(0, 2, (5, 3)):
        result = its.minimize(
            lambda x: 1 + np.sum((x - 1) ** power), start, jac=lambda x: power * (x - 1) ** (power - 1)
        )
        assert result.success
        assert_allclose(result.x, 1, atol=1e-3)


def test_a_rayleigh_quotient_has_a_minimum_however_long_x_grows():
    weights = np.r_[1, np.linspace(2, 9, 19)]

    def quotient(x):
        return x @ (weights * x) / (x @ x)

    for start in np.random.default_rng(0).normal(size=(20, 20)):
        result = its.minimize(quotient, start, jac=lambda x: 2 * (weights - quotient(x)) * x / (x @ x))
        assert result.success and result.fun == pytest.approx(1, abs=1e-10)


def _laplacian(kind, size):
    ends = np.zeros(size - 1, int) if kind == "star" else np.arange(size - 1)
    edges = scipy.sparse.eye_array(size, format="csr")
    differences = edges[1:] - edges[ends]
    return (differences.T @ differences).tocsr()


@pytest.mark.parametrize("kind", ["star", "path"])
@pytest.mark.parametrize("imbalance", [1, 1e-3])
def test_a_load_that_nothing_balances_is_no_success_with_factors(kind, imbalance):
    matrix = _laplacian(kind, 1500)
    load = matrix @ np.random.default_rng(0).normal(size=1500) + imbalance
    result = its.minimize(
        lambda u: 0.5 * u @ (matrix @ u) - load @ u,
        0 * load,
        jac=lambda u: matrix @ u - load,
        hess=lambda u: matrix,
        preconditioner="direct",
        maxiter=300,
    )
    assert not result.success and result.fun < -1e3


def test_unknowns_that_only_the_gradient_holds_are_not_moved():
    matrix, held = _laplacian("path", 60), np.arange(60) % 6 == 0
    start, rows = np.where(held, np.cos(np.arange(60)), 0), scipy.sparse.diags_array(1.0 * ~held)
    hessian = rows @ matrix @ rows + scipy.sparse.diags_array(1.0 * held)
    result = its.minimize(
        lambda u: 0.5 * u @ (matrix @ u) - u.sum(),
        start,
        jac=lambda u: rows @ (matrix @ u - 1),
        hess=lambda u: hessian,
    )
    assert not result.success and "check_derivatives" in result.message
    assert (result.x[held] == start[held]).all() and np.abs(result.jac).max() < 1e-9
