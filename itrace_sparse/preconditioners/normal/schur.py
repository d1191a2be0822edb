"""Solves with JᵀW J + diag(shift), by eliminating independent blocks and solving for the rest."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.sparse import Rows
from ...linalg.threads import Team
from ...objectives.jacobians import NONE
from . import reduced
from . import schur_kernels as kernels
from .arrangement import Arrangement

# Added to the diagonal, relative to itself, so that a rank-deficient Jacobian leaves the matrix definite.
RIDGE = 1e-13
_RUNS, _TURNS = 24, 8
_LEAST_PIECE, _LARGEST_PIECE = 10**6, 10**8  # of the assembly: worth a thread, and between looks at the clock


class Elimination:
    """Work is counted in entries of a sparse product, and is infinite where the factors would not fit."""

    def __init__(self, arrangement: Arrangement, team: Team, most_bytes: float) -> None:
        self._at, self._team = arrangement, team
        (count, width), own_width = arrangement.columns.shape, arrangement.own_columns.shape[1]
        self._widths = ((0,) * width, (0,) * own_width)
        self._solver: reduced.ReducedSolver | None = None
        self.eliminates = bool(len(arrangement.own_columns))
        self.factor_work = self.solve_work = math.inf
        if (couplings := arrangement.couplings(most_bytes / (12 * width * width))) is None:
            return
        self._couplings = (couplings.indptr.astype(np.int64), couplings.indices)
        self._matrix = reduced.by_entries(couplings, width)
        self._solver = reduced.cheapest(self._matrix, width, team, most_bytes, self.eliminates)
        self.factor_work = self._solver.factor_work + arrangement.assembly_work
        self.solve_work = self._solver.solve_work + 2 * width * own_width * arrangement.links.blocks.size
        # Neighbours share data in the cache. But early block rows are the longest, so threads take turns.
        self._order = np.argsort(np.arange(count) * _RUNS // max(count, 1) % _TURNS, kind="stable")
        self._entries: Vector | None = None

    def join(self, team: Team) -> None:
        """Serve another solve."""
        self._team = team
        if self._solver is not None:
            self._solver.join(team)

    def load(self, jacobian: Rows, weights: Vector | None) -> None:
        at, (wide, own) = self._at, self._widths
        split = at.cells.blocks.size * len(wide)
        if self._entries is None:
            entries = np.zeros(split + at.rows.size * len(own))
            self._cells, self._parts = (
                entries[:split].reshape(-1, len(wide)),
                entries[split:].reshape(-1, len(own)),
            )
            self._roots = np.zeros((len(at.own_columns), len(own), len(own)))
            self._links = np.empty((at.links.blocks.size, len(own), len(wide)))
            self._entries = entries  # last, in case of Ctrl-C
        arguments = (
            at.rows,
            jacobian.starts,
            jacobian.values,
            NONE if weights is None else weights,
            at.places,
        )
        self._team.run(kernels.gather, at.rows.size, *arguments, self._entries, work=at.places.size)

    def factor(self, shift: Vector) -> None:
        at, team, work = self._at, self._team, int(self._at.assembly_work)
        if self.eliminates:
            pattern = (at.row_starts, at.cells.owner_starts, at.cell_links, at.links.owner_starts)
            numbers = (
                self._cells,
                self._parts,
                _padded(shift, at.own_columns),
                RIDGE,
                self._roots,
                self._links,
            )
            team.run(
                kernels.eliminate, len(at.own_columns), *self._widths, *pattern, *numbers, work=at.places.size
            )
        diagonal, links = (
            np.empty(at.columns.shape),
            self._links.reshape(-1, math.prod(self._links.shape[1:])),
        )
        sources = (self._order, tuple(at.cells), self._cells, tuple(at.links), links, *self._couplings)
        arguments = (*self._widths, *sources, self._matrix.data, diagonal)

        def reduce(_: int, rows: tuple[int, int]) -> bool:
            kernels.reduce(*rows, *arguments)
            return True

        pieces = min(max(work // _LEAST_PIECE, 1), _TURNS + work // _LARGEST_PIECE)
        team.share(reduce, pairwise(len(at.columns) * piece // pieces for piece in range(pieces + 1)))
        places = self._matrix.indptr[:-1] + np.arange(diagonal.size) % diagonal.shape[1]
        self._matrix.data[places] += (_padded(shift, at.columns) + RIDGE * diagonal).ravel()
        assert self._solver is not None
        self._solver.factor(self._matrix)

    def solve(self, rhs: Vector, out: Vector) -> None:
        at, team, links, work = self._at, self._team, tuple(self._at.links), self._links.size
        halves, (right, kept) = np.empty(at.own_columns.shape), np.empty((2, *at.columns.shape))
        if self.eliminates:
            team.run(
                kernels.forward_own, len(halves), self._widths[1], at.own_columns, self._roots, rhs, halves
            )
        kernels.forward_kept(*self._widths, links, at.columns, self._links, halves, rhs, right)
        assert self._solver is not None
        self._solver.solve(right.ravel(), kept.ravel())
        if self.eliminates:
            arguments = (links, at.own_columns, self._links, self._roots, halves, kept, out)
            team.run(kernels.backward_own, len(halves), *self._widths, *arguments, work=work)
        out[at.columns[at.columns >= 0]] = kept[at.columns >= 0]


def _padded(shift: Vector, columns: Any) -> Vector:
    return np.where(columns >= 0, shift[columns], 1.0)
