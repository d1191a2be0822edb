"""scikit-fem: −Δu + u³ = f on an unstructured mesh of the disc, with the mass matrix as metric and AMG."""

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP1, Functional, LinearForm, MeshTri
from skfem.models.poisson import laplace, mass

import itrace_sparse as its


def exact(x: np.ndarray) -> np.ndarray:
    return 2 * (1 - x[0] ** 2 - x[1] ** 2)


def source(x: np.ndarray) -> np.ndarray:
    return 8 + exact(x) ** 3


class Energy:
    """∫ ½|∇u|² + ¼u⁴ − f u, as a function of the values at the interior nodes."""

    def __init__(self, refinements: int) -> None:
        self.basis = Basis(MeshTri.init_circle(refinements), ElementTriP1())
        self.free = self.basis.complement_dofs(self.basis.get_dofs())
        self.stiffness = self.interior(laplace.assemble(self.basis))
        self.x0 = np.zeros(len(self.free))
        self.metric = self.interior(mass.assemble(self.basis))
        self.preconditioner = its.AMG(self.stiffness)

    def interior(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[self.free][:, self.free]

    def field(self, x: np.ndarray) -> np.ndarray:
        u = self.basis.zeros()
        u[self.free] = x
        return self.basis.interpolate(u)

    def fun(self, x: np.ndarray) -> float:
        potential = Functional(lambda w: w.u**4 / 4 - source(w.x) * w.u)
        return 0.5 * x @ (self.stiffness @ x) + potential.assemble(self.basis, u=self.field(x))

    def jac(self, x: np.ndarray) -> np.ndarray:
        slope = LinearForm(lambda v, w: (w.u**3 - source(w.x)) * v)
        return self.stiffness @ x + slope.assemble(self.basis, u=self.field(x))[self.free]

    def hess(self, x: np.ndarray) -> np.ndarray:
        curvature = BilinearForm(lambda du, v, w: 3 * w.u**2 * du * v)
        return self.stiffness + self.interior(curvature.assemble(self.basis, u=self.field(x)))


errors, iterations = [], []
for refinements in (4, 5, 6):
    problem = Energy(refinements)
    result = its.solve(problem, rtol=1e-8)
    assert result.success, result.message
    difference = result.x - exact(problem.basis.doflocs[:, problem.free])
    errors.append(np.sqrt(difference @ (problem.metric @ difference)))
    iterations.append(result.nit)
    print(f"{result.x.size} nodes: {result.nit} iterations, {result.nhev} products, error {errors[-1]:.1e}")

assert errors[0] > 3 * errors[1] > 9 * errors[2]  # second order in the mesh width
assert max(iterations) - min(iterations) <= 1
