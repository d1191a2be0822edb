"""The Hessian as a sparse matrix to precondition with: the model's own, or one recovered from its products.

A recovered matrix only preconditions. So an error in it costs time, and never the answer.
"""

import math
from typing import Any, ClassVar

import numpy as np

from ..arrays import Vector
from ..linalg.recovery import Look, Recovered, allowance, look_at, recover_symmetric
from ..linalg.sparse import from_entries, saved_entries
from ..linalg.stopwatch import Task, timed
from ..models.base import Model
from ..state import Saved, Section

_MOST_OVERRUNS = 3  # a pattern grows once or twice, as terms that were zero at the start set in


class HessianSource(Saved):
    SAVED: ClassVar = {"precision": "_precision", "diagonal_only": "_diagonal_only", "overruns": "_overruns"}

    def __init__(self, model: Model, max_memory: float | None = math.inf) -> None:
        self._model, self._max_memory = model, max_memory
        self._recovered: Recovered | None = None
        self._lent: Any = None  # the matrix that was last built on
        self._at: Vector | None = None  # where the recovered matrix is known to hold
        self._precision = 0.0  # of the products, as measured
        self._diagonal_only = True  # whether nothing else has changed from point to point
        self._overruns = 0  # refreshes that failed, or had to search
        self._restoring = False

    @property
    def is_reliable(self) -> bool:
        return self._overruns <= _MOST_OVERRUNS

    @property
    def is_recovered(self) -> bool:
        return self._recovered is not None

    @property
    def refresh_products(self) -> float:
        """What a matrix at a new point costs."""
        return 0.0 if self._recovered is None or self._diagonal_only else self._recovered.refresh_products()

    def _products(self, probes: Vector) -> Vector:
        """A difference cannot move a fixed unknown, so its row is left out with its column."""
        fixed = self._model.oracle.domain.fixed
        if self._model.symmetric or not np.any(fixed):
            return self._model.products(probes)
        return self._model.products(probes * ~fixed) * ~fixed

    def _terms(self, price: float) -> tuple[float, float, float]:
        """The precision of products, and the most of them and of memory that may be spent."""
        model = self._model
        precision = max(
            self._precision, model.oracle.gradient_precision if model.symmetric else model.precision
        )
        return precision, *allowance(price, self._max_memory, model.space.size)

    def _take(self, found: Recovered | None) -> bool:
        """A row that no symmetric matrix explains marks an asymmetry, which only plain Lanczos bears with."""
        self._at = self._model.x
        if found is None or found.unexplained:
            return False
        self._recovered, self._precision = found, found.precision
        return True

    @timed(Task.RECOVERY)
    def look(self) -> Look:
        size = self._model.space.size
        return look_at(self._products, (size, size), self._terms(0.0)[0], symmetric=True)

    @timed(Task.RECOVERY)
    def recover(self, look: Look) -> bool:
        size = self._model.space.size
        return self._take(recover_symmetric(self._products, size, *self._terms(look.products), look=look))

    def latest(self) -> Any:
        """The matrix, at this point or an earlier one, or None. It takes no product."""
        return self._model.matrix() if self._recovered is None else self._recovered.matrix

    @timed(Task.RECOVERY)
    def if_cheap(self) -> Any:
        """The matrix at this point, or None if that would take more than two products."""
        if self._recovered is None:
            return self._model.matrix()
        if self._at is not self._model.x and self._diagonal_only:
            found = self._recovered.refresh_diagonal(self._products, self._terms(0.0)[0])
            self._diagonal_only = found is not None and self._take(found)
        return self._recovered.matrix if self._at is self._model.x else None

    def change(self) -> Vector:
        """What the recovered matrix misses of one product at this point."""
        probe = self._model.space.random(0)
        return self._products(probe[np.newaxis])[0] - self.latest() @ probe

    @timed(Task.RECOVERY)
    def to_build_on(self) -> Any:
        """The matrix at this point, or an older one if it cannot be refreshed. None if there is none."""
        model = self._model
        if self._restoring:
            return self._lent
        if self.if_cheap() is None and self._recovered is not None:
            price, before = self._recovered.refresh_products(), model.oracle.nhev
            taken = self._take(self._recovered.refresh(self._products, *self._terms(price)))
            self._overruns += not taken or model.oracle.nhev - before > 3 * price
        elif self.latest() is None and not model.space.distributed:
            self.recover(self.look())
        self._lent = self.latest() if self.is_recovered else None
        return self.latest()

    def snapshot(self) -> Section:
        if self._recovered is None or self._lent is None:
            return {}
        latest = (
            {"matrix_latest": self._recovered.matrix.data} if self._recovered.matrix is not self._lent else {}
        )
        return super().snapshot() | saved_entries(self._lent) | latest

    def restore(self, saved: Section) -> None:
        """Until `resume`, it gives the matrix that was built on."""
        super().restore(saved)
        if "matrix_values" in saved:
            self._lent = from_entries(saved, self._model.space.size)
            latest = self._lent.copy()
            latest.data[:] = saved.get("matrix_latest", latest.data)
            self._recovered, self._restoring = Recovered(latest, symmetric=True), True

    def resume(self) -> None:
        self._restoring = False
