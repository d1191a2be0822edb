"""A test of stationarity that asks the gradient itself, so that no Hessian or scaling can fool it."""

import math

import numpy as np

from ..arrays import Vector
from ..objectives.oracle import Oracle
from ..state import State

_PROBES = 3
# Beside the start, an entry this small is zero. Nothing else gives a scale to a minimiser at the origin.
_VANISHED = 1e-24


def is_stationary(oracle: Oracle, state: State, relative: float) -> bool:
    """Whether each entry of the gradient is within what a `relative` change of x does to it.

    This is a backward error, entry by entry. It costs one value and gradient, and at most six.
    """
    space, x, slopes = oracle.space, state.x, np.abs(state.gradient)
    unexplained = slopes > oracle.gradient_noise
    if space.everywhere(not unexplained.any()):
        return True
    noise = max(10 * oracle.value_precision * abs(state.value), state.noise)

    def probe(seed: int, spread: Vector, factor: float) -> float:
        """Strike off the entries that a random move explains. Returns the change of f."""
        signs = space.random(seed)
        moved = x + spread * (np.sign(signs) + signs)
        if (value := oracle.value(moved)) == math.inf:
            return 0.0
        with np.errstate(over="ignore"):
            unexplained[slopes <= factor * np.abs(oracle.gradient(moved) - state.gradient)] = False
        return abs(value - state.value)

    # A shorter move, scaled up, also brings out any noise in the gradient.
    distance = max(relative / 100, 10 * oracle.gradient_precision)
    for seed in range(_PROBES if space.norm(x) else 0):
        noise = max(noise, probe(seed, distance * np.abs(x), relative / distance))
        if space.everywhere(not unexplained.any()):
            return True

    # An entry at or near zero has no relative change. It may move as far as f cannot tell.
    longest = relative * max(space.max_norm(x), state.start_extent or 1.0)
    for seed in range(_PROBES):
        spread = space.zeros()
        with np.errstate(over="ignore"):
            spread[unexplained] = np.clip(
                noise / slopes[unexplained], _VANISHED * state.start_extent, longest
            )
        probe(seed, spread, 1.0)
        if space.everywhere(not unexplained.any()):
            return True
    return False
