"""Arguments and options at the front doors for minimisation."""

import inspect
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from helpers import rosenbrock
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import BFGS, SR1, OptimizeWarning, rosen, rosen_der, rosen_hess, rosen_hess_prod

import itrace_sparse as its

START = [-1.2, 1.0, 0.5]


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


def test_missing_derivatives():
    assert its.minimize(rosen, START, jac=rosen_der).success
    with pytest.raises(ValueError, match="Hessian is required"):
        through_scipy(rosen, START, jac=rosen_der)
    with pytest.raises(ValueError, match="gradient is required"):
        its.minimize(rosen, START)


def test_scipys_tol_is_gtol():
    result = through_scipy(rosen, START, jac=rosen_der, hess=rosen_hess, tol=1e-2)
    assert result.nit == its.solve(rosenbrock(START), gtol=1e-2).nit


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
def test_constraints_are_met(door):
    derivatives = {"jac": rosen_der, "hess": rosen_hess}
    result = door(rosen, START, constraints={"type": "eq", "fun": sum}, **derivatives)
    assert result.success and abs(result.x.sum()) < 1e-9 and np.ptp(rosen_der(result.x)) < 1e-6
    assert door(rosen, START, bounds=[(None, np.inf)] * 3, **derivatives).success


def test_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    with pytest.raises(ImportError, match="pip install mpi4py"):
        its.solve(rosenbrock(), comm=SimpleNamespace(Allreduce=None))
