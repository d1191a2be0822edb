"""A kernel gives the same bits interpreted as compiled, and a small solve compiles few."""

import hashlib
import itertools
import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from numba.core import event
from scipy.optimize import rosen, rosen_der, rosen_hess

import itrace_problems
import itrace_sparse as its
from itrace_sparse.linalg import jit
from itrace_sparse.subspaces import tridiagonal

CHAIN = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(70, 70), format="csr")


def residuals(x):
    return CHAIN @ x + x**3 - 1


def jacobian(x):
    return CHAIN + scipy.sparse.diags_array(3 * x**2)


def subproblems():
    """Hard cases and extreme scales too, where Python's own floats would raise."""
    random = np.random.default_rng(0)
    scales = (0.0, 1e-300, 1.0, 1e300, math.inf, math.nan)
    for size, pull, weight, hard in itertools.product(scales, scales, (0.0, 1.0), (False, True)):
        (diagonal, off_diagonal, gradient), t = random.normal(size=(3, 5)), np.zeros(5)
        if hard:
            diagonal[-1], off_diagonal[-2], gradient[-1] = -9.0, 0.0, 0.0
        with np.errstate(all="ignore"):
            model = (size * diagonal, size * off_diagonal, pull * gradient)
        numbers = tridiagonal.solve_secular(*model, 1 - weight, weight, 0.0, t)
        numbers += tridiagonal.solve_regularized(*model, 4.0, t.copy())
        assert {type(number) for number in numbers} == {float}
        yield repr((numbers, t.tolist()))


def solves():
    for method in ("itrace", "arc"):
        yield its.minimize(rosen, np.zeros(6), jac=rosen_der, hess=rosen_hess, method=method)
    yield its.minimize(rosen, np.zeros(6), jac=rosen_der, max_memory=0)
    yield its.minimize(
        lambda x: x @ (CHAIN @ x) / 2 + np.sum(x**4 / 4 - x),
        np.zeros(70),
        jac=residuals,
        hess=jacobian,
        preconditioner="direct",
    )
    yield its.least_squares(residuals, np.zeros(70), jac_sparsity=CHAIN, preconditioner="block-jacobi")
    bundle = itrace_problems.load("bundle", 4)
    rows = bundle.jacobian(bundle.x0)[:200]
    seen = np.unique(rows.indices)
    matrix = rows[:, seen]
    for kind in ("auto", "block-jacobi"):
        yield its.least_squares(
            lambda x: matrix @ x - 1, np.zeros(seen.size), lambda x: matrix, preconditioner=kind, maxiter=2,
            maxhev=20,
        )  # fmt: skip


def digests():
    texts = [*subproblems(), *(repr((result.x.tolist(), result.nhev)) for result in solves())]
    return [hashlib.sha256(text.encode()).hexdigest() for text in texts]


def compiled_by(action):
    with event.install_recorder("numba:compile") as recorder:
        outcome = action()
    functions = (happening.data["dispatcher"].py_func for _, happening in recorder.buffer)
    return outcome, sorted({f.__name__ for f in functions if f.__module__.startswith("itrace_sparse")})


@pytest.fixture(scope="module")
def interpreted(tmp_path_factory):
    """From a process with an empty cache, and no limit to the interpreter's time."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))}
    command = [sys.executable, "-W", "error::RuntimeWarning", __file__]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def test_the_same_bits(interpreted):
    assert interpreted["digests"] == digests()


def test_only_sums_and_intrinsics_are_compiled(interpreted):
    assert interpreted["compiled"] == ["_add_products", "_square", "dots", "project", "reduce", "three_term"]


def first(u):
    return u[0]


@pytest.mark.parametrize(("size", "spent", "compiled"), [(1, 0.0, False), (1, 1.0, True), (10**7, 0.0, True)])
def test_much_work_at_once_or_in_all_is_compiled(size, spent, compiled, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit._thread, "eager", False)
    monkeypatch.setattr(jit, "time", type("Clock", (), {"perf_counter": itertools.count(0, spent).__next__}))
    kernel, u = jit.jit_late(first), np.zeros(size, np.int8)
    with event.install_recorder("numba:compile") as recorder:
        assert kernel(u) == kernel(u) == 0
    assert bool(recorder.buffer) == compiled
    assert jit._Runner(first, True, {})._seems_cached == compiled


if __name__ == "__main__":
    jit._INTERPRETED_SECONDS = math.inf
    print(json.dumps(dict(zip(("digests", "compiled"), compiled_by(digests), strict=True))))
