"""What the pinned unknowns add to an inverse, and which of their motions nothing resists.

Let each column of Z move the pins, while the other unknowns follow at least cost. Then H⁻¹ is the pinned
inverse plus Z (ZᵀH Z)⁻¹ Zᵀ. For a fit the small matrix comes from the singular values of J Z, so the soft
directions keep the digits that JᵀJ has lost. A dense problem has all its unknowns pinned.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Vector
from .inverses import Diagonal, Inverse, Widened
from .pinned import MOST_ENTRIES, too_soft

FEW_UNKNOWNS = 300  # up to which all are pinned
MARGIN = 10.0  # times its error, below which a curvature or a singular value counts as none
_FIRST_PINS, _GROWTH = 32, 4
_MIXTURES = 4  # random motions, which stand for all the pins that get no column
_REFINEMENTS = 3


class Curvature(ABC):
    """A semidefinite matrix H, which cannot be told from zero where it is below diag(floor)."""

    floor: Vector
    height: int  # of the arrays that a product makes

    @abstractmethod
    def times(self, columns: Vector) -> Vector: ...

    @abstractmethod
    def spectrum(self, columns: Vector) -> tuple[Vector, Vector]:
        """The roots of the eigenvalues of columnsᵀ H columns, and its eigenvectors."""


class Split(NamedTuple):
    inverse: Inverse  # a generalised one
    null: Vector  # columns, orthonormal in diag(floor): a basis, or random mixtures of one
    nullity: int


def split_densely(curvature: Curvature, absent: Any) -> Split:
    free = np.flatnonzero(~absent)
    motions = np.zeros((absent.size, free.size))
    motions[free, np.arange(free.size)] = curvature.floor[free] ** -0.5
    return _split(curvature, Diagonal(np.zeros(absent.size)), motions, free.size)


def split_at_pins(curvature: Curvature, pinned: Inverse, mask: Any) -> Split:
    """Thousands of pins are nearly all gauges, as of loose parts. Only the most resisted get a column."""
    pins, count = np.flatnonzero(mask), _FIRST_PINS
    if not pins.size:
        return Split(pinned, np.empty((mask.size, 0)), 0)
    mixtures = np.zeros((mask.size, _MIXTURES))
    if pins.size > count + _MIXTURES:
        mixtures[pins] = np.random.default_rng(0).standard_normal((pins.size, _MIXTURES))
        forces = np.square(curvature.times(_relaxed(curvature, pinned, mixtures))[pins]).sum(axis=1)
        pins = pins[np.argsort(-forces, kind="stable")]
    while True:  # count grows until it has all the pins
        count = pins.size if pins.size <= count + _MIXTURES else count
        if count > _FIRST_PINS + _MIXTURES and count * curvature.height > MOST_ENTRIES:
            raise too_soft(mask.size)
        motions = np.zeros((mask.size, count))
        motions[pins[:count], np.arange(count)] = 1.0
        if count == pins.size:
            return _split(curvature, pinned, _relaxed(curvature, pinned, motions), pins.size)
        motions = _relaxed(curvature, pinned, np.hstack([motions, mixtures]))
        split = _split(curvature, pinned, motions, pins.size)
        if pins.size - split.nullity == np.count_nonzero(curvature.spectrum(motions[:, :count])[0] > 1):
            return split  # the mixtures have met no resistance of their own
        count *= _GROWTH


def _relaxed(curvature: Curvature, pinned: Inverse, motions: Vector) -> Vector:
    """Motions that span the same at the pins, each leading few of them too, orthonormal in diag(floor)."""
    roots = np.sqrt(curvature.floor)[:, np.newaxis]
    for _ in range(_REFINEMENTS):
        motions = motions - pinned.times(curvature.times(motions))
        triangle = np.linalg.qr(roots * motions, mode="r")
        motions = scipy.linalg.solve_triangular(triangle, motions.T, trans="T").T
    return motions


def _split(curvature: Curvature, pinned: Inverse, motions: Vector, pins: int) -> Split:
    if not pins:
        return Split(pinned, motions, 0)
    roots, vectors = curvature.spectrum(motions)
    resisted = roots > 1
    inverse = Widened(pinned, motions @ (vectors[:, resisted] / roots[resisted]))
    return Split(inverse, motions @ vectors[:, ~resisted], pins - int(resisted.sum()))
