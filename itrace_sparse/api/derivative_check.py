"""The front door for tests of derivatives."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Vector, as_start
from ..constraints.forms import stated_by
from ..linalg.domain import Domain
from ..linalg.space import VectorSpace
from ..linalg.threads import Team
from ..objectives.differences import SCHEMES
from ..objectives.problem import FunctionProblem
from ..status import EvaluationError
from .bounds import Form, domain_for
from .checks.findings import Entry, Finding, inside
from .checks.jacobian import JacobianCheck
from .checks.objective import check_objective
from .checks.pattern import PatternCheck
from .checks.slopes import Residuals
from .constraint_check import checkable, weighted_sum


@dataclass(frozen=True)
class DerivativeReport:
    """The outcome of `check_derivatives`. Print it for the verdict in words.

    The errors are relative, and None for a test that did not apply.
    """

    ok: bool
    gradient_error: float
    hessian_error: float | None
    symmetry_error: float | None
    message: str
    entries: tuple[Entry, ...] = ()
    wrong_rows: int = 0

    def __str__(self) -> str:
        return self.message

    def __bool__(self) -> bool:
        return self.ok


class _Previewed(FunctionProblem):
    """Its first output tells residuals from f, and then serves as the first value."""

    _first: tuple[Vector, Any] | None = None

    def gives_residuals(self, x: Vector) -> bool:
        try:
            self._first = (x, self.fun(x.copy()))
        except EvaluationError:  # the test of f will report it
            return False
        return np.size(self._first[1]) != 1

    def fun(self, x: Vector) -> Any:
        first, self._first = self._first, None
        return first[1] if first and np.array_equal(first[0], x) else super().fun(x)


def check_derivatives(
    fun: Any, x: ArrayLike | None = None, jac: Any = None, hess: Any = None, hessp: Any = None, *,
    args: Any = (), bounds: Any = None, jac_sparsity: Any = None, constraints: Any = None,
) -> DerivativeReport:  # fmt: skip
    """Test a gradient and a Hessian against Taylor's theorem, and the Hessian for symmetry.

    It takes two products and at most 49 values and gradients, whatever the number of variables. The
    directions are seeded. Choose an x without special structure: at zero, many wrong terms vanish.

    If `fun` returns several numbers, they are residuals. Their Jacobian is then tested, or `jac_sparsity`,
    and some entries at fault are named, in a number of calls that grows with the logarithm of the size.

    Parameters
    ----------
    fun : callable or Problem
        A function as for `minimize`, or a problem object, whose `x0` is then the default `x`.
        Or residuals, as for `least_squares`.
    x, jac, hess, hessp, args
        As for `minimize`. Without a Hessian, only the gradient is tested. With residuals, `jac` returns
        an array, a sparse matrix or an operator.
    jac_sparsity : sparse matrix or array, optional
        As for `least_squares`. It is tested for entries that it lacks, at x and nearby.
    bounds : optional
        As for `solve`, and by default the problem's. x is moved inside, and no call leaves them.
    constraints : optional
        As for `solve`, and by default the problem's. The `jac`, `hess` and pattern of each are tested too,
        which shows in `ok` and `message`.

    Returns
    -------
    report
        Print it for the verdict in words. It has `ok`, `message`, and the relative `gradient_error`,
        `hessian_error` and `symmetry_error`, which are None for a test that did not apply.
        For residuals, the first is the Jacobian's error (for a pattern alone, the share of wrong rows), and
        the last that of an operator's `rmatvec`. `wrong_rows` counts the rows at fault, and `entries` holds a
        few named tuples (`row`, `column`, `claimed`, `measured`).

    Examples
    --------
    >>> report = check_derivatives(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 3 * x)
    >>> report.ok, round(report.gradient_error, 2)
    (False, 0.33)
    >>> print(check_derivatives(lambda x: x * x[0], [1.0, 2.0], jac_sparsity=[[1, 0], [0, 1]]))
    The pattern (jac_sparsity) LACKS entries in 1 of 2 rows.
      row 1, column 0: claimed 0, measured 2
    """
    if jac_sparsity is not None and not (hess is None and hessp is None and jac is not True):
        raise ValueError("jac_sparsity is for residuals, which take no hess, hessp or jac=True.")
    by_differences = jac_sparsity is not None and (jac is None or (isinstance(jac, str) and jac in SCHEMES))
    is_object = jac is None and hasattr(fun, "jac") and not by_differences
    if isinstance(jac, str | None) and not (is_object or by_differences):
        raise ValueError(
            "A gradient is required as jac. For residuals, pass their jac or their jac_sparsity."
        )
    # FunctionProblem insists on a jac. With a pattern alone, it is never called.
    problem = fun if is_object else _Previewed(fun, args, fun if by_differences else jac, hess, hessp)
    point = as_start(getattr(problem, "x0", None) if x is None else x, name="x")
    space = VectorSpace(point.size, Team(1))
    space.shape, point = point.shape, point.ravel()
    bounds = getattr(problem, "bounds", None) if bounds is None else bounds
    is_fit = jac_sparsity is not None
    if not is_fit and callable(jac) and hess is None and hessp is None:
        first = inside(point, _domain(bounds, "either", "sides", space))[0]
        is_fit = problem.gives_residuals(space.for_user(first))
    if is_fit:
        box = _domain(bounds, "sides", "either", space)
        report = _check_rows(
            problem.fun, None if by_differences else problem.jac, jac_sparsity, point, box, space
        )
    else:
        box = domain_for(bounds, "either", space.shape, space)
        report = _objective_report(check_objective(problem, point, box, space))
    for constraint in checkable(stated_by(problem) if constraints is None else constraints):
        ok, words = _check_constraint(constraint, point, box, space)
        report = replace(
            report, ok=report.ok and ok, message=f"{report.message}\n{constraint.name}:\n{words}"
        )
    return report


def _objective_report(findings: list[Finding]) -> DerivativeReport:
    ok, lines = all(finding.ok for finding in findings), [finding.words for finding in findings]
    if not findings[0].ok:
        lines.append("Look for a missing term, factor or sign in jac, and tighten any solver inside f.")
    elif not ok:
        lines.append(
            "Look for a missing term or transpose in the Hessian. A Gauss-Newton Hessian is inexact by "
            "design, and safe to use if it is symmetric."
        )
    hessian, symmetry = [finding.error for finding in findings[1:]] or (None, None)
    return DerivativeReport(ok, findings[0].error, hessian, symmetry, "\n".join(lines))


@np.errstate(all="ignore")  # a probe may overflow
def _check_rows(
    fun: Any, jac: Any, sparsity: Any, point: Vector, box: Domain, space: VectorSpace
) -> DerivativeReport:
    residuals, findings, transpose = Residuals(fun, point, box, space), [], None
    if jac is not None:
        check = JacobianCheck(residuals, jac)
        findings.append(check.judge())
        if transpose := check.transpose:
            findings.append(transpose)
    if sparsity is not None:
        findings.append(PatternCheck(residuals, sparsity).judge())
    return DerivativeReport(
        ok=all(finding.ok for finding in findings),
        gradient_error=findings[0].error,
        hessian_error=None,
        symmetry_error=transpose.error if transpose else None,
        message="\n".join(finding.words for finding in findings),
        entries=tuple(entry for finding in findings for entry in finding.entries),
        wrong_rows=int(np.count_nonzero(sum(finding.rows for finding in findings))),
    )


def _check_constraint(constraint: Any, point: Vector, box: Domain, space: VectorSpace) -> tuple[bool, str]:
    jac = constraint.jac if callable(constraint.jac) else None
    report = _check_rows(constraint.fun, jac, constraint.sparsity, point, box, space)
    ok, lines = report.ok, report.message.splitlines()
    if ok and jac and constraint.hess:
        rows = np.size(constraint.fun(space.for_user(inside(point, box)[0])))
        _, *curvature = check_objective(weighted_sum(constraint, rows, space), point, box, space)
        ok, lines = all(each.ok for each in curvature), lines + [each.words for each in curvature]
    return ok, "\n".join(f"  {line}" for line in lines)


def _domain(bounds: Any, form: Form, otherwise: Form, space: VectorSpace) -> Domain:
    """`minimize` and `least_squares` read a plain sequence differently."""
    with suppress(TypeError, ValueError):
        return domain_for(bounds, form, space.shape, space)
    with suppress(TypeError, ValueError):
        return domain_for(bounds, otherwise, space.shape, space)
    return domain_for(bounds, form, space.shape, space)  # for its complaint
