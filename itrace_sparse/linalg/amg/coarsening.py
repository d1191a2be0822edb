"""From one level's matrix to its interpolation and the next level's matrix."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Vector
from ...extras import require
from ..jit import Kernel
from ..sparse import Rows
from ..threads import Team
from . import setup_kernels as kernels

_STRENGTH = 0.25
_MUTUAL_STRENGTH = 0.1
_DAMPING = 4 / 3
# A row whose diagonal outweighs the rest by this much is solved by the smoother alone.
_DOMINANCE = 2.0


def require_pyamg() -> ModuleType:
    return require("pyamg.amg_core", "amg", "Algebraic multigrid")


class Survey(NamedTuple):
    diagonal: Vector
    spread: Vector  # Σ |a_ij| beside the diagonal
    pull: Vector  # the largest −a_ij
    positive_entries: int  # beside the diagonal

    @classmethod
    def of(cls, matrix: Rows, team: Team) -> "Survey":
        diagonal, spread, pull = (np.empty(matrix.size) for _ in range(3))
        counts = team.run(
            kernels.survey, matrix.size, *matrix, diagonal, spread, pull, work=len(matrix.values)
        )
        return cls(diagonal, spread, pull, sum(counts))


def _assemble(team: Team, kernel: Kernel, size: int, work: int, *arguments: Any) -> Rows:
    lengths, columns, values = zip(*team.run(kernel, size, *arguments, work=work), strict=True)
    if sum(map(len, columns)) >= 2**31:
        raise ValueError("A multigrid level has over 2**31 entries. Split the problem over ranks with comm.")
    starts = np.concatenate([np.zeros(1, np.uint32), *lengths])
    return Rows(np.cumsum(starts, out=starts), np.concatenate(columns), np.concatenate(values))


def transpose(matrix: Rows, width: int) -> Rows:
    starts = np.zeros(width + 2, np.uint32)
    columns, values = np.empty_like(matrix.columns), np.empty_like(matrix.values)
    kernels.transpose(*matrix, starts, columns, values)
    return Rows(starts[:-1], columns, values)


def _signed(pattern: Rows) -> tuple[Any, Any]:
    return pattern.starts.view(np.int32), pattern.columns.view(np.int32)


def interpolation(matrix: Rows, survey: Survey, aggregate: bool, team: Team) -> tuple[Rows, int]:
    """P and its width, by smoothed aggregation or by Ruge and Stüben's method."""
    size, work, core = matrix.size, len(matrix.values), require_pyamg()
    thresholds = (_MUTUAL_STRENGTH if aggregate else _STRENGTH) * survey.pull
    thresholds[survey.diagonal > _DOMINANCE * survey.spread] = np.inf
    strong = np.empty(work, np.bool_)
    pattern = _assemble(team, kernels.mark_strong, size, work, *matrix, thresholds, aggregate, strong)
    labels = np.zeros(size, np.int32)
    if aggregate:
        width = core.standard_aggregation(size, *_signed(pattern), labels, np.empty(size, np.int32))
        return _assemble(
            team, kernels.smooth_aggregates, size, work, *matrix, strong, labels, _DAMPING
        ), width
    core.rs_cf_splitting(
        size, *_signed(pattern), *_signed(transpose(pattern, size)), np.zeros_like(labels), labels
    )
    numbers = np.cumsum(labels, dtype=np.int32)
    width = int(numbers[-1])
    return _assemble(
        team, kernels.interpolate_classically, size, work, *matrix, strong, numbers * labels - 1
    ), width


def galerkin(restriction: Rows, matrix: Rows, prolongation: Rows, team: Team) -> Rows:
    width, work = restriction.size, 4 * len(matrix.values)
    return _assemble(
        team, kernels.galerkin, width, work, tuple(restriction), tuple(matrix), tuple(prolongation), width
    )
