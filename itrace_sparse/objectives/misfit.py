"""The cost of a vector of residuals under its losses, and the weights W of the model JᵀW J."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Vector, real_array
from .losses import KINDS, Loss, rows_of

# Of Cauchy's weight. A bounded loss would let go of a variable that only outliers hold, and it would fly off.
_LEAST_HOLD = 1e-4
_FILL = 1e6  # times the usual residual


class Bend(NamedTuple):
    """Blocks whose weight along their own residual differs from that across it."""

    rows: Any  # (blocks, size)
    units: Vector  # the residuals, of norm one
    change: Vector


class RowWeights(NamedTuple):
    diagonal: Vector  # which stands for all of W in a preconditioner
    bends: list[Bend]

    def times(self, image: Vector) -> Vector:
        product = self.diagonal * image
        for rows, units, change in self.bends:
            product[rows] += (change * np.einsum("kb,kb->k", units, image[rows]))[:, np.newaxis] * units
        return product


@dataclass
class Misfit:
    cost: float
    slopes: Vector  # its derivatives by the residuals


@dataclass
class RobustMisfit(Misfit):
    """The residuals of a block share their entries in these arrays."""

    residuals: Vector
    squares: Vector  # z, and zero for plain rows
    influence: Vector  # ρ′, which is also the curvature across a block's residual
    radial: Vector  # ρ′ + 2zρ″, the curvature along it
    blocks: list[Any]  # the rows of those with several residuals

    def exact_weights(self) -> RowWeights:
        return self._weights(self.radial, self.influence)

    def total_curvature(self) -> float:
        """The trace of the exact weights."""
        weights = self.exact_weights()
        return float(weights.diagonal.sum() + sum(bend.change.sum() for bend in weights.bends))

    @np.errstate(all="ignore")
    def weights(self, caution: float) -> RowWeights:
        """Positive ones: with a `caution` of one, those of plain reweighting, and with zero, Newton's."""
        least = np.maximum(self.radial, 0.0)
        hold = _LEAST_HOLD * (self.influence * (1 + self.squares)).clip(0.0, 1.0).max(initial=0.0)
        floor = np.maximum((hold or _LEAST_HOLD) / (1 + self.squares), 1e-300)
        along = least + caution * np.maximum(self.influence - least, 0.0)
        return self._weights(np.maximum(along, floor), np.maximum(self.influence, floor))

    def muffling(self) -> Vector | None:
        """Factors for the rows of fill values, whose rounding would pass for noise in all differences."""
        sizes = np.sqrt(self.squares)
        if sizes.max(initial=0.0) <= _FILL:
            return None
        largest = _FILL * max(float(np.median(sizes)), 1.0)
        return np.exp2(np.ceil(np.log2(largest / np.maximum(sizes, largest))))  # powers of two are exact

    def _weights(self, along: Vector, across: Vector) -> RowWeights:
        diagonal, bends = along.copy() if self.blocks else along, []
        for rows in self.blocks:
            diagonal[rows] = across[rows]
            first = rows[:, 0]
            bent = rows[(along[first] != across[first]) & (self.squares[first] > 0)]
            units = self.residuals[bent]
            units /= np.sqrt(np.einsum("kb,kb->k", units, units))[:, np.newaxis]
            bends.append(Bend(bent, units, along[bent[:, 0]] - across[bent[:, 0]]))
        return RowWeights(diagonal, [bend for bend in bends if bend.change.size])


class Cost:
    """½ Σ scale² ρ(‖block‖² / scale²)."""

    def __init__(self, losses: Sequence[Loss]) -> None:
        self.losses = losses
        self._rows: list[Any] | None = None  # known once there are residuals
        self._blocks: list[Any] = []

    def rows(self, size: int) -> list[Any]:
        if self._rows is None:
            self._rows = rows_of(self.losses, size)
            pairs = zip(self.losses, self._rows, strict=True)
            self._blocks = [
                np.arange(size)[rows].reshape(-1, own.block) for own, rows in pairs if own.block > 1
            ]
        return self._rows

    @np.errstate(all="ignore")  # a cost that overflows is a rejected step
    def __call__(self, residuals: Vector, stand_in: Callable[[Vector], Any] | None = None) -> Misfit:
        """`stand_in` takes the place of ρ in the graduated losses."""
        if not self.losses:
            return Misfit(0.5 * float(np.square(residuals).sum()), residuals)
        size, cost, plain = residuals.size, 0.0, np.ones(residuals.size, bool)
        squares, influence, radial = np.zeros(size), np.ones(size), np.ones(size)
        for loss, rows in zip(self.losses, self.rows(size), strict=True):
            scaled = (residuals[rows] / loss.scale).reshape(-1, loss.block)
            z = np.einsum("kb,kb->k", scaled, scaled)
            if not np.isfinite(z).all():  # a bounded loss would hide it
                return Misfit(np.inf, residuals)
            rho, slope, bend = stand_in(z) if stand_in and loss.graduated else _evaluate(loss.kind, z)
            cost, plain[rows] = cost + loss.scale * loss.scale * float(rho.sum()), False
            for whole, own in ((squares, z), (influence, slope), (radial, slope + 2 * z * bend)):
                whole[rows] = own if loss.block == 1 else np.repeat(own, loss.block)
        cost = 0.5 * (cost + float(np.square(residuals[plain]).sum()))
        return RobustMisfit(cost, influence * residuals, residuals, squares, influence, radial, self._blocks)


def _evaluate(kind: str | Callable[[Vector], Any], z: Vector) -> Any:
    if isinstance(kind, str) or not z.size:
        return KINDS[kind if isinstance(kind, str) else "linear"](z)
    rho = real_array(kind(z.copy()), "The output of loss")
    if rho.shape != (3, z.size):
        raise ValueError(f"loss must return ρ, ρ′ and ρ″ with shape {(3, z.size)}, not {rho.shape}.")
    return rho
