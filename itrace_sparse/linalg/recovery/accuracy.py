"""What a precision allows, and how well a matrix explains a product."""

import math
from typing import Any

import numpy as np

from ...arrays import EPS, Vector, nonnegative
from ..jit import jit
from ..sparse import Rows
from .peeling import write_probe

NOISIEST = 1e-4  # beyond it, a digit has too few levels to tell one entry from several


def checked_precision(precision: float) -> float:
    return max(nonnegative("precision", precision), EPS)


def tolerance_for(precision: float) -> float:
    """A row is explained if half its digits are right: smaller entries are too faint to name their column."""
    return 4 * math.sqrt(precision)


def code_for(width: int, precision: float) -> tuple[int, int]:
    """The digits that number the columns, and the bits in each: as many as the faintest entry can spell."""
    needed = max(1, (width - 1).bit_length())
    digits = math.ceil(needed / int(-math.log2(tolerance_for(min(precision, NOISIEST)))))
    return digits, math.ceil(needed / digits)


def fresh_probe(width: int, seed: int) -> Vector:
    """Random, with no entry near zero, and unrelated to any hash."""
    probe = np.empty(width)
    write_probe(-2 - seed, np.ones(width, bool), 0, 1, probe)
    return probe


def misfits(matrix: Any, probe: Vector, image: Vector) -> Vector:
    """The error in each row of the matrix's product, over the largest term in that row."""
    out = np.empty(image.size)
    _misfits(*Rows.of(matrix), probe, image, out)
    return out


@jit
def _misfits(starts: Any, columns: Any, values: Vector, probe: Vector, image: Vector, out: Vector) -> None:
    for i in range(out.size):
        rest, size = image[i], abs(image[i])
        k, last = np.uint64(starts[i]), np.uint64(starts[i + 1])
        while k < last:
            term = values[k] * probe[columns[k]]
            rest, size = rest - term, max(size, abs(term))
            k += np.uint64(1)
        out[i] = abs(rest) / size if size else 0.0
