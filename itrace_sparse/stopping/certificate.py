"""The witnesses of a success: the model, the gradient and f itself offer no decrease worth having.

All compare decreases of f, so none depends on the origin or the unit of any variable.
"""

import math

import numpy as np

from ..arrays import EPS, Vector
from ..objectives.noise import rounding_of
from ..objectives.oracle import Oracle
from ..state import State
from ..subspaces.base import Solution, Subspace

# A loosely solved Newton step can miss the directions of low curvature, so one that looks negligible
# is solved again to this relative residual: almost exactly, where the problem is small.
_RESIDUAL, _SMALL_PROBLEM, _SMALL_PROBLEM_RESIDUAL = 1e-4, 100, 1e-12
_FIRST_REVIEW, _STAGNANT = 50, 1.01  # vectors, and what as many again must multiply the decrease by
_FIRST_MOVE, _LONGER, _MOST_MOVES = 1e-8, 1e3, 12
_VALUE_MOVE = 1e-6
_FADING_SLOPE = 1e3  # that of x log x falls so much over the range of a double
_ROUNDING_MOVES, _ROUNDING_SLACK = 3, 100.0


def model_step_within(
    bound: float, subspace: Subspace, oracle: Oracle, radius: float = math.inf
) -> Solution | None:
    """The model's best step, unless it would lower f by more than `bound`. This may grow the subspace.

    It goes only so far that rounding in the Hessian cannot fake that decrease.
    """
    small = oracle.space.dimension <= _SMALL_PROBLEM
    target = (_SMALL_PROBLEM_RESIDUAL if small else _RESIDUAL) * subspace.gradient_norm
    review, reviewed = _FIRST_REVIEW, 0.0
    while bound > 0:  # the subspace is exhausted after a bounded number of steps
        solution = subspace.solve_trust_region(min(radius, subspace.reach(bound, oracle.product_precision)))
        if not solution.predicted_decrease <= bound:
            break
        if subspace.exhausted or subspace.residual(solution).norm <= target:
            return solution
        if subspace.steps >= review:  # the residual of a singular problem may never fall so far
            if solution.predicted_decrease <= _STAGNANT * reviewed:
                return solution
            review, reviewed = 2 * subspace.steps, solution.predicted_decrease
        subspace.grow(solution)
    return None


def variables_offer_less(bound: float, oracle: Oracle, state: State) -> bool:
    """Whether each entry of the gradient is rounding error, or good for a decrease of at most `bound`.

    This asks the gradient itself, so no Hessian can fool it, however wrong or badly scaled. A move p that
    changes the gradient by y shows that H_ii ≥ y_i² / pᵀy, and variable i alone can gain only g_i² / 2H_ii.
    """
    space, x, slopes = oracle.space, state.x, np.abs(oracle.space.box.unblocked(state.x, state.gradient))
    doubtful = slopes > math.sqrt(2 * bound) * np.sqrt(oracle.least_curvatures())
    if space.box.bounded:  # a bound close ahead limits the gain too
        with np.errstate(all="ignore"):
            doubtful &= ~(
                slopes * np.abs(space.box.projected(x, np.copysign(np.inf, state.gradient))) <= bound
            )

    def probe(seed: int, spread: Vector, slack: float) -> bool:
        if space.everywhere(not doubtful.any()):
            return True
        signs = space.random(seed)
        moved = space.box.beside(x, spread * (np.sign(signs) + signs))
        if space.norm(moved - x) and (found := oracle.value_and_gradient(moved)):
            with np.errstate(all="ignore"):
                change = np.abs(found[1] - state.gradient)
                energy = space.dot(change, np.abs(moved - x))
                doubtful[slopes <= change * max(slack, math.sqrt(2 * bound / energy) if energy else 0.0)] = (
                    False
                )
        return space.everywhere(not doubtful.any())

    spread = _FIRST_MOVE * np.abs(x)
    if bound and probe(0, spread, 0.0):
        return True
    if any(probe(seed, rounding_of(oracle, x), _ROUNDING_SLACK) for seed in range(1, _ROUNDING_MOVES + 1)):
        return True
    # Soft variables, and those near zero, need longer moves: but none beyond where it would gain `bound`.
    spread = np.maximum(spread, EPS * (space.max_norm(x) or 1.0))
    for seed in range(_MOST_MOVES if bound else 0):
        with np.errstate(all="ignore"):
            spread = np.where(doubtful, np.minimum(_LONGER * spread, bound / slopes), 0.0)
        if probe(seed, spread, 0.0):
            return True
    return space.everywhere(not doubtful.any())


def is_unresolved(subspace: Subspace, oracle: Oracle) -> bool:
    """Whether the model has a direction whose curvature is lost in the error of the products."""
    lowest = -subspace.lowest_mode().multiplier
    return subspace.steps > 1 and lowest < subspace.doubtful_curvature(oracle.product_precision)


def has_slope(direction: Vector, oracle: Oracle, state: State) -> bool:
    """Whether the gradient along it is more than noise, which is all that a null vector has."""
    space, x = oracle.space, state.x
    slope = space.dot(state.gradient, direction)
    for seed, roundoffs in enumerate((1, 1e2, 1e4)):
        signs = space.random(seed)
        move = roundoffs * rounding_of(oracle, x) * (np.sign(signs) + signs)
        nearby = oracle.value_and_gradient(space.box.beside(x, move))
        if not nearby or abs(slope) <= _ROUNDING_SLACK * abs(space.dot(nearby[1], direction) - slope):
            return False
    return True


def lower_along(
    direction: Vector, bound: float, oracle: Oracle, state: State, aim: float = 3.0
) -> Vector | None:
    """A point along a direction of unknown curvature where f itself is lower by more than `bound`.

    The first try is for `aim` times that, by the slope.
    """
    x, slope = state.x, oracle.space.dot(state.gradient, direction)
    best, lowest, length = None, state.value - bound, -aim * bound / slope
    for _ in range(_MOST_MOVES * 2):
        if not (value := oracle.value(trial := x + length * direction)) < lowest:
            break
        best, lowest, length = trial, value, 4 * length
    return best


def lower_off_bounds(bound: float, oracle: Oracle, state: State) -> Vector | None:
    """A lower point, for entries that are steep beside a bound, where curvature may not last."""
    space, x, gradient = oracle.space, state.x, state.gradient
    if not space.box.bounded or not bound > 0:
        return None
    with np.errstate(all="ignore"):
        lengths = bound / np.abs(gradient)
    behind = np.abs(space.box.projected(x, np.copysign(np.inf, -gradient)))
    steep = (behind < lengths) & (lengths < _VALUE_MOVE * max(space.max_norm(x), 1.0))
    direction = np.where(
        steep & (space.box.unblocked(x, gradient) != 0), np.copysign(lengths, -gradient), 0.0
    )
    return lower_along(direction, bound, oracle, state, _FADING_SLOPE) if space.norm(direction) else None


def contradicts_gradient(bound: float, oracle: Oracle, state: State) -> bool:
    """Whether values of f alone lead lower by more than `bound`, as beside the root of a wrong gradient."""
    signs = oracle.space.random(2)
    move = oracle.space.box.both_ways(state.x, _VALUE_MOVE * np.abs(state.x) * (np.sign(signs) + signs))
    for _ in range(3 if oracle.space.norm(move) else 0):
        ahead, behind = (oracle.value(state.x + sign * move) - state.value for sign in (1, -1))
        slope, bend = 0.5 * (ahead - behind), abs(ahead + behind)
        if bend <= _VALUE_MOVE * abs(state.value):
            length = min(abs(slope) / bend, 0.01 / _VALUE_MOVE) if bend else 0.01 / _VALUE_MOVE
            promising = abs(slope) * length > 2 * bound
            return (
                promising
                and oracle.value(state.x - math.copysign(length, slope) * move) < state.value - bound
            )
        move *= 1e-3  # it reached beyond the neighbourhood
    return False
