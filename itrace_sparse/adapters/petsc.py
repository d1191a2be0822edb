"""petsc4py: a problem stated for TAO, on any number of ranks."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..arrays import Vector, as_vector
from ..objectives.problem import SplitProblem
from ._petsc_matrices import Matrices, as_metric
from ._petsc_objects import several_ranks
from ._shared import as_bounds, is_elsewhere, load, together

__all__ = ["TAOProblem"]


class TAOProblem(SplitProblem):
    """The problem that a TAO object describes, for `itrace_sparse.solve`.

    Vectors hold this rank's entries of the solution Vec. The TAO's type, tolerances and KSP are not used.

    Parameters
    ----------
    tao : petsc4py.PETSc.TAO
        With a solution, and Python callbacks for the objective and gradient, apart or together. Its Hessian
        and variable bounds are used if they are set. Without a Hessian, products are differences.
    pc : petsc4py.PETSc.PC or str, optional
        A symmetric preconditioner, or the name of its type. Its operator becomes a copy of P + λM, where P
        is the second matrix of `setHessian`, with P's near null space. By default the solver chooses on one
        rank if P is the Hessian, and otherwise it is GAMG. A P without entries is not shifted, and has no
        default.
    metric : petsc4py.PETSc.Vec, Mat or KSP, optional
        M, the inner product of steps: weights, a mass matrix, or a solver whose operator is M.

    Attributes
    ----------
    x0, bounds
        Read from the TAO at each solve.
    comm : mpi4py communicator or None
        None on one rank.
    """

    def __init__(self, tao: Any, *, pc: Any = None, metric: Any = None) -> None:
        self._petsc = petsc = load("petsc4py.PETSc")
        if not isinstance(tao, petsc.TAO):
            raise TypeError(f"tao must be a petsc4py.PETSc.TAO, but is {type(tao).__name__}.")
        if np.dtype(petsc.ScalarType).kind == "c":
            raise TypeError("This PETSc has complex scalars. Use one that was built for real numbers.")
        if not (tao.handle and tao.getSolution().handle):
            raise ValueError("The TAO has no starting point. Call tao.create() and tao.setSolution(x) first.")
        if any(tao.getAttr(f"__{kind}constraints__") for kind in ("", "equality_", "inequality_")):
            raise ValueError("The TAO has constraints, but only bounds are supported. Use a penalty instead.")
        self._tao, self.comm = tao, several_ranks(tao)
        # Called directly, since an exception that passes through PETSc leaves its vectors locked.
        self._objective, self._gradient, self._both, self._hessian = (
            tao.getAttr(f"__{name}__") for name in ("objective", "gradient", "objgrad", "hessian")
        )
        if not (self._both or (self._objective and self._gradient)):
            raise ValueError(
                "The TAO lacks a Python callback for the objective or the gradient. "
                "Call setObjective and setGradient, or setObjectiveGradient."
            )
        self._point, self._slope = tao.getSolution().duplicate(), tao.getSolution().duplicate()
        self._slope_at: Vector | None = None
        self.hess: Any = "2-point"
        self.preconditioner: Any = None
        if self._hessian:
            self._filled = hessian, approximation = tao.getHessian()[:2]
            if not hessian.handle:
                raise ValueError("The TAO's Hessian has no matrix. Call tao.setHessian(function, H).")
            matrices = Matrices(self._assemble, hessian, approximation, self._point, pc, metric)
            self.hess, self.metric = matrices.hess, matrices.metric
            self.preconditioner = matrices.preconditioner
        elif pc is None:
            self.metric = as_metric(metric, self._point)[0]
        else:
            raise ValueError("pc needs a matrix to be built on. Call tao.setHessian(function, H, P) first.")

    @property
    def x0(self) -> Vector:
        return self._tao.getSolution().array_r.copy()

    @property
    def bounds(self) -> Bounds | None:
        lower, upper = self._tao.getVariableBounds()
        if routine := self._tao.getAttr("__varbounds__"):
            function, args, kwargs = routine
            lower, upper = self._point.duplicate(), self._point.duplicate()
            lower.set(self._petsc.NINFINITY)
            upper.set(self._petsc.INFINITY)
            with together(self.comm):
                function(self._tao, lower, upper, *args, **kwargs)
        if not (lower.handle or upper.handle):
            return None
        return as_bounds(self._limit(lower, -np.inf), self._limit(upper, np.inf))

    def _limit(self, given: Any, absent: float) -> Vector:
        if not given.handle:
            return np.full(self._point.getLocalSize(), absent)
        limit = given.array_r
        return np.where(np.abs(limit) >= self._petsc.INFINITY, np.copysign(np.inf, limit), limit)

    def _call(self, callback: Any, x: Vector, *outputs: Any) -> Any:
        function, args, kwargs = callback
        self._point.array_w[:] = x
        return function(self._tao, self._point, *outputs, *args, **kwargs)

    def fun(self, x: Vector) -> Any:
        if self._objective and self._gradient:
            return self._call(self._objective, x)
        self._slope_at = None
        with together(self.comm):
            value = self._call(self._both, x, self._slope)
        self._slope_at = x.copy()
        return value

    def jac(self, x: Vector) -> Vector:
        if self._objective and self._gradient:
            self._call(self._gradient, x, self._slope)
        elif is_elsewhere(self.comm, self._slope_at, x):
            self.fun(x)
        return self._slope.array_r.copy()

    def _assemble(self, x: Vector) -> None:
        self._call(self._hessian, x, *self._filled)

    def store(self, x: Vector) -> None:
        """Write a point into the TAO's solution Vec.

        Parameters
        ----------
        x : numpy.ndarray
            This rank's entries, such as `result.x`.
        """
        self._tao.getSolution().array_w[:] = as_vector(x, self._point.getLocalSize(), "x")
