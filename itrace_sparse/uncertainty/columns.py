"""A dense or CSR Jacobian's columns: their weights, their norms, and which of them have no effect."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector
from ..linalg.sparse import as_csr
from .border import FEW_UNKNOWNS

_FEW_ENTRIES = 4_000_000
_SPARSE_SHARE = 0.1
_SAFE_SQUARES = (1e-280, 1e280)


def in_best_form(jacobian: Any) -> Any:
    """A dense array if that is small or full, and otherwise CSR."""
    rows, size = jacobian.shape
    if scipy.sparse.issparse(jacobian):
        jacobian = as_csr(jacobian, "The Jacobian")
        return jacobian.toarray() if size <= FEW_UNKNOWNS and rows * size <= _FEW_ENTRIES else jacobian
    jacobian = np.asarray(jacobian, dtype=float)
    # A pattern that the solver found is reported in a dense array. A wide one must not give a square one.
    full = np.count_nonzero(jacobian) > _SPARSE_SHARE * max(rows, size) * size
    return jacobian if size <= FEW_UNKNOWNS or full else as_csr(jacobian, "The Jacobian")


def rescaled(jacobian: Any, by_columns: Vector, by_rows: Vector | None = None) -> Any:
    """Where a factor is zero, so is the entry, even if it was not finite."""
    sparse = scipy.sparse.issparse(jacobian)
    factors = by_columns[jacobian.indices] if sparse else by_columns
    if by_rows is not None:
        factors = factors * (
            np.repeat(by_rows, np.diff(jacobian.indptr)) if sparse else by_rows[:, np.newaxis]
        )
    entries = np.where(factors == 0, 0.0, jacobian.data if sparse else jacobian) * factors
    return (
        scipy.sparse.csr_array((entries, jacobian.indices, jacobian.indptr), jacobian.shape)
        if sparse
        else entries
    )


def column_squares(jacobian: Any) -> Vector:
    if scipy.sparse.issparse(jacobian):
        return np.bincount(jacobian.indices, np.square(jacobian.data), jacobian.shape[1]).astype(float)
    return np.einsum("ij,ij->j", jacobian, jacobian)


@np.errstate(all="ignore")
def column_norms(jacobian: Any) -> Vector:
    squares = column_squares(jacobian)
    if ((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])).all():
        return np.sqrt(squares)
    sizes = np.ones(jacobian.shape[0]) @ abs(jacobian)
    return sizes * np.sqrt(column_squares(rescaled(jacobian, inverted(sizes))))


@np.errstate(all="ignore")
def inverted(norms: Vector) -> Vector:
    return np.where(norms > np.finfo(float).tiny, 1 / norms, 0.0)


@np.errstate(all="ignore")
def weighted(jacobian: Any, weights: Vector, held: Any) -> tuple[Any, Vector]:
    """√W J without the held columns, and its columns' norms."""
    plain = (weights == 1).all()
    if held.any() or not plain:
        jacobian = rescaled(jacobian, 1.0 * ~held, None if plain else np.sqrt(weights))
    if not np.isfinite(norms := column_norms(jacobian)).all():
        raise ValueError(
            f"The Jacobian is not finite in column {np.flatnonzero(~np.isfinite(norms))[0]}, so there is no "
            "covariance. Fix that unknown by equal bounds, or move it from where it has no derivative."
        )
    return jacobian, norms


@np.errstate(all="ignore")
def without_effect(jacobian: Any, norms: Vector, x: Vector, residuals: Vector) -> Any:
    """The unknowns that can change by their own size, or by one, within the rounding of every residual."""
    moves = np.maximum(np.abs(x), 1.0)
    if (norms * moves)[norms > 0].min(initial=np.inf) > EPS * (
        np.abs(residuals).sum() + (norms * moves).sum()
    ):
        return np.zeros(x.size, bool)
    sizes = abs(jacobian)
    rounding = EPS * (np.abs(residuals) + np.nan_to_num(sizes @ np.abs(x)))
    return (1 / np.maximum(rounding, np.finfo(float).tiny)) @ sizes * moves < 1
