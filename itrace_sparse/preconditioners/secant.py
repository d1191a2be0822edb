"""The inverse of a limited-memory matrix, whose first inverse may be another preconditioner."""

from collections.abc import Callable

from ..arrays import Vector, positive
from ..linalg.domain import Face
from ..linalg.metric import InnerProduct, Weights
from ..linalg.secants import Secants
from ..models.base import Model
from .base import Preconditioner
from .given import MetricInverse


def first_matrix(
    current: Preconditioner | None, metric: InnerProduct
) -> tuple[Callable[[], Vector | None], Preconditioner | None]:
    """What a quasi-Newton matrix starts from: a way to its diagonal, and its inverse if that is not all."""
    current = current if current and current.active else None
    if current and not current.couples:
        return current.diagonal, None
    if not (current or metric.euclidean or isinstance(metric, Weights)):
        current = MetricInverse(metric)
    return lambda: None if metric.euclidean else positive(metric.diagonal()), current


def inverse_on(
    face: Face, x: Vector, secants: Secants, first: Preconditioner | None
) -> Callable[[Vector], Vector]:
    """It rebuilds `first` if that is due. Before the first pair, it has no scale."""
    secants.hold(face.held)
    if first is None:
        return secants.solve if len(secants) else lambda residual: -secants.downhill(residual)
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
