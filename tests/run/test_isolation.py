"""A solve shares nothing: not with other solves, threads, processes or the rest of the program."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import rosenbrock
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator

import itrace_problems
import itrace_sparse as its

VARIANTS = {"lanczos": {"metric": None, "preconditioner": None}, "amg": {"metric": None}, "shifted": {}}


def large_solve(variant, threads=2):
    """Large enough for the kernels to use threads."""
    if variant == "least squares":
        case = itrace_problems.load("deblur", 260)
        return its.least_squares(case.residuals, case.x0, case.jacobian, maxiter=2, threads=threads).x
    return its.solve(
        itrace_problems.load("combustion", 460), maxiter=2, maxhev=60, threads=threads, **VARIANTS[variant]
    ).x


@pytest.fixture(scope="module", params=[*VARIANTS, "least squares"])
def solved(request):
    return request.param, large_solve(request.param)


def test_the_thread_count_does_not_change_a_bit(solved):
    variant, expected = solved
    for threads in (1, 3):
        assert_array_equal(large_solve(variant, threads), expected)


def test_two_solves_in_two_threads(solved):
    variant, expected = solved
    with ThreadPoolExecutor(2) as pool:
        for x in pool.map(large_solve, [variant] * 2):
            assert_array_equal(x, expected)


def test_a_solve_inside_a_solve(solved):
    variant, expected = solved
    outer, inner = itrace_problems.load("combustion", 460), []
    fun = outer.fun
    outer.fun = lambda x: inner.append(large_solve(variant)) or fun(x)
    x = its.solve(outer, maxiter=1, threads=2).x
    assert_array_equal(x, its.solve(itrace_problems.load("combustion", 460), maxiter=1).x)
    assert_array_equal(inner[-1], expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_solve_in_a_forked_child(solved):
    variant, expected = solved
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(large_solve, [variant]).get(timeout=120), expected)


def test_no_global_state_changes(solved):
    variant, expected = solved

    def observe():
        generator = np.random.get_state()  # noqa: NPY002
        return generator[1].tobytes(), generator[2], np.geterr(), dict(os.environ), set(threading.enumerate())

    before = observe()
    assert_array_equal(large_solve(variant), expected)
    assert observe() == before


def test_install_without_a_writable_cache(tmp_path):
    """Permissions do not bind root, so files stand where the cache folders would be made."""
    package = tmp_path / "itrace_sparse"
    shutil.copytree(Path(its.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in package.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "home")
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "HOME": blocked,
        "XDG_CACHE_HOME": blocked,
    }
    script = (
        "import itrace_sparse as its, scipy.optimize as o\n"
        "print(its.__file__, its.minimize(o.rosen, [-1.2, 1], jac=o.rosen_der, hess=o.rosen_hess).nfev)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.stdout.split() == [str(package / "__init__.py"), str(its.solve(rosenbrock()).nfev)], run.stderr
    assert not run.stderr


def failing_fit():
    def residuals(x):
        if x[0] > 5:
            raise KeyError("no table there")
        return x - 10

    identity = LinearOperator((2, 2), lambda v: v, lambda u: u, dtype=float)
    its.least_squares(residuals, [1.0, 1.0], lambda x: identity)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_an_exception_leaves_a_process_pool():
    with pytest.raises(KeyError) as here:
        failing_fit()
    assert isinstance(here.value.partial_result.jac, LinearOperator)
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(KeyError, match="table") as there:
        pool.apply_async(failing_fit).get(timeout=120)
    assert_array_equal(there.value.partial_result.x, here.value.partial_result.x)
