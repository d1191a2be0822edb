"""Every call to the user's residuals: counted, budgeted and checked."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import EPS, precision_of, real_array
from ..linalg.domain import Domain
from ..linalg.space import VectorSpace
from ..status import EvaluationError, Status, Stop


class ResidualFunction:
    def __init__(self, fun: Callable[[Any], Any], space: VectorSpace, domain: Domain) -> None:
        self._fun, self.space, self.domain = fun, space, domain
        self.calls = 0
        self.most_calls: float = math.inf
        self.precision = EPS
        self.has_moved = False  # set by each call, since fun may have state
        self._shape: tuple[int, ...] | None = None

    def __call__(self, x: Any) -> Any:
        """A flat array of our own, which is complex if x is."""
        if self.calls >= self.most_calls:
            raise Stop(Status.MAX_EVALUATIONS, "maxfev")
        self.calls += 1
        self.has_moved = True
        output = self._fun(self.space.for_user(x if np.iscomplexobj(x) else self.domain.clip(x)))
        if np.iscomplexobj(x):
            if not np.iscomplexobj(output):
                raise TypeError("jac='cs' needs a fun that keeps complex input complex. Use jac='3-point'.")
            return np.array(output).ravel()
        if self._shape is not None and np.ma.is_masked(output):  # numpy masks what it cannot compute
            output = output.astype(float).filled(np.nan)
        output = real_array(output, "The residual vector (fun)")
        self.precision = max(self.precision, precision_of(output))
        self._shape = output.shape if self._shape is None else self._shape
        if not (output.size or self.space.distributed):
            raise ValueError("The residual vector (fun) is empty, but must have at least one entry.")
        if output.size != math.prod(self._shape):
            raise ValueError(
                f"The residuals (fun) have shape {output.shape}, but had {self._shape} at first."
            )
        return output.astype(np.float64, order="C").ravel()

    def nearby(self, x: Any) -> Any:
        """None on all ranks, where the residuals cannot be evaluated or are not finite on one."""
        try:
            residuals = self.space.jointly(self, x)
        except EvaluationError:
            return None
        return residuals if self.space.everywhere(np.isfinite(residuals).all()) else None
