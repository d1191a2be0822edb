"""Sparse Cholesky factorisations, on whichever library is installed."""

from .factorisation import SparseCholesky

__all__ = ["SparseCholesky"]
