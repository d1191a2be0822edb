"""A supernodal sparse Cholesky factorisation.

`cholesky` factors a matrix as it is. `SparseCholesky` follows a changing one, and makes it definite.
"""

from .factor import Factor, cholesky
from .factorisation import SparseCholesky
from .inverse import SelectedInverse

__all__ = ["Factor", "SelectedInverse", "SparseCholesky", "cholesky"]
