"""The oracle of a function that comes without a gradient."""

import math
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Domain
from ..linalg.space import VectorSpace
from ..linalg.stopwatch import Task, timed
from .differences import DifferenceJacobian
from .found_pattern import FEWEST_UNKNOWNS
from .oracle import Oracle
from .problem import FunctionProblem


def oracle_for(problem: Any, space: VectorSpace, domain: Domain) -> Oracle:
    differenced = isinstance(problem, FunctionProblem) and problem.scheme is not None
    return (Differenced if differenced else Oracle)(problem, space, domain)


class Differenced(Oracle):
    """Its differences are central whatever the scheme, since curvature is then a difference of these."""

    exact_gradient = False

    def __init__(self, problem: FunctionProblem, space: VectorSpace, domain: Domain) -> None:
        if space.distributed:
            raise ValueError("With comm, the gradient cannot be made from differences. Pass a jac.")
        super().__init__(problem, space, domain)
        self._differences: DifferenceJacobian | None = None
        self._latest = math.nan

    def value(self, x: Vector, remote: bool = False) -> float:
        self._latest = super().value(x, remote)
        return self._latest

    @timed(Task.JAC)
    def gradient(self, x: Vector) -> Vector:
        if self._differences is None:  # steps that do not depend on the start suit a resumed run too
            pattern = np.ones((1, x.size)) if x.size > FEWEST_UNKNOWNS else None  # which spares a search
            self._differences = DifferenceJacobian(
                "3-point", pattern, None, np.ones(x.size), self.domain, is_fit=False
            )

        def nearby(point: Vector) -> Vector | None:
            return np.array([value]) if (value := Oracle.value(self, point)) < math.inf else None

        self.njev += 1
        self.gradient_precision = self.value_precision ** (2 / 3)
        here = np.array([self._latest])
        estimate = self._differences(nearby, self.domain.clip(x), here, self.value_precision, None)
        return np.ones(1) @ estimate.matrix
