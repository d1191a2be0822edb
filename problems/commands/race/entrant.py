"""One timed run, in a process of its own. Its argument and its output are JSON."""

import json
import sys
import time
from typing import Any

import numpy as np
import scipy.optimize
from numba.core.event import install_timer
from scipy.sparse.linalg import aslinearoperator

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from ...gallery import catalogue as gallery
from ...gallery.memory import peak_bytes
from ...gallery.residuals import LeastSquares
from ...readers.bal import read_bal
from ..compare.solvers import SCIPY, euclidean_norm, run_scipy
from . import newton
from .callbacks import Callbacks
from .meshed import Meshed
from .plain import Plain

# How the Hessian is given, and the preconditioner: the problem's multigrid, none, or whatever is the default.
OURS = {
    "itrace+auto": ("matrix", "default"),
    "itrace+auto-no-extra": ("matrix", "default"),
    "itrace+amg": ("matrix", "multigrid"),
    "itrace+amg-operator": ("operator", "multigrid"),
    "itrace": ("matrix", None),
    "itrace-hessp": ("hessp", None),
}
NEWTON = ("newton+cholmod", "newton+pyamg")
TAO = ("tao-ntr", "tao-nls", "tao-ntr+gamg", "tao-nls+gamg")
MINIMISERS = (*OURS, *NEWTON, *SCIPY, *TAO, "rol")
FITTERS = ("itrace", "scipy")
_WARM_UP_NODES = 70_000  # enough for every kernel to be loaded
_MOST_LOADING = 0.01  # the share of a timed run that may go on loading kernels


def _ours(name: str, problem: Callbacks, gtol: float, options: dict[str, Any]) -> Any:
    form, preconditioner = OURS[name]
    given: dict[str, Any] = {"hessp": problem.hessp} if form == "hessp" else {"hess": problem.hess}
    if form == "operator":
        given["hess"] = lambda u: aslinearoperator(problem.hess(u))
    if preconditioner != "default":
        given["preconditioner"] = problem.multigrid() if preconditioner else None
    return its.minimize(problem.fun, problem.x0, jac=problem.jac, gtol=gtol, **given, **options)


def _linear_solver(name: str, problem: Callbacks) -> newton.LinearSolver:
    if name == "newton+cholmod":
        from .cholmod import Cholmod

        return Cholmod()
    from .aggregation import Aggregation

    return Aggregation(problem)


def _minimise(name: str, problem: Callbacks, rtol: float, options: dict[str, Any]) -> dict[str, Any]:
    gtol, chosen = rtol * euclidean_norm(problem.jac(problem.x0)), {}
    started, seconds = time.perf_counter(), None
    if name in TAO:
        from . import tao

        x, products, seconds = tao.solve(problem, gtol, name[4:7], name.endswith("gamg"))
    elif name in OURS:
        result = _ours(name, problem, gtol, options)
        x, products = result.x, result.nhev
        chosen = {"preconditioner": result.preconditioner} if "preconditioner" in result else {}
    elif name in NEWTON:
        solver = _linear_solver(name, problem)
        x, products = newton.solve(problem, gtol, solver), solver.products
    elif name == "rol":
        from . import rol

        x, products = rol.solve(problem, gtol), problem.products
    else:
        x, products = run_scipy(name, problem, problem.x0.copy(), gtol).x, problem.products
    seconds = time.perf_counter() - started if seconds is None else seconds
    reached = euclidean_norm(problem.jac(x)) <= gtol
    return {"seconds": seconds, "products": products, "fun": problem.fun(x), "reached": reached, **chosen}


def _warm_ups(name: str, problem: str) -> list[tuple[int, dict[str, Any]]]:
    """Grids and options. A small problem would not lead the default to every preconditioner by itself."""
    entry = gallery.entry(problem)
    if name not in OURS:
        return [(round(100 ** (1 / entry.dimension)), {})]
    preconditioner, half = OURS[name][1], entry.default_grid // 2
    large = round(_WARM_UP_NODES ** (1 / entry.dimension))
    if preconditioner == "default":
        small = half // 4
        return [
            (small, {}),
            (small, {"preconditioner": "direct"}),
            (half, {"preconditioner": "amg", "maxiter": 5}),
        ]
    if problem in gallery.MESHED:
        return [(half // 4, {}), (half, {"maxiter": 5})]
    return [(large, {})]


def time_minimiser(request: dict[str, Any]) -> dict[str, Any]:
    name = request["solver"]
    if name == "itrace+auto-no-extra":
        sys.modules["cvxopt"] = None  # type: ignore[assignment]

    def run(grid: int, options: dict[str, Any]) -> dict[str, Any]:
        energy = gallery.load(request["problem"], grid)
        problem = Meshed(energy) if request["problem"] in gallery.MESHED else Plain(energy)
        return _minimise(name, problem, request["rtol"], request["options"] | options)

    for grid, options in _warm_ups(name, request["problem"]):
        run(min(grid, request["grid"]), options)
    loading: list[float] = []
    with install_timer("numba:compiler_lock", loading.append):
        outcome = run(request["grid"], {})
    # Some kernels serve only large problems or rare turns, which no cheap warm-up reaches.
    return run(request["grid"], {}) if sum(loading) > _MOST_LOADING * outcome["seconds"] else outcome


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
