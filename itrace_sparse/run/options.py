"""The options that every front door takes: their types, defaults, documentation and checks."""

import difflib
import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypedDict, TypeVar, cast

from ..arrays import nonnegative
from ..methods.parameters import Parameters


class KeywordOptions(TypedDict, total=False):
    """Those to which no function of scipy's gives a position."""

    rtol: float | None
    maxiter: int | None
    maxfev: int | None
    maxhev: int | None
    max_time: float | None
    parameters: Parameters
    metric: Any
    preconditioner: Any
    reorthogonalize: bool | Literal["auto"]
    max_memory: int
    second_order: bool
    checkpoint: str | os.PathLike[str] | None
    comm: Any
    threads: int | None


class SharedOptions(KeywordOptions, total=False):
    """
    bounds : scipy.optimize.Bounds, optional
        Or what scipy's function of this name takes. By default the problem's own. Equal bounds fix an
        unknown, a start outside is clipped, and no function of yours is called outside.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a list of them, optional
        As scipy takes them. By default the problem's own. The result gains `v`, the multipliers,
        `constr_violation`, `constr`, `violated` and `lagrangian_grad`.
    gtol, rtol : float, optional
        Stop at ‖g‖ ≤ max(gtol, rtol ‖g₀‖), in the metric's dual norm. Giving one turns the other off.
        Under bounds and without a metric, g stands for x − clip(x − g).
        With neither, the run goes on until no step lowers f by more than its noise.
    maxiter, maxfev, maxhev : int, optional
        The most accepted steps, function values and Hessian products.
    max_time : float, optional
        The most seconds. A call to your code is never interrupted.
    method : {"itrace", "trace", "arc"}
        I-TRACE; TRACE, with exact subproblems; or adaptive cubic regularisation.
    parameters : Parameters
        The method's constants.
    metric : "euclidean", vector, sparse matrix, Metric or None
        The inner product of steps. By default the problem's own, if it has one. With None, steps are
        measured in the preconditioner's norm and the gradient in the Euclidean norm.
    preconditioner : "auto", "direct", "amg", "jacobi", AMG, Cholesky, operator, matrix or None
        A symmetric positive definite approximate inverse of the Hessian. By default the problem's own if it
        has one, and otherwise "auto", which chooses one for a sparse Hessian. If it has a method
        ``update(x, multiplier)`` or ``update(x, multiplier, hessian)``, that is called as the run moves.
    reorthogonalize : bool or "auto"
        Whether to keep the Lanczos basis orthogonal. "auto" does so where it is cheap.
    max_memory : int
        Bytes for the basis, beyond which some products are computed twice, and for quasi-Newton pairs.
    second_order : bool
        At a stationary point, look for negative curvature and follow it. The result gains `min_curvature`.
    callback : callable, optional
        Called after each step as ``callback(x)`` or ``callback(intermediate_result)``.
        It may raise StopIteration.
    verbose : bool
        Print a table of the iterations.
    checkpoint : path, optional
        A file that is written as the run goes, and that the run resumes from if it exists.
    comm : mpi4py communicator, optional
        Every vector is this rank's slice, and `fun` returns the global value.
    threads : int, optional
        The most threads that the kernels use. By default OMP_NUM_THREADS, or the cores, up to 8;
        with `comm`, one.
    """

    bounds: Any
    constraints: Any
    gtol: float | None
    callback: Callable[..., Any] | None
    verbose: bool | int


class Options(SharedOptions, total=False):
    method: Literal["itrace", "trace", "arc"]  # apart, because `minimize` takes it by position too


class Completed(Options):
    search_memory: int | None  # the `max_memory` that was given, without which a search has its own limit


FROM_PROBLEM = "problem"

DEFAULTS: Mapping[str, Any] = dict.fromkeys(Options.__annotations__) | {
    "maxiter": 10_000,
    "method": "itrace",
    "parameters": Parameters(),
    "bounds": FROM_PROBLEM,
    "constraints": FROM_PROBLEM,
    "metric": FROM_PROBLEM,
    "preconditioner": FROM_PROBLEM,
    "reorthogonalize": "auto",
    "max_memory": 2**30,
    "verbose": False,
    "second_order": False,
}

_LEAST_COUNTS = {"maxiter": 0, "maxfev": 1, "maxhev": 0, "max_memory": 0, "threads": 1}
_CHOICES = {
    "method": ("itrace", "trace", "arc"),
    "reorthogonalize": (True, False, "auto"),
    "second_order": (True, False),
}
_ADVICE = {
    "tol": "Did you mean 'gtol' or 'rtol'?",
    "ftol": "Only least squares has it. Without gtol or rtol, a run goes on until no step lowers f.",
    "disp": "Did you mean 'verbose'?",
    "options": "Pass each option as a keyword, or unpack them with **options.",
}

Function = TypeVar("Function", bound=Callable[..., Any])


def takes_options(function: Function) -> Function:
    """Spell out a front door's `**options` in its signature and docstring."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=annotation)
        for name, annotation in Options.__annotations__.items()
        if name not in signature.parameters
    ]
    cast(Any, function).__signature__ = signature.replace(parameters=own + shared)
    if function.__doc__ and SharedOptions.__doc__:
        documented = textwrap.dedent(SharedOptions.__doc__).strip()
        function.__doc__ = inspect.cleandoc(function.__doc__).replace("**options", documented)
    return function


def describe_unknown(name: str, known: Iterable[str] = ()) -> str:
    nearest = difflib.get_close_matches(name, [*DEFAULTS, *known], n=1)
    advice = f"Did you mean {nearest[0]!r}?" if nearest else f"The options are {', '.join(DEFAULTS)}."
    return f"Unknown option {name!r}. {_ADVICE.get(name, advice)}"


def complete(given: Mapping[str, Any], known: Iterable[str] = ()) -> Completed:
    """Check the options, and fill in the rest. `known` lists the front door's own keywords."""
    options = dict(given)
    for name in options.keys() - DEFAULTS.keys():
        raise TypeError(describe_unknown(name, known))
    for name, default in DEFAULTS.items():
        if name not in options or (options[name] is None and default is not FROM_PROBLEM):
            options[name] = default
    for name in ("gtol", "rtol", "max_time"):
        if options[name] is not None:
            options[name] = nonnegative(name, options[name])
    for name, least in _LEAST_COUNTS.items():
        if options[name] is not None:
            options[name] = int(min(nonnegative(name, options[name], least), 2.0**62))
    for name, choices in _CHOICES.items():
        if options[name] not in choices:
            raise ValueError(f"{name} must be one of {choices}, not {options[name]!r}.")
    if not isinstance(options["parameters"], Parameters):
        raise TypeError("parameters must be a Parameters object, such as Parameters.paper(2).")
    if options["callback"] is not None and not callable(options["callback"]):
        raise TypeError(f"callback must be callable, but is {type(options['callback']).__name__}.")
    if not isinstance(options["checkpoint"], str | os.PathLike | None):
        raise TypeError(f"checkpoint must be a file path, not {options['checkpoint']!r}.")
    if options["comm"] is not None and not hasattr(options["comm"], "Allreduce"):
        raise TypeError(
            f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {options['comm']!r}."
        )
    options["search_memory"] = None if given.get("max_memory") is None else options["max_memory"]
    return cast(Completed, options)
