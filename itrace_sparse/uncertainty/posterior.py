"""The Laplace posterior R⁻¹ − V diag(λ / (1 + λ)) Vᵀ, for eigenpairs of the data against the prior."""

from typing import Any

import numpy as np

from ..arrays import Vector
from .inverses import Inverse, outer_blocks
from .lanczos import LowRank
from .priors import Prior


class Posterior(Inverse):
    def __init__(self, prior: Prior, low_rank: LowRank) -> None:
        self.size, self._prior, self._variances = prior.size, prior, low_rank.variances
        self._values, self._rows = low_rank.eigenvalues, low_rank.eigenvectors

    def diagonal(self) -> Vector:
        return self._variances

    def blocks(self, indices: Any) -> Vector:
        gained = outer_blocks(self._rows.T, indices, self._values / (1 + self._values))
        return self._prior.blocks(indices) - gained

    def _along(self, weights: Vector, columns: Vector) -> Vector:
        shares = self._rows @ columns
        shares = self._prior.space.total(shares.ravel()).reshape(shares.shape)
        return self._rows.T @ (weights[:, np.newaxis] * shares)

    def times(self, columns: Vector) -> Vector:
        return self._prior.times(columns) - self._along(self._values / (1 + self._values), columns)

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        draws, images = self._prior.sample(generator, count), np.empty((count, self.size))
        for draw, image in zip(draws.T, images, strict=True):
            image[:] = self._prior.apply(np.array(draw))
        return draws - self._along(1 - (1 + self._values) ** -0.5, images.T)
