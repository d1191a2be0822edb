"""A look at the user's first derivatives, once a round has stalled and before a verdict."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..status import Status, Stop
from .lagrangian import Lagrangian

_AGREE = 1e-3  # the relative error of a measured slope
STRICT, LOOSE = 0.005, 0.05  # and those of a derivative that counts as wrong
_SEEDS = (1, 2)


def audit(oracle: Lagrangian, wanted: Any, share: float) -> bool:
    """Ends the run if the gradient or a wanted row is wrong, which the penalty may hide from the certificate.

    Returns whether a row has been given a positive factor that it lacked. Such a row has the same solutions,
    and scipy's solvers find them: its own tests hold such Jacobians.
    """
    rows, space, point, mended = oracle.rows, oracle.space, oracle.point, False
    if oracle.objective.exact_gradient:
        moves = [rows.blocks[0].probe(point.x, seed) for seed in _SEEDS]
        true = np.array([_slope(oracle.objective.value, point.x, point.objective, move) for move in moves])
        if _differ(true, np.array([space.dot(point.gradient, move) for move in moves]), share):
            raise Stop(Status.NO_PROGRESS, "the gradient disagrees with the values of f")
    for index, (block, part) in enumerate(zip(rows.blocks, rows.parts, strict=True)):
        if block.is_linear or not callable(block.constraint.jac) or space.everywhere(not wanted[part].any()):
            continue
        moves = [block.probe(point.x, seed) for seed in _SEEDS]
        claimed = np.array([oracle.jacobian().slopes[index].product(move) for move in moves])
        true = np.array([_slope(block.nearby, point.x, point.values[part], move) for move in moves])
        wrong = wanted[part] & _differ(true, claimed, share)
        if space.everywhere(not wrong.any()):
            continue
        where = f"row {np.argmax(wrong)}" if not block.split else "some row"
        with np.errstate(all="ignore"):
            first, second = true / claimed
            multiple = (first > 0) & (np.abs(first - second) < _AGREE * first)
        if not space.everywhere(block.factors is None and bool(multiple[wrong].all())):
            raise Stop(
                Status.NO_PROGRESS, f"the Jacobian of {block.name} disagrees with its values, in {where}"
            )
        block.factors, mended = np.where(wrong, first, 1.0), True
    return mended


def remarks(oracle: Lagrangian) -> str:
    """For the message, on the Jacobians that were given factors."""
    names = " and ".join(block.name for block in oracle.rows.blocks if block.factors is not None)
    return names and f" The Jacobian of {names} was off by a factor: test it with check_derivatives."


def _differ(true: Vector, claimed: Vector, share: float) -> Any:
    """Over the moves together, since along one the slope or its error may be small by chance."""
    return np.hypot(*(true - claimed)) > share * np.hypot(*claimed)


@np.errstate(all="ignore")
def _slope(function: Callable[[Vector], Any], x: Vector, here: Any, move: Vector) -> Any:
    """NaN where the function fails, or one-sided differences of second order do not settle."""

    def change(length: float) -> Any:
        return (np.nan if (there := function(x + length * move)) is None else there) - here

    long, short = ((2 * change(length) - 0.5 * change(2 * length)) / length for length in (0.1, 0.01))
    return np.where(np.abs(long - short) < _AGREE * np.abs(short), short, np.nan)
