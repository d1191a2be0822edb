"""What every kind of source is reduced to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Vector
from .border import Split
from .inverses import Inverse

_SHARE = 0.01  # of the square by which a direction that moved all unknowns alike would move each


@dataclass
class Spread:
    """The covariance diag(scales) · inverse · diag(scales), where it exists. Held unknowns have no scale.

    The columns of `null` are directions that nothing resists. Each is as long as a standard deviation would
    be under the most curvature that rounding could hide. A quantity is undetermined if they would move it
    by more than its own deviation, which the errors in them never do. With inexact entries a gauge of many
    unknowns moves each by less than that, so a fair share of such a direction counts too.
    """

    inverse: Inverse
    scales: Vector
    null: Any  # dense or sparse
    unused: Any  # a mask of unknowns that are undetermined all by themselves
    rank: int
    floor: Vector  # the curvature that errors could hide, by which `null` is measured

    @classmethod
    def of_split(cls, split: Split, scales: Vector, held: Any, floor: Vector) -> "Spread":
        """An unknown that is not held, and yet has no scale, is one that nothing depends on."""
        unused, rank = (scales == 0) & ~held, int(np.count_nonzero(scales)) - split.nullity
        return cls(split.inverse, np.where(unused, 1.0, scales), split.null, unused, rank, floor)

    @classmethod
    def of_definite(cls, inverse: Inverse, held: Any) -> "Spread":
        size = held.size
        return cls(
            inverse, 1.0 * ~held, np.empty((size, 0)), np.zeros(size, bool), int((~held).sum()), np.ones(size)
        )

    @cached_property
    def _fair_share(self) -> Vector:
        return _SHARE / (self.scales.size * self.floor)

    @cached_property
    def diagonal(self) -> Vector:
        return self.inverse.diagonal()

    @cached_property
    def undetermined(self) -> Any:
        if not self.null.shape[1]:
            return self.unused
        moved = (self.null * self.null).sum(axis=1) > np.minimum(self.diagonal, self._fair_share)
        return self.unused | (moved & (self.scales > 0))

    @np.errstate(all="ignore")
    def variances(self, factor: float) -> Vector:
        scales = factor * self.scales
        return np.where(self.undetermined, np.inf, self.diagonal * scales * scales)

    @np.errstate(all="ignore")
    def blocks(self, indices: Any, factor: float) -> Vector:
        scales = factor * self.scales[indices]
        out = self.inverse.blocks(indices) * scales[:, :, np.newaxis] * scales[:, np.newaxis]
        if (loose := self.undetermined[indices]).any():
            free = self.scales[indices] > 0
            unknown = loose[:, :, np.newaxis] & free[:, np.newaxis]
            out[unknown | unknown.transpose(0, 2, 1)] = np.nan
            out[unknown & (indices[:, :, np.newaxis] == indices[:, np.newaxis])] = np.inf
        return out

    @np.errstate(all="ignore")
    def times(self, columns: Vector, factor: float) -> Vector:
        scales = self.scales[:, np.newaxis]
        images = self.inverse.times(scaled := scales * columns)
        out = factor * scales * images * factor
        if self.null.shape[1] or self.unused.any():
            own, fair = np.abs((scaled * images).sum(axis=0)), self._fair_share @ np.square(scaled)
            loose = np.square(self.null.T @ scaled).sum(axis=0) > np.minimum(own, fair)
            loose |= columns[self.unused].any(axis=0)
            out = np.where(self.undetermined[:, np.newaxis] & loose, np.inf * columns, out)
        return out

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        draws = self.scales[:, np.newaxis] * self.inverse.sample(generator, count)
        draws[self.undetermined] = np.nan
        return draws
