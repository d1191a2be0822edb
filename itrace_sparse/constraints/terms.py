"""The terms that one round adds to f: Σ yᵢrᵢ + ½ρᵢrᵢ², with r = c − clip(c + y / ρ)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Mask
from .rows import Rows


class Pull(NamedTuple):
    """What the terms make of the rows' values."""

    residuals: Vector  # r
    active: Mask  # the rows that are held to a limit
    multipliers: Vector  # y + ρr, which is zero for the others
    value: float


@dataclass(frozen=True, eq=False)
class Terms:
    multipliers: Vector
    scales: Vector  # of the rows, which make lengths of their values
    stiffness: float  # ρᵢ is this over the square of the row's scale
    weight: float = 1.0  # of f. It is zero while only the violation is minimised.

    @cached_property
    def penalties(self) -> Vector:
        return self.stiffness / self.scales / self.scales

    @np.errstate(all="ignore")  # a value that overflows is rejected
    def pull(self, rows: Rows, values: Vector) -> Pull:
        penalties = self.penalties
        if rows.are_equalities:
            active, residuals = np.ones(values.size, bool), values - rows.lower
            multipliers = self.multipliers + penalties * residuals
        else:
            shifts = self.multipliers / penalties
            below, above = (values - rows.lower) + shifts <= 0, (values - rows.upper) + shifts >= 0
            active = below | above
            residuals = np.where(active, values - np.where(below, rows.lower, rows.upper), -shifts)
            multipliers = np.where(active, self.multipliers + penalties * residuals, 0.0)
        return Pull(
            residuals, active, multipliers, 0.5 * rows.sum((self.multipliers + multipliers) * residuals)
        )
