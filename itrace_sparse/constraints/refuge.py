"""The least violated iterate, for a run that f has dragged to where the rows cannot be mended."""

from typing import Any, ClassVar

import numpy as np

from ..state import Saved, Section
from .lagrangian import Lagrangian
from .penalty import GROWTH
from .terms import Terms

_SAME = 1e-8  # the relative distance of violations that are as good as each other
_ROUNDOFFS = 100.0


class Refuge(Saved):
    SAVED: ClassVar = {"x": "x", "objective": "_objective"}

    def __init__(self, oracle: Lagrangian) -> None:
        self._oracle, self._rows = oracle, oracle.rows
        self.x: Any = None
        self._violations: Any = None
        self._objective = 0.0

    def _distances(self, terms: Terms) -> tuple[float, float]:
        """The violation here and that at the iterate, in the scales of these terms."""
        rows, scales = self._rows, terms.scales
        return rows.norm(self._violations / scales), rows.distance(self._oracle.point.values, scales)

    def note(self, terms: Terms | None) -> None:
        if terms is not None and self.x is not None:
            kept, now = self._distances(terms)
            if now > kept:
                return
        point = self._oracle.point
        self.x, self._objective = point.x, point.objective
        self._violations = self._rows.violations(point.values)

    def terms_for_return(self, terms: Terms) -> Terms | None:
        """So stiff that no descent from here leads to the iterate again. None if that is as good."""
        kept, now = self._distances(terms)
        rounding = _ROUNDOFFS * self._rows.norm(self._rows.precisions() * self._oracle.sums / terms.scales)
        if not now - kept > _SAME * now + rounding:
            return None
        even = 2 * (self._objective - self._oracle.point.objective) / (now - kept) / (now + kept)
        return Terms(np.zeros(terms.scales.size), terms.scales, GROWTH * max(terms.stiffness, even))

    def snapshot(self) -> Section:
        if self.x is None:
            return {}
        return super().snapshot() | {"matrix_violations": self._rows.whole(self._violations)}

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        if self.x is not None:
            self._violations = self._rows.own(saved["matrix_violations"])
