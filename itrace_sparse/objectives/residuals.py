"""Residuals and their Jacobian, as a `Problem`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector, precision_of, real_array
from ..linalg.domain import Domain
from ..linalg.space import VectorSpace
from ..state import Section
from ..status import EvaluationError, Status, Stop
from .differences import DifferenceJacobian, Estimate
from .graduation import Graduation
from .jacobians import Jacobian, as_jacobian
from .linear import is_constant, require_linear
from .misfit import Cost, Misfit, RobustMisfit, RowWeights
from .reweighting import best_share, next_caution

_MOST_DENSE_ENTRIES = 2**27  # a gigabyte
_PROBE = 0.5  # of x


@dataclass
class Point:
    x: Vector
    residuals: Vector
    misfit: Misfit
    caution: float  # where the weights lie between Newton's, at zero, and those of plain reweighting
    jacobian: Any = None  # a Jacobian, once the gradient has been asked for
    estimate: Estimate | None = None  # if that came from differences
    reported: Any = None  # the Jacobian as the result gives it

    def replace_jacobian(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian
        vars(self).pop("column_squares", None)

    @cached_property
    def weights(self) -> RowWeights | None:
        """None stands for ones."""
        return self.misfit.weights(self.caution) if isinstance(self.misfit, RobustMisfit) else None

    @property
    def row_weights(self) -> Vector | None:
        return None if self.weights is None else self.weights.diagonal

    @cached_property
    def column_squares(self) -> Vector:
        return self.jacobian.column_squares(self.row_weights)


class ResidualProblem:
    """The cost and its gradient, with the residuals and the Jacobian that they came from."""

    current: Point  # the iterate

    def __init__(
        self, fun: Callable[[Any], Any], jac: Any, cost: Cost,
        space: VectorSpace, domain: Domain,
    ) -> None:  # fmt: skip
        """`jac` is a function of x, a `DifferenceJacobian`, or for linear residuals the Jacobian itself."""
        self.is_linear = is_constant(jac)
        self.space, self.domain = space, domain
        self._fun, self.jac_source, self.cost = fun, jac, cost
        self.graduation, self._caution = Graduation(cost, space), 1.0
        self.is_robust = not space.everywhere(not cost.losses)
        self.nfev = self.njev = 0
        self._most_calls: float = math.inf
        self.precision = self.jacobian_precision = EPS
        self.latest: Point | None = None
        self._shape: tuple[int, ...] | None = None
        self._previous: Jacobian | None = None
        self._steps: Vector | None = None  # of the iterate's differences
        self._moved = False  # whether fun has been called since the iterate's Jacobian was made

    def limit(self, most_calls: float) -> None:
        self._most_calls = most_calls

    def restore_counts(self, nfev: int, njev: int) -> None:
        self.nfev, self.njev = nfev, njev

    def _residuals(self, x: Any) -> Any:
        if self.nfev >= self._most_calls:
            raise Stop(Status.MAX_EVALUATIONS, "maxfev")
        self.nfev += 1
        self._moved = True
        output = self._fun(self.space.for_user(x if np.iscomplexobj(x) else self.domain.clip(x)))
        if np.iscomplexobj(x):
            if not np.iscomplexobj(output):
                raise TypeError("jac='cs' needs a fun that keeps complex input complex. Use jac='3-point'.")
            return np.array(output).ravel()
        if self._shape is not None and np.ma.is_masked(output):  # numpy masks what it cannot compute
            output = output.astype(float).filled(np.nan)
        output = real_array(output, "The residual vector (fun)")
        self.precision = max(self.precision, precision_of(output))
        self._shape = output.shape if self._shape is None else self._shape
        if not (output.size or self.space.distributed):
            raise ValueError("The residual vector (fun) is empty, but must have at least one entry.")
        if output.size != math.prod(self._shape):
            raise ValueError(
                f"The residuals (fun) have shape {output.shape}, but had {self._shape} at first."
            )
        return output.astype(np.float64, order="C").ravel()

    def _residuals_nearby(self, x: Any) -> Any:
        try:
            residuals = self.space.jointly(self._residuals, x)
        except EvaluationError:
            return None
        return residuals if self.space.everywhere(np.isfinite(residuals).all()) else None

    def fun(self, x: Vector) -> float:
        """This rank's share of the cost."""
        self.latest = None
        residuals = self._residuals(x := x.ravel())
        self.latest = Point(x, residuals, self.graduation.misfit(residuals), self._caution)
        return self.latest.misfit.cost

    def jac(self, x: Vector) -> Vector:
        assert self.latest is not None
        return self._differentiate(self.latest).transposed_product(self.latest.misfit.slopes)

    def _differentiate(self, point: Point) -> Jacobian:
        return self.space.jointly(self._jacobian_at, point)

    def _jacobian_at(self, point: Point) -> Jacobian:
        self.njev += 1
        if isinstance(self.jac_source, DifferenceJacobian):
            function, residuals, muffling = self._muffled(point)
            point.estimate = self.jac_source(function, point.x, residuals, self.precision, self._steps)
            output = point.estimate.matrix
            if muffling is not None:
                output = scipy.sparse.diags_array(1 / muffling) @ output
        elif self.is_linear and self._previous is not None:
            point.jacobian, point.reported = self._previous, self._previous.matrix
            return point.jacobian
        else:
            output = self.jac_source if self.is_linear else self.jac_source(self.space.for_user(point.x))
        self.jacobian_precision = max(self.jacobian_precision, self.precision, precision_of(output))
        shape = (point.residuals.size, point.x.size)
        point.jacobian = self._previous = as_jacobian(output, shape, self._previous, self.space)
        point.reported = point.jacobian.matrix
        return point.jacobian

    def _muffled(self, point: Point) -> tuple[Callable[[Any], Any], Vector, Vector | None]:
        """What to take differences of, its value, and the factors that made it of the residuals."""
        if not isinstance(point.misfit, RobustMisfit) or (factors := point.misfit.muffling()) is None:
            return self._residuals_nearby, point.residuals, None

        def muffled(x: Any) -> Any:
            return None if (residuals := self._residuals_nearby(x)) is None else factors * residuals

        return muffled, factors * point.residuals, factors

    def agree_on_precisions(self) -> tuple[float, float]:
        """Of the residuals, and of the Jacobian."""
        self.precision, self.jacobian_precision = map(
            self.space.maximum, (self.precision, self.jacobian_precision)
        )
        return self.precision, self.jacobian_precision

    def accept_latest(self) -> None:
        assert self.latest is not None
        old, new = getattr(self, "current", None), self.latest
        if self.is_linear:
            self._check_linearity(new, old)
        if old and self.is_robust:
            change = new.residuals - old.residuals
            self._caution = next_caution(self._caution, old.misfit, new.misfit, change, self.space)
            self.latest = replace(self.latest, caution=self._caution)
        self.current, self._moved = self.latest, False
        self._steps = self.current.estimate.steps if self.current.estimate else None

    def _check_linearity(self, point: Point, last: Point | None) -> None:
        """Along each step. Steps avoid what the matrix lacks, so first along a random move."""
        if last is None:
            move = _PROBE * (self.space.max_norm(point.x) or 1.0) * self.space.jitter(0)
            residuals = self._residuals_nearby(x := self.domain.clip(point.x + move))
        else:
            x, residuals = last.x, last.residuals
        if residuals is not None:
            moves = (x, x - point.x, residuals, residuals - point.residuals)
            require_linear(point.jacobian, *moves, self.jacobian_precision, self.space)

    def best_share(self, step: Vector) -> tuple[float, float]:
        """Of a step, for the losses of the linearised residuals; and the decrease that they promise."""
        self.return_to_current()
        point = self.current
        change = point.jacobian.product(step)
        return best_share(self.graduation.misfit, point.misfit, point.residuals, change, self.space)

    def weigh_again(self, caution: float, reach: float) -> Point:
        """The iterate, under these weights and this stage of a graduated loss."""
        self._caution, self.graduation.reach = caution, reach
        misfit = self.graduation.misfit(self.current.residuals)
        misfit.cost = float(self.space.total(np.array([misfit.cost]))[0])
        self.current = self.latest = replace(self.current, misfit=misfit, caution=caution)
        return self.current

    def measure_noise(self) -> bool:
        """Let a difference Jacobian do so. True if it has, and will be more accurate from now on."""
        point = self.current
        if point.estimate is None or not isinstance(self.jac_source, DifferenceJacobian):
            return False
        function, residuals, _ = self._muffled(point)
        return self.jac_source.measure(function, point.x, residuals, point.estimate, self.space)

    def doubt_pattern(self) -> bool:
        """True if a pattern that was found should be checked again at the iterate."""
        return isinstance(source := self.jac_source, DifferenceJacobian) and source.doubt_pattern(
            self.current.x
        )

    def jacobian_nearby(self, x: Vector) -> Jacobian | None:
        residuals = self._residuals_nearby(x)
        return (
            None
            if residuals is None
            else self._differentiate(replace(self.current, x=x, residuals=residuals))
        )

    def return_to_current(self) -> None:
        """An operator cannot be copied, and may follow the state that fun last left behind."""
        if self._moved and not (self.current.jacobian.explicit or self.is_linear):
            self.space.jointly(self._residuals, self.current.x)
            self._differentiate(self.current)
            self._moved = False

    def reported_jacobian(self) -> Any:
        """In the form that the user's arguments lead to, whatever was found in it."""
        matrix, source = self.current.reported, self.jac_source
        dense = isinstance(source, DifferenceJacobian) and source.has_found_pattern
        return matrix.toarray() if dense and math.prod(matrix.shape) <= _MOST_DENSE_ENTRIES else matrix

    @np.errstate(all="ignore")
    def jacobian_error(self) -> Any:
        """Relative to each column's norm: one number, or from differences an estimate for each unknown."""
        if (estimate := self.current.estimate) is None:
            return self.jacobian_precision
        norms = np.sqrt(np.ones(estimate.matrix.shape[0]) @ (estimate.matrix * estimate.matrix))
        errors = np.nan_to_num(estimate.errors / norms, posinf=0.0)
        return self.space.for_user(np.maximum(errors, self.jacobian_precision))

    def snapshot(self) -> Section:
        own = self.jac_source.snapshot() if isinstance(self.jac_source, DifferenceJacobian) else {}
        return own | self.graduation.snapshot() | {"steps": self._steps, "caution": self._caution}

    def restore(self, saved: Section) -> None:
        self._steps, self._caution = saved.get("steps"), saved.get("caution", 1.0)
        self.graduation.restore(saved)
        if isinstance(self.jac_source, DifferenceJacobian):
            self.jac_source.restore(saved)
