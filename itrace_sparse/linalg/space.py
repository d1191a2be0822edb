"""Every operation on n-vectors: fused kernels, threads and reductions."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Vector, as_vector
from . import kernels
from .jit import Kernel
from .threads import Team

# Sums of squares outside this range may have overflowed or lost digits to underflow.
_SAFE_SQUARES = (1e-280, 1e280)
# Up to this size, calling a kernel takes longer than doing its work in Python.
_TINY = 32


class VectorSpace:
    """Vectors of `size` entries in one process. All sums pass through `total`."""

    rank = 0
    offset = 0  # of this process's first entry in the whole vector
    distributed = False

    def __init__(self, size: int, team: Team) -> None:
        self.size = size
        self.shape: tuple[int, ...] = (size,)  # in which the user sees x
        self.dimension = size  # of the whole problem
        self.largest_slice = size
        self.team = team
        self._chunks = max(1, -(-size // kernels.CHUNK))
        self._tiny = size <= _TINY and not self.distributed
        self._sums = np.zeros((self._chunks, 3))

    def total(self, local: Vector) -> Vector:
        """Add up numbers of which each process holds a share."""
        return local

    def maximum(self, local: float) -> float:
        return local

    def interrupt(self, error: Exception) -> None:
        """End the run because of something that this process alone may have seen."""
        raise error

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work whose failure on any process ends the run on all. Inside, only `maximum` reduces."""
        try:
            yield
        except Exception as error:
            self.interrupt(error)
        self.maximum(0.0)

    def jointly(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call user code whose failure on any process must keep all from the next call."""
        return function(*arguments)

    def or_nan(self, function: Callable[[], Vector], size: int) -> Vector:
        """Call user code whose failure may wait for the next reduction."""
        return function()

    def gather(self, u: Vector) -> Vector:
        """The whole vector, on rank 0."""
        return u

    def scatter(self, whole: Any) -> Vector:
        """This process's part of a vector that rank 0 holds."""
        return whole

    def share(self, message: Any) -> Any:
        """Rank 0's message, on every rank."""
        return message

    def everywhere(self, condition: bool) -> bool:
        return self.maximum(float(not condition)) == 0

    def count(self, entries: Any) -> float:
        return float(self.total(np.array([np.count_nonzero(entries)], dtype=float))[0])

    def for_user(self, u: Any) -> Any:
        """A copy, in the shape of x."""
        return u.reshape(self.shape).copy()

    def from_user(self, value: Any, name: str) -> Vector:
        return as_vector(value, self.size, name, self.shape)

    def zeros(self) -> Vector:
        return np.zeros(self.size)

    def random(self, seed: int, size: int | None = None) -> Vector:
        """Repeatable entries, uniform on (−1, 1), however the vector is split. `size` is its slice's."""
        size, offset = (self.size, self.offset) if size is None else (size, self._offset_of(size))
        return np.random.Generator(np.random.PCG64(seed).advance(offset)).uniform(-1, 1, size)

    def jitter(self, seed: int) -> Vector:
        """Repeatable entries of either sign and of sizes from 1 to 2, for a probe that moves them all."""
        return np.sign(entries := self.random(seed)) + entries

    def _offset_of(self, size: int) -> int:
        return 0

    def _run(self, kernel: Kernel, *arguments: Any, rows: int = 1) -> None:
        if self._chunks == 1:
            kernel(0, self.size, *arguments)
        else:
            self.team.run(kernel, self.size, *arguments, grain=kernels.CHUNK, work=rows * self.size)

    def _add_chunks(self, sums: Vector) -> Vector:
        return sums[0] if self._chunks == 1 else sums.sum(axis=0)

    def dots(self, u: Vector, v: Vector, w: Vector) -> list[float]:
        """‖u‖, u·v and u·w in one pass."""
        self._run(kernels.dots, self._sums, u, v, w)
        square, uv, uw = self.total(self._add_chunks(self._sums)).tolist()
        return [self._root(square, u), uv, uw]

    def dot(self, u: Vector, v: Vector) -> float:
        return self.dots(u, v, v)[1]

    def norm(self, u: Vector) -> float:
        return math.hypot(*u.tolist()) if self._tiny else self.dots(u, u, u)[0]

    def max_norm(self, u: Vector) -> float:
        largest = float(np.abs(u).max(initial=0.0))
        return self.maximum(math.inf if math.isnan(largest) else largest)

    def _root(self, square: float, u: Vector) -> float:
        if _SAFE_SQUARES[0] < square < _SAFE_SQUARES[1] or math.isnan(square):
            return math.sqrt(square)
        largest = self.max_norm(u)
        return largest * self.norm(u / largest) if 0 < largest < math.inf else largest

    def three_term(self, out: Vector, a: float, u: Vector, b: float, v: Vector, c: float, w: Vector) -> None:
        """out = a u + b v + c w."""
        self._run(kernels.three_term, self._sums, out, a, u, b, v, c, w)

    def three_term_norm(self) -> float:
        """The norm of what `three_term` has just written, without reading it again."""
        return math.sqrt(self.total(self._add_chunks(self._sums)[:1])[0])

    def scale(self, out: Vector, a: float, u: Vector) -> None:
        self._run(kernels.scale, out, a, u)

    def copy(self, out: Vector, u: Vector) -> None:
        self._run(kernels.scale, out, 1.0, u)

    def multiply(self, out: Vector, u: Vector, v: Vector) -> None:
        self._run(kernels.multiply, out, u, v)

    def advance(self, step: Vector, direction: Vector, a: float, u: Vector, b: float, length: float) -> None:
        self._run(kernels.advance, step, direction, a, u, b, length)

    def project(self, blocks: list[Vector], u: Vector) -> Vector:
        """The dot products of u with the rows of all the blocks."""
        local = []
        for rows in blocks:
            sums = np.zeros((self._chunks, len(rows)))
            self._run(kernels.project, sums, rows, u, rows=len(rows))
            local.append(self._add_chunks(sums))
        return self.total(local[0] if len(local) == 1 else np.concatenate(local))

    def cross(self, blocks: list[Vector], others: Vector) -> Vector:
        """The dot products of the rows of all the blocks with each of an even number of others."""
        if self.largest_slice <= kernels.CHUNK:  # all is in the cache, and a kernel less is compiled
            return np.column_stack([self.project(blocks, other) for other in others])
        local = []
        for rows in blocks:
            sums = np.zeros((self._chunks, len(rows), len(others)))
            self._run(kernels.cross, sums, rows, others, rows=len(rows))
            local.append(self._add_chunks(sums))
        return self.total(np.concatenate(local).ravel()).reshape(-1, len(others))

    def accumulate(self, out: Vector, weights: Vector, blocks: list[Vector]) -> None:
        """Add a weighted sum of the rows of all the blocks to `out`."""
        first = 0
        for rows in blocks:
            self._run(kernels.accumulate, out, weights[first : first + len(rows)], rows, rows=len(rows))
            first += len(rows)
