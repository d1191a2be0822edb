"""Landmarks in the plane, and their sightings from poses.

From the pose (t, R), the landmark l is at p = Rᵀ(l − t). A sighting z measures p, or its bearing and range.
Its residual is W times the difference from z, where WᵀW is its information matrix.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector


@dataclass(frozen=True)
class Landmarks:
    """`pairs` has the rows of each sighting's pose and landmark, and `polar` marks bearings with ranges."""

    ids: list[int]
    start: Vector
    fixed: Any
    pairs: Any
    measured: Vector
    weights: Vector
    polar: Any

    def _seen(self, poses: Vector, places: Vector) -> tuple[Any, Any]:
        """Each p and Rᵀ, as complex numbers."""
        observers = poses[self.pairs[:, 0]]
        back = np.exp(-1j * observers[:, 2])
        return back * _complex(places[self.pairs[:, 1]] - observers[:, :2]), back

    def residuals(self, poses: Vector, places: Vector) -> Vector:
        seen, polar = self._seen(poses, places)[0], self.polar
        errors = np.column_stack([seen.real, seen.imag]) - self.measured
        errors[polar, 0] = np.angle(seen[polar] * np.exp(-1j * self.measured[polar, 0]))
        errors[polar, 1] = np.abs(seen[polar]) - self.measured[polar, 1]
        return np.einsum("nij,nj->ni", self.weights, errors).ravel()

    def derivatives(self, poses: Vector, places: Vector) -> Vector:
        """A row for each residual: by its pose's x, y and θ, and by its landmark's x and y."""
        (seen, back), polar = self._seen(poses, places), self.polar
        moves = np.column_stack([-back, -1j * back, -1j * seen, back, 1j * back])
        slopes = np.stack([moves.real, moves.imag], axis=1)
        # log p = log(range) + i bearing. A landmark on top of its pose has no bearing: any slope will do.
        apart = np.where(seen[polar] == 0, 1.0, seen[polar])[:, np.newaxis]
        of_log = moves[polar] / apart
        slopes[polar] = np.stack([of_log.imag, of_log.real * np.abs(apart)], axis=1)
        return (self.weights @ slopes).reshape(-1, 5)


def first_seen(poses: Vector, pairs: Any, measured: Vector, polar: Any, wanted: Any) -> tuple[Any, Vector]:
    """The rows of the wanted landmarks, and where their first sightings put them."""
    rows, first = np.unique(pairs[:, 1], return_index=True)
    first = first[wanted[rows]]
    observers, z = poses[pairs[first, 0]], measured[first]
    seen = np.where(polar[first], z[:, 1] * np.exp(1j * z[:, 0]), _complex(z))
    places = _complex(observers) + np.exp(1j * observers[:, 2]) * seen
    return pairs[first, 1], np.column_stack([places.real, places.imag])


def _complex(rows: Vector) -> Any:
    return rows[:, 0] + 1j * rows[:, 1]
