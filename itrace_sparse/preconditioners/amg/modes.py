"""Bases of the near null space on groups of nodes: aggregates, and whole bodies that float."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.sparse import Rows
from ...linalg.threads import Team, with_scratch
from . import node_kernels
from .blocks import Blocks
from .coarsening import transpose
from .floating import Floating

# What the cycle keeps of a free body's modes, beside the inverse of its mean diagonal entry.
_TRACE = 1e-4


def fit_modes(
    labels: Any, width: int, roots: Any, inverses: Any, modes: Any, noise: Any, team: Team
) -> tuple[Blocks, Any, Any]:
    """An orthonormal basis of the modes on each group of nodes, and the modes and noise in it."""
    (_, block, count), inside = modes.shape, labels >= 0
    places = np.append(0, np.cumsum(inside)).astype(np.uint32)
    pattern = Rows(places, labels[inside].astype(np.uint32), np.empty(0))
    values = np.empty((len(pattern.columns), count, block))
    coarse_modes, coarse_noise = np.zeros((width, count, count)), np.empty((width, count))
    starts, members, _ = transpose(pattern, width)
    room = (count + 1) * block * int(np.diff(starts).max(initial=0))
    team.run(
        with_scratch(node_kernels.fit_modes, room), width, starts, members, places, roots, inverses, modes,
        noise, values, coarse_modes, coarse_noise, work=count * modes.size,
    )  # fmt: skip
    return (
        Blocks(places, pattern.columns, values.ravel(), (0,) * block, (0,) * count),
        coarse_modes,
        coarse_noise,
    )


class FreeBodies:
    """Keeps the cycle from moving bodies that nothing holds, by treating their modes as stiff.

    A solver that found such a motion among its directions would follow rounding error along it. If another
    term of f does hold the bodies, the cycle is still definite, and each mode costs a few iterations.
    """

    def __init__(self, floating: Floating, modes: Any, noise: Any, team: Team) -> None:
        (nodes, block, count), parts = modes.shape, floating.pins.size
        labels = np.rint(floating.spread(np.arange(1.0, parts + 1))[::block]).astype(np.int32) - 1
        identities = np.tile(np.eye(block), (nodes, 1, 1))
        self._team, self._basis = (
            team,
            fit_modes(labels, parts, identities, identities, modes, noise, team)[0],
        )
        self._transposed = self._basis.transpose(parts, team)
        self._compliance = np.repeat(
            _TRACE * floating.sums(np.ones(nodes * block)) / floating.stiffness, count
        )

    def cycle(self, inner: Callable[[Vector, Vector], None], rhs: Vector, out: Vector) -> None:
        team, balanced = self._team, rhs.copy()
        loads, motions = np.empty_like(self._compliance), np.empty_like(self._compliance)
        self._transposed.multiply(team, rhs, loads)
        self._basis.multiply(team, -loads, balanced, add=True)
        inner(balanced, out)
        self._transposed.multiply(team, out, motions)
        self._basis.multiply(team, self._compliance * loads - motions, out, add=True)
