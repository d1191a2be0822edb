"""The gallery's problems with constraints, and the commands on them."""

import json

import numpy as np
import pytest
from constrained import HS71_OPTIMUM, HS71_POINT, assert_kkt, hs71

import itrace_problems
import itrace_sparse as its
from itrace_problems.commands.compare import constrained
from itrace_problems.commands.compare.solvers import Limits
from itrace_problems.commands.race.constrained import time_constrained
from itrace_problems.commands.stacked import Stacked, check
from itrace_problems.gallery.catalogue import ASSEMBLED
from itrace_problems.readers import cutest


@pytest.mark.parametrize("name", ASSEMBLED)
def test_the_gallery_meets_the_conditions(name):
    problem = itrace_problems.load(name, 16)
    assert_kkt(problem, its.solve(problem), 1e-5)


def test_the_outside_check_tells_a_solution_from_other_points():
    problem = hs71()
    rows = Stacked(problem.constraints, problem.x0)
    points = (HS71_POINT, problem.x0, np.full(4, 10**0.5))  # then one infeasible, and one not stationary
    verdicts = [check(np.array(x), problem.jac(np.array(x)), rows, problem.bounds) for x in points]
    assert [verdict.holds(1e-5) for verdict in verdicts] == [True, False, False]
    assert verdicts[1].violation > 0.1 and verdicts[2].violation < 1e-12


@pytest.mark.parametrize("solver", ["itrace", "SLSQP", "trust-constr"])
def test_cutest_has_the_published_optimum(solver):
    pytest.importorskip("optiprofiler")
    record = constrained.run(solver, cutest.Cutest("HS71"), Limits())
    assert record["solved"] and record["fun"] == pytest.approx(HS71_OPTIMUM, abs=1e-4)
    json.dumps(record, allow_nan=False)


def test_cutest_has_linear_and_other_rows_in_two_halves():
    pytest.importorskip("optiprofiler")
    problem = cutest.Cutest("HS14")
    assert len(problem.constraints) == 2 and its.check_derivatives(problem).ok
    assert its.solve(problem).fun == pytest.approx(9 - 2.875 * 7**0.5)
    assert {cutest.half(name) for name in cutest.constrained_names()} == {"tuning", "held-out"}
    with pytest.raises(ValueError, match="takes no constraints"):
        constrained.solver_names(["TNC"])


def test_a_race():
    request = {"problem": "ground-state", "grid": 8, "options": {}}
    ours, theirs = (time_constrained(request | {"solver": s}) for s in ("itrace+auto", "trust-constr"))
    assert ours["reached"] and ours["fun"] == pytest.approx(theirs["fun"], rel=1e-6)
