"""Whole solves, to a gradient a millionth of the first."""

from typing import Any

import itrace_sparse as its

from .common import _GallerySolve, all_or_first
from .internals import Plain


class Unpreconditioned(_GallerySolve):
    params = (["combustion", "double-well"], all_or_first(100, 500))

    def load(self, name: str, side: int) -> Any:
        return Plain(super().load(name, side))

    def solve(self) -> Any:
        return its.solve(self.problem, rtol=1e-6, preconditioner=None)


class WithMultigrid(Unpreconditioned):
    params = (["combustion", "double-well"], all_or_first(100, 316, 1000, 2000))

    def solve(self) -> Any:
        return its.solve(self.problem, rtol=1e-6, preconditioner=its.AMG(self.problem.stiffness))


class WithMetric(_GallerySolve):
    params = (["double-well", "ginzburg-landau", "minimal-surface"], all_or_first(64, 256))


class PdeConstrained(_GallerySolve):
    params = (["control", "inversion", "burgers"], all_or_first(48, 256))

    def track_pde_solves(self, *_: object) -> int:
        self.solved()
        return self.problem.solves.total


class LeastSquares(_GallerySolve):
    params = (["deblur"], all_or_first(100, 500))

    def solve(self) -> Any:
        return its.least_squares(self.problem.residuals, self.problem.x0, self.problem.jacobian, ftol=1e-6)
