"""Finite elements on unstructured meshes: their assembly, and whole solves to a millionth of the gradient."""

import importlib.util
import inspect
from typing import Any

from scipy.sparse.linalg import LinearOperator

import itrace_sparse as its

from .common import _GallerySolve, all_or_first, from_gallery

_SQUARES = ["poisson", "anisotropic", "jumps", "p-laplacian", "p-laplacian-1.3"]
_BEAMS = ["cantilever", "cantilever-rubber", "neo-hookean"]
_SOLIDS = ["cantilever-3d", "neo-hookean-3d"]


def _load(name: str, unknowns: int) -> Any:
    """With about that many unknowns."""
    per_cell = 2 / 5 if name in _BEAMS else 3 / 25 if name in _SOLIDS else 1
    return from_gallery(name, round((unknowns / per_cell) ** (1 / (3 if "3d" in name else 2))))


class Assembly:
    param_names = ("problem", "unknowns")
    params = (all_or_first("p-laplacian-1.3", "neo-hookean", "neo-hookean-3d"), all_or_first(3000, 100_000))

    def setup(self, name: str, unknowns: int) -> None:
        self.problem = _load(name, unknowns)
        self.time_gradient()

    def time_gradient(self, *_: object) -> None:
        self.problem.jac(self.problem.x0)

    def time_hessian(self, *_: object) -> None:
        self.problem.hess(self.problem.x0)


class NoOptions(_GallerySolve):
    param_names = ("problem", "unknowns")
    params = (all_or_first(*_BEAMS, *_SOLIDS, *_SQUARES, "poisson-3d"), all_or_first(3000, 25_000, 100_000))
    timeout = 600
    small = 3000

    def load(self, name: str, unknowns: int) -> Any:
        if not hasattr(its, "Cholesky"):  # such a commit has no automatic choice, and would take hours
            raise NotImplementedError
        return _load(name, unknowns)

    def warm_up(self) -> None:
        for preconditioner in ("direct", "amg"):
            its.solve(self.problem, maxiter=3, preconditioner=preconditioner)
        self.solve()

    def options(self) -> dict[str, Any]:
        return {}

    def solve(self) -> Any:
        return its.solve(self.problem, rtol=1e-6, **self.options())


class OperatorOnly(NoOptions):
    """The same solves, with a Hessian that shows nothing but its products."""

    def load(self, name: str, unknowns: int) -> Any:
        if importlib.util.find_spec("itrace_sparse.linalg.recovery") is None:  # it would take hours
            raise NotImplementedError
        return _load(name, unknowns)

    def warm_up(self) -> None:
        for preconditioner in ("direct", "amg"):
            self.solve(maxiter=3, preconditioner=preconditioner)
        self.solve()

    def solve(self, **options: Any) -> Any:
        problem = self.problem

        def operator(x: Any) -> LinearOperator:
            matrix = problem.hess(x)
            return LinearOperator(matrix.shape, matvec=matrix.dot, dtype=float)

        return its.minimize(problem.fun, problem.x0, jac=problem.jac, hess=operator, rtol=1e-6, **options)


class RigidBodyMultigrid(NoOptions):
    params = (all_or_first("cantilever", *_SOLIDS), all_or_first(3000, 25_000, 250_000))

    def options(self) -> dict[str, Any]:
        if "coordinates" not in inspect.signature(its.AMG).parameters:
            raise NotImplementedError
        return {"preconditioner": its.AMG(coordinates=self.problem.coordinates)}
