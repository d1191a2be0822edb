"""What is worked out from a sparse Jacobian's pattern, and kept while that holds."""

from typing import Any

from ...linalg.cholesky.memory import available_memory
from ...linalg.stopwatch import Task, timed
from ...models.gauss_newton import GaussNewton
from ..descriptions import Shelf
from .arrangement import Arrangement
from .layout import Layout
from .schur import Elimination

_BYTES_PER_ENTRY = 40  # of the Jacobian, that factors may take whatever the basis is allowed


def _are_same(known: Any, pattern: Any) -> bool:
    return known is pattern or (known.shape == pattern.shape and known.matches(pattern))


class Analysis:
    def __init__(self, model: GaussNewton, max_memory: float) -> None:
        self._model, self._max_memory = model, max_memory
        self._layout: Layout | None = None
        self._arrangement: Arrangement | None = None
        self._elimination: Elimination | None = None

    def take_from(self, shelf: Shelf) -> None:
        """Go on with what an earlier fit worked out, if the pattern proves the same."""
        if isinstance(kept := shelf.take(), tuple):  # and not what a minimisation left
            self._layout, self._elimination = kept
            self._elimination.join(self._model.space.team)

    def put_on(self, shelf: Shelf) -> None:
        if self._elimination is not None:
            shelf.put((self._layout, self._elimination))

    @timed(Task.SET_UP)
    def layout(self) -> Layout:
        pattern = self._model.point.jacobian.pattern
        if self._layout and _are_same(self._layout.pattern, pattern):
            self._layout.pattern = pattern
        else:
            self._arrangement = self._elimination = None
            self._layout = Layout(pattern)
        return self._layout

    @timed(Task.SET_UP)
    def arrangement(self) -> Arrangement:
        layout = self.layout()
        self._arrangement = self._arrangement or layout.arrange()
        return self._arrangement

    @timed(Task.SET_UP)
    def elimination(self) -> Elimination:
        layout = self.layout()
        if self._elimination is None:
            most = min(self._max_memory + _BYTES_PER_ENTRY * len(layout.pattern.indices), available_memory())
            self._elimination = Elimination(self.arrangement(), self._model.space.team, most)
        return self._elimination
