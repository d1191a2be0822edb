"""PETSc/TAO's Newton methods, with and without bounds, and ours on the same TAO through the adapter."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

import itrace_sparse as its
from itrace_sparse.adapters.petsc import TAOProblem
from itrace_sparse.arrays import Vector

from ...gallery.slab import Slab
from ..optimality import optimality
from . import hypre
from .callbacks import Callbacks
from .plain import Plain

# Tighter ones, such as TAO's default of 1e-5, cost more products and time. Looser ones gain little.
_INNER_TOLERANCE = 0.1
_MOST_BOUNDED_ITERATIONS = 10_000  # their number grows with the grid


class _Setting(NamedTuple):
    x: Any
    fun: Callable[..., float]
    jac: Callable[..., None]
    hess: Callable[..., None]
    hessian: Any
    for_gamg: Any
    bounds: Bounds | None = None  # of this rank's unknowns


def _petsc() -> Any:
    import mpi4py.MPI  # noqa: F401  (it must load the MPI library first)
    import petsc4py

    petsc4py.init(["-malloc_coalesce", "0"])
    from petsc4py import PETSc

    return PETSc


def _on_a_grid(petsc: Any, problem: Plain) -> _Setting:
    """GAMG is built on the stiffness matrix, as our AMG is: once, or under bounds on each free set."""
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

    return _Setting(x, fun, jac, hess, hessian, stiffness, energy.bounds)


def _on_a_mesh(petsc: Any, problem: Callbacks) -> _Setting:
    """GAMG is built on the Hessian, and refreshed whenever that has changed."""
    first = problem.hess(problem.x0)
    entries = first.data
    csr = (first.indptr.astype(petsc.IntType), first.indices.astype(petsc.IntType), entries)
    hessian = petsc.Mat().createAIJWithArrays(first.shape, csr, bsize=problem.block_size)
    hessian.setOption(petsc.Mat.Option.SPD, True)
    if (modes := problem.rigid_motions()) is not None:
        vectors = [petsc.Vec().createWithArray(mode.copy(), bsize=problem.block_size) for mode in modes.T]
        hessian.setNearNullSpace(petsc.NullSpace().create(vectors=vectors))
    x = hessian.createVecRight()
    x.array[:] = problem.x0

    def jac(tao: Any, u: Any, gradient: Any) -> None:
        gradient.array[:] = problem.jac(u.array_r)

    def hess(tao: Any, u: Any, matrix: Any, _: Any) -> None:
        latest = problem.hess(u.array_r).data
        if not np.array_equal(latest, entries):
            entries[:] = latest
            matrix.assemble()
            matrix.setOption(petsc.Mat.Option.SPD, True)  # assembly forgets it

    return _Setting(x, lambda tao, u: problem.fun(u.array_r), jac, hess, hessian, hessian)


class _ProjectedTest:
    """Stops at our measure, since TAO's bounded methods test others. Its time is not TAO's."""

    def __init__(self, setting: _Setting, gtol: float) -> None:
        self._setting, self._gtol, self._gradient = setting, gtol, setting.x.duplicate()
        self.seconds = 0.0

    def __call__(self, tao: Any) -> None:
        started, x = time.perf_counter(), tao.getSolution()
        self._setting.jac(tao, x, self._gradient)
        part = optimality(x.array_r, self._gradient.array_r, self._setting.bounds)
        if math.sqrt(x.comm.tompi4py().allreduce(part**2)) <= self._gtol:
            tao.setConvergedReason(tao.Reason.CONVERGED_USER)
        self.seconds += time.perf_counter() - started


def _set_bounds(tao: Any, x: Any, bounds: Bounds) -> None:
    lower, upper = x.duplicate(), x.duplicate()
    lower.array[:], upper.array[:] = bounds.lb, bounds.ub
    tao.setVariableBounds(lower, upper)


def _set_preconditioner(petsc: Any, ksp: Any, name: str) -> None:
    if name == "icc" and ksp.comm.size > 1:  # ICC is serial, so each rank factors its own block
        name = "bjacobi"
        petsc.Options(ksp.getOptionsPrefix())["sub_pc_type"] = "icc"
    ksp.getPC().setType(name)


def solve(
    problem: Callbacks, gtol: float, method: str, preconditioner: str
) -> tuple[Vector, int, int, float]:
    """The solution, the iterations, the products and the seconds. Handing PETSc the matrix is not timed."""
    petsc = _petsc()
    comm = petsc.COMM_WORLD.tompi4py()
    setting = _on_a_grid(petsc, problem) if isinstance(problem, Plain) else _on_a_mesh(petsc, problem)
    x, test = setting.x, _ProjectedTest(setting, gtol)
    comm.Barrier()
    started = time.perf_counter()
    tao = petsc.TAO().create()
    tao.setObjective(setting.fun)
    tao.setGradient(setting.jac)
    # ICC copes with an indefinite Hessian, which saves TAO a second submatrix. GAMG does not.
    tao.setHessian(
        setting.hess, setting.hessian, setting.hessian if preconditioner == "icc" else setting.for_gamg
    )
    if setting.bounds is not None:
        _set_bounds(tao, x, setting.bounds)
    if method == "itrace":
        tao.setSolution(x)
        result = its.solve(TAOProblem(tao, pc=preconditioner), gtol=gtol, threads=1)
        seconds = time.perf_counter() - started
        return np.concatenate(comm.allgather(result.x)), result.nit, result.nhev, seconds
    tao.setType(method)
    tao.setTolerances(gatol=gtol if setting.bounds is None else 0.0, grtol=0.0, gttol=0.0)
    tao.setMaximumIterations(500 if setting.bounds is None else _MOST_BOUNDED_ITERATIONS)
    if setting.bounds is not None:
        tao.setConvergenceTest(test)
    ksp = tao.getKSP()
    if preconditioner == "boomeramg":
        hypre.set_up(petsc, ksp)
    else:
        _set_preconditioner(petsc, ksp, preconditioner)
    ksp.setTolerances(rtol=_INNER_TOLERANCE, max_it=100_000)
    steps: list[int] = []
    tao.setMonitor(lambda _: steps.append(ksp.getIterationNumber()))
    tao.setFromOptions()
    tao.solve(x)
    seconds = time.perf_counter() - started - test.seconds
    return np.concatenate(comm.allgather(x.array)), tao.getIterationNumber(), sum(steps), seconds
