"""Cheap Hessian products of a `ReducedProblem` for the steps, and exact ones for the verdicts."""

import math
from typing import ClassVar

import numpy as np

from ..arrays import Vector
from ..objectives.oracle import Oracle
from ..objectives.reduced import FULL_ACCURACY, Economy, ReducedProblem
from ..state import Section
from .exact import Exact

_SHRINKING = 0.9  # a step, on average
# The relative error of products up to which steps are as good as with exact ones.
_PRODUCT_ERROR = 1e-4
_STEPS_PER_DIGIT = 10


class Economical(Exact):
    """Gauss-Newton while it helps, and loose solves. Neither touches f or its gradient.

    The curvature that Gauss-Newton leaves out is linear in the misfit J_u. While that shrinks, the term
    belongs to what the step is about to remove, and misleads. Once J_u has settled, the term is real.

    What a solve's tolerance does to a product depends on the model, so it is measured: by the asymmetry
    of consecutive products, which costs no solve. A symmetric error shows only by prolonging the run, so a
    long run tightens the tolerance too.
    """

    SAVED: ClassVar = {"misfits": "_misfits", "arrivals": "_arrivals", "came_cheaply": "_came_cheaply"}

    may_be_sparse = False  # each product passes through an inverse

    def __init__(self, oracle: Oracle, problem: ReducedProblem) -> None:
        super().__init__(oracle, problem.hess)
        self._problem = problem
        self._settled = problem.gauss_newton is not None
        self._misfits: list[float] = []  # ‖J_u‖ at the last two iterates
        self._economy, self._arrivals = Economy(rtol=_PRODUCT_ERROR), 0
        self._cheap = self._came_cheaply = False  # whether products economised here, and at the last iterate
        self._last: tuple[Vector, Vector, float] | None = None  # u, H u and uᵀH u

    def move_to(self, x: Vector, value: float, gradient: Vector) -> None:
        super().move_to(x, value, gradient)
        if not self._settled:
            misfit = math.sqrt(self.space.total(np.array([self._problem._squared_misfit]))[0])
            # Two steps count together, since a long one is often followed by a short correction.
            if earlier := self._misfits:
                self._settled = not misfit < _SHRINKING ** len(earlier) * earlier[0]
            self._misfits = [*earlier[-1:], misfit]
        self._came_cheaply, self._arrivals = self._cheap, self._arrivals + 1
        if self._arrivals % _STEPS_PER_DIGIT == 0:
            self._tighten(0.1)
        self._begin(self._economy.rtol if self.space.everywhere(bool(self._problem._tightest)) else 0.0)

    def _begin(self, rtol: float) -> None:
        gauss_newton = not self._settled
        self._economy = Economy(gauss_newton, rtol, on_trial=gauss_newton and len(self._misfits) == 1)
        self.symmetric = not rtol  # an asymmetry that the solves caused is no fault of the Hessian's
        self._cheap, self._last = False, None

    def product(self, u: Vector) -> Vector:
        self._linearise()  # a matrix that a subclass assembles from products must be exact
        economy = self._economy
        with self._problem._economising(economy):
            image = super().product(u)
        if economy.on_trial:  # no misfit has shrunk yet, so Gauss-Newton must at least resemble the Hessian
            kept, omitted = self.space.total(economy.curvatures)
            economy.on_trial, economy.gauss_newton = False, bool(-0.5 * kept <= omitted <= kept)
            if not economy.gauss_newton:
                return self.product(u)
        self._cheap |= economy.gauss_newton or economy.rtol > 0
        if economy.rtol:
            self._watch_symmetry(u, image)
        return image

    def _watch_symmetry(self, u: Vector, image: Vector) -> None:
        earlier, earlier_image, earlier_curvature = self._last or (u, image, 0.0)
        _, curvature, across = self.space.dots(image, u, earlier)
        if self._last:
            defect = abs(self.space.dot(u, earlier_image) - across)
            allowed = _PRODUCT_ERROR * (abs(curvature) ** 0.5 * abs(earlier_curvature) ** 0.5 + abs(across))
            if defect > allowed:
                return self._tighten(min(0.1, allowed / defect))
        self._last = (u.copy(), image.copy(), curvature)

    def _tighten(self, factor: float) -> None:
        rtol = factor * self._economy.rtol
        self._economy.rtol, self._last = rtol if rtol > FULL_ACCURACY else 0.0, None

    def refine_for_verdict(self) -> bool:
        changes, self._came_cheaply, self._settled = self._cheap or self._came_cheaply, False, True
        self._begin(0.0)
        return changes

    def snapshot(self) -> Section:
        return super().snapshot() | {"settled": self._settled, "rtol": self._economy.rtol}

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        # A run that began exactly goes on so.
        self._settled = saved.get("settled", True) or self._problem.gauss_newton is not None
        self._begin(saved.get("rtol", 0.0))
