"""The choice between the scalar multigrid and that for systems."""

from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.sparse import Rows
from ...linalg.threads import Team
from .coarsening import narrow, require_pyamg
from .floating import Floating
from .nodes import couples_components, find_block_size
from .scalar import ScalarCycle
from .systems import SystemCycle

__all__ = ["Hierarchy", "narrow"]


class Hierarchy:
    """An approximate inverse of a symmetric CSR matrix, or of a definite matrix near it.

    It keeps no reference to the matrix, and draws no random numbers. `modes` and `block_size` are as
    `near_null_space` returns them. `cycle_cost` and `build_cost` are counted work, in products with the
    matrix. A `brief` one favours a cheap set-up.
    """

    def __init__(
        self,
        matrix: Any,
        team: Team,
        *,
        modes: Any = None,
        block_size: int | None = None,
        brief: bool = False,
    ) -> None:
        require_pyamg()
        if matrix.nnz >= 2**31:
            raise ValueError("AMG takes fewer than 2**31 entries. Split the problem over ranks with comm.")
        rows = narrow(matrix)
        self.block_size = block = block_size or find_block_size(matrix)
        if modes is None:
            scalar = block == 1 or not couples_components(matrix, block)
        else:
            scalar = block == 1 and modes.shape[1] == 1 and bool(np.all(modes == modes[:1]))
        self._cycle: ScalarCycle | SystemCycle
        self.floating: Floating | None = None
        if scalar or not rows.size:
            self._cycle = ScalarCycle(rows, team, brief)
            self.floating = self._cycle.floating
        else:
            self._cycle = SystemCycle(rows, block, modes, team)
        entries = max(matrix.nnz, rows.size, 1)
        self.cycle_cost, self.build_cost = self._cycle.cycle_work / entries, self._cycle.build_work / entries

    def follow(self, matrix: Any, factor: float = 1.0) -> None:
        """Stand for factor × matrix, which differs from A in a larger diagonal only; with None, for A again.

        The multigrid for systems, and one with floating parts, stay as they are.
        """
        if isinstance(self._cycle, ScalarCycle) and self.floating is None:
            self._cycle.follow(None if matrix is None else Rows.of(matrix), factor)

    def cycle(self, rhs: Vector, out: Vector) -> None:
        """out ≈ A⁻¹ rhs."""
        self._cycle.cycle(rhs, out)
