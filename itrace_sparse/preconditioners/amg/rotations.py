"""The nodes' coordinates, and so the rotations, recovered from a stiffness matrix alone.

If X holds the coordinates, then W X costs no energy for any skew W. Summed over a basis of those, the
energy is Xᵀ K′ X, where K′ has the blocks tr(Kᵢⱼ) I − Kᵢⱼᵀ. The traces alone form a Laplacian, which
measures the gradient of X. So the lowest eigenvector of K′ against it is, near every point, a multiple of
the coordinates plus a constant. Aggregates need no more than that.
"""

from typing import Any

import numpy as np
import scipy.linalg

from ...arrays import Vector
from ...linalg.jit import irregular, jit
from ...linalg.sparse import Rows
from ...linalg.threads import Team
from .blocks import Blocks
from .scalar import ScalarCycle

_LEAST_STEPS, _MOST_STEPS = 8, 20
# Lanczos stops when the rough remainder has about this share of the eigenvector's energy.
_REMAINDER = 0.01
_NEGLIGIBLE = 1e-4
# Above this quotient no motion is much cheaper than its gradient, and translations serve as well.
_STIFF = 0.1


def recover_coordinates(matrix: Blocks, team: Team) -> Any:
    """Coordinates that are right locally, or None if rotations would not help."""
    nodes, block, entries = matrix.nodes, len(matrix.height), len(matrix.values)
    if block not in (2, 3):
        return None
    traces, diagonal = np.empty(len(matrix.columns)), np.empty(nodes)
    turned = matrix._replace(values=np.empty(entries, np.float32))
    scale = 1 / (np.abs(matrix.values[:: entries // 1000 * block**2 + block**2]).max() or 1.0)
    team.run(_turn, nodes, *matrix[:4], scale, turned.values, traces, diagonal, work=entries)
    if not (np.isfinite(diagonal).all() and 0 < diagonal.min() <= diagonal.max() < 1e35):
        return None
    laplacian = ScalarCycle(Rows(matrix.starts, matrix.columns, traces), team)
    pins = np.empty(0, np.uint32) if laplacian.floating is None else laplacian.floating.pins

    def precondition(residual: Any) -> Any:
        parts, solved = np.ascontiguousarray(residual.T), np.empty((block, nodes))
        for part, out in zip(parts, solved, strict=True):
            laplacian.cycle(part, out)
        return np.ascontiguousarray(solved.T)

    # A load in a direction that no mesh is aligned with.
    residual = np.outer(np.minimum(diagonal, np.median(diagonal)), [1.0, 0.7, 0.4][:block])
    previous, alphas = np.zeros_like(residual), []
    basis: list[Any] = []
    betas: list[float] = []
    direction = precondition(residual)
    beta = np.sqrt(np.einsum("ij,ij->", residual, direction))
    quotient, weights = np.inf, np.empty(0)
    # A free body's rotations are null vectors, which the cycle must tell from all the others.
    most_steps = 3 * _MOST_STEPS if pins.size else _MOST_STEPS
    while len(basis) < most_steps and 0 < beta < np.inf:
        team.check_clock()
        direction /= beta
        residual /= beta
        basis.append(direction.astype(np.float32))
        previous *= -beta
        turned.multiply(team, direction.ravel(), previous.ravel(), add=True)
        previous[pins] += diagonal[pins, np.newaxis] * direction[pins]  # as the Laplacian's cycle does
        alphas.append(np.einsum("ij,ij->", previous, direction))
        previous -= alphas[-1] * residual
        previous, residual = residual, previous
        direction = precondition(residual)
        beta = np.sqrt(np.abs(np.einsum("ij,ij->", residual, direction)))
        if not np.isfinite(beta):
            quotient = np.inf
            break
        values, vectors = scipy.linalg.eigh_tridiagonal(np.array(alphas), np.array(betas))
        quotient, weights = values[0], vectors[:, 0]
        betas.append(beta)
        energy = _NEGLIGIBLE**2 if pins.size else max(abs(quotient), _NEGLIGIBLE)
        if len(basis) >= _LEAST_STEPS and (beta * weights[-1]) ** 2 < _REMAINDER * energy:
            break
    if not quotient < _STIFF:
        return None
    coordinates = np.zeros((nodes, block))
    for weight, vector in zip(weights, basis, strict=True):
        coordinates += weight * vector
    return coordinates


@jit
@irregular
def _turn(
    start: int, stop: int, starts: Any, columns: Any, values: Vector, side: Any, scale: float, turned: Any,
    traces: Vector, diagonal: Vector,
) -> None:  # fmt: skip
    block = len(side)
    for i in range(start, stop):
        for k in range(np.int64(starts[i]), np.int64(starts[i + 1])):
            first, trace = k * block * block, 0.0
            for p in range(block):
                trace += scale * values[np.uint64(first + p * block + p)]
            for p in range(block):
                for q in range(block):
                    entry = scale * values[np.uint64(first + q * block + p)]
                    turned[np.uint64(first + p * block + q)] = (trace if p == q else 0.0) - entry
            traces[k] = trace
            if columns[k] == i:
                diagonal[i] = trace
