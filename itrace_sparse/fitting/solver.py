"""The outer loop, fitted out for least squares."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..arrays import Vector, as_vector, real_array
from ..checkpoint import Snapshot
from ..linalg.metric import InnerProduct, Weights
from ..linalg.preconditioners import Preconditioner
from ..options import FROM_PROBLEM, Options
from ..solver import Solver
from ..stopping import Stopping
from ..subspaces.base import Subspace
from ..subspaces.exact import LARGEST_EXACT, USE_ITRACE
from .jacobians import DenseJacobian
from .preconditioners import CHOICES, NormalPreconditioner
from .problem import ResidualProblem
from .singular import SingularSubspace
from .stopping import FitLimits, FitStopping

# Up to these numbers of columns and of entries, the Jacobian's singular values are the fastest way.
_SMALL_DENSE, _SMALL_SPARSE, _SMALL_ENTRIES = 300, 60, 20_000_000
# A column's scale is the largest that it has had, but no more than this times its present one.
_LONGEST_MEMORY = 1e12


class FitSolver(Solver):
    kind = "least squares"
    stopping: FitStopping

    def __init__(
        self, problem: ResidualProblem, x0: Vector, options: Options, x_scale: Any, limits: FitLimits
    ) -> None:
        self._problem, self._x_scale, self._limits = problem, x_scale, limits
        self._scaled_by_columns = False
        super().__init__(problem, x0, options)
        problem.space = self.space
        self.boundary.symmetric = not isinstance(problem.curvature, str)

    def make_metric(self, choice: Any) -> InnerProduct:
        if choice is not None:
            return super().make_metric(choice)
        if self._x_scale is None or (isinstance(self._x_scale, str) and self._x_scale == "jac"):
            self._scaled_by_columns = True
            return Weights(self.space, np.ones(self.space.size))
        scales = real_array(self._x_scale, "x_scale")
        scales = as_vector(
            np.full(self.space.size, scales) if scales.size == 1 else scales, self.space.size, "x_scale"
        )
        if not ((scales > 1e-150) & (scales < 1e150)).all():
            raise ValueError("x_scale must be 'jac', or positive and finite.")
        return Weights(self.space, 1 / np.square(scales))

    def make_preconditioner(self, choice: Any) -> Preconditioner | None:
        given = self.options["preconditioner"]
        if not isinstance(given, str):
            return super().make_preconditioner(choice)
        kind = "auto" if given == FROM_PROBLEM else given
        if kind not in CHOICES:
            raise ValueError(
                f"preconditioner must be one of {CHOICES}, AMG(A) or an operator, not {given!r}."
            )
        return NormalPreconditioner(self._problem, self.metric, kind, self.options["max_memory"])

    def make_subspace(self, has_metric: bool) -> Subspace:
        problem, choice = self._problem, self.options["preconditioner"]
        jacobian = problem.current.jacobian
        rows, columns = jacobian.matrix.shape
        automatic = isinstance(choice, str) and choice in (FROM_PROBLEM, "auto")
        exact = self.options["method"] == "trace"
        largest = (
            LARGEST_EXACT if exact else _SMALL_DENSE if isinstance(jacobian, DenseJacobian) else _SMALL_SPARSE
        )
        small = columns <= largest and (rows * columns <= (1 + 4 * exact) * _SMALL_ENTRIES)
        suitable = small and jacobian.explicit and problem.curvature is None
        if (exact or automatic) and suitable and isinstance(self.metric, Weights):
            self.preconditioner = None
            return SingularSubspace(problem, self.metric)
        if exact:
            raise ValueError(
                f"method='trace' needs a Jacobian matrix of at most {LARGEST_EXACT} columns, "
                f"diagonal scaling and no residual_hessian. {USE_ITRACE}"
            )
        if automatic and not jacobian.explicit:
            self.preconditioner = None
        self.stopping.inexact = True
        return super().make_subspace(has_metric=True)

    def make_stopping(self) -> Stopping:
        return FitStopping(self.boundary, self.options["gtol"], self.options["rtol"], self._limits)

    def limit(self) -> None:
        super().limit()
        budget = self.boundary.budget
        self._problem.most_calls = (
            budget.values
        )  # maxfev counts the calls for differences, as max_nfev does not
        budget.values, budget.values_option = self._limits.max_nfev or np.inf, "max_nfev"

    def arrive(self, x: Vector, gradient: Vector) -> float:
        problem, boundary = self._problem, self.boundary
        point = problem.accept_latest()
        boundary.move_to(x, gradient)
        boundary.value_precision, boundary.gradient_precision = problem.precision, problem.jacobian_precision
        # Under a robust loss the residuals overstate the noise.
        boundary.gradient_noise = point.gradient_noise if point.misfit.weights is None else 0.0
        first = not self.history.rows
        if self._scaled_by_columns and (first or point.jacobian.has_cheap_columns):
            assert isinstance(self.metric, Weights)
            squares, old = np.minimum(point.column_squares, 1e280), self.metric.weights
            new = squares if first else np.clip(old, squares, _LONGEST_MEMORY * squares)
            self.metric.reweight(np.where(squares > 1e-280, new, old))
        if first:  # the first step should not change the parameters by more than their own size
            self.state.radius = max(self.space.dot(x, self.metric.apply(x)), 0.0) ** 0.5 or np.inf
        return self.space.max_norm(gradient)

    def snapshot(self) -> Snapshot:
        weights = {"weights": self.metric.diagonal()} if self._scaled_by_columns else {}
        return super().snapshot() | {"metric": weights, "fit": {"values": self.boundary.nfev}}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        if saved["metric"] and self._scaled_by_columns and isinstance(self.metric, Weights):
            self.metric.reweight(saved["metric"]["weights"])
        self._problem.nfev, self._problem.njev = saved["counts"]["nfev"], saved["counts"]["njev"]
        self.boundary.nfev = saved["fit"]["values"]

    def counts(self) -> dict[str, int]:
        return {"nfev": self._problem.nfev, "njev": self._problem.njev, "nhev": self.boundary.nhev}

    def report(self) -> OptimizeResult:
        result = super().report()
        point = getattr(self._problem, "current", self._problem.latest)
        result.update(cost=result.fun, grad=result.jac, fun=point and point.residuals.copy(), jac=None)
        return result

    def final_report(self) -> OptimizeResult:
        result = super().final_report()
        if hasattr(self._problem, "current"):
            result.jac = self._problem.current.jacobian.matrix
        result.active_mask = np.zeros(self.space.size, dtype=int)
        return result
