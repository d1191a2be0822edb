"""One timed run, in a process of its own. Its argument and its output are JSON."""

import json
import sys
import time
from typing import Any

import numpy as np
import scipy.optimize
from scipy.sparse.linalg import aslinearoperator

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from ...gallery import catalogue as gallery
from ...gallery.memory import peak_bytes
from ...gallery.residuals import LeastSquares
from ...readers.bal import read_bal
from ..compare.solvers import SCIPY, euclidean_norm, run_scipy
from .plain import Plain

# How the Hessian is given, and whether AMG is used.
OURS = {
    "itrace+amg": ("matrix", True),
    "itrace+amg-operator": ("operator", True),
    "itrace": ("matrix", False),
    "itrace-hessp": ("hessp", False),
}
TAO = ("tao-ntr", "tao-nls", "tao-ntr+gamg", "tao-nls+gamg")
MINIMISERS = (*OURS, *SCIPY, *TAO, "rol")
FITTERS = ("itrace", "scipy")
_WARM_UP_NODES = 70_000  # enough for every kernel to be loaded


def _minimise(name: str, problem: Plain, gtol: float, options: dict[str, Any]) -> tuple[Vector, int, float]:
    """The solution, the products and the seconds."""
    if name in TAO:
        from . import tao

        return tao.solve(problem, gtol, name[4:7], name.endswith("gamg"))
    started = time.perf_counter()
    if name in OURS:
        form, amg = OURS[name]
        curvature: dict[str, Any] = {"hessp": problem.hessp} if form == "hessp" else {"hess": problem.hess}
        if form == "operator":
            curvature["hess"] = lambda u: aslinearoperator(problem.hess(u))
        preconditioner = its.AMG(problem.stiffness) if amg else None
        result = its.minimize(
            problem.fun,
            problem.x0,
            jac=problem.jac,
            gtol=gtol,
            preconditioner=preconditioner,
            **curvature,
            **options,
        )
        return result.x, result.nhev, time.perf_counter() - started
    if name == "rol":
        from . import rol

        x = rol.solve(problem, gtol)
    else:
        x = run_scipy(name, problem, problem.x0.copy(), gtol).x
    return x, problem.products, time.perf_counter() - started


def time_minimiser(request: dict[str, Any]) -> dict[str, Any]:
    dimension = gallery.entry(request["problem"]).dimension
    small = round((_WARM_UP_NODES if request["solver"] in OURS else 100) ** (1 / dimension))
    for grid in (min(small, request["grid"]), request["grid"]):
        problem = Plain(gallery.load(request["problem"], grid))
        gtol = request["rtol"] * euclidean_norm(problem.jac(problem.x0))
        x, products, seconds = _minimise(request["solver"], problem, gtol, request["options"])
    reached = euclidean_norm(problem.jac(x)) <= gtol
    return {"seconds": seconds, "products": products, "fun": problem.fun(x), "reached": reached}


def _scipy_fit(problem: LeastSquares, cost: float) -> Any:
    """Stops at the cost without a callback, which older scipy lacks. Each Jacobian marks an iterate."""
    latest = scipy.optimize.OptimizeResult()

    def residuals(x: Vector) -> Vector:
        latest.fun = problem.residuals(x)
        return latest.fun

    def jacobian(x: Vector) -> Any:
        if 0.5 * np.square(latest.fun).sum() <= cost:
            latest.x = x
            raise StopIteration
        return problem.jacobian(x)

    try:
        return scipy.optimize.least_squares(residuals, problem.x0, jacobian, x_scale="jac", ftol=1e-14)
    except StopIteration:
        return latest


def time_fitter(request: dict[str, Any]) -> dict[str, Any]:
    problem: LeastSquares = (
        read_bal(request["file"]) if request["file"] else gallery.load(request["problem"], request["grid"])
    )

    def stop_at_cost(intermediate_result: Any) -> None:
        if intermediate_result.cost <= request["cost"]:
            raise StopIteration

    arguments = (problem.residuals, problem.x0, problem.jacobian)
    warm_up = (
        its.least_squares(*arguments, maxiter=2)
        if request["solver"] == "itrace"
        else problem.jacobian(problem.x0)
    )
    del warm_up
    started = time.perf_counter()
    if request["solver"] == "scipy":
        result = _scipy_fit(problem, request["cost"])
    else:
        result = its.least_squares(*arguments, callback=stop_at_cost, **request["options"])
    seconds, cost = time.perf_counter() - started, 0.5 * float(np.square(problem.residuals(result.x)).sum())
    return {
        "seconds": seconds,
        "products": result.get("nhev"),
        "fun": cost,
        "reached": cost <= request["cost"],
    }


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    outcome = time_minimiser(request) if request["cost"] is None else time_fitter(request)
    print(json.dumps(outcome | {"peak_bytes": peak_bytes()}))
