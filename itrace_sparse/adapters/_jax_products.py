"""Compiled products with the derivative of a JAX function, on a linearisation that they share."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ._shared import load, operator

FEW_ENTRIES = 20_000_000  # the most that a dense matrix may have
COLUMNS_AT_ONCE = 32  # each needs the memory of one product

Function: TypeAlias = Callable[[Any, Any], Any]


def why_not_lowered(compiled: Any, *arguments: Any) -> Exception | None:
    """Why JAX cannot lower this call. A missing rule may show only then, and as an error of any class."""
    try:
        compiled.lower(*arguments)
    except Exception as error:
        return error
    return None


def narrowed(array: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):  # the solver rejects what overflows
        return np.array(array, dtype=dtype)


class Linearisation:
    """What products at one point share. It is kept, since the solver asks again after each rejected step."""

    def __init__(self, prepare: Function, unknowns: Any, args: Any) -> None:
        self._prepare, self._unknowns, self._args = load("jax").jit(prepare), unknowns, args
        self._point, self._linear = np.empty(0), None

    def outline(self) -> Any:
        return self._prepare.eval_shape(self._unknowns, self._args)

    def at(self, x: Vector) -> Any:
        if self._linear is None or not np.array_equal(self._point, x):
            self._linear = None  # frees the old one first
            self._linear = self._prepare(narrowed(x, self._unknowns.dtype), self._args)
            self._point = x.copy()
        return self._linear


class Product:
    """``apply(linear, v)``, compiled once for a single vector and once for a batch."""

    def __init__(self, linearisation: Linearisation, apply: Function, vector: Any, image: Any) -> None:
        """`vector` and `image` give shapes and precisions."""
        jax = load("jax")
        self.linearisation, self._vector, self._image = linearisation, vector, image
        self.shape = (image.size, vector.size)
        self._single = jax.jit(apply)
        self._batch = jax.jit(lambda linear, block: jax.vmap(apply, (None, 1), 1)(linear, block.T).T)
        self._batches: dict[int, bool] = {}  # by width. A callback may have no rule for them.

    def failure(self) -> Exception | None:
        try:
            outline = self.linearisation.outline()
        except Exception as error:
            return error
        return why_not_lowered(self._single, outline, self._vector)

    def of_vector(self, linear: Any, v: Vector) -> Any:
        return np.asarray(self._single(linear, narrowed(v, self._vector.dtype)))

    def of_block(self, linear: Any, block: Any, width: int) -> Any:
        """The image of each row."""
        images = np.empty((len(block), self._image.size), self._image.dtype)
        for start in range(0, len(block), width):
            rows = block[start : start + width]
            if len(rows) > 1 and self._can_batch(width):  # a short one is filled up, so that shapes stay
                batch = narrowed(np.resize(rows, (width, rows.shape[1])), self._vector.dtype)
                images[start : start + width] = np.asarray(self._batch(linear, batch))[: len(rows)]
            else:
                images[start : start + width] = [self.of_vector(linear, row) for row in rows]
        return images

    def _can_batch(self, width: int) -> bool:
        if width not in self._batches:
            block = load("jax").ShapeDtypeStruct((width, self._vector.size), self._vector.dtype)
            self._batches[width] = why_not_lowered(self._batch, self.linearisation.outline(), block) is None
        return self._batches[width]

    def of_identity(self, linear: Any) -> Any:
        """A row for each unit vector's image: in an array, or in a sparse one if that would be large."""
        size = self._vector.size
        width = min(size, COLUMNS_AT_ONCE)
        pieces = (
            self.of_block(linear, np.eye(min(width, size - start), size, start), width)
            for start in range(0, size, width)
        )
        if size * self._image.size <= FEW_ENTRIES:
            return np.concatenate(list(pieces))
        return scipy.sparse.vstack([scipy.sparse.csr_array(piece) for piece in pieces], format="csr")


def first_possible(*products: Product) -> Product | None:
    return next((product for product in products if product.failure() is None), None)


def as_operator(linear: Any, forward: Product, backward: Product, width: int = 0) -> Any:
    """With a `width`, the solver probes it by blocks, with a vector in each row."""
    matrix = operator(forward.shape, partial(forward.of_vector, linear), partial(backward.of_vector, linear))
    if width:
        matrix._itrace_block_products = [
            partial(way.of_block, linear, width=width) for way in (forward, backward)
        ]
    return matrix
