"""Every call to the user's problem: counted, budgeted, shielded and checked."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector, as_scalar, precision_of
from ..linalg.operators import Adapter, Product, is_matrix
from ..linalg.space import VectorSpace
from ..linalg.stopwatch import Task, timed
from ..state import Snapshot, State
from ..status import EvaluationError, Status, Stop
from .approximations import Differences, approximation_for


class Budget(NamedTuple):
    values: float = math.inf
    products: float = math.inf
    deadline: float = math.inf  # on the clock of time.perf_counter
    values_option: str = "maxfev"


class Derivatives(NamedTuple):
    """What the user has supplied, as far as the summary's hints depend on it."""

    source: str  # the function that could return a matrix
    explicit: bool  # whether it has
    sparse: bool
    differenced: dict[Task, str]  # and the arguments that would replace the differences


class Oracle:
    """User code gets arrays of its own, inside the box, and nothing that it returns is kept or changed."""

    least_value = -math.inf
    exact_gradient, is_sum_of_squares = True, False

    def __init__(self, problem: Any, space: VectorSpace) -> None:
        for name in ("fun", "jac"):
            if not callable(getattr(problem, name, None)):
                raise TypeError(
                    f"A problem needs the methods fun, jac and hess, but {type(problem).__name__} has no "
                    f"{name}. For plain functions, use minimize."
                )
        self.space = space
        self._budget = Budget()
        self._on_product: Callable[[int], None] | None = None
        self.nfev = self.njev = self.nhev = 0
        self.value_precision = self.gradient_precision = EPS
        self.failure = ""  # what the last EvaluationError said
        self._problem = problem
        hess = getattr(problem, "hess", None)
        self.approximation = None if callable(hess) else approximation_for(hess, space)
        self.symmetric = self.approximation is None or self.approximation.symmetric
        self._adapter = Adapter(space, "the Hessian")
        self._hessian: Any = None
        self._product: Product | None = None
        self._explicit = self._sparse = False  # the last Hessian

    @property
    def product_precision(self) -> float:
        return 10 * EPS if self.symmetric else self.gradient_precision**0.5

    def limit(self, budget: Budget) -> None:
        self._budget = budget

    def watch_products(self, listener: Callable[[int], None]) -> None:
        self._on_product = listener

    def counts(self) -> dict[str, int]:
        return {"nfev": self.nfev, "njev": self.njev, "nhev": self.nhev}

    def snapshot(self) -> Snapshot:
        memory = self.approximation.snapshot() if self.approximation else {}
        return {"counts": self.counts(), "derivatives": memory}

    def recall(self, saved: Snapshot) -> None:
        """Take up what the derivatives depend on, before the saved point is evaluated."""
        if self.approximation:
            self.approximation.recall(saved.get("derivatives", {}))

    def restore(self, saved: Snapshot) -> None:
        self.nfev, self.njev, self.nhev = (saved["counts"][name] for name in ("nfev", "njev", "nhev"))

    def describe(self, state: State, final: bool) -> dict[str, Any]:
        """The objective's entries in a result."""
        return {"fun": state.value, "jac": self.space.for_user(state.gradient)}

    def derivatives(self) -> Derivatives:
        differenced = {Task.PRODUCTS: "hess or hessp"} if isinstance(self.approximation, Differences) else {}
        return Derivatives("hess", self._explicit, self._sparse, differenced)

    def sharpen(self, patience: float = math.inf) -> bool:
        """Turn to a dearer and better model, if there is one that `patience` wasted steps pay for."""
        return False

    def sharpen_gradient(self) -> bool:
        """Turn to a more accurate gradient, if there is one."""
        return False

    def make_exact(self) -> bool:
        """Give up products that were only good enough for steps. Returns whether there were any."""
        return False

    def has_lost_a_variable(self) -> bool:
        """Whether the model at the latest gradient has ceased to depend on some variable."""
        return False

    def least_curvatures(self) -> Any:
        """The Hessian's diagonal at the iterate, where it follows from the gradient's own source, or zero."""
        return 0.0

    def _call(self, function: Callable[[Any], Any], x: Any, convert: Callable[[Any], Any]) -> Any:
        """The converted output, or None after a failed evaluation."""
        try:
            return convert(function(self.space.for_user(x)))
        except EvaluationError as error:
            self.failure = f"raised {error!r}"
        except Exception as error:
            self.space.interrupt(error)
        return None

    def _check_clock(self) -> None:
        if time.perf_counter() > self._budget.deadline:
            self.space.interrupt(Stop(Status.MAX_TIME))

    @timed(Task.FUN)
    def value(self, x: Vector) -> float:
        """f(x), or +inf where it is not finite or cannot be evaluated."""
        if self.nfev >= self._budget.values:
            raise Stop(Status.MAX_EVALUATIONS, self._budget.values_option)
        self._check_clock()
        self._hessian = self._product = None  # a problem with state is about to move
        self.nfev += 1
        self.failure = ""
        value = self._call(self._problem.fun, self.space.box.clip(x), self._convert_value)
        return self._agree_on(value if value is not None and math.isfinite(value) else math.inf)

    def _agree_on(self, value: float) -> float:
        return self.space.maximum(value)

    def _convert_value(self, output: Any) -> float:
        self.value_precision = max(self.value_precision, precision_of(output))
        return as_scalar(output, "The value of fun")

    @timed(Task.JAC)
    def gradient(self, x: Vector) -> Vector:
        """The gradient at the point of the last value. It holds NaN where it cannot be evaluated."""
        self.njev += 1
        gradient = self._call(self._problem.jac, x := self.space.box.clip(x), self._convert_gradient)
        self.gradient_precision = self.space.maximum(self.gradient_precision)
        self.value_precision = self.space.maximum(self.value_precision)
        return np.full(self.space.size, math.nan) if gradient is None else self._admit(x, gradient)

    def _admit(self, x: Vector, gradient: Vector) -> Vector:
        return self.space.box.walled(x, gradient)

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

    def move_to(self, x: Vector, gradient: Vector, value: float = math.nan) -> None:
        """Make x the point at which products are taken."""
        self._x = x
        self.space.box.move_to(x, gradient)
        self._hessian = self._product = None
        if self.approximation is not None:
            self.approximation.move_to(x, value, gradient)

    def _linearise(self) -> Product:
        if self._product is None:
            self._product = self._call_hess()
        return self._product

    @timed(Task.HESS)
    def _call_hess(self) -> Product:
        self._hessian = self._call(self._problem.hess, self._x, self._adapter.normalise)
        if not self.space.everywhere(self._hessian is not None):
            raise Stop(Status.BAD_HESSIAN, f"could not be evaluated: hess {self.failure or 'failed'}")
        self._explicit, self._sparse = is_matrix(self._hessian), scipy.sparse.issparse(self._hessian)
        return self._adapter.product(self._hessian)

    def product(self, u: Vector) -> Vector:
        """H u for a u on the face, valid until the next call to user code."""
        return self.space.box.on_face(self.whole_product(u))

    @timed(Task.PRODUCTS)
    def whole_product(self, u: Vector) -> Vector:
        if self.nhev >= self._budget.products:
            raise Stop(Status.MAX_PRODUCTS)
        self._check_clock()
        if self._on_product is not None:
            self._on_product(self.nhev)
        if self.approximation is None:
            product = self._linearise()
            self.nhev += 1
            return product(u)
        approximate = self.approximation.product(self, u)
        self.nhev += 1
        return approximate

    def hessian_matrix(self) -> Any:
        """The Hessian as a CSR or dense array, or None where it is known by its products alone."""
        if self.approximation is not None:
            return self.approximation.matrix()
        self._linearise()
        return self._hessian if is_matrix(self._hessian) else None

    def hessian(self) -> Any:
        """What `hess` returned at the iterate, a sparse matrix as a CSR array. None for differences."""
        matrix = self.hessian_matrix()
        return self._hessian if matrix is None else matrix
