"""Vectors split over MPI ranks.

Every decision of the solver is computed from reduced numbers, so all ranks take it alike. What one rank
alone sees (an exception, the clock, a callback's wish to stop) rides along with the next reduction.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..extras import require
from ..status import EvaluationError, Stop
from .space import VectorSpace
from .threads import Team


class Ranks:
    """The communicator of a solve, as a result remembers it. A copy forgets it, and so can be pickled."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm

    def __reduce__(self) -> tuple[Any, ...]:
        return Ranks, ()


class DistributedSpace(VectorSpace):
    distributed = True

    def __init__(self, size: int, team: Team, comm: Any) -> None:
        super().__init__(size, team)
        self._mpi = require("mpi4py.MPI", "mpi", "The option comm")
        self._comm = comm
        self._sizes = comm.allgather(size)
        self.rank = comm.rank
        self.offset = sum(self._sizes[: self.rank])
        self.dimension, self.largest_slice = sum(self._sizes), max(self._sizes)
        self._pending: Exception | None = None
        self._shared: Exception | None = None  # raised on every rank already

    def interrupt(self, error: Exception) -> None:
        if error is self._shared:
            raise error
        if self._pending is None or isinstance(self._pending, Stop):
            self._pending = error

    def _reduce(self, local: Any, operation: Any) -> Vector:
        message = np.empty(len(local) + 1)
        message[:-1], message[-1] = local, self._pending is not None
        self._comm.Allreduce(self._mpi.IN_PLACE, message, operation)
        if message[-1]:
            self._shared = self._agree_on_ending()
            raise self._shared
        return message[:-1]

    def _agree_on_ending(self) -> Exception:
        own, self._pending = self._pending, None
        mine = (own.status, own.detail) if isinstance(own, Stop) else own and repr(own)
        reports = self._comm.allgather(mine)
        if own is not None and not isinstance(own, Stop):
            return own
        for rank, report in enumerate(reports):
            if isinstance(report, str):
                return RuntimeError(f"Rank {rank} raised {report}.")
        return Stop(*next(filter(None, reports)))

    def total(self, local: Vector) -> Vector:
        return self._reduce(local, self._mpi.SUM)

    def maximum(self, local: float) -> float:
        return float(self._reduce([local], self._mpi.MAX)[0])

    def _offset_of(self, size: int) -> int:
        return self._comm.exscan(size) or 0

    def jointly(self, function: Callable[..., Any], *arguments: Any) -> Any:
        output, failure = self._attempt(function, *arguments)
        if not self.everywhere(failure is None):
            raise failure or EvaluationError("on another rank")
        return output

    def or_nan(self, function: Callable[[], Vector], size: int) -> Vector:
        output = self._attempt(function)[0]
        return np.full(size, np.nan) if output is None else output

    def _attempt(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Exception | None]:
        try:
            return function(*arguments), None
        except Exception as error:
            if not isinstance(error, EvaluationError):
                self.interrupt(error)
            return None, error

    def gather(self, u: Vector) -> Vector:
        whole = np.empty(self.dimension if self.rank == 0 else 0)
        self._comm.Gatherv(u, (whole, self._sizes) if self.rank == 0 else None)
        return whole

    def share(self, message: Any) -> Any:
        return self._comm.bcast(message)

    def scatter(self, whole: Any) -> Vector:
        part = np.empty(self.size)
        self._comm.Scatterv((whole, self._sizes) if self.rank == 0 else None, part)
        return part
