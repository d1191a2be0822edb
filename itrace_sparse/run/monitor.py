"""What a run shows of itself: its history, the iteration table, the summary and the callback."""

import contextlib
import inspect
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..arrays import Vector
from ..linalg.stopwatch import Stopwatch, Task, timed
from ..models.base import Model
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop
from .options import Options
from .summary import Summary

COUNTS = ("nfev", "njev", "nhev", "subspace_size", "searches", "expansions", "contractions")
_OF_STEPS = ("step_norm", "multiplier", "residual", "decrease", "ratio", "radius", "sigma", "sigma_unit")
MEASURES = ("fun", "optimality", "time", *_OF_STEPS)
_OPTIONAL = {"constr_violation": "violation"}  # measures that some runs have, and their headings
_HEADER = (
    f"{'iter':>5} {'f':>18}{{}} {'|g|':>9} {'|step|':>9} {'lambda':>9} {'nfev':>6} {'products':>9}"
    f" {'seconds':>8}  preconditioner"
)
_SECONDS_PER_REFRESH = 0.25
# The stream may be None, lack a method, be closed or have lost its reader. None of that is worth a run.
_STREAM_FAULTS = (AttributeError, ValueError, OSError)


class History:
    """Scalars per iteration. Row 0 is the start, and row k describes the step to the k-th iterate."""

    def __init__(self) -> None:
        self.rows: list[dict[str, float]] = []

    def restore(self, columns: dict[str, Any]) -> None:
        self.rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def columns(self, count: int | None = None) -> dict[str, Any]:
        rows = self.rows[:count]
        names = (*MEASURES, *(name for name in _OPTIONAL if rows and name in rows[0]))
        measures = {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}
        return measures | {name: np.array([row.get(name, 0) for row in rows], dtype=int) for name in COUNTS}


class Table:
    """The iteration table. On a terminal, a line below it follows long subproblem solves."""

    def __init__(self, oracle: Oracle) -> None:
        self._shown = time.perf_counter()
        self._live = False
        self._header = _HEADER + "\n"
        with contextlib.suppress(*_STREAM_FAULTS):
            if sys.stdout.isatty():
                oracle.watch_products(self._tick)

    def _tick(self, products: int) -> None:
        if time.perf_counter() - self._shown > _SECONDS_PER_REFRESH:
            self.write(f"{'':5} solving the subproblem: {products} products so far", end="")
            self._live = True

    def write(self, text: str, end: str = "\n") -> None:
        line = ("\r\x1b[K" if self._live else "") + text + end
        with contextlib.suppress(*_STREAM_FAULTS):
            try:
                sys.stdout.write(line)
            except UnicodeEncodeError:
                sys.stdout.write(line.encode("ascii", "replace").decode())
            sys.stdout.flush()
        self._shown, self._live = time.perf_counter(), False

    def row(self, iteration: int, row: dict[str, float], preconditioner: str) -> None:
        step = f"{row['step_norm']:9.2e} {row['multiplier']:9.2e}" if iteration and "step_norm" in row else ""
        header = self._header.format("".join(f" {_OPTIONAL[name]:>9}" for name in _OPTIONAL if name in row))
        more = "".join(f" {row[name]:9.2e}" for name in _OPTIONAL if name in row)
        self.write(
            f"{header}{iteration:5d} {row['fun']:18.10e}{more} {row['optimality']:9.2e} {step:19} "
            f"{row['nfev']:6.0f} {row['nhev']:9.0f} {row['time']:8.2f}  {preconditioner}".rstrip()
        )
        self._header = ""


class Monitor:
    def __init__(self, model: Model, options: Options, keep_iterates: bool) -> None:
        oracle, self._model = model.oracle, model
        callback, self._options = options["callback"], options
        self.history, self.started = History(), time.perf_counter()
        self._oracle, self._callback = oracle, None if callback is None else timed(Task.CALLBACK)(callback)
        self._table = Table(oracle) if options["verbose"] and oracle.space.rank == 0 else None
        self.stopwatch = Stopwatch() if self._table else None
        self._preconditioners: list[str] = []
        self._iterates: list[Vector] | None = [] if keep_iterates else None
        self._earlier_seconds = 0.0  # of the runs that this one resumes
        self._takes_result = callback is not None and takes_result(callback)

    def restore(self, columns: dict[str, Any]) -> None:
        self.history.restore(columns)
        self._earlier_seconds = self.history.rows[-1]["time"]

    def record(self, state: State, step: dict[str, float], preconditioner: str) -> None:
        row = step | self._oracle.counts() | self._oracle.measures(state) | {"optimality": state.optimality}
        self.history.rows.append(row | {"time": self._earlier_seconds + time.perf_counter() - self.started})
        if self._iterates is not None:
            self._iterates.append(self._oracle.space.for_user(state.x))
        if self._table and step:
            self._note(preconditioner)
        if self._table:
            self._table.row(state.iteration, self.history.rows[-1], preconditioner if step else "")

    def _note(self, preconditioner: str) -> None:
        self._preconditioners = [*(p for p in self._preconditioners if p != preconditioner), preconditioner]

    def call_back(self, state: State) -> None:
        with self._oracle.space.together():  # another rank may have a callback
            try:
                if self._callback and self._takes_result:
                    self._callback(intermediate_result=self.report(state, final=False))
                elif self._callback:
                    self._callback(self._oracle.space.for_user(state.x))
            except StopIteration:
                raise Stop(Status.CALLBACK_STOP) from None

    def close(self, ending: Stop, state: State, preconditioner: str) -> None:
        if not (self._table and self.stopwatch):
            return
        self._note(preconditioner)
        options, oracle = self._options, self._oracle
        may_choose = options["parameters"].scale_free and not oracle.space.distributed
        summary = Summary(
            ending,
            state.iteration,
            oracle.nhev,
            self._preconditioners,
            self._model.derivatives(),
            iterative=options["method"] != "trace",
            declined=may_choose and options["preconditioner"] is None,
            seconds=self.stopwatch.seconds,
        )
        self._table.write(str(summary))

    def report(self, state: State, final: bool) -> OptimizeResult:
        """The current point, in arrays that the user may keep or change."""
        result = OptimizeResult(x=self._oracle.space.for_user(state.x), **self._oracle.describe(state, final))
        result.setdefault("optimality", state.optimality)
        result.update(nit=state.iteration, **self._oracle.counts())
        if final:
            result.history = self.history.columns()
            result.update({} if self._iterates is None else {"allvecs": self._iterates})
        return result


def takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError, NameError):  # a builtin, or annotations that do not resolve
        return False
