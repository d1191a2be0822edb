"""From a problem's `hess` to its model."""

from typing import Any

from scipy.optimize import HessianUpdateStrategy

from ..objectives.differences import SCHEMES
from ..objectives.oracle import Oracle
from ..objectives.reduced import ReducedProblem
from .base import Model
from .differences import Differences
from .exact import Exact
from .limited_memory import LimitedMemory
from .quasi_newton import QuasiNewton
from .reduced import Economical

# Iterations that are kept for Newton's steps, which need far fewer: so many, or half of those allowed.
_NEWTON_STEPS = 100


def model_for(
    problem: Any, oracle: Oracle, max_memory: int = 0, iterations: int = 0, may_choose: bool = False
) -> Model:
    """`iterations` is the most that are allowed, or zero where a Newton method has been asked for."""
    hess = getattr(problem, "hess", None)
    if callable(hess):
        economises = may_choose and isinstance(problem, ReducedProblem)
        return Economical(oracle, problem) if economises else Exact(oracle, hess)
    if isinstance(hess, HessianUpdateStrategy):
        return QuasiNewton(oracle, hess)
    if isinstance(hess, str) and hess == "lbfgs":
        return LimitedMemory(oracle, max_memory, None)
    if hess is None and iterations > _NEWTON_STEPS:
        return LimitedMemory(oracle, max_memory, min(iterations - _NEWTON_STEPS, (iterations + 1) // 2))
    if hess is None or (isinstance(hess, str) and hess in SCHEMES):
        return Differences(oracle, hess or "2-point")
    raise ValueError(
        f"hess must be a function, a HessianUpdateStrategy or one of {(*SCHEMES, 'lbfgs')}, not {hess!r}."
    )
