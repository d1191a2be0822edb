"""A look at the user's first derivatives, once a round has stalled and before a verdict."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Vector
from ..status import Status, Stop
from .block import Block
from .lagrangian import Lagrangian

_AGREE = 1e-3  # the relative error of a measured slope
STRICT, LOOSE = 0.005, 0.05  # and those of a derivative that counts as wrong
_SHORT, _LONG = 0.01, 0.1  # of a probe


def audit(oracle: Lagrangian, wanted: Any, share: float) -> bool:
    """Ends the run if the gradient or a wanted row is wrong, which the penalty may hide from the certificate.

    Returns whether a row has been given a positive factor that it lacked. Such a row has the same solutions,
    and scipy's solvers find them: its own tests hold such Jacobians.
    """
    rows, space, point, mended = oracle.rows, oracle.space, oracle.point, False
    if oracle.objective.exact_gradient:
        claim = partial(space.dot, point.gradient)
        if _differ(*_slopes(oracle, rows.blocks[0], oracle.objective.value, point.objective, claim), share):
            raise Stop(Status.NO_PROGRESS, "the gradient disagrees with the values of f")
    for index, (block, part) in enumerate(zip(rows.blocks, rows.parts, strict=True)):
        if block.is_linear or not callable(block.constraint.jac) or space.everywhere(not wanted[part].any()):
            continue
        product = oracle.jacobian().slopes[index].product
        true, claimed = _slopes(oracle, block, block.nearby, point.values[part], product)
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
def _slopes(
    oracle: Lagrangian,
    block: Block,
    function: Callable[[Vector], Any],
    here: Any,
    claim: Callable[[Vector], Any],
) -> tuple[Vector, Vector]:
    """True and claimed ones, along two moves. The true one is NaN where differences fail or do not settle."""
    x = oracle.point.x

    def difference(move: Vector, length: float) -> Any:  # one-sided, of second order
        near, far = (np.nan if (f := function(x + k * length * move)) is None else f for k in (1, 2))
        return (2 * (near - here) - 0.5 * (far - here)) / length

    moves = [block.probe(x, seed) for seed in (1, 2)]
    claimed, first = np.array([claim(move) for move in moves]), difference(moves[0], _SHORT)
    if oracle.space.everywhere(bool(np.all(np.abs(first - claimed[0]) <= _AGREE**2 * np.abs(first)))):
        return claimed, claimed  # no chance explains that, so the other calls can be saved
    short = np.array([first, difference(moves[1], _SHORT)])
    long = np.array([difference(move, _LONG) for move in moves])
    return np.where(np.abs(long - short) < _AGREE * np.abs(short), short, np.nan), claimed
