"""The matrix of an operator, to the precision of its products."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.operators import Product
from ..linalg.recovery import Products, allowance, look_at, recover_jacobian, recover_symmetric
from .border import FEW_UNKNOWNS

_MOST_COLUMNS, _MOST_ENTRIES = 5000, 2**27  # of a matrix that is read column by column
_AT_ONCE, _PROBES = 32, 4
_MOST_BALANCINGS, _BALANCED = 10, 8.0


def _by_columns(products: Products, shape: tuple[int, int]) -> Vector | None:
    rows, size = shape
    if size > _MOST_COLUMNS or rows * size > _MOST_ENTRIES:
        return None
    columns = np.empty((size, rows))
    for first in range(0, size, _AT_ONCE):
        columns[first : first + _AT_ONCE] = products(np.eye(min(_AT_ONCE, size - first), size, first))
    return columns.T


def _typical(transposed: Products, rows: int) -> Vector:
    """About the norm of each column. A search would miss the entries of a faint one."""
    sizes = np.abs(transposed(np.random.default_rng(0).standard_normal((_PROBES, rows)))).max(axis=0)
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


def _searched(
    products: Products, transposed: Products | None, shape: tuple[int, int], precision: float
) -> tuple[Any, float] | None:
    """Without `transposed` the matrix is symmetric."""
    look = look_at(products, shape, precision, symmetric=transposed is None)
    if look.products >= shape[1]:
        return None
    terms = (precision, *allowance(look.products, None, max(shape)))
    if transposed is None:
        found = recover_symmetric(products, shape[1], *terms, look=look)
    else:
        found = recover_jacobian(products, shape, *terms, transposed=transposed, look=look)
    # A search subtracts entries from one another. Reading them again on its pattern does not.
    found = found and found.refresh(products, *terms, transposed=transposed)
    return None if found is None or found.unexplained else (found.matrix, max(found.error / 10, precision))


def jacobian_entries(
    products: Products, transposed: Products, shape: tuple[int, int], precision: float
) -> tuple[Any, float]:
    """A matrix, or None if it is large and dense; and the relative error of its entries."""
    if shape[1] > FEW_UNKNOWNS:
        sizes = _typical(transposed, shape[0])
        if found := _searched(
            lambda v: products(v / sizes), lambda u: transposed(u) / sizes, shape, precision
        ):
            return found[0] @ scipy.sparse.diags_array(sizes), found[1]
    return _by_columns(products, shape), precision


def symmetric_entries(product: Product, size: int, precision: float) -> tuple[Any, float]:
    """A matrix, or None if it is large and dense; and the relative error of its entries."""
    sizes = np.ones(size)

    def products(rows: Vector) -> Vector:
        return np.array([product(row).copy() for row in rows])

    def scaled(rows: Vector) -> Vector:
        return products(rows / sizes) / sizes

    if size > FEW_UNKNOWNS:
        for _ in range(_MOST_BALANCINGS):  # Ruiz's, each of which halves the exponents that are left
            sizes *= (roots := np.sqrt(_typical(scaled, size)))
            if roots.max() <= _BALANCED * roots.min():
                break
        if found := _searched(scaled, None, (size, size), precision):
            return scipy.sparse.diags_array(sizes) @ found[0] @ scipy.sparse.diags_array(sizes), found[1]
    return _by_columns(products, (size, size)), precision
