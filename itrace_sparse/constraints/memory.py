"""What a checkpoint keeps of the augmented Lagrangian, for the iterate and for a preconditioner's build."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..arrays import Vector
from ..state import Section
from .model import Augmented
from .terms import Terms


class Setting(NamedTuple):
    """With x, it decides the model."""

    terms: Terms
    multipliers: Vector  # of the curvature

    @classmethod
    def of(cls, model: Augmented) -> "Setting | None":
        return None if model.oracle.terms is None else cls(model.oracle.terms, model.multipliers)

    def saved(self, model: Augmented) -> Section:
        whole, terms = model.oracle.rows.whole, self.terms
        vectors = (terms.multipliers, terms.scales, self.multipliers)
        numbers = {"penalty": terms.stiffness, "weight": terms.weight}
        return numbers | dict(zip(_VECTORS, map(whole, vectors), strict=True))

    @classmethod
    def restored(cls, model: Augmented, saved: Section) -> "Setting | None":
        if "penalty" not in saved:
            return None
        multipliers, scales, bending = (model.oracle.rows.own(saved[name]) for name in _VECTORS)
        return cls(Terms(multipliers, scales, saved["penalty"], saved["weight"]), bending)

    @contextmanager
    def in_force(self, model: Augmented) -> Iterator[None]:
        oracle = model.oracle
        terms, restated = oracle.terms, oracle.restate(self.terms)
        oracle.accept()
        model.move_to(model.x, *restated)
        model.bend(self.multipliers)
        try:
            yield
        finally:
            oracle.terms = terms


_VECTORS = ("matrix_multipliers", "matrix_scales", "matrix_bending")
