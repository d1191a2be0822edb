"""The pattern of a difference Jacobian that was given none: found in the residuals, and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Box, Domain
from ..linalg.recovery import extend_pattern, find_pattern
from ..linalg.sparse import from_entries, saved_entries
from ..state import Section
from .stencil import Residuals

FEWEST_UNKNOWNS = 300  # up to these, the whole Jacobian's singular values are worth its calls
_SCALE = 0.01  # of a variable. The search moves it by a hundredth of that, which shows entries that are zero.
# Of a row's terms, and of its rounding: a misfit that is no error of differences.
_UNEXPLAINED, _ROUNDOFFS = 1e-4, 30.0


class FoundPattern:
    """`pattern` is None for a Jacobian that is dense, or that has turned out to be."""

    def __init__(self, domain: Domain, size: int) -> None:
        self._domain, self._size = domain, size
        self.pattern: Any = None
        self._searched = False
        self._excused: Any = np.zeros(0, np.int64)  # rows with a misfit that no further entry explained
        self._doubted_at: Any = None

    def _change(self, residuals_at: Residuals, x: Vector, residuals: Vector) -> Callable[[Vector], Any]:
        scale = _SCALE * np.maximum(np.abs(x), np.minimum(np.abs(x).mean(), 1.0) or 1.0)
        if isinstance(box := self._domain, Box):
            above, below = box.upper - x, x - box.lower
            scale = np.where(above >= below, np.minimum(scale, above), -np.minimum(scale, below))

        def change(move: Vector) -> Vector | None:
            """The move may be long for a variable of tiny units. The search retreats from any failure."""
            try:
                with np.errstate(all="ignore"):
                    return None if (moved := residuals_at(x + scale * move)) is None else moved - residuals
            except (ArithmeticError, ValueError):
                return None

        return change

    def search(self, residuals_at: Residuals, x: Vector, residuals: Vector) -> None:
        """Once, and for fewer calls than one dense Jacobian takes."""
        if not self._searched:
            change = self._change(residuals_at, x, residuals)
            self.pattern, self._searched = find_pattern(change, (residuals.size, x.size), x.size), True

    def holds(
        self,
        residuals_at: Residuals,
        x: Vector,
        residuals: Vector,
        jacobian: Any,
        steps: Vector,
        precision: float,
    ) -> bool:
        """Whether the Jacobian explains a move of all variables. If it does not, the pattern has grown."""
        if self.pattern is None:
            return True
        move = steps * np.random.default_rng(0).uniform(0.5, 1.0, x.size)
        if isinstance(self._domain, Box):
            move = self._domain.inward(x, move)
        move = self._domain.clip(x + move) - x
        if (moved := residuals_at(x + move)) is None:
            return True
        sizes = abs(jacobian)
        with np.errstate(all="ignore"):
            rounding = precision * (np.abs(residuals) + sizes @ np.abs(x))
            wrong = (
                np.abs(moved - residuals - jacobian @ move)
                > _UNEXPLAINED * (sizes @ np.abs(move)) + _ROUNDOFFS * rounding
            )
        wrong[self._excused] = False
        if not wrong.any():
            return True
        known, change = self.pattern, self._change(residuals_at, x, residuals)
        grown = extend_pattern(change, known, wrong, x.size)
        if grown is not None and grown.nnz == known.nnz:
            self._excused = np.union1d(self._excused, np.flatnonzero(wrong))
            return True
        self.pattern = grown
        return False

    def doubt(self, x: Vector) -> bool:
        """Before a verdict, excuses that were made elsewhere lapse. True if there were any."""
        lapse = bool(self._excused.size) and not np.array_equal(x, self._doubted_at)
        self._doubted_at, self._excused = x, self._excused[: 0 if lapse else None]
        return lapse

    def snapshot(self) -> Section:
        found = (
            {} if self.pattern is None else saved_entries(self.pattern) | {"matrix_excused": self._excused}
        )
        return {"searched": self._searched} | found

    def restore(self, saved: Section) -> None:
        self._searched = saved.get("searched", True)  # a run that began with a dense Jacobian goes on so
        self.pattern = from_entries(saved, self._size) if "matrix_values" in saved else None
        self._excused = saved.get("matrix_excused", self._excused)
