"""The pattern of a Jacobian from residuals alone, by group testing.

A residual that keeps its bits when some variables move depends on none of them. That needs no linearity and
no precision, so the moves can be long enough to show entries that vanish at the start. Each row keeps a list
of suspects, which are runs of consecutive columns. Tests clear suspects, and the runs are halved until they
are single columns. Variables that are numbered in blocks make that cheaper, but any numbering will do.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ...arrays import EPS, Vector, as_vector
from ..sparse import as_csr
from .colouring import colour_columns
from .look import take_look
from .prober import GiveUp, Prober

Change: TypeAlias = Callable[[Vector], Any]  # from a move to the change in the residuals, or None

_MOVE = 0.01  # of each variable's scale. Products of three such still show in double precision.
_RETREAT, _MOST_RETREATS = 0.1, 4  # after a failure. Below that, entries of second order would be lost.
_ROOM = 1.5  # buckets for each true suspect of a row. A call tells most when half the rows stay untouched.
_HALVE_AT = 3.0  # suspects for each true one. False ones cost memory but no calls, as all are tested at once.
_FINISH_AT = 0.1  # the share of suspects that a round clears. The rest then add few colours to the last test.
_SUSPECT_BYTES = 48  # with the temporaries of a round


class _Tests:
    """A variable moves by the same amount in every test, so a dependence that shows once shows always."""

    def __init__(self, change: Change, shape: tuple[int, int], most_calls: float, displace: bool) -> None:
        self._change, self.shape, self.left = change, shape, most_calls
        origin, self._moves = _MOVE * np.random.default_rng(0).uniform(0.5, 1.0, (2, shape[1]))
        self._origin, self._retreats = origin * displace, 0
        self._base: Any = None if displace else np.zeros(shape[0])

    def touched(self, moved: Any) -> Any:
        """The rows that change when those variables move."""
        while True:
            if self._base is None:
                self._base = self._call(self._origin.copy())
            if (
                self._base is not None
                and (change := self._call(self._origin + self._moves * moved)) is not None
            ):
                return change != self._base
            self._retreat()

    def _retreat(self) -> None:
        self._retreats += 1
        if self._retreats > _MOST_RETREATS:
            raise GiveUp
        self._moves *= _RETREAT
        if self._origin.any():  # the edge may be close to it
            self._origin, self._base = _RETREAT * self._origin, None

    def _call(self, move: Vector) -> Vector | None:
        if self.left < 1:
            raise GiveUp
        self.left -= 1
        if (change := self._change(move)) is None:
            return None
        change = as_vector(change, self.shape[0], "The change in the residuals")
        return change.copy() if np.isfinite(change).all() else None

    def table(self, buckets: Any, count: int) -> Any:
        """For each bucket of variables, the rows that it touches."""
        if count > self.left:
            raise GiveUp
        return np.array([self.touched(buckets == bucket) for bucket in range(count)])


def find_pattern(
    change: Change, shape: tuple[int, int], most_calls: float, most_bytes: float = math.inf
) -> Any:
    """A boolean CSR array, or None if the Jacobian is dense or the budget would not do.

    `change(move)` is residuals(x + scale * move) - residuals(x). A move's entries lie between 0 and 0.02,
    so a signed scale keeps it within bounds. The tests are made about a slightly displaced point.
    """
    try:
        return _search(_Tests(change, shape, most_calls, displace=True), np.ones(shape[0], bool), most_bytes)
    except GiveUp:
        return None


def extend_pattern(
    change: Change, pattern: Any, rows: Any, most_calls: float, most_bytes: float = math.inf
) -> Any:
    """The pattern with all that those rows (a mask or indices) depend on at this very point, or None."""
    pattern = as_csr(pattern, "pattern") != 0
    wanted = np.zeros(pattern.shape[0], bool)
    wanted[rows] = True
    if not wanted.any():
        return pattern
    try:
        return pattern + _search(
            _Tests(change, pattern.shape, most_calls, displace=False), wanted, most_bytes
        )
    except GiveUp:
        return None


def _search(tests: _Tests, wanted: Any, most_bytes: float) -> Any:
    (height, width), random = tests.shape, np.random.default_rng(1)
    look = take_look(Prober(lambda probes: [tests.touched(probe != 0) for probe in probes], tests.shape), EPS)
    if _ROOM * look.entries_per_row >= tests.left:  # even one round on single columns
        raise GiveUp
    rows = np.flatnonzero(wanted).astype(np.int32)
    runs, level = np.zeros_like(rows), (width - 1).bit_length()  # a run has 2**level columns
    true, typical = float(rows.size), 1.0  # true suspects: in all, and in the row of an average suspect
    while rows.size:  # each round spends calls, and `tests` counts them
        while level and rows.size <= _HALVE_AT * true:
            if 2 * rows.size * _SUSPECT_BYTES > most_bytes:
                raise GiveUp
            level, rows, runs = level - 1, rows.repeat(2), 2 * runs.repeat(2)
            runs[1::2] += 1
            inside = runs <= (width - 1) >> level
            rows, runs = rows[inside], runs[inside]
        total = ((width - 1) >> level) + 1
        count = min(total, max(4, math.ceil(_ROOM * typical)))
        # Neighbours are often suspects together, so they go to different buckets.
        buckets = random.permuted(np.tile(np.arange(count), (-(-total // count), 1)), axis=1).ravel()
        table = tests.table(buckets[np.arange(width) >> level], count)
        kept = table[buckets[runs], rows]
        rows, runs = rows[kept], runs[kept]
        if not level and count == total:
            return _pattern(rows, runs, tests.shape)
        if not level and kept.mean() >= 1 - _FINISH_AT and table.all(axis=0)[rows].mean() <= _FINISH_AT:
            break
        suspects = np.bincount(rows, minlength=height)
        estimates = np.minimum(suspects, -count * np.log1p(-table.sum(axis=0) / (count + 0.5)))
        estimates = suspects if count == total else estimates
        true, typical = float(estimates.sum()), float((estimates * suspects).sum() / max(rows.size, 1))
    # Suspects of one row get different colours, so this last test is exact.
    if (colours := colour_columns(_pattern(rows, runs, tests.shape))) is None:
        raise GiveUp
    if rows.size:
        kept = tests.table(colours, int(colours.max()) + 1)[colours[runs], rows]
        rows, runs = rows[kept], runs[kept]
    return _pattern(rows, runs, tests.shape)


def _pattern(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape)
