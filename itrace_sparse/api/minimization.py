"""The front doors for smooth minimisation."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from ..constraints.forms import listed
from ..linalg.distributed import Ranks
from ..objectives.problem import FunctionProblem, Problem, SplitProblem
from ..objectives.reduced import ReducedProblem
from ..run.driver import Run
from ..run.monitor import takes_result
from ..run.options import (
    DEFAULTS,
    Completed,
    KeywordOptions,
    Options,
    complete,
    describe_unknown,
    takes_options,
)
from .assembly import minimisation_parts, space_and_start
from .bounds import Form
from .constrained import constraints_of, with_constraints

_SCIPY_METHODS = (
    "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "slsqp", "dogleg", "trust-ncg", "trust-krylov",
    "trust-exact", "trust-constr",
)  # fmt: skip


@takes_options
def solve(problem: Problem, x0: ArrayLike | None = None, **options: Unpack[Options]) -> OptimizeResult:
    """Minimise a problem object.

    Parameters
    ----------
    problem : Problem
        An object with `fun` and `jac`, and optionally `hess`, `x0`, `bounds`, `constraints`, `metric` and
        `preconditioner`.
    x0 : array_like, optional
        The starting point, by default `problem.x0`. It is not changed.
    **options

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `jac`, `success`, `status` (a `Status`), `message`, `nit`, `nfev`, `njev`,
        `nhev` (products), `optimality` (the norm tested), `method` and `preconditioner` (the names of the
        last) and `history` (a dict of arrays). Under bounds also `active_mask`: −1 on a lower bound,
        1 on an upper.
    """
    if isinstance(problem, SplitProblem) and options.get("comm") is None:
        options["comm"] = problem.comm
    return _solve(problem, getattr(problem, "x0", None) if x0 is None else x0, complete(options), "either")


@takes_options
def minimize(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), method: Any = "itrace",
    jac: Callable[..., Any] | bool | str | None = None, hess: Any = None,
    hessp: Callable[..., Any] | None = None, bounds: Any = None, constraints: Any = (),
    tol: float | None = None, callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None, *, gtol: float | None = None, verbose: bool | int = False,
    **keywords: Unpack[KeywordOptions],
) -> OptimizeResult:  # fmt: skip
    """Minimise a smooth function, with the arguments of `scipy.optimize.minimize`.

    As `method`, None and the names of scipy's gradient methods all run the default.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, a number. It may raise `EvaluationError` where it cannot be evaluated.
    x0 : array_like
        The starting point, of any shape. It is not changed.
    args : tuple
        Passed on to `fun`, `jac`, `hess` and `hessp`.
    jac : callable, True, "2-point" or "3-point"
        ``jac(x, *args)``, the gradient; or True if `fun` returns the value and the gradient. Either scheme
        takes central differences, which are the default with constraints, "SLSQP" or "trust-constr".
    hess : callable, "lbfgs", "2-point", "3-point", "cs" or HessianUpdateStrategy, optional
        ``hess(x, *args)``: a sparse or dense array, or an object with `shape` and `matvec`.
        "lbfgs" takes limited-memory quasi-Newton steps, and the schemes take products by differences of
        gradients. With neither `hess` nor `hessp`, the solver chooses between the two.
    hessp : callable, optional
        ``hessp(x, p, *args)``, the Hessian times p. A function or a scheme in `hess` overrides it.
    tol : float, optional
        `gtol`, unless that is given.
    options : dict, optional
        Any of the options below, and those of scipy's that `itrace` takes. Others draw a warning.
    **options

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `solve`.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess_prod
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, hessp=rosen_hess_prod).x.round(8)
    array([1., 1.])
    """
    name = method.lower() if isinstance(method, str) else method
    if name == "trust-constr" and callable(callback) and not takes_result(callback):
        callback = _with_state(callback)
    if name == "tnc" and options and (options.get("gtol") or 0) < 0:  # its way to ask for the default
        options = {**options, "gtol": None}
    constraints = listed(constraints)
    jac = _or_differences(jac, bool(constraints) or name in ("trust-constr", "slsqp"))
    if name in (None, itrace, *_SCIPY_METHODS):
        method = "itrace"
    given = {"method": method, "bounds": bounds, "constraints": constraints, "callback": callback}
    given |= {"gtol": tol if gtol is None else gtol, "verbose": verbose, **keywords}
    complete(given, known=("args", "jac", "hess", "hessp", "tol"))  # here a wrong keyword is an error
    return _as_in_scipy(FunctionProblem(fun, args, jac, hess, hessp), x0, given, **(options or {}))


def itrace(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), jac: Callable[..., Any] | bool | None = None,
    hess: Any = None, hessp: Callable[..., Any] | None = None, *, tol: float | None = None,
    disp: bool = False, return_all: bool = False, initial_trust_radius: float | None = None,
    workers: Any = None, **options: Any,
) -> OptimizeResult:  # fmt: skip
    """I-TRACE as a method for `scipy.optimize.minimize`.

    It takes the options of `minimize`, and these of scipy's trust-region methods: `tol` (as `gtol`),
    `disp`, `return_all`, `initial_trust_radius` and `workers` (without effect, since a difference
    product needs one gradient at a time). Without constraints it needs `hess` or `hessp`;
    `hess="lbfgs"` or `"2-point"` does without.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, hess=rosen_hess, method=itrace).success
    True
    """
    options["constraints"] = constraints = listed(options.get("constraints"))
    jac = _or_differences(jac, bool(constraints))
    if hess is None and hessp is None and not constraints:
        raise ValueError(
            "A Hessian is required: pass hess or hessp, or hess='2-point' or 'lbfgs' to do without."
        )
    return _as_in_scipy(
        FunctionProblem(fun, args, jac, hess, hessp), x0, {"gtol": tol}, disp=disp, return_all=return_all,
        initial_trust_radius=initial_trust_radius, caller=4, **options,
    )  # fmt: skip


def _or_differences(jac: Any, is_usual: bool) -> Any:
    """Programs for scipy's constrained methods seldom give a gradient."""
    return "3-point" if is_usual and (jac is None or jac is False) else jac


def _with_state(callback: Callable[..., Any]) -> Callable[..., None]:
    """trust-constr's form, which stops the run by returning true."""

    def wrapper(intermediate_result: OptimizeResult) -> None:
        if callback(intermediate_result.x, intermediate_result):
            raise StopIteration

    return wrapper


def _as_in_scipy(
    problem: FunctionProblem, x0: Any, given: dict[str, Any], /, *, disp: bool = False,
    return_all: bool = False, initial_trust_radius: float | None = None, workers: Any = None, caller: int = 3,
    **options: Any,
) -> OptimizeResult:  # fmt: skip
    """Solve with a dict of scipy's options on top of those given. `caller` is the stack level of warnings."""
    if "maxfun" in options:
        options.setdefault("maxfev", options.pop("maxfun"))
    for name in sorted(options.keys() - DEFAULTS.keys()):
        del options[name]
        warnings.warn(f"Unknown solver options: {name}. {describe_unknown(name)}", OptimizeWarning, caller)
    completed = complete(given | ({"verbose": disp} if disp else {}) | options)
    if initial_trust_radius is not None:
        completed["parameters"] = dataclasses.replace(
            completed["parameters"], initial_radius=initial_trust_radius
        )
    result = _solve(problem, x0, completed, "pairs", return_all)
    if disp and not result.success:
        warnings.warn(result.message, RuntimeWarning, caller)
    return result


def _solve(
    problem: Any, x0: Any, options: Completed, form: Form, keep_iterates: bool = False
) -> OptimizeResult:
    space, domain, start = space_and_start(x0, options, form, problem)
    plain = partial(minimisation_parts, problem, space, domain)
    parts = with_constraints(constraints_of(problem, options, space), plain, problem, start, options, {})
    run = Run(parts, start, options, keep_iterates)
    owner = problem.owner if isinstance(problem, FunctionProblem) else problem
    if space.distributed and isinstance(owner, ReducedProblem):
        owner._ranks = Ranks(options["comm"])
        with owner._agreeing(lambda known: all(options["comm"].allgather(known))):
            return run.finish()
    return run.finish()
