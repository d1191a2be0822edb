"""Kernels on a CSR Jacobian J, with row weights W. Empty weights stand for ones.

Products with Jᵀ scatter into columns. So the rows are cut into a fixed number of bands, each with an
output of its own, and the outputs are added in order. Results then do not depend on the threads, no
transpose is stored, and JᵀW J v takes one pass over J.
"""

from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.jit import jit_late


@jit_late
def scatter_bands(
    start: int, stop: int, edges: Any, spans: Any, starts: Any, columns: Any, values: Vector,
    weights: Vector, v: Vector, squared: bool, outputs: Vector,
) -> None:  # fmt: skip
    """Each band's share of JᵀW J v. With an empty v, of Jᵀ weights; and if `squared`, of (J∘J)ᵀ weights."""
    one = np.uint64(1)
    for band in range(start, stop):
        out = outputs[band]
        out[spans[band, 0] : spans[band, 1]] = 0.0
        for i in range(np.uint64(edges[band]), np.uint64(edges[band + 1])):
            first, last = np.uint64(starts[i]), np.uint64(starts[i + one])
            factor = weights[i] if weights.size else 1.0
            if v.size:
                total, k = 0.0, first
                while k < last:
                    total += values[k] * v[columns[k]]
                    k += one
                factor *= total
            k = first
            while k < last:
                out[columns[k]] += factor * (values[k] * values[k] if squared else values[k])
                k += one


@jit_late
def add_bands(start: int, stop: int, spans: Any, outputs: Vector, out: Vector) -> None:
    out[start:stop] = 0.0
    for band in range(spans.shape[0]):
        low, high = max(start, spans[band, 0]), min(stop, spans[band, 1])
        outs, parts = out[low:high], outputs[band, low:high]
        for i in range(outs.size):
            outs[i] += parts[i]
