"""scipy's own tests of trust-krylov and trf, run with the method swapped for ours."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.lib import NumpyVersion
from scipy.optimize import rosen, rosen_der
from snippets import ROOT

import itrace_sparse as its
from itrace_sparse import compat

SCIPY_TESTS = Path(scipy.optimize.__file__).parent / "tests"


def test_scipys_trust_krylov_tests_pass():
    files = [str(SCIPY_TESTS / name) for name in ("test_optimize.py", "test_trustregion.py")]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "scipy_redirect", "-p", "no:cacheprovider", *files]
    run = subprocess.run(command, cwd=ROOT / "tests" / "support", capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stdout + run.stderr
    offered = 13 if NumpyVersion(scipy.__version__) >= "1.15.0" else 12
    assert int(run.stdout.rpartition("tests that ran itrace: ")[2].split()[0]) >= offered


# These demand a refusal of what we can do, or in `test_x_scale_options` an exact zero.
EXCUSED = {
    "test_exact_tr_solver", "test_linear_operator", "test_x_scale_jac_scale", "test_infeasible",
    "test_x0_multidimensional", "test_fun_wrong_dimensions", "test_x_scale_options",
    "test_small_tolerances_for_lm",
}  # fmt: skip
if NumpyVersion(scipy.__version__) < "1.16.0":
    EXCUSED.add("test_numerical_jac")  # it wants dense and sparse differences to take equally many steps


def test_scipys_trf_tests_pass_through_compat():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "scipy_redirect_fits", "-p", "no:cacheprovider"]
    run = subprocess.run(
        [*command, "-rfEp", str(SCIPY_TESTS / "test_least_squares.py")],
        cwd=ROOT / "tests" / "support", capture_output=True, text=True, timeout=240,
    )  # fmt: skip
    assert set(re.findall(r"^(?:FAILED|ERROR) \S+::(\w+)", run.stdout, re.MULTILINE)) <= EXCUSED, run.stdout
    least = 39 if NumpyVersion(scipy.__version__) >= "1.17.0" else 35  # older releases have fewer tests
    passed = re.findall(r"^PASSED \S+::TestTRF::", run.stdout, re.MULTILINE)
    assert len(passed) >= least, run.stdout + run.stderr


# These demand a refusal or a failure of what we can do, a warning of what SLSQP ignores, trust-constr's own
# `niter`, or in the last the point that SLSQP happens to reach on a sphere of minimisers.
EXCUSED_WITH_CONSTRAINTS = {
    "test_raise_exception", "test_gh20665_too_many_constraints", "test_issue_18882", "test_issue_9044",
    "test_warn_mixed_constraints", "test_warn_ignored_options", "TestNewToOldSLSQP::test_list_of_problems",
    "test_gh24424",
}  # fmt: skip
if NumpyVersion(scipy.__version__) < "1.17.0":  # one must fail, and one wants a warning of SLSQP's own fault
    EXCUSED_WITH_CONSTRAINTS |= {"test_gh11649", "test_parameters_stay_within_bounds"}
_QUICK = "(not test_list_of_problems or prob.hess-prob.grad) and not constraint_objects"


@pytest.mark.parametrize(
    ("chosen", "least"), [(_QUICK, 45), pytest.param("test", 230, marks=pytest.mark.integration)]
)
def test_scipys_tests_of_constraints_pass(chosen, least):
    files = ("test_minimize_constrained.py", "test_constraint_conversion.py", "test_slsqp.py")
    plugins = ["-p", "scipy_redirect_constraints", "-p", "no:cacheprovider"]
    chosen = f"({chosen}) and not (Cobyla or Nelder)"
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-rfE", "--tb=no", *plugins, "-k", chosen,
         *(str(SCIPY_TESTS / name) for name in files)],
        cwd=ROOT / "tests" / "support", capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    failed = re.findall(r"^(?:FAILED|ERROR) (\S+)", run.stdout, re.MULTILINE)
    assert all(name.endswith(tuple(EXCUSED_WITH_CONSTRAINTS)) for name in failed), run.stdout
    assert int(run.stdout.rpartition("tests that ran itrace: ")[2].split()[0]) >= least


def test_minimize_takes_scipys_arguments_in_their_order():
    seen, options = [], {"maxiter": 50, "return_all": True}
    box = [(None, 0.5), (None, None)]
    result = its.minimize(
        rosen, [-1.2, 1], (), "L-BFGS-B", rosen_der, None, None, box, (), 1e-3, seen.append, options
    )
    assert result.success and result.x[0] == 0.5 and result.optimality <= 1e-3
    assert len(seen) == result.nit == len(result.allvecs) - 1
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxcor") as caught:
        assert its.minimize(rosen, [-1.2, 1], jac=rosen_der, options={"maxiter": 2, "maxcor": 5}).nit == 2
    assert caught[0].filename == __file__


def test_what_single_methods_of_scipy_take():
    def stop_at_three(x, state):
        assert state.fun == rosen(x)
        return state.nit == 3

    result = its.minimize(rosen, [-1.2, 1], jac=rosen_der, method="trust-constr", callback=stop_at_three)
    assert (result.status, result.nit) == (its.Status.CALLBACK_STOP, 3)
    result = its.minimize(rosen, [-1.2, 1], jac=rosen_der, method="L-BFGS-B", options={"maxfun": 5})
    assert not result.success and result.nfev <= 5
    assert its.minimize(rosen, [-1.2, 1], jac=rosen_der, method=its.itrace).success


def test_a_negative_gtol_is_tncs_default():
    result = its.minimize(rosen, [-1.2, 1], jac=rosen_der, method="TNC", options={"gtol": -1, "maxfun": None})
    assert result.success and abs(result.x - 1).max() < 1e-6


def decay(x):
    times = np.linspace(0, 4, 30)
    return x[0] * np.exp(x[1] * times) - 2 * np.exp(-0.7 * times) - 0.1 * np.sin(9 * times)


@pytest.mark.parametrize("off", [None, 0])
@pytest.mark.parametrize(("kept", "status"), [("gtol", 1), ("ftol", 2), ("xtol", 3)])
def test_the_one_tolerance_that_is_left_on_ends_the_fit(kept, status, off):
    others = {"gtol", "ftol", "xtol"} - {kept}
    ours = compat.least_squares(decay, [1, 0], **dict.fromkeys(others, off), **{kept: 1e-8})
    theirs = scipy.optimize.least_squares(decay, [1, 0], **dict.fromkeys(others))
    assert ours.status == theirs.status == status
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-8)
    assert kept != "gtol" or ours.optimality <= 1e-8
    assert kept != "ftol" or "ftol" in ours.message


@pytest.mark.parametrize("step", [0, [0, 1e-6], -1e-6])
def test_scipys_spellings_of_diff_step(step):
    ours, theirs = (door.least_squares(decay, [1, 0], diff_step=step) for door in (compat, scipy.optimize))
    assert ours.status > 0 and ours.x == pytest.approx(theirs.x, rel=1e-5)
