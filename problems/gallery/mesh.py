"""Unstructured meshes of a box, in triangles or tetrahedra, that are the same in every run."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector

# In cells, by dimension. Much more would flatten some elements.
_JITTER = {2: 0.2, 3: 0.1}
_PATCH = {2: 16, 3: 6}  # nodes along a patch, within which the numbering is random


@dataclass(frozen=True)
class Mesh:
    """The first `free` points carry unknowns. At the others the solution is zero."""

    points: Vector
    elements: Any  # a row of node numbers for each
    free: int

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    def centres(self) -> Vector:
        return self.points[self.elements].mean(axis=1)


@dataclass(frozen=True)
class MeshPicture:
    """A value at each node of a mesh, which may be deformed."""

    mesh: Mesh
    points: Vector
    values: Vector


def box(cells: Sequence[int], lengths: Sequence[float], is_fixed: Callable[[Any], Any]) -> Mesh:
    """Cubes with jittered corners, each split in its own way. `is_fixed` gets rows of lattice indices."""
    dimension, shape, random = len(cells), np.add(cells, 1), np.random.default_rng(0)
    lattice = np.indices(tuple(shape)).reshape(dimension, -1).T
    jitter = random.uniform(-1, 1, lattice.shape) * _JITTER[dimension]
    points = (lattice + jitter * ((lattice > 0) & (lattice < cells))) / cells * lengths
    ranks, fixed = random.permutation(len(points)), is_fixed(lattice)
    # Like a mesh generator's numbering, this one is local but has no bands.
    order = np.lexsort((ranks, *(lattice // _PATCH[dimension]).T[::-1], fixed))
    numbers = np.argsort(order).astype(np.int32)
    nodes = np.arange(len(points), dtype=np.int32).reshape(shape)
    corners = [
        nodes[tuple(slice(first, first + count) for first, count in zip(corner, cells, strict=True))].ravel()
        for corner in itertools.product((0, 1), repeat=dimension)
    ]
    elements = numbers[_split(np.stack(corners, axis=1), ranks)]
    elements = elements[np.argsort(elements.min(axis=1), kind="stable")]
    return Mesh(points[order], elements, int((~fixed).sum()))


def _split(cubes: Any, ranks: Any) -> Any:
    """Simplices that join each cube's corner of lowest rank to the far faces, which are split likewise.

    Two cubes thus agree on their common face. The bits of a column's number are its corner's position.
    """
    count = cubes.shape[1]
    if count == 2:
        return cubes
    corners = np.arange(count, dtype=np.int8)
    turned = np.take_along_axis(cubes, ranks[cubes].argmin(axis=1)[:, np.newaxis] ^ corners, axis=1)
    faces = [_split(turned[:, (corners >> axis) & 1 == 1], ranks) for axis in range(count.bit_length() - 1)]
    bases = np.concatenate(faces)
    return np.column_stack([np.tile(turned[:, 0], len(bases) // len(cubes)), bases])
