"""A beam of square section, clamped at x = 0 and bent by its own weight. In 2-D it is in plane strain."""

import numpy as np

from itrace_sparse.arrays import Vector

from .element_kernels import elasticity
from .elements import ElementEnergy
from .mesh import MeshPicture, box

LENGTH, DEPTH = 100.0, 20.0


class Cantilever(ElementEnergy):
    """Linear or compressible neo-Hookean, with a Young's modulus of 1 and `cells` along its length.

    The weight acts down the last axis. By Euler and Bernoulli's theory it lowers the tip by `sag` lengths.
    """

    def __init__(
        self, cells: int, dimension: int = 2, *, poisson: float = 0.3, finite: bool = False, sag: float = 0.1
    ) -> None:
        across = [max(round(cells * DEPTH / LENGTH), 1)] * (dimension - 1)
        mesh = box([cells, *across], [LENGTH, DEPTH, DEPTH][:dimension], lambda at: at[:, 0] == 0)
        modulus = 1 / (1 - poisson**2) if dimension == 2 else 1.0  # in bending
        force = np.zeros((mesh.free, dimension))
        force[:, -1] = -sag * modulus * DEPTH**2 / (1.5 * LENGTH**3)
        shear = 0.5 / (1 + poisson)
        super().__init__(mesh, force, elasticity, (shear, 2 * shear * poisson / (1 - 2 * poisson), finite))

    def picture(self, x: Vector) -> MeshPicture:
        u = self.nodal(x)
        return MeshPicture(self.mesh, self.mesh.points + u, np.linalg.norm(u, axis=1))


def neo_hookean(cells: int, dimension: int = 2) -> Cantilever:
    return Cantilever(cells, dimension, finite=True, sag=0.75)
