"""The test of a Jacobian's pattern, which names the entries that it lacks."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Vector
from ...linalg.recovery import colour_columns
from ...linalg.sparse import as_csr
from .findings import MOST_COLUMNS, MOST_ROWS, STEPS, Entry, Finding, count_of, line_of, magnitudes_of
from .slopes import MARGIN, Residuals, only

_ROUNDOFFS = 100.0  # by which a residual may change with a variable that it does not depend on
_LONGEST_ROW = 200  # of a pattern. Each entry takes a call of its own.


class _Neighbourhood:
    """Finite moves from one point, which show the variables that each residual depends on."""

    def __init__(self, residuals: Residuals, lengths: Vector, displaced: bool) -> None:
        self._residuals, space, x = residuals, residuals.space, residuals.x
        # Moves lead away from zero, where many domains end. Two of them must fit within the bounds.
        lengths = np.copysign(np.minimum(lengths, residuals.room / (2 * STEPS[0])), x)
        shift, self.move = (lengths * np.abs(space.jitter(seed)) / 2 for seed in (1, 2))
        self.x, self._here = self._reach(x, shift * displaced)
        noise = np.abs(residuals(self.x) - self._here).max()
        changes = (self._reach(self.x, share * self.move)[1] - self._here for share in (1, space.random(3)))
        terms = np.abs(self._here) + sum(map(np.abs, changes)) / STEPS[0]
        terms += terms.mean() / MARGIN  # a transform spreads its rounding over all rows
        self._level = _ROUNDOFFS * residuals.function.precision * terms + MARGIN * noise

    def _reach(self, x: Vector, move: Vector) -> tuple[Vector, Vector]:
        for step in STEPS:
            if np.isfinite(values := self._residuals(end := x + step * move)).all():
                return end, values
        raise ValueError("Beside x, fun is not finite. Choose another point, or pass bounds.")

    def changed_by(self, columns: Any) -> Any:
        return np.abs(self._reach(self.x, only(columns, self.move))[1] - self._here) > self._level

    def culprit(self, row: int, columns: Any) -> int:
        """One of these columns, which together change the row. Perhaps none would alone."""
        low, high = 0, columns.size
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.changed_by(columns[:middle])[row] else (middle, high)
        return int(columns[low])

    def secants(self, column: int) -> Vector:
        end, values = self._reach(self.x, only(column, self.move))
        return (values - self._here) / (end - self.x)[column]


class PatternCheck:
    """A residual must stay as it is when only columns outside its row of the pattern move."""

    def __init__(self, residuals: Residuals, sparsity: Any) -> None:
        sparsity = sparsity if scipy.sparse.issparse(sparsity) else np.atleast_2d(sparsity)
        self._residuals, self._pattern = residuals, as_csr(sparsity, "jac_sparsity") != 0
        if self._pattern.shape != residuals.shape:
            raise ValueError(
                f"jac_sparsity has shape {self._pattern.shape}, but {residuals.shape} was expected."
            )
        self._lengths = np.diff(self._pattern.indptr)
        self._tested = (self._lengths <= _LONGEST_ROW) & (self._lengths < residuals.x.size)

    def _probes(self) -> Iterator[Any]:
        """Sets of columns, such that any column outside a row is in one that holds none of the row's.

        A row has at most one column of each colour. Within a colour, each column is in another half of the
        sets, so none is in all the sets of another (Sperner's family).
        """
        colours = colour_columns(self._pattern[self._tested], most=self._pattern.shape[1])
        for colour in np.unique(colours):
            columns = np.flatnonzero(colours == colour)
            bits = next(k for k in itertools.count(1) if math.comb(k, k // 2) >= columns.size)
            codes = np.flatnonzero(np.bitwise_count(np.arange(2**bits)) == (bits + 1) // 2)[: columns.size]
            yield from (columns[(codes >> bit) & 1 == 1] for bit in range(bits))

    def _strangers(self, near: _Neighbourhood, columns: Any) -> Any:
        """The rows that these columns change, and should not."""
        return near.changed_by(columns) & (self._pattern @ only(columns, np.ones(near.x.size)) == 0)

    def judge(self) -> Finding:
        residuals, x = self._residuals, self._residuals.x
        wrong, lines = np.zeros(residuals.shape[0], bool), dict[Entry, str]()
        named: list[int] = []
        # Entries that vanish at x appear some way off. Those of a narrow peak or a kink may vanish there.
        for lengths, displaced in (
            (np.maximum(np.abs(x), 1.0), True),
            (np.where(x == 0, 1.0, np.abs(x)), False),
        ):
            near = _Neighbourhood(residuals, lengths, displaced)
            for columns in self._probes():
                wrong |= (rows := self._strangers(near, columns))
                while rows.any() and len(named) < MOST_COLUMNS:
                    if not np.isin(columns, named).any():
                        named.append(near.culprit(row := int(np.argmax(rows)), columns))
                        lines |= self._describe(near, named[-1], row)
                    columns = np.setdiff1d(columns, named)
                    rows = self._strangers(near, columns)
        entries = tuple(sorted(lines))
        words = "The pattern (jac_sparsity) has every entry that was found, at x and nearby."
        if wrong.any():
            words = f"The pattern (jac_sparsity) LACKS entries in {count_of(wrong)}."
            words += "".join(lines[entry] for entry in entries)
        if (untested := ~self._tested & (self._lengths < x.size)).any():
            words += f"\nWith over {_LONGEST_ROW} entries, {count_of(untested)} were not fully tested."
        return Finding(not wrong.any(), float(wrong.mean()), words, entries, wrong)

    def _describe(self, near: _Neighbourhood, column: int, witness: int) -> dict[Entry, str]:
        residuals, lacking = self._residuals, self._strangers(near, column)
        lacking[witness] = True
        move, secants = only(column, magnitudes_of(residuals.x, residuals.room)), near.secants(column)
        slopes, lines = residuals.slopes(move, 0.0, 0.0, 0.0), {}
        for row in np.flatnonzero(lacking)[:MOST_ROWS]:
            at_x = slopes.refute(0.0)[row]
            entry = Entry(
                int(row), column, 0.0, float(slopes.values[row] / move[column] if at_x else secants[row])
            )
            lines[entry] = line_of(entry, "" if at_x else " nearby, though not at x")
        return lines
