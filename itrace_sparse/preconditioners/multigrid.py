"""Algebraic multigrid as a solve's preconditioner."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.metric import InnerProduct
from ..linalg.space import VectorSpace
from ..linalg.threads import Team
from ..models.base import Model
from .amg import Hierarchy
from .amg.floating import BALANCED, Deflation, Floating
from .amg.hierarchy import Structure, narrow
from .builder import BuiltHierarchy
from .descriptions import AMG
from .dirichlet import SymmetricSource
from .matrices import Dear, fingerprint, hessian_product, sample_rows

# Relative sizes that count as zero: of a load's sum, and of a product made from differences.
_CONSISTENT, _DIFFERENCE_ERROR = 1e-6, 1e-7
_SAME_COUPLINGS = 1e-9
_MOVED = 0.03  # of what bounds add to the diagonal, with which a hierarchy still serves


class _SetUp(NamedTuple):
    hierarchy: Hierarchy | BuiltHierarchy
    team: Team
    fingerprint: Vector


class KeptHierarchy:
    """The hierarchy of an `AMG` object, which serves for as long as the matrix stays the same."""

    def __init__(self, description: AMG, space: VectorSpace) -> None:
        self._shelf, self._builder, self._space = description._shelf, description.builder, space
        self.structure = description._structure(space.size)
        self._setup: _SetUp | None = None

    def is_scalar(self, matrix: Any) -> bool:
        """Whether the hierarchy of this matrix will take up a larger diagonal without a build."""
        return self._builder is None and Structure.of(matrix, **self.structure).is_scalar

    def _build(self, matrix: Any, team: Team) -> Hierarchy | BuiltHierarchy:
        team.deadline = self._space.team.deadline
        try:
            if self._builder is None:
                return Hierarchy(matrix, team, **self.structure)
            return BuiltHierarchy(matrix, team, self._builder, self.structure["block_size"])
        except BaseException as error:
            team.deadline = -math.inf  # so that the workers give up too
            team.close()
            if isinstance(error, MemoryError):
                raise MemoryError(
                    f"The multigrid hierarchy does not fit in memory. The matrix has {matrix.shape[0]:,} "
                    f"rows and {matrix.nnz:,} entries in {12 * matrix.nnz / 1e6:,.0f} MB, and a set-up takes "
                    "several times that. Use preconditioner='jacobi'."
                ) from error
            raise

    def of(self, matrix: Any) -> Hierarchy | BuiltHierarchy:
        setup, self._setup = self._setup or self._shelf.take(), None
        threads, image = self._space.team.threads, fingerprint(matrix, self._space)
        # Its threads are its own, since it may outlive the solve.
        team = setup.team if setup and setup.team.threads == threads else Team(threads)
        if not (setup and setup.team is team and np.array_equal(setup.fingerprint, image)):
            setup = None  # never two at once
            setup = _SetUp(self._build(matrix, team), team, image)
        self._setup = setup
        return setup.hierarchy

    def close(self) -> None:
        if self._setup:
            self._setup.team.close()
            self._shelf.put(self._setup)


class Multigrid(Dear):
    SAVED: ClassVar = Dear.SAVED | {"deflates": "_deflates"}
    name, build_cost = "amg", 20
    stiffest = 300.0  # more would cost the cycle its single precision
    _deflates: bool | None = None  # whether f may be flat along a floating part; None before the first look

    def __init__(
        self, model: Model, metric: InnerProduct, description: AMG, hessian: SymmetricSource | None = None
    ) -> None:
        super().__init__(model, metric, description.matrix, hessian)
        self._kept = KeptHierarchy(description, self.space)
        self._hierarchy: Hierarchy | BuiltHierarchy | None = None

    def close(self) -> None:
        self._kept.close()

    def keep_null_space(self) -> None:
        """Something outside the matrix may move x along it."""
        self._deflates = False

    def _takes_up_stiffening(self) -> bool:
        self._examined = False
        return self.space.everywhere(self._hierarchy is not None and self._hierarchy.is_scalar)

    def _serves_for(self, built: Vector, wanted: Vector) -> bool:
        """A contact set that has moved by a layer or so costs a system fewer cycles than a new hierarchy."""
        built, wanted = np.minimum(built, 1.0), np.minimum(wanted, 1.0)
        change, whole = self.space.total(np.array([np.abs(wanted - built).sum(), built.sum()]))
        return bool(change <= _MOVED * whole * (self.surplus < self.build_cost))

    def _build(self, x: Vector, multiplier: float) -> None:
        matrix, self._hierarchy = self._bare_matrix(x), None
        if self.stiffening is not None and not self._kept.is_scalar(matrix):
            matrix = self._stiffened(matrix)
        self._hierarchy = hierarchy = self._kept.of(shifted := self._shifted(matrix, multiplier))
        self.work = hierarchy.cycle_cost * matrix.nnz
        self._floating = (
            Floating.find(narrow(matrix), self.space.team) if multiplier > 0 else hierarchy.floating
        )
        self._deflation: Deflation | None = None
        self._examined, self._couplings = False, sample_rows(shifted)[0]

    def _apply(self, residual: Vector, out: Vector) -> None:
        assert self._hierarchy is not None
        if self._applications == 1 or not self._examined:
            self._deflation, self._examined = self._find_deflation(residual), True
            self._follow_hessian(self._hierarchy)
        if self._deflation is None:
            self._hierarchy.cycle(residual, out)
        else:
            self._deflation.cycle(self._hierarchy.cycle, residual, out)

    def _follow_hessian(self, hierarchy: Hierarchy | BuiltHierarchy) -> None:
        """Often the Hessian is a multiple of the matrix, plus a diagonal that changes from point to point."""
        built = self._couplings
        hessian = None if self.space.distributed else self._hessian.if_cheap()
        if scipy.sparse.issparse(hessian):
            with np.errstate(all="ignore"):
                now = sample_rows(hessian)[0]
                factor = np.abs(built).sum() / np.abs(now).sum()
                if np.abs(factor * now - built).sum() < _SAME_COUPLINGS * np.abs(built).sum():
                    return hierarchy.follow(hessian, float(factor), self._built_stiffening)
        hierarchy.follow(None, stiffening=self._built_stiffening)

    def _find_deflation(self, residual: Vector) -> Deflation | None:
        """Ask whether f shares the matrix's null space. Often another of its terms holds the constants."""
        floating, space, model = self._floating, self.space, self._model
        if floating is None or self._deflates is False or space.distributed:
            return None
        stiffening = self._built_stiffening
        loose = np.True_ if stiffening is None else floating.sums(stiffening) == 0
        if not loose.any():
            return None
        product = hessian_product(model)
        # Unequal constants, so that a coupling between the parts does not cancel.
        constants = floating.spread(np.linspace(1, 2, floating.pins.size))
        bending = floating.sums(np.abs(product(constants)))
        error = BALANCED if model.symmetric else _DIFFERENCE_ERROR
        flat = loose & (bending <= error * floating.sums(np.abs(product(space.random(0)))))
        if self._deflates is None:  # the first gradient is well above rounding, so a slope in it is real
            flat &= np.abs(floating.sums(residual)) @ flat <= _CONSISTENT * np.abs(residual).sum()
        self._deflates = bool(flat.any())
        weights = self._metric.apply(np.ones(space.size)).copy()
        return (
            Deflation(floating, flat, weights)
            if self._deflates and (floating.sums(weights) > 0).all()
            else None
        )
