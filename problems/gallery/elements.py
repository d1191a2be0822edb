"""What the energies on linear finite elements share: geometry, the Hessian's pattern, and assembly."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from itrace_sparse.arrays import Vector, as_vector
from itrace_sparse.linalg.jit import Kernel

from .element_kernels import find_slots
from .mesh import Mesh, MeshPicture


class ElementEnergy(ABC):
    """∫ W(∇u) − f·u. The unknowns are u at the free nodes, whose `coordinates` they follow node by node.

    It has neither a metric nor a preconditioner, so the solver gets what a user's own code would give it.
    """

    def __init__(self, mesh: Mesh, force: Vector, kernel: Kernel, material: tuple[Any, ...]) -> None:
        """`force` is f, with a row for each free node. `material` ends the kernel's arguments."""
        self.mesh, self.coordinates = mesh, mesh.points[: mesh.free]
        self.components = force.shape[1]
        self.x0 = np.zeros(force.size)
        self._kernel, self._material = kernel, material
        self._slopes, self._weights = _geometry(mesh)
        corners = mesh.dimension + 1
        shares = np.bincount(mesh.elements.ravel(), np.repeat(self._weights / corners, corners))
        self.load = (shares[: mesh.free, np.newaxis] * force).ravel()
        graph = _neighbours(mesh)
        self._starts = graph.indptr.astype(np.int64)
        self._slots = np.empty((len(mesh.elements), corners, corners), np.int8)
        find_slots(mesh.elements, self._starts, graph.indices, self._slots)
        blocks = np.ones((graph.nnz, self.components, self.components), np.int8)
        pattern = scipy.sparse.bsr_array((blocks, graph.indices, graph.indptr), (force.size,) * 2).tocsr()
        self._columns, self._rows = pattern.indices, pattern.indptr

    @abstractmethod
    def picture(self, x: Vector) -> MeshPicture: ...

    def nodal(self, x: Vector) -> Vector:
        """u with a row for each node, fixed or free."""
        u = np.zeros((len(self.mesh.points), self.components))
        u.ravel()[: self.x0.size] = as_vector(x, self.x0.size, "x")
        return u

    def _assemble(self, x: Vector, order: int, size: int) -> Vector:
        out, axes = np.zeros(size), tuple(range(self.mesh.dimension))
        layout = (self.mesh.elements, self._slopes, self._weights, self._starts, self._slots)
        self._kernel(axes, *layout, self.nodal(x).ravel(), order, out, *self._material)
        return out

    def fun(self, x: Vector) -> float:
        return float(self._assemble(x, 0, self._weights.size).sum() - (self.load * x).sum())

    def jac(self, x: Vector) -> Vector:
        return self._assemble(x, 1, self.components * len(self.mesh.points))[: self.x0.size] - self.load

    def hess(self, x: Vector) -> Any:
        """Always of one pattern, with sorted indices. The caller may change the matrix."""
        entries = self._assemble(x, 2, self._columns.size)
        return scipy.sparse.csr_array((entries, self._columns.copy(), self._rows.copy()), (self.x0.size,) * 2)


def _geometry(mesh: Mesh) -> tuple[Vector, Vector]:
    """The gradients of each element's shape functions, and its volume."""
    edges = mesh.points[mesh.elements[:, 1:]] - mesh.points[mesh.elements[:, :1]]
    slopes = np.empty((*mesh.elements.shape, mesh.dimension))
    for a in range(mesh.dimension):
        if mesh.dimension == 2:
            slopes[:, a + 1] = edges[:, 1 - a, ::-1] * ((-1, 1) if a else (1, -1))
        else:
            slopes[:, a + 1] = np.cross(edges[:, (a + 1) % 3], edges[:, (a + 2) % 3])
    slopes[:, 0] = -slopes[:, 1:].sum(axis=1)
    determinants = np.einsum("ei,ei->e", edges[:, 0], slopes[:, 1])
    slopes /= determinants[:, np.newaxis, np.newaxis]
    return slopes, np.abs(determinants) / math.factorial(mesh.dimension)


def _neighbours(mesh: Mesh) -> Any:
    """The pattern of the free nodes that share an element."""
    nodes = mesh.elements.ravel()
    starts = np.arange(0, nodes.size + 1, mesh.dimension + 1, dtype=np.int32)
    incidence = scipy.sparse.csr_array((np.ones(nodes.size, bool), nodes, starts))[:, : mesh.free]
    return (incidence.T.tocsr() @ incidence).sorted_indices()
