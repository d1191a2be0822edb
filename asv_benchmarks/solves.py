"""Whole solves, to a gradient a millionth of the first."""

from typing import Any

import itrace_problems
import itrace_sparse as its

from .common import Slow, all_or_first
from .internals import Plain


class _Solve(Slow):
    """Subclasses say how to `load` a problem and how to `solve` it."""

    param_names = ("problem", "side")

    def load(self, name: str, side: int) -> Any:
        return itrace_problems.load(name, side)

    def solve(self) -> Any:
        return its.solve(self.problem, rtol=1e-6)

    def setup(self, name: str, side: int) -> None:
        self.problem = self.load(name, 40)
        self.solve()
        self.problem = self.load(name, side)

    def _checked(self) -> Any:
        result = self.solve()
        assert result.success, result.message
        return result

    def time_solve(self, *_: object) -> None:
        self._checked()

    def peakmem_solve(self, *_: object) -> None:
        self._checked()

    def track_iterations(self, *_: object) -> int:
        return self._checked().nit

    def track_products(self, *_: object) -> int:
        return self._checked().nhev


class Unpreconditioned(_Solve):
    params = (["combustion", "double-well"], all_or_first(100, 500))

    def load(self, name: str, side: int) -> Any:
        return Plain(super().load(name, side))

    def solve(self) -> Any:
        return its.solve(self.problem, rtol=1e-6, preconditioner=None)


class WithMultigrid(Unpreconditioned):
    params = (["combustion", "double-well"], all_or_first(100, 316, 1000, 2000))

    def solve(self) -> Any:
        return its.solve(self.problem, rtol=1e-6, preconditioner=its.AMG(self.problem.stiffness))


class WithMetric(_Solve):
    params = (["double-well", "ginzburg-landau", "minimal-surface"], all_or_first(64, 256))


class PdeConstrained(_Solve):
    params = (["control", "inversion", "burgers"], all_or_first(48, 256))

    def track_pde_solves(self, *_: object) -> int:
        self._checked()
        return self.problem.solves.total


class LeastSquares(_Solve):
    params = (["deblur"], all_or_first(100, 500))

    def solve(self) -> Any:
        return its.least_squares(self.problem.residuals, self.problem.x0, self.problem.jacobian, ftol=1e-6)
