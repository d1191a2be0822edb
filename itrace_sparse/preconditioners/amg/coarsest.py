"""The dense solve on the last level."""

from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Vector
from ...linalg.sparse import Rows
from .coarsening import narrow

# A coarse vector's energy is rounding error if it is this small beside the fine diagonal entries it spans.
CANCELLED = 1e-14


class Indefinite(Exception):
    pass


def definite_inverse(dense: Any, spanned: Vector, trusted: bool) -> Rows:
    """The inverse, with any null space given the lowest eigenvalue beside it.

    Negative eigenvalues change their sign if the matrix is `trusted`, and raise `Indefinite` if not.
    """
    diagonal = dense.diagonal()
    if not trusted and not (diagonal > 0).all():
        raise Indefinite
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    eigenvalues, vectors = np.linalg.eigh(dense / np.outer(root, root))
    vectors /= root[:, np.newaxis]
    null = np.maximum(1e-9, CANCELLED * spanned @ np.square(vectors))
    if not trusted and (eigenvalues < -null).any():
        raise Indefinite
    eigenvalues = np.abs(eigenvalues)
    clear = eigenvalues > null
    eigenvalues[~clear] = eigenvalues[clear].min(initial=1.0)
    return narrow(scipy.sparse.csr_array(np.einsum("ik,jk->ij", vectors / eigenvalues, vectors)))


def raised_inverse(inverse: Any, added: Vector) -> Rows:
    """(inverse⁻¹ + diag(added))⁻¹, in a form that rounding leaves definite."""
    eigenvalues, vectors = np.linalg.eigh(inverse)
    root = vectors * np.sqrt(np.abs(eigenvalues))
    excess, turn = np.linalg.eigh(root.T * added @ root)
    root = root @ turn / np.sqrt(1 + np.abs(excess))
    return narrow(scipy.sparse.csr_array(root @ root.T))
