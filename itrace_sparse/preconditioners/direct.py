"""A sparse factorisation as a solve's preconditioner."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..arrays import Vector
from ..linalg.cholesky import SparseCholesky
from ..linalg.cholesky.null_space import NullSpace
from ..linalg.metric import InnerProduct
from ..models.base import Model
from ..state import Section
from .amg import find_block_size
from .amg.floating import BALANCED
from .base import rate_of
from .descriptions import Cholesky
from .dirichlet import SymmetricSource
from .matrices import Dear, fingerprint, hessian_product

# An old factor is tried if the matrix has changed by under this, times the solves that a new one costs.
_TOLERABLE_CHANGE = 0.003
_TYPICAL_REDUCTION = 1e-3


class Direct(Dear):
    SAVED: ClassVar = Dear.SAVED | {"earlier_shift": "_earlier_shift", "build_cost": "build_cost"}
    name, expected_applications = "direct", 1
    precision = 1e-3  # along a null vector, which only the least shift holds

    def __init__(
        self,
        model: Model,
        metric: InnerProduct,
        description: Cholesky,
        hessian: SymmetricSource | None = None,
    ) -> None:
        super().__init__(model, metric, description.matrix, hessian)
        self._shelf = description._shelf
        kept = self._shelf.take()  # which a fit may have left
        self.factorisation = kept if isinstance(kept, SparseCholesky) else SparseCholesky()
        self.factorisation.team = self.space.team
        self._shift = self._earlier_shift = 0.0  # that made the matrix definite
        self._change: tuple[Vector | None, float] = (None, 0.0)
        self._null_space: NullSpace | None = None
        self._examined_at: Vector | None = None

    def close(self) -> None:
        self._shelf.put(self.factorisation)

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        if self.built and self._source is None and x is not self.point and x is not self._change[0]:
            now, norm = self._fingerprint_here(x), self.space.norm
            self._change = (x, change := norm(now - self._built_on) / (norm(now) or 1.0))
            if change == 0:
                self.point = x
            elif change > _TOLERABLE_CHANGE * self.build_cost or not self.space.everywhere(not self._shift):
                self.surplus = self.build_cost
        return super().wants_rebuild(x, multiplier)

    def _fingerprint_here(self, x: Vector) -> Vector:
        if not self._hessian.is_recovered:
            return self._fingerprint(self._bare_matrix(x))
        if (matrix := self._hessian.if_cheap()) is None:
            return self._built_on + self._hessian.change()
        return self._fingerprint(matrix)

    @cached_property
    def _probe(self) -> Vector:
        return self.space.random(0)

    def _fingerprint(self, bare: Any) -> Vector:
        image, added = self._hessian.image(bare), self._added()
        image = fingerprint(bare, self.space) if image is None else image
        return image if added is None else image + added * self._probe

    def review(self, steps: int, reduction: float) -> bool:
        """Give up on an old factor as soon as its rate shows a new one to be cheaper."""
        if steps >= 2 and self.follows_x and self._visited is not self.point:
            rate = rate_of(steps, reduction)
            if -math.log(_TYPICAL_REDUCTION) / rate - steps > self.build_cost or steps > self.build_cost:
                self.surplus = self.build_cost
                return True
        return False

    def build_again(self, x: Vector, saved: Section) -> None:
        self._shift = saved.get("earlier_shift", 0.0)
        super().build_again(x, saved)
        self.build_cost = saved.get("build_cost", self.build_cost)  # a refresh may have grown dearer since

    def rebuild(self, x: Vector, multiplier: float) -> None:
        super().rebuild(x, multiplier)
        work = self.factorisation
        self.build_cost = math.ceil(self.space.maximum(work.factor_work / (work.solve_work or 1.0)))
        self.build_cost += math.ceil(min(self._hessian.refresh_products, self.space.size))

    def _build(self, x: Vector, multiplier: float) -> None:
        matrix = self._bare_matrix(x)
        self._built_on = self._fingerprint(matrix) if self._source is None else np.empty(0)
        shifted = self._shifted(matrix, multiplier)
        shifted.sort_indices()
        self.factorisation.analyse(shifted, find_block_size)
        if (added := self._added()) is not None:  # apart, which saves a sparse sum for each active set
            self.factorisation.add_to_diagonal(added)
        self._earlier_shift, self._shift = self._shift, self.factorisation.factor(self._shift)
        self._null_space = self._examined_at = None

    def _apply(self, residual: Vector, out: Vector) -> None:
        found = self.factorisation.null_space
        if found is not None and self._examined_at is not self._model.x and not self.space.distributed:
            self._null_space, self._examined_at = self._suited(found), self._model.x
        self.factorisation.solve(residual, out, self._null_space)

    def _suited(self, found: NullSpace) -> NullSpace:
        """Ask whether f shares a given matrix's null space. Often another of its terms holds the motions."""
        model, found = self._model, found.measured_by(self._metric.apply)
        if self._source is None:
            return found
        return found.bent_by(hessian_product(model), self.space.random(0), max(BALANCED, model.precision))
