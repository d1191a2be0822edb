"""The front door for least squares."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..arrays import nonnegative
from ..objectives.differences import SCHEMES, DifferenceJacobian
from ..objectives.jacobian_sources import is_constant
from ..objectives.losses import Loss, as_losses
from ..objectives.misfit import Cost
from ..objectives.residuals import ResidualProblem
from ..run.driver import Run
from ..run.options import KeywordOptions, complete, takes_options
from .assembly import fitting_parts, space_and_start
from .constrained import constraints_of, with_constraints

_SCIPY_METHODS = ("trf", "dogbox", "lm")
_OWN_KEYWORDS = ("args", "kwargs", "jac_sparsity", "x_scale", "loss", "f_scale", "ftol", "xtol", "max_nfev")


@takes_options
def least_squares(
    fun: Callable[..., Any], x0: ArrayLike, jac: Any = "2-point", bounds: Any = None,
    method: str = "itrace", ftol: float | None = None, xtol: float | None = None, gtol: float | None = None,
    x_scale: ArrayLike | str | None = "jac",
    loss: str | Callable[..., Any] | Loss | Sequence[Loss] = "linear", f_scale: float = 1.0,
    diff_step: ArrayLike | None = None, tr_solver: str | None = None, tr_options: Any = None,
    jac_sparsity: Any = None, max_nfev: int | None = None, verbose: bool | int = False, args: Any = (),
    kwargs: Mapping[str, Any] | None = None, callback: Callable[..., Any] | None = None, workers: Any = None,
    *, constraints: Any = (), residual_hessian: Callable[..., Any] | str | None = None,
    **options: Unpack[KeywordOptions],
) -> OptimizeResult:  # fmt: skip
    """Minimise ½ Σ ρ(rᵢ(x)²), with the arguments of `scipy.optimize.least_squares`.

    Test `success`: unlike scipy's, `status` is 0 for a success. docs/least-squares.md lists the other
    differences, and `itrace_sparse.compat.least_squares` keeps scipy's conventions.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)``, the vector of residuals. It may raise `EvaluationError`.
    x0 : array_like
        The starting point. It is not changed.
    jac : callable, "2-point", "3-point", "cs", a matrix or an operator
        ``jac(x, *args, **kwargs)``: a sparse or dense array, or an operator with `matvec` and `rmatvec`.
        One of those in place of the function says that the residuals are linear.
    args, kwargs
        Passed on to `fun`, `jac` and `residual_hessian`.
    jac_sparsity : sparse matrix or array, optional
        Where a difference Jacobian can be nonzero. Columns that share no row then share a call of `fun`.
    x_scale : "jac" or array_like
        The scale of each variable; by default, from the Jacobian's columns. `metric` overrides it.
    loss : str, callable, `Loss` or a list of `Loss`
        ρ, of each squared residual: a `kind` of `Loss`. A `Loss` can also take blocks, or only some rows.
    f_scale : float
        The residual at which a robust loss begins to discount.
    ftol, xtol : float, optional
        Stop when a step changes the cost, or x, by less than this share. Here `gtol` and `rtol` apply
        to the gradient's largest entry. Only the tolerances that you give are used.
    max_nfev : int, optional
        The most calls of `fun`, not counting those for differences, which `maxfev` includes.
    diff_step : array_like, optional
        The relative step of a difference Jacobian. Zero stands for the default.
    tr_solver, tr_options, workers
        Without effect.
    residual_hessian : callable or "2-point", optional
        Adds the second-order term to the Gauss-Newton Hessian, for problems with large residuals.
        ``residual_hessian(x, w, *args, **kwargs)`` returns Σ wᵢ ∇²rᵢ(x) as a matrix or an operator.
    **options

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `solve`, but with the residuals in `fun` and the Jacobian in `jac`, beside `cost`, `grad`
        and `weights`, which has ρ′ for each residual.

    Examples
    --------
    >>> least_squares(lambda x: [x[0] - 30, x[0] ** 2 - 900], [1.0]).x.round(8)
    array([30.])
    """
    given = {**options, "bounds": bounds, "gtol": gtol, "verbose": verbose, "callback": callback}
    given["constraints"] = constraints
    completed = complete(given | {"method": "itrace" if method in _SCIPY_METHODS else method}, _OWN_KEYWORDS)
    if completed["comm"] is not None and isinstance(jac, str):
        raise ValueError(
            "With comm, the Jacobian cannot be made from differences. Pass a jac that returns an operator "
            "from this rank's unknowns to its residuals, with matvec and rmatvec."
        )
    limits = {
        name: None if value is None else nonnegative(name, value, least)
        for name, value, least in (("ftol", ftol, 0), ("xtol", xtol, 0), ("max_nfev", max_nfev, 1))
    }
    space, domain, start = space_and_start(x0, completed, "sides")

    def bind(function: Any, name: str, words: tuple[str | None, ...] = ()) -> Any:
        if callable(function):
            return lambda *leading: function(*leading, *args, **(kwargs or {}))
        if not (isinstance(function, str | None) and function in words):
            alternatives = f" or one of {words}" if words else ""
            raise TypeError(f"{name} must be a function{alternatives}, not {function!r}.")
        return function

    jacobian = jac if is_constant(jac) else bind(jac, "jac", SCHEMES)
    if isinstance(jacobian, str):
        jacobian = DifferenceJacobian(jacobian, jac_sparsity, diff_step, start, domain)
    curvature = bind(residual_hessian, "residual_hessian", (None, "2-point"))
    if completed["second_order"] and not is_constant(jac):
        curvature = curvature or "2-point"  # the Gauss-Newton Hessian has no negative curvature to find
    problem = ResidualProblem(bind(fun, "fun"), jacobian, Cost(as_losses(loss, f_scale)), space, domain)
    parts = with_constraints(
        constraints_of(None, completed, space),
        lambda options: fitting_parts(problem, curvature, start, options, x_scale, limits),
        None, start, completed, limits,
    )  # fmt: skip
    return Run(parts, start, completed).finish()
