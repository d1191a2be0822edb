"""Tests of a Jacobian, or of its pattern, that name the entries at fault."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector, as_vector, precision_of, real_array
from ..linalg.recovery import colour_columns
from ..linalg.space import VectorSpace
from ..linalg.sparse import as_csr
from ..objectives.jacobians import as_jacobian
from ..status import EvaluationError

STEPS = tuple(0.05 / 5**k for k in range(12))
# An error that stays put as the step shrinks is in the derivative, unless it is smaller than this.
NEGLIGIBLE = 1e-6
# In a whole ratio, residuals with few digits would give equal differences at several steps.
_UNEVEN_STEPS = tuple(STEPS[0] * math.exp(-1.6 * k) for k in range(len(STEPS)))
_MARGIN = 10.0  # over an estimate of error
_VAGUE = 1e-2  # a relative error of differences with which they confirm nothing
_NOISY_STEPS = 5  # the shortest, which show nothing but noise
_ROUNDOFFS = 100.0  # by which a residual may change with a variable that it does not depend on
_MOST_COLUMNS, _MOST_ROWS = 4, 3  # that are named, and in each
_LONGEST_ROW = 200  # of a pattern. Each entry takes a call of its own.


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


class _Slopes(NamedTuple):
    """Of each residual along one direction."""

    values: Vector
    errors: Vector
    steps: Vector
    sizes: Vector  # to which errors are relative

    def refute(self, claimed: Any) -> Any:
        return np.abs(self.values - claimed) > _MARGIN * self.errors + NEGLIGIBLE * self.sizes


def magnitudes_of(x: Vector, room: Any) -> Vector:
    """The lengths of which the steps are shares."""
    sizes = np.maximum(np.abs(x), 1e-3 * np.abs(x).max()) if x.any() else np.ones(x.size)
    return np.minimum(sizes, room / STEPS[0])


class Residuals:
    """The user's function near x, where each variable may move by `room` either way."""

    def __init__(self, fun: Callable[[Any], Any], x: Vector, room: Any, space: VectorSpace) -> None:
        self._fun, self.x, self.room, self.space = fun, x, room, space
        self.precision = EPS
        try:
            self.here = self._call(x)
        except EvaluationError as error:
            raise ValueError(f"At x, fun raised {error!r}. Choose another point.") from error
        if not (self.here.size and np.isfinite(self.here).all()):
            raise ValueError("At x, fun is not finite, or is empty. Choose another point.")
        self.shape = (self.here.size, x.size)

    def _call(self, x: Vector) -> Vector:
        output = self._fun(self.space.for_user(x))
        if np.ma.is_masked(output):  # numpy masks what it cannot compute
            output = output.astype(float).filled(np.nan)
        output = real_array(output, "The residual vector (fun)")
        self.precision = max(self.precision, precision_of(output))
        return output.astype(np.float64, order="C").ravel()

    def __call__(self, x: Vector) -> Vector:
        """NaN where they cannot be evaluated."""
        try:
            return as_vector(self._call(x), self.here.size, "The residual vector (fun)")
        except EvaluationError:
            return np.full(self.here.size, math.nan)

    def difference(self, direction: Vector, step: float) -> Vector:
        return (self(self.x + step * direction) - self(self.x - step * direction)) / (2 * step)

    def slopes(self, direction: Vector, claimed: Any, sizes: Any, terms: Any) -> _Slopes:
        """Shorten central differences until each row agrees with the claim or settles.

        `sizes` is how large each row's slope may be expected to be, and `terms` how large its terms are.
        """
        moved = np.abs(direction[direction != 0])
        room = np.broadcast_to(self.room, self.x.shape)[direction != 0]
        # Tiny entries of x say nothing about the scale on which the residuals vary.
        longer = min(1 / moved.max(), (room / moved).min() / STEPS[0]) if moved.size else 1.0
        steps = [longer * step for step in _UNEVEN_STEPS if longer * step > 2 * STEPS[0]] + [*_UNEVEN_STEPS]
        rounding = self.precision * (np.abs(self.here) + terms)
        found, is_open = _Slopes(*np.zeros((4, self.here.size))), np.ones(self.here.size, bool)
        ladder: list[Vector] = []
        for step in steps:
            ahead, behind = self(self.x + step * direction), self(self.x - step * direction)
            ladder.append(slope := (ahead - behind) / (2 * step))
            size = np.maximum(sizes, np.abs(slope))
            spread = np.ptp(ladder[-3:], axis=0) if len(ladder) > 2 else np.inf
            miss = np.abs(slope - claimed)
            # Noise may settle by chance, so a narrow miss has to see all the steps.
            error = np.fmin(miss, np.where((slope != 0) & (miss > _VAGUE * size), spread, np.inf))
            error += rounding / step
            unmoved = (ahead == self.here) & (behind == self.here) & (claimed == 0) & (step == steps[0])
            done = is_open & np.isfinite(slope) & ((error <= NEGLIGIBLE * size) | unmoved)
            for whole, part in zip(found, (slope, np.where(unmoved, 0.0, error), step, size), strict=True):
                np.copyto(whole, part, where=done)
            if not (is_open := is_open & ~done).any():
                return found
        rest = _best_of(np.array([slope[is_open] for slope in ladder]), np.array(steps), rounding[is_open])
        for whole, part in zip(found, rest, strict=True):
            whole[is_open] = part
        return found._replace(sizes=np.fmax(found.sizes, sizes))


def _best_of(ladder: Any, steps: Vector, rounding: Vector) -> _Slopes:
    """From a row of differences for each step, the best that no shorter step contradicts."""
    gaps = np.abs(np.diff(ladder, axis=0))
    # Residuals with few digits cease to change at all, and the last change shows how few.
    telling = (ladder[1:] == 0) | (np.arange(len(gaps), 0, -1) <= _NOISY_STEPS)[:, np.newaxis]
    noise = np.fmax(rounding, np.fmax.reduce(np.where(telling, gaps * steps[:-1, np.newaxis], 0.0)))
    values, errors, best = np.zeros(noise.size), np.full(noise.size, np.inf), np.zeros(noise.size)
    for k in reversed(range(len(gaps))):
        error = gaps[k] + noise / steps[k]
        better = (error < errors) & (np.abs(ladder[k] - values) <= _MARGIN * errors)
        values[better], errors[better], best[better] = ladder[k, better], error[better], steps[k]
    # Where a slope vanishes, its error is measured against what the longest step saw.
    vanishes = np.abs(values) <= _MARGIN * errors
    seen = np.fmax(np.abs(ladder[0]), np.where(noise <= _MARGIN * rounding, errors / _VAGUE, 0.0))
    return _Slopes(values, errors, best, np.where(vanishes, seen, np.abs(values)))


def _only(columns: Any, u: Vector) -> Vector:
    part = np.zeros(u.size)
    part[columns] = u[columns]
    return part


def _rows(mask: Any) -> str:
    return f"{np.count_nonzero(mask):,} of {mask.size:,} rows"


def _line(entry: Entry, remark: str = "") -> str:
    row, column, claimed, measured = entry
    return f"\n  row {row}, column {column}: claimed {claimed:.7g}, measured {measured:.7g}{remark}"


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

    def _product_again(self, v: Vector) -> Vector:
        if not self._jacobian.explicit:  # an operator may follow the state that fun last left behind
            self._residuals(self._residuals.x)
            self._jacobian = self._evaluate()
        return self._product(v)

    def _judge_transpose(self) -> Finding:
        weights = self._residuals.space.random(4, self._claimed.size)
        left, right = weights * self._claimed, self._jacobian.transposed_product(weights) * self._direction
        scale = float(np.linalg.norm(left) + np.linalg.norm(right))
        error = abs(float(left.sum() - right.sum())) / scale if scale else 0.0
        if error <= max(NEGLIGIBLE, _ROUNDOFFS * self._precision):
            return Finding(
                True, error, f"The Jacobian's rmatvec is the transpose of its matvec to {error:.0e}."
            )
        return Finding(
            False, error, f"The Jacobian's rmatvec is WRONG: w·Jv and v·Jᵀw differ by {error:.1e}."
        )

    def judge(self) -> Finding:
        """If small variables were moved beyond their size, they may have drowned the others."""
        finding, x = self._judge(), self._residuals.x
        usual = magnitudes_of(x, self._residuals.room)
        own = np.where(x == 0, usual, np.minimum(usual, np.abs(x)))
        if finding.rows.any() or np.array_equal(own, usual):
            return finding
        self._product_again(own)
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
            words = f"The Jacobian is WRONG in {_rows(wrong)}, by up to {error:.1e} of a row's slope."
            return Finding(False, error, words + "".join(map(_line, entries)), entries, wrong)
        if (vague := ~(slopes.errors <= _VAGUE * slopes.sizes) | np.isinf(slopes.errors)).any():
            words = (
                f"The Jacobian could not be confirmed in {_rows(vague)}, such as row {np.argmax(vague)}: "
                "differences never settle, so fun is noisy or not smooth at x."
            )
            return Finding(False, error, words)
        return Finding(True, error, f"The Jacobian is right: it matches differences to {error:.0e}.")

    def _name(self, slopes: _Slopes, excess: Vector) -> tuple[Entry, ...]:
        entries: list[Entry] = []
        columns, bound = np.flatnonzero(self._direction), _MARGIN * slopes.errors + NEGLIGIBLE * slopes.sizes
        for _ in range(_MOST_COLUMNS):
            if not (columns.size and (wrong := np.abs(excess) > bound).any()):
                break
            row = int(np.argmax(np.where(wrong, np.abs(excess) / np.fmax(slopes.sizes, bound), -1.0)))
            column = self._bisect(row, columns, slopes.steps[row], excess[row])
            move, length = _only(column, self._direction), self._direction[column]
            claimed = self._product_again(move)
            own = self._residuals.slopes(move, claimed, np.abs(claimed), self._terms)
            own.errors[:] += self._precision * np.abs(claimed)
            rows = np.flatnonzero(own.refute(claimed))
            entries += [
                Entry(int(i), column, float(claimed[i] / length) + 0.0, float(own.values[i] / length) + 0.0)
                for i in rows[:_MOST_ROWS]
            ]
            excess[rows] -= (own.values - claimed)[rows]
            bound[rows] += _MARGIN * own.errors[rows]
            bound[row] = bound[row] if row in rows else np.inf
            columns = columns[columns != column]
        return tuple(sorted(entries))

    def _bisect(self, row: int, columns: Any, step: float, excess: float) -> int:
        """The row's error is a sum over the columns, so measuring one half gives the other."""
        while columns.size > 1:
            first, second = np.array_split(columns, 2)
            move = _only(first, self._direction)
            share = self._residuals.difference(move, step)[row] - self._product_again(move)[row]
            columns, excess = (
                (first, share) if abs(share) >= abs(excess - share) else (second, excess - share)
            )
        return int(columns[0])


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
        terms += terms.mean() / _MARGIN  # a transform spreads its rounding over all rows
        self._level = _ROUNDOFFS * residuals.precision * terms + _MARGIN * noise

    def _reach(self, x: Vector, move: Vector) -> tuple[Vector, Vector]:
        for step in STEPS:
            if np.isfinite(values := self._residuals(end := x + step * move)).all():
                return end, values
        raise ValueError("Beside x, fun is not finite. Choose another point, or pass bounds.")

    def changed_by(self, columns: Any) -> Any:
        return np.abs(self._reach(self.x, _only(columns, self.move))[1] - self._here) > self._level

    def culprit(self, row: int, columns: Any) -> int:
        """One of these columns, which together change the row. Perhaps none would alone."""
        low, high = 0, columns.size
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.changed_by(columns[:middle])[row] else (middle, high)
        return int(columns[low])

    def secants(self, column: int) -> Vector:
        end, values = self._reach(self.x, _only(column, self.move))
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
        return near.changed_by(columns) & (self._pattern @ _only(columns, np.ones(near.x.size)) == 0)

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
                while rows.any() and len(named) < _MOST_COLUMNS:
                    if not np.isin(columns, named).any():
                        named.append(near.culprit(row := int(np.argmax(rows)), columns))
                        lines |= self._describe(near, named[-1], row)
                    columns = np.setdiff1d(columns, named)
                    rows = self._strangers(near, columns)
        entries = tuple(sorted(lines))
        words = "The pattern (jac_sparsity) has every entry that was found, at x and nearby."
        if wrong.any():
            words = f"The pattern (jac_sparsity) LACKS entries in {_rows(wrong)}."
            words += "".join(lines[entry] for entry in entries)
        if (untested := ~self._tested & (self._lengths < x.size)).any():
            words += f"\nWith over {_LONGEST_ROW} entries, {_rows(untested)} were not fully tested."
        return Finding(not wrong.any(), float(wrong.mean()), words, entries, wrong)

    def _describe(self, near: _Neighbourhood, column: int, witness: int) -> dict[Entry, str]:
        residuals, lacking = self._residuals, self._strangers(near, column)
        lacking[witness] = True
        move, secants = _only(column, magnitudes_of(residuals.x, residuals.room)), near.secants(column)
        slopes, lines = residuals.slopes(move, 0.0, 0.0, 0.0), {}
        for row in np.flatnonzero(lacking)[:_MOST_ROWS]:
            at_x = slopes.refute(0.0)[row]
            entry = Entry(
                int(row), column, 0.0, float(slopes.values[row] / move[column] if at_x else secants[row])
            )
            lines[entry] = _line(entry, "" if at_x else " nearby, though not at x")
        return lines
