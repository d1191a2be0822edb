"""What a small problem pays: import, compilation and the interpreter."""

import os
import subprocess
import sys
import tempfile
import timeit

from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

import itrace_sparse as its

from .common import all_or_first, ratio

_SOLVE = "import scipy.optimize as o; {}(o.rosen, [-1.2, 1], jac=o.rosen_der, hess=o.rosen_hess, method={!r})"
_OURS = "import itrace_sparse as its; " + _SOLVE.format("its.minimize", "itrace")
_SCIPY = _SOLVE.format("o.minimize", "trust-krylov")
_GALLERY = "import itrace_sparse as its, itrace_problems as p; "
_FIRST_SOLVES = {
    "rosenbrock": _OURS,
    "fit": "import itrace_sparse as its; its.least_squares(lambda x: [x[0] - 30, x[0] ** 2 - 900], [1.0])",
    "demo": _GALLERY + "its.solve(p.load('combustion', 1000), rtol=1e-6)",
    "plane elasticity": _GALLERY + "its.solve(p.load('cantilever', 500), rtol=1e-6)",
    "solid elasticity": _GALLERY + "its.solve(p.load('cantilever-3d', 70), rtol=1e-6)",
}


def _run(code: str, **environment: str) -> None:
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)


def _cold(code: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return timeit.timeit(lambda: _run(code, NUMBA_CACHE_DIR=cache), number=1)


class Startup:
    def setup(self) -> None:
        self.time_rosenbrock()

    def timeraw_import(self) -> str:
        return "import itrace_sparse"

    def timeraw_import_and_first_solve(self) -> str:
        return _OURS

    def time_rosenbrock(self) -> None:
        its.minimize(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess, gtol=1e-8)

    def track_first_solve_ratio_to_scipy(self) -> float:
        return ratio(lambda: _run(_OURS), lambda: _run(_SCIPY), 1)

    def track_rosenbrock_ratio_to_scipy(self) -> float:
        arguments = {"jac": rosen_der, "hess": rosen_hess, "method": "trust-krylov", "tol": 1e-8}
        return ratio(self.time_rosenbrock, lambda: minimize(rosen, [-1.2, 1], **arguments))

    def track_cold_compile_seconds(self) -> float:
        """A first solve with AMG and an empty cache."""
        return _cold(_GALLERY + "its.solve(p.load('combustion', 100))")


class ColdStart:
    """A whole process, with an empty cache."""

    params, param_names = all_or_first(*_FIRST_SOLVES), ("solve",)

    def track_seconds(self, solve: str) -> float:
        return _cold(_FIRST_SOLVES[solve])
