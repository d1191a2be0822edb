"""Jacobians by finite differences, and the step for each variable.

A run begins with the scheme that it was given, and steps in proportion to x. Before any verdict, it measures
the noise in the residuals and turns to central differences, which also show each variable's curvature.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector, real_array
from ..linalg.domain import Box, Domain
from ..linalg.space import VectorSpace
from ..state import Saved, Section
from .empty_columns import require_no_influence
from .found_pattern import FEWEST_UNKNOWNS, FoundPattern
from .roughness import roughness
from .stencil import Residuals, Stencil

SCHEMES = ("2-point", "3-point", "cs")
_MOST_ATTEMPTS = 8
_LONGEST_STEP, _LONGEST_SEARCH, _LARGEST_CHANGE = 0.01, 1e20, 1e3
_LOUDEST = 0.01  # of the residuals. More is a feature at the edge of a plateau, or they are all noise.
_LOST = 0.3  # a column's relative error
_NEAR_ENOUGH = 5.0  # to the best step


class Estimate(NamedTuple):
    matrix: Any
    steps: Vector  # zero for a column that none could resolve
    errors: Vector  # in each column's norm
    turning: Any = np.False_  # the columns that are small because the cost is at the bottom of a valley
    curvatures: Any = 0.0  # that the residuals' own can add to the cost's, where central differences show it


class _Attempt(NamedTuple):
    """A longer step has less noise, but may span what its few samples cannot show, such as a period."""

    steps: Vector
    slopes: Vector  # the columns' norms
    errors: Vector

    def outgrows(self, last: "_Attempt") -> Any:
        """The columns in which a forward difference has taken curvature for slope."""
        return (self.steps > last.steps) & (self.slopes / _NEAR_ENOUGH > np.maximum(last.slopes, last.errors))

    @np.errstate(all="ignore")
    def contradicts(self, last: "_Attempt") -> Any:
        """The columns that a shorter step had resolved, and that now differ by more than its error."""
        margin = _NEAR_ENOUGH * last.errors
        changed = np.abs(self.slopes - last.slopes) > margin
        return (self.steps > last.steps) & (margin < _LOST * last.slopes) & changed


class DifferenceJacobian(Saved):
    SAVED: ClassVar = {"loudness": "_loudness", "measured_at": "_measured_at", "x0": "_x0"}

    def __init__(
        self, scheme: str, sparsity: Any, relative_step: Any, x0: Vector, box: Domain, is_fit: bool = True
    ) -> None:
        """Outside a fit, a value of zero is no solution, and its slopes count like any others."""
        self._is_fit = is_fit
        self._scheme, self._stencil, self._box = scheme, Stencil(sparsity), box
        given = real_array(0.0 if relative_step is None else relative_step, "diff_step").ravel()
        if not (given.size in (1, x0.size) and (given >= 0).all()):
            raise ValueError(
                "diff_step must be a positive number, or one for each variable. Zero is the default."
            )
        self._relative_step = given if given.any() else None
        self._x0 = x0
        self._found = FoundPattern(box, x0.size) if sparsity is None and x0.size > FEWEST_UNKNOWNS else None
        self._pattern: Any = None  # the found one that the stencil was made for
        self._loudness: Any = 0.0  # the noise in each column's residuals, over their norm
        self._measured_at = math.nan  # the norm of the residuals there

    @property
    def exact(self) -> bool:
        return self._scheme == "cs"

    @property
    def _measured(self) -> bool:
        return not math.isnan(self._measured_at)

    @property
    def has_found_pattern(self) -> bool:
        return self._pattern is not None

    def snapshot(self) -> Section:
        return super().snapshot() | (self._found.snapshot() if self._found else {})

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        if self._found:
            self._found.restore(saved)

    def measure(
        self, residuals_at: Residuals, x: Vector, residuals: Vector, last: Estimate, space: VectorSpace
    ) -> bool:
        """Measure the noise, unless that was done for residuals of about this size."""
        size = float(self._stencil.spread(residuals).max())
        if self.exact or 0.9 * self._measured_at <= size:
            return False
        spacing = np.where(x == 0, EPS * last.steps, 0.0)
        noise = self._stencil.spread(roughness(residuals_at, x, residuals, spacing, space, self._box))
        with np.errstate(all="ignore"):
            loudness = noise / self._stencil.spread(residuals)
        loudness = np.where(loudness < _LOUDEST, loudness, 0.0) * np.ones(x.size)
        self._loudness = np.maximum(loudness, np.median(loudness))  # a few rows may be quiet by chance
        self._measured_at = size
        return True

    def doubt_pattern(self, x: Vector) -> bool:
        return self._found is not None and self._found.doubt(x)

    def __call__(
        self, residuals_at: Residuals, x: Vector, residuals: Vector, precision: float, earlier: Vector | None
    ) -> Estimate:
        """`earlier` holds the steps at a point nearby."""
        if (found := self._found) is None:
            estimate = self._estimate(residuals_at, x, residuals, precision, earlier)
            if earlier is None and (empty := self._stencil.empty_columns).size:  # at the start alone
                require_no_influence(empty, residuals_at, x, residuals, precision, self._box)
            return estimate
        found.search(residuals_at, x, residuals)
        while True:  # each pass but the last adds entries
            if found.pattern is not self._pattern:
                self._pattern, self._stencil = found.pattern, Stencil(found.pattern)
            estimate = self._estimate(residuals_at, x, residuals, precision, earlier)
            # A column that no step has resolved may be one whose entries the pattern lacks.
            usual = precision**0.5 * np.maximum(np.abs(x), 1.0)
            steps = np.where(
                estimate.steps > 0, estimate.steps * (precision**-0.5 if self.exact else 1), usual
            )
            if found.holds(residuals_at, x, residuals, estimate.matrix, steps, precision):
                return estimate

    def _estimate(
        self, residuals_at: Residuals, x: Vector, residuals: Vector, precision: float, earlier: Vector | None
    ) -> Estimate:
        scheme = "3-point" if self._measured else self._scheme
        relative: Any = precision ** {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1}[scheme]
        if self._relative_step is not None:
            relative = np.where(self._relative_step > 0, self._relative_step, relative)
        steps = relative * self._sizes(x)
        adapts = self._relative_step is None and not self.exact
        if adapts and self._measured and earlier is not None:
            steps = np.where(earlier > 0, earlier, steps)
        jacobian, bends = self._stencil.empty((residuals.size, x.size)), np.zeros(x.size)
        wanted, ceiling = np.ones(x.size, bool), np.full(x.size, np.inf)
        turning, last = np.zeros(x.size, bool), None
        if isinstance(box := self._box, Box) and not self.exact:
            ceiling = np.maximum(box.upper - x, x - box.lower) / (2 if scheme == "3-point" else 1)
            steps = np.minimum(steps, ceiling)
        for attempts_left in range(_MOST_ATTEMPTS - 1, -1, -1):
            if not self.exact:  # exactly what the addition will add
                steps = np.abs((x + np.copysign(np.maximum(steps, 4 * EPS * np.abs(x)), x)) - x)
            for kind, moves, columns in (plan := self._plan(scheme, x, np.copysign(steps, x), wanted)):
                self._stencil.fill(jacobian, bends, kind, residuals_at, x, residuals, moves, columns)
            if self.exact:
                return Estimate(jacobian, steps, np.zeros(x.size))
            best, errors, slopes, bent = self._review(scheme, jacobian, bends, x, residuals, steps, precision)
            attempt, too_long = _Attempt(steps, slopes, errors), np.zeros(x.size, bool)
            if last is not None:
                too_long = attempt.contradicts(last) if scheme == "3-point" else attempt.outgrows(last)
                if scheme == "2-point" and too_long.any():  # curvature is kept only where it shows a way down
                    with np.errstate(all="ignore"):
                        too_long &= (residuals @ jacobian) * sum(move * taken for _, move, taken in plan) > 0
                    turning |= too_long
                ceiling = np.where(too_long, last.steps, ceiling)
            last = attempt
            ceiling = np.minimum(ceiling, np.where(best < steps / _NEAR_ENOUGH, steps / _NEAR_ENOUGH, np.inf))
            best = np.minimum(best, ceiling)
            wanted = ((best > _NEAR_ENOUGH * steps) | (best < steps / _NEAR_ENOUGH) | too_long) & (best > 0)
            if not (adapts and attempts_left and wanted.any()):
                break
            steps = np.where(wanted, best, steps)
        errors[steps == 0] = 0.0
        if (lost := errors > _LOST * slopes).any():  # such a column would only mislead
            if scipy.sparse.issparse(jacobian):
                jacobian.data[lost[jacobian.indices]] = 0.0
            else:
                jacobian[:, lost] = 0.0
        return Estimate(jacobian, np.where(lost | (slopes == 0), 0.0, steps), errors, turning, bent)

    def _sizes(self, x: Vector) -> Vector:
        """A variable that passes near zero keeps the size that its start suggests."""
        return np.where(x == 0, 1.0, np.maximum(np.abs(x), np.minimum(0.01 * np.abs(self._x0), 1.0)))

    def _plan(self, scheme: str, x: Vector, moves: Vector, wanted: Any) -> list[tuple[str, Vector, Any]]:
        """The scheme and the moves for each set of columns, which all stay inside the box."""
        if not isinstance(box := self._box, Box) or self.exact:
            return [(scheme, moves, wanted)]
        roomy = box.both_ways(x, moves) != 0
        if scheme == "3-point":
            kind, inward = "one-sided", box.inward(x, 2 * moves) / 2
        else:
            kind, inward = "forward", box.inward(x, moves)
        # A box too narrow for a difference leaves the column zero.
        narrow = box.outside(x + inward) | (moves == 0)
        return [
            (scheme, moves, wanted & roomy),
            (kind, inward, wanted & ~roomy & ~narrow),
            ("none", np.ones(x.size), wanted & narrow),
        ]

    def _magnitudes(self, jacobian: Any, x: Vector, residuals: Vector) -> Any:
        """Of the terms that make up each column's residuals."""
        return self._stencil.spread(np.abs(residuals) + np.nan_to_num(abs(jacobian) @ np.abs(x), posinf=0.0))

    @np.errstate(all="ignore")
    def _review(
        self, scheme: str, jacobian: Any, bends: Vector, x: Vector, residuals: Vector, steps: Vector,
        precision: float,
    ) -> tuple[Vector, Vector, Vector, Vector]:  # fmt: skip
        """The steps that balance noise against truncation, the errors, the columns' norms, and curvatures."""
        magnitudes = self._magnitudes(jacobian, x, residuals)
        if not self._is_fit:  # terms that all vanish at x say nothing of the rounding or the length nearby
            around = self._magnitudes(jacobian, self._sizes(x), residuals)
            magnitudes = np.where(magnitudes < precision ** (1 / 3) * around, around, magnitudes)
        sizes, noise = self._stencil.spread(residuals), precision * magnitudes
        if self._measured:  # which may show that some of those terms are exact
            noise = np.maximum(self._loudness * sizes, np.maximum(1e-3 * noise, 0.1 * precision * sizes))
        squares = jacobian.multiply(jacobian) if scipy.sparse.issparse(jacobian) else np.square(jacobian)
        slopes = np.sqrt(squares.sum(axis=0))
        curvatures = np.maximum(bends - 5 * noise, 0.0) / steps / steps
        # Where a column vanishes, the residuals' curvature is what its errors are measured against.
        strengths = np.maximum(slopes, np.sqrt(curvatures * sizes))
        lengths = np.fmin(strengths / curvatures, magnitudes / strengths)  # over which the column changes
        usual = np.maximum(np.abs(x), 1.0)
        if scheme == "3-point":
            best = np.cbrt(3 * noise / strengths) * np.cbrt(lengths) ** 2
            truncation = np.square(steps / lengths) / 6
        else:  # with no sight of the curvature, only steps that drown in rounding are changed
            drowned = steps * slopes < precision**-0.35 * noise
            # Half the digits, unless the variable's own size forbids that. A quarter are worth any step.
            gain = np.clip(np.sqrt(usual * slopes / noise), precision**-0.25, precision**-0.5)
            best, truncation = np.where(drowned, np.fmax(gain * noise / slopes, steps), steps), precision**0.5
        blind = steps * strengths <= noise
        best = np.where(blind, np.maximum(_LARGEST_CHANGE * steps, precision**0.5 * usual), best)
        # A column may be truly zero. But a verdict on a variable that was never seen is worth any step.
        unseen = residuals.any() & (blind.all() | (self._measured & (x == self._x0)))
        longest = np.where(blind & (strengths == 0) & ~unseen, _LONGEST_STEP, _LONGEST_SEARCH) * usual
        shortest = np.fmin(steps, magnitudes / slopes) / _LARGEST_CHANGE
        best = np.clip(np.nan_to_num(best, nan=0.0), shortest, np.maximum(steps, longest))
        errors = np.nan_to_num(noise / steps + slopes * truncation)
        best = np.where(np.isfinite(slopes), best, steps / _LARGEST_CHANGE)
        return best, errors, slopes, curvatures * sizes
