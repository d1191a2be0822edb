"""Testing the claim of a given pattern that the residuals do not depend on some variables."""

from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Box, Domain
from .stencil import Residuals

_MOVE = 1e-3  # of each variable
_ABOVE_NOISE = 100.0


def require_no_influence(
    columns: Any, residuals_at: Residuals, x: Vector, residuals: Vector, precision: float, domain: Domain
) -> None:
    """The gradient is zero in such a column, so a tolerance would be met with its variable left behind."""
    moves = _MOVE * np.where(x == 0, 1.0, np.abs(x)) * np.random.default_rng(0).uniform(0.5, 1.0, x.size)
    if isinstance(domain, Box):
        moves = domain.inward(x, moves)

    def change(chosen: Any) -> float:
        point = x.copy()
        point[chosen] += moves[chosen]
        moved = residuals_at(domain.clip(point))
        return 0.0 if moved is None else float(np.abs(moved - residuals).max())

    found = change(columns)
    if not found > precision**0.5 * np.abs(residuals).max() > 0 or found < _ABOVE_NOISE * change(columns[:0]):
        return
    while columns.size > 1:
        columns = max(np.array_split(columns, 2), key=change)
    raise ValueError(
        f"Column {columns[0]} of jac_sparsity is empty, but the residuals depend on that variable. "
        "check_derivatives(fun, x0, jac_sparsity=...) names the entries that are missing. "
        "To hold a variable, give it equal bounds."
    )
