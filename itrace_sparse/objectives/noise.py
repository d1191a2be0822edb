"""The one estimate of the noise in f, which steps are judged by and verdicts rest on."""

import math

import numpy as np

from ..arrays import Vector
from ..state import State
from .oracle import Oracle
from .roughness import roughness

_ROUNDOFFS = 10  # of its value, are always in f
_ROUNDOFFS_OF_X = 4
_DEVIATIONS = 8  # between a lucky value and an unlucky one
_SHARE_OF_STEP = 0.01
_LOUDEST_RIPPLES = 1e-6  # of |f|. Larger ones are features.


def noise_in_f(oracle: Oracle, state: State) -> float:
    """A change of f no larger than this means nothing."""
    return max(_ROUNDOFFS * oracle.value_precision * abs(state.value), state.noise)


def rounding_of(oracle: Oracle, x: Vector) -> Vector:
    return _ROUNDOFFS_OF_X * oracle.gradient_precision * np.abs(x)


def measure_noise(oracle: Oracle, state: State, enough: float, step: Vector | None = None) -> float:
    """What rounding x does to f, then f's roughness nearby and along the step, until one is `enough`."""
    space, x = oracle.space, state.x

    def value(x: Vector) -> float | None:
        return found if (found := oracle.value(x)) < math.inf else None

    signs = space.random(1)
    rounded = value(space.box.beside(x, rounding_of(oracle, x) * (np.sign(signs) + signs)))
    noise = 0.0 if rounded is None else abs(rounded - state.value)
    if noise < enough:
        noise = max(noise, _DEVIATIONS * float(roughness(value, x, state.value, space.zeros(), space)))
    if noise < enough and step is not None:
        ripples = _DEVIATIONS * float(roughness(value, x, state.value, _SHARE_OF_STEP * step, space))
        noise = (
            max(noise, ripples)
            if ripples <= _LOUDEST_RIPPLES * abs(state.value) or state.value == 0
            else noise
        )
    return noise
