"""What all sources share: the point, its space, and the unknowns that are held."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Vector
from ...constraints.forms import stated_by
from ...linalg.domain import Box
from ...objectives.problem import SplitProblem
from ...run.options import complete
from ...uncertainty.border import MARGIN
from ...uncertainty.public import Covariance
from ...uncertainty.spread import Spread
from ..assembly import space_and_start

TOO_DENSE = (
    "The {} is a large operator, and no sparse matrix was found in it. Give a matrix; or, for an inverse "
    "problem, pass the precision of its prior as prior."
)
_STATIONARY = 0.1  # the longest Newton step, in standard deviations, that leaves error bars as they are
_CONSTRAINED = (
    "A covariance under constraints other than bounds is not offered. Eliminate the constraints, or fit "
    "with the active ones as residuals of a large weight."
)


@np.errstate(all="ignore")
def pressures_of(gradient: Vector, roots: Vector) -> Vector:
    """From the roots of the curvature's diagonal. Where that is not finite, the bound must hold."""
    return np.where(np.isfinite(roots), np.where(gradient == 0, 0.0, np.abs(gradient) / roots), np.inf)


class Source(ABC):
    """`held` marks the unknowns on a bound. `doubts` gathers what the user is to be warned of."""

    _gradient: Vector | None = None

    def __init__(self, x: Any, result: Mapping[str, Any], problem: Any = None) -> None:
        self.doubts: list[str] = []
        multipliers = _listed(result.get("v", result.get("multipliers")))  # the second name is SLSQP's
        if any(np.size(part) for part in multipliers) or stated_by(problem, warn=False):
            raise ValueError(_CONSTRAINED)
        if not result.get("success", True):
            self.doubts.append(
                "The result is not a success, so this is not the covariance at a minimiser. "
                f"Its message: {result.get('message')}"
            )
        # Other solvers do not say which bounds or constraints held x.
        self._unvouched = bool(result) and not (self.doubts or "history" in result or "active_mask" in result)
        options = complete({"comm": _communicator(result, problem)})
        self.space, self._domain, self._x = space_and_start(x, options, "either", None if result else problem)
        if not self.space.everywhere(np.array_equal(self._x, np.ravel(x))):
            raise ValueError("x is outside the problem's bounds. Pass a minimiser.")
        if not self.space.everywhere(not np.any(sides := np.ravel(result.get("active_mask", 0)))):
            fixed = np.ravel(result.get("_fixed", sides != 0))
            lower, upper = ((sides == side) | fixed for side in (-1, 1))
            self._domain = Box(
                np.where(lower, self._x, -np.inf), np.where(upper, self._x, np.inf), self.space
            )
        self.held = self._fixed = np.zeros(self.space.size, bool)
        if isinstance(box := self._domain, Box):
            self.held, self._fixed = box.touching(self._x), box.fixed

    @abstractmethod
    def gauss_newton_product(self, v: Vector) -> Vector:
        """With the Hessian, or with Gauss-Newton's where there is one."""

    @abstractmethod
    def _spread(self, held: Any) -> Spread: ...

    @abstractmethod
    def _pressures(self) -> tuple[Vector, float]:
        """The gradient in units of each unknown's own deviation, and the rounding in that."""

    def spread(self) -> Spread:
        """A bound that nothing presses on must not pass for a measurement, as when it cuts off a gauge."""
        if (touching := self.held & ~self._fixed).any():
            pressures, rounding = self._pressures()
            idle = touching & (pressures <= MARGIN * pressures[~self.held].max(initial=rounding))
            try:
                if idle.any() and (loose := idle & self._spread(self.held & ~idle).undetermined).any():
                    return self._spread(self.held & ~loose)
            except ValueError as error:
                self.doubts.append(
                    f"{np.count_nonzero(idle):,} unknowns are held on bounds that nothing presses on, and "
                    "may be undetermined. If you mean to hold them, give them equal bounds. Without those "
                    f"bounds: {error}"
                )
        return self._spread(self.held)

    @np.errstate(all="ignore")
    def check_stationary(self, covariance: Covariance) -> None:
        """A bound or a constraint that the result does not name shows in the gradient."""
        if not self._unvouched or self._gradient is None:
            return
        known = ~covariance.undetermined.ravel()
        gradient = np.where(known, self._gradient, 0.0)
        if not self.space.dot(gradient, np.where(known, covariance @ gradient, 0.0)) <= _STATIONARY**2:
            self.doubts.append(
                "The gradient does not vanish at the result's x. Either that is no minimiser, or bounds or "
                "constraints hold it, which this covariance ignores. Solve with itrace_sparse.minimize, "
                "which may start from this x and tells its active bounds."
            )


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _communicator(result: Mapping[str, Any], problem: Any) -> Any:
    """That of the solve, where a result or a `ReducedProblem` remembers it, or else the problem's own."""
    if (ranks := result.get("_ranks") if result else getattr(problem, "_ranks", None)) is not None:
        if ranks.comm is None:
            raise ValueError(
                "This is a copy of one rank's part of an MPI solve. Pass the original, on all ranks."
            )
        comm = ranks.comm
    else:
        comm = getattr(problem, "comm", None) if isinstance(problem, SplitProblem) or not result else None
    return comm if hasattr(comm, "Allreduce") and comm.size > 1 else None
