"""One timed least-squares fit."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from numba.core.event import install_timer

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from ...gallery import catalogue as gallery
from ...gallery.poses import PoseGraph
from ...gallery.residuals import LeastSquares
from ...readers.formats import READERS
from .. import closures
from . import ceres

_ANYWHERE = ("itrace", "itrace-no-extra", "scipy")
_ON_BUNDLES = (*_ANYWHERE, "gtsam", "ceres", *ceres.SCHUR)
GNC = ("gtsam-gnc", "gtsam-gnc-lm", "gtsam-gnc-superlinear")
REJECTING = ("itrace-graduated", *GNC)
# The solvers that each problem takes.
FITS = {
    "deblur": _ANYWHERE,
    "nonnegative-deblur": _ANYWHERE,
    "bundle": _ON_BUNDLES,
    "bundle-adjustment": _ON_BUNDLES,
    "pose-graph": (*_ANYWHERE, "gtsam", "ceres", *REJECTING),
}
MOST_LOADING = 0.01  # the share of a timed run that may go on loading kernels


def _marginals(graph: Any, result: Any) -> tuple[float, Vector]:
    """The seconds for every pose's block, and the blocks of the positions."""
    indices = np.arange(np.count_nonzero(~graph.fixed) * graph.edge_size).reshape(-1, graph.edge_size)
    for _ in range(2):  # the first loads the kernels
        started = time.perf_counter()
        blocks = its.covariance(result).blocks(indices)
    return time.perf_counter() - started, blocks[:, : graph.dimension, : graph.dimension]


def _ours(problem: LeastSquares, cost: float | None, options: dict[str, Any]) -> dict[str, Any]:
    def stop_at_cost(intermediate_result: Any) -> None:
        if intermediate_result.cost <= cost:
            raise StopIteration

    def fit(**more: Any) -> dict[str, Any]:
        started = time.perf_counter()
        result = its.least_squares(
            problem.residuals, problem.x0, problem.jacobian, bounds=problem.bounds, **options, **more
        )
        return {
            "seconds": time.perf_counter() - started,
            "x": result.x,
            "result": result,
            **({"weights": result.weights} if "loss" in options else {}),
            "iterations": result.nit,
            "products": result.nhev,
            "reached": bool(result.success),
            **({"preconditioner": result.preconditioner} if "preconditioner" in result else {}),
        }

    fit(maxiter=2)
    callback, loading = None if cost is None else stop_at_cost, list[float]()
    with install_timer("numba:compiler_lock", loading.append):
        outcome = fit(callback=callback)
    return fit(callback=callback) if sum(loading) > MOST_LOADING * outcome["seconds"] else outcome


def _scipy(problem: LeastSquares, cost: float | None) -> dict[str, Any]:
    """Stops at the cost without a callback, which older scipy lacks. Each Jacobian marks an iterate."""
    latest: dict[str, Any] = {"iterations": -1}

    def residuals(x: Vector) -> Vector:
        latest["fun"] = problem.residuals(x)
        return latest["fun"]

    def jacobian(x: Vector) -> Any:
        latest.update(x=x, iterations=latest["iterations"] + 1)
        if cost is not None and 0.5 * np.square(latest["fun"]).sum() <= cost:
            raise StopIteration
        return problem.jacobian(x)

    problem.jacobian(problem.x0)  # loads the kernels
    options: dict[str, Any] = {} if cost is None else {"ftol": 1e-14}
    options |= {} if problem.bounds is None else {"bounds": problem.bounds}
    started = time.perf_counter()
    try:
        result = scipy.optimize.least_squares(residuals, problem.x0, jacobian, x_scale="jac", **options)
        x, reached = result.x, bool(result.success)
    except StopIteration:
        x, reached = latest["x"], True
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "x": x, "iterations": latest["iterations"], "reached": reached}


def _fit(problem: Any, solver: str, cost: float | None, options: dict[str, Any]) -> dict[str, Any]:
    if solver.startswith("gtsam"):
        from . import gtsam_peer

        if solver in GNC:
            return gtsam_peer.reject_outliers(
                problem, solver.endswith("-lm"), solver.endswith("-superlinear")
            )
        return gtsam_peer.solve(problem, cost)
    if solver.startswith("ceres"):
        return ceres.solve(problem, solver, cost, options["threads"])
    if solver == "scipy":
        return _scipy(problem, cost)
    if solver in REJECTING:
        outcome = _ours(problem, cost, options | {"loss": closures.loss(problem)})
        weights = outcome.pop("weights")
        return outcome | {"rejected": closures.rejected(problem, weights)}
    return _ours(problem, cost, options)


def _distance(clean: PoseGraph, x: Vector, solver: str) -> float:
    """The root mean square of the positions' distances from those that solve the clean graph."""
    best = its.least_squares(clean.residuals, clean.x0, clean.jacobian).x
    if solver.startswith("gtsam"):  # its cost differs from ours, and that is not the outliers' doing
        from . import gtsam_peer

        best = gtsam_peer.nearest_minimiser(clean, best)
    gaps = (clean.poses(x) - clean.poses(best))[:, : clean.dimension]
    return float(np.sqrt(np.square(gaps).sum(axis=1).mean()))


def time_fitter(request: dict[str, Any]) -> dict[str, Any]:
    name, solver, cost = request["problem"], request["solver"], request["cost"]
    clean: Any = (
        READERS[name](Path(request["file"])) if request["file"] else gallery.load(name, request["grid"])
    )
    false = request.get("false_closures")
    problem = clean.with_false_closures(**false) if false else clean
    if solver == "itrace-no-extra":
        sys.modules["pymetis"] = None  # type: ignore[assignment]
    outcome = _fit(problem, solver, cost, request["options"])
    x, result = outcome.pop("x"), outcome.pop("result", None)
    if request.get("marginals") and (result is not None or solver == "gtsam"):
        if result is None:
            from . import gtsam_peer

            outcome["marginal_seconds"], blocks = gtsam_peer.marginals(problem, x)
        else:
            outcome["marginal_seconds"], blocks = _marginals(problem, result)
        # The trace is the same in the frame of the map, which is ours, and in the pose's own.
        deviation = float(np.sqrt(np.trace(blocks, axis1=1, axis2=2).mean()))
        outcome["deviation"] = deviation if np.isfinite(deviation) else None  # JSON has no infinity
    if solver in REJECTING:
        outcome["fun"] = closures.truncated_cost(problem, x)
        outcome.update(closures.counts(clean, outcome.pop("rejected")))
    else:
        outcome["fun"] = 0.5 * float(np.square(problem.residuals(x)).sum())
    if false or solver in REJECTING:
        outcome["distance"] = _distance(clean, x, solver)
    if cost is not None:
        outcome["reached"] = outcome.get("own_cost", outcome["fun"]) <= cost
    return {"seconds": outcome["seconds"], "products": None} | outcome
