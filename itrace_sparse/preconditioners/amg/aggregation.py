"""Grouping the nodes of a graph into aggregates."""

from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.jit import irregular, jit


def aggregate(starts: Any, columns: Any, values: Vector, sign: float, sizes: Vector, bars: Vector) -> Any:
    """Each node's aggregate, or −1 where its bar is infinite, and the number of aggregates.

    A link is strong if sign × value exceeds the geometric mean of its nodes' bars. A root takes its strong
    neighbours if all are free. The others join the aggregate that pulls hardest, however weak they are to
    it: left out, a soft node beside stiff ones would tear the smooth vectors. `sizes` weighs the pulls.
    """
    seeded, labels = np.full(bars.size, -1, np.int32), np.empty(bars.size, np.int32)
    count = _seed(starts, columns, values, sign, np.sqrt(bars), seeded)
    _join(starts, columns, values, sign, sizes, bars, seeded, labels, np.zeros(count))
    return labels, count


@jit
@irregular
def _seed(starts: Any, columns: Any, values: Vector, sign: float, roots: Vector, labels: Any) -> int:
    count = 0
    for i in range(labels.size):
        if labels[i] >= 0:
            continue
        free = False
        for k in range(starts[i], starts[i + 1]):
            if sign * values[k] > roots[i] * roots[columns[k]]:
                free = labels[columns[k]] < 0
                if not free:
                    break
        if free:
            labels[i] = count
            for k in range(starts[i], starts[i + 1]):
                if sign * values[k] > roots[i] * roots[columns[k]]:
                    labels[columns[k]] = count
            count += 1
    return count


@jit
@irregular
def _join(
    starts: Any, columns: Any, values: Vector, sign: float, sizes: Vector, bars: Vector, seeded: Any,
    labels: Any, pulls: Vector,
) -> None:  # fmt: skip
    for i in range(labels.size):
        labels[i] = seeded[i]
        if seeded[i] >= 0 or bars[i] == np.inf:
            continue
        best = 0.0
        for k in range(starts[i], starts[i + 1]):
            label = seeded[columns[k]]
            if label >= 0 and sign * values[k] > 0:
                pulls[label] += (values[k] * sizes[columns[k]]) ** 2
                if pulls[label] > best:
                    labels[i] = label
                    best = pulls[label]
        for k in range(starts[i], starts[i + 1]):
            if seeded[columns[k]] >= 0:
                pulls[seeded[columns[k]]] = 0.0
