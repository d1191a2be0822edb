"""Scalar energies on an unstructured mesh of the unit square or cube, with u = 0 on the boundary."""

from collections.abc import Callable

import numpy as np

from itrace_sparse.arrays import Vector

from .element_kernels import diffusion
from .elements import ElementEnergy
from .mesh import MeshPicture, box

Field = Callable[[Vector], Vector]  # of points in rows


def _uniform(points: Vector) -> Vector:
    """This source makes the flux about 1 at the boundary, and so the slope too, whatever p."""
    return np.full(len(points), 4.0)


class Diffusion(ElementEnergy):
    """∫ k (ε² + ∇uᵀA∇u)^(p/2) / p − fu: k is the `conductivity`, A the `tensor` and ε the `smoothing`."""

    def __init__(
        self, side: int, dimension: int = 2, *, power: float = 2.0, smoothing: float = 0.0,
        tensor: Vector | None = None, conductivity: Field | None = None, source: Field = _uniform,
    ) -> None:  # fmt: skip
        mesh = box([side + 1] * dimension, [1.0] * dimension, lambda at: (at % (side + 1) == 0).any(axis=1))
        material = (np.eye(dimension) if tensor is None else tensor, float(power), float(smoothing))
        super().__init__(mesh, source(mesh.points[: mesh.free])[:, np.newaxis], diffusion, material)
        if conductivity is not None:
            self._weights *= conductivity(mesh.centres())
        if power > 2:  # the Hessian vanishes at zero
            self.x0 = 0.25 * np.sin(np.pi * self.coordinates).prod(axis=1)

    def picture(self, x: Vector) -> MeshPicture:
        return MeshPicture(self.mesh, self.mesh.points, self.nodal(x)[:, 0])


def anisotropic(side: int) -> Diffusion:
    """It conducts a thousand times better along a direction at 30° to the x axis than across it."""
    along = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    return Diffusion(side, tensor=1e-3 * np.eye(2) + (1 - 1e-3) * np.outer(along, along))


def jumps(side: int) -> Diffusion:
    """Forty discs, which the mesh does not follow, conduct a million times better than the rest."""

    def conductivity(points: Vector) -> Vector:
        inside = np.zeros(len(points), bool)
        for x, y in np.random.default_rng(0).random((40, 2)):
            inside |= np.square(points[:, 0] - x) + np.square(points[:, 1] - y) < 0.05**2
        return np.where(inside, 1e6, 1.0)

    # Under a source of one sign, u is so large in the discs that its rounding hides a millionth of the load.
    return Diffusion(side, conductivity=conductivity, source=lambda at: 40 * np.sin(4 * np.pi * at).prod(1))
