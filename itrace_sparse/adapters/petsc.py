"""petsc4py: a problem stated for TAO, on any number of ranks."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..arrays import Vector, as_vector
from ..objectives.problem import SplitProblem
from ._petsc_constraints import of_tao
from ._petsc_matrices import Matrices, as_metric
from ._petsc_objects import several_ranks
from ._shared import Live, as_bounds, is_elsewhere, load, together

__all__ = ["TAOProblem"]


class TAOProblem(SplitProblem):
    """The problem that a TAO object describes, for `itrace_sparse.solve`.

    Vectors hold this rank's entries of the solution Vec. Whatever is set on the TAO later takes effect too.
    Its type, tolerances, monitors and KSP are not used.

    Parameters
    ----------
    tao : petsc4py.PETSc.TAO
        With a solution, and Python callbacks for the objective and gradient, apart or together. Its Hessian,
        variable bounds, equalities and inequalities are used if they are set. The Hessian is the objective's
        alone. Without one, the problem is solved from gradients.
    pc : petsc4py.PETSc.PC or str, optional
        A symmetric preconditioner, or the name of its type. Its operator becomes a copy of P + λM, where P
        is the second matrix of `setHessian`, with P's near null space. By default the solver chooses on one
        rank if P is the Hessian, and otherwise it is GAMG. A P without entries is not shifted, and has no
        default.
    metric : petsc4py.PETSc.Vec, Mat or KSP, optional
        M, the inner product of steps: weights, a mass matrix, or a solver whose operator is M.

    Attributes
    ----------
    x0, bounds, constraints, hess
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
        self._tao, self._pc, self._metric = tao, pc, metric
        self._stated_with: tuple[Any, ...] = ()
        self._slope_at: Vector | None = None
        self._follow()
        self.comm = several_ranks(tao)
        if self._callback("update"):
            warnings.warn(
                "The TAO's update function (setUpdate) is never called. If it changes the objective, "
                "solve once for each change. To watch the steps, pass a callback to solve.",
                stacklevel=2,
            )

    def _callback(self, name: str) -> Any:
        """To be called directly, since an exception that passes through PETSc leaves its vectors locked."""
        return self._tao.getAttr(f"__{name}__")

    def _check(self) -> None:
        tao, callback = self._tao, self._callback
        if not (tao.handle and tao.getSolution().handle):
            raise ValueError("The TAO has no starting point. Call tao.create() and tao.setSolution(x) first.")
        if callback("constraints"):
            raise ValueError(
                "The TAO has constraints from setConstraints, which are for complementarity and for states. "
                "Use setEqualityConstraints, or a ReducedProblem."
            )
        if _has_terms(tao):
            raise ValueError(
                "The TAO's objective has terms from addTerm or -tao_add_terms, which its callbacks omit. "
                "If they are smooth, add them in the callbacks, or pass a second TAO with "
                "setObjectiveGradient(lambda _, x, g: tao.computeObjectiveGradient(x, g))."
            )
        if not (callback("objgrad") or (callback("objective") and callback("gradient"))):
            raise ValueError(
                "The TAO lacks a Python callback for the objective or the gradient. "
                "Call setObjective and setGradient, or setObjectiveGradient."
            )

    def _follow(self) -> Matrices | None:
        """Check the TAO as it is now, and make anew what rests on a Vec or Mat that it has replaced."""
        self._check()
        solution = self._tao.getSolution()
        filled = tuple(self._tao.getHessian()[:2]) if self._callback("hessian") else ()
        if (solution, *filled) != self._stated_with:  # PETSc's objects compare by identity
            if filled and not filled[0].handle:
                raise ValueError("The TAO's Hessian has no matrix. Call tao.setHessian(function, H).")
            if not filled and self._pc is not None:
                raise ValueError(
                    "pc needs a matrix to be built on. Call tao.setHessian(function, H, P) first."
                )
            self._stated_with, self._slope_at = (), None
            self._point, self._spare = solution.duplicate(), solution.duplicate()
            self._matrices = None
            if filled:
                self._matrices = Matrices(
                    self._assemble, filled[0], filled[1], solution, self._pc, self._metric
                )
            self._norm = self._matrices.metric if self._matrices else as_metric(self._metric, solution)[0]
            self._stated_with = (solution, *filled)
        return self._matrices

    @Live
    def hess(self) -> Any:
        return matrices.hess if (matrices := self._follow()) else None

    @Live
    def preconditioner(self) -> Any:
        return matrices.preconditioner if (matrices := self._follow()) else None

    @Live
    def metric(self) -> Any:
        self._follow()
        return self._norm

    @property
    def x0(self) -> Vector:
        return self._tao.getSolution().array_r.copy()

    @property
    def bounds(self) -> Bounds | None:
        solution, sides = self._tao.getSolution(), self._tao.getVariableBounds()
        if routine := self._callback("varbounds"):  # as in TAO, it writes over any Vecs that were given
            function, args, kwargs = routine
            given, sides = sides, (solution.duplicate(), solution.duplicate())
            for side, start, absent in zip(sides, given, (-np.inf, np.inf), strict=True):
                side.array_w[:] = start.array_r if start.handle else np.copysign(self._petsc.INFINITY, absent)
            with together(self.comm):
                function(self._tao, *sides, *args, **kwargs)
        if not (sides[0].handle or sides[1].handle):
            return None
        return as_bounds(self._limit(sides[0], -np.inf), self._limit(sides[1], np.inf))

    @Live
    def constraints(self) -> list[Any]:
        self._follow()
        kinds = (kind for kind in ("equality", "inequality") if self._callback(f"{kind}_constraints"))
        return [of_tao(self._tao, kind, self._call) for kind in kinds]

    def _limit(self, given: Any, absent: float) -> Vector:
        if not given.handle:
            return np.full(self._tao.getSolution().getLocalSize(), absent)
        limit = given.array_r
        return np.where(np.abs(limit) >= self._petsc.INFINITY, np.copysign(np.inf, limit), limit)

    def _call(self, name: str, x: Vector, *outputs: Any) -> Any:
        function, args, kwargs = self._callback(name)
        self._point.array_w[:] = x
        return function(self._tao, self._point, *outputs, *args, **kwargs)

    def _with_gradient(self, name: str, x: Vector) -> Any:
        """A callback may fill the Vec that it was set with, whichever it is handed, or need its ghosts."""
        own = self._tao.getGradient()[0]
        target = own if own.handle else self._spare
        value = self._call(name, x, target)
        self._slope = target.array_r.copy()
        return value

    def fun(self, x: Vector) -> Any:
        self._follow()
        self._slope_at = None
        if not self._callback("objgrad"):  # TAO too prefers that one, where it needs both
            return self._call("objective", x)
        with together(self.comm):
            value = self._with_gradient("objgrad", x)
        self._slope_at = x.copy()
        return value

    def jac(self, x: Vector) -> Vector:
        self._follow()
        if not self._callback("objgrad"):
            self._with_gradient("gradient", x)
        elif is_elsewhere(self.comm, self._slope_at, x):
            self.fun(x)
        self._slope_at = None  # the callback may have changed by the next call
        return self._slope

    def _assemble(self, x: Vector) -> None:
        self._call("hessian", x, *self._stated_with[1:])

    def store(self, x: Vector) -> None:
        """Write a point into the TAO's solution Vec.

        Parameters
        ----------
        x : numpy.ndarray
            This rank's entries, such as `result.x`.
        """
        solution = self._tao.getSolution()
        solution.array_w[:] = as_vector(x, solution.getLocalSize(), "x")


def _has_terms(tao: Any) -> bool:
    if not hasattr(tao, "getTerm"):  # before PETSc 3.25
        return False
    scale, term, _, mapping = tao.getTerm()
    return term.getType() != "callbacks" or scale != 1 or bool(mapping.handle)
