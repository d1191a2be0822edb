"""What the tests share: their steps, their point, and the form of their answers."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Box, Domain

STEPS = tuple(0.05 / 5**k for k in range(12))
# An error that stays put as the step shrinks is in the derivative, unless it is smaller than this.
NEGLIGIBLE = 1e-6
MOST_COLUMNS, MOST_ROWS = 4, 3  # that are named, and in each


class Entry(NamedTuple):
    row: int
    column: int
    claimed: float
    measured: float


class Finding(NamedTuple):
    ok: bool
    error: float
    words: str
    entries: tuple[Entry, ...] = ()
    rows: Any = np.False_  # a mask of those at fault


def inside(point: Vector, box: Domain) -> tuple[Vector, Any]:
    """A point off the bounds, and how far each entry can move either way."""
    if not isinstance(box, Box):
        return point, math.inf
    point = box.off_bounds(point := box.clip(point), box.touching(point), 0.1)
    return point, np.minimum(point - box.lower, box.upper - point)


def magnitudes_of(x: Vector, room: Any) -> Vector:
    """The lengths of which the steps are shares."""
    sizes = np.maximum(np.abs(x), 1e-3 * np.abs(x).max()) if x.any() else np.ones(x.size)
    return np.minimum(sizes, room / STEPS[0])


def asymmetry(left: Vector, right: Vector, precision: float) -> tuple[bool, float]:
    """Whether the sums of these terms agree, as an operator and its transpose make them; and the error."""
    scale = float(np.linalg.norm(left) + np.linalg.norm(right))
    error = abs(float(left.sum() - right.sum())) / scale if scale else 0.0
    return error <= max(NEGLIGIBLE, 100 * precision), error


def count_of(mask: Any) -> str:
    return f"{np.count_nonzero(mask):,} of {mask.size:,} rows"


def line_of(entry: Entry, remark: str = "") -> str:
    row, column, claimed, measured = entry
    return f"\n  row {row}, column {column}: claimed {claimed:.7g}, measured {measured:.7g}{remark}"
