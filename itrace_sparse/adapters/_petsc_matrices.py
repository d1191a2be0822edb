"""PETSc's matrices as the Hessian, the metric and the preconditioner of a problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.metric import Metric
from ._petsc_objects import OPTIONS_PREFIX, as_csr, copy_as_aij, has_entries, on_slices, several_ranks
from ._petsc_pc import PlainPC, ShiftedPC, as_pc
from ._shared import anywhere, is_elsewhere, load, operator, together

_METRIC_TOLERANCE = 1e-13


class Matrices:
    """`assemble(x)` fills `hessian`, and `approximation`, on which the preconditioner is built."""

    def __init__(
        self, assemble: Callable[[Vector], None], hessian: Any, approximation: Any, template: Any,
        pc: Any, metric: Any, fixed: Any = False,
    ) -> None:  # fmt: skip
        self._assemble, self._hessian, self._comm = assemble, hessian, several_ranks(template)
        self._point: Vector | None = None
        self._operator = operator((template.getLocalSize(),) * 2, on_slices(hessian.mult, template))
        self._as_csr = self._comm is None and has_entries(hessian)
        self.metric, shift = as_metric(metric, template)
        self.preconditioner: PlainPC | None = None
        if not has_entries(approximation):
            if pc is not None:
                self.preconditioner = PlainPC(as_pc(pc, template), self._visit, approximation, template)
        elif pc is not None or self._comm is not None or approximation != hessian:
            pc = as_pc(pc, template)
            self.preconditioner = ShiftedPC(pc, self._visit, approximation, template, shift, fixed)
            self._as_csr = False  # nothing would read the entries

    def hess(self, x: Vector) -> Any:
        self._point = None
        self._assemble(x)
        self._point = x.copy()
        return as_csr(self._hessian) if self._as_csr else self._operator

    def _visit(self, x: Vector) -> None:
        """Where products are differences, nothing else assembles the matrices."""
        if is_elsewhere(self._comm, self._point, x):
            with together(self._comm):
                self.hess(x)


def as_metric(metric: Any, template: Any) -> tuple[Any, Any]:
    """The metric for the solver, and as the weights or Mat by which a preconditioner is shifted."""
    petsc, comm = load("petsc4py.PETSc"), several_ranks(template)
    if metric is None:
        return None, 1.0
    if not isinstance(metric, petsc.Vec | petsc.Mat | petsc.KSP):
        kind = type(metric).__name__
        raise TypeError(f"metric must be a PETSc Vec of weights, a Mat or a KSP, not {kind}.")
    matrix = metric.getOperators()[0] if isinstance(metric, petsc.KSP) else metric
    sizes = matrix.getSizes() if isinstance(matrix, petsc.Vec) else matrix.getSizes()[0]
    if anywhere(comm, sizes != template.getSizes()):
        raise ValueError("metric must have the size of the solution, and be split over the ranks as that is.")
    if isinstance(metric, petsc.Vec):
        return metric.array_r.copy(), metric.array_r.copy()
    multiply = on_slices(matrix.mult, template)
    shift = copy_as_aij(matrix) if has_entries(matrix) else np.maximum(multiply(np.ones(sizes[0])), 0.0)
    if metric is matrix and comm is None and has_entries(matrix):
        return as_csr(matrix), shift
    ksp = _mass_solver(matrix) if metric is matrix else metric

    def solve(source: Any, target: Any) -> None:
        ksp.solve(source, target)
        if ksp.getConvergedReason() < 0:
            raise ValueError(
                f"The solve with the metric failed (KSP reason {ksp.getConvergedReason()}). It must be "
                "positive definite, and unless it is like a mass matrix, it needs a stronger solver."
            )

    return Metric(multiply, on_slices(solve, template)), shift


def _mass_solver(matrix: Any) -> Any:
    ksp = load("petsc4py.PETSc").KSP().create(matrix.getComm())
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi" if has_entries(matrix) else "none")
    ksp.setTolerances(rtol=_METRIC_TOLERANCE, atol=0.0)
    ksp.setOptionsPrefix(f"{OPTIONS_PREFIX}metric_")
    ksp.setFromOptions()
    return ksp
