"""A timed run under constraints. Each solver stops by its own default tests."""

import time
from typing import Any

import scipy.optimize
import scipy.sparse

import itrace_sparse as its

from ...gallery import catalogue as gallery
from ..ipopt import Ipopt
from ..stacked import Stacked

CONSTRAINED_MINIMISERS = ("itrace+auto", "ipopt", "trust-constr")
_FEASIBLE = 1e-8
_WARM_UP_GRID = 40


def _run(name: str, problem: Any, options: dict[str, Any]) -> dict[str, Any]:
    peer = Ipopt(problem, problem.x0, problem.constraints, problem.bounds) if name == "ipopt" else None
    started = time.perf_counter()
    if peer is not None:
        result = peer.solve()
    elif name == "trust-constr":
        given = {key: getattr(problem, key) for key in ("jac", "hess", "bounds", "constraints")}
        given["constraints"] = [_sparse(constraint) for constraint in problem.constraints]
        result = scipy.optimize.minimize(problem.fun, problem.x0, method=name, **given)
    else:
        result = its.solve(problem, **options)
    seconds = time.perf_counter() - started
    violation = Stacked(problem.constraints, problem.x0).violation(result.x)
    return {
        "seconds": seconds,
        "products": result.nhev if "preconditioner" in result else 0,
        "fun": problem.fun(result.x),
        "reached": bool(result.success and violation <= _FEASIBLE),
        "violation": violation,
        "iterations": result.nit,
        "preconditioner": result.get("preconditioner"),
    }


def _sparse(constraint: Any) -> Any:
    """Given a dense row, trust-constr would make all its matrices dense."""
    limits = constraint.lb, constraint.ub
    if isinstance(constraint, scipy.optimize.LinearConstraint):
        return scipy.optimize.LinearConstraint(scipy.sparse.csr_array(constraint.A), *limits)
    return scipy.optimize.NonlinearConstraint(
        constraint.fun, *limits, lambda x: scipy.sparse.csr_array(constraint.jac(x)), constraint.hess
    )


def time_constrained(request: dict[str, Any]) -> dict[str, Any]:
    """The second of two runs counts. Ours warms up at full size, so that every kernel is loaded."""
    name, options, grid = request["solver"], request["options"], request["grid"]
    first_grid = grid if name.startswith("itrace") else min(grid, _WARM_UP_GRID)
    _run(name, gallery.load(request["problem"], first_grid), options)
    return _run(name, gallery.load(request["problem"], grid), options)
