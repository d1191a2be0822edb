"""Algebraic multigrid: pyamg chooses the coarse points, and jitted kernels do the rest."""

from dataclasses import dataclass
from typing import Any

from ...linalg.sparse import as_symmetric_csr
from .coarsening import require_pyamg
from .hierarchy import Hierarchy
from .nodes import find_block_size, near_null_space

__all__ = ["AMG", "Hierarchy", "find_block_size", "near_null_space"]


@dataclass(frozen=True, eq=False)
class AMG:
    """A multigrid preconditioner, built on a sparse approximation of the Hessian.

    The object only describes the preconditioner. Each solve builds its own hierarchy, so one `AMG` may
    serve several solves at once.

    Parameters
    ----------
    matrix : sparse matrix or callable
        A symmetric positive definite matrix, or a function x ↦ matrix. A function is called again only
        when the cycles spent on an old hierarchy have cost as much as a new one.
    """

    matrix: Any

    def __post_init__(self) -> None:
        require_pyamg()
        if hasattr(self.matrix, "matvec") or not callable(self.matrix):
            object.__setattr__(self, "matrix", as_symmetric_csr(self.matrix, None, "The matrix given to AMG"))
