"""A grid cut along its first axis, a slab for each MPI rank."""

from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector
from itrace_sparse.extras import require

from .grid import Grid


class Slab(Grid):
    """Vectors hold this rank's nodes. `stiffness` is the diagonal block, on which AMG is built."""

    def __init__(self, side: int, dimension: int, comm: Any) -> None:
        if side < comm.size:
            raise ValueError(f"A grid of {side} has too few rows for {comm.size} ranks. Use a larger grid.")
        super().__init__(
            side, dimension, slice(side * comm.rank // comm.size, side * (comm.rank + 1) // comm.size)
        )
        nobody = require("mpi4py.MPI", "mpi", "Splitting a grid").PROC_NULL
        self._comm = comm
        self._before = comm.rank - 1 if comm.rank > 0 else nobody
        self._after = comm.rank + 1 if comm.rank + 1 < comm.size else nobody

    def total(self, terms: Vector) -> float:
        return self._comm.allreduce(super().total(terms))

    def halo(self, u: Vector) -> Vector:
        rows, halo = np.ascontiguousarray(u, dtype=np.float64).reshape(self.shape[0], -1), super().halo(u)
        self._comm.Sendrecv(rows[-1], dest=self._after, recvbuf=halo[0], source=self._before)
        self._comm.Sendrecv(rows[0], dest=self._before, recvbuf=halo[1], source=self._after)
        return halo

    def apply_stiffness(self, u: Vector, diagonal: Vector | None = None) -> Vector:
        halo = self.cell / self.spacing**2 * self.halo(u)
        out = super().apply_stiffness(u, diagonal).reshape(self.shape[0], -1)
        out[0] -= halo[0]
        out[-1] -= halo[1]
        return out.ravel()
