"""Limits on the state of a `ReducedProblem`, as a constraint on its control."""

from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..arrays import Vector


class StateLimits(NonlinearConstraint):
    """lb ≤ B u ≤ ub. It shares the problem's states and linearisations, so a value costs no solve."""

    def __init__(self, problem: Any, lb: Any, ub: Any, observation: Any) -> None:
        super().__init__(self._values, lb, ub, self._jacobian, self._curvature)
        self.problem = problem
        self._observation = None if observation is None else aslinearoperator(observation)
        self.split = True  # under MPI, each rank limits its own part of the state

    def observe(self, state: Any) -> Vector:
        if np.iscomplexobj(state):
            raise TypeError(
                "state_limits needs a real state. Keep real and imaginary parts as separate entries."
            )
        if self._observation is None:
            return np.ravel(state)
        if self._observation.shape[1] != np.size(state):
            raise ValueError(
                f"The observation of state_limits has shape {self._observation.shape}, "
                f"but needs a column for each of the state's {np.size(state)} entries."
            )
        return self._observation.matvec(np.ravel(state))

    def load(self, weights: Vector, state: Any) -> Any:
        """Bᵀ weights, shaped like the state."""
        return np.reshape(
            weights if self._observation is None else self._observation.rmatvec(weights), state.shape
        )

    def _values(self, x: Vector) -> Vector:
        return self.observe(self.problem.state(x))

    def _jacobian(self, x: Vector) -> LinearOperator:
        problem, point = self.problem, self.problem._point(x)

        def forwards(dm: Vector) -> Vector:
            return self.observe(problem._response(point, dm.reshape(point.control.shape)))

        def backwards(weights: Vector) -> Vector:
            adjoint = problem._adjoint(point, self.load(np.ravel(weights), point.state))
            return np.ravel(problem._linearize(point).control_adjoint(adjoint))

        shape = (self.observe(point.state).size, point.control.size)
        return LinearOperator(shape, forwards, backwards, dtype=np.float64)

    def _curvature(self, x: Vector, multipliers: Vector) -> LinearOperator:
        problem, point = self.problem, self.problem._point(x)
        adjoint = problem._adjoint(point, self.load(multipliers, point.state))

        def product(dm: Vector) -> Vector:
            linear, dm = problem._linearize(point), dm.reshape(point.control.shape)
            if not hasattr(linear, "curvature"):  # Gauss-Newton
                return np.zeros(dm.size)
            by_state, by_control = linear.curvature(adjoint, problem._response(point, dm), dm)
            more = problem._adjoint(point, by_state + np.zeros(point.state.shape))
            return np.ravel(by_control + linear.control_adjoint(more))

        return LinearOperator((point.control.size,) * 2, product, product, dtype=np.float64)
