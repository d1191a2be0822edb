"""Loops over linear elements.

An energy's kernel computes one derivative: the `order` 0 fills `out` with each element's energy, 1 adds
the gradient at every node to it, and 2 adds the Hessian's entries. `axes` is a tuple as long as the
dimension, which makes that a constant to the compiler.
"""

import math
from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.jit import jit


@jit
def find_slots(elements: Any, starts: Any, neighbours: Any, slots: Any) -> None:
    """Where each node of an element stands among the neighbours of each other, if both are free."""
    free = starts.size - 1
    for e in range(len(elements)):
        for a in range(elements.shape[1]):
            for b in range(elements.shape[1]):
                row, column, slot = elements[e, a], elements[e, b], -1
                if row < free and column < free:
                    slot = 0
                    while neighbours[starts[row] + slot] != column:
                        slot += 1
                slots[e, a, b] = slot


@jit
def diffusion(
    axes: tuple[int, ...], elements: Any, slopes: Vector, weights: Vector, starts: Any, slots: Any,
    u: Vector, order: int, out: Vector, tensor: Vector, power: float, smoothing: float,
) -> None:  # fmt: skip
    """Of the density (ε² + ∇uᵀA∇u)^(p/2) / p."""
    d = len(axes)
    gradient, flux, along = np.empty(d), np.empty(d), np.empty(d + 1)
    for e in range(len(elements)):
        for i in range(d):
            total = 0.0
            for a in range(1, d + 1):
                total += (u[elements[e, a]] - u[elements[e, 0]]) * slopes[e, a, i]
            gradient[i] = total
        square = smoothing * smoothing
        for i in range(d):
            total = 0.0
            for j in range(d):
                total += tensor[i, j] * gradient[j]
            flux[i] = total
            square += total * gradient[i]
        secant = weights[e] * (1.0 if power == 2 else square if power == 4 else square ** (power / 2 - 1))
        if order == 0:
            out[e] = secant * square / power
            continue
        for a in range(d + 1):
            total = 0.0
            for i in range(d):
                total += flux[i] * slopes[e, a, i]
            along[a] = total
        if order == 1:
            for a in range(d + 1):
                out[elements[e, a]] += secant * along[a]
            continue
        bend = (power - 2) * secant / square if square > 0 else 0.0
        for a in range(d + 1):
            for b in range(a + 1):
                if slots[e, a, b] < 0:
                    continue
                total = 0.0
                for i in range(d):
                    for j in range(d):
                        total += slopes[e, a, i] * tensor[i, j] * slopes[e, b, j]
                entry = secant * total + bend * along[a] * along[b]
                out[starts[elements[e, a]] + slots[e, a, b]] += entry
                if a != b:
                    out[starts[elements[e, b]] + slots[e, b, a]] += entry


@jit
def _cofactors(matrix: Vector, out: Vector) -> None:
    for i in range(3):
        for j in range(3):
            k, m, n, p = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            out[i, j] = matrix[k, n] * matrix[m, p] - matrix[k, p] * matrix[m, n]


@jit
def elasticity(
    axes: tuple[int, ...], elements: Any, slopes: Vector, weights: Vector, starts: Any, slots: Any,
    u: Vector, order: int, out: Vector, shear: float, lame: float, finite: bool,
) -> None:  # fmt: skip
    """Of μ(|F|² − d)/2 − μ ln J + λ(ln J)²/2 if strains are `finite`, and else of its quadratic part."""
    d = len(axes)
    # G = F − I stays 3 × 3 in plane strain. Working from it keeps the digits of small strains.
    g, minors, back, pushed = np.zeros((3, 3)), np.empty((3, 3)), np.empty((d, d)), np.empty((d + 1, d))
    for e in range(len(elements)):
        trace = square = crossed = 0.0
        for i in range(d):
            for j in range(d):
                total = 0.0
                for a in range(1, d + 1):
                    total += (u[d * elements[e, a] + i] - u[d * elements[e, 0] + i]) * slopes[e, a, j]
                g[i, j] = total
                square += total * total
            trace += g[i, i]
        for i in range(d):
            for j in range(d):
                crossed += g[i, j] * g[j, i]
        mu, lam, swelling, growth, second = weights[e] * shear, weights[e] * lame, trace, 0.0, 0.0
        if finite:
            _cofactors(g, minors)
            second = 0.5 * (trace * trace - crossed)
            second += g[0, 0] * minors[0, 0] + g[0, 1] * minors[0, 1] + g[0, 2] * minors[0, 2]
            growth = trace + second  # J − 1
            swelling = math.log1p(growth) if growth > -1 else math.nan
        if order == 0:
            rest = trace - swelling if finite else 0.5 * crossed
            out[e] = math.inf if growth <= -1 else mu * (0.5 * square + rest) + 0.5 * lam * swelling**2
            continue
        for i in range(d):  # I − F⁻ᵀ, or its linear part
            for j in range(d):
                back[i, j] = g[j, i]
                if finite:
                    back[i, j] = (g[j, i] - minors[i, j] + (second if i == j else 0.0)) / (1 + growth)
        for a in range(d + 1):
            for i in range(d):
                change = stretch = 0.0
                for j in range(d):
                    change += back[i, j] * slopes[e, a, j]
                    stretch += g[i, j] * slopes[e, a, j]
                pushed[a, i] = slopes[e, a, i] - (change if finite else 0.0)
                if order == 1:
                    out[d * elements[e, a] + i] += mu * (stretch + change) + lam * swelling * pushed[a, i]
        if order == 1:
            continue
        twist = mu - lam * swelling if finite else mu
        for a in range(d + 1):
            if slots[e, a, a] < 0:
                continue
            start = starts[elements[e, a]]
            width = d * (starts[elements[e, a] + 1] - start)
            for b in range(d + 1):
                if slots[e, a, b] < 0:
                    continue
                first, overlap = d * (d * start + slots[e, a, b]), 0.0
                for i in range(d):
                    overlap += slopes[e, a, i] * slopes[e, b, i]
                for i in range(d):
                    for j in range(d):
                        entry = lam * (pushed[a, i] * pushed[b, j]) + twist * (pushed[b, i] * pushed[a, j])
                        out[first + i * width + j] += entry + mu * overlap if i == j else entry
