"""A finite-element energy for a race. Its own assembly stands for that of a user's package."""

import itertools
from typing import Any

import numpy as np

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from ...gallery.elements import ElementEnergy
from .callbacks import Callbacks


class Meshed(Callbacks):
    def __init__(self, energy: ElementEnergy) -> None:
        super().__init__()
        self._energy, self.x0, self.block_size = energy, energy.x0, energy.components

    def fun(self, u: Vector) -> float:
        return self._energy.fun(u)

    def jac(self, u: Vector) -> Vector:
        return self._energy.jac(u)

    def hess(self, u: Vector) -> Any:
        return self._energy.hess(u)

    def multigrid(self) -> Any:
        hints: dict[str, Any] = {"coordinates": self._energy.coordinates}
        return its.AMG(**hints)

    def rigid_motions(self) -> Vector | None:
        if self.block_size == 1:
            return None
        points = self._energy.coordinates - self._energy.coordinates.mean(axis=0)
        planes = list(itertools.combinations(range(self.block_size), 2))
        modes = np.zeros((*points.shape, self.block_size + len(planes)))
        modes[:, :, : self.block_size] = np.eye(self.block_size)
        for column, (i, j) in enumerate(planes, self.block_size):
            modes[:, i, column], modes[:, j, column] = -points[:, j], points[:, i]
        return np.linalg.qr(modes.reshape(points.size, -1))[0]
