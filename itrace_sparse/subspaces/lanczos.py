"""The Krylov subspace of the gradient, built by the (preconditioned) Lanczos process.

With M the matrix of the step norm, the basis is M-orthonormal and only M⁻¹ is applied. Vectors are
stored as they are computed, with their norms beside them, which saves a pass over memory per step:
the basis vector q_j is primal[j] / norms[j], and M q_j is dual[j] / norms[j].
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import EPS, Vector
from ..models.base import Model
from ..preconditioners.base import Preconditioner
from ..status import Status, Stop
from . import tridiagonal
from .base import ASYMMETRY, Residual, Solution, Subspace, most_steps
from .basis import Basis

_BREAKDOWN = 8 * EPS
_SOLVED, _SLIGHT = 1e-4, 1e-6
# "auto" reorthogonalises a small problem while its basis holds at most this many numbers.
_SMALL_PROBLEM, _CHEAP_BASIS = 2**11, 2**21
# A large one is watched for an early loss of orthogonality. That marks eigenvalues far from the rest, which
# Lanczos would find over and over. A pass over the basis in each step pays only while more of them turn
# up: while T's diagonal falls to this share each time that the steps double.
_SHRINKING = 0.7
_WATCHED_STEPS, _LOSS, _RESCUED_STEPS = 30, 1e-11, 256
# A Newton step that follows another is seldom cut, and needs no basis unless it is. Filling fresh memory
# costs as much as a sparse product, so such a step keeps only this many vectors, or numbers.
_NEWTON_VECTORS, _NEWTON_ENTRIES = 32, 2**23


@dataclass(slots=True)
class _NewtonRecurrence:
    """The Newton step, updated as in conjugate gradients once the basis is no longer kept."""

    step: Vector
    direction: Vector
    pivot: float  # the last of T = LDLᵀ
    forward: float  # the last entry of −L⁻¹Qᵀg


class Lanczos(Subspace):
    def __init__(
        self, model: Model, inverse_norm: Preconditioner | None, *, tested_in_step_norm: bool,
        reorthogonalize: bool | Literal["auto"], max_memory: int,
    ) -> None:  # fmt: skip
        super().__init__()
        self._model = model
        self._space = space = model.space
        self._inverse_norm, self._tested_in_step_norm = inverse_norm, tested_in_step_norm
        self._most_steps = most_steps(space.dimension)
        self._automatic = reorthogonalize == "auto"
        self._diagonal, self._off_diagonal, self._norms = (np.empty(self._most_steps + 1) for _ in range(3))
        self._gradient = np.zeros(self._most_steps + 1)
        bytes_per_step = 8 * space.largest_slice * (1 if inverse_norm is None else 2)
        self._capacity = min(max(max_memory // bytes_per_step, 2), self._most_steps + 1)
        self._primal = Basis(space.size, self._capacity)
        self._dual = self._primal if inverse_norm is None else Basis(space.size, self._capacity)
        cheap_steps = _CHEAP_BASIS // space.dimension if space.dimension <= _SMALL_PROBLEM else 0
        wanted = cheap_steps if self._automatic else self._capacity * bool(reorthogonalize)
        self._usual_orthogonal_steps = min(wanted, self._capacity)

    def _start(self, x: Vector, gradient: Vector, multiplier: float) -> float:
        self._primal.kept = self._dual.kept = self._capacity
        enough = max(_NEWTON_VECTORS, _NEWTON_ENTRIES // self._space.largest_slice)
        self._newton_vectors = enough if multiplier == 0 else None
        norm_before = None
        if self._inverse_norm is not None:
            self._inverse_norm.hold(self._face)
        if self._inverse_norm is not None and self._inverse_norm.wants_rebuild(x, 0.0):
            # Lengths in the norm of a Hessian that was assembled are energies, which need no converting.
            converts = self._inverse_norm.fits and self._inverse_norm.accuracy == 1
            norm_before = self._load(gradient) if converts else None
            self._inverse_norm.rebuild(x, 0.0)
        self.gradient_norm = self._gradient[0] = self._load(gradient)
        self.steps, self._unfinished = 0, False
        if self._inverse_norm:
            self.accuracy, self.precision = self._inverse_norm.accuracy, self._inverse_norm.precision
        self._recipes: list[tuple[float, float, float]] = []
        self._twice: set[int] = set()  # the vectors that were reorthogonalised again
        self._newton: _NewtonRecurrence | None = None
        self._scale = 0.0  # a lower bound on ‖T‖
        self._orthogonal_steps = self._usual_orthogonal_steps
        self._watching = True
        self._extend()
        # Exact where the norm changed by a constant factor.
        return 1.0 if norm_before is None else norm_before / self.gradient_norm

    def _product(self, u: Vector) -> Vector:
        return self._face.restrict(self._model.product(u))

    def _load(self, gradient: Vector) -> float:
        """Make the gradient the first vector, and return its dual norm."""
        length = self._space.norm(gradient)
        self._space.scale(self._dual.vector(0), 1 / length, gradient)
        self._norms[0] = norm = 1.0 if self._inverse_norm is None else self._measure(0)[1]
        return length * norm

    def _measure(self, j: int) -> tuple[float, float]:
        """Complete vector j from its dual. Returns the dual's Euclidean and M⁻¹ norms."""
        dual, primal = self._dual.vector(j), self._primal.vector(j)
        if self._inverse_norm is None:
            length = self._space.norm(dual)
            return length, length
        self._inverse_norm.apply(dual, primal)
        length, square, _ = self._space.dots(dual, primal, primal)
        if 0 < square < math.inf:
            return length, math.sqrt(square)
        if length <= _BREAKDOWN:
            return length, 0.0
        raise Stop(Status.BAD_PRECONDITIONER, self._inverse_norm.role)

    def grow(self, solution: Solution) -> None:
        if solution.multiplier > 0 or self._seeking_mode:
            self._newton = None
        elif self.steps == self._primal.kept:
            self._newton = self._begin_newton(solution)
        elif self.steps == self._newton_vectors and self._orthogonal_steps <= self.steps:
            self._primal.kept = self._dual.kept = min(self.steps + 1, self._capacity)
        self._extend()
        if self._newton is not None:
            self._advance_newton(self._newton)

    def _extend(self) -> None:
        """Lines 3 to 12 of Algorithm 1: one more row of T, and the next vector."""
        j, space = self.steps, self._space
        if self._unfinished:  # its norm was a guess
            guess, self._norms[j], self._unfinished = self._norms[j], self._measure(j)[1], False
            self._off_diagonal[j - 1] *= self._norms[j] / guess
        before = max(j - 1, 0)
        norm, norm_before = float(self._norms[j]), float(self._norms[before])
        coupling = float(self._off_diagonal[before]) if j else 0.0
        vector = self._primal.vector(j)
        product = self._product(vector)
        watch = self._watching and 0 < j <= _WATCHED_STEPS
        length, along, across = space.dots(product, vector, self._primal.vector(0) if watch else vector)
        if not math.isfinite(length):
            raise Stop(Status.BAD_HESSIAN, "product is not finite")
        self._diagonal[j] = theta = along / norm / norm
        self._scale = max(self._scale, abs(theta), coupling)
        if watch:
            self._watch(j, across / norm / float(self._norms[0]), coupling)

        shrink = 1 / length if length > 1e-300 else 1.0  # keeps the stored vectors near unit length
        self._recipes.append((shrink, -theta * shrink, -coupling * shrink * norm / norm_before))
        self._recur(j, product)
        del product
        next_length, next_norm = self._finish_vector(j + 1)
        self.steps = j + 1
        self.exhausted = next_norm == 0 or self.steps == self._most_steps
        self._norms[j + 1] = next_norm
        self._off_diagonal[j] = coupling = next_norm / (shrink * norm)
        tested = coupling if self._tested_in_step_norm else next_length / (shrink * norm)
        self._next = Residual(coupling, tested)
        self.diagonal = self._diagonal[: j + 1]
        self.off_diagonal = self._off_diagonal[: j + 1]
        self.gradient = self._gradient[: j + 1]

    def _finish_vector(self, j: int) -> tuple[float, float]:
        """Like `_measure`, after any reorthogonalisation. Both norms are zero where the process ends."""
        if self._usual_orthogonal_steps < j <= self._orthogonal_steps and not self._is_shrinking(j):
            self._orthogonal_steps = j - 1
        removed = 0.0
        if j <= self._orthogonal_steps:
            if j == self._space.dimension:
                return 0.0, 0.0
            removed = self._reorthogonalize(j)
        # After an exact solve the next vector is seldom wanted, and would cost another.
        if j == 1 and self._inverse_norm and (length := self._space.norm(self._dual.vector(j))) < _SOLVED:
            self._unfinished, norm = True, length * float(self._norms[0])
        elif j <= self._orthogonal_steps or self._inverse_norm:
            length, norm = self._measure(j)
            if removed > norm and length > _BREAKDOWN:  # the error of that pass rivals what it has left
                self._twice.add(j)
                self._reorthogonalize(j)
                length, norm = self._measure(j)
        else:
            length = norm = self._space.three_term_norm()
        return (length, norm) if length > _BREAKDOWN else (0.0, 0.0)

    def _is_shrinking(self, j: int) -> bool:
        if j <= _WATCHED_STEPS or j % 8:
            return True
        earlier, later = (np.median(np.abs(self._diagonal[start : 2 * start])) for start in (j // 4, j // 2))
        return bool(later < _SHRINKING * earlier)

    def _watch(self, j: int, entry: float, coupling: float) -> None:
        """Compare q₀ᵀH q_j with T. They part at once for an asymmetric H, and by degrees through rounding."""
        defect = abs(entry - (coupling if j == 1 else 0.0)) / self._scale
        # After a breakdown q_j is rounding error, far from orthogonal. Projecting on such a basis diverges.
        is_sound = coupling > _SLIGHT * self._scale or defect < _SLIGHT
        if defect > ASYMMETRY and self._model.symmetric and is_sound:
            culprit = "" if self._inverse_norm is None else f"or the {self._inverse_norm.role} "
            raise Stop(Status.BAD_HESSIAN, f"{culprit}is not symmetric")
        if defect > _LOSS:
            self._watching = False
            if self._automatic and is_sound and j < self._capacity:
                self._orthogonal_steps = max(self._orthogonal_steps, min(_RESCUED_STEPS, self._capacity))

    def _recur(self, j: int, product: Vector, replay: bool = False) -> None:
        a, b, c = self._recipes[j]
        following, latest, before = (self._dual.vector(k, replay) for k in (j + 1, j, max(j - 1, 0)))
        self._space.three_term(following, a, product, b, latest, c, before)

    def _reorthogonalize(self, count: int, replay: bool = False) -> float:
        """Returns the norm of what it removes."""
        dual = self._dual.vector(count, replay)
        overlaps = self._space.project(self._primal.first(count), dual)
        norms = self._norms[:count]
        self._space.accumulate(dual, overlaps / (-norms * norms), self._dual.first(count))
        return math.hypot(*(overlaps / norms))

    def residual(self, solution: Solution) -> Residual:
        last = abs(solution.coefficients.item(-1))
        return Residual(self._next.norm * last, self._next.tested * last)

    def _lift(self, solution: Solution) -> Vector:
        if self._newton is not None and solution.multiplier == 0:
            return self._newton.step.copy()
        return self._combine(solution.coefficients)

    def _combine(self, coefficients: Vector) -> Vector:
        weights = coefficients / self._norms[: self.steps]
        stored = min(self.steps, self._primal.kept)
        step = self._space.zeros()
        self._space.accumulate(step, weights, self._primal.first(stored))
        if self.steps > stored:
            # A contracted step has a tail below rounding, which is not worth any products.
            magnitudes = np.abs(coefficients)
            needed = np.flatnonzero(magnitudes >= EPS * magnitudes.max())[-1] + 1
            for j in range(stored, needed):
                self._space.accumulate(step, weights[j : j + 1], [self._regenerate(j)[np.newaxis]])
        return step

    def _regenerate(self, j: int) -> Vector:
        """Compute vector j again from the two before it."""
        self._recur(j - 1, self._product(self._primal.vector(j - 1, replay=True)), replay=True)
        for _ in range((j <= self._orthogonal_steps) + (j in self._twice)):
            self._reorthogonalize(j, replay=True)
        primal = self._primal.vector(j, replay=True)
        if self._inverse_norm is not None:
            self._inverse_norm.apply(self._dual.vector(j, replay=True), primal)
        return primal

    def _begin_newton(self, solution: Solution) -> _NewtonRecurrence | None:
        pivots = np.empty(self.steps)
        if not tridiagonal.factor(self.diagonal, self.off_diagonal, 0.0, pivots):
            return None
        factors = -self.off_diagonal[:-1] / pivots[:-1]
        direction = np.append(np.cumprod(factors[::-1])[::-1], 1.0)  # the last column of L⁻ᵀ
        pivot = float(pivots[-1])
        forward = pivot * float(solution.coefficients[-1])
        step = self._combine(solution.coefficients)
        return _NewtonRecurrence(step, self._combine(direction), pivot, forward)

    def _advance_newton(self, newton: _NewtonRecurrence) -> None:
        j = self.steps - 1
        coupling = float(self._off_diagonal[j - 1])
        factor = coupling / newton.pivot
        newton.pivot = float(self._diagonal[j]) - coupling * factor
        if not newton.pivot > 0:
            self._newton = None
            return
        newton.forward *= -factor
        unit, length = 1 / float(self._norms[j]), newton.forward / newton.pivot
        self._space.advance(newton.step, newton.direction, unit, self._primal.vector(j), -factor, length)
