"""All constraints as one vector of rows, and their Jacobian at a point."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.space import VectorSpace
from ..status import EvaluationError
from .block import Block
from .slopes import Slopes


class Rows:
    """A vector of rows has those of this rank: its share of each split constraint, and all of the others."""

    lower: Vector
    upper: Vector

    def __init__(self, blocks: list[Block], space: VectorSpace) -> None:
        self.blocks, self.space = blocks, space
        for block in blocks:
            block.require_same_rows()
        self.is_linear = all(block.is_linear for block in blocks)
        self.parts: list[slice] = []  # known from the first values

    def _learn_sizes(self) -> None:
        limits = [block.limits() for block in self.blocks]
        self.lower, self.upper = (np.concatenate(side) for side in zip(*limits, strict=True))
        ends = np.cumsum([lower.size for lower, _ in limits]).tolist()
        self.parts = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self.owned = self.spread([block.split or not self.space.rank for block in self.blocks])
        self.curved = self.spread([not block.is_linear for block in self.blocks])
        self.are_equalities = self.space.everywhere(bool((self.lower == self.upper).all()))
        self.count = int(self.sum(np.ones(self.lower.size)))  # on all ranks

    def spread(self, by_block: list[Any]) -> Any:
        return np.repeat(by_block, [part.stop - part.start for part in self.parts])

    def each(self, call: Callable[[int, Block], Any]) -> list[Any]:
        """A failure names its constraint."""
        outputs = []
        for index, block in enumerate(self.blocks):
            try:
                outputs.append(call(index, block))
            except EvaluationError as error:
                raise EvaluationError(f"{block.name} fails: {str(error) or 'EvaluationError'}") from None
        return outputs

    def values(self, x: Vector) -> Vector:
        values = np.concatenate(self.each(lambda _, block: block.values(x)))
        if not self.parts:
            self._learn_sizes()
        return values

    def jacobian(self, x: Vector, values: Vector) -> "Jacobian":
        """At the point of the last values."""
        return Jacobian(self, self.each(lambda index, block: block.slopes(x, values[self.parts[index]])))

    def violations(self, values: Vector) -> Vector:
        return values - np.clip(values, self.lower, self.upper)

    def distance(self, values: Vector, scales: Vector) -> float:
        """The violation as a length, if the scales are the norms of the rows' gradients."""
        return self.norm(self.violations(values) / scales)

    def precisions(self) -> Vector:
        return self.spread([block.precision for block in self.blocks])

    def sum(self, terms: Any) -> float:
        terms = terms * self.owned if self.space.distributed else terms
        return float(self.space.total(np.array([terms.sum()], dtype=float))[0])

    def norm(self, u: Vector) -> float:
        largest = self.space.max_norm(u)
        return largest * math.sqrt(self.sum(np.square(u / largest))) if 0 < largest < math.inf else largest

    @cached_property
    def _places(self) -> Any:
        """Of this rank's rows, among those of all ranks."""
        space, places, first = self.space, [], 0
        for block, part in zip(self.blocks, self.parts, strict=True):
            sizes = np.zeros(int(space.maximum(space.rank)) + 1)
            sizes[space.rank] = self.owned[part].sum()
            sizes = space.total(sizes).astype(int)
            places.append(first + block.split * sizes[: space.rank].sum() + np.arange(part.stop - part.start))
            first += sizes.sum()
        return np.concatenate(places)

    def whole(self, u: Vector) -> Vector:
        """With the rows of all ranks, as a checkpoint holds it."""
        if not self.space.distributed:
            return u
        whole = np.zeros(self.count)
        whole[self._places] = np.where(self.owned, u, 0.0)
        return self.space.total(whole)

    def own(self, whole: Vector) -> Vector:
        return whole[self._places]


class Jacobian:
    def __init__(self, rows: Rows, slopes: list[Slopes]) -> None:
        self._space, self.slopes = rows.space, slopes
        self._pairs = list(zip(slopes, rows.parts, strict=True))
        self.is_explicit = self._space.everywhere(all(block.matrix is not None for block in slopes))

    def product(self, v: Vector) -> Vector:
        return np.concatenate([slopes.product(v) for slopes in self.slopes])

    def add_transposed(self, out: Vector, weights: Vector) -> Vector:
        for slopes, part in self._pairs:
            if not self._space.everywhere(not weights[part].any()):
                slopes.add_transposed(out, weights[part])
        return out

    def transposed(self, weights: Vector) -> Vector:
        return self.add_transposed(self._space.zeros(), weights)

    def add_normal(self, out: Vector, weights: Vector, v: Vector) -> Vector:
        """Jᵀ diag(weights) J v."""
        for slopes, part in self._pairs:
            if not self._space.everywhere(not weights[part].any()):
                slopes.add_transposed(out, weights[part] * slopes.product(v))
        return out

    def norms(self) -> Vector:
        return np.concatenate([slopes.norms for slopes in self.slopes])

    def widths(self, norms: Vector) -> Vector:
        """What `terms` gives for an x of ones."""
        return np.concatenate([
            slopes.widths if self._space.everywhere(slopes.matrix is not None) else norms[part]
            for slopes, part in self._pairs
        ])  # fmt: skip

    def terms(self, x: Vector, norms: Vector) -> Vector:
        """|J| |x|, the size of what each row adds up. For an operator, rough `norms` must do."""
        space, sizes = self._space, np.abs(x)
        return np.concatenate([
            slopes.terms(sizes)
            if space.everywhere(slopes.matrix is not None)
            else norms[part] * space.max_norm(x)
            for slopes, part in self._pairs
        ])  # fmt: skip
