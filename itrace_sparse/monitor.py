"""What a run shows of itself: its history, the iteration table and the callback."""

import inspect
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .boundary import Boundary
from .status import Status, Stop

COUNTS = ("nfev", "njev", "nhev", "subspace_size", "searches", "expansions", "contractions")
MEASURES = (
    "fun",
    "optimality",
    "time",
    "step_norm",
    "multiplier",
    "residual",
    "decrease",
    "ratio",
    "radius",
    "sigma",
    "sigma_unit",
)
_HEADER = (
    f"{'iter':>5} {'f':>18} {'|g|':>9} {'|step|':>9} {'lambda':>9} {'nfev':>6} {'products':>9} {'seconds':>8}"
)
_SECONDS_PER_REFRESH = 0.25


class History:
    """Scalars per iteration. Row 0 is the start, and row k describes the step to the k-th iterate."""

    def __init__(self) -> None:
        self.rows: list[dict[str, float]] = []

    def restore(self, columns: dict[str, Any]) -> None:
        self.rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def columns(self, count: int | None = None) -> dict[str, Any]:
        rows = self.rows[:count]
        measures = {name: np.array([row.get(name, math.nan) for row in rows]) for name in MEASURES}
        return measures | {name: np.array([row.get(name, 0) for row in rows], dtype=int) for name in COUNTS}


class Table:
    """The iteration table. On a terminal, a line below it follows long subproblem solves."""

    def __init__(self, boundary: Boundary) -> None:
        self._boundary = boundary
        self._shown = time.perf_counter()
        self._live = False
        self._header = _HEADER + "\n"
        if sys.stdout.isatty():
            boundary.on_product = self._tick

    def _tick(self) -> None:
        if time.perf_counter() - self._shown > _SECONDS_PER_REFRESH:
            self.write(f"{'':5} solving the subproblem: {self._boundary.nhev} products so far", end="")
            self._live = True

    def write(self, text: str, end: str = "\n") -> None:
        print("\r\x1b[K" if self._live else "", text, sep="", end=end, flush=True)
        self._shown, self._live = time.perf_counter(), False

    def row(self, iteration: int, row: dict[str, float]) -> None:
        step = f"{row['step_norm']:9.2e} {row['multiplier']:9.2e}" if iteration else ""
        self.write(
            f"{self._header}{iteration:5d} {row['fun']:18.10e} {row['optimality']:9.2e} {step:19} "
            f"{row['nfev']:6.0f} {row['nhev']:9.0f} {row['time']:8.2f}"
        )
        self._header = ""


class Callback:
    """Calls back in either of scipy's forms."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        try:
            self._takes_result = set(inspect.signature(function).parameters) == {"intermediate_result"}
        except (TypeError, ValueError, NameError):  # a builtin, or annotations that do not resolve
            self._takes_result = False

    def __call__(self, result: OptimizeResult) -> None:
        try:
            if self._takes_result:
                self._function(intermediate_result=result)
            else:
                self._function(result.x)
        except StopIteration:
            raise Stop(Status.CALLBACK_STOP) from None
