"""The gallery's reaction energies, stated for TAO."""

from ranks import comm, own_rows  # isort: skip

import numpy as np
from petsc4py import PETSc

import itrace_problems


class TaoEnergy:
    def __init__(self, name, side, empty_rank=None, constant=False):
        """With `constant`, the preconditioner's matrix is the stiffness."""
        self.whole = whole = itrace_problems.load(name, side)
        self.rows = own_rows(whole.x0.size, empty_rank)
        self.stiffness = self.mat(whole.stiffness)
        self.hessian, self._diagonal = self.stiffness.copy(), self.stiffness.getDiagonal()
        self.x, self._work = self.vec(whole.x0), self.stiffness.createVecLeft()
        if hasattr(whole, "_tilt"):
            self._local = itrace_problems.load(name, side)
            self._local._tilt = whole._tilt[self.rows]
        else:
            self._local = whole
        self.tao = tao = PETSc.TAO().create()
        tao.setSolution(self.x)
        tao.setObjective(self.fun)
        tao.setGradient(self.jac)
        tao.setHessian(self.hess, self.hessian, self.stiffness if constant else None)

    def mat(self, whole):
        part = whole.tocsr()[self.rows]
        csr = (part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data)
        return PETSc.Mat().createAIJ((part.shape, part.shape), csr=csr)

    def vec(self, whole):
        vec = self.stiffness.createVecRight()
        vec.array[:] = np.broadcast_to(whole, self.whole.x0.shape)[self.rows]
        return vec

    def fun(self, tao, u):
        self.stiffness.mult(u, self._work)
        with np.errstate(over="ignore"):
            potential = self.whole.grid.cell * self._local.potential(u.array_r).sum()
        return 0.5 * u.dot(self._work) + comm.allreduce(potential)

    def jac(self, tao, u, gradient):
        self.stiffness.mult(u, gradient)
        gradient.array[:] += self.whole.grid.cell * self._local.slope(u.array_r)

    def both(self, tao, u, gradient):
        self.jac(tao, u, gradient)
        return self.fun(tao, u)

    def hess(self, tao, u, hessian, approximation):
        self._work.array[:] = self._diagonal.array_r + self.whole.grid.cell * self._local.curvature(u.array_r)
        hessian.setDiagonal(self._work)

    def bare_tao(self):
        tao = PETSc.TAO().create()
        tao.setSolution(self.x)
        return tao
