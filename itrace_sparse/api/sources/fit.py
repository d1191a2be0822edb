"""The curvature in a fit's result."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from ...arrays import EPS, Vector, precision_of
from ...linalg.operators import is_matrix
from ...objectives.jacobians import OperatorJacobian
from ...uncertainty import columns
from ...uncertainty.entries import jacobian_entries
from ...uncertainty.fits import fit_spread
from ...uncertainty.spread import Spread
from .base import TOO_DENSE, Source, pressures_of

_SHARP = 0.75  # a loss's mean curvature over its mean weight, under which `rescale` needs very many residuals
_WIDEN = "Fit again from this x with a wider loss, or with a 'truncated' one at three deviations or more."


class FitSource(Source):
    _gradient: Vector

    def __init__(self, result: Mapping[str, Any]) -> None:
        if (jacobian := result.get("jac")) is None:
            raise ValueError(
                f"The result has no Jacobian, so there is no covariance. {result.get('message', '')}"
            )
        super().__init__(result["x"], result)
        self._residuals, self._gradient = np.ravel(result["fun"]), np.ravel(result["grad"])
        self._weights = np.ravel(result.get("weights", np.ones(self._residuals.size)))
        if not self.space.everywhere(bool((self._weights >= 0).all())):
            raise ValueError("Some of the result's weights are negative or NaN. A loss must not fall.")
        if "weights" not in result and not math.isclose(
            self._misfit() * self._misfit() / 2, result["cost"], rel_tol=1e-4
        ):
            raise ValueError(
                "The result has a robust loss but not its weights, as scipy's has. Fit with "
                "itrace_sparse.least_squares or compat.least_squares, which may start from this x."
            )
        self._curvature = result.get("_loss_curvature", self._weights.sum())
        # Another solver's Jacobian may be from forward differences, whose errors would pass for data.
        self._errors = result.get("_jac_error", precision_of(jacobian) ** 0.5)
        if "_jac_scales" in result:
            rows = scipy.sparse.diags_array(1 / result["_jac_scales"])
            jacobian = (rows if is_matrix(jacobian) else aslinearoperator(rows)) @ jacobian
        if tuple(jacobian.shape) != (self._residuals.size, self.space.size):
            raise ValueError(
                f"The result's jac has shape {jacobian.shape}, which does not fit its fun and x."
            )
        self._jacobian = jacobian
        self._operator = OperatorJacobian(
            aslinearoperator(jacobian) if is_matrix(jacobian) else jacobian, self.space
        )
        if not is_matrix(jacobian) and result.get("success"):
            self._require_current()

    def _require_current(self) -> None:
        """An operator cannot be copied, and may follow the state that fun last left behind."""
        space, slopes, free = self.space, self._weights * self._residuals, ~self.held
        gap = self._operator.transposed_product(slopes) - self._gradient
        usual = self._operator.transposed_product(slopes * space.random(0, slopes.size))
        allowed = space.maximum(float(np.max(self._errors))) ** (1 / 3) * space.norm(usual * free)
        if space.norm(gap * free) > allowed + EPS**0.5 * space.norm(self._gradient * free):
            raise ValueError(
                "The operator in result.jac has moved on from result.x. Call fun(result.x), and set "
                "result.jac = jac(result.x)."
            )

    def gauss_newton_product(self, v: Vector) -> Vector:
        return self._operator.normal_product(self._weights, v)

    @cached_property
    def _matrix(self) -> Any:
        if is_matrix(matrix := self._jacobian):
            return columns.in_best_form(matrix)
        products = self._operator.products
        matrix, self._errors = jacobian_entries(
            lambda rows: products(rows, False), lambda rows: products(rows, True), matrix.shape,
            float(np.max(self._errors)),
        )  # fmt: skip
        if matrix is None:
            raise ValueError(TOO_DENSE.format("Jacobian"))
        return columns.in_best_form(matrix)

    def _spread(self, held: Any) -> Spread:
        jacobian, norms = columns.weighted(self._matrix, self._weights, held)
        spread = fit_spread(jacobian, norms, held, np.ravel(self._errors))
        residuals = np.sqrt(self._weights) * self._residuals
        spread.unused |= columns.without_effect(jacobian, norms, self._x, residuals) & ~held
        return spread

    @np.errstate(all="ignore")
    def _pressures(self) -> tuple[Vector, float]:
        norms = columns.column_norms(
            columns.rescaled(self._matrix, 1.0 * ~self._fixed, np.sqrt(self._weights))
        )
        return pressures_of(self._gradient, norms), EPS**0.5 * self._misfit()

    def _misfit(self) -> float:
        return float(scipy.linalg.norm(np.sqrt(self._weights) * self._residuals, check_finite=False))

    def deviation(self, rank: int) -> float:
        """The factor on the deviations of the weighted fit, which without a loss is that of one residual.

        An M-estimate has the covariance E[ψ²] / E[ψ′]² (JᵀJ)⁻¹ for ψ = w r (Huber), and JᵀW J is E[w] JᵀJ.
        """
        if (count := np.count_nonzero(self._weights)) <= rank:
            raise ValueError(
                f"rescale needs more residuals than unknowns, but {count} residuals determine {rank}. "
                "Divide the residuals by their standard deviations, and leave it out."
            )
        if not self._curvature > 0:
            raise ValueError(f"rescale needs residuals within the scale of the loss. {_WIDEN}")
        if self._curvature < _SHARP * (weight := self._weights.sum()):
            self.doubts.append(f"rescale is biased under a loss whose scale is within the noise. {_WIDEN}")
        pull = scipy.linalg.norm(self._weights * self._residuals, check_finite=False)
        return float(pull / self._curvature * math.sqrt(weight * count / (count - rank)))
