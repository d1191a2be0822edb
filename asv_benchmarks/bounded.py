"""Whole solves under bounds, to a projected gradient a millionth of the first."""

from typing import Any

import itrace_sparse as its

from .common import _GallerySolve, all_or_first, from_gallery
from .internals import Plain


class _Bounded(_GallerySolve):
    def setup(self, *parameters: Any) -> None:
        # Some commits list these problems but ignore their bounds.
        if "active_mask" not in its.solve(from_gallery("plastic-torsion", 4), preconditioner=None):
            raise NotImplementedError
        super().setup(*parameters)


class Obstacle(_Bounded):
    params = (all_or_first("plastic-torsion", "journal-bearing", "capped-well"), all_or_first(48, 256, 1000))

    def load(self, name: str, side: int) -> Any:
        return Plain(super().load(name, side))

    def solve(self) -> Any:
        return its.solve(self.problem, rtol=1e-6, preconditioner=its.AMG(self.problem.stiffness))


class BoundedControl(_Bounded):
    params = (["bounded-control"], all_or_first(24, 256))
    small = 16


class BoundedLeastSquares(_Bounded):
    params = (["nonnegative-deblur"], all_or_first(24, 256))
    small = 16

    def solve(self) -> Any:
        fit = self.problem
        return its.least_squares(fit.residuals, fit.x0, fit.jacobian, bounds=fit.bounds, ftol=1e-6)
