"""Jacobians by finite differences, with columns that share no row perturbed together."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector, real_array
from ..linalg.sparse import as_csr
from . import kernels

SCHEMES = ("2-point", "3-point", "cs")


class DifferenceJacobian:
    def __init__(self, scheme: str, sparsity: Any, relative_step: Any, x0: Vector) -> None:
        self._scheme = scheme
        self._relative_step = None if relative_step is None else real_array(relative_step, "diff_step")
        if self._relative_step is not None and not (
            self._relative_step.size in (1, x0.size) and (self._relative_step > 0).all()
        ):
            raise ValueError("diff_step must be a positive number, or one for each variable.")
        # A variable that passes near zero keeps a step of the size that its start suggests.
        self.least_scale = np.where(x0 == 0, 1.0, 0.01 * np.minimum(np.abs(x0), 100.0))
        self._pattern: Any = None
        if sparsity is not None:
            sparsity = sparsity if scipy.sparse.issparse(sparsity) else np.atleast_2d(sparsity)
            self._pattern = pattern = scipy.sparse.csr_array(as_csr(sparsity, "jac_sparsity") != 0)
            by_column = pattern.tocsc()
            colours = kernels.colour_columns(
                pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
            )
            self._rows = np.repeat(
                np.arange(pattern.shape[0], dtype=pattern.indptr.dtype), np.diff(pattern.indptr)
            )
            count = colours.max(initial=0) + 1
            self._groups, self._entries = _grouped(colours, count), _grouped(colours[pattern.indices], count)

    def __call__(
        self, residuals_at: Callable[[Any], Any], x: Vector, residuals: Vector, precision: float
    ) -> Any:
        """`residuals_at` returns None where it fails."""
        shape = (residuals.size, x.size)
        if self._pattern is not None and self._pattern.shape != shape:
            raise ValueError(f"jac_sparsity has shape {self._pattern.shape}, but {shape} was expected.")
        relative = self._relative_step
        if relative is None:
            relative = precision ** {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1}[self._scheme]
        scale = np.maximum(np.abs(x), self.least_scale)
        jacobian = np.empty(shape, order="F") if self._pattern is None else self._pattern.astype(float)
        steps = relative * scale
        self._fill(jacobian, residuals_at, x, residuals, steps, np.ones(x.size, bool))
        if self._scheme != "cs" and self._relative_step is None and (scale < 1).any():
            # Where a change drowns in the residuals' rounding, the variable's size was no guide to its scale.
            with np.errstate(all="ignore"):
                sizes = abs(jacobian)
                rounding = precision**0.75 * (np.abs(residuals) + sizes @ np.abs(x))
                drowned = (scale < 1) & (steps * (sizes * sizes).sum(axis=0) <= rounding @ sizes)
            self._fill(jacobian, residuals_at, x, residuals, relative * np.maximum(scale, 1.0), drowned)
        return jacobian

    def _fill(
        self,
        jacobian: Any,
        residuals_at: Callable[[Any], Any],
        x: Vector,
        residuals: Vector,
        steps: Vector,
        wanted: Any,
    ) -> None:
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


def _grouped(labels: Any, count: int) -> list[Any]:
    """For each label, the positions that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])
