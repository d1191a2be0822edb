"""The curvature in a Hessian, given or a problem's."""

import contextlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ...arrays import EPS, Vector, precision_of, real_array
from ...linalg.operators import Adapter, Product, is_matrix
from ...models.differences import Differences
from ...models.exact import Exact
from ...objectives.differences import SCHEMES
from ...objectives.oracle import Oracle
from ...objectives.reduced import Economy, ReducedProblem
from ...uncertainty.entries import symmetric_entries
from ...uncertainty.hessians import hessian_spread
from ...uncertainty.spread import Spread
from .base import TOO_DENSE, Source, pressures_of


class _Hessian(Source):
    _product: Product
    _precision: float
    _given: Any  # a matrix, an operator or None

    def gauss_newton_product(self, v: Vector) -> Vector:
        return self._product(v)

    @cached_property
    def _matrix(self) -> Any:
        if is_matrix(self._given):
            return self._given
        matrix, self._precision = symmetric_entries(self._product, self.space.size, self._precision)
        if matrix is None:
            raise ValueError(TOO_DENSE.format("Hessian"))
        return matrix

    def _spread(self, held: Any) -> Spread:
        return hessian_spread(self._matrix, held, self._precision)

    def _pressures(self) -> tuple[Vector, float]:
        if self._gradient is None:
            return 1.0 * self.held, 0.0
        return pressures_of(self._gradient, np.sqrt(np.abs(self._matrix.diagonal()))), EPS**0.5

    def spread(self) -> Spread:
        if count := np.count_nonzero((spread := super().spread()).undetermined):
            self.doubts.append(
                f"The Hessian is singular, and so not positive definite: {count:,} of the unknowns are "
                "undetermined, and have infinite variances. Fix enough of them, or add a prior."
            )
        return spread


class GivenHessian(_Hessian):
    def __init__(self, hessian: Any, x: Any, result: Mapping[str, Any]) -> None:
        if not (hasattr(hessian, "matvec") or scipy.sparse.issparse(hessian)):
            hessian = np.atleast_2d(real_array(hessian, "The Hessian"))
        half = len(shape := tuple(hessian.shape)) // 2
        if shape[:half] != shape[half:]:
            raise ValueError(
                f"The Hessian has shape {shape}, but must be square. For a fit, pass its result."
            )
        super().__init__(np.zeros(shape[:half]) if x is None else x, result)
        adapter, self._precision = Adapter(self.space, "the Hessian"), precision_of(hessian)
        with self.space.together():
            self._given = adapter.normalise(hessian)
        self._product = adapter.product(self._given)
        if (gradient := result.get("grad", result.get("jac"))) is not None:
            self._gradient = np.ravel(gradient)


class ProblemHessian(_Hessian):
    def __init__(self, problem: Any, x: Any, result: Mapping[str, Any]) -> None:
        if x is None:
            raise ValueError("A problem needs the point x: pass the result of its solve, or result.x.")
        super().__init__(x, result, problem)
        self._problem = problem
        oracle, hess = Oracle(problem, self.space, self._domain), getattr(problem, "hess", None)
        # A quasi-Newton matrix is no Hessian, so differences take its place.
        scheme = hess if isinstance(hess, str) and hess in SCHEMES else "3-point"
        model = Exact(oracle, hess) if callable(hess) else Differences(oracle, scheme)
        with self._agreeing():
            if (evaluated := oracle.value_and_gradient(self._x)) is None:
                raise ValueError("The problem's value or gradient is not finite at x. Pass a minimiser.")
            model.move_to(self._x, *evaluated)
            self._given = model.as_given()
        self._gradient, self._product = evaluated[1], model.product
        self._precision = oracle.gradient_precision if callable(hess) else model.precision

    def _agreeing(self) -> contextlib.AbstractContextManager[None]:
        reduced = isinstance(self._problem, ReducedProblem)
        return self._problem._agreeing(self.space.everywhere) if reduced else contextlib.nullcontext()

    def gauss_newton_product(self, v: Vector) -> Vector:
        if not isinstance(self._problem, ReducedProblem):
            return self._product(v)
        with self._problem._economising(Economy(gauss_newton=True)):
            return self._product(v)
