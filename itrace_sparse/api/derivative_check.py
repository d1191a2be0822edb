"""Taylor tests of a gradient and a Hessian along one random direction."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Vector, as_start
from ..linalg.domain import Box
from ..linalg.space import VectorSpace
from ..linalg.threads import Team
from ..models.choice import model_for
from ..models.exact import Exact
from ..objectives.oracle import Oracle
from ..objectives.problem import FunctionProblem
from .bounds import domain_for

_STEPS = tuple(0.05 / 5**k for k in range(12))
_SYMMETRIC = 1e-6
# An error that stays put as the step shrinks is in the derivative, unless it is smaller than this.
_NEGLIGIBLE = 1e-6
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

    def __str__(self) -> str:
        return self.message

    def __bool__(self) -> bool:
        return self.ok


def check_derivatives(
    fun: Any, x: ArrayLike | None = None, jac: Any = None, hess: Any = None, hessp: Any = None, *,
    args: Any = (), bounds: Any = None,
) -> DerivativeReport:  # fmt: skip
    """Test a gradient and a Hessian against Taylor's theorem, and the Hessian for symmetry.

    It takes two products and at most 49 values and gradients, whatever the number of variables. The
    directions are seeded. Choose an x without special structure: at zero, many wrong terms vanish.

    Parameters
    ----------
    fun : callable or Problem
        A function as for `minimize`, or a problem object, whose `x0` is then the default `x`.
    x, jac, hess, hessp, args
        As for `minimize`. Without a Hessian, only the gradient is tested.
    bounds : optional
        As for `solve`, and by default the problem's. x is moved inside, and no call leaves them.

    Returns
    -------
    report
        Print it for the verdict in words. It has `ok`, `message`, and the relative `gradient_error`,
        `hessian_error` and `symmetry_error`, which are None for a test that did not apply.

    Examples
    --------
    >>> report = check_derivatives(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 3 * x)
    >>> report.ok, round(report.gradient_error, 2)
    (False, 0.33)
    """
    problem = fun if jac is None and hasattr(fun, "jac") else FunctionProblem(fun, args, jac, hess, hessp)
    point = as_start(getattr(problem, "x0", None) if x is None else x, name="x")
    space = VectorSpace(point.size, Team(1))
    space.shape, point = point.shape, point.ravel()
    box = domain_for(
        getattr(problem, "bounds", None) if bounds is None else bounds, "either", space.shape, space
    )
    model = model_for(problem, oracle := Oracle(problem, space, box))
    room: Any = math.inf
    if isinstance(box, Box):
        point = box.off_bounds(point := box.clip(point), box.touching(point), 0.1)
        room = np.minimum(point - box.lower, box.upper - point)
    value = oracle.value(point)
    if value == math.inf or not np.isfinite(gradient := oracle.gradient(point)).all():
        culprit = "fun" if value == math.inf else "jac"
        raise ValueError(f"At x, {culprit} {oracle.failure or 'is not finite'}. Choose another point.")
    magnitudes = np.maximum(np.abs(point), 1e-3 * np.abs(point).max()) if point.any() else np.ones(point.size)
    magnitudes = np.minimum(magnitudes, room / _STEPS[0])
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
        longer = min(1 / magnitudes.max(), np.nanmin(room / _STEPS[0] / magnitudes, initial=math.inf))
    ladders = [_STEPS, tuple(longer * step for step in _STEPS)] if longer > 10 else [_STEPS]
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
            if relative <= _NEGLIGIBLE and (size or not noise):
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
