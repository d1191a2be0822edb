"""Which source the arguments are."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .base import Source
from .fit import FitSource
from .hessian import GivenHessian, ProblemHessian

_FOR_A_MINIMISATION = (
    "For a minimisation, call covariance(hess(result.x), result) or covariance(problem, result). With only "
    "a gradient, the problem is types.SimpleNamespace(fun=fun, jac=jac)."
)


def source_for(source: Any, x: Any) -> Source:
    if isinstance(source, Mapping):
        if "cost" not in source:
            raise TypeError(f"Only the result of least_squares holds its curvature. {_FOR_A_MINIMISATION}")
        if x is not None:
            raise ValueError("A fit's result has its own x. Leave x out.")
        return FitSource(source)
    result, x = (x, x["x"]) if isinstance(x, Mapping) else ({}, x)
    if hasattr(source, "fun"):
        return ProblemHessian(source, x, result)
    if (
        source is None
        or isinstance(source, str)
        or not (hasattr(source, "shape") or np.iterable(source) or np.isscalar(source))
    ):
        raise TypeError(
            "source must be the result of least_squares, a Hessian as a matrix or an operator, or a problem "
            f"with fun and jac, but is {type(source).__name__}. {_FOR_A_MINIMISATION}"
        )
    return GivenHessian(source, x, result)
