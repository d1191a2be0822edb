"""Trust-region, regularised and cubic subproblems with a symmetric tridiagonal matrix T.

Each trial multiplier λ costs one LDLᵀ factorisation, O(j) for a matrix of order j.
"""

import math

import numpy as np

from ..arrays import EPS, Vector
from ..linalg.jit import jit_late

_RADIUS_TOLERANCE = 1e-12
_MOST_TRIALS = 400
_GOLDEN = (math.sqrt(5) - 1) / 2


@jit_late
def factor(diagonal: Vector, off_diagonal: Vector, shift: float, pivots: Vector) -> bool:
    """Write the pivots of T + shift I, and tell whether it is positive definite."""
    pivot = diagonal[0] + shift
    for i in range(diagonal.size - 1):
        if not pivot > 0:
            return False
        pivots[i] = pivot
        pivot = diagonal[i + 1] + shift - off_diagonal[i] * (off_diagonal[i] / pivot)
    pivots[diagonal.size - 1] = pivot
    return pivot > 0


@jit_late
def _norm(u: Vector) -> float:
    largest = 0.0
    for i in range(u.size):
        if math.isnan(u[i]):
            return math.inf
        largest = max(largest, abs(u[i]))
    if not 1e-300 < largest < math.inf:
        return largest
    inverse, square = 1 / largest, 0.0
    for i in range(u.size):
        square += (u[i] * inverse) * (u[i] * inverse)
    return largest * np.sqrt(square)


@jit_late
def _solve(pivots: Vector, off_diagonal: Vector, scale: float, rhs: Vector, out: Vector) -> float:
    """out = scale (LDLᵀ)⁻¹ rhs. Returns its norm."""
    last = rhs.size - 1
    out[0] = scale * rhs[0]
    for i in range(last):
        out[i + 1] = scale * rhs[i + 1] - off_diagonal[i] / pivots[i] * out[i]
    out[last] /= pivots[last]
    for i in range(last - 1, -1, -1):
        out[i] = out[i] / pivots[i] - off_diagonal[i] / pivots[i] * out[i + 1]
    return _norm(out)


@jit_late
def _inverse_quotient(pivots: Vector, off_diagonal: Vector, t: Vector, norm: float) -> float:
    """tᵀ(LDLᵀ)⁻¹t / ‖t‖², which is −d log‖t‖ / dλ."""
    entry = t[0] / norm
    total = entry * entry / pivots[0]
    for i in range(t.size - 1):
        entry = t[i + 1] / norm - off_diagonal[i] / pivots[i] * entry
        total += entry * entry / pivots[i + 1]
    return total


@jit_late
def spectrum_bounds(diagonal: Vector, off_diagonal: Vector) -> tuple[float, float]:
    """Gershgorin's lower bound on the eigenvalues, and his bound on ‖T‖."""
    lowest, norm = math.inf, 0.0
    for i in range(diagonal.size):
        reach = abs(off_diagonal[i - 1]) if i > 0 else 0.0
        if i < diagonal.size - 1:
            reach += abs(off_diagonal[i])
        lowest = min(lowest, diagonal[i] - reach)
        norm = max(norm, abs(diagonal[i]) + reach)
    return lowest, norm


@jit_late
def _dot(u: Vector, v: Vector) -> float:
    total = 0.0
    for i in range(u.size):
        total += u[i] * v[i]
    return total


@jit_late
def _reach_boundary(pivots: Vector, off_diagonal: Vector, gradient: Vector, t: Vector, radius: float) -> None:
    """Lengthen t when no representable multiplier does: the hard case and its neighbours.

    Either move along the lowest eigenvector, or just scale t, whichever leaves the smaller residual.
    """
    norm = _norm(t)
    mode, previous = np.empty(t.size), np.empty(t.size)
    for i in range(t.size):
        mode[i] = _GOLDEN * (i + 1) * (i + 1) % 1 - 0.5  # anything with a component along every eigenvector
    growth = _norm(mode)
    for _ in range(4):
        for i in range(t.size):
            previous[i] = mode[i] / growth
        growth = _solve(pivots, off_diagonal, 1.0, previous, mode)
    along = _dot(mode, t) / growth / radius
    room = max(0.0, 1 - (norm / radius) * (norm / radius))
    length = radius * room / (along + math.copysign(np.sqrt(along * along + room), along))
    if norm > 0 and not abs(length) / growth < (radius / norm - 1) * _norm(gradient):
        for i in range(t.size):
            t[i] *= radius / norm
    else:
        for i in range(t.size):
            t[i] += length * (mode[i] / growth)


@jit_late
def solve_regularized(
    diagonal: Vector, off_diagonal: Vector, gradient: Vector, multiplier: float, t: Vector
) -> tuple[float, float]:
    """Solve (T + λI) t = −gradient. Returns ‖t‖ and gradient·t; ‖t‖ is infinite if T + λI is not definite."""
    pivots = np.empty(t.size)
    if not factor(diagonal, off_diagonal, multiplier, pivots):
        return math.inf, -math.inf
    return _solve(pivots, off_diagonal, -1.0, gradient, t), _dot(gradient, t)


def solve_secular(
    diagonal: Vector, off_diagonal: Vector, gradient: Vector, radius: float, weight: float, guess: float,
    t: Vector,
) -> tuple[float, float, float]:  # fmt: skip
    """Moré and Sorensen's iteration, from the multiplier `guess`. Returns λ, ‖t‖ and gradient·t.

    With weight = 0, minimise the model over ‖t‖ ≤ radius. Otherwise minimise it plus weight ‖t‖³ / 3,
    for which the radius is λ / weight.
    """
    pivots = np.empty(t.size)
    multiplier, norm, reached = _iterate(diagonal, off_diagonal, gradient, radius, weight, guess, t, pivots)
    if not reached:  # seldom, and so compiled apart
        length = radius if weight == 0 else multiplier / float(weight)
        _reach_boundary(pivots, off_diagonal, gradient, t, length)
        norm = _norm(t)
    return multiplier, norm, _dot(gradient, t)


@jit_late
def _iterate(
    diagonal: Vector, off_diagonal: Vector, gradient: Vector, radius: float, weight: float, guess: float,
    t: Vector, pivots: Vector,
) -> tuple[float, float, bool]:  # fmt: skip
    """λ, ‖t‖, and whether t is as long as it should be."""
    if weight == 0 and factor(diagonal, off_diagonal, 0.0, pivots):
        norm = _solve(pivots, off_diagonal, -1.0, gradient, t)
        if norm <= radius:
            return 0.0, norm, True

    lowest, scale = spectrum_bounds(diagonal, off_diagonal)
    margin = _norm(gradient) / radius if weight == 0 else np.sqrt(weight) * np.sqrt(_norm(gradient))
    low, high = 0.0, (max(0.0, -lowest) + margin) * (1 + 1e-8) + 8 * EPS * scale + 1e-300
    resolution = math.inf  # a smaller change of λ leaves T + λI as it is
    for i in range(diagonal.size):
        resolution = min(resolution, 0.25 * EPS * abs(diagonal[i]))
    resolution = max(resolution, EPS * EPS * scale, 1e-300)

    multiplier = guess if low < guess < high else high
    overshot, mismatch, boost = False, math.inf, 1.0
    for _ in range(_MOST_TRIALS):
        proposal = math.nan
        if factor(diagonal, off_diagonal, multiplier, pivots):
            norm = _solve(pivots, off_diagonal, -1.0, gradient, t)
            target = radius if weight == 0 else multiplier / weight
            previous, mismatch = mismatch, abs(norm / target - 1)
            if mismatch <= _RADIUS_TOLERANCE:
                return multiplier, norm, True
            if weight > 0 and abs(weight * norm - multiplier) <= resolution:
                return weight * norm, norm, True
            if norm > target:
                low, overshot = multiplier, True
            else:
                high = multiplier
            # Newton's step on 1/‖t‖, lengthened when rounding keeps it from changing anything.
            boost = 2 * boost if 0.9 * previous < mismatch < 1e-3 else 1.0
            rate = _inverse_quotient(pivots, off_diagonal, t, norm)
            if weight == 0:
                change = (norm / radius - 1) / rate
            else:
                product = rate * multiplier
                root = np.sqrt((1 - product) * (1 - product) + 4 * rate * weight * norm)
                change = 2 * (weight * norm - multiplier) / (1 + product + root)
            least = 0.5 * max(resolution, 2 * EPS * multiplier)
            proposal = multiplier + math.copysign(boost * max(abs(change), least), change)
        else:
            low = multiplier
        if high - low <= max(resolution, 2 * EPS * high):
            break
        if low < proposal < high:
            multiplier = proposal
        elif low == 0:
            multiplier = 1e-3 * high
        else:
            multiplier = np.sqrt(low) * np.sqrt(high) if high > 4 * low else 0.5 * (low + high)

    factor(diagonal, off_diagonal, high, pivots)
    norm = _solve(pivots, off_diagonal, -1.0, gradient, t)
    if weight == 0 and not overshot and high <= 16 * EPS * scale:
        return 0.0, norm, True  # T is singular, not indefinite: its null space offers nothing
    if weight > 0 and high - weight * norm <= 2 * resolution:
        return weight * norm, norm, True
    return high, norm, False
