"""A problem's constraints as one function, and the check by which every solver is judged from outside."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint

from itrace_sparse.arrays import Vector

FEASIBLE = 1e-6  # the violation that a solution may have
_NEAR = 1e-4  # a row this near a limit may have a multiplier, since interior methods stay that far inside


class Stacked:
    """The rows of scipy's `LinearConstraint` and `NonlinearConstraint`, with their derivatives."""

    def __init__(self, constraints: list[Any], x0: Vector) -> None:
        self._constraints = constraints
        sizes = [_values(constraint, x0).size for constraint in constraints]
        self._cuts = np.cumsum(sizes)[:-1]
        self.lower, self.upper = (
            np.concatenate([
                np.broadcast_to(getattr(constraint, side), size)
                for constraint, size in zip(constraints, sizes, strict=True)
            ]).astype(float)
            for side in ("lb", "ub")
        )  # fmt: skip

    def values(self, x: Vector) -> Vector:
        return np.concatenate([_values(constraint, x) for constraint in self._constraints])

    def jacobian(self, x: Vector) -> Any:
        blocks = [c.A if isinstance(c, LinearConstraint) else c.jac(x) for c in self._constraints]
        blocks = [block @ np.eye(x.size) if hasattr(block, "matvec") else block for block in blocks]
        return scipy.sparse.vstack(
            [scipy.sparse.csr_array(block.reshape(-1, x.size)) for block in blocks], format="csr"
        )

    def curvatures(self, x: Vector, multipliers: Vector) -> list[Any]:
        pairs = zip(self._constraints, np.split(multipliers, self._cuts), strict=True)
        return [c.hess(x, v) for c, v in pairs if not isinstance(c, LinearConstraint)]

    def violation(self, x: Vector) -> float:
        values = self.values(x)
        return float(np.max([self.lower - values, values - self.upper], initial=0.0))


def _values(constraint: Any, x: Vector) -> Vector:
    return np.ravel(constraint.A @ x if isinstance(constraint, LinearConstraint) else constraint.fun(x))


class Verdict(NamedTuple):
    violation: float  # the largest, each over max(1, the row's value)
    stationarity: float  # the largest entry of the Lagrangian's gradient, over max(1, that of f's)

    def holds(self, tolerance: float) -> bool:
        return self.violation <= FEASIBLE and self.stationarity <= tolerance


def check(x: Vector, gradient: Vector, rows: Stacked, bounds: Bounds | None) -> Verdict:
    """The KKT conditions, with the best multipliers of the right signs. No solver's own are trusted."""
    box = bounds or Bounds()
    lower, upper = np.broadcast_to(box.lb, x.size), np.broadcast_to(box.ub, x.size)
    values = np.append(rows.values(x), x)
    below, above = values - np.append(rows.lower, lower), np.append(rows.upper, upper) - values
    normals = np.vstack([rows.jacobian(x).toarray(), np.eye(x.size)])
    if not all(np.isfinite(part).all() for part in (values, gradient, normals)):
        return Verdict(math.inf, math.inf)
    below, above = (gap / np.maximum(np.abs(values), 1.0) for gap in (below, above))
    cone = np.vstack([normals[below <= _NEAR], -normals[above <= _NEAR]])
    cone = cone[(lengths := np.linalg.norm(cone, axis=1)) > 0] / lengths[lengths > 0, np.newaxis]
    left = gradient / max(np.abs(gradient).max(), 1.0)
    if len(cone):
        left = left - scipy.optimize.nnls(cone.T, left, maxiter=100 * len(cone))[0] @ cone
    return Verdict(max(0.0, -float(min(below.min(), above.min()))), float(np.abs(left).max()))
