import inspect
import io
import sys
import time

import numpy as np
import pytest
import scipy.optimize
from helpers import laplacian, quadratic, rosenbrock
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import BFGS, SR1, Bounds, OptimizeWarning, rosen, rosen_der, rosen_hess, rosen_hess_prod

import itrace_sparse as its
from itrace_sparse import monitor

START = [-1.2, 1.0, 0.5]
SLOW = quadratic(laplacian(3000), np.ones(3000))  # its subproblems take hundreds of products


def through_scipy(fun, x0, options=None, **arguments):
    return scipy.optimize.minimize(fun, x0, method=its.itrace, options=options, **arguments)


@pytest.mark.parametrize("door", [its.minimize, through_scipy])
@pytest.mark.parametrize("combined", [False, True])
@pytest.mark.parametrize("form", ["hess", "hessp", "2-point", "3-point", "cs", BFGS, SR1])
def test_every_way_to_give_derivatives(door, combined, form):
    curvature = {
        "hess": {"hess": lambda x, c: c * rosen_hess(x)},
        "hessp": {"hessp": lambda x, p, c: c * rosen_hess_prod(x, p)},
    }.get(form) or {"hess": form() if callable(form) else form}
    if combined:
        result = door(lambda x, c: (c * rosen(x), c * rosen_der(x)), START, args=(3,), jac=True, **curvature)
    else:
        result = door(
            lambda x, c: c * rosen(x), START, args=3, jac=lambda x, c: c * rosen_der(x), **curvature
        )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)


def test_hessp_may_overwrite_both_arguments():
    def careless(x, p):
        product = rosen_hess_prod(x, p)
        x[-1] = p[0] = np.nan
        return product

    result, expected = (
        its.minimize(rosen, np.zeros(20), jac=rosen_der, hessp=h) for h in (careless, rosen_hess_prod)
    )
    assert_array_equal(result.history["fun"], expected.history["fun"])


def test_result_and_history():
    result = its.solve(rosenbrock())
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.status is its.Status.SUCCESS
    assert result.fun == rosen(result.x)
    assert_array_equal(result.jac, rosen_der(result.x))
    assert {len(column) for column in result.history.values()} == {result.nit + 1}
    assert result.history["fun"][0] == pytest.approx(24.2)
    assert result.history["optimality"][-1] == result.optimality
    assert np.all(np.diff(result.history["time"]) >= 0)
    assert "history" in repr(result)


def test_missing_derivatives():
    assert its.minimize(rosen, START, jac=rosen_der).success
    with pytest.raises(ValueError, match="Hessian is required"):
        through_scipy(rosen, START, jac=rosen_der)
    with pytest.raises(ValueError, match="gradient is required"):
        its.minimize(rosen, START)


@pytest.mark.parametrize("tolerances", [{"gtol": 1e-2}, {"rtol": 1e-4}, {"gtol": 1e-9, "rtol": 1e-2}])
def test_run_stops_at_the_first_point_within_tolerance(tolerances):
    norms = its.solve(rosenbrock(), **tolerances).history["optimality"]
    tolerance = max(tolerances.get("gtol", 0), tolerances.get("rtol", 0) * norms[0])
    assert norms[-1] <= tolerance < norms[:-1].min()


def test_scipys_tol_is_gtol():
    result = through_scipy(rosen, START, jac=rosen_der, hess=rosen_hess, tol=1e-2)
    assert result.nit == its.solve(rosenbrock(START), gtol=1e-2).nit


@pytest.mark.parametrize(
    ("option", "count", "status"),
    [
        ("maxiter", "nit", its.Status.MAX_ITERATIONS),
        ("maxfev", "nfev", its.Status.MAX_EVALUATIONS),
        ("maxhev", "nhev", its.Status.MAX_PRODUCTS),
    ],
)
@pytest.mark.parametrize("hess", [rosen_hess, None])
def test_budgets_are_exact(option, count, status, hess):
    for budget in range(1, 15):
        result = its.minimize(rosen, START, jac=rosen_der, hess=hess, **{option: budget})
        assert (result.status, result.success, result[count]) == (status, False, budget)
        assert result.fun == rosen(result.x) == result.history["fun"].min()
        assert option in result.message


def test_time_limit_ends_a_subproblem(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    result = its.solve(SLOW, max_time=50)
    assert result.status is its.Status.MAX_TIME
    assert 0 < result.nhev <= 50


def test_callbacks():
    values = []

    def callback(intermediate_result):
        values.append(intermediate_result.fun)
        intermediate_result.x[:] = np.nan  # it is the callback's own
        if intermediate_result.nit == 3:
            raise StopIteration

    result = its.solve(rosenbrock(), callback=callback)
    assert (result.status, result.success) == (its.Status.CALLBACK_STOP, False)
    assert_array_equal(values, its.solve(rosenbrock()).history["fun"][1:4])


def test_silent_unless_asked(capsys):
    result = its.solve(rosenbrock())
    assert capsys.readouterr() == ("", "")
    its.solve(rosenbrock(), verbose=True)
    assert len(capsys.readouterr().out.splitlines()) == result.nit + 3


def test_live_progress_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdout", Terminal())
    monkeypatch.setattr(monitor, "_SECONDS_PER_REFRESH", 0)
    its.solve(SLOW, verbose=True, maxhev=5)
    assert "4 products so far" in sys.stdout.getvalue()


def test_options_are_real_keywords():
    for door in (its.solve, its.minimize):
        parameters = inspect.signature(door).parameters
        assert parameters["max_memory"].kind is inspect.Parameter.KEYWORD_ONLY
        assert all(name in door.__doc__ for name in parameters)


def test_unknown_options():
    with pytest.raises(TypeError, match="Did you mean 'maxiter'"):
        its.solve(rosenbrock(), max_iter=3)
    with pytest.warns(OptimizeWarning, match="Did you mean 'maxiter'"):
        assert through_scipy(rosen, START, {"max_iter": 3}, jac=rosen_der, hess=rosen_hess).success


@pytest.mark.parametrize(
    "option",
    [
        {"gtol": -1},
        {"rtol": np.nan},
        {"maxiter": "many"},
        {"threads": 0},
        {"method": "bfgs"},
        {"reorthogonalize": "full"},
        {"parameters": {}},
        {"preconditioner": "ilu"},
        {"preconditioner": np.eye(3)},
        {"metric": "l2"},
        {"metric": [1, -1]},
        {"metric": [1, 2, 3]},
        {"callback": 3},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        its.solve(rosenbrock(), **option)


@pytest.mark.parametrize("door", [its.minimize, through_scipy])
def test_constraints_are_refused(door):
    derivatives = {"jac": rosen_der, "hess": rosen_hess}
    for bounds in ([(0, None)] * 3, Bounds(-np.inf, [np.inf, 1, np.inf])):
        with pytest.raises(ValueError, match="bounds are not supported"):
            door(rosen, START, bounds=bounds, **derivatives)
    with pytest.raises(ValueError, match="constraints are not supported"):
        door(rosen, START, constraints={"type": "eq", "fun": sum}, **derivatives)
    assert door(rosen, START, bounds=[(None, np.inf)] * 3, **derivatives).success


def test_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg.amg_core", None)
    with pytest.raises(ImportError, match="pip install pyamg"):
        its.AMG(laplacian(5))
