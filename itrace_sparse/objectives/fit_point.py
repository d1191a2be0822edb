"""What a fit knows at one x."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..arrays import Vector
from .differences import Estimate
from .jacobians import Jacobian
from .misfit import Misfit, RobustMisfit, RowWeights


@dataclass
class Point:
    x: Vector
    residuals: Vector
    misfit: Misfit
    caution: float  # where the weights lie between Newton's, at zero, and those of plain reweighting
    jacobian: Any = None  # a Jacobian, once the gradient has been asked for
    estimate: Estimate | None = None  # if that came from differences
    reported: Any = None  # the Jacobian as the result gives it

    def replace_jacobian(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian
        vars(self).pop("column_squares", None)

    @cached_property
    def weights(self) -> RowWeights | None:
        """Positive ones, for steps. None stands for ones."""
        return self.misfit.weights(self.caution) if isinstance(self.misfit, RobustMisfit) else None

    @cached_property
    def exact_weights(self) -> RowWeights | None:
        """The loss's own curvature, which may be negative."""
        return self.misfit.exact_weights() if isinstance(self.misfit, RobustMisfit) else None

    @property
    def row_weights(self) -> Vector | None:
        return None if self.weights is None else self.weights.diagonal

    @cached_property
    def column_squares(self) -> Vector:
        return self.jacobian.column_squares(self.row_weights)
