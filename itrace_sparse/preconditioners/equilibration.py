"""A diagonal scaling found from products alone, for variables whose units lie far apart."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ..arrays import Vector
from ..models.base import Model
from ..state import Saved, Section
from .base import Preconditioner

_ROUNDS, _PROBES = 8, 3
_WORTHWHILE = 100.0  # the ratio of the largest change of scale to the smallest
# Quasi-Newton pairs, which box steps have too, cope with more. A scaling would scatter clustered eigenvalues.
_WORTHWHILE_WITH_PAIRS = 1e3
_LONG_SUBPROBLEM = 250
_FIRST_REVIEW, _MOST_REVIEWS = 32, 24


class Equilibration(Preconditioner):
    """The identity, until a run that is stuck or long finds the Hessian's rows far from equal in size."""

    SAVED: ClassVar = {
        "squares": "_squares",
        "reviews": "_reviews",
        "reviewed": "_reviewed",
        "patience": "_patience",
    }
    name, active, rescales, couples = "diagonal", False, True, False

    def __init__(self, model: Model) -> None:
        super().__init__(model.space)
        self._model = model
        self._patience = _LONG_SUBPROBLEM
        self._squares: Any = 1.0  # of the scales
        self._reviews, self._reviewed = 0, -1  # how often, and at which iteration last

    def refine(self, iteration: int, stuck: bool) -> bool:
        due = stuck or iteration >= max(_FIRST_REVIEW, 2 * self._reviewed)
        if not due or iteration == self._reviewed or self._reviews >= _MOST_REVIEWS:
            return False
        self._reviews, self._reviewed = self._reviews + 1, iteration
        return self._rescale(stuck)

    def review(self, steps: int, reduction: float) -> bool:
        if steps >= self._patience and self._reviews < _MOST_REVIEWS:
            self._reviews, self._patience = self._reviews + 1, 8 * self._patience
            return self._rescale(stuck=False)
        return False

    def _rescale(self, stuck: bool) -> bool:
        has_pairs = self._model.has_own_norm or self._model.oracle.domain.bounded
        worthwhile = _WORTHWHILE_WITH_PAIRS if has_pairs and not stuck else _WORTHWHILE
        old = np.sqrt(self._squares) * np.ones(self.space.size)
        scales = self._equilibrate(old)
        if not self.space.max_norm(scales / old) * self.space.max_norm(old / scales) > worthwhile:
            return False
        middle = np.sqrt(self.space.max_norm(scales) / self.space.max_norm(1 / scales))
        self._squares, self.active = np.square(scales / middle), True
        return True

    def _equilibrate(self, scales: Vector) -> Vector:
        """Ruiz's iteration, which halves the logarithm of the imbalance each time."""
        row_norms = self._row_norms()
        for _ in range(_ROUNDS):
            with np.errstate(all="ignore"):
                norms = scales * row_norms(scales)
                known = (norms > 0) & (norms < np.inf)
                scales = np.clip(scales / np.sqrt(np.where(known, norms, 1.0)), 1e-70, 1e70)
        return scales

    def _row_norms(self) -> Callable[[Vector], Vector]:
        """The norms of the rows of H diag(scales): exact if that takes fewer products than sampling."""
        space = self.space

        def product(u: Vector) -> Vector:
            return self._model.product(np.where(self._model.oracle.domain.fixed, 0.0, u))

        if space.dimension <= _ROUNDS * _PROBES:
            units = np.eye(space.dimension)[:, space.offset : space.offset + space.size]
            columns = np.array([product(unit.copy()).copy() for unit in units])
            return lambda scales: np.hypot.reduce(
                columns * space.total(units @ scales)[:, np.newaxis], axis=0
            )
        probes = [space.jitter(seed) for seed in range(_PROBES)]
        return lambda scales: np.hypot.reduce([product(scales * probe).copy() for probe in probes], axis=0)

    def diagonal(self) -> Vector | None:
        return 1 / self._squares if self.active else None

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        return False

    def snapshot(self) -> Section:
        return Saved.snapshot(self)  # it is never built

    def build_again(self, x: Vector, saved: Section) -> None:
        self.restore(saved)
        self.active = isinstance(self._squares, np.ndarray)

    def _build(self, x: Vector, multiplier: float) -> None:
        pass

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.multiply(out, self._squares, residual)
