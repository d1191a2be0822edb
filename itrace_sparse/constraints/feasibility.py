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
_VANISHING = 1e-3  # of their largest so far, the size that a row's unknowns keep when they head for zero
# Where rounds no longer gain, noise is in the way. These factors then widen the above.
_LENIENT, _LENIENT_ROUNDOFFS = 3.0, 100.0


class Feasibility(Saved):
    SAVED: ClassVar = {"extent": "_extent", "lenient": "lenient"}

    def __init__(self, rows: Rows) -> None:
        self._rows, self._space = rows, rows.space
        self._extent, self.lenient = 0.0, False
        self.first_scales: Any = None  # which a degenerate row loses on the way; zero until it has a slope
        self._reaches: Any = None  # the largest size so far of each row's own unknowns
        self.is_roughly_met = False  # as much as can be asked of a point that is running off
        self.is_near = False  # whether leniency would make the point feasible

    def look(self, values: Vector) -> None:
        self._values, self._violations = values, self._rows.violations(values)
        self.violation, self.violated = self._space.max_norm(self._violations), self._violations != 0

    def forget_sizes(self) -> None:
        """Those of an excursion that has been undone would loosen the test for good."""
        self._extent, self._reaches = 0.0, None

    def judge(self, x: Vector, sums: Vector, widths: Vector, terms: Terms, pull: Pull) -> tuple[bool, float]:
        """Whether the values last looked at are feasible, and the rounding in the value of the terms."""
        rows, space = self._rows, self._space
        self._extent = max(self._extent, space.max_norm(x))
        reaches = sums / np.where(widths > 0, widths, np.inf)
        self._reaches = reaches if self._reaches is None else np.maximum(self._reaches, reaches)
        sums = sums + np.abs(self._values)
        rounding = _ROUNDOFFS * rows.precisions() * sums
        # A row may lose its slope at a limit of zero, as x² does. It keeps only part of the first one,
        # or any x far out would meet 1 / x − 10⁻¹² ≤ 0. Another limit gives it a size of its own.
        limits = np.where(self._values - rows.lower < rows.upper - self._values, rows.lower, rows.upper)
        slopes = np.minimum(self.first_scales, np.where(limits == 0, widths / EPS**0.5, widths))
        sizes = sums + _VANISHING * self._reaches * slopes
        wanted = np.minimum(_RELATIVE * sizes, _ABSOLUTE)
        widest = np.maximum(_LENIENT * wanted, _LENIENT_ROUNDOFFS * rounding)
        # A limit of zero gives a row no size, and a solve leaves the rounding of all of x in its unknowns.
        sizeless = (rows.lower == 0) | (rows.upper == 0)
        spilt = _ROUNDOFFS * EPS * self._extent * np.minimum(self.first_scales, terms.scales)
        widest = np.maximum(widest, sizeless * np.minimum(spilt, _ABSOLUTE))
        allowed = widest if self.lenient else np.maximum(wanted, rounding)
        gaps = np.abs(np.where(pull.active, pull.residuals, self._violations))
        self.violated = np.abs(self._violations) > widest
        self.is_near = space.everywhere(bool((gaps <= widest).all()))
        self.is_roughly_met = space.everywhere(
            bool((np.abs(self._violations) <= widest + _ROUGH * sums).all())
        )
        noise = rows.norm(pull.multipliers * rounding) + rows.sum(pull.active * terms.penalties * rounding**2)
        return space.everywhere(bool((gaps <= allowed).all())), noise

    def roughly_meets(self, values: Vector, sums: Vector) -> bool:
        return self._space.everywhere(bool((np.abs(self._rows.violations(values)) <= _ROUGH * sums).all()))

    def snapshot(self) -> Section:
        vectors = {"matrix_scales": self.first_scales, "matrix_reaches": self._reaches}
        return super().snapshot() | {
            name: self._rows.whole(u) for name, u in vectors.items() if u is not None
        }

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        self.first_scales, self._reaches = (
            self._rows.own(saved[name]) if name in saved else None
            for name in ("matrix_scales", "matrix_reaches")
        )
