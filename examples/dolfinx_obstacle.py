"""DOLFINx: a neo-Hookean beam, clamped at one end, sags under its weight on to a floor.

Run it with `python dolfinx_obstacle.py`, or under `mpiexec` on any number of ranks.
"""

from mpi4py import MPI  # isort: skip (first, so that all use one MPI library)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import itrace_sparse as its
from itrace_sparse.adapters.dolfinx import EnergyProblem

SHEAR, LAME, WEIGHT, GAP = 1.0, 2.0, 0.02, 0.1
comm = MPI.COMM_WORLD

beam = mesh.create_box(comm, [[0, 0, 0], [4, 1, 1]], [12, 3, 3])
space = fem.functionspace(beam, ("Lagrange", 1, (3,)))
u, lowest = fem.Function(space), fem.Function(space)
clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)
lowest.x.array[:] = -np.inf
lowest.x.array[2::3] = -GAP - space.tabulate_dof_coordinates()[:, 2]

F, weight = ufl.Identity(3) + ufl.grad(u), fem.Constant(beam, WEIGHT)
swelling = ufl.ln(ufl.det(F))
energy = (SHEAR * ((ufl.inner(F, F) - 3) / 2 - swelling) + LAME / 2 * swelling**2 + weight * u[2]) * ufl.dx

problem = EnergyProblem(energy, u, [clamp], lower=lowest)
result = its.solve(problem, rtol=1e-8)
problem.store(result.x)

# PETSc's own Newton method for variational inequalities, which needs the load in steps.
ours, highest = u.copy(), fem.Function(space)
u.x.array[:], highest.x.array[:] = 0.0, np.inf
options = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "none", "snes_rtol": 1e-10, "pc_type": "lu"}
newton = NonlinearProblem(
    ufl.derivative(energy, u), u, bcs=[clamp], petsc_options=options, petsc_options_prefix="reference_"
)
newton.solver.setVariableBounds(lowest.x.petsc_vec, highest.x.petsc_vec)
for weight.value in np.linspace(0, WEIGHT, 11)[1:]:
    newton.solve()

touching = comm.allreduce(np.count_nonzero(result.x == lowest.x.array[: result.x.size]))
if comm.rank == 0:
    print(f"f = {result.fun:.10f}, {touching} nodes on the floor, {result.nit} iterations")
assert result.success
assert np.allclose(ours.x.array, u.x.array, rtol=0, atol=1e-6)
