"""Jacobians by finite differences, with columns that share no row perturbed together."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector, real_array
from ..linalg.sparse import as_csr
from . import jacobian_kernels as kernels

SCHEMES = ("2-point", "3-point", "cs")
_MOST_ATTEMPTS = 8
_LONGEST_STEP, _BLIND_GROWTH = 0.01, 1e3


class DifferenceJacobian:
    def __init__(self, scheme: str, sparsity: Any, relative_step: Any, x0: Vector) -> None:
        self._scheme = scheme
        self._relative_step = None if relative_step is None else real_array(relative_step, "diff_step")
        if self._relative_step is not None and not (
            self._relative_step.size in (1, x0.size) and (self._relative_step > 0).all()
        ):
            raise ValueError("diff_step must be a positive number, or one for each variable.")
        # A variable that passes near zero keeps a step of the size that its start suggests.
        self._least_scale = np.minimum(0.01 * np.abs(x0), 1.0)
        self._pattern: Any = None
        if sparsity is not None:
            sparsity = sparsity if scipy.sparse.issparse(sparsity) else np.atleast_2d(sparsity)
            self._pattern = pattern = scipy.sparse.csr_array(as_csr(sparsity, "jac_sparsity") != 0)
            by_column = pattern.tocsc()
            starts = pattern.indptr
            colours = kernels.colour_columns(starts, pattern.indices, by_column.indptr, by_column.indices)
            self._rows = np.repeat(np.arange(pattern.shape[0], dtype=starts.dtype), np.diff(starts))
            count = colours.max(initial=0) + 1
            self._groups, self._entries = _grouped(colours, count), _grouped(colours[pattern.indices], count)

    def __call__(
        self, residuals_at: Callable[[Any], Any], x: Vector, residuals: Vector, precision: float
    ) -> tuple[Any, Any]:
        """The Jacobian, and the noise that it puts in the gradient. `residuals_at` gives None if it fails."""
        shape = (residuals.size, x.size)
        if self._pattern is not None and self._pattern.shape != shape:
            raise ValueError(f"jac_sparsity has shape {self._pattern.shape}, but {shape} was expected.")
        relative = self._relative_step
        if relative is None:
            relative = precision ** {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1}[self._scheme]
        scale = np.where(x == 0, 1.0, np.maximum(np.abs(x), self._least_scale))
        jacobian = np.empty(shape, order="F") if self._pattern is None else self._pattern.astype(float)
        steps, wanted = relative * scale, np.ones(x.size, bool)
        for _ in range(_MOST_ATTEMPTS):
            self._fill(jacobian, residuals_at, x, residuals, steps, wanted)
            if self._scheme == "cs" or self._relative_step is not None:
                break
            longer = _clear_of_rounding(jacobian, x, residuals, steps, relative, precision)
            wanted = longer > 2 * steps
            if not wanted.any():
                break
            steps = np.where(wanted, longer, steps)
        if self._scheme == "cs":
            return jacobian, 0.0
        with np.errstate(all="ignore"):  # each residual's rounding, over the step, enters Jᵀr at random
            squares = np.square(precision * residuals * residuals)
            total = squares.sum() if self._pattern is None else squares @ self._pattern
            return jacobian, 3 * np.sqrt(total) / steps

    def _fill(
        self, jacobian: Any, residuals_at: Callable[[Any], Any], x: Vector, residuals: Vector, steps: Vector,
        wanted: Any,
    ) -> None:  # fmt: skip
        if self._scheme != "cs":
            steps = (x + np.copysign(steps, x)) - x  # exactly what the addition will add
        groups = np.arange(x.size)[:, np.newaxis] if self._pattern is None else self._groups
        for index, group in enumerate(groups):
            columns = group[wanted[group]]
            if not columns.size:
                continue
            move = np.zeros(x.size)
            move[columns] = steps[columns]
            change = self._change(residuals_at, x, residuals, move)
            if self._pattern is None:
                jacobian[:, index] = change / steps[index]
            else:
                entries = self._entries[index]
                entries = entries[wanted[jacobian.indices[entries]]]
                jacobian.data[entries] = change[self._rows[entries]] / steps[jacobian.indices[entries]]

    def _change(
        self, residuals_at: Callable[[Any], Any], x: Vector, residuals: Vector, move: Vector
    ) -> Vector:
        """J move. Beside a point that fails, the difference is one-sided."""
        failed = np.full(residuals.size, np.nan)
        if self._scheme == "cs":
            moved = residuals_at(x + 1j * move)
            return failed if moved is None else moved.imag
        ahead = residuals_at(x + move)
        if ahead is not None and self._scheme == "2-point":
            return ahead - residuals
        behind = residuals_at(x - move)
        if behind is None:
            return failed if ahead is None else ahead - residuals
        return residuals - behind if ahead is None else 0.5 * (ahead - behind)


@np.errstate(all="ignore")
def _clear_of_rounding(
    jacobian: Any, x: Vector, residuals: Vector, steps: Vector, relative: Any, precision: float
) -> Vector:
    """Longer steps for the columns whose change drowned in the rounding of the residuals."""
    sizes = abs(jacobian)
    rounding = precision * (np.abs(residuals) + sizes @ np.abs(x)) @ sizes
    clearance = np.nan_to_num(steps * (sizes * sizes).sum(axis=0) / rounding, nan=0.0)
    usual = np.maximum(np.abs(x), 1.0)
    blind = np.maximum(_BLIND_GROWTH * steps, relative * usual)
    longer = np.where(clearance > 1, steps * precision**-0.5 / clearance, blind)
    # A column may be truly zero. If all seem so, the run would end here, which is worth any step.
    longest = _LONGEST_STEP * usual if clearance.any() or not residuals.any() else np.inf
    return np.where(clearance < precision**-0.35, np.minimum(longer, longest), steps)


def _grouped(labels: Any, count: int) -> list[Any]:
    """For each label, the positions that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])
