"""The linear solvers under constraints: the usual ones on the sparse part, and the dense rows by Woodbury."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Face
from ..linalg.metric import InnerProduct
from ..linalg.sparse import as_csr
from ..preconditioners.amg import find_block_size
from ..preconditioners.base import Preconditioner
from ..preconditioners.chooser import Chooser
from ..preconditioners.equilibration import Equilibration
from ..preconditioners.hessian_menu import HessianMenu
from ..preconditioners.multigrid import Multigrid
from ..state import Section
from .memory import Setting
from .slopes import FEW_ROWS
from .sparse_part import SparsePart
from .terms import Terms

# A row is made at most so many times as stiff as it was, or rounding would cost the result its definiteness.
_STIFFEST_IN_SINGLE, _STIFFEST = 1e5, 1e11


class CoupledMenu(HessianMenu):
    """Multigrid knows nothing of the null space of rows that couple unknowns, so factors come first."""

    def __init__(
        self,
        part: SparsePart,
        metric: InnerProduct,
        has_metric: bool,
        max_memory: int,
        search_memory: int | None,
    ) -> None:
        super().__init__(part, metric, has_metric, max_memory, search_memory)
        self._part = part

    def make(self, kind: str) -> Preconditioner | None:
        """An unknown that only a dense row holds must not be scaled as if nothing did."""
        made = super().make(kind)
        return Equilibration(self._part.whole) if isinstance(made, Equilibration) else made

    def _can_factor(self) -> bool:
        if self._hessian() is None or not self._part.couples or (matrix := self._source.symmetric()) is None:
            return False
        self._direct.factorisation.analyse(as_csr(matrix, "The Hessian"), find_block_size, self._max_memory)
        return self._direct.factorisation.factor_work < math.inf

    def opening(self) -> str:
        return "direct" if self._can_factor() else super().opening()

    def _cheapest(self, *excluded: str) -> str:
        return "direct" if self._can_factor() else super()._cheapest(*excluded)

    def for_contact(self, current: str) -> tuple[str, float] | None:
        return None if self._part.couples else super().for_contact(current)


def _of_inner(name: str) -> Any:
    return property(
        lambda self: getattr(self.inner, name), lambda self, value: setattr(self.inner, name, value)
    )


class WithDenseRows(Preconditioner):
    """(P + AᵀA)⁻¹ = P⁻¹ − Zᵀ(I + A Zᵀ)⁻¹A P⁻¹, where the rows of Z are P⁻¹ times those of A."""

    role, name, accuracy, precision = map(_of_inner, ("role", "name", "accuracy", "precision"))
    active, couples, rescales, stiffest = map(_of_inner, ("active", "couples", "rescales", "stiffest"))
    work, surplus, built, fits = map(_of_inner, ("work", "surplus", "built", "fits"))

    def __init__(self, inner: Preconditioner, part: SparsePart) -> None:
        self.inner, self._part, self.space = inner, part, part.space
        self._made_for: Vector | None = None  # the point of the sparse part
        self.setting: Setting | None = None  # of the last build

    def diagonal(self) -> Vector | None:
        return self.inner.diagonal()

    def hold(self, face: Face) -> None:
        self.inner.hold(face)
        self._made_for = None

    def stiffen(self, added: Vector | None, diagonal: Any = 1.0) -> None:
        self.inner.stiffen(added, diagonal)
        self._made_for = None

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        return self.inner.wants_rebuild(self._part.x, multiplier)

    def wants_fresh_start(self, x: Vector, multiplier: float) -> bool:
        return self.inner.wants_fresh_start(self._part.x, multiplier)

    def review(self, steps: int, reduction: float) -> bool:
        return self.inner.review(steps, reduction)

    def rebuild(self, x: Vector, multiplier: float) -> None:
        self.inner.rebuild(self._part.x, multiplier)
        self._made_for, self.setting = None, Setting.of(self._part.whole)

    _build = rebuild

    def _update(self) -> None:
        inner, space = self.inner, self.space
        self._rows = rows = self._part.dense_rows()
        self._images, self._made_for = np.empty(rows.shape), self._part.x
        if not len(rows):
            return
        if single := isinstance(inner, Multigrid):
            inner.keep_null_space()
        for row, image in zip(rows, self._images, strict=True):
            inner.apply(row, image)
        overlaps = np.array([space.project([rows], image) for image in self._images])
        overlaps = np.nan_to_num(0.5 * overlaps + 0.5 * overlaps.T)  # the solve reports a NaN
        stiffest = _STIFFEST_IN_SINGLE if single or inner.name == "user" else _STIFFEST
        roots = np.sqrt(1 + np.abs(overlaps.diagonal()))
        scaled = (overlaps + np.eye(len(rows))) / roots / roots[:, np.newaxis]
        # An explicit inverse would square the loss of digits where rows are nearly parallel.
        values, vectors = np.linalg.eigh(scaled + np.eye(len(rows)) / stiffest)
        self._values, self._vectors = np.where(values, values, np.inf), vectors / roots[:, np.newaxis]

    def apply(self, residual: Vector, out: Vector) -> None:
        if self._made_for is not self._part.x:
            self._update()
        self.inner.apply(residual, out)
        if len(self._rows):
            weights = self.space.project([self._rows], out) @ self._vectors / self._values
            self.space.accumulate(out, -self._vectors @ weights, [self._images])

    _apply = apply


class AroundChooser(Chooser):
    """Leaves the choice to another, and adds the dense rows to whatever that chooses."""

    def __init__(self, inner: Chooser, part: SparsePart) -> None:
        self._inner, self._part = inner, part
        self._current: WithDenseRows | None = None
        self.is_idle: Callable[[], bool] = bool  # whether the steps need no linear solver

    @property
    def current(self) -> WithDenseRows | None:  # type: ignore[override]
        if (chosen := self._inner.current) is None:
            return None
        if self._current is None or self._current.inner is not chosen:
            self._current = WithDenseRows(chosen, self._part)
        return self._current

    @property
    def edition(self) -> int:  # type: ignore[override]
        return self._inner.edition

    @property
    def is_factored(self) -> bool:
        """Whether factors hold rows that couple unknowns."""
        return self.name == "direct" and self._part.couples

    def will_factor(self, terms: Terms) -> bool:
        """Before the first round, which will have about these terms."""
        if self.is_idle() or not self._part.couples:
            return False
        with Setting(terms, terms.multipliers).in_force(self._part.whole):
            self.prepare()
        return self.is_factored

    def resolves_penalty(self) -> bool:
        """Whether a stiffer one would cost few more Krylov steps, or none."""
        oracle = self._part.whole.oracle
        covered = self._part.joins & (self.name == "direct")
        return self._part.whole.is_dense or oracle.rows.sum(oracle.pull.active & ~covered) <= FEW_ROWS

    def prepare(self) -> None:
        if not self.is_idle():
            self._inner.prepare()

    def review(self, steps: int, reduction: float, damped: bool = False) -> bool:
        return self._inner.review(steps, reduction, damped)

    def refine(self, iteration: int, stuck: bool) -> bool:
        return not self.is_idle() and self._inner.refine(iteration, stuck)

    def expect_contact(self) -> None:
        self._inner.expect_contact()

    def snapshot(self) -> Section:
        return self._inner.snapshot()

    def restore(self, saved: Section) -> None:
        self._inner.restore(saved)

    def built(self) -> Section:
        setting = self.current and self.current.setting
        return self._inner.built() | (setting.saved(self._part.whole) if setting else {})

    def build_again(self, x: Vector, saved: Section) -> None:
        model = self._part.whole
        if "point" not in saved or (setting := Setting.restored(model, saved)) is None:
            return self._inner.build_again(x, saved)
        with setting.in_force(model):
            self._inner.build_again(self._part.x, saved)
        assert self.current is not None
        self.current.setting = setting

    def close(self) -> None:
        self._inner.close()
