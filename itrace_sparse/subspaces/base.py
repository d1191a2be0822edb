"""What the methods know of a subspace: small projected subproblems, a residual, and a way back."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Vector
from ..linalg.domain import WHOLE_SPACE, Face
from . import tridiagonal

ASYMMETRY = 0.1  # relative to ‖T‖. Less is left to pass: inexact PDE solves cause some.


def most_steps(dimension: int) -> int:
    """Rounding can delay convergence well beyond n steps."""
    return min(10 * dimension + 20, 100_000)


@dataclass(slots=True)
class Solution:
    """A solution t of (T + λI) t = −Qᵀg, in the coordinates of the subspace as it then was."""

    coefficients: Vector
    multiplier: float
    norm: float
    slope: float  # gᵀs

    @property
    def predicted_decrease(self) -> float:
        return 0.5 * (self.multiplier * self.norm * self.norm - self.slope)

    @property
    def damped(self) -> bool:
        """Whether λ matters. If not, this is a Newton step in all but name, as ARC's are near a solution."""
        return self.multiplier * self.norm * self.norm > -1e-3 * self.slope

    @property
    def sigma(self) -> float:
        """The ratio λ / ‖t‖ that I-TRACE keeps bounded."""
        return self.multiplier / self.norm if self.norm > 0 else math.inf

    def scaled(self, factor: float) -> "Solution":
        """A stand-in for a step so many times as long, of which only the sizes are known."""
        return replace(self, norm=factor * self.norm, slope=factor * factor * self.slope)


class Residual(NamedTuple):
    """Norms of r = g + (H + λM) s."""

    norm: float  # dual to the norm of steps: the paper's μ
    tested: float  # in the norm of the stopping test


class Subspace(ABC):
    """A basis Q, orthonormal in the norm of steps, on which the Hessian is a tridiagonal matrix T."""

    diagonal: Vector
    off_diagonal: Vector
    gradient: Vector  # Qᵀg
    gradient_norm: float  # of the whole gradient, dual to the norm of steps
    steps: int  # vectors added since the start
    exhausted: bool  # whether growing can no longer reduce a residual

    accuracy = 1.0  # the largest relative residual that is worth the price of a step
    precision = 0.0  # of T, where a preconditioner makes it worse than the products'

    def __init__(self) -> None:
        self._guess = 0.0
        self._lifted: tuple[Solution, Vector] | None = None

    def start(self, x: Vector, gradient: Vector, multiplier: float, face: Face = WHOLE_SPACE) -> float:
        """Begin afresh on a face at x, expecting about this multiplier.

        Returns the factor by which lengths have grown, where a rebuilt preconditioner changed the norm.
        """
        self._guess, self._lifted, self._seeking_mode = 0.0, None, False
        self._face = face
        return self._start(x, face.restrict(gradient), multiplier)

    def start_without_gradient(self, x: Vector, vector: Vector, face: Face) -> None:
        """Begin afresh from any vector, to follow `lowest_mode` instead of solving subproblems."""
        self._lifted, self._seeking_mode, self._face = None, True, face
        self._start(x, face.restrict(vector), 0.0)

    @abstractmethod
    def _start(self, x: Vector, gradient: Vector, multiplier: float) -> float: ...

    @abstractmethod
    def grow(self, solution: Solution) -> None:
        """Add one vector, to reduce this solution's residual. Earlier solutions become invalid."""

    @abstractmethod
    def residual(self, solution: Solution) -> Residual: ...

    @abstractmethod
    def _lift(self, solution: Solution) -> Vector: ...

    def lift(self, solution: Solution) -> Vector:
        """The step s = Q t. The caller must not change it."""
        if self._lifted is None or self._lifted[0] is not solution:
            self._lifted = None
            self._lifted = (solution, self._lift(solution))
        return self._lifted[1]

    def solve_trust_region(self, radius: float) -> Solution:
        """The paper's S(δ)."""
        return self._solve_secular(radius, 0.0)

    def solve_cubic(self, sigma: float) -> Solution:
        """The solution with λ / ‖t‖ = sigma, which minimises the model plus sigma ‖t‖³ / 3."""
        return self._solve_secular(0.0, sigma)

    def _solve_secular(self, radius: float, weight: float) -> Solution:
        t, model = np.empty(len(self.diagonal)), (self.diagonal, self.off_diagonal, self.gradient)
        self._guess, norm, slope = tridiagonal.solve_secular(*model, radius, weight, self._guess, t)
        return Solution(t, self._guess, norm, slope)

    def solve_regularized(self, multiplier: float) -> Solution:
        """The paper's R(λ). Its norm is infinite where T + λI is not positive definite."""
        t, model = np.zeros(len(self.diagonal)), (self.diagonal, self.off_diagonal, self.gradient)
        return Solution(t, multiplier, *tridiagonal.solve_regularized(*model, multiplier, t))

    def lowest_mode(self) -> Solution:
        """The lowest Ritz vector, which solves (T + λI) t = 0 with −λ its Ritz value."""
        unit = 1.0 if (norm := self.hessian_norm()) < 1e100 else norm  # LAPACK squares the entries
        values, vectors = scipy.linalg.eigh_tridiagonal(
            self.diagonal / unit, self.off_diagonal[:-1] / unit, select="i", select_range=(0, 0)
        )
        return Solution(vectors[:, 0].copy(), -unit * float(values[0]), 1.0, 0.0)

    def unresolved(self, precision: float) -> Vector | None:
        """The direction of lowest curvature, if products of this relative precision cannot resolve that."""
        if len(self.diagonal) == 1:
            return None
        mode = self.lowest_mode()
        return self.lift(mode) if -mode.multiplier < self.doubtful_curvature(precision) else None

    def hessian_norm(self) -> float:
        """‖T‖, to within a factor of three."""
        return tridiagonal.spectrum_bounds(self.diagonal, self.off_diagonal)[1]

    def doubtful_curvature(self, precision: float) -> float:
        """What products of this relative precision could fake in T."""
        return 100 * max(precision, self.precision) * self.hessian_norm()

    def reach(self, decrease: float, precision: float) -> float:
        """The length of step over which doubtful curvature could fake this decrease."""
        return (
            min(math.sqrt(decrease) / math.sqrt(self.doubtful_curvature(precision) or 1e-300), 1e150)
            or 1e-300
        )

    def shifted_norm_reaches(self, multiplier: float, bound: float) -> bool:
        """Whether ‖T + λI‖ ≥ bound, for a positive semidefinite T + λI."""
        pivots = np.empty(len(self.diagonal))
        return not tridiagonal.factor(-self.diagonal, self.off_diagonal, bound - multiplier, pivots)

    def cauchy_length(self) -> float:
        """The length of the Newton step along the projected gradient, whatever the sign of the curvature."""
        slope = float(scipy.linalg.norm(self.gradient))
        if slope == 0:
            return math.inf
        u = self.gradient / slope
        curvature = float(self.diagonal @ (u * u) + 2 * self.off_diagonal[: len(u) - 1] @ (u[1:] * u[:-1]))
        return slope / abs(curvature) if abs(curvature) > 0 else math.inf
