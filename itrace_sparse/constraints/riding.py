"""Limits on the state of the problem being solved, which share the two solves of its Hessian product."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Vector
from ..objectives.reduced import ReducedProblem
from ..objectives.state_limits import StateLimits
from .lagrangian import Lagrangian


class Riders:
    def __init__(self, oracle: Lagrangian, problem: Any) -> None:
        """Rows ride only on the problem's own products, which a subclass or the user may have replaced."""
        self._oracle, self._problem = oracle, problem
        carries = getattr(getattr(problem, "hess", None), "__func__", None) is ReducedProblem.hess
        self._limits: dict[int, StateLimits] = {
            index: limits
            for index, block in enumerate(oracle.rows.blocks if carries else ())
            if isinstance(limits := getattr(block.constraint.fun, "__self__", None), StateLimits)
            and limits.problem is problem
        }
        self._adjoint: tuple[Vector, Any] | None = None  # multipliers, and the adjoint that they give

    @property
    def _are_aboard(self) -> bool:
        return bool(self._limits) and not self._oracle.is_restoring

    def without(self, weights: Vector) -> Vector:
        """With zero for the rows that ride along."""
        if not self._are_aboard:
            return weights
        rows = self._oracle.rows
        return np.where(
            rows.spread([index in self._limits for index in range(len(rows.blocks))]), 0.0, weights
        )

    @contextmanager
    def aboard(self, stiffness: Vector, multipliers: Vector) -> Iterator[None]:
        if not self._are_aboard:
            yield
            return
        problem, parts = self._problem, self._oracle.rows.parts

        def load(weights: Any, state: Any) -> Any:
            return sum(
                limits.load(weights(limits, parts[index]), state) for index, limits in self._limits.items()
            )

        def terms(point: Any, du: Any, dm: Vector) -> tuple[Any, Any]:
            penalty = load(lambda limits, part: stiffness[part] * limits.observe(du), point.state)
            is_slack = not any(multipliers[parts[index]].any() for index in self._limits)
            if problem.gauss_newton or self._oracle.space.everywhere(is_slack):
                return penalty, 0.0
            if self._adjoint is None or self._adjoint[0] is not multipliers:
                forces = load(lambda _, part: multipliers[part], point.state)
                self._adjoint = multipliers, problem._adjoint(point, forces)
            by_state, by_control = problem._linearize(point).curvature(self._adjoint[1], du, dm)
            return penalty + by_state, by_control

        with problem._adding(terms):
            yield
