"""What is worked out from a sparse Jacobian's pattern, and kept while that holds."""

from ...linalg.stopwatch import Task, timed
from ...models.gauss_newton import GaussNewton
from .layout import Layout
from .schur import Elimination

_BYTES_PER_ENTRY = 40  # of the Jacobian, that factors may take whatever the basis is allowed


class Analysis:
    def __init__(self, model: GaussNewton, max_memory: float) -> None:
        self._model, self._max_memory = model, max_memory
        self._layout: Layout | None = None
        self._elimination: Elimination | None = None

    @timed(Task.SET_UP)
    def layout(self) -> Layout:
        pattern = self._model.point.jacobian.pattern
        if self._layout is None or self._layout.pattern is not pattern:
            self._layout, self._elimination = Layout(pattern), None
        return self._layout

    @timed(Task.SET_UP)
    def elimination(self) -> Elimination:
        layout = self.layout()
        if self._elimination is None:
            most = self._max_memory + _BYTES_PER_ENTRY * len(layout.pattern.indices)
            self._elimination = Elimination(layout.arrange(), self._model.space.team, most)
        return self._elimination
