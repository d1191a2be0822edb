"""The summary that `verbose` prints. Its clock is replaced by one that only the tests move."""

import contextlib
import re
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from helpers import laplacian, quadratic, rosenbrock
from numpy.testing import assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import itrace_sparse as its
from itrace_sparse import compat
from itrace_sparse.linalg import stopwatch
from itrace_sparse.linalg.sparse import Rows

START = [-1.2, 1.0]
CHAIN = laplacian(400)  # which takes hundreds of products


class Clock:
    now = compiled = 0.0

    def perf_counter(self):
        return self.now

    def slow(self, function, seconds=1.0, compiling=0.0):
        def slowed(*arguments, **keywords):
            self.now += seconds + compiling
            self.compiled += compiling
            return function(*arguments, **keywords)

        return slowed


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(stopwatch, "time", clock)
    monkeypatch.setattr(
        stopwatch, "compilation_clock", lambda: contextlib.nullcontext(lambda: clock.compiled)
    )
    return clock


def times(capsys):
    lines = re.findall(r"^  (\S.*?) +([\d.]+) s +\d+%$", capsys.readouterr().out, re.MULTILINE)
    return {name: float(seconds) for name, seconds in lines}


def hint(capsys):
    return capsys.readouterr().out.partition("Hint:")[2]


def misfit(x):
    return np.array([x[0] - 1, 10 * (x[1] - x[0] ** 2)])


DOORS = {
    "solve": lambda on: its.solve(rosenbrock(), verbose=on),
    "minimize": lambda on: its.minimize(rosen, START, jac=rosen_der, bounds=[(-2, 0.5)] * 2, verbose=on),
    "scipy": lambda on: scipy.optimize.minimize(
        rosen, START, jac=rosen_der, hess=rosen_hess, method=its.itrace, options={"disp": on}
    ),
    "least_squares": lambda on: its.least_squares(misfit, START, verbose=on),
    "compat": lambda on: compat.least_squares(misfit, START, verbose=int(on)),
}


@pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)
def test_every_front_door_prints_it_if_asked_and_takes_the_same_steps(door, capsys):
    silent = door(False)
    assert capsys.readouterr() == ("", "")
    result = door(True)
    table, summary = capsys.readouterr().out.split("\n\n")
    assert table.endswith(result.message)
    assert f"{result.nit} iterations and {result.nhev} products" in summary
    assert "Preconditioner: none" in summary
    assert_array_equal(result.x, silent.x)
    assert result.keys() == silent.keys()


def test_each_function_has_its_line(clock, capsys):
    hessians = []
    result = its.minimize(
        clock.slow(rosen, 1, compiling=4),
        START,
        jac=clock.slow(rosen_der, 2),
        hess=clock.slow(lambda x: hessians.append(x) or rosen_hess(x), 3),
        callback=clock.slow(lambda x: None, 5),
        verbose=True,
    )
    assert times(capsys) == {
        "fun": result.nfev,
        "jac": 2 * result.njev,
        "hess": 3 * len(hessians),
        "callback": 5 * result.nit,
        "compiling or loading kernels": 4 * result.nfev,
    }


def test_the_preconditioner_has_its_lines(clock, capsys):
    calls = []
    identity = SimpleNamespace(
        shape=(2, 2),
        matvec=clock.slow(lambda r: calls.append("apply") or r),
        update=clock.slow(lambda x, multiplier: calls.append("update")),
    )
    its.solve(rosenbrock(), preconditioner=identity, verbose=True)
    assert times(capsys) == {
        "preconditioner set-up": calls.count("update"),
        "applying the preconditioner": calls.count("apply"),
    }


def test_a_solve_inside_a_function_is_that_functions_time(clock, capsys):
    def fun(x):
        its.minimize(rosen, START, jac=clock.slow(rosen_der), hess=rosen_hess, maxiter=0)
        return rosen(x)

    its.minimize(fun, START, jac=rosen_der, hess=rosen_hess, verbose=True)
    assert times(capsys).keys() == {"fun"}


def test_a_start_that_fails(clock, capsys):
    its.least_squares(lambda x: x * np.nan, START, verbose=True)
    assert "NOT_FINITE, after 0 iterations" in capsys.readouterr().out


@pytest.mark.parametrize(("seconds", "hinted"), [(1.0, True), (1e-4, False)])
def test_differences_of_gradients(clock, capsys, seconds, hinted):
    its.minimize(rosen, np.zeros(10), jac=clock.slow(rosen_der, seconds), hess="2-point", verbose=True)
    assert ("hessp" in hint(capsys)) == hinted


def test_a_difference_jacobian(clock, capsys):
    its.least_squares(clock.slow(lambda x: np.exp(x) - 2), np.zeros(10), verbose=True)
    assert "jac_sparsity" in hint(capsys)


def test_few_dear_products_draw_no_hint(clock, capsys):
    its.minimize(rosen, START, jac=rosen_der, hessp=clock.slow(rosen_hess_prod), verbose=True)
    assert not hint(capsys)


def test_many_products_and_no_matrix(clock, capsys):
    problem = quadratic(dense := CHAIN.toarray() + 1e-6, np.ones(400))
    hessp = clock.slow(lambda x, p: dense @ p)
    its.minimize(problem.fun, problem.x0, jac=problem.jac, hessp=hessp, rtol=1e-8, verbose=True)
    assert "its.AMG(K)" in hint(capsys)


@pytest.mark.parametrize("paper", [False, True])
def test_many_products_with_the_choice_turned_off(clock, capsys, monkeypatch, paper):
    monkeypatch.setattr(Rows, "multiply", clock.slow(Rows.multiply))
    parameters = its.Parameters.paper(1) if paper else None  # which never chooses
    problem = quadratic(CHAIN, np.ones(400))
    its.solve(problem, preconditioner=None, parameters=parameters, rtol=1e-8, verbose=True)
    assert ("'auto'" in hint(capsys)) != paper
