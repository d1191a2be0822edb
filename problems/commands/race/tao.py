"""PETSc/TAO's Newton methods. GAMG is built once, on the stiffness matrix, as our AMG is."""

import time
from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector

from ...gallery.slab import Slab
from .plain import Plain

# Tighter ones, such as TAO's default of 1e-5, cost more products and time. Looser ones gain little.
_INNER_TOLERANCE = 0.1


def _petsc() -> Any:
    import mpi4py.MPI  # noqa: F401  (it must load the MPI library first)
    import petsc4py

    petsc4py.init(["-malloc_coalesce", "0"])
    from petsc4py import PETSc

    return PETSc


def solve(problem: Plain, gtol: float, method: str, gamg: bool) -> tuple[Vector, int, float]:
    """The solution, the products and the seconds. Handing PETSc the matrix is not timed."""
    petsc = _petsc()
    comm = petsc.COMM_WORLD.tompi4py()
    grid, energy = problem.energy.grid, problem.energy
    if comm.size > 1:  # each rank has a slab, and the callbacks use PETSc's products
        energy = type(energy)(Slab(grid.side, grid.dimension, comm))
    size = energy.x0.size
    first = sum(comm.allgather(size)[: comm.rank])
    rows = problem.stiffness[first : first + size]
    csr = (rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data)
    stiffness = petsc.Mat().createAIJ(((size, grid.size),) * 2, csr=csr)
    stiffness.setOption(petsc.Mat.Option.SPD, True)
    entries = rows.data.copy()
    hessian = (
        stiffness.copy()
        if comm.size > 1
        else petsc.Mat().createAIJWithArrays(rows.shape, (*csr[:2], entries))
    )
    x, work = stiffness.createVecs()
    x.array[:] = energy.x0

    def fun(tao: Any, u: Any) -> float:
        if comm.size == 1:
            return problem.fun(u.array_r)
        stiffness.mult(u, work)
        return 0.5 * u.dot(work) + grid.cell * energy.grid.total(energy.potential(u.array_r))

    def jac(tao: Any, u: Any, gradient: Any) -> None:
        if comm.size == 1:
            gradient.array[:] = problem.jac(u.array_r)
        else:
            stiffness.mult(u, gradient)
            gradient.array[:] += grid.cell * energy.slope(u.array_r)

    def hess(tao: Any, u: Any, matrix: Any, _: Any) -> None:
        if comm.size == 1:
            entries[:] = problem.hess(u.array_r).data
        else:
            work.array[:] = stiffness.getDiagonal().array + grid.cell * energy.curvature(u.array_r)
            matrix.setDiagonal(work)
        matrix.assemble()

    comm.Barrier()
    started = time.perf_counter()
    tao = petsc.TAO().create()
    tao.setType(method)
    tao.setObjective(fun)
    tao.setGradient(jac)
    tao.setHessian(hess, hessian, stiffness)
    tao.setTolerances(gatol=gtol, grtol=0.0, gttol=0.0)
    tao.setMaximumIterations(500)
    ksp = tao.getKSP()
    ksp.getPC().setType("gamg" if gamg else "none")
    ksp.setTolerances(rtol=_INNER_TOLERANCE, max_it=100_000)
    steps: list[int] = []
    tao.setMonitor(lambda _: steps.append(ksp.getIterationNumber()))
    tao.setFromOptions()
    tao.solve(x)
    seconds = time.perf_counter() - started
    return np.concatenate(comm.allgather(x.array)), sum(steps), seconds
