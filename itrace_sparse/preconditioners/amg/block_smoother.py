"""Gauss-Seidel over nodes, for a matrix of blocks with a unit diagonal.

As in the scalar smoother, stretches of rows that depend on the size alone are coupled by Jacobi's method.
"""

from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.threads import Team
from . import block_kernels as kernels
from .blocks import Blocks
from .node_kernels import weigh_rows

_LEAST_STRETCH = 1_000_000  # entries
_MOST_STRETCHES = 8


class BlockSmoother:
    def __init__(self, matrix: Blocks, norms: Any, dtype: Any, team: Team) -> None:
        """`norms` bounds the blocks beside the diagonal."""
        nodes, side = matrix.nodes, matrix.height
        self._team, self._nodes, self._work = team, nodes, len(matrix.values)
        stretches = min(2 ** max((self._work // _LEAST_STRETCH).bit_length() - 1, 0), _MOST_STRETCHES)
        self._stretch = stretch = -(-nodes // stretches)
        self._weights, lengths = np.empty(nodes), [np.zeros(nodes + 1, np.uint32) for _ in range(2)]
        self._run(weigh_rows, stretch, matrix.starts, matrix.columns, norms, self._weights, *lengths)
        self._lower, self._upper = (
            Blocks(s, np.empty(s[-1], np.uint32), np.empty(int(s[-1]) * matrix.area, dtype), side, side)
            for s in (np.cumsum(starts, out=starts) for starts in lengths)
        )
        self._run(kernels.split, stretch, *matrix[:4], self._weights, *self._lower[:3], *self._upper[:3])

    def _run(self, kernel: Any, *arguments: Any) -> None:
        self._team.run(kernel, self._nodes, *arguments, grain=self._stretch, work=self._work)

    def sweep_forward(self, rhs: Vector, x: Vector, residual: Vector) -> None:
        """One sweep from zero. Writes x, and rhs − A x."""
        self._run(kernels.sweep_forward, *self._lower[:4], self._weights, rhs, x)
        self._upper.multiply(self._team, x, residual)

    def sweep_backward(self, rhs: Vector, x: Vector, out: Vector) -> None:
        """The transposed sweep, from x."""
        triangles = *self._lower[:3], *self._upper[:4]
        self._run(kernels.sweep_backward, self._stretch, *triangles, self._weights, rhs, x, out)
