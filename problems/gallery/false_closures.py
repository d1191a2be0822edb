"""Loop closures between places that only look alike."""

import math
from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector

_MOST_SHARE = 9


def false_closures(poses: int, weights: Vector, share: float, seed: int) -> tuple[Any, Vector, Vector]:
    """Their edges, measurements and weights. `weights` are those of the true closures.

    Each claims that two random poses, which are not successive, are within a unit of length along each
    axis and turned in any way. It is as sure of that as a random true closure is.
    """
    if not 0 <= share <= _MOST_SHARE:
        raise ValueError(
            f"The share of false closures must be from 0 to {_MOST_SHARE}, not {share}. "
            "0.1 adds one for every ten true closures."
        )
    if seed < 0:
        raise ValueError(f"The seed of the false closures must be 0 or more, not {seed}.")
    if share and not len(weights):
        raise ValueError("The graph has no loop closures, so no share of them can be added. Choose another.")
    rng, count = np.random.default_rng(seed), math.ceil(round(share * len(weights), 6))
    # Two different rows of all but the last, the later one then moved on by one.
    first = rng.integers(poses - 1, size=count)
    second = (first + 1 + rng.integers(poses - 2, size=count)) % (poses - 1)
    edges = np.column_stack([np.minimum(first, second), np.maximum(first, second) + 1])
    if weights.shape[1] == 3:
        measured = rng.uniform(-1, 1, (count, 3)) * [1, 1, np.pi]
    else:
        turns = rng.standard_normal((count, 4))
        turns /= np.linalg.norm(turns, axis=1, keepdims=True)
        measured = np.hstack([rng.uniform(-1, 1, (count, 3)), turns])
    return edges, measured, weights[rng.integers(len(weights), size=count)]
