"""Solvers by name, and one run of one of them, counted and judged from outside."""

import ast
import dataclasses
import functools
import math
import time
import warnings
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.optimize

import itrace_sparse as its
from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.jit import compiling_at_once
from itrace_sparse.run.options import complete

from ..optimality import optimality
from ..scipy_peers import SCIPY, SCIPY_BOUNDED, UNLIMITED, Watcher, run_scipy
from .prior_peers import PRIOR_PEERS, prior_of

OURS = ("itrace", "trace", "arc")
PEERS = (*SCIPY, *PRIOR_PEERS)
_PARAMETERS = {field.name for field in dataclasses.fields(its.Parameters)}


@dataclass(frozen=True)
class Limits:
    """The same for every solver. Success is ‖g‖ ≤ tolerance · max(floor, ‖g₀‖), as in the paper.

    Under bounds, g is the projected gradient.
    """

    seconds: float = 60.0
    values: int = 10_000
    products: int = 200_000
    tolerance: float = 1e-5
    floor: float = 1.0


class OverBudget(Exception):
    pass


class Counted:
    """A problem that counts its calls, and ends the run at the limits."""

    def __init__(self, problem: Any, limits: Limits) -> None:
        self._problem, self._limits = problem, limits
        self.bounds = getattr(problem, "bounds", None)
        self._deadline = time.perf_counter() + limits.seconds
        self._linearised: tuple[Vector, Any] | None = None
        self.nfev = self.njev = self.nhev = 0

    def _check(self) -> None:
        if self.nfev > self._limits.values or self.nhev > self._limits.products:
            raise OverBudget("evaluation limit")
        if time.perf_counter() > self._deadline:
            raise OverBudget("time limit")

    def fun(self, x: Vector) -> float:
        self.nfev += 1
        self._check()
        return float(self._problem.fun(x))

    def jac(self, x: Vector) -> Vector:
        self.njev += 1
        return self._problem.jac(x)

    def hess(self, x: Vector) -> Any:
        if self._linearised is None or not np.array_equal(self._linearised[0], x):
            self._linearised = (x.copy(), self._problem.hess(x))
        return self._linearised[1]

    def hessp(self, x: Vector, p: Vector) -> Vector:
        self.nhev += 1
        self._check()
        return self.hess(x) @ p


def our_options(name: str) -> dict[str, Any]:
    """The options meant by "METHOD", or "METHOD:SETTING,…".

    A setting is 1, 2 or 3 for the paper's constants, or KEY=VALUE for an option or a field of `Parameters`.
    The key `hess` replaces the problem's Hessian: by None, "lbfgs" or a difference scheme.
    """
    method, _, settings = name.partition(":")
    if method not in OURS:
        raise ValueError(f"There is no solver {name!r}. The solvers are {', '.join(OURS + PEERS)}.")
    options: dict[str, Any] = {"method": method, "metric": None, "preconditioner": None, "maxiter": UNLIMITED}
    parameters = its.Parameters()
    changes: dict[str, Any] = {}
    for setting in filter(None, settings.split(",")):
        key, equals, text = setting.partition("=")
        if not equals:
            parameters = its.Parameters.paper(int(key) if key.isdecimal() else key)  # type: ignore[arg-type]
            continue
        try:
            value = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            value = math.inf if text == "inf" else text
        (changes if key in _PARAMETERS else options)[key] = value
    try:
        options["parameters"] = dataclasses.replace(parameters, **changes)
        complete({key: value for key, value in options.items() if key != "hess"}, _PARAMETERS)
    except TypeError as error:
        raise ValueError(f"In the solver {name!r}: {error}") from None
    return options


def with_gradients_only(name: str) -> str:
    """The solver that a user with no Hessian gets."""
    if name in PEERS:
        if name not in (*SCIPY_BOUNDED, "prior-L-BFGS-B"):
            raise ValueError(f"{name} needs Hessian products. Leave it out, or leave out --gradients-only.")
        return name
    method, _, settings = name.partition(":")
    wanted = [
        setting for setting in ("hess=None", "preconditioner=auto") if setting.split("=")[0] not in settings
    ]
    return f"{method}:{','.join(filter(None, [settings, *wanted]))}"


def _run_ours(name: str, counted: Counted, problem: Any, gtol: float, limits: Limits) -> Any:
    options = our_options(name)
    for key in ("metric", "preconditioner"):
        if options[key] == "problem":
            options[key] = getattr(problem, key, None)
    if isinstance(options["metric"], str) and options["metric"] == "prior":
        options["metric"] = prior_of(problem)
    if counted.bounds is not None:
        options["bounds"] = counted.bounds
    if not hasattr(problem, "hess"):
        options.setdefault("hess", None)
    if isinstance(problem, its.ReducedProblem) and "hess" not in options:
        return _run_reduced(counted, problem, gtol, limits, options)
    watcher = Watcher(counted, gtol)
    # With a metric, gtol would be in another norm than the test's.
    options |= {"gtol": gtol} if options["metric"] is None else {"gtol": 0, "callback": watcher.callback}
    needs_matrix = options["method"] == "trace" or isinstance(options["preconditioner"], str)
    curvature: dict[str, Any] = {"hess": counted.hess} if needs_matrix else {"hessp": counted.hessp}
    return its.minimize(
        counted.fun, problem.x0, jac=watcher.jac, **({} if "hess" in options else curvature), **options
    )


def _run_reduced(counted: Counted, problem: Any, gtol: float, limits: Limits, options: dict[str, Any]) -> Any:
    """Only `solve` economises on products, so it gets the problem itself, which counts its own solves."""

    def stop_at_tolerance(intermediate_result: Any) -> None:
        if optimality(intermediate_result.x, intermediate_result.jac, counted.bounds) <= gtol:
            raise StopIteration

    options |= {"gtol": gtol} if options["metric"] is None else {"gtol": 0, "callback": stop_at_tolerance}
    budget: Any = {"maxfev": limits.values, "maxhev": limits.products, "max_time": limits.seconds}
    result = its.solve(problem, **budget | options)
    counted.nfev, counted.njev, counted.nhev = result.nfev, result.njev, result.nhev
    return result


def run(name: str, problem: Any, limits: Limits) -> dict[str, Any]:
    """Never raises for a solver's sake: an error is one more way to fail."""
    bounds = getattr(problem, "bounds", None)
    gtol = limits.tolerance * max(limits.floor, optimality(problem.x0, problem.jac(problem.x0), bounds))
    counted, started = Counted(problem, limits), time.perf_counter()
    solves = getattr(problem, "solves", SimpleNamespace(total=None))
    record: dict[str, Any] = {
        "variables": len(problem.x0),
        "solved": False,
        "fun": None,
        "gradient_norm": None,
    }
    result = None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            if name in SCIPY:
                result = run_scipy(name, counted, problem.x0.copy(), gtol)
            elif name in PRIOR_PEERS:
                result = PRIOR_PEERS[name](counted, problem, gtol)
            else:
                result = _run_ours(name, counted, problem, gtol, limits)
            record["outcome"] = str(result.message)[:80]
        except OverBudget as limit:
            record["outcome"] = str(limit)
        except Exception as error:
            record["outcome"] = f"error: {error!r}"[:200]
        record.update(nfev=counted.nfev, njev=counted.njev, nhev=counted.nhev, pde_solves=solves.total)
        record["seconds"] = time.perf_counter() - started
        if result is not None and math.isfinite(value := float(problem.fun(result.x))):
            norm = optimality(result.x, problem.jac(result.x), bounds)
            record.update(solved=norm <= gtol, fun=value, gradient_norm=norm if math.isfinite(norm) else None)
    return record


@functools.cache
def warm_up(name: str, bounded: bool) -> None:
    """Keep compilation out of the first problem's time."""
    functions = {
        "fun": scipy.optimize.rosen,
        "jac": scipy.optimize.rosen_der,
        "hess": scipy.optimize.rosen_hess,
    }
    bounds = scipy.optimize.Bounds(-1.0, 0.5) if bounded else None
    with compiling_at_once():
        run(name, SimpleNamespace(**functions, x0=np.zeros(3), bounds=bounds), Limits())
