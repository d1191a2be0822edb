"""The prior's variances outside a growing set of vectors that are orthonormal in its precision."""

import math

import numpy as np

from ..arrays import Vector
from .priors import Prior
from .stack import Stack

_SAMPLES, _SMOOTH_DIRECTIONS = 100, 200


class _Exact:
    def __init__(self, prior: Prior) -> None:
        self._variances = prior.diagonal()

    def remove(self, vector: Vector, image: Vector) -> None:
        self._variances -= np.square(vector)

    def sharpen(self, stack: Stack, room: int) -> None:
        return

    def variances(self) -> Vector:
        return np.maximum(self._variances, 0.0)

    def errors(self) -> Vector:
        return np.zeros(self._variances.size)


class _Sampled:
    """The vectors are taken out of the samples, so that only what is left of a variance is estimated."""

    def __init__(self, prior: Prior, generator: np.random.Generator) -> None:
        self._prior, self._generator, self._known = prior, generator, prior.space.zeros()
        self._samples = np.ascontiguousarray(prior.sample(generator, _SAMPLES).T)

    def remove(self, vector: Vector, image: Vector) -> None:
        for sample, share in zip(
            self._samples, self._prior.space.project([self._samples], image), strict=True
        ):
            sample -= share * vector

    def sharpen(self, stack: Stack, room: int) -> None:
        """Most of a smooth prior's variance is in few directions. Each takes a solve to count exactly."""
        for _ in range(min(_SMOOTH_DIRECTIONS, room // 2)):
            vector = self._prior.solve(self._generator.standard_normal(self._prior.size))
            length, image, _shares = stack.orthogonalise(vector)
            stack.push(vector := vector / length)
            self.remove(vector, image / length)
            self._known += np.square(vector)

    def _estimated(self) -> Vector:
        return np.einsum("ki,ki->i", self._samples, self._samples) / _SAMPLES

    def variances(self) -> Vector:
        return self._known + self._estimated()

    def errors(self) -> Vector:
        return math.sqrt(2 / _SAMPLES) * self._estimated()


def remainder_of(prior: Prior, generator: np.random.Generator) -> _Exact | _Sampled:
    return _Exact(prior) if prior.has_diagonal else _Sampled(prior, generator)
