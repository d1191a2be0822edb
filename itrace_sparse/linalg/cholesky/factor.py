"""The Cholesky factor of a positive definite matrix."""

import contextlib
from typing import Any

import numpy as np

from ...arrays import EPS, Vector
from ..jit import compiling_at_once
from ..sparse import Rows, as_csr
from ..threads import Team
from . import dgemm, kernels
from .dissection import dissected
from .fronts import Fronts
from .inverse import SelectedInverse
from .memory import available_memory, refusal
from .minimum_degree import minimum_degree
from .pattern import Pattern, gather_upper, node_graph, upper_triangle
from .schedule import Job, Schedule
from .tree import Tree

_INTERPRETED = 20_000  # entries of a triangle, beyond which compiling the kernels is sure to pay


def _suitably_compiled(upper: Pattern) -> contextlib.AbstractContextManager[None]:
    return compiling_at_once() if upper.columns.size > _INTERPRETED else contextlib.nullcontext()


def ordered(upper: Pattern, block: int, team: Team) -> Tree:
    with _suitably_compiled(upper):
        graph = node_graph(upper, block)
        return Tree(graph, minimum_degree(graph, team), block)


class Factor:
    """Room for L in P A Pᵀ = L Lᵀ, for matrices of one pattern. It serves one thread at a time."""

    def __init__(self, upper: Pattern, tree: Tree, team: Team) -> None:
        team.check_clock()
        tree, self.size, self._upper = dissected(tree), upper.rows, upper
        self.factor_work, self.solve_work = tree.factor_work, tree.solve_work
        needed = 8 * tree.entries
        try:
            if needed > available_memory():
                raise MemoryError
            team.check_clock()
            with _suitably_compiled(upper):
                self.fronts = Fronts(tree, upper)
                self._schedule = Schedule(self.fronts)
            needed += 8 * self._schedule.room(team.threads)
            if needed > available_memory():
                raise MemoryError
            self.entries, self._room = np.empty(tree.entries), np.empty(self._schedule.room(team.threads))
        except MemoryError:
            raise refusal(self.size, tree.entries, needed) from None
        self._dgemm = dgemm.fastest() if upper.columns.size > _INTERPRETED else dgemm.plainest()
        self._order = self.fronts.order.astype(np.uint32)
        self._tallest = int((self.fronts.widths + self.fronts.borders).max(initial=0))
        self._scratch = (np.empty(self.size), np.empty(self._tallest))
        self._pivot_places: Any = None

    def compute(self, values: Vector, diagonal: Vector, team: Team) -> bool:
        """From the upper triangle's values, with this diagonal. False if that is not positive definite."""
        fronts, schedule = self.fronts, self._schedule
        if self._room.size < schedule.room(team.threads):
            self._room = np.empty(schedule.room(team.threads))
        arguments = (
            schedule.sequence, tuple(fronts.panels), tuple(fronts.routes), values, diagonal[fronts.order],
            self.entries, self._room, schedule.offsets, schedule.private,
        )  # fmt: skip

        def work(seat: int, job: Job) -> bool:
            return kernels.factor_fronts(self._dgemm, tuple(job), *arguments, seat * schedule.private_room)

        with _suitably_compiled(self._upper):
            return all(team.share(work, jobs) for jobs in schedule.rounds())

    def solve_into(self, rhs: Vector, out: Vector) -> None:
        kernels.solve_one(tuple(self.fronts.panels), self.entries, self._order, rhs, out, *self._scratch, 0)

    def solve_transposed(self, rhs: Vector) -> Vector:
        """L⁻ᵀ rhs, with both by the rows of A."""
        out, panels = np.empty(self.size), tuple(self.fronts.panels)
        kernels.solve_one(
            panels, self.entries, self._order, rhs, out, *self._scratch, self.fronts.widths.size
        )
        return out

    def solve(self, rhs: Any, half: bool = False) -> Any:
        """A⁻¹ rhs, for a vector or for the columns of a matrix.

        With `half` it is Pᵀ L⁻ᵀ P rhs, which gives white noise the covariance A⁻¹.
        """
        rhs = np.ascontiguousarray(rhs, dtype=float)
        if rhs.ndim > 2 or len(rhs) != self.size:
            raise ValueError(f"The right side has shape {rhs.shape}, but the matrix has {self.size} rows.")
        out = np.empty(rhs.shape)
        if rhs.ndim == 1:
            if half:
                return self.solve_transposed(rhs)
            self.solve_into(rhs, out)
            return out
        for first in range(0, rhs.shape[1], kernels.BLOCK):
            x = np.ascontiguousarray(rhs[self._order, first : first + kernels.BLOCK])
            scratch = np.empty(self._tallest * x.shape[1])
            kernels.solve_many(self._dgemm, tuple(self.fronts.panels), self.entries, x, scratch, half)
            out[self._order, first : first + kernels.BLOCK] = x
        return out

    def pivots(self) -> Vector:
        """The squares of L's diagonal, by the rows of A."""
        if self._pivot_places is None:
            fronts = self.fronts
            steps = fronts.widths + fronts.borders + 1
            origins = fronts.panels.offsets[:-1] - fronts.panels.firsts[:-1] * steps
            origins, steps = np.repeat(origins, fronts.widths), np.repeat(steps, fronts.widths)
            self._pivot_places = (origins + np.arange(self.size) * steps)[fronts.places]
        return np.square(self.entries[self._pivot_places])

    def selected_inverse(self) -> SelectedInverse:
        with _suitably_compiled(self._upper):
            return SelectedInverse(self.fronts, self.entries, self.solve, self._dgemm)


def cholesky(matrix: Any, block: int = 1, team: Team | None = None) -> Factor:
    """Factor a symmetric matrix as it is, from its upper triangle. Its nodes have `block` unknowns in a row.

    Raises LinAlgError if it is indefinite, or if a pivot is lost in rounding.
    """
    matrix, team = as_csr(matrix, "The matrix"), team or Team()
    size = matrix.shape[0]
    if matrix.shape[1] != size or block < 1 or size % block:
        raise ValueError(f"A matrix of shape {matrix.shape} is not square in blocks of {block}.")
    upper = upper_triangle(matrix)
    values = np.empty(upper.columns.size)
    gather_upper(*Rows.of(matrix), *upper, values, np.empty(size))
    factor, diagonal = Factor(upper, ordered(upper, block, team), team), values[upper.starts[:-1]]
    if not factor.compute(values, diagonal, team) or (factor.pivots() <= 4 * size * EPS * diagonal).any():
        raise np.linalg.LinAlgError("The matrix is singular, or is not positive definite.")
    return factor
