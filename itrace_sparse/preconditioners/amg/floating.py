"""The parts of a matrix that nothing holds in place, as under pure Neumann conditions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.jit import irregular, jit
from ...linalg.sparse import Rows
from ...linalg.threads import Team
from .coarsening import transpose

# A row sum below this share of the diagonal is the rounding of an assembly.
BALANCED = 1e-13
# What a deflated cycle keeps of the constants, so that it stays definite.
_TRACE = 1e-12
_FEW_LEADERS = 100


class Floating:
    """Connected parts whose rows all sum to zero, so that a constant on any one is a null vector."""

    def __init__(self, roots: Any, diagonal: Vector, team: Team) -> None:
        """`roots` holds the first point of each point's part, or −1 where the part is held."""
        self._team, floats = team, roots >= 0
        first, labels = np.unique(roots[floats], return_inverse=True)
        starts = np.append(0, np.cumsum(floats)).astype(np.uint32)
        self._parts = Rows(starts, labels.astype(np.uint32), np.ones(labels.size))
        self._members = members = transpose(self._parts, first.size)
        self.stiffness = self.sums(diagonal)
        # The stiffest point of each part. A pin at a weakly coupled one would hardly hold the rest.
        ranked = np.lexsort((diagonal[members.columns], labels[starts[members.columns]]))
        self.pins = members.columns[ranked[members.starts[1:] - 1]]

    @classmethod
    def find(cls, matrix: Rows, team: Team) -> "Floating | None":
        if _is_plainly_held(matrix):
            return None
        roots, diagonal = np.empty(matrix.size, np.int32), np.zeros(matrix.size)
        found = _find_parts(*matrix, diagonal, roots, np.zeros(matrix.size, np.bool_))
        return cls(roots, diagonal, team) if found else None

    def sums(self, u: Vector) -> Vector:
        """The sum of u over each part."""
        sums = np.empty(self._members.size)
        self._members.multiply(self._team, u, sums)
        return sums

    def spread(self, constants: Vector) -> Vector:
        """The vector with these values on the parts, and zero elsewhere."""
        u = np.empty(self._parts.size)
        self._parts.multiply(self._team, constants, u)
        return u


class Deflation:
    """Keeps a cycle from moving the mean of the parts along which f is flat.

    The gradient's share along them is rounding error, which no step can lower. A solver that saw it would
    follow it to the edge of the trust region.
    """

    def __init__(self, floating: Floating, flat: Any, weights: Vector) -> None:
        """Means are taken with `weights`."""
        self._floating, self._weights = floating, weights
        self._inverse_mass, self._compliance = (
            flat / floating.sums(weights),
            flat * _TRACE / floating.stiffness,
        )

    def cycle(self, inner: Callable[[Vector, Vector], None], rhs: Vector, out: Vector) -> None:
        floating, weights = self._floating, self._weights
        loads = floating.sums(rhs)
        inner(rhs - weights * floating.spread(self._inverse_mass * loads), out)
        out += floating.spread(self._compliance * loads - self._inverse_mass * floating.sums(weights * out))


def _is_plainly_held(matrix: Rows) -> bool:
    """A part's first point has no link to an earlier one. Most grids have few such, all on a held edge."""
    starts, columns, values = matrix
    firsts = starts[:-1]
    if not (firsts < starts[1:]).all():
        return False
    leaders = np.flatnonzero((columns[firsts] >= np.arange(matrix.size)) | (values[firsts] == 0))
    rows = (values[starts[i] : starts[i + 1]] for i in leaders)
    with np.errstate(all="ignore"):
        return leaders.size <= _FEW_LEADERS and all(abs(r.sum()) > 2 * BALANCED * abs(r).sum() for r in rows)


@jit
@irregular
def _find_parts(starts: Any, columns: Any, values: Any, diagonal: Vector, roots: Any, held: Any) -> bool:
    """Union-find, in which a point's parent always precedes it."""
    for i in range(roots.size):
        root = np.int64(i)
        roots[i] = root
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += values[k]
            j = np.int64(columns[k])
            diagonal[i] += values[k] if j == i else 0.0
            if j < i and values[k] != 0:
                while roots[j] != j:
                    roots[j] = roots[roots[j]]
                    j = np.int64(roots[j])
                root, later = (j, root) if j < root else (root, j)
                roots[later] = root
        held[i] = not abs(total) < BALANCED * diagonal[i]
    for i in range(roots.size):
        roots[i] = roots[roots[i]]
        held[roots[i]] |= held[i]
    found = False
    for i in range(roots.size):
        if held[roots[i]]:
            roots[i] = -1
        else:
            found = True
    return found
