"""The methods on CUTEst problems."""

import numpy as np
import pytest
from helpers import rosenbrock

import itrace_sparse as its
from itrace_problems.readers import cutest

OPTIMA = {
    "BARD": 8.21487e-3,
    "BEALE": 0,
    "BROWNBS": 0,
    "BROWNDEN": 85822.2,
    "DIXMAANB": 1,
    "GULF": 0,
    "HELIX": 0,
    "JENSMP": 124.362,
    "MEYER3": 87.9458,
    "OSBORNEA": 5.46489e-5,
    "OSBORNEB": 4.01377e-2,
    "PENALTY1": 7.08765e-5,
    "POWELLSG": 0,
    "ARWHEAD:1000": 0,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_cutest_subset_reaches_the_published_optima(name):
    result = its.solve(cutest.Cutest(name))
    assert result.success
    assert result.fun == pytest.approx(OPTIMA[name], rel=1e-5, abs=1e-11)


@pytest.mark.parametrize("method", ["itrace", "trace", "arc"])
@pytest.mark.parametrize("setting", [1, 2, 3])
def test_the_papers_methods(method, setting):
    for name in ("BARD", "JENSMP", "DIXMAANB"):
        result = its.solve(
            cutest.Cutest(name), method=method, parameters=its.Parameters.paper(setting), gtol=1e-7
        )
        assert result.fun == pytest.approx(OPTIMA[name], rel=1e-5)


def test_a_run_away_on_a_rippled_slope_is_no_success():
    """INDEF is unbounded. At 10¹⁵, rounding in x changes its gradient entirely."""
    assert not its.solve(cutest.Cutest("INDEF"), gtol=1e-5, maxiter=1000).success


def test_arc_updates_sigma_as_the_paper_does():
    history = its.solve(rosenbrock(), method="arc", parameters=its.Parameters.paper(2), gtol=1e-8).history
    sigma = 1.0
    for k in range(1, len(history["fun"])):
        sigma *= 2.0 ** history["contractions"][k]
        assert history["multiplier"][k] == pytest.approx(sigma * history["step_norm"][k])
        model = history["decrease"][k] / history["ratio"][k] - sigma * history["step_norm"][k] ** 3 / 3
        if history["decrease"][k] > 0.9 * model:
            sigma = max(min(sigma, history["optimality"][k - 1]), 1e-16)
    assert history["contractions"].any()


def test_trace_refuses_what_it_cannot_factor():
    case = rosenbrock()
    with pytest.raises(TypeError, match="itrace"):
        its.minimize(case.fun, case.x0, method="trace", jac=case.jac, hessp=lambda x, p: p)
    with pytest.raises(ValueError, match=r"5000.*itrace"):
        its.solve(case, np.zeros(5001), method="trace")
