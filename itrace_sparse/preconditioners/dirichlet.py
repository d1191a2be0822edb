"""A Hessian whose Dirichlet rows were replaced by the identity's, while their columns were left in."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.sparse import Rows, as_csr
from ..models.base import Model
from .hessian_source import HessianSource

_ASYMMETRY = 1e-9


def without_held_columns(matrix: Any) -> Any:
    """Clear the column of each row that has only its diagonal entry."""
    matrix = as_csr(matrix, "The Hessian").copy()
    size = matrix.shape[0]
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    beside = rows != matrix.indices
    held = np.bincount(rows[beside & (matrix.data != 0)], minlength=size) == 0
    matrix.data[beside & held[matrix.indices]] = 0.0
    return matrix


class SymmetricSource(HessianSource):
    """Leaves such columns out of the matrix to build on. Steps that keep those unknowns never meet them."""

    def __init__(self, model: Model, max_memory: float | None = math.inf) -> None:
        super().__init__(model, max_memory)
        self._probes: tuple[Vector, Vector] | None = None
        self._seen: tuple[Vector | None, Any] = (None, True)  # at a point: the mended matrix, or a verdict
        self._image: tuple[Callable[[], Any], Vector | None] = (lambda: None, None)

    def symmetric(self) -> Any:
        """The latest sparse matrix, mended if need be. None if it has some other asymmetry."""
        matrix = self.latest()
        if self.is_recovered:
            return matrix
        if self._seen[0] is not self._model.x:
            if self._is_symmetric(matrix):
                self._seen = (self._model.x, True)
            else:
                mended = without_held_columns(matrix)
                self._seen = (self._model.x, mended if self._is_symmetric(mended) else None)
        return matrix if self._seen[1] is True else self._seen[1]

    def image(self, matrix: Any) -> Vector | None:
        """Its product with `space.random(0)`, if this very matrix has just been found symmetric."""
        return self._image[1] if self._image[0]() is matrix else None

    def if_cheap(self) -> Any:
        return self._mended(super().if_cheap())

    def to_build_on(self) -> Any:
        return self._mended(super().to_build_on())

    def _mended(self, matrix: Any) -> Any:
        if getattr(matrix, "format", None) != "csr" or self.is_recovered or self._model.space.distributed:
            return matrix
        return matrix if (mended := self.symmetric()) is None else mended

    def _is_symmetric(self, matrix: Any) -> bool:
        space, rows = self._model.space, Rows.of(matrix)
        u, v = self._probes = self._probes or (space.random(0), space.random(1))
        hu, hv = np.empty(space.size), np.empty(space.size)
        rows.multiply(space.team, u, hu)
        rows.multiply(space.team, v, hv)
        if symmetric := abs(space.dot(v, hu) - space.dot(u, hv)) <= _ASYMMETRY * space.norm(hu):
            self._image = (weakref.ref(matrix), hu)  # an old Hessian must not be kept alive
        return symmetric
