"""The one way to the operator: products in small blocks, checked and within a budget."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ...arrays import Vector, real_array

Products: TypeAlias = Callable[[Vector], Any]  # from a block of probes, one to a row, to their images

_BLOCK_ENTRIES = 2**19  # 4 MB: a block stays in the cache between its making and its product


class GiveUp(Exception):
    """There is no matrix to be had within the budget. It never leaves this package."""


class Prober:
    def __init__(
        self, products: Products, shape: tuple[int, int], most_products: float = math.inf,
        most_bytes: float = math.inf, *, symmetric: bool = False, transposed: Products | None = None,
    ) -> None:  # fmt: skip
        if min(shape) < 1:
            raise ValueError(f"The operator has shape {shape}, but must have a row and a column.")
        self.shape, self.symmetric = (int(shape[0]), int(shape[1])), symmetric
        self._products, self._transposed = products, products if symmetric else transposed
        self._left, self._most_bytes = most_products, most_bytes

    @property
    def reads_rows(self) -> bool:
        return self._transposed is not None

    def afford(self, products: float = 0, memory: float = 0) -> None:
        if math.isinf(products) or products > self._left or memory > self._most_bytes:
            raise GiveUp

    def images(
        self, count: int, write: Callable[[int, Vector], Any], *, transposed: bool = False
    ) -> Iterator[Vector]:
        """The images of the probes that `write(index, zeros)` makes. Each is valid until the next."""
        self.afford(count)
        products = self._transposed if transposed else self._products
        assert products is not None
        height, width = self.shape[::-1] if transposed else self.shape
        step = max(1, _BLOCK_ENTRIES // max(height, width))
        for first in range(0, count, step):
            probes = np.zeros((min(step, count - first), width))
            for index, probe in enumerate(probes, first):
                write(index, probe)
            self._left -= len(probes)
            images = real_array(products(probes), "A block of products")
            if images.shape != (expected := (len(probes), height)):
                raise ValueError(
                    f"A block of products has shape {images.shape}, but {expected} was expected."
                )
            if not np.isfinite(images).all():
                raise GiveUp
            yield from np.require(images, np.float64, ["C", "W"])

    def image(self, probe: Vector) -> Vector:
        return next(self.images(1, lambda _, out: np.copyto(out, probe)))

    def lines(self, indices: Any, *, transposed: bool = False) -> Iterator[Vector]:
        """Whole columns, or whole rows, at a product each."""
        return self.images(len(indices), lambda k, out: out.put(indices[k], 1.0), transposed=transposed)
