"""The Hessian that the user gives, as a matrix or an operator."""

from collections.abc import Callable
from typing import Any

import scipy.sparse

from ..arrays import Vector
from ..linalg.operators import is_matrix
from ..objectives.oracle import Hessian, Oracle
from .base import Derivatives, Model


class Exact(Model):
    def __init__(self, oracle: Oracle, hess: Callable[[Vector], Any]) -> None:
        super().__init__(oracle)
        self._hess = hess
        self._explicit = self._sparse = False  # the last Hessian

    def _linearise(self) -> Hessian:
        return self.oracle.hessian(self._hess, self.x)

    def _product(self, u: Vector) -> Vector:
        operator, product = self._linearise()
        self._explicit, self._sparse = is_matrix(operator), scipy.sparse.issparse(operator)
        return product(u)

    def matrix(self) -> Any:
        return operator if is_matrix(operator := self.as_given()) else None

    def as_given(self) -> Any:
        return self._linearise().operator

    def derivatives(self) -> Derivatives:
        return Derivatives("hess", self._explicit, self._sparse, {})
