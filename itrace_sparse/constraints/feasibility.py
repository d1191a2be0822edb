"""How near to its limit a row must be. Each is measured against the size of what it adds up."""

from typing import Any, ClassVar

import numpy as np

from ..arrays import EPS, Vector
from ..state import Saved, Section
from .rows import Rows
from .terms import Pull, Terms

_RELATIVE = 1e-10
_ABSOLUTE = 3e-9  # is asked as well, as far as rounding allows, since that is what a user will look at
_ROUGH = 1e-6
_ROUNDOFFS = 2.0
_VANISHING = 1e-3  # of the largest x so far, the size that a variable keeps when it heads for zero
# Where rounds no longer gain, noise is in the way. These factors then widen the above.
_LENIENT, _LENIENT_ROUNDOFFS = 3.0, 100.0


class Feasibility(Saved):
    SAVED: ClassVar = {"extent": "_extent", "lenient": "lenient"}

    def __init__(self, rows: Rows) -> None:
        self._rows, self._space = rows, rows.space
        self._extent, self.lenient = 0.0, False
        self.first_scales: Any = None  # of the rows, which a degenerate one loses on the way
        self.is_roughly_met = False  # as much as can be asked of a point that is running off
        self.is_near = False  # whether leniency would make the point feasible

    def look(self, values: Vector) -> None:
        self._values, self._violations = values, self._rows.violations(values)
        self.violation, self.violated = self._space.max_norm(self._violations), self._violations != 0

    def judge(self, x: Vector, sums: Vector, terms: Terms, pull: Pull) -> tuple[bool, float]:
        """Whether the values last looked at are feasible, and the rounding in the value of the terms."""
        rows, space = self._rows, self._space
        self._extent = max(self._extent, space.max_norm(x))
        sums = sums + np.abs(self._values)
        precisions = rows.spread([block.precision for block in rows.blocks])
        rounding = _ROUNDOFFS * precisions * sums
        sizes = sums + _VANISHING * self._extent * np.minimum(self.first_scales, terms.scales / EPS**0.5)
        wanted = np.minimum(_RELATIVE * sizes, _ABSOLUTE)
        widest = np.maximum(_LENIENT * wanted, _LENIENT_ROUNDOFFS * rounding)
        allowed = widest if self.lenient else np.maximum(wanted, rounding)
        gaps = np.abs(np.where(pull.active, pull.residuals, self._violations))
        self.violated = np.abs(self._violations) > widest
        self.is_near = space.everywhere(bool((gaps <= widest).all()))
        self.is_roughly_met = space.everywhere(
            bool((np.abs(self._violations) <= widest + _ROUGH * sums).all())
        )
        noise = rows.norm(pull.multipliers * rounding) + rows.sum(pull.active * terms.penalties * rounding**2)
        return space.everywhere(bool((gaps <= allowed).all())), noise

    def snapshot(self) -> Section:
        known = self.first_scales is not None
        return super().snapshot() | ({"matrix_scales": self._rows.whole(self.first_scales)} if known else {})

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        self.first_scales = self._rows.own(saved["matrix_scales"]) if "matrix_scales" in saved else None
