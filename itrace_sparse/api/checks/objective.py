"""Taylor tests of a gradient and a Hessian, along one random direction."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Domain
from ...linalg.space import VectorSpace
from ...models.choice import model_for
from ...models.exact import Exact
from ...objectives.oracle import Oracle
from .findings import NEGLIGIBLE, STEPS, Finding, asymmetry, inside, magnitudes_of

_INCONCLUSIVE = "could not be confirmed: differences never settle, so f is noisy, flat or not smooth at x"


def check_objective(problem: Any, point: Vector, box: Domain, space: VectorSpace) -> list[Finding]:
    """On the gradient; and if there is a Hessian, on that and on its symmetry."""
    model = model_for(problem, oracle := Oracle(problem, space, box))
    point, room = inside(point, box)
    value = oracle.value(point)
    if value == math.inf or not np.isfinite(gradient := oracle.gradient(point)).all():
        culprit = "fun" if value == math.inf else "jac"
        raise ValueError(f"At x, {culprit} {oracle.failure or 'is not finite'}. Choose another point.")
    magnitudes = magnitudes_of(point, room)
    direction, other = (magnitudes * space.jitter(seed) / 2 for seed in (1, 2))

    image = None
    if isinstance(model, Exact):
        model.move_to(point, value, gradient)
        image, other_image = (model.product(v).copy() for v in (direction, other))
        ok, error = asymmetry(direction * other_image, other * image, oracle.gradient_precision)
        words = f"holds to {error:.0e}" if ok else f"FAILS: u·Hv and v·Hu differ by {error:.1e}"
        symmetry = Finding(ok, error, words)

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
    findings = {"gradient": _taylor_test(lambda step: differences(step)[0], slope, noise, ladders)}
    if image is not None:
        noise = oracle.gradient_precision * float(np.linalg.norm(gradient))
        findings["Hessian"] = _taylor_test(lambda step: differences(step)[1], image, noise, ladders)
        findings["Hessian's symmetry"] = symmetry
    return [each._replace(words=f"The {name} {each.words}.") for name, each in findings.items()]


def _taylor_test(
    difference: Callable[[float], Any], claimed: Any, noise: float, ladders: list[Any]
) -> Finding:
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
                return Finding(True, relative, f"is right: it matches differences to {relative:.0e}")
            if drowned:
                if sizes[-1] <= 1e-3 * size:
                    rough = Finding(True, relative, f"is right to within rounding in f: {relative:.0e}")
                break
            steady = all(norm(errors[-1] - error) <= 0.1 * sizes[-1] for error in errors[-3:-1])
            if len(errors) >= 3 and steady:
                words = f"is WRONG: its error stays at {relative:.1e} as the step shrinks"
                return Finding(False, relative, words)
        if len(errors) and norm(claimed) <= 10 * noise / steps[0] and _vanishes(errors, noise / steps[0]):
            return Finding(True, 0.0, "is right: it vanishes here, and so do the differences")
    return rough or Finding(False, best, _INCONCLUSIVE)


def _vanishes(errors: list[Any], rounding: float) -> bool:
    sizes = [float(np.linalg.norm(error)) for error in errors]
    return min(sizes) <= max(1e-4 * sizes[0], 10 * rounding)
