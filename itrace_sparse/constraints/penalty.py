"""The scales of the rows and the stiffness of the penalty, which owe nothing to units."""

import math
from typing import ClassVar

import numpy as np

from ..arrays import Vector
from ..linalg.space import VectorSpace
from ..state import Saved, State
from .model import Augmented
from .multipliers import fitted
from .response import remaining_share
from .solvers import AroundChooser
from .terms import Terms

GROWTH = 10.0  # of the stiffness, at once
# Times the curvature of f. A soft penalty bends the problem, so where factors take it in, it starts stiff.
_FIRST, _FIRST_WHEN_FACTORED = 10.0, 1000.0
# Shares of the gap that a round leaves: one that calls for more stiffness, and the one then aimed at.
_WHEN_FREE, _WHEN_DEAR = (0.01, 1e-4), (0.3, 0.1)  # by what stiffness costs the linear solver
_EASY_STEPS, _EASY_GROWTH = 2, 1000.0  # a round of so few steps allows so much more at once
_ON_LIMIT, _EXPLAINED = 1e-6, 0.1  # shares of a row's terms, and of the gradient
_STEEP = 1e3  # the fall of f's slope, and of its curvature, that shows a steep start
_OUTDATED = 3.0  # the factor by which a row's scale may be off


def length_of(space: VectorSpace, x: Vector) -> float:
    """A penalty that is too weak is soon mended, so a small x is taken to have entries of one."""
    return max(space.norm(x), math.sqrt(space.dimension))


class Penalty(Saved):
    SAVED: ClassVar = {"usual": "usual", "slope": "_slope"}

    def __init__(self, model: Augmented, solvers: AroundChooser) -> None:
        self._model, self._oracle, self._rows, self._solvers = model, model.oracle, model.oracle.rows, solvers
        self.usual = 0.0  # the usual stiffness that was last taken
        self._slope = 0.0  # of f, when last asked

    def first_terms(self, state: State) -> Terms:
        scales = self.scales(state)
        terms = Terms(self._first_multipliers(state, scales), scales, self.usual_stiffness(state, scales))
        self.usual, self._slope = terms.stiffness, self._model.space.norm(state.gradient)
        factor = _FIRST_WHEN_FACTORED / _FIRST if self._solvers.will_factor(terms) else 1.0
        return Terms(terms.multipliers, scales, factor * terms.stiffness)

    def softening(self, state: State) -> float:
        """Below one if f has lost most of its curvature, as it does after a steep start."""
        assert self._oracle.terms is not None
        if not _STEEP * (slope := self._model.space.norm(self._oracle.point.gradient)) < self._slope:
            return 1.0
        self._slope, usual = slope, self.usual_stiffness(state, self._oracle.terms.scales)
        if _STEEP * usual > self.usual:
            return 1.0
        factor, self.usual = usual / self.usual, usual
        return factor

    def _first_multipliers(self, state: State, scales: Vector) -> Vector:
        """Zero, unless x is near a solution, which the first round would then leave."""
        rows, oracle, space, none = self._rows, self._oracle, self._model.space, np.zeros(scales.size)
        values, jacobian = oracle.point.values, oracle.jacobian()
        near = _ON_LIMIT * (jacobian.terms(state.x, scales) + np.abs(values))
        if rows.sum(np.abs(rows.violations(values)) > near):
            return none
        signs = (values >= rows.upper - near) * 1.0 - (values <= rows.lower + near)
        free = ~oracle.domain.touching(state.x)
        multipliers, left = fitted(rows, jacobian, scales, signs, none, state.gradient, free, patient=True)
        return (
            multipliers if space.norm(left * free) < _EXPLAINED * space.norm(state.gradient * free) else none
        )

    def scales(self, state: State) -> Vector:
        """The norms of the rows' gradients. That of a curved row may vanish, so its secant counts too."""
        rows, values, terms = self._rows, self._oracle.point.values, self._oracle.terms
        if terms is not None and rows.is_linear:
            return terms.scales
        distances = np.minimum(np.abs(values - rows.lower), np.abs(values - rows.upper))
        curved = rows.curved & np.isfinite(distances)
        secants = np.where(curved, distances, 0.0) / length_of(rows.space, state.x)
        scales = np.maximum(self._oracle.jacobian().norms(), secants)
        known = (scales > 1e-140) & (scales < 1e140)
        feasibility = self._oracle.feasibility
        if terms is None:
            feasibility.first_scales = np.where(known, scales, 0.0)
            return np.where(known, scales, 1.0)
        new = known & (feasibility.first_scales == 0)  # whose scale has been a guess
        feasibility.first_scales = np.where(new, scales, feasibility.first_scales)
        if not rows.sum(known & ((scales > _OUTDATED * terms.scales) | (_OUTDATED * scales < terms.scales))):
            return terms.scales
        return np.where(known, scales, terms.scales)

    def usual_stiffness(self, state: State, scales: Vector) -> float:
        """Enough to hold the curvature of f, and its slope within a share of the length of x."""
        space, domain, point = self._model.space, self._oracle.domain, self._oracle.point
        length = max(length_of(space, state.x), self._rows.distance(point.values, scales))
        downhill = domain.unblocked(state.x, point.gradient)
        curvatures, probe = [space.norm(downhill) / length], np.where(domain.fixed, 0.0, space.random(0))
        for u in (probe, downhill):
            if size := space.norm(u):
                image = self._model.objective.product(u / size)
                curvatures.append(space.norm(np.where(domain.fixed, 0.0, image)))
        weights, overlap = 1 / scales / scales, 1.0
        for _ in range(3 if self._rows.count > 1 else 0):  # rows that are nearly parallel add up
            probe = self._oracle.jacobian().add_normal(
                space.zeros(), weights, probe / (space.norm(probe) or 1.0)
            )
            overlap = max(1.0, space.norm(probe))
        curvature = max((c for c in curvatures if c < math.inf), default=0.0)
        return _FIRST * (curvature or abs(point.objective) / length / length or 1.0) / overlap

    def growth(self, state: State, rate: float | None, steps: int, fruitless: int) -> float:
        """After a round of so many steps, which has left this share of the gap, if that is known."""
        free = self._solvers.resolves_penalty()
        slow, aim = _WHEN_FREE if free else _WHEN_DEAR
        if rate is not None and rate <= slow:
            return 1.0
        share = remaining_share(self._model, self._solvers, state.gradient, slow)
        if (share := share if rate is None else min(share, rate)) <= slow:
            return GROWTH if fruitless > 1 else 1.0
        most = _EASY_GROWTH if free and steps <= _EASY_STEPS else GROWTH
        return min(share / (1 - share) / aim, most) if share < 1 else most
