"""From the arguments of `covariance` to the curvature at a point: a fit's, a problem's or a given one."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from ..arrays import EPS, Vector, precision_of, real_array
from ..linalg.domain import Box
from ..linalg.operators import Adapter, Product, is_matrix
from ..models.differences import Differences
from ..models.exact import Exact
from ..objectives.differences import SCHEMES
from ..objectives.jacobians import OperatorJacobian
from ..objectives.oracle import Oracle
from ..objectives.problem import SplitProblem
from ..objectives.reduced import Economy, ReducedProblem
from ..run.options import complete
from ..uncertainty import fits
from ..uncertainty.entries import jacobian_entries, symmetric_entries
from ..uncertainty.hessians import hessian_spread
from ..uncertainty.spread import Spread
from .assembly import space_and_start

_TOO_DENSE = (
    "The {} is a large operator, and no sparse matrix was found in it. Give a matrix; or, for an inverse "
    "problem, pass the precision of its prior as prior."
)
_CONSTRAINED = (
    "A covariance under constraints other than bounds is not offered. Eliminate the constraints, or fit "
    "with the active ones as residuals of a large weight."
)


@np.errstate(all="ignore")
def pressures_of(gradient: Vector, roots: Vector) -> Vector:
    """From the roots of the curvature's diagonal. Where that is not finite, the bound must hold."""
    return np.where(np.isfinite(roots), np.where(gradient == 0, 0.0, np.abs(gradient) / roots), np.inf)


class Source(ABC):
    """`held` marks the unknowns on a bound. `doubts` gathers what the user is to be warned of."""

    def __init__(self, x: Any, result: Mapping[str, Any], problem: Any = None) -> None:
        self.doubts: list[str] = []
        if any(np.size(part) for part in _listed(result.get("v"))) or _listed(
            getattr(problem, "constraints", None)
        ):
            raise ValueError(_CONSTRAINED)
        if not result.get("success", True):
            self.doubts.append(
                "The result is not a success, so this is not the covariance at a minimiser. "
                f"Its message: {result.get('message')}"
            )
        options = complete({"comm": _communicator(result, problem)})
        self.space, self._domain, self._x = space_and_start(x, options, "either", None if result else problem)
        if not self.space.everywhere(np.array_equal(self._x, np.ravel(x))):
            raise ValueError("x is outside the problem's bounds. Pass a minimiser.")
        if not self.space.everywhere(not np.any(sides := np.ravel(result.get("active_mask", 0)))):
            fixed = np.ravel(result.get("_fixed", sides != 0))
            lower, upper = ((sides == side) | fixed for side in (-1, 1))
            self._domain = Box(
                np.where(lower, self._x, -np.inf), np.where(upper, self._x, np.inf), self.space
            )
        self.held = self._fixed = np.zeros(self.space.size, bool)
        if isinstance(box := self._domain, Box):
            self.held, self._fixed = box.touching(self._x), box.fixed

    @abstractmethod
    def gauss_newton_product(self, v: Vector) -> Vector:
        """With the Hessian, or with Gauss-Newton's where there is one."""

    @abstractmethod
    def _spread(self, held: Any) -> Spread: ...

    @abstractmethod
    def _pressures(self) -> tuple[Vector, float]:
        """The gradient in units of each unknown's own deviation, and the rounding in that."""

    def spread(self) -> Spread:
        """A bound that nothing presses on must not pass for a measurement, as when it cuts off a gauge."""
        if (touching := self.held & ~self._fixed).any():
            pressures, rounding = self._pressures()
            idle = touching & (pressures <= fits.MARGIN * pressures[~self.held].max(initial=rounding))
            try:
                if idle.any() and (loose := idle & self._spread(self.held & ~idle).undetermined).any():
                    return self._spread(self.held & ~loose)
            except ValueError as error:
                self.doubts.append(
                    f"{np.count_nonzero(idle):,} unknowns are held on bounds that nothing presses on, and may be "
                    f"undetermined. If you mean to hold them, give them equal bounds. Set free: {error}"
                )
        return self._spread(self.held)


class FitSource(Source):
    def __init__(self, result: Mapping[str, Any]) -> None:
        if (jacobian := result.get("jac")) is None:
            raise ValueError(
                f"The result has no Jacobian, so there is no covariance. {result.get('message', '')}"
            )
        super().__init__(result["x"], result)
        self._residuals, self._gradient = np.ravel(result["fun"]), np.ravel(result["grad"])
        self._weights = np.ravel(result.get("weights", np.ones(self._residuals.size)))
        if not self.space.everywhere(bool((self._weights >= 0).all())):
            raise ValueError("Some of the result's weights are negative or NaN. A loss must not fall.")
        if "weights" not in result and not math.isclose(
            self._misfit() * self._misfit() / 2, result["cost"], rel_tol=1e-4
        ):
            raise ValueError(
                "The result has a robust loss but not its weights, as scipy's has. Fit with "
                "itrace_sparse.least_squares or compat.least_squares, which may start from this x."
            )
        # Another solver's Jacobian may be from forward differences, whose errors would pass for data.
        self._errors = result.get("_jac_error", precision_of(jacobian) ** 0.5)
        if "_jac_scales" in result:
            rows = scipy.sparse.diags_array(1 / result["_jac_scales"])
            jacobian = (rows if is_matrix(jacobian) else aslinearoperator(rows)) @ jacobian
        if tuple(jacobian.shape) != (self._residuals.size, self.space.size):
            raise ValueError(
                f"The result's jac has shape {jacobian.shape}, which does not fit its fun and x."
            )
        self._jacobian = jacobian
        self._operator = OperatorJacobian(
            aslinearoperator(jacobian) if is_matrix(jacobian) else jacobian, self.space
        )
        if not is_matrix(jacobian) and result.get("success"):
            self._require_current()

    def _require_current(self) -> None:
        """An operator cannot be copied, and may follow the state that fun last left behind."""
        space, slopes, free = self.space, self._weights * self._residuals, ~self.held
        gap = self._operator.transposed_product(slopes) - self._gradient
        usual = self._operator.transposed_product(slopes * space.random(0, slopes.size))
        allowed = space.maximum(float(np.max(self._errors))) ** (1 / 3) * space.norm(usual * free)
        if space.norm(gap * free) > allowed + EPS**0.5 * space.norm(self._gradient * free):
            raise ValueError(
                "The operator in result.jac has moved on from result.x. Call fun(result.x), and set "
                "result.jac = jac(result.x)."
            )

    def gauss_newton_product(self, v: Vector) -> Vector:
        return self._operator.normal_product(self._weights, v)

    @cached_property
    def _matrix(self) -> Any:
        if is_matrix(matrix := self._jacobian):
            return fits.in_best_form(matrix)
        products = self._operator.products
        matrix, self._errors = jacobian_entries(
            lambda rows: products(rows, False), lambda rows: products(rows, True), matrix.shape,
            float(np.max(self._errors)),
        )  # fmt: skip
        if matrix is None:
            raise ValueError(_TOO_DENSE.format("Jacobian"))
        return fits.in_best_form(matrix)

    def _spread(self, held: Any) -> Spread:
        jacobian, norms = fits.weighted(self._matrix, self._weights, held)
        spread = fits.fit_spread(jacobian, norms, held, np.ravel(self._errors))
        residuals = np.sqrt(self._weights) * self._residuals
        spread.unused |= fits.without_effect(jacobian, norms, self._x, residuals) & ~held
        return spread

    @np.errstate(all="ignore")
    def _pressures(self) -> tuple[Vector, float]:
        norms = fits.column_norms(fits.rescaled(self._matrix, 1.0 * ~self._fixed, np.sqrt(self._weights)))
        return pressures_of(self._gradient, norms), EPS**0.5 * self._misfit()

    def _misfit(self) -> float:
        return float(scipy.linalg.norm(np.sqrt(self._weights) * self._residuals, check_finite=False))

    def deviation(self, rank: int) -> float:
        """Of one residual, in the weighted fit that a robust one ends in."""
        if (count := np.count_nonzero(self._weights)) <= rank:
            raise ValueError(
                f"rescale needs more residuals than unknowns, but {count} residuals determine {rank}. "
                "Divide the residuals by their standard deviations, and leave it out."
            )
        return self._misfit() / math.sqrt(count - rank)


class _HessianSource(Source):
    _gradient: Vector | None = None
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
            raise ValueError(_TOO_DENSE.format("Hessian"))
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


class _GivenHessian(_HessianSource):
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


class _ProblemSource(_HessianSource):
    def __init__(self, problem: Any, x: Any, result: Mapping[str, Any]) -> None:
        if x is None:
            raise ValueError("A problem needs the point x: pass the result of its solve, or result.x.")
        super().__init__(x, result, problem)
        self._problem, oracle, hess = (
            problem,
            Oracle(problem, self.space, self._domain),
            getattr(problem, "hess", None),
        )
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


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _communicator(result: Mapping[str, Any], problem: Any) -> Any:
    """That of the solve, where a result or a `ReducedProblem` remembers it, or else the problem's own."""
    if (ranks := result.get("_ranks") if result else getattr(problem, "_ranks", None)) is not None:
        if ranks.comm is None:
            raise ValueError(
                "This is a copy of one rank's part of an MPI solve. Pass the original, on all ranks."
            )
        comm = ranks.comm
    else:
        comm = getattr(problem, "comm", None) if isinstance(problem, SplitProblem) or not result else None
    return comm if hasattr(comm, "Allreduce") and comm.size > 1 else None


def source_for(source: Any, x: Any) -> Source:
    if isinstance(source, Mapping):
        if "cost" not in source:
            raise TypeError(
                "Only the result of least_squares holds its curvature. For a minimisation, call "
                "covariance(hess(result.x), result) or covariance(problem, result)."
            )
        if x is not None:
            raise ValueError("A fit's result has its own x. Leave x out.")
        return FitSource(source)
    result, x = (x, x["x"]) if isinstance(x, Mapping) else ({}, x)
    if hasattr(source, "fun"):
        return _ProblemSource(source, x, result)
    if (
        source is None
        or isinstance(source, str)
        or not (hasattr(source, "shape") or np.iterable(source) or np.isscalar(source))
    ):
        raise TypeError(
            "source must be the result of least_squares, a Hessian as a matrix or an operator, or a problem "
            f"with fun, jac and hess, but is {type(source).__name__}."
        )
    return _GivenHessian(source, x, result)
