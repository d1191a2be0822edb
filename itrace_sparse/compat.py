"""Drop-ins for scipy's functions, where the library's own keep other conventions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from .api import fitting
from .arrays import EPS
from .objectives.differences import SCHEMES
from .objectives.losses import as_losses
from .objectives.misfit import Cost, RobustMisfit
from .status import Status

__all__ = ["least_squares"]

_USUAL = 1e-8  # scipy's default for each tolerance
_LSMR_OPTIONS = {"damp", "atol", "btol", "conlim", "maxiter", "show", "x0", "regularize"}
_BUDGETS = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.MAX_PRODUCTS, Status.MAX_TIME)


def least_squares(
    fun: Callable[..., Any], x0: ArrayLike, jac: Callable[..., Any] | str = "2-point",
    bounds: Any = (-np.inf, np.inf), method: str = "trf", ftol: float | None = _USUAL,
    xtol: float | None = _USUAL, gtol: float | None = _USUAL, x_scale: ArrayLike | str | None = None,
    loss: str | Callable[..., Any] = "linear", f_scale: float = 1.0, diff_step: ArrayLike | None = None,
    tr_solver: str | None = None, tr_options: Any = None, jac_sparsity: Any = None,
    max_nfev: int | None = None, verbose: int = 0, args: Any = (), kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None, workers: Any = None, **options: Any,
) -> OptimizeResult:  # fmt: skip
    """`itrace_sparse.least_squares` with scipy's `status`, `nfev`, `jac` and exception types.

    A tolerance at scipy's default gives way to one that you change, or else to the library's own stopping
    test. But if you only turn some off, with None or zero, the others are used.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `status` is positive for a success: 1, 2 or 3 for `gtol`, `ftol` or `xtol`, and 2 for the library's
        test. It is 0 if a budget is spent, −2 if the callback stopped the run, and −1 for any other
        failure, which `message` explains. `nfev` counts the start and the steps tried, not the calls for
        differences or for the verdict.

    Examples
    --------
    >>> least_squares(lambda x: x - 3, [0.0], "2-point", (0, 2)).status > 0
    True
    """
    tolerances = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    if not any(value is not None and value >= EPS for value in tolerances.values()):
        raise ValueError(f"At least one of ftol, xtol and gtol must be above the machine epsilon, {EPS:.2e}.")
    if not (callable(jac) or (isinstance(jac, str) and jac in SCHEMES)):
        raise ValueError(f"jac must be a function or one of {SCHEMES}, not {jac!r}.")
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f"tr_solver must be None, 'exact' or 'lsmr', not {tr_solver!r}.")
    if unknown := set(tr_options or ()) - _LSMR_OPTIONS:
        raise TypeError(f"tr_options has unknown keys: {sorted(unknown)}. It can be left out.")
    if np.iscomplexobj(x0):
        raise ValueError("x0 is complex, but must be real. Give real and imaginary parts apart.")
    if (x_scale is not None and not np.isrealobj(x_scale)) or (isinstance(x_scale, str) and x_scale != "jac"):
        raise ValueError("x_scale must be 'jac', or positive and finite.")
    result = fitting.least_squares(
        fun, x0, _as_matrix(jac) if callable(jac) else jac, bounds, method,
        x_scale=x_scale, loss=loss, f_scale=f_scale,
        diff_step=None if diff_step is None else np.abs(diff_step),
        jac_sparsity=jac_sparsity, max_nfev=max_nfev, verbose=verbose, args=args, kwargs=kwargs,
        callback=callback, **_chosen(tolerances), **options,
    )  # fmt: skip
    if result.status is Status.NOT_FINITE:
        raise ValueError(result.message)
    if (
        isinstance(misfit := Cost(as_losses(loss, f_scale))(result.fun), RobustMisfit)
        and result.jac is not None
    ):
        scales = np.sqrt(np.maximum(misfit.exact_weights().diagonal, EPS))
        result.update(jac=_scale_rows(result.jac, scales), _jac_scales=scales)  # `covariance` undoes them
    tries = 1 + result.nit + int(result.history["contractions"].sum() + result.history["expansions"].sum())
    spent = max_nfev is not None and "max_nfev" in result.message
    result.update(status=_status(result), nfev=max_nfev if spent else tries)
    return result


def _chosen(tolerances: Mapping[str, float | None]) -> dict[str, Any]:
    """To turn some off is to choose the others, though they have their default values."""
    active = {name: value for name, value in tolerances.items() if value is not None and not value <= 0}
    changed = {name: value for name, value in active.items() if value != _USUAL}
    return changed if changed or len(active) == len(tolerances) else active


def _as_matrix(jac: Callable[..., Any]) -> Callable[..., Any]:
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if getattr(matrix := jac(*arguments, **keywords), "ndim", 2) > 2:
            raise ValueError(f"jac must return a matrix, but its output has shape {matrix.shape}.")
        return matrix

    return checked


def _status(result: OptimizeResult) -> int:
    if result.success:
        return 3 if "xtol" in result.message else 1 if "gradient meets" in result.message else 2
    return 0 if result.status in _BUDGETS else -2 if result.status is Status.CALLBACK_STOP else -1


def _scale_rows(jacobian: Any, scales: Any) -> Any:
    rows = scipy.sparse.diags_array(scales)
    return (
        aslinearoperator(rows) @ aslinearoperator(jacobian)
        if hasattr(jacobian, "matvec")
        else rows @ jacobian
    )
