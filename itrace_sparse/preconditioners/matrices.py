"""Preconditioners built on a sparse matrix."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from ..arrays import Vector, positive
from ..linalg.metric import InnerProduct
from ..linalg.operators import Adapter, Product
from ..linalg.space import VectorSpace
from ..linalg.sparse import Rows, as_symmetric_csr
from ..models.base import Model
from ..state import Section
from ..status import Status, Stop
from .base import Preconditioner
from .dirichlet import SymmetricSource

_SAMPLED_ROWS, _LARGE_CHANGE = 500, 0.3
_WHEN_ASSEMBLED, _WHEN_CONSTANT = 1e-2, 1e-7


def sample_entries(matrix: Any) -> tuple[Any, Any, Any, Any]:
    """Of some rows: each entry's row among those, its column, its value, and whether it is diagonal."""
    stride = matrix.shape[0] // _SAMPLED_ROWS + 1
    if scipy.sparse.issparse(matrix):  # scipy's own indexing takes as long as a product
        firsts, lasts = matrix.indptr[:-1:stride], matrix.indptr[1::stride]
        rows = np.repeat(np.arange(firsts.size), lasts - firsts)
        places = np.arange(rows.size) + (lasts - np.cumsum(lasts - firsts))[rows]
        columns, values = matrix.indices[places], matrix.data[places]
    else:
        rows, columns = np.nonzero(matrix[::stride])
        values = matrix[stride * rows, columns]
    return rows, columns, values, columns == stride * rows


def sample_rows(matrix: Any) -> tuple[Any, Any]:
    """Weighted sums of some rows of a matrix: beside the diagonal, and on it."""
    rows, columns, values, own = sample_entries(matrix)
    weighted = values * (2 + np.sin(columns))
    couplings, diagonal = (np.bincount(rows[kept], weighted[kept], _SAMPLED_ROWS) for kept in (~own, own))
    return couplings, diagonal


def fingerprint(matrix: Any, space: VectorSpace) -> Vector:
    image = np.empty(space.size)
    Rows.of(matrix).multiply(space.team, space.random(0), image)
    return image


def hessian_product(model: Model) -> Product:
    """With the Hessian. It is not counted where the model has a matrix."""
    matrix = model.matrix()
    return model.product if matrix is None else Adapter(model.space, "the Hessian").product(matrix)


class FromMatrix(Preconditioner):
    """Built on A + λM, where A is given, a function of x, or the Hessian."""

    follows_multiplier, stiffest = True, 1e12
    _diagonal: Vector | None = None

    def __init__(
        self, model: Model, metric: InnerProduct, source: Any, hessian: SymmetricSource | None = None
    ) -> None:
        super().__init__(model.space)
        self._hessian = hessian or SymmetricSource(model)
        self._model, self._metric, self._source = model, metric, source
        self.follows_x = source is None or callable(source)

    def snapshot(self) -> Section:
        return super().snapshot() | (self._hessian.snapshot() if self.built else {})

    def build_again(self, x: Vector, saved: Section) -> None:
        self._hessian.restore(saved)
        super().build_again(x, saved)
        self._hessian.resume()

    def _bare_matrix(self, x: Vector) -> Any:
        if self._source is not None:
            matrix = self._source(self.space.for_user(x)) if callable(self._source) else self._source
            matrix = as_symmetric_csr(matrix, self.space.size, "The preconditioner's matrix")
        elif (hessian := self._hessian.to_build_on()) is not None:
            fit = self._hessian.image(hessian) is not None and hessian.has_canonical_format
            matrix = hessian if fit else as_symmetric_csr(hessian, self.space.size, "The Hessian")
        else:
            raise TypeError(
                f"preconditioner={self.name!r} needs a sparse matrix. hess returned none, and none was "
                "found in its products. "
                "Pass AMG(A) or Cholesky(A) with a sparse A like the Hessian, or an operator of your own."
            )
        finite = np.isfinite(matrix.data).all()
        if not finite and self.stiffening is not None:
            matrix = matrix.copy()  # curvature may be infinite on a bound
            matrix.data[(self.stiffening >= self.stiffest)[matrix.indices] & np.isinf(matrix.data)] = 0.0
            finite = np.isfinite(matrix.data).all()
        if not finite:
            if self._source is None:
                raise Stop(Status.BAD_HESSIAN, "is not finite")
            raise Stop(Status.BAD_PRECONDITIONER, "preconditioner's matrix")
        if self._model.oracle.domain.bounded:
            self._diagonal = positive(matrix.diagonal())
        return matrix

    def _added(self) -> Vector | None:
        """To the diagonal, by the stiffening."""
        return None if self.stiffening is None or self._diagonal is None else self.stiffening * self._diagonal

    def _stiffened(self, matrix: Any) -> Any:
        added = self._added()
        return matrix if added is None else matrix + scipy.sparse.diags_array(added, format="csr")

    def diagonal(self) -> Vector | None:
        return self._diagonal

    def _shifted(self, matrix: Any, multiplier: float) -> Any:
        return matrix + multiplier * self._metric.matrix() if multiplier > 0 else matrix


class Dear(FromMatrix):
    """One with few, costly iterations. On the Hessian, it watches how that changes from point to point.

    A step costs an assembly, and the clock must not choose. So a Hessian whose couplings change is taken to
    be assembled by elements, which is worth an accurate subproblem. One that never changes is worth more.
    """

    SAVED: ClassVar = FromMatrix.SAVED | {"sample": "_sample", "sampled_diagonal": "_sampled_diagonal"}
    _sample: float | None = None  # of the couplings and of the diagonal, where last seen
    _sampled_diagonal = 0.0
    _sampled_at: Vector | None = None

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        if self._source is None and x is not self._sampled_at and not self.space.distributed:
            self._sampled_at = x
            self._price_steps()
        return super().wants_rebuild(x, multiplier)

    def _price_steps(self) -> None:
        if (hessian := self._hessian.if_cheap()) is None:
            if self._hessian.is_recovered:  # and its couplings have changed
                self.accuracy = _WHEN_ASSEMBLED
            return
        couplings, diagonal = (float(part.sum()) for part in sample_rows(hessian))
        if abs(diagonal - self._sampled_diagonal) > _LARGE_CHANGE * abs(diagonal):
            self.surplus = self.build_cost  # as the norm of steps, the old one would mislead
        if couplings != self._sample:
            self.accuracy = _WHEN_ASSEMBLED
        else:
            self.accuracy = _WHEN_CONSTANT if diagonal == self._sampled_diagonal else 1.0
        self._sample, self._sampled_diagonal = couplings, diagonal


class Jacobi(FromMatrix):
    name, build_cost = "jacobi", 4

    def _build(self, x: Vector, multiplier: float) -> None:
        matrix = self._shifted(self._stiffened(self._bare_matrix(x)), multiplier)
        # No entry of a definite matrix exceeds the geometric mean of its two diagonal entries. Where
        # the diagonal is far too small for its row, the row's size is the better guide.
        diagonal = np.abs(matrix.diagonal())
        rows = np.asarray(abs(matrix).sum(axis=1)).ravel()
        diagonal = np.where(diagonal > 1e-8 * rows, diagonal, rows)
        self._inverse = 1 / np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0)

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.multiply(out, self._inverse, residual)
