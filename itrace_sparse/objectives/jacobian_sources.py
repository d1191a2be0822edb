"""Where a fit's Jacobians come from: the user's function, one constant matrix, or differences."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector, precision_of
from ..state import Saved, Section
from .differences import DifferenceJacobian
from .fit_point import Point
from .jacobians import Jacobian, as_jacobian
from .misfit import RobustMisfit
from .residual_function import ResidualFunction
from .stencil import Residuals

_PROBE = 0.5  # of x
_UNEXPLAINED = 1e-3  # of the change of linear residuals
_ROUNDING = 1e-5  # of their terms. An operator may work in single precision without saying so.
_MOST_DENSE_ENTRIES = 2**27  # a gigabyte


def is_constant(jac: Any) -> bool:
    """The operators of scipy and PyLops can be called too, but that is their product."""
    if not hasattr(jac, "matvec"):
        return scipy.sparse.issparse(jac) or isinstance(jac, np.ndarray)
    return not callable(jac) or getattr(jac.__call__, "__module__", "").startswith(("scipy.", "pylops."))


class JacobianSource(Saved):
    """A function of x, and the base of the others."""

    is_linear = False

    def __init__(self, jac: Any, function: ResidualFunction) -> None:
        self._jac, self._function, self._space = jac, function, function.space
        self.precision = EPS
        self._previous: Jacobian | None = None

    def jacobian_at(self, point: Point) -> Jacobian:
        return self._read(self._jac(self._space.for_user(point.x)), point)

    def _read(self, output: Any, point: Point) -> Jacobian:
        self.precision = max(self.precision, self._function.precision, precision_of(output))
        shape = (point.residuals.size, point.x.size)
        self._previous = as_jacobian(output, shape, self._previous, self._space)
        return self._previous

    def accept(self, point: Point, last: Point | None) -> None:
        """The point has become the iterate."""

    def measure_noise(self, point: Point) -> bool:
        """True if that was done now, and Jacobians will be more accurate from now on."""
        return False

    def doubt_pattern(self, point: Point) -> bool:
        """True if a pattern that was found should be checked again there."""
        return False

    def reported(self, point: Point) -> Any:
        """The Jacobian in the form that the user's arguments lead to, whatever was found in it."""
        return point.reported

    def error(self, point: Point) -> Any:
        """Relative to each column's norm: one number, or an estimate for each unknown."""
        return self.precision


class _Constant(JacobianSource):
    """The user has declared the residuals linear. A wrong matrix has a wrong gradient, so it is checked."""

    is_linear = True

    def jacobian_at(self, point: Point) -> Jacobian:
        return self._previous or self._read(self._jac, point)

    def accept(self, point: Point, last: Point | None) -> None:
        """Steps avoid what the matrix lacks, so the first check is along a random move."""
        if last is not None:
            return self._require_linear(point, last.x, last.residuals)
        move = _PROBE * (self._space.max_norm(point.x) or 1.0) * self._space.jitter(0)
        x = self._function.domain.clip(point.x + move)
        if (residuals := self._function.nearby(x)) is not None:
            self._require_linear(point, x, residuals)

    @np.errstate(all="ignore")
    def _require_linear(self, point: Point, x: Vector, residuals: Vector) -> None:
        def norm(vector: Vector) -> float:
            return float(self._space.total(np.array([np.square(vector).sum()]))[0]) ** 0.5

        change, product = residuals - point.residuals, point.jacobian.product
        missed, size = norm(change - product(x - point.x)), norm(change)
        rounding = max(self.precision**0.5, _ROUNDING)
        if missed > _UNEXPLAINED * size and missed > rounding * (norm(residuals) + norm(product(x))):
            raise ValueError(
                "A matrix or operator as jac says that the residuals are linear, but it misses "
                f"{missed:.3g} of a change of {size:.3g} in them. Correct it, or pass a function of x as jac."
            )


class _ByDifferences(JacobianSource):
    _jac: DifferenceJacobian
    _steps: Vector | None = None  # at the iterate

    def jacobian_at(self, point: Point) -> Jacobian:
        function, residuals, muffling = self._muffled(point)
        point.estimate = self._jac(function, point.x, residuals, self._function.precision, self._steps)
        output = point.estimate.matrix
        if muffling is not None:
            output = scipy.sparse.diags_array(1 / muffling) @ output
        return self._read(output, point)

    def _muffled(self, point: Point) -> tuple[Residuals, Vector, Vector | None]:
        """What to take differences of, its value, and the factors that made it of the residuals."""
        if not isinstance(point.misfit, RobustMisfit) or (factors := point.misfit.muffling()) is None:
            return self._function.nearby, point.residuals, None

        def muffled(x: Any) -> Any:
            return None if (residuals := self._function.nearby(x)) is None else factors * residuals

        return muffled, factors * point.residuals, factors

    def accept(self, point: Point, last: Point | None) -> None:
        assert point.estimate is not None
        self._steps = point.estimate.steps

    def measure_noise(self, point: Point) -> bool:
        assert point.estimate is not None
        function, residuals, _ = self._muffled(point)
        return self._jac.measure(function, point.x, residuals, point.estimate, self._space)

    def doubt_pattern(self, point: Point) -> bool:
        return self._jac.doubt_pattern(point.x)

    def reported(self, point: Point) -> Any:
        dense = self._jac.has_found_pattern and math.prod(point.reported.shape) <= _MOST_DENSE_ENTRIES
        return point.reported.toarray() if dense else point.reported

    @np.errstate(all="ignore")
    def error(self, point: Point) -> Any:
        assert point.estimate is not None
        matrix = point.estimate.matrix
        norms = np.sqrt(np.ones(matrix.shape[0]) @ (matrix * matrix))
        errors = np.nan_to_num(point.estimate.errors / norms, posinf=0.0)
        return self._space.for_user(np.maximum(errors, self.precision))

    def snapshot(self) -> Section:
        return self._jac.snapshot() | {"steps": self._steps}

    def restore(self, saved: Section) -> None:
        self._steps = saved.get("steps")
        self._jac.restore(saved)


def jacobian_source(jac: Any, function: ResidualFunction) -> JacobianSource:
    """For a function of x, a `DifferenceJacobian`, or the Jacobian itself of linear residuals."""
    if isinstance(jac, DifferenceJacobian):
        return _ByDifferences(jac, function)
    return (_Constant if is_constant(jac) else JacobianSource)(jac, function)
