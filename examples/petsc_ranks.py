"""petsc4py on several ranks: a Mat as the Hessian and a PC as the preconditioner.

Run it with `mpiexec -n 2 python petsc_ranks.py`. It solves the Bratu problem on a 128² grid.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI  # before petsc4py, so that both use one MPI library
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

import itrace_sparse as its

SIDE = 128
LOAD = 5 / (SIDE + 1) ** 2
comm = MPI.COMM_WORLD

stiffness = PETSc.Mat().createAIJ((SIDE**2, SIDE**2), nnz=(5, 5), comm=comm)
for node in range(*stiffness.getOwnershipRange()):
    row, column = divmod(node, SIDE)
    stiffness[node, node] = 4.0
    for i, j in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
        if 0 <= i < SIDE and 0 <= j < SIDE:
            stiffness[node, i * SIDE + j] = -1.0
stiffness.assemble()
source, target = stiffness.createVecs()


def on_slices(apply: Callable[[PETSc.Vec, PETSc.Vec], None]) -> LinearOperator:
    """An operator on this rank's entries. It may return its own buffer: the solver copies what it keeps."""

    def matvec(v: np.ndarray) -> np.ndarray:
        source.array[:] = v
        apply(source, target)
        return target.array_r

    return LinearOperator((source.local_size,) * 2, matvec, dtype=float)


diffuse = on_slices(stiffness.mult)


def fun(u: np.ndarray) -> float:
    return comm.allreduce(0.5 * u @ (diffuse @ u) - LOAD * np.exp(u).sum())


def jac(u: np.ndarray) -> np.ndarray:
    return diffuse @ u - LOAD * np.exp(u)


def hess(u: np.ndarray) -> LinearOperator:
    hessian = stiffness.copy()
    source.array[:] = 4 - LOAD * np.exp(u)
    hessian.setDiagonal(source)
    return on_slices(hessian.mult)


multigrid = PETSc.PC().create(comm)
multigrid.setType("gamg")
multigrid.setOperators(stiffness)
multigrid.setUp()

start = np.zeros(source.local_size)
result = its.minimize(
    fun, start, jac=jac, hess=hess, preconditioner=on_slices(multigrid.apply), comm=comm, rtol=1e-8
)
if comm.rank == 0:
    print(f"{comm.size} ranks: f = {result.fun:.10f}, {result.nit} iterations, {result.nhev} products")
assert result.success
assert abs(result.fun + 5.5341705296) < 1e-9
