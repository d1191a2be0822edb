"""The test of a Jacobian, which names the entries at fault."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Vector, as_vector, precision_of
from ...objectives.jacobians import as_jacobian
from ...status import EvaluationError
from .findings import (
    MOST_COLUMNS,
    MOST_ROWS,
    NEGLIGIBLE,
    Entry,
    Finding,
    asymmetry,
    count_of,
    line_of,
    magnitudes_of,
)
from .slopes import MARGIN, VAGUE, Residuals, Slopes, only


class JacobianCheck:
    """One random direction shows the wrong rows, and bisection finds their columns."""

    def __init__(self, residuals: Residuals, jac: Callable[[Any], Any]) -> None:
        self._residuals, self._jac, x = residuals, jac, residuals.x
        self._jacobian = self._evaluate()
        self._aim(magnitudes_of(x, residuals.room))
        self.transpose = None if self._jacobian.explicit else self._judge_transpose()

    def _aim(self, magnitudes: Vector) -> None:
        space, x = self._residuals.space, self._residuals.x
        self._direction, other = (magnitudes * space.jitter(seed) / 2 for seed in (1, 2))
        self._claimed, second, terms = map(self._product, (self._direction, other, x * space.jitter(3)))
        if not np.isfinite(self._claimed).all():
            row = np.argmin(np.isfinite(self._claimed))
            raise ValueError(f"At x, jac is not finite in row {row}. Choose another point.")
        self._sizes = np.abs(self._claimed) + np.abs(second)
        self._terms = np.maximum(np.abs(terms), self._sizes)

    def _evaluate(self) -> Any:
        residuals = self._residuals
        try:
            output = self._jac(residuals.space.for_user(residuals.x))
        except EvaluationError as error:
            raise ValueError(f"At x, jac raised {error!r}. Choose another point.") from error
        self._precision = precision_of(output)
        return as_jacobian(output, residuals.shape, None, residuals.space)

    def _product(self, v: Vector) -> Vector:
        if self._jacobian.explicit:
            return self._jacobian.matrix @ v
        image = self._jacobian.matrix.matvec(v.copy())
        self._precision = max(self._precision, precision_of(image))
        return as_vector(image, self._residuals.shape[0], "The Jacobian's matvec").copy()

    def _return_to_x(self) -> None:
        """An operator may follow the state that fun last left behind."""
        if not self._jacobian.explicit:
            self._residuals(self._residuals.x)
            self._jacobian = self._evaluate()

    def _product_again(self, v: Vector) -> Vector:
        self._return_to_x()
        return self._product(v)

    def _judge_transpose(self) -> Finding:
        weights = self._residuals.space.random(4, self._claimed.size)
        left, right = weights * self._claimed, self._jacobian.transposed_product(weights) * self._direction
        ok, error = asymmetry(left, right, self._precision)
        if ok:
            return Finding(
                ok, error, f"The Jacobian's rmatvec is the transpose of its matvec to {error:.0e}."
            )
        return Finding(ok, error, f"The Jacobian's rmatvec is WRONG: w·Jv and v·Jᵀw differ by {error:.1e}.")

    def judge(self) -> Finding:
        """If small variables were moved beyond their size, they may have drowned the others."""
        finding, x = self._judge(), self._residuals.x
        usual = magnitudes_of(x, self._residuals.room)
        own = np.where(x == 0, usual, np.minimum(usual, np.abs(x)))
        if finding.rows.any() or np.array_equal(own, usual):
            return finding
        self._return_to_x()
        self._aim(own)
        return second if (second := self._judge()).entries else finding

    def _judge(self) -> Finding:
        slopes = self._residuals.slopes(self._direction, self._claimed, self._sizes, self._terms)
        # Products in single precision have errors of their own.
        slopes.errors[:] += self._precision * self._sizes
        wrong, excess = slopes.refute(self._claimed), slopes.values - self._claimed
        errors = np.nan_to_num(np.abs(excess) / np.maximum(slopes.sizes, np.abs(slopes.values)))
        error = float((errors[wrong] if wrong.any() else errors).max())
        if wrong.any():
            entries = self._name(slopes, excess)
            words = f"The Jacobian is WRONG in {count_of(wrong)}, by up to {error:.1e} of a row's slope."
            return Finding(False, error, words + "".join(map(line_of, entries)), entries, wrong)
        if (vague := ~(slopes.errors <= VAGUE * slopes.sizes) | np.isinf(slopes.errors)).any():
            words = (
                f"The Jacobian could not be confirmed in {count_of(vague)}, such as row {np.argmax(vague)}: "
                "differences never settle, so fun is noisy or not smooth at x."
            )
            return Finding(False, error, words)
        return Finding(True, error, f"The Jacobian is right: it matches differences to {error:.0e}.")

    def _name(self, slopes: Slopes, excess: Vector) -> tuple[Entry, ...]:
        entries: list[Entry] = []
        columns, bound = np.flatnonzero(self._direction), MARGIN * slopes.errors + NEGLIGIBLE * slopes.sizes
        for _ in range(MOST_COLUMNS):
            if not (columns.size and (wrong := np.abs(excess) > bound).any()):
                break
            row = int(np.argmax(np.where(wrong, np.abs(excess) / np.fmax(slopes.sizes, bound), -1.0)))
            column = self._bisect(row, columns, slopes.steps[row], excess[row])
            move, length = only(column, self._direction), self._direction[column]
            claimed = self._product_again(move)
            own = self._residuals.slopes(move, claimed, np.abs(claimed), self._terms)
            own.errors[:] += self._precision * np.abs(claimed)
            rows = np.flatnonzero(own.refute(claimed))
            entries += [
                Entry(int(i), column, float(claimed[i] / length) + 0.0, float(own.values[i] / length) + 0.0)
                for i in rows[:MOST_ROWS]
            ]
            excess[rows] -= (own.values - claimed)[rows]
            bound[rows] += MARGIN * own.errors[rows]
            bound[row] = bound[row] if row in rows else np.inf
            columns = columns[columns != column]
        return tuple(sorted(entries))

    def _bisect(self, row: int, columns: Any, step: float, excess: float) -> int:
        """The row's error is a sum over the columns, so measuring one half gives the other."""
        while columns.size > 1:
            first, second = np.array_split(columns, 2)
            move = only(first, self._direction)
            share = self._residuals.difference(move, step)[row] - self._product_again(move)[row]
            columns, excess = (
                (first, share) if abs(share) >= abs(excess - share) else (second, excess - share)
            )
        return int(columns[0])
