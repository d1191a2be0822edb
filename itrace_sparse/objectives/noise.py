"""The one estimate of the noise in f, which steps are judged by and verdicts rest on."""

import math

import numpy as np

from ..arrays import Vector
from ..state import State
from .oracle import Oracle
from .roughness import roughness

_ROUNDOFFS = 10  # of its value, are always in f
_ROUNDOFFS_OF_X = 4
ROUNDING_SLACK = 100.0  # times the change that a few roundoffs of x make, a slope that may still be noise
_DEVIATIONS = 8  # between a lucky value and an unlucky one
_PROBE_GROWTH, _LONGEST_PROBE, _CLEARLY = 1e3, 1e-3, 10.0
_SAMPLED_ENTRIES = 100
_SHARE_OF_STEP = 0.01
_LOUDEST_RIPPLES = 1e-6  # of |f|. Larger ones are features.


def rounding_in_f(oracle: Oracle, state: State) -> float:
    return rounding_of_value(oracle, state.value)


def rounding_of_value(oracle: Oracle, value: float) -> float:
    return _ROUNDOFFS * oracle.value_precision * abs(value)


def rounding_of(oracle: Oracle, x: Vector, seed: int) -> Vector:
    """A random move of a few roundoffs."""
    return _ROUNDOFFS_OF_X * oracle.gradient_precision * np.abs(x) * oracle.space.jitter(seed)


def measure_noise(oracle: Oracle, state: State, enough: float, step: Vector | None = None) -> float:
    """What rounding x does to f, then f's roughness nearby and along the step, until one is `enough`."""
    space, domain, x = oracle.space, oracle.domain, state.x

    def value(x: Vector) -> float | None:
        return found if (found := oracle.value(x)) < math.inf else None

    rounded = value(domain.beside(x, state.gradient, rounding_of(oracle, x, 1)))
    noise = 0.0 if rounded is None else abs(rounded - state.value)
    if noise < enough:
        noise = max(
            noise, _DEVIATIONS * float(roughness(value, x, state.value, space.zeros(), space, domain))
        )
    if noise < enough and step is not None:
        ripples = _DEVIATIONS * float(roughness(value, x, state.value, _SHARE_OF_STEP * step, space, domain))
        if ripples <= _LOUDEST_RIPPLES * abs(state.value) or state.value == 0:
            noise = max(noise, ripples)
    return noise


@np.errstate(all="ignore")
def notice_single_precision(oracle: Oracle, value: float, gradient: Vector) -> None:
    """A code may compute in it and return doubles. Their last bits are then zero, but no more than those."""
    space, single = oracle.space, np.finfo(np.float32)
    sample = gradient[:: gradient.size // _SAMPLED_ENTRIES + 1]
    is_single = space.everywhere(np.array_equal(sample, sample.astype(np.float32)))
    if is_single and space.count(np.ldexp(np.frexp(sample)[0], single.nmant - 4) % 1):
        oracle.gradient_precision = max(oracle.gradient_precision, float(single.eps))
        if value == float(np.float32(value)):
            oracle.value_precision = max(oracle.value_precision, float(single.eps))


def measure_gradient_precision(oracle: Oracle, x: Vector, gradient: Vector) -> float:
    """The relative move of x that changes the gradient as much as its noise does, or else the type's own."""
    space, domain = oracle.space, oracle.domain
    changes: list[float] = []
    face, roundoffs = domain.face(x, gradient), 1.0
    while roundoffs * oracle.gradient_precision < _LONGEST_PROBE:
        move = roundoffs * rounding_of(oracle, x, len(changes))
        if (found := oracle.value_and_gradient(domain.beside(x, gradient, move))) is None:
            break
        changes.append(space.norm(face.restrict(found[1] - gradient)))
        if changes[-1] > _CLEARLY * changes[0]:
            excess = roundoffs * changes[0] / changes[-1]
            return oracle.gradient_precision * (excess if excess > _CLEARLY else 1.0)
        roundoffs *= _PROBE_GROWTH
    return oracle.gradient_precision


def has_slope(oracle: Oracle, state: State, direction: Vector) -> bool:
    """Whether the gradient along it is more than noise, which is all that a null vector has."""
    space, x = oracle.space, state.x
    slope = space.dot(state.gradient, direction)
    for seed, roundoffs in enumerate((1, 1e2, 1e4)):
        move = roundoffs * rounding_of(oracle, x, seed)
        nearby = oracle.value_and_gradient(oracle.domain.beside(x, state.gradient, move))
        if not nearby or abs(slope) <= ROUNDING_SLACK * abs(space.dot(nearby[1], direction) - slope):
            return False
    return True
