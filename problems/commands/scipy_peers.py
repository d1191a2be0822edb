"""scipy's minimisers, run until they meet our measure of optimality."""

import functools
from typing import Any

import scipy.optimize

from itrace_sparse.arrays import Vector

from .optimality import optimality

SCIPY_BOUNDED = ("TNC", "L-BFGS-B")
SCIPY = ("trust-krylov", "trust-ncg", *SCIPY_BOUNDED)
UNLIMITED = 10**9


class Watcher:
    """Ends a run at the tolerance, for a solver whose own tests are on something else."""

    def __init__(self, problem: Any, gtol: float) -> None:
        self._problem, self._gtol = problem, gtol
        self.solution: Vector | None = None  # the point of the latest gradient, if it passed

    def jac(self, x: Vector) -> Vector:
        gradient = self._problem.jac(x)
        self.solution = x.copy() if optimality(x, gradient, self._problem.bounds) <= self._gtol else None
        return gradient

    def callback(self, x: Vector) -> None:
        if self.solution is not None:
            raise StopIteration


def run_scipy(method: str, problem: Any, x0: Vector, gtol: float) -> Any:
    minimize = functools.partial(scipy.optimize.minimize, problem.fun, x0, method=method)
    if method not in SCIPY_BOUNDED:
        options = {"gtol": gtol, "maxiter": UNLIMITED, "max_trust_radius": 1e300}
        return minimize(jac=problem.jac, hessp=problem.hessp, options=options)
    watcher = Watcher(problem, gtol)
    options = {"gtol": 0, "ftol": 0, "maxfun": UNLIMITED}
    options |= {"xtol": 0} if method == "TNC" else {"maxiter": UNLIMITED}
    try:
        return minimize(jac=watcher.jac, bounds=problem.bounds, options=options, callback=watcher.callback)
    except StopIteration:  # TNC does not catch it
        return scipy.optimize.OptimizeResult(x=watcher.solution, message="Stopped at the tolerance.")
