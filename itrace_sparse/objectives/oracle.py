"""Every call to the user's problem: counted, budgeted, shielded and checked."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector, as_scalar, precision_of
from ..linalg.domain import Domain
from ..linalg.operators import Adapter, Product, is_matrix
from ..linalg.space import VectorSpace
from ..linalg.stopwatch import Task, timed
from ..state import Saved, State
from ..status import EvaluationError, Status, Stop

LAST_VALUES = 3  # with which a step is tried that a budget has cut short


class Budget(NamedTuple):
    values: float = math.inf
    products: float = math.inf
    deadline: float = math.inf  # on the clock of time.perf_counter
    values_option: str = "maxfev"


class Hessian(NamedTuple):
    operator: Any  # a CSR array, a dense one, or an object with `matvec`
    product: Product


class Oracle(Saved):
    """User code gets arrays of its own, inside the box, and nothing that it returns is kept or changed."""

    SAVED: ClassVar = {"nfev": "nfev", "njev": "njev", "nhev": "nhev", "pole": "pole"}
    least_value = -math.inf
    exact_gradient = True  # if not, it is a difference of values
    is_quadratic = False  # and convex, with a gradient that has been checked

    @property
    def is_provisional(self) -> bool:
        """Whether f is only a stage on the way to the user's."""
        return False

    def __init__(self, problem: Any, space: VectorSpace, domain: Domain) -> None:
        for name in ("fun", "jac"):
            if not callable(getattr(problem, name, None)):
                raise TypeError(
                    f"A problem needs the methods fun and jac, but {type(problem).__name__} has no "
                    f"{name}. For plain functions, use minimize."
                )
        self.space, self.domain = space, domain
        self._budget = Budget()
        self._on_product: Callable[[int], None] | None = None
        self.nfev = self.njev = self.nhev = 0
        self.value_precision = self.gradient_precision = EPS
        self.failure = ""  # what the last EvaluationError said
        self.pole: Vector | None = None  # the last point at which f was −inf
        self._problem = problem
        self._adapter = Adapter(space, "the Hessian")
        self._hessian: Hessian | None = None

    def limit(self, budget: Budget) -> None:
        self._budget = budget

    def watch_products(self, listener: Callable[[int], None]) -> None:
        self._on_product = listener

    def counts(self) -> dict[str, int]:
        return {"nfev": self.nfev, "njev": self.njev, "nhev": self.nhev}

    def describe(self, state: State, final: bool) -> dict[str, Any]:
        """The objective's entries in a result."""
        return {"fun": state.value, "jac": self.space.for_user(state.gradient)}

    def measures(self, state: State) -> dict[str, float]:
        """The objective's entries in a row of the history."""
        return {"fun": state.value}

    def forget_hessian(self) -> None:
        """Other user code has been called elsewhere, and an operator may share its state."""
        if self._hessian is not None and not is_matrix(self._hessian.operator):
            self._hessian = None

    def accept(self) -> None:
        """The point of the last gradient has become the iterate."""
        self._hessian = None

    def next_stage(self, iteration: int, ended: bool) -> tuple[float, Vector] | None:
        """For an f that is approached in stages: if one is over, the next one's value and gradient."""
        return None

    def is_saturated(self) -> bool:
        """Whether every term of f has reached a level at which it no longer depends on x."""
        return False

    def has_lost_a_variable(self) -> bool:
        """Whether the model at the latest gradient has ceased to depend on some variable."""
        return False

    def _call(
        self, function: Callable[[Any], Any], x: Any, convert: Callable[[Any], Any], remote: bool = False
    ) -> Any:
        """The converted output, or None after a failed evaluation."""
        try:
            return convert(function(self.space.for_user(x)))
        except EvaluationError as error:
            self.failure = f"raised {error!r}"
        except Exception as error:
            if not (remote and isinstance(error, ArithmeticError)):
                self.space.interrupt(error)
        return None

    def _check_clock(self) -> None:
        if time.perf_counter() > self._budget.deadline:
            self.space.interrupt(Stop(Status.MAX_TIME))

    @timed(Task.FUN)
    def value(self, x: Vector, remote: bool = False) -> float:
        """f(x), or +inf where it is not finite or cannot be evaluated, or at a `remote` point overflows."""
        self.keep_values(0)
        self._check_clock()
        self._hessian = None  # a problem with state is about to move
        self.nfev += 1
        self.failure = ""
        value = self._call(self._problem.fun, x := self.domain.clip(x), self._convert_value, remote)
        value = self._agree_on(math.inf if value is None or math.isnan(value) else value)
        if value == -math.inf:
            self.pole = x
        return value if math.isfinite(value) else math.inf

    def _agree_on(self, value: float) -> float:
        return self.space.maximum(value)

    def _convert_value(self, output: Any) -> float:
        self.value_precision = max(self.value_precision, precision_of(output))
        return as_scalar(output, "The value of fun")

    @timed(Task.JAC)
    def gradient(self, x: Vector) -> Vector:
        """The gradient at the point of the last value. It holds NaN where it cannot be evaluated."""
        self.njev += 1
        gradient = self._call(self._problem.jac, x := self.domain.clip(x), self._convert_gradient)
        self.gradient_precision = self.space.maximum(self.gradient_precision)
        self.value_precision = self.space.maximum(self.value_precision)
        return np.full(self.space.size, math.nan) if gradient is None else self._admit(x, gradient)

    def _admit(self, x: Vector, gradient: Vector) -> Vector:
        return self.domain.walled(x, gradient)

    def _convert_gradient(self, output: Any) -> Vector:
        self.gradient_precision = max(self.gradient_precision, precision_of(output))
        return self.space.from_user(output, "The gradient (jac)").copy()

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector] | None:
        """Both, in the promised call order, or None if either fails."""
        if (value := self.value(x)) == math.inf:
            return None
        gradient = self.gradient(x)
        return (value, gradient) if math.isfinite(self.space.norm(gradient)) else None

    def complex_gradient(self, x: Any) -> Vector:
        """The imaginary part of the gradient at a complex point."""

        def imaginary_part(output: Any) -> Vector:
            if not np.iscomplexobj(output):
                raise TypeError("hess='cs' needs a jac that keeps complex input complex. Use hess='3-point'.")
            return self._convert_gradient(np.imag(output))

        self.njev += 1
        part = self._call(self._problem.jac, x, imaginary_part)
        return np.full(self.space.size, math.nan) if part is None else part

    def hessian(self, hess: Callable[[Vector], Any], x: Vector) -> Hessian:
        """At the iterate. It is asked for again once `fun` has been called anywhere."""
        if self._hessian is None:
            self._hessian = self._call_hess(hess, x)
        return self._hessian

    @timed(Task.HESS)
    def _call_hess(self, hess: Callable[[Vector], Any], x: Vector) -> Hessian:
        operator = self._call(hess, x, self._adapter.normalise)
        if not self.space.everywhere(operator is not None):
            raise Stop(Status.BAD_HESSIAN, f"could not be evaluated: hess {self.failure or 'failed'}")
        if self.domain.bounded and is_matrix(operator):
            operator = _finite_in_rows(operator, self.domain.touching(x))
        return Hessian(operator, self._adapter.product(operator))

    @contextmanager
    def overtime(self) -> Iterator[None]:
        budget = self._budget
        self._budget, self.space.team.deadline = budget._replace(deadline=math.inf), math.inf
        try:
            yield
        finally:
            self._budget, self.space.team.deadline = budget, budget.deadline

    def keep_values(self, count: int) -> None:
        """End the run now, if no more than so many are left."""
        if self.nfev + count >= self._budget.values:
            raise Stop(Status.MAX_EVALUATIONS, self._budget.values_option)

    def counted_product(self, product: Product, u: Vector, count: int = 1) -> Vector:
        """u may be a block of so many vectors."""
        if self.nhev + count > self._budget.products:
            raise Stop(Status.MAX_PRODUCTS)
        self._check_clock()
        if self._on_product is not None:
            self._on_product(self.nhev)
        image = product(u)
        self.nhev += count
        return image


def _finite_in_rows(matrix: Any, rows: Any) -> Any:
    """The matrix, or a copy with zero for what is not finite in these rows and columns."""
    if not scipy.sparse.issparse(matrix):
        bad = ~np.isfinite(matrix)
        return np.where(bad & (rows | rows[:, np.newaxis]), 0.0, matrix) if bad.any() else matrix
    if (bad := ~np.isfinite(matrix.data)).any():
        matrix = matrix.copy()
        matrix.data[bad & (rows[matrix.indices] | np.repeat(rows, np.diff(matrix.indptr)))] = 0.0
    return matrix
