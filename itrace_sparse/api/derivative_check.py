"""Taylor tests of a gradient and a Hessian along one random direction, and the way to those of a fit."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Vector, as_start
from ..constraints.forms import stated_by
from ..linalg.domain import Box, Domain
from ..linalg.space import VectorSpace
from ..linalg.threads import Team
from ..models.choice import model_for
from ..models.exact import Exact
from ..objectives.differences import SCHEMES
from ..objectives.oracle import Oracle
from ..objectives.problem import FunctionProblem
from ..status import EvaluationError
from .bounds import Form, domain_for
from .constraint_check import checkable, weighted_sum
from .residual_check import NEGLIGIBLE, STEPS, Entry, JacobianCheck, PatternCheck, Residuals, magnitudes_of

_SYMMETRIC = 1e-6
_INCONCLUSIVE = "could not be confirmed: differences never settle, so f is noisy, flat or not smooth at x"


@dataclass(frozen=True)
class _Verdict:
    ok: bool
    error: float
    words: str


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
    if jac is None and not (is_object or by_differences):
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
        first = _inside(point, _domain(bounds, "either", "sides", space))[0]
        is_fit = problem.gives_residuals(space.for_user(first))
    if is_fit:
        box = _domain(bounds, "sides", "either", space)
        report = _check_rows(
            problem.fun, None if by_differences else problem.jac, jac_sparsity, point, box, space
        )
    else:
        report = _check_objective(
            problem, point, box := domain_for(bounds, "either", space.shape, space), space
        )
    for constraint in checkable(stated_by(problem) if constraints is None else constraints):
        ok, words = _check_constraint(constraint, point, box, space)
        report = replace(
            report, ok=report.ok and ok, message=f"{report.message}\n{constraint.name}:\n{words}"
        )
    return report


@np.errstate(all="ignore")  # a probe may overflow
def _check_rows(
    fun: Any, jac: Any, sparsity: Any, point: Vector, box: Domain, space: VectorSpace
) -> DerivativeReport:
    residuals = Residuals(lambda y: fun(space.for_user(box.clip(y.ravel()))), *_inside(point, box), space)
    return _check_fit(residuals, jac, sparsity)


def _check_constraint(constraint: Any, point: Vector, box: Domain, space: VectorSpace) -> tuple[bool, str]:
    jac = constraint.jac if callable(constraint.jac) else None
    report = _check_rows(constraint.fun, jac, constraint.sparsity, point, box, space)
    ok, lines = report.ok, report.message.splitlines()
    if ok and jac and constraint.hess:
        rows = np.size(constraint.fun(space.for_user(_inside(point, box)[0])))
        report = _check_objective(weighted_sum(constraint, rows, space), point, box, space)
        ok, lines = report.ok, lines + [line for line in report.message.splitlines() if "The Hessian" in line]
    return ok, "\n".join(f"  {line}" for line in lines)


def _domain(bounds: Any, form: Form, otherwise: Form, space: VectorSpace) -> Domain:
    """`minimize` and `least_squares` read a plain sequence differently."""
    with suppress(TypeError, ValueError):
        return domain_for(bounds, form, space.shape, space)
    with suppress(TypeError, ValueError):
        return domain_for(bounds, otherwise, space.shape, space)
    return domain_for(bounds, form, space.shape, space)  # for its complaint


def _inside(point: Vector, box: Domain) -> tuple[Vector, Any]:
    """A point off the bounds, and how far each entry can move either way."""
    if not isinstance(box, Box):
        return point, math.inf
    point = box.off_bounds(point := box.clip(point), box.touching(point), 0.1)
    return point, np.minimum(point - box.lower, box.upper - point)


def _check_fit(residuals: Residuals, jac: Any, sparsity: Any) -> DerivativeReport:
    findings, transpose = [], None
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


def _check_objective(problem: Any, point: Vector, box: Domain, space: VectorSpace) -> DerivativeReport:
    model = model_for(problem, oracle := Oracle(problem, space, box))
    point, room = _inside(point, box)
    value = oracle.value(point)
    if value == math.inf or not np.isfinite(gradient := oracle.gradient(point)).all():
        culprit = "fun" if value == math.inf else "jac"
        raise ValueError(f"At x, {culprit} {oracle.failure or 'is not finite'}. Choose another point.")
    magnitudes = magnitudes_of(point, room)
    direction, other = (magnitudes * space.jitter(seed) / 2 for seed in (1, 2))

    verdicts, image = {}, None
    if isinstance(model, Exact):
        model.move_to(point, value, gradient)
        image, other_image = (model.product(v).copy() for v in (direction, other))
        symmetry = _judge_symmetry(direction, image, other, other_image, oracle.gradient_precision)

    @cache
    def differences(step: float) -> tuple[float, Vector]:
        """Central differences of f and of the gradient."""
        ends = []
        for end in (point + step * direction, point - step * direction):
            if (end_value := oracle.value(end)) == math.inf:
                return math.nan, np.full(point.size, math.nan)
            ends.append((end_value, gradient if image is None else oracle.gradient(end)))
        return (ends[0][0] - ends[1][0]) / (2 * step), (ends[0][1] - ends[1][1]) / (2 * step)

    # Tiny entries of x say nothing about the scale on which f varies, so longer steps get a second try.
    with np.errstate(all="ignore"):
        longer = min(1 / magnitudes.max(), np.nanmin(room / STEPS[0] / magnitudes, initial=math.inf))
    ladders = [STEPS, tuple(longer * step for step in STEPS)] if longer > 10 else [STEPS]
    slope, noise = float(gradient @ direction), oracle.value_precision * abs(value)
    verdicts["gradient"] = _taylor_test(lambda step: differences(step)[0], slope, noise, ladders)
    if image is not None:
        noise = oracle.gradient_precision * float(np.linalg.norm(gradient))
        verdicts["Hessian"] = _taylor_test(lambda step: differences(step)[1], image, noise, ladders)
        verdicts["Hessian's symmetry"] = symmetry
    return _report(verdicts)


def _taylor_test(
    difference: Callable[[float], Any], claimed: Any, noise: float, ladders: list[Any]
) -> _Verdict:
    """Against the right derivative, a central difference errs by O(step²) until rounding takes over."""
    norm, best, rough = np.linalg.norm, math.inf, None
    for steps in ladders:
        errors: list[Any] = []
        for step in steps:
            estimate = difference(step)
            size = float(max(norm(estimate), norm(claimed)))
            if not np.isfinite(estimate).all():
                errors.clear()
                continue
            errors.append(estimate - claimed)
            sizes = [float(norm(error)) for error in errors[-4:]]
            relative = sizes[-1] / size if size else 0.0
            best = min(best, relative)
            drowned = sizes[-1] <= 10 * noise / step
            if relative <= NEGLIGIBLE and (size or not noise):
                return _Verdict(True, relative, f"is right: it matches differences to {relative:.0e}")
            if drowned:
                if sizes[-1] <= 1e-3 * size:
                    rough = _Verdict(True, relative, f"is right to within rounding in f: {relative:.0e}")
                break
            steady = all(norm(errors[-1] - error) <= 0.1 * sizes[-1] for error in errors[-3:-1])
            if len(errors) >= 3 and steady:
                words = f"is WRONG: its error stays at {relative:.1e} as the step shrinks"
                return _Verdict(False, relative, words)
        if len(errors) and norm(claimed) <= 10 * noise / steps[0] and _vanishes(errors, noise / steps[0]):
            return _Verdict(True, 0.0, "is right: it vanishes here, and so do the differences")
    return rough or _Verdict(False, best, _INCONCLUSIVE)


def _vanishes(errors: list[Any], rounding: float) -> bool:
    sizes = [float(np.linalg.norm(error)) for error in errors]
    return min(sizes) <= max(1e-4 * sizes[0], 10 * rounding)


def _judge_symmetry(u: Vector, hu: Vector, v: Vector, hv: Vector, precision: float) -> _Verdict:
    scale = float(np.linalg.norm(u * hv) + np.linalg.norm(v * hu))
    error = abs(float(u @ hv - v @ hu)) / scale if scale else 0.0
    if error <= max(_SYMMETRIC, 100 * precision):
        return _Verdict(True, error, f"holds to {error:.0e}")
    return _Verdict(False, error, f"FAILS: u·Hv and v·Hu differ by {error:.1e}")


def _report(verdicts: dict[str, _Verdict]) -> DerivativeReport:
    lines = [f"The {name} {verdict.words}." for name, verdict in verdicts.items()]
    ok = all(verdict.ok for verdict in verdicts.values())
    if not verdicts["gradient"].ok:
        lines.append("Look for a missing term, factor or sign in jac, and tighten any solver inside f.")
    elif not ok:
        lines.append(
            "Look for a missing term or transpose in the Hessian. A Gauss-Newton Hessian is inexact by "
            "design, and safe to use if it is symmetric."
        )
    errors = [verdict.error for verdict in verdicts.values()]
    hessian, symmetry = errors[1:] or (None, None)
    return DerivativeReport(ok, errors[0], hessian, symmetry, "\n".join(lines))
