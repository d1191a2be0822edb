"""The solvers for JᵀW J + λD, and their prices."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...arrays import positive
from ...linalg.metric import InnerProduct
from ...linalg.recovery import Look
from ...linalg.solvers import conjugate_gradients
from ...models.gauss_newton import GaussNewton
from ...objectives.jacobians import SparseJacobian
from ..base import Preconditioner
from ..chooser import STEP_OVERHEAD, Menu
from ..descriptions import AMG, Cholesky
from .analysis import Analysis
from .solvers import BlockJacobi, NormalFactor, NormalJacobi, NormalMultigrid

KINDS = ("jacobi", "block-jacobi", "direct", "amg")
# In products with JᵀJ: a factorisation that is taken at once, and an analysis.
_CHEAP_FACTORISATION, _ANALYSIS_COST = 400, 200
_SMALL_JACOBIAN = 200_000  # entries, whose analysis costs next to nothing
_SMALL = 1000  # unknowns, for which a factorisation costs no more than a look at the conditioning
_EASY = (0.02, 10)  # the fall of a residual, and the steps: those of a condition number near 20


class NormalMenu(Menu):
    def __init__(
        self, model: GaussNewton, metric: InnerProduct, max_memory: float, needless: Callable[[], bool]
    ) -> None:
        """`needless` says whether subproblems are solved without any of these."""
        self._model, self._metric, self._needless = model, metric, needless
        self.size = model.space.size
        self._analysis = Analysis(model, max_memory)

    def make(self, kind: str | AMG | Cholesky) -> Preconditioner | None:
        parts = (self._model, self._metric, self._analysis)
        if isinstance(kind, AMG) or kind == "amg":
            return NormalMultigrid(*parts, kind if isinstance(kind, AMG) else AMG())
        if isinstance(kind, Cholesky) or kind == "direct":
            return NormalFactor(*parts, kind if isinstance(kind, Cholesky) else Cholesky())
        solver = {"jacobi": NormalJacobi, "block-jacobi": BlockJacobi}.get(kind)
        return solver and solver(*parts)

    def opening(self) -> str:
        jacobian = self._model.point.jacobian
        if not jacobian.explicit or self._needless():
            return self.plain
        if (work := self.step_work()) is None:
            return "direct"
        # Unknowns in blocks mark poses or points, whose slowest modes no diagonal reaches.
        if not self._analysis.layout().has_blocks:
            if jacobian.matrix.nnz > _SMALL_JACOBIAN:
                return "block-jacobi"
            if self.size >= _SMALL and self._is_well_conditioned():
                return self.plain
        most = _CHEAP_FACTORISATION * work
        cheap = (
            self._analysis.arrangement().assembly_work <= most
            and self._analysis.elimination().factor_work <= most
        )
        return "direct" if cheap else "block-jacobi"

    def _is_well_conditioned(self) -> bool:
        """Whether a few steps of Jacobi's conjugate gradients all but solve a random system."""
        space, point = self._model.space, self._model.point
        squares, product = (
            positive(point.column_squares),
            partial(point.jacobian.normal_product, point.row_weights),
        )
        rhs = np.sqrt(squares) * space.random(0)
        return conjugate_gradients(space, product, lambda r: r / squares, rhs, *_EASY)[1]

    def step_work(self) -> float | None:
        if not isinstance(jacobian := self._model.point.jacobian, SparseJacobian):
            return None
        return 2 * jacobian.matrix.nnz + 20 * self._model.space.size + 2 * STEP_OVERHEAD

    def prices(self, current: str, budget: float, excluded: set[str]) -> dict[str, float]:
        step = self.step_work() or 0.0
        if budget < _ANALYSIS_COST * step:
            return {}
        steps = 1 + int((~self._analysis.layout().short).sum())  # each row that is left out costs one
        if budget < steps * step + self._analysis.arrangement().assembly_work:  # no analysis can help
            return {}
        elimination = self._analysis.elimination()
        return {"direct": elimination.factor_work + steps * (elimination.solve_work + step)}

    def is_opaque(self) -> bool:
        return not (self._model.point.jacobian.explicit or self._model.space.distributed)

    def look(self) -> Look:
        return self._model.look()

    def recover(self, look: Look) -> str | None:
        return self.opening() if self._model.recover(look) else None

    def still_serves(self) -> bool:
        return self._model.point.jacobian.explicit
