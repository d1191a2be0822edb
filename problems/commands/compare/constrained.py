"""One run on a problem with constraints. Each solver stops by itself, and the KKT conditions judge it."""

import functools
import importlib.util
import math
import time
import warnings
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import itrace_sparse as its
from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.jit import compiling_at_once

from ...readers.cutest import Cutest
from ..ipopt import MISSING, Ipopt
from ..stacked import Stacked, check
from .solvers import OURS, Counted, Limits, OverBudget, our_options

PEERS = ("SLSQP", "ipopt", "trust-constr")
_MOST_ITERATIONS = 10_000
_SLSQP_TOLERANCE = 1e-12  # its default stops it well short of the check


def solver_names(given: list[str] | None) -> list[str]:
    """By default ours, and the peers that are installed."""
    has_ipopt = importlib.util.find_spec("cyipopt") is not None
    names = list(
        dict.fromkeys(given or ["itrace", *(name for name in PEERS if has_ipopt or name != "ipopt")])
    )
    for name in names:
        if name == "ipopt" and not has_ipopt:
            raise ValueError(MISSING)
        if name not in PEERS and name.partition(":")[0] not in OURS:
            raise ValueError(f"{name} takes no constraints. Choose from {', '.join(OURS + PEERS)}.")
        if name not in PEERS:
            our_options(name)
    return names


@functools.cache
def warm_up(name: str) -> None:
    """Keep compilation out of the first problem's time."""
    with compiling_at_once():
        run(name, Cutest("HS71"), Limits())


def _dense(constraint: Any) -> Any:
    if isinstance(constraint, LinearConstraint):
        return LinearConstraint(scipy.sparse.csr_array(constraint.A).toarray(), constraint.lb, constraint.ub)
    return NonlinearConstraint(
        constraint.fun,
        constraint.lb,
        constraint.ub,
        lambda x: scipy.sparse.csr_array(constraint.jac(x)).toarray(),
    )


def _solve(name: str, counted: Counted, problem: Any) -> Any:
    x0: Vector = problem.x0.copy()
    given: dict[str, Any] = {"jac": counted.jac, "bounds": counted.bounds, "constraints": problem.constraints}
    if name == "ipopt":
        return Ipopt(counted, x0, problem.constraints, counted.bounds).solve()
    if name == "SLSQP":
        given["constraints"] = [_dense(constraint) for constraint in problem.constraints]
        options = {"maxiter": _MOST_ITERATIONS, "ftol": _SLSQP_TOLERANCE}
        return scipy.optimize.minimize(counted.fun, x0, method=name, options=options, **given)
    if name == "trust-constr":
        options = {"maxiter": _MOST_ITERATIONS}
        return scipy.optimize.minimize(
            counted.fun, x0, method=name, hess=counted.hess, options=options, **given
        )
    ours: dict[str, Any] = our_options(name) | (
        {} if "preconditioner" in name else {"preconditioner": "auto"}
    )
    return its.minimize(counted.fun, x0, hess=counted.hess, **given, **ours)


def run(name: str, problem: Any, limits: Limits) -> dict[str, Any]:
    """`claimed` is the solver's own word. An error is one more way to fail."""
    counted, started, result = Counted(problem, limits), time.perf_counter(), None
    record: dict[str, Any] = {"variables": len(problem.x0), "solved": False, "claimed": False, "fun": None}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            result = _solve(name, counted, problem)
            record.update(outcome=str(result.message)[:80], claimed=bool(result.success))
        except OverBudget as limit:
            record["outcome"] = str(limit)
        except Exception as error:
            record["outcome"] = f"error: {error!r}"[:200]
        record.update(nfev=counted.nfev, njev=counted.njev, nhev=0, seconds=time.perf_counter() - started)
        if result is not None and math.isfinite(value := float(problem.fun(result.x))):
            rows = Stacked(problem.constraints, problem.x0)
            verdict = check(result.x, problem.jac(result.x), rows, counted.bounds)
            measures = {key: v if math.isfinite(v) else None for key, v in verdict._asdict().items()}
            record.update(solved=verdict.holds(limits.tolerance), fun=value, **measures)
    return record
