"""Recovery of an operator's matrix, from the first look on."""

import math

from ...arrays import EPS
from .accuracy import checked_precision
from .look import Look, take_look
from .prober import GiveUp, Prober, Products
from .recovered import Recovered, recover

_OVERRUN, _SPARE_PRODUCTS = 4.0, 100  # a price can be low by half, and a pattern can grow
_USUAL_BYTES, _USUAL_BYTES_PER_UNKNOWN = 2**30, 800  # so that no mesh is too large for a search by default


def allowance(price: float, max_memory: float | None, size: int) -> tuple[float, float]:
    """The most products and bytes for a search at this price.

    `maxhev` plays no part: it ends a run, and must not change one that is resumed with more.
    """
    usual = max(_USUAL_BYTES, _USUAL_BYTES_PER_UNKNOWN * size)
    return _OVERRUN * price + _SPARE_PRODUCTS, usual if max_memory is None else max_memory


def look_at(products: Products, shape: tuple[int, int], precision: float = EPS, *, symmetric: bool) -> Look:
    """What recovery would cost, from two products. Passing it on as `look` saves repeating them."""
    try:
        return take_look(Prober(products, shape, symmetric=symmetric), checked_precision(precision))
    except GiveUp:
        return Look(math.inf, math.inf, math.inf)


def recover_symmetric(
    products: Products, size: int, precision: float = EPS, most_products: float = math.inf,
    most_bytes: float = math.inf, *, look: Look | None = None,
) -> Recovered | None:  # fmt: skip
    """None if the operator is dense, too noisy or not finite, or if the budget would not do."""
    return _attempt(
        Prober(products, (size, size), most_products, most_bytes, symmetric=True), precision, look
    )


def recover_jacobian(
    products: Products, shape: tuple[int, int], precision: float = EPS, most_products: float = math.inf,
    most_bytes: float = math.inf, *, transposed: Products | None = None, look: Look | None = None,
) -> Recovered | None:  # fmt: skip
    """Likewise. `transposed` reads dense rows and the last few others, and shares the budget."""
    return _attempt(
        Prober(products, shape, most_products, most_bytes, transposed=transposed), precision, look
    )


def _attempt(prober: Prober, precision: float, look: Look | None) -> Recovered | None:
    try:
        return recover(prober, checked_precision(precision), look)
    except GiveUp:
        return None
