"""A look at the user's first derivatives, once a round has stalled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..status import Status, Stop
from .block import Block
from .lagrangian import Lagrangian
from .slopes import Slopes

_AGREE, _WRONG = 1e-3, 0.05  # relative differences


def audit(oracle: Lagrangian) -> bool:
    """Ends the run if one is wrong. Returns whether a row has been given a positive factor that it lacked.

    Such a row has the same solutions, and scipy's solvers find them: its own tests hold such Jacobians.
    """
    rows, space, point, mended = oracle.rows, oracle.space, oracle.point, False
    if oracle.objective.exact_gradient and all(
        abs(_ratio_for_f(oracle, seed) - 1) > _WRONG for seed in (1, 2)
    ):
        raise Stop(Status.NO_PROGRESS, "the gradient disagrees with the values of f")
    for index, (block, part) in enumerate(zip(rows.blocks, rows.parts, strict=True)):
        if block.is_linear or not callable(block.constraint.jac):
            continue
        first, second = (
            _ratios(block, point.x, point.values[part], oracle.jacobian().slopes[index], seed)
            for seed in (1, 2)
        )
        wrong = (np.abs(first - 1) > _WRONG) & (np.abs(second - 1) > _WRONG)
        if space.everywhere(not wrong.any()):
            continue
        where = f"row {np.argmax(wrong)}" if not block.split else "some row"
        with np.errstate(invalid="ignore"):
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


def _ratio_for_f(oracle: Lagrangian, seed: int) -> float:
    point = oracle.point
    move = oracle.rows.blocks[0].probe(point.x, seed)

    def values(x: Vector) -> Vector:
        return np.array([oracle.objective.value(x)])

    return float(
        _ratio(values, point.x, np.array([point.objective]), move, oracle.space.dot(point.gradient, move))[0]
    )


def _ratios(block: Block, x: Vector, values: Vector, slopes: Slopes, seed: int) -> Vector:
    def nearby(point: Vector) -> Vector:
        return np.full(values.size, np.nan) if (found := block.nearby(point)) is None else found

    move = block.probe(x, seed)
    return _ratio(nearby, x, values, move, slopes.product(move))


@np.errstate(all="ignore")
def _ratio(
    function: Callable[[Vector], Vector], x: Vector, here: Vector, move: Vector, claimed: Any
) -> Vector:
    """Of the true slope to the claimed one. NaN where one-sided differences of second order do not settle."""
    long, short = (
        (2 * (function(x + share * move) - here) - 0.5 * (function(x + 2 * share * move) - here)) / share
        for share in (0.1, 0.01)
    )
    return np.where(np.abs(long - short) < _AGREE * np.abs(short), short / claimed, np.nan)
