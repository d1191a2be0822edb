"""R^(−1/2) times a vector, for a positive definite R known only by its products and solves.

The extended Krylov space (Druskin and Knizhnerman), of powers of R and of R⁻¹, needs about the fourth root
of the condition number in steps, where either alone needs the square root.
"""

import numpy as np

from ..arrays import Vector
from ..linalg.operators import Product
from ..linalg.space import VectorSpace
from .stack import Stack

_TOLERANCE = 1e-3
_MOST_VECTORS = 400
_LOOK_AGAIN = 1.25  # times as many vectors
_EXHAUSTED = 1e-10


def inverse_root(space: VectorSpace, apply: Product, solve: Product, vector: Vector) -> tuple[Vector, bool]:
    """R^(−1/2) vector, and whether that has converged."""
    stack, most = Stack(space, lambda u: u), min(_MOST_VECTORS, space.dimension)
    small, weights, looked, converged = np.zeros((most, most)), np.zeros(0), 2, False
    length = space.norm(vector)
    sources = [vector.copy(), vector]  # the next new direction by a product, and the vector to solve with
    while not converged and stack.count < most:
        count = stack.count
        new = solve(sources[1]) if count % 2 else sources[0]
        before, left = space.norm(new), stack.orthogonalise(new)[0]
        converged = not left > _EXHAUSTED * before
        if not converged:
            stack.push(new := new / left)
            small[count, : count + 1] = space.project([stack.rows], image := apply(new))
            sources[count % 2] = new if count % 2 else image
            converged = stack.count == space.dimension
        if converged or stack.count in (most, looked):
            values, vectors = np.linalg.eigh(small[: stack.count, : stack.count])
            earlier, weights = weights, vectors @ (vectors[:1].ravel() / np.sqrt(np.abs(values)))
            change = weights - np.pad(earlier, (0, weights.size - earlier.size))
            converged |= bool(np.linalg.norm(change) <= _TOLERANCE * np.linalg.norm(weights))
            looked = int(_LOOK_AGAIN * looked) + 2
    out = space.zeros()
    if stack.count:
        space.accumulate(out, length * weights, [stack.rows])
    return out, converged
