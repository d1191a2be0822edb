"""The inverse of a limited-memory matrix, whose first inverse may be another preconditioner."""

from collections.abc import Callable

from ..arrays import Vector, positive
from ..linalg.domain import Face
from ..linalg.metric import InnerProduct, Weights
from ..linalg.secants import Secants
from ..models.base import Model
from .base import Preconditioner
from .given import MetricInverse


def first_diagonal(current: Preconditioner | None, metric: InnerProduct) -> Vector | None:
    """Of the matrix that a quasi-Newton one starts from, or None for the identity's."""
    if current and current.active and not current.couples:
        return current.diagonal()
    return None if metric.euclidean else positive(metric.diagonal())


def first_inverse(current: Preconditioner | None, metric: InnerProduct) -> Preconditioner | None:
    """Of that matrix, or None if its diagonal is all of it."""
    if current and current.active:
        return current if current.couples else None
    return None if metric.euclidean or isinstance(metric, Weights) else MetricInverse(metric)


def inverse_on(
    face: Face, x: Vector, secants: Secants, first: Preconditioner | None
) -> Callable[[Vector], Vector]:
    """It rebuilds `first` if that is due. Before the first pair, it has no scale."""
    secants.hold(face.held)
    if first is None:
        return secants.solve
    first.hold(face)
    first.surplus += 1  # one application at each point would never show it to be stale
    if first.wants_rebuild(x, 0.0):
        first.rebuild(x, 0.0)

    def apply(residual: Vector) -> Vector:
        first.apply(face.restrict(residual), image := first.space.zeros())
        return face.restrict(image)

    return secants.solver_from(apply) if len(secants) else apply


class SecantInverse(Preconditioner):
    """What quasi-Newton steps have learned, which spares a verdict's Newton solve most of its products."""

    def __init__(self, model: Model, secants: Secants, first: Preconditioner | None) -> None:
        super().__init__(model.space)
        self._model, self._secants, self._first = model, secants, first

    def hold(self, face: Face) -> None:
        self._inverse = inverse_on(face, self._model.x, self._secants, self._first)

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        return False

    def _build(self, x: Vector, multiplier: float) -> None:
        pass

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.copy(out, self._inverse(residual))
