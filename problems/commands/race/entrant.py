"""One timed run, in a process of its own. Its argument and its output are JSON."""

import json
import sys
import time
from typing import Any

from numba.core.event import install_timer
from scipy.sparse.linalg import LinearOperator

import itrace_sparse as its
from itrace_sparse.linalg.jit import compiling_at_once

from ...gallery import catalogue as gallery
from ...gallery.memory import peak_bytes
from ..optimality import optimality
from ..scipy_peers import SCIPY, SCIPY_BOUNDED, run_scipy
from . import newton
from .callbacks import Callbacks
from .constrained import time_constrained
from .fits import FITS, MOST_LOADING, time_fitter
from .meshed import Meshed
from .plain import Plain

# How the Hessian is given, and the preconditioner: the default, the problem's multigrid, pyamg's, or none.
OURS = {
    "itrace+auto": ("matrix", "default"),
    "itrace+auto-no-extra": ("matrix", "default"),
    "itrace+auto-operator": ("operator", "default"),
    "itrace+auto-hessp": ("hessp", "default"),
    "itrace+amg": ("matrix", "multigrid"),
    "itrace+amg-operator": ("operator", "multigrid"),
    "itrace+pyamg-rs": ("matrix", "ruge_stuben_solver"),
    "itrace+pyamg-sa": ("matrix", "smoothed_aggregation_solver"),
    "itrace": ("matrix", None),
    "itrace-hessp": ("hessp", None),
}
NEWTON = ("newton+cholmod", "newton+pyamg")
TAO_FREE = ("tao-ntr", "tao-nls", "tao-ntr+gamg", "tao-nls+gamg")
TAO_BOUNDED = tuple(
    f"tao-{method}+{inner}" for method in ("tron", "bnls", "bntr") for inner in ("icc", "gamg")
)
TAO_HYPRE = ("tao-ntr+boomeramg", "tao-nls+boomeramg")
_ADAPTED = "itrace+gamg"
ON_PETSC = (_ADAPTED, *TAO_FREE, *TAO_HYPRE, *TAO_BOUNDED)
MINIMISERS = (*OURS, _ADAPTED, *NEWTON, *SCIPY, *TAO_FREE, *TAO_HYPRE, "rol")
BOUNDED_MINIMISERS = (*OURS, _ADAPTED, *SCIPY_BOUNDED, *TAO_BOUNDED)
_WARM_UP_NODES = 70_000  # enough for every kernel to be loaded


def _opaque(matrix: Any) -> LinearOperator:
    return LinearOperator(matrix.shape, matvec=matrix.dot, dtype=float)


def _preconditioner(kind: str | None, problem: Callbacks) -> Any:
    if kind in (None, "multigrid"):
        return problem.multigrid() if kind else None
    from .aggregation import builder

    return its.AMG(builder=builder(kind, problem), block_size=problem.block_size)


def _ours(name: str, problem: Callbacks, gtol: float, options: dict[str, Any]) -> Any:
    form, preconditioner = OURS[name]
    given: dict[str, Any] = {"hessp": problem.hessp} if form == "hessp" else {"hess": problem.hess}
    if form == "operator":
        given["hess"] = lambda u: _opaque(problem.hess(u))
    if preconditioner != "default":
        given["preconditioner"] = _preconditioner(preconditioner, problem)
    if problem.bounds is not None:
        given["bounds"] = problem.bounds
    return its.minimize(problem.fun, problem.x0, jac=problem.jac, gtol=gtol, **given, **options)


def _linear_solver(name: str, problem: Callbacks) -> newton.LinearSolver:
    if name == "newton+cholmod":
        from .cholmod import Cholmod

        return Cholmod()
    from .aggregation import Aggregation

    return Aggregation(problem)


def _minimise(name: str, problem: Callbacks, rtol: float, options: dict[str, Any]) -> dict[str, Any]:
    gtol = rtol * optimality(problem.x0, problem.jac(problem.x0), problem.bounds)
    started, seconds = time.perf_counter(), None
    notes: dict[str, Any] = {}
    if name in ON_PETSC:
        from . import tao

        method, _, preconditioner = name.removeprefix("tao-").partition("+")
        x, notes["iterations"], products, seconds = tao.solve(problem, gtol, method, preconditioner or "none")
    elif name in OURS:
        result = _ours(name, problem, gtol, options)
        x, products, notes["iterations"] = result.x, result.nhev, result.nit
        notes |= {"preconditioner": result.preconditioner} if "preconditioner" in result else {}
    elif name in NEWTON:
        solver = _linear_solver(name, problem)
        x, products = newton.solve(problem, gtol, solver), solver.products
    elif name == "rol":
        from . import rol

        x, products = rol.solve(problem, gtol), problem.products
    else:
        result = run_scipy(name, problem, problem.x0.copy(), gtol)
        x, products = result.x, problem.products
        notes |= {"iterations": result.nit} if "nit" in result else {}
    seconds = time.perf_counter() - started if seconds is None else seconds
    reached = optimality(x, problem.jac(x), problem.bounds) <= gtol
    return {"seconds": seconds, "products": products, "fun": problem.fun(x), "reached": reached, **notes}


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
        sys.modules["pymetis"] = None  # type: ignore[assignment]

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
    return run(request["grid"], {}) if sum(loading) > MOST_LOADING * outcome["seconds"] else outcome


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    with compiling_at_once():
        timer = time_constrained if request["problem"] in gallery.ASSEMBLED else time_minimiser
        outcome = time_fitter(request) if request["problem"] in FITS else timer(request)
    print(json.dumps(outcome | {"peak_bytes": peak_bytes()}))
