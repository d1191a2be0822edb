"""petsc4py: the Bratu problem on a 128² grid, stated for TAO and solved with GAMG on any number of ranks.

Run it with `mpiexec -n 2 python petsc_ranks.py`.
"""

import numpy as np
from mpi4py import MPI  # before petsc4py, so that both use one MPI library
from petsc4py import PETSc

import itrace_sparse as its
from itrace_sparse.adapters.petsc import TAOProblem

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
solution, work = stiffness.createVecs()


def objective(tao: PETSc.TAO, u: PETSc.Vec, gradient: PETSc.Vec) -> float:
    stiffness.mult(u, gradient)
    work.array[:] = LOAD * np.exp(u.array_r)
    value = 0.5 * u.dot(gradient) - work.sum()
    gradient.axpy(-1.0, work)
    return value


def hessian(tao: PETSc.TAO, u: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
    work.array[:] = 4 - LOAD * np.exp(u.array_r)
    matrix.setDiagonal(work)


tao = PETSc.TAO().create(comm)
tao.setSolution(solution)
tao.setObjectiveGradient(objective)
tao.setHessian(hessian, stiffness.copy())

problem = TAOProblem(tao, pc="gamg")
result = its.solve(problem, rtol=1e-8)
problem.store(result.x)

# TAO's own Newton method, from the same start.
reference = solution.duplicate()
tao.setType("bnls")
tao.setTolerances(gatol=1e-10, grtol=0.0)
tao.solve(reference)
if comm.rank == 0:
    print(f"{comm.size} ranks: f = {result.fun:.10f}, {result.nit} iterations, {result.nhev} products")
assert result.success
assert (solution - reference).norm(PETSc.NormType.INFINITY) < 1e-7
