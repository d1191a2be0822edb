"""A PETSc PC as a preconditioner that follows the solve."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..preconditioners.given import SelfMending
from ..status import Status, Stop
from ._petsc_objects import OPTIONS_PREFIX, copy_as_aij, decouple, positive, several_ranks
from ._shared import anywhere, is_elsewhere, load, together

# Shares of itself by which the diagonal of an indefinite matrix is raised.
_LEAST_RAISE, _MOST_RAISE, _RAISE_GROWTH = 1e-6, 1e3, 10.0


def as_pc(pc: Any, template: Any) -> Any:
    petsc = load("petsc4py.PETSc")
    if isinstance(pc, petsc.PC):
        return pc
    if not isinstance(pc, str | None):
        raise TypeError(f"pc must be a PETSc.PC or the name of its type, such as 'gamg', not {pc!r}.")
    made = petsc.PC().create(template.getComm())
    try:
        made.setType("gamg" if pc is None else pc)
    except petsc.Error:
        raise ValueError(f"PETSc has no PC of type {pc!r}. Try 'gamg', 'jacobi' or 'cholesky'.") from None
    if made.getType() == "gamg":  # with its V cycle, products grow with the number of levels
        made.setMGLevels(1)
        made.setMGCycleType(petsc.PC.MGCycleType.W)
    made.setOptionsPrefix(OPTIONS_PREFIX)
    made.setFromOptions()
    return made


class PlainPC:
    """A PC on a matrix without entries, which cannot be shifted. `visit(x)` brings that matrix to x."""

    def __init__(self, pc: Any, visit: Callable[[Vector], None], source: Any, template: Any) -> None:
        self._pc, self._visit, self._source, self._comm = pc, visit, source, several_ranks(template)
        self._residual, self._image = template.duplicate(), template.duplicate()

    def update(self, x: Vector, multiplier: float, hessian: Any = None) -> None:
        """Asking for `hessian` makes the solver assemble first, so that it is done only once."""
        self._visit(x)
        self._source.stateIncrease()  # PETSc cannot see that such a matrix has changed
        self._build_on(self._source)

    def _build_on(self, matrix: Any) -> None:
        self._pc.setOperators(matrix)
        self._pc.setFailedReason(0)
        with together(self._comm):
            self._pc.setUp()

    def matvec(self, residual: Vector) -> Vector:
        self._residual.array_w[:] = residual
        with together(self._comm):
            self._pc.apply(self._residual, self._image)
        return self._image.array_r.copy()


class ShiftedPC(PlainPC, SelfMending):
    """A PC on a private copy of P + λM + diag(Σ), without the unknowns that are fixed or have Σ = ∞."""

    def __init__(
        self, pc: Any, visit: Callable[[Vector], None], source: Any, template: Any, metric: Any, fixed: Any
    ) -> None:
        super().__init__(pc, visit, source, template)
        self._petsc, self._metric = load("petsc4py.PETSc"), metric
        self._pivots = template.duplicate()
        self._fixed, self._held = fixed, np.empty(0, dtype=int)
        self._copy: Any = None
        self._point: Vector | None = None
        self._diagonal = np.zeros(template.getLocalSize())
        self._multiplier = self._raised = 0.0
        self._source_state = None

    def update(
        self, x: Vector, multiplier: float, hessian: Any = None, diagonal: Vector | None = None
    ) -> None:
        self._visit(x)
        diagonal = np.zeros(x.size) if diagonal is None else diagonal
        reshaped = anywhere(self._comm, not np.array_equal(diagonal, self._diagonal))
        changed = anywhere(self._comm, self._source.stateGet() != self._source_state)
        if reshaped or changed or multiplier != self._multiplier:
            self._multiplier, self._diagonal = multiplier, diagonal.copy()
            if is_elsewhere(self._comm, self._point, x):  # at one point, it could fall and rise for ever
                lower = self._raised / _RAISE_GROWTH**2
                self._raised = lower if lower >= _LEAST_RAISE else 0.0
            self._set_up(afresh=reshaped)
        self._point = x.copy()

    def matvec(self, residual: Vector) -> Vector:
        # GAMG's coarse levels reach even unknowns that the matrix does not couple.
        held, free_part = self._held, residual.copy()
        free_part[held] = 0.0
        image = super().matvec(free_part)
        is_positive = 0 < self._residual.dot(self._image) < math.inf
        if is_positive or self._raised >= _MOST_RAISE or not 0 < self._residual.norm() < math.inf:
            image[held] = residual[held] / self._pivots.array_r[held]
            return image
        # Few PCs can tell that a matrix is indefinite, so it shows only here.
        self._raised = max(_RAISE_GROWTH * self._raised, _LEAST_RAISE)
        self._set_up(afresh=True)
        self.mended = True
        return self.matvec(residual)

    def _set_up(self, afresh: bool) -> None:
        """On the same Mat a PC keeps its analysis, which for GAMG is the interpolation."""
        if afresh or not self._has_same_pattern():
            self._copy_afresh()
        else:
            self._source.copy(self._copy, self._petsc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._source_state = None
        if not math.isfinite(self._copy.norm()):
            raise Stop(Status.BAD_HESSIAN, "is not finite")
        self._shift(self._copy)
        self._build_on(self._copy)
        self._source_state = self._source.stateGet()

    def _has_same_pattern(self) -> bool:
        if self._copy is None or self._copy.getType() != self._source.getType():
            return False
        return self._copy.getInfo()["nz_used"] == self._source.getInfo()["nz_used"]  # summed over ranks

    def _copy_afresh(self) -> None:
        option = self._petsc.Mat.Option
        if self._copy is not None:
            self._copy.destroy()  # in parallel, petsc4py would keep it until asked to collect garbage
        self._copy = copy = copy_as_aij(self._source)
        copy.setOption(option.NEW_NONZERO_LOCATION_ERR, False)
        copy.setOption(option.NEW_NONZERO_ALLOCATION_ERR, False)
        copy.setOption(option.SYMMETRIC, True)
        copy.setOption(option.SYMMETRY_ETERNAL, True)
        if (modes := self._source.getNearNullSpace()).handle:
            copy.setNearNullSpace(modes)

    def _shift(self, matrix: Any) -> None:
        petsc, pivots, held = self._petsc, self._pivots, self._fixed | np.isinf(self._diagonal)
        self._held = np.flatnonzero(held)
        added = np.where(held, 0.0, self._diagonal)
        if not isinstance(self._metric, petsc.Mat):
            added += self._multiplier * self._metric
        elif self._multiplier:
            matrix.axpy(self._multiplier, self._metric, petsc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrix.getDiagonal(pivots)
        pivots.array[:] += added
        pivots.array[:] = (1 + self._raised) * positive(pivots)
        matrix.setDiagonal(pivots)  # first, since zeroing a row needs its diagonal entry to exist
        decouple(matrix, held)
