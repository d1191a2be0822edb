"""The matrix of an operator, to the precision of its products."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.operators import Product
from ..linalg.recovery import Products, Recovered, allowance, look_at, recover_jacobian, recover_symmetric
from .fits import FEW_UNKNOWNS

_MOST_COLUMNS, _MOST_ENTRIES = 5000, 2**27  # of a matrix that is read column by column
_AT_ONCE, _PROBES = 32, 8


def _by_columns(products: Products, shape: tuple[int, int]) -> Vector | None:
    rows, size = shape
    if size > _MOST_COLUMNS or rows * size > _MOST_ENTRIES:
        return None
    columns = np.empty((size, rows))
    for first in range(0, size, _AT_ONCE):
        columns[first : first + _AT_ONCE] = products(np.eye(min(_AT_ONCE, size - first), size, first))
    return columns.T


def _typical(transposed: Products, rows: int) -> Vector:
    """About the norm of each column, as a power of two. A search would miss the entries of a faint one."""
    sizes = np.abs(transposed(np.random.default_rng(0).standard_normal((_PROBES, rows)))).mean(axis=0)
    return np.exp2(np.round(np.log2(np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0))))


def _searched(
    products: Products, shape: tuple[int, int], precision: float, symmetric: bool,
    search: Callable[..., Recovered | None],
) -> Recovered | None:  # fmt: skip
    look = look_at(products, shape, precision, symmetric=symmetric)
    if look.products >= shape[1]:
        return None
    found = search(precision, *allowance(look.products, None, max(shape)), look=look)
    return None if found is None or found.unexplained else found


def jacobian_entries(
    products: Products, transposed: Products, shape: tuple[int, int], precision: float
) -> tuple[Any, float]:
    """A matrix, or None if it is large and dense; and the relative error of its entries."""
    if shape[1] > FEW_UNKNOWNS:
        sizes = _typical(transposed, shape[0])

        def scaled(probes: Vector) -> Vector:
            return products(probes / sizes)

        def search(*terms: Any, look: Any) -> Recovered | None:
            return recover_jacobian(
                scaled, shape, *terms, transposed=lambda u: transposed(u) / sizes, look=look
            )

        if found := _searched(scaled, shape, precision, False, search):
            return found.matrix @ scipy.sparse.diags_array(sizes), max(found.error, precision)
    return _by_columns(products, shape), precision


def symmetric_entries(product: Product, size: int, precision: float) -> tuple[Any, float]:
    """Likewise."""

    def products(rows: Vector) -> Vector:
        return np.array([product(row).copy() for row in rows])

    if size > FEW_UNKNOWNS:

        def search(*terms: Any, look: Any) -> Recovered | None:
            return recover_symmetric(products, size, *terms, look=look)

        if found := _searched(products, (size, size), precision, True, search):
            return found.matrix, max(found.error, precision)
    return _by_columns(products, (size, size)), precision
