"""The model of a fit: JᵀW J, and where that is not enough, the residuals' own curvature too."""

import math
from typing import Any, ClassVar

import numpy as np

from ..arrays import EPS, Vector
from ..linalg.operators import Adapter, Product
from ..linalg.recovery import Look
from ..linalg.stopwatch import Task
from ..objectives.fit_point import Point
from ..objectives.jacobians import OperatorJacobian, SparseJacobian
from ..objectives.misfit import RowWeights
from ..objectives.oracle import Oracle
from ..objectives.residuals import ResidualProblem
from ..state import Section
from .base import Derivatives
from .exact import Exact
from .jacobian_recovery import JacobianRecovery

_LEAST_PATIENCE, _MOST_PATIENCE = 4, 60  # in slow steps
_COARSE = 1e-3
_SPELL = 12  # steps, in which Newton's method converges if it is going to
_OUTPACED = 2.0  # times Gauss-Newton's pace, at which such a spell goes on
_DEARER = 4.0  # each further spell must be so much better earned
_HELPED = 1 - 1e-6  # the share of the cost that must be undercut since the last such spell
_RAPID = 0.9  # the share of the cost that a step leaves, below which Gauss-Newton is the better model


class GaussNewton(Exact):
    SAVED: ClassVar = {
        "spell": "_spell",
        "spells": "_spells",
        "spell_value": "_spell_value",
        "plain_gain": "_plain_gain",
        "true_loss": "is_judged",
    }
    squares_condition = True
    point: Point

    def __init__(
        self, oracle: Oracle, problem: ResidualProblem, curvature: Any, x0: Vector, search_memory: int | None
    ) -> None:
        """`curvature` is the user's `residual_hessian`."""
        super().__init__(oracle, self._operator)
        self._problem, self._given = problem, curvature
        self._recovery = JacobianRecovery(oracle, search_memory)
        self._sizes = 0.01 * np.abs(x0)  # that a variable keeps when it passes near zero
        self._spell = self._spells = 0  # steps left with curvature that we added, and how often we did
        self._spell_value = math.inf  # the cost when the last of them began
        self._plain_gain = math.inf  # of the last step without it
        self.is_judged = False  # whether a verdict has been asked for

    @property
    def curvature(self) -> Any:
        """None, "2-point" or the user's function."""
        return "2-point" if self._spell else self._given

    @property
    def weights(self) -> RowWeights | None:
        """W. Steps are better with the positive weights, but those overstate the curvature."""
        return self.point.exact_weights if self._has_true_loss else self.point.weights

    @property
    def _has_true_loss(self) -> bool:
        return self.is_judged or self.curvature is not None

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return not isinstance(self.curvature, str)

    @property
    def exact_gradient(self) -> bool:
        return self.point.estimate is None or not self.point.estimate.errors.any()

    def move_to(self, x: Vector, value: float, gradient: Vector) -> None:
        if self._spell:
            self._spell = self._spell - 1 if value > _RAPID * self._value else 0
            if self._spell == 1 and self._spell_value - value > _OUTPACED * _SPELL * self._plain_gain:
                self._spell, self._spell_value = _SPELL, value
                self._plain_gain *= _DEARER
        elif value < getattr(self, "_value", value):
            self._plain_gain = self._value - value
        super().move_to(x, value, gradient)
        self.point = self._problem.current
        self._read_operator()

    def forget(self) -> None:
        self._spell, self._spell_value, self._plain_gain, self.is_judged = 0, math.inf, math.inf, False

    def _read_operator(self) -> None:
        if isinstance(operator := self.point.jacobian, OperatorJacobian) and (
            read := self._recovery.read(operator, self._problem.is_linear)
        ):
            self.point.replace_jacobian(read)

    def look(self) -> Look:
        """At a Jacobian that is an operator."""
        self._problem.return_to_current()
        return self._recovery.look(self.point.jacobian)

    def recover(self, look: Look) -> bool:
        """From now on, have that operator's entries."""
        self._recovery.find(self.point.jacobian, look)
        self._read_operator()  # as at any other point, so that a resumed run has the same bits
        return self.point.jacobian.explicit

    def diagonal(self) -> Vector | None:
        return self.point.column_squares if self.point.jacobian.has_cheap_columns else None

    def refine(self, slow_steps: int, stuck: bool) -> bool:
        """First the differences, then the curvature that Gauss-Newton leaves out."""
        source, point = self._problem.source, self._problem.current
        if (stuck or slow_steps >= _LEAST_PATIENCE or self._is_coarse()) and source.measure_noise(point):
            return True
        if stuck and source.doubt_pattern(point):
            return True
        if self._problem.is_linear or self.curvature is not None:
            return False
        # The curvature costs a Jacobian for each variable, or for each product.
        price = min(max(self.space.dimension, _LEAST_PATIENCE), _MOST_PATIENCE)
        earned = stuck or slow_steps >= price * _DEARER ** min(self._spells, 20)
        if not (earned and self._value < _HELPED * self._spell_value):
            return False
        self._spell, self._spells, self._spell_value = _SPELL, self._spells + 1, self._value
        return True

    def refine_for_verdict(self) -> bool:
        overstated = self._problem.is_robust and not self._has_true_loss
        self.is_judged = True
        source, point = self._problem.source, self._problem.current
        return self._value > 0 and (source.measure_noise(point) | source.doubt_pattern(point) | overstated)

    def _is_coarse(self) -> bool:
        """Whether a difference spans a turn, or a first one was large enough to span a feature."""
        if (estimate := self.point.estimate) is None:
            return False
        changes = estimate.steps * np.sqrt(self.point.column_squares)
        large = self.oracle.njev <= 1 and (changes > _COARSE * math.sqrt(self._value)).any()
        return bool(large or estimate.turning.any())

    def _operator(self, x: Vector) -> "GaussNewton":
        self._term: Product | None = None
        if callable(self.curvature):
            self._problem.return_to_current()
            adapter = Adapter(self.space, "residual_hessian")
            self._term = adapter.product(
                adapter.normalise(self.curvature(x, self.point.misfit.slopes.copy()))
            )
        return self

    def matvec(self, v: Vector) -> Vector:
        self._problem.return_to_current()
        jacobian, weights = self.point.jacobian, self.weights
        if weights is not None and weights.bends:
            product = jacobian.transposed_product(weights.times(jacobian.product(v)))
        else:
            product = jacobian.normal_product(None if weights is None else weights.diagonal, v)
        if self._term is not None:
            product += self._term(v)
        elif self.curvature is not None:
            product += self.curvature_by_differences(v)
        return product

    def along(self, step: Vector) -> tuple[float, float] | None:
        return self._problem.best_share(step) if self._problem.is_robust and self.curvature is None else None

    def remainder(self, step: Vector) -> Vector | None:
        latest, point = self._problem.latest, self.point
        if latest is None or not point.jacobian.explicit or self.curvature is not None:
            return None
        with np.errstate(all="ignore"):
            missed = latest.residuals - point.residuals - point.jacobian.product(step)
            return point.jacobian.transposed_product(point.weights.times(missed) if point.weights else missed)

    def weighing(self) -> Section:
        """What the weights depend on, beside x."""
        return {"caution": self.point.caution, "reach": self._problem.graduation.reach}

    def weigh_as(self, saved: Section) -> None:
        if self._problem.is_robust:
            self.point = self._problem.weigh_again(saved.get("caution", 1.0), saved.get("reach", 0.0))

    def curvature_diagonal(self, weights: Vector) -> Vector:
        """A rough one, from a product with random signs."""
        probe = np.sign(self.space.random(0)) / np.sqrt(weights)
        return np.abs(self.curvature_by_differences(probe) / probe)

    def curvature_by_differences(self, v: Vector) -> Vector:
        """Σ wᵢ∇²rᵢ v, from one more Jacobian."""
        point = self.point
        if point.estimate and point.estimate.errors.any():  # known to fewer digits than the residuals are
            scales = np.where(point.estimate.steps > 0, 30 * point.estimate.steps, np.inf)
        else:
            sizes = np.maximum(np.abs(point.x), self._sizes)
            sizes[sizes == 0] = 1.0
            with np.errstate(all="ignore"):  # a move that changes the residuals by their own size is long
                lengths = np.fmin(sizes, np.sqrt(2 * self._value / point.column_squares) + 1e3 * EPS * sizes)
            scales = np.sqrt(self._problem.source.precision * lengths) * np.sqrt(sizes)
        length = 1 / (self.space.max_norm(v / scales) or 1.0)

        def gradient_at(x: Vector) -> Vector:
            if self.space.everywhere(np.array_equal(x, point.x)):
                return self._gradient
            if (jacobian := self._problem.jacobian_nearby(x)) is None:
                return np.full(v.size, math.nan)
            return jacobian.transposed_product(point.misfit.slopes)

        for step in (length, -length):
            ahead, behind = self.oracle.domain.straddle(point.x, step * v)
            change = gradient_at(ahead) - gradient_at(behind)
            if self.space.everywhere(bool(np.isfinite(change).all())):
                return change / step
        return np.zeros(v.size)

    def snapshot(self) -> Section:
        return (
            super().snapshot() | self._problem.snapshot() | self._recovery.snapshot() | {"sizes": self._sizes}
        )

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        self.weigh_as(saved)

    def recall(self, saved: Section) -> None:
        self._sizes = saved.get("sizes", self._sizes)
        self._problem.restore(saved)
        self._recovery.restore(saved)

    def derivatives(self) -> Derivatives:
        if (point := getattr(self, "point", None)) is None:
            return super().derivatives()
        sparse = isinstance(point.jacobian, SparseJacobian)
        remedy = "jac" if sparse else "jac, or jac_sparsity if the Jacobian is sparse"
        differenced = {} if point.estimate is None else {Task.JAC: remedy}
        return Derivatives("jac", point.jacobian.explicit, sparse, differenced)
