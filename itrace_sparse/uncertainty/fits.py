"""The inverse of JᵀW J, from the Jacobian."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector
from . import groups
from .border import MARGIN, Curvature, Split, split_at_pins, split_densely
from .columns import column_squares, inverted, rescaled
from .inverses import Mapped, Narrowed
from .pinned import PinnedInverse
from .spread import Spread

_LEAST_EIGENVALUE = 1e-11  # of JᵀJ on a unit diagonal, that is left to its factor: five digits at the worst
_LONG = 50  # times the unknowns: the square of a row's length from which a dense vector for it is cheaper


class _Normal(Curvature):
    def __init__(self, jacobian: Any, errors: Vector) -> None:
        self.jacobian, self.floor, self.height = jacobian, np.square(MARGIN * errors), sum(jacobian.shape)

    def times(self, columns: Vector) -> Vector:
        return self.jacobian.T @ (self.jacobian @ columns)

    def spectrum(self, columns: Vector) -> tuple[Vector, Vector]:
        _, roots, vectors = np.linalg.svd(np.linalg.qr(self.jacobian @ columns, mode="r"))
        return np.pad(roots, (0, len(vectors) - roots.size)), vectors.T


def fit_spread(jacobian: Any, norms: Vector, held: Any, errors: Any) -> Spread:
    """From what `columns.weighted` gives. `errors` are those of the columns, relative to their norms."""
    scales = inverted(norms)
    absent, jacobian = scales == 0, rescaled(jacobian, scales)
    sparse = scipy.sparse.issparse(jacobian)
    terms = np.bincount(jacobian.indices, minlength=held.size) if sparse else len(jacobian)
    errors = np.where(absent, 0.0, errors) + EPS * (MARGIN + np.sqrt(terms))
    curvature = _Normal(jacobian, errors)
    split = _split_sparsely(curvature, absent) if sparse else split_densely(curvature, absent)
    return Spread.of_split(split, scales, held, curvature.floor)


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
    squares = column_squares(turned)
    lost = (squares <= floor) & ~absent
    scales = np.where(lost | absent, 1.0, squares) ** -0.5
    curvature = _Normal(rescaled(turned, scales * ~lost), scales * np.sqrt(floor) / MARGIN)
    inverse, null, nullity = _Factored(curvature, block, absent | lost).split()
    mapping = scipy.sparse.csr_array(axes @ scipy.sparse.diags_array(scales))
    local = scipy.sparse.diags_array(floor**-0.5, format="csc")[:, np.flatnonzero(lost)]
    null = mapping @ scipy.sparse.hstack([scipy.sparse.csc_array(null), local], format="csr")
    return Split(Mapped(inverse, mapping), null, nullity + int(lost.sum()))
