"""From one level's matrix to its interpolation and the next level's matrix."""

import itertools
import math
from threading import get_ident
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...arrays import Vector
from ...extras import require
from ...linalg.jit import Kernel
from ...linalg.sparse import Rows
from ...linalg.threads import Team
from . import aggregation
from . import setup_kernels as kernels

_STRENGTH = 0.25
_AGGREGATE_STRENGTH = 0.15
# Mean entries a row: five-point stencils, linear triangles and bilinear quadrilaterals lie below these.
_LONGEST_STENCIL, _LONGEST_TRIANGLE_ROW, _LONGEST_PLANAR_ROW = 6.0, 8.0, 9.0
_JUMP = 1e3
# Positive entries make a row outweigh its diagonal. By this much, they show anisotropy across the mesh.
_SKEWED = 1.2
_DAMPING = 4 / 3
_LONGEST_ELIMINATED_ROW = 5
# A row whose diagonal outweighs the rest by this much is solved by the smoother alone.
_DOMINANCE = 2.0
# Times the finest level's entries. On a mesh no level comes near, but on a random graph one would be dense.
MOST_FILL = 2


class Fill:
    """Counts the entries of a product as the threads make them. Whether it overflows depends on no order."""

    class Overflow(Exception):
        pass

    def __init__(self, team: Team, most: float) -> None:
        self._team, self._most = team, most
        self._counts: dict[int, int] = {}  # by thread

    def add(self, entries: int) -> None:
        self._team.check_clock()
        self._counts[get_ident()] = self._counts.get(get_ident(), 0) + entries
        if sum(self._counts.copy().values()) > self._most:
            raise Fill.Overflow


def require_pyamg() -> ModuleType:
    return require("pyamg.amg_core", "amg", "Algebraic multigrid")


def narrow(matrix: Any) -> Rows:
    starts, columns, values = Rows.of(matrix)
    return Rows(starts.astype(np.uint32, copy=False), columns.astype(np.uint32, copy=False), values)


class Survey(NamedTuple):
    diagonal: Vector
    spread: Vector  # Σ |a_ij| beside the diagonal
    pull: Vector  # the largest −a_ij
    positive_entries: int  # beside the diagonal

    @classmethod
    def of(cls, matrix: Rows, team: Team) -> "Survey":
        diagonal, spread, pull = sums = [np.empty(matrix.size) for _ in range(3)]
        counts = team.run(kernels.survey, matrix.size, *matrix, *sums, work=len(matrix.values))
        return cls(diagonal, spread, pull, sum(counts))


def join(pieces: list[Rows]) -> Rows:
    """Stack pieces that hold their rows' lengths in place of their starts."""
    lengths, columns, values = zip(*pieces, strict=True)
    if sum(map(len, columns)) >= 2**31:
        raise ValueError("A multigrid level has over 2**31 entries. Split the problem over ranks with comm.")
    starts = np.concatenate([np.zeros(1, np.uint32), *lengths])
    np.cumsum(starts, out=starts)
    if len(filled := [piece for piece in pieces if len(piece.columns)]) == 1:  # spare room is never touched
        return filled[0]._replace(starts=starts)
    return Rows(starts, np.concatenate(columns), np.concatenate(values))


def _output(rows: int, room: int) -> Rows:
    return Rows(np.empty(rows, np.uint32), np.empty(room, np.uint32), np.empty(room))


def _assemble(team: Team, kernel: Kernel, matrix: Rows, *arguments: Any, with_values: bool = True) -> Rows:
    """Run a kernel that makes of each row one with at most one more entry."""

    def piece(start: int, stop: int) -> Rows:
        out = _output(stop - start, int(matrix.starts[stop] - matrix.starts[start]) + stop - start)
        count = kernel(start, stop, *out, *matrix, *arguments)
        return Rows(out.starts, out.columns[:count], out.values[: count * with_values])

    return join(team.run(piece, matrix.size, work=len(matrix.values)))


def transpose(matrix: Rows, width: int) -> Rows:
    """A pattern without values gets arbitrary ones."""
    values = matrix.values if len(matrix.values) else np.empty(len(matrix.columns), np.bool_)
    return narrow(scipy.sparse.csr_array((values, *signed(matrix)[::-1]), (matrix.size, width)).tocsc())


def signed(pattern: Rows) -> tuple[Any, Any]:
    return pattern.starts.view(np.int32), pattern.columns.view(np.int32)


def suits_aggregation(matrix: Rows, survey: Survey) -> bool:
    """Ruge and Stüben's method converges fastest, but its coarse matrices fill in except on a plane mesh.

    On triangles it still costs twice as much, which pays only with jumps or anisotropy.
    """
    length = len(matrix.values) / matrix.size
    if length <= _LONGEST_STENCIL:
        return False
    if not is_plane_mesh(matrix):
        return True
    coupled = survey.spread > 0
    diagonal, spread = survey.diagonal[coupled], survey.spread[coupled]
    jumps = diagonal.max(initial=0) > _JUMP * diagonal.min(initial=np.inf)
    return not (length > _LONGEST_TRIANGLE_ROW or jumps or np.mean(spread > _SKEWED * diagonal) > 0.5)


def is_plane_mesh(matrix: Rows) -> bool:
    """Of linear triangles or bilinear quadrilaterals."""
    length = len(matrix.values) / matrix.size
    return _LONGEST_STENCIL < length <= _LONGEST_PLANAR_ROW and _has_triangles(matrix)


def _has_triangles(matrix: Rows) -> bool:
    """Whether neighbours of a point are neighbours too, as they never are on a seven-point stencil."""

    def neighbours(i: int) -> set[int]:
        return set(matrix.columns[matrix.starts[i] : matrix.starts[i + 1]][:20].tolist()) - {i}

    rings = [neighbours(i) for i in range(0, matrix.size, matrix.size // 16 + 1)]
    return 2 * sum(any(ring & neighbours(j) for j in ring) for ring in rings) > len(rings)


def interpolation(matrix: Rows, survey: Survey, aggregate: bool, team: Team) -> tuple[Rows, int]:
    """P and its width, by smoothed aggregation or by Ruge and Stüben's method."""
    size, thresholds = matrix.size, _thresholds(survey, _AGGREGATE_STRENGTH if aggregate else _STRENGTH)
    if aggregate:
        labels, width = aggregation.aggregate(*matrix, -1.0, np.ones(size), thresholds)
        return _assemble(team, kernels.smooth_aggregates, matrix, thresholds, labels, _DAMPING), width
    strong, labels, core = np.empty(len(matrix.values), np.bool_), np.zeros(size, np.int32), require_pyamg()
    pattern = _assemble(team, kernels.mark_strong, matrix, thresholds, strong, with_values=False)
    influences = transpose(pattern, size)
    core.rs_cf_splitting(size, *signed(pattern), *signed(influences), np.zeros_like(labels), labels)
    kernels.share_coarse_points(pattern.starts, pattern.columns, labels, np.full(size, -1, np.int32))
    numbers = np.cumsum(labels, dtype=np.int32)

    def interpolate(*arguments: Any) -> int:  # each thread has slots of its own
        return kernels.interpolate_classically(*arguments, np.zeros(size, np.int32))

    return _assemble(team, interpolate, matrix, strong, numbers * labels - 1), int(numbers[-1])


def plain_interpolation(matrix: Rows, survey: Survey) -> tuple[Rows, int]:
    """Constants on the aggregates, with which the next level has no more entries than this one."""
    thresholds = _thresholds(survey, _AGGREGATE_STRENGTH)
    labels, width = aggregation.aggregate(*matrix, -1.0, np.ones(matrix.size), thresholds)
    starts, columns = np.append(0, np.cumsum(labels >= 0)), labels[labels >= 0]
    return Rows(starts.astype(np.uint32), columns.astype(np.uint32), np.ones(columns.size)), width


def _thresholds(survey: Survey, strength: float) -> Vector:
    thresholds = strength * survey.pull
    thresholds[survey.diagonal > _DOMINANCE * survey.spread] = np.inf
    return thresholds


def elimination(matrix: Rows, survey: Survey, team: Team) -> tuple[Rows, Any] | None:
    """The exact P and the mask of coarse points, if about half the points can be eliminated with little fill.

    On a five-point stencil these are the red and black points, as Ruge and Stüben's method would find.
    """
    most = _LONGEST_ELIMINATED_ROW
    if len(matrix.values) > most * matrix.size or np.diff(matrix.starts).max() > 2 * most:
        return None
    coarse_index = np.empty(matrix.size, np.int32)
    if kernels.split_independent(matrix.starts, matrix.columns, coarse_index) > 0.55 * matrix.size:
        return None
    weights = _assemble(team, kernels.interpolate_exactly, matrix, survey.diagonal, coarse_index)
    return weights, coarse_index >= 0


def selection(mask: Any) -> Rows:
    """The matrix that picks the masked entries."""
    columns = np.flatnonzero(mask).astype(np.uint32)
    return Rows(np.arange(columns.size + 1, dtype=np.uint32), columns, np.ones(columns.size))


def galerkin(restriction: Rows, matrix: Rows, prolongation: Rows, team: Team, most: float = math.inf) -> Rows:
    """Raises `Fill.Overflow` beyond `most` entries."""
    factors, width = (tuple(restriction), tuple(matrix), tuple(prolongation)), restriction.size
    fill = Fill(team, most)

    def pieces(start: int, stop: int) -> list[Rows]:
        work = [
            (np.zeros(n), np.zeros(n, np.uint32), np.empty(n + 1, np.uint32)) for n in (matrix.size, width)
        ]
        room, done = len(matrix.values) * (stop - start) // max(width, 1) + 2 * width, []
        while start < stop:  # there is room for a row at least
            out = _output(stop - start, room)
            following, count = kernels.galerkin(start, stop, *out, *factors, *work)
            fill.add(count)
            done.append(Rows(out.starts[: following - start], out.columns[:count], out.values[:count]))
            start = following
        return done

    return join([_output(0, 0), *itertools.chain(*team.run(pieces, width, work=4 * len(matrix.values)))])
