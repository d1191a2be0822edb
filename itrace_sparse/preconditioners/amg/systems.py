"""Smoothed aggregation for several unknowns a node, or several modes.

Each level is first scaled to have identity blocks on its diagonal. That makes strength, smoothing and
single precision independent of units and of jumps in the material.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.sparse import Rows
from ...linalg.threads import Team, with_scratch
from . import block_kernels, node_kernels
from .aggregation import aggregate
from .block_smoother import BlockSmoother
from .blocks import Blocks, product
from .coarsening import MOST_FILL, Fill, Survey
from .coarsest import CANCELLED, definite_inverse
from .floating import Floating
from .modes import FreeBodies, fit_modes
from .nodes import rigid_body_modes, translations
from .rotations import recover_coordinates

_COARSEST = 100
_STRENGTH, _COARSE_STRENGTH, _LEAST_STRENGTH = 0.18, 0.3, 0.03
# A node whose couplings sum to less is solved by the smoother alone.
_LEAST_COUPLING = 0.5
# An unknown whose diagonal outweighs its row by this much is a boundary condition.
_HELD = 100.0
_SINGLE_PRECISION_RANGE = 1e5
# A sweep that amplifies by this much shows a matrix far from definite.
_GROWTH = 100.0


@dataclass(slots=True)
class _Level:
    scaling: Blocks
    unscaling: Blocks  # its transpose
    smoother: BlockSmoother
    vectors: list[Vector]
    restriction: Blocks | None = None
    prolongation: Blocks | None = None
    coarse: tuple[Vector, ...] = ()


class SystemCycle:
    """`cycle_work` counts entries of a CSR product that would take as long."""

    def __init__(self, rows: Rows, block: int, modes: Any, team: Team) -> None:
        self._team, self.cycle_work = team, 0.0
        self._levels: list[_Level] = []
        self._coarsest: Rows | None = None
        order = _ordering(rows, block)
        matrix, survey = Blocks.gather(rows, block, order, team), Survey.of(rows, team)
        if modes is None:
            coordinates = recover_coordinates(matrix, team)
            modes = translations(rows.size, block) if coordinates is None else rigid_body_modes(coordinates)
            modes = modes.reshape(order.size, block, -1)
        else:
            modes = (modes / np.maximum(np.abs(modes).max(axis=0), 1e-300)).reshape(order.size, block, -1)[
                order
            ]
        sizes = np.abs(survey.diagonal)
        free = sizes < _HELD * survey.spread
        modes[~free.reshape(-1, block)[order]] = 0
        narrow_range = sizes[free].max(initial=0) < _SINGLE_PRECISION_RANGE * sizes[free].min(initial=np.inf)
        self._dtype = np.float32 if narrow_range else np.float64
        sizes = np.maximum(sizes, survey.spread)
        sizes[sizes == 0] = sizes.max() or 1.0
        noise = sizes.reshape(-1, block)[order]
        self._free_bodies, self._most_entries = None, MOST_FILL * len(matrix.values)
        if (floating := Floating.find(rows, team)) is not None:
            self._free_bodies = FreeBodies(floating, modes[np.argsort(order)], noise, team)
            self.cycle_work += 2 * modes.size
        while (coarse := self._add_level(matrix, order, modes, noise)) is not None:
            matrix, modes, noise = coarse
            order = np.arange(matrix.nodes, dtype=np.uint32)
            if matrix.size <= _COARSEST:
                self._coarsest = _invert(matrix, noise.ravel())
                self.cycle_work += matrix.size**2
                break

    def _add_level(
        self, matrix: Blocks, order: Any, modes: Any, noise: Any
    ) -> tuple[Blocks, Any, Any] | None:
        """Normalise `matrix` in place. Returns the next matrix, modes and noise, unless coarsening stalls."""
        team, nodes, side = self._team, matrix.nodes, matrix.height
        roots, inverses, norms = self._normalise(matrix, noise, dominate=False)
        smoother = BlockSmoother(matrix, norms, self._dtype, team)
        vectors = [_probe(matrix.size), np.empty(matrix.size), np.empty(matrix.size)]
        smoother.sweep_forward(*vectors)
        if not np.abs(vectors[1]).max() < _GROWTH:
            more_roots, more_inverses, norms = self._normalise(matrix, np.ones_like(noise), dominate=True)
            roots, inverses = roots @ more_roots, more_inverses @ inverses
            smoother = BlockSmoother(matrix, norms, self._dtype, team)
        scaling = Blocks(
            np.arange(nodes + 1, dtype=np.uint32), order, inverses.transpose(0, 2, 1).ravel(), side, side
        )
        level = _Level(scaling, scaling.transpose(nodes, team), smoother, vectors)
        self._levels.append(level)
        self.cycle_work += 0.75 * len(matrix.values) + 3 * len(scaling.values)

        team.check_clock()
        count, sizes, largest = modes.shape[2], np.empty(nodes), np.empty(nodes)
        team.run(node_kernels.measure_modes, nodes, roots, modes, sizes, work=modes.size)
        graph = matrix.starts, matrix.columns, norms
        team.run(
            node_kernels.strongest_links, nodes, *graph, sizes, _LEAST_COUPLING, largest, work=norms.size
        )
        for strength in (_STRENGTH if len(self._levels) == 1 else _COARSE_STRENGTH, _LEAST_STRENGTH):
            labels, width = aggregate(*graph, 1.0, sizes, strength * largest)
            if width * count < 0.5 * matrix.size:
                break
        if not 0 < width <= nodes // 2:
            return None
        tentative, coarse_modes, coarse_noise = fit_modes(labels, width, roots, inverses, modes, noise, team)
        try:
            prolongation = self._smooth(matrix, tentative, labels, width)
            restriction = prolongation.transpose(width, team)
            coarse = product(
                team, restriction, (matrix, nodes), (prolongation, width), most=self._most_entries
            )
        except Fill.Overflow:  # without smoothing, the next level has no more blocks than this one
            prolongation, restriction = tentative, tentative.transpose(width, team)
            coarse = product(team, restriction, (matrix, nodes), (prolongation, width))
        level.restriction, level.prolongation = (m.astype(self._dtype) for m in (restriction, prolongation))
        level.coarse = np.empty(coarse.size), np.empty(coarse.size)
        self.cycle_work += 0.9 * len(prolongation.values)
        return coarse, coarse_modes, coarse_noise

    def _normalise(self, matrix: Blocks, noise: Any, dominate: bool) -> tuple[Any, Any, Any]:
        self._team.check_clock()
        nodes, block, work = matrix.nodes, len(matrix.height), len(matrix.values)
        roots, inverses = np.zeros((nodes, block, block)), np.zeros((nodes, block, block))
        self._team.run(
            node_kernels.factor_diagonal, nodes, *matrix[:2], matrix.values.reshape(-1, block, block), noise,
            CANCELLED, dominate, roots, inverses, work=work,
        )  # fmt: skip
        norms, by_columns = np.empty(len(matrix.columns)), inverses.transpose(0, 2, 1).ravel()
        normalise = with_scratch(block_kernels.normalise, block * block)
        self._team.run(normalise, nodes, *matrix[:4], by_columns, inverses.ravel(), norms, work=work)
        return roots, inverses, norms

    def _smooth(self, matrix: Blocks, tentative: Blocks, labels: Any, width: int) -> Blocks:
        """One Jacobi step, of the length that most lowers the energy of a rough coarse vector."""
        team, rough, slope = self._team, np.empty(matrix.size), np.empty(matrix.size)
        tentative.astype(self._dtype).multiply(team, _probe(width * len(tentative.width)), rough)
        matrix.multiply(team, rough, slope)
        matrix.multiply(team, slope, rough)
        square, bending = np.square(slope).sum(), (slope * rough).sum()
        damping = square / bending if bending > square else 1.0
        smoothed = product(team, matrix, (tentative, width))
        team.run(
            block_kernels.smooth, matrix.nodes, *smoothed[:3], labels, tentative.starts, tentative.values,
            tentative.area, damping, work=len(smoothed.values),
        )  # fmt: skip
        return smoothed

    def cycle(self, rhs: Vector, out: Vector) -> None:
        rhs = np.ascontiguousarray(rhs, np.float64)
        if self._free_bodies is None:
            self._descend(rhs, out)
        else:
            self._free_bodies.cycle(self._descend, rhs, out)

    def _descend(self, rhs: Vector, out: Vector, depth: int = 0) -> None:
        team = self._team
        if depth == len(self._levels):
            assert self._coarsest is not None
            self._coarsest.multiply(team, rhs, out)
            return
        level = self._levels[depth]
        scaled, x, work = level.vectors
        level.scaling.multiply(team, rhs, scaled)
        level.smoother.sweep_forward(scaled, x, work)
        if level.restriction is not None and level.prolongation is not None:
            coarse_rhs, coarse_x = level.coarse
            level.restriction.multiply(team, work, coarse_rhs)
            self._descend(coarse_rhs, coarse_x, depth + 1)
            level.prolongation.multiply(team, coarse_x, x, add=True)
        level.smoother.sweep_backward(scaled, x, work)
        level.unscaling.multiply(team, work, out)


def _probe(size: int) -> Vector:
    """A fixed vector with no pattern, in (−1, 1)."""
    hashed = np.arange(size, dtype=np.uint32)
    for _ in range(2):
        hashed = (hashed ^ hashed >> 15) * np.uint32(2654435761) + np.uint32(2**30)
    return hashed / 2.0**31 - 1


def _ordering(rows: Rows, block: int) -> Any:
    """The nodes as they are, unless a mesher has left neighbours far apart."""
    order = np.arange(rows.size // block, dtype=np.uint32)
    sample = np.arange(0, len(rows.columns), len(rows.columns) // 1000 + 1, dtype=np.uint32)
    distances = np.abs(np.searchsorted(rows.starts, sample, side="right") - 1 - rows.columns[sample])
    if distances.sum() > 0.03 * rows.size * sample.size:
        node_kernels.order_by_breadth(*rows[:2], (0,) * block, order, np.zeros(order.size, np.bool_))
    return order


def _invert(matrix: Blocks, noise: Vector) -> Rows:
    dense = matrix.dense()
    # A null vector that has shrunk to one unknown must not be divided by its rounding error.
    diagonal = dense.diagonal()
    dense += np.diag(np.where(np.abs(diagonal) <= CANCELLED * noise, noise, 0))
    return definite_inverse(dense, noise, trusted=True)
