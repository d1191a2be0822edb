"""What a strategy on a subspace carries from one iteration to the next."""

import math
from dataclasses import dataclass
from typing import ClassVar

from ..state import Saved


@dataclass
class Scales(Saved):
    """Lengths are in the norm of steps."""

    radius: float = math.nan  # δ. Before the first step, the longest that the front door advises.
    cap: float = math.inf  # Δ
    sigma: float = math.nan  # σ
    multiplier: float = 0.0  # λ of the last step
    step_norm: float = 0.0  # and its norm
    length_unit: float = 1.0
    gradient_unit: float = 1.0
    calibrations: int = 0  # how often the units were taken
    was_regular: bool = False  # whether a difference Jacobian has had full rank
    steepest: float = 0.0  # the largest gradient so far, dual to the norm of steps

    SAVED: ClassVar = {
        "radius": "radius",
        "cap": "cap",
        "sigma": "sigma",
        "multiplier": "multiplier",
        "step_norm": "step_norm",
        "length_unit": "length_unit",
        "gradient_unit": "gradient_unit",
        "calibrations": "calibrations",
        "was_regular": "was_regular",
        "steepest": "steepest",
    }

    @property
    def sigma_unit(self) -> float:
        """The unit of f / length³, in which η, σ and ξ₁ are all measured."""
        return min(max(self.gradient_unit / self.length_unit / self.length_unit, 1e-250), 1e250)

    def stretch(self, factor: float) -> None:
        """Follow a change of norm that makes lengths so many times as long."""
        self.radius *= factor
        self.cap *= factor
        self.step_norm *= factor
        self.sigma /= factor * factor * factor
        self.steepest /= factor
