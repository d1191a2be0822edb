"""I-TRACE: matrix-free trust-region minimisation for millions of variables.

The names in `__all__` are the public interface. The submodules are not part of it.
"""

from .api.derivative_check import check_derivatives
from .api.fitting import least_squares
from .api.minimization import itrace, minimize, solve
from .api.uncertainty import covariance
from .linalg.metric import Metric
from .methods.parameters import Parameters
from .objectives.losses import Loss
from .objectives.problem import Problem
from .objectives.reduced import ReducedProblem
from .preconditioners.descriptions import AMG, Cholesky
from .status import EvaluationError, Status
from .uncertainty.public import Covariance

__version__ = "0.1.0"

__all__ = [
    "AMG",
    "Cholesky",
    "Covariance",
    "EvaluationError",
    "Loss",
    "Metric",
    "Parameters",
    "Problem",
    "ReducedProblem",
    "Status",
    "check_derivatives",
    "covariance",
    "itrace",
    "least_squares",
    "minimize",
    "solve",
]
