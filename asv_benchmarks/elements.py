"""Finite elements on unstructured meshes: their assembly, and whole solves to a millionth of the gradient."""

import inspect
from typing import Any

import itrace_problems
import itrace_sparse as its

from .common import Slow, all_or_first

_SQUARES = ["poisson", "anisotropic", "jumps", "p-laplacian", "p-laplacian-1.3"]
_BEAMS = ["cantilever", "cantilever-rubber", "neo-hookean"]
_SOLIDS = ["cantilever-3d", "neo-hookean-3d"]
_WARM_UP = 3000  # unknowns


def _load(name: str, unknowns: int) -> Any:
    """With about that many unknowns. A commit without the problem is skipped."""
    if name not in itrace_problems.names():
        raise NotImplementedError
    per_cell = 2 / 5 if name in _BEAMS else 3 / 25 if name in _SOLIDS else 1
    return itrace_problems.load(name, round((unknowns / per_cell) ** (1 / (3 if "3d" in name else 2))))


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


class NoOptions(Slow):
    param_names = ("problem", "unknowns")
    params = (all_or_first(*_BEAMS, *_SOLIDS, *_SQUARES, "poisson-3d"), all_or_first(3000, 25_000, 100_000))
    timeout = 600

    def options(self) -> dict[str, Any]:
        return {}

    def solve(self) -> Any:
        result = its.solve(self.problem, rtol=1e-6, **self.options())
        assert result.success, result.message
        return result

    def setup(self, name: str, unknowns: int) -> None:
        if not hasattr(its, "Cholesky"):  # such a commit has no automatic choice, and would take hours
            raise NotImplementedError
        self.problem = _load(name, _WARM_UP)
        for preconditioner in ("direct", "amg"):
            its.solve(self.problem, maxiter=3, preconditioner=preconditioner)
        self.solve()
        self.problem = _load(name, unknowns)

    def time_solve(self, *_: object) -> None:
        self.solve()

    def peakmem_solve(self, *_: object) -> None:
        self.solve()

    def track_iterations(self, *_: object) -> int:
        return self.solve().nit

    def track_products(self, *_: object) -> int:
        return self.solve().nhev


class RigidBodyMultigrid(NoOptions):
    params = (all_or_first("cantilever", *_SOLIDS), all_or_first(3000, 25_000, 250_000))

    def options(self) -> dict[str, Any]:
        if "coordinates" not in inspect.signature(its.AMG).parameters:
            raise NotImplementedError
        return {"preconditioner": its.AMG(coordinates=self.problem.coordinates)}
