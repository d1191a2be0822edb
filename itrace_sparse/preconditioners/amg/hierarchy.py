"""The choice between the scalar multigrid and that for systems."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Vector
from ...linalg.sparse import Rows
from ...linalg.threads import Team
from .coarsening import narrow, require_pyamg
from .floating import Floating
from .nodes import couples_components, find_block_size
from .scalar import ScalarCycle
from .systems import SystemCycle

__all__ = ["Hierarchy", "Structure", "narrow"]


class Structure(NamedTuple):
    block_size: int
    is_scalar: bool

    @classmethod
    def of(cls, matrix: Any, modes: Any = None, block_size: int | None = None) -> "Structure":
        block = block_size or find_block_size(matrix)
        if modes is None:
            scalar = block == 1 or not couples_components(matrix, block)
        else:
            scalar = block == 1 and modes.shape[1] == 1 and bool(np.all(modes == modes[:1]))
        return cls(block, scalar or not matrix.shape[0])


class Hierarchy:
    """An approximate inverse of a symmetric CSR matrix, or of a definite matrix near it.

    It keeps no reference to the matrix, and draws no random numbers. `modes` and `block_size` are as
    `near_null_space` returns them. `cycle_cost` is counted work, in products with the matrix.
    """

    def __init__(self, matrix: Any, team: Team, *, modes: Any = None, block_size: int | None = None) -> None:
        require_pyamg()
        if matrix.nnz >= 2**31:
            raise ValueError("AMG takes fewer than 2**31 entries. Split the problem over ranks with comm.")
        rows = narrow(matrix)
        self.block_size, self.is_scalar = Structure.of(matrix, modes, block_size)
        self._cycle: ScalarCycle | SystemCycle
        self.floating: Floating | None = None
        if self.is_scalar:
            self._cycle = ScalarCycle(rows, team)
            self.floating = self._cycle.floating
        else:
            self._cycle = SystemCycle(rows, self.block_size, modes, team)
        entries = max(matrix.nnz, rows.size, 1)
        self.cycle_cost = self._cycle.cycle_work / entries

    def follow(self, matrix: Any, factor: float = 1.0, stiffening: Vector | None = None) -> None:
        """Stand for factor × matrix, which differs from A in a larger diagonal only; with None, for A again.

        `stiffening` times A's diagonal is added too. The multigrid for systems stays as it is.
        """
        if isinstance(self._cycle, ScalarCycle):
            self._cycle.follow(None if matrix is None else Rows.of(matrix), factor, stiffening)

    def cycle(self, rhs: Vector, out: Vector) -> None:
        """out ≈ A⁻¹ rhs."""
        self._cycle.cycle(rhs, out)
