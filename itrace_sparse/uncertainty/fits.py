"""The inverse of JᵀW J, from the Jacobian."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector
from ..linalg.sparse import as_csr
from . import groups
from .border import Curvature, Split, split_at_pins, split_densely
from .inverses import Mapped, Narrowed
from .pinned import PinnedInverse
from .spread import Spread

FEW_UNKNOWNS = 300
MARGIN = 10.0  # times its error, below which a curvature or a singular value counts as none
_FEW_ENTRIES = 4_000_000
_SPARSE_SHARE = 0.1
_LEAST_EIGENVALUE = 1e-11  # of JᵀJ on a unit diagonal, that is left to its factor: five digits at the worst
_LONG = 50  # times the unknowns: the square of a row's length from which a dense vector for it is cheaper
_SAFE_SQUARES = (1e-280, 1e280)


class _Normal(Curvature):
    def __init__(self, jacobian: Any, errors: Vector) -> None:
        self.jacobian, self.floor, self.height = jacobian, np.square(MARGIN * errors), sum(jacobian.shape)

    def times(self, columns: Vector) -> Vector:
        return self.jacobian.T @ (self.jacobian @ columns)

    def spectrum(self, columns: Vector) -> tuple[Vector, Vector]:
        _, roots, vectors = np.linalg.svd(np.linalg.qr(self.jacobian @ columns, mode="r"))
        return np.pad(roots, (0, len(vectors) - roots.size)), vectors.T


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


def _squares(jacobian: Any) -> Vector:
    if scipy.sparse.issparse(jacobian):
        return np.bincount(jacobian.indices, np.square(jacobian.data), jacobian.shape[1]).astype(float)
    return np.einsum("ij,ij->j", jacobian, jacobian)


@np.errstate(all="ignore")
def column_norms(jacobian: Any) -> Vector:
    squares = _squares(jacobian)
    if ((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])).all():
        return np.sqrt(squares)
    sizes = np.ones(jacobian.shape[0]) @ abs(jacobian)
    return sizes * np.sqrt(_squares(rescaled(jacobian, _inverted(sizes))))


@np.errstate(all="ignore")
def _inverted(norms: Vector) -> Vector:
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


def fit_spread(jacobian: Any, norms: Vector, held: Any, errors: Any) -> Spread:
    """From what `weighted` gives. `errors` are those of the columns, relative to their norms."""
    scales = _inverted(norms)
    absent, jacobian = scales == 0, rescaled(jacobian, scales)
    sparse = scipy.sparse.issparse(jacobian)
    terms = np.bincount(jacobian.indices, minlength=held.size) if sparse else len(jacobian)
    errors = np.where(absent, 0.0, errors) + EPS * (MARGIN + np.sqrt(terms))
    curvature = _Normal(jacobian, errors)
    inverse, null, nullity = (
        _split_sparsely(curvature, absent) if sparse else split_densely(curvature, absent)
    )
    unused = absent & ~held
    return Spread(
        inverse, np.where(unused, 1.0, scales), null, unused, int((~absent).sum()) - nullity, curvature.floor
    )


class _Factored:
    """JᵀJ as a sparse factor, with the long rows of J kept out of it."""

    def __init__(self, curvature: _Normal, block: int, absent: Any) -> None:
        jacobian, self._curvature, self._long = curvature.jacobian, curvature, None
        long = np.square(np.diff(jacobian.indptr), dtype=float) > _LONG * absent.size
        if 0 < long.sum() < absent.size / 4:
            jacobian, self._long = jacobian[~long], jacobian[long].toarray()
        self.normal = (jacobian.T.tocsr() @ jacobian).tocsc().T  # the quickest way to sorted rows
        shares = 1.0 if self._long is None else self.normal.diagonal()
        least = np.maximum(_LEAST_EIGENVALUE * shares, MARGIN * curvature.floor)
        self.pinned = PinnedInverse(self.normal, block, absent, least)

    def split(self) -> Split:
        self.pinned.pin()
        inverse = self.pinned if self._long is None else Narrowed(self.pinned, self._long)
        return split_at_pins(self._curvature, inverse, self.pinned.pins)


def _split_sparsely(curvature: _Normal, absent: Any) -> Split:
    marks = groups.fingerprints(curvature.jacobian)
    factored = _Factored(curvature, block := groups.block_size(marks), absent)
    if factored.pinned.sound or (axes := groups.principal_axes(factored.normal, marks, absent)) is None:
        return factored.split()
    del factored
    turned, floor = curvature.jacobian @ axes, curvature.floor @ (axes * axes)
    squares = _squares(turned)
    lost = (squares <= floor) & ~absent
    scales = np.where(lost | absent, 1.0, squares) ** -0.5
    curvature = _Normal(rescaled(turned, scales * ~lost), scales * np.sqrt(floor) / MARGIN)
    inverse, null, nullity = _Factored(curvature, block, absent | lost).split()
    mapping = scipy.sparse.csr_array(axes @ scipy.sparse.diags_array(scales))
    local = scipy.sparse.diags_array(floor**-0.5, format="csc")[:, np.flatnonzero(lost)]
    null = mapping @ scipy.sparse.hstack([scipy.sparse.csc_array(null), local], format="csr")
    return Split(Mapped(inverse, mapping), null, nullity + int(lost.sum()))
