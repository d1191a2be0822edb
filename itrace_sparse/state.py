"""All that the solver carries from one iteration to the next."""

import math
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

from .arrays import Vector

# Sections of named numbers and vectors. The section "history" holds columns instead of vectors.
Snapshot: TypeAlias = dict[str, dict[str, Any]]


@dataclass(slots=True, kw_only=True)
class State:
    """Vectors are replaced, never changed in place, so a shallow copy is a snapshot."""

    x: Vector
    value: float
    gradient: Vector
    optimality: float  # the norm that the stopping test takes of the gradient
    iteration: int = 0

    start_value: float = math.nan
    start_optimality: float = math.nan
    previous_optimality: float = math.inf
    peak_optimality: float = 0.0
    start_extent: float = 0.0  # the largest entry of x₀

    # The method. Lengths are in the norm of steps.
    radius: float = math.nan  # δ
    cap: float = math.inf  # Δ
    sigma: float = math.nan  # σ
    multiplier: float = 0.0  # λ of the last step
    damping: float = math.nan  # λ of the next, where that is what the rules choose
    step_norm: float = 0.0  # and its norm
    length_unit: float = 1.0
    gradient_unit: float = 1.0
    calibrations: int = 0  # how often the units were taken
    steepest: float = 0.0  # the largest gradient so far, dual to the norm of steps

    # What the verdicts go by.
    lowest_value: float = math.inf
    noise: float = 0.0  # in f, where it was measured to exceed the precision of its type
    gained: float = 0.0  # the sum of the decreases, also of those that f could not show
    decrease: float = math.inf  # of the last step
    length: float = math.inf  # and its Euclidean length
    earlier_decrease: float = math.inf
    progress_mark: float = math.inf  # the optimality when progress was last made
    idle_steps: int = 0  # that f could not confirm, and that did not lower the gradient
    slow_steps: int = 0  # in a row, that gained little and no less than the one before
    fading_steps: int = 0  # lately, that gained less than the one before and were no shorter
    drift: Vector | None = None  # the latest of several such steps
    slow_since: Vector | None = None  # the iterate after the last step that gained much
    refusals: int = 0  # of steps to where the model had vanished
    last_step: bool = False  # the step to x was a negligible Newton step
    last_decrease: float = math.inf  # these two are what ftol and xtol test, in least squares
    last_length: float = math.inf
    first_extent: float = 0.0  # the largest entry of the first iterate
    milestone: Vector | None = None  # the iterate when the count was last a power of two
    milestone_value: float = math.inf
    milestone_fall: float = 0.0  # of f, and the distance, since the milestone before
    milestone_distance: float = math.inf

    @property
    def sigma_unit(self) -> float:
        """The unit of f / length³, in which η, σ and ξ₁ are all measured."""
        return min(max(self.gradient_unit / self.length_unit / self.length_unit, 1e-250), 1e250)

    def forget_scales(self) -> None:
        """Have the method take its units and its radius afresh."""
        self.calibrations, self.radius, self.damping, self.last_step = 0, math.nan, math.nan, False

    def advance(self, x: Vector, value: float, gradient: Vector, optimality: float) -> None:
        self.previous_optimality, self.lowest_value = self.optimality, min(self.lowest_value, value)
        self.x, self.value, self.gradient, self.optimality = x, value, gradient, optimality
        self.iteration += 1

    def revise(self, value: float, gradient: Vector, optimality: float) -> None:
        """Go on from the same x with a better model. What the old one showed is void."""
        self.value, self.gradient, self.optimality = value, gradient, optimality
        self.idle_steps, self.slow_steps, self.progress_mark, self.last_step = 0, 0, math.inf, False

    def leap(self, x: Vector, value: float, gradient: Vector, optimality: float) -> float:
        """Go on from a point that no step led to. Returns the decrease."""
        decrease = self.value - value
        self.advance(x, value, gradient, optimality)
        self.revise(value, gradient, optimality)
        self.forget_scales()
        self.gained += decrease
        return decrease

    def snapshot(self) -> dict[str, Any]:
        """Everything but the gradient, which a resumed run evaluates anyway."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "gradient"}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up a snapshot of the point just evaluated."""
        value, optimality = self.value, self.optimality
        for name, entry in saved.items():
            setattr(self, name, entry)
        self.optimality = optimality
        if value != self.value:  # f depends on more than x, so what its old values showed is void
            self.value = self.lowest_value = value
            self.last_step, self.last_decrease, self.last_length = False, math.inf, math.inf
