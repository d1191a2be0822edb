"""I-TRACE: matrix-free trust-region minimisation for millions of variables.

The names in `__all__` are the public interface. The submodules are not part of it.
"""

from .api import itrace, minimize, solve
from .derivative_check import check_derivatives
from .fitting.api import least_squares
from .linalg.amg import AMG
from .linalg.metric import Metric
from .parameters import Parameters
from .problem import Problem
from .reduced import ReducedProblem
from .status import EvaluationError, Status

__version__ = "0.1.0"

__all__ = [
    "AMG",
    "EvaluationError",
    "Metric",
    "Parameters",
    "Problem",
    "ReducedProblem",
    "Status",
    "check_derivatives",
    "itrace",
    "least_squares",
    "minimize",
    "solve",
]
