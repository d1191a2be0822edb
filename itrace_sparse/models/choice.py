"""From a problem's `hess` to its model."""

from typing import Any

from scipy.optimize import HessianUpdateStrategy

from ..objectives.differences import SCHEMES
from ..objectives.oracle import Oracle
from ..objectives.reduced import ReducedProblem
from .base import Model
from .differences import Differences
from .exact import Exact
from .quasi_newton import QuasiNewton
from .reduced import Economical


def model_for(problem: Any, oracle: Oracle, may_economise: bool = False) -> Model:
    hess = getattr(problem, "hess", None)
    if callable(hess):
        economises = may_economise and isinstance(problem, ReducedProblem)
        return Economical(oracle, problem) if economises else Exact(oracle, hess)
    if isinstance(hess, HessianUpdateStrategy):
        return QuasiNewton(oracle, hess)
    if hess is None or (isinstance(hess, str) and hess in SCHEMES):
        return Differences(oracle, hess or "2-point")
    raise ValueError(f"hess must be a function, a HessianUpdateStrategy or one of {SCHEMES}, not {hess!r}.")
