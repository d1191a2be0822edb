"""A limited-memory BFGS matrix B, in the compact form of Byrd, Nocedal and Schnabel (1994).

Each pair is a step s and the change y of the gradient over it, with sᵀy = 1. B starts from a multiple of a
diagonal matrix, and vectors are stored in the units that make this the identity. The inner products of all
stored vectors are kept, over the free entries and over the held ones, so that B can be inverted on a face.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv

from ..arrays import Vector
from ..state import Saved, Section
from .domain import Mask
from .space import VectorSpace

_FEWEST_PAIRS, _MOST_PAIRS = 2, 64
# A pair is made conjugate to an older one while the two are this nearly of one quadratic, and this much of
# its curvature is left.
_ASYMMETRY, _LEAST_LEFT = 2e-3, 1e-8
_SOFTEST = 2.5  # times sᵀy/yᵀy. CG's own step is up to twice that, and far more overshoots.
_FIRST_DEPTH = 4  # pairs, beyond which there is seldom any overlap
_ON_FACE = 1e-3  # the least share of a pair's curvature that makes it of use on a face
_GATHERED = 2**10  # entries at a time


class Secants(Saved):
    def __init__(self, space: VectorSpace, max_memory: int) -> None:
        self.space = space
        # One slot is spare, so that a new pair never overwrites one that a snapshot refers to.
        self._slots = min(max(max_memory // (16 * space.largest_slice), _FEWEST_PAIRS + 1), _MOST_PAIRS + 1)
        self.reset()

    def reset(self, weights: Vector | None = None) -> None:
        """Forget all pairs, and start from a multiple of this diagonal."""
        self._roots = None if weights is None else np.sqrt(weights)
        self._order = np.zeros(0, dtype=int)  # the slots of the pairs, oldest first
        self._vectors: Any = None  # s and y, by slot
        self._held: Mask | None = None
        self._grams = np.zeros((2, 2, 0, 2, 0))  # by free or held entries, kind, pair, kind and pair

    def __len__(self) -> int:
        return self._order.size

    @property
    def nbytes(self) -> int:
        return 16 * len(self) * self.space.largest_slice

    def _times_roots(self, u: Vector) -> Vector:
        return u if self._roots is None else u * self._roots

    def _over_roots(self, u: Vector) -> Vector:
        return u if self._roots is None else u / self._roots

    def _on_face(self, u: Vector) -> Vector:
        return u if self._held is None else np.where(self._held, 0.0, u)

    def _newest(self, kind: int, count: int) -> list[Vector]:
        """So many of the steps (kind 0) or of the changes (kind 1), oldest first, as one or two blocks."""
        first, end = self._order[-count], self._order[-1] + 1
        rows = self._vectors[kind]
        return [rows[first:end]] if first < end else [rows[first:], rows[:end]]

    def _project(self, kind: int, u: Vector, count: int = 0) -> Vector:
        return self.space.project(self._newest(kind, count or len(self)), u)

    def _accumulate(self, out: Vector, kind: int, weights: Vector) -> None:
        self.space.accumulate(out, weights, self._newest(kind, weights.size))

    def add(self, step: Vector, change: Vector) -> None:
        """A pair without positive, finite curvature is left out."""
        space, step, change = self.space, self._times_roots(step), self._over_roots(change)
        length, curvature, _ = space.dots(step, change, change)
        if not (0 < curvature < math.inf and 1e-140 < length / math.sqrt(curvature) < 1e140):
            return
        if self._vectors is None:
            self._allocate()
        pair = self._work[:2]
        for row, vector in zip(pair, (step, change), strict=True):
            space.scale(row, 1 / math.sqrt(curvature), vector)
        if len(self):
            self._conjugate(*pair)
        size, left, _ = space.dots(pair[1], pair[0], pair[0])
        if not (left > 0 and size < 1e140):
            return
        slot = (int(self._order[-1]) + 1) % self._slots if len(self) else 0
        for kind in range(2):
            space.scale(self._vectors[kind, slot], 1 / math.sqrt(left), pair[kind])
        self._order = np.append(self._order, slot)[1 - self._slots :]
        self._measure(1 / math.sqrt(left))

    def _allocate(self) -> None:
        self._vectors = np.empty((2, self._slots, self.space.size))
        self._work = np.empty((4, self.space.size))

    def _conjugate(self, step: Vector, change: Vector) -> None:
        """Take out what the latest pairs know, if they agree with it on one quadratic.

        On a quadratic, B then keeps all its secant equations, and inexact steps do as well as CG's.
        """
        across, back = self._overlaps(step, change, depth := min(_FIRST_DEPTH, len(self)))
        if depth == across.size < len(self) and abs(across[0]) > _LEAST_LEFT:
            across, back = self._overlaps(step, change, len(self))
        if across.size:
            self._accumulate(step, 0, -across)
            self._accumulate(change, 1, -back)

    def _overlaps(self, step: Vector, change: Vector, depth: int) -> tuple[Vector, Vector]:
        """The multiples to subtract of the newest steps and changes, as far back as they agree."""
        across, back = self._project(1, step, depth), self._project(0, change, depth)
        left, first, products = 1.0, depth, self._grams[:, 0, -depth:, 1, -depth:].sum(axis=0)
        while first:
            a, b = across.item(first - 1), back.item(first - 1)
            if not ((rest := left - a * b) > _LEAST_LEFT and (a - b) * (a - b) < _ASYMMETRY * rest):
                break
            left, first = rest, first - 1
            across[:first] -= a * products[first, :first]
            back[:first] -= b * products[:first, first]
        return across[first:], back[first:]

    def _measure(self, factor: float) -> None:
        """The inner products of the new pair, which is this multiple of the first two rows of work."""
        parts = self._work[:2]
        if self._held is not None:
            np.multiply(parts, self._held, self._work[2:])
            parts -= self._work[2:]
            parts = self._work
        count, old = len(self), self._grams
        rows = self._newest(0, count) + self._newest(1, count)
        found = factor * self.space.cross(rows, parts).T.reshape(-1, 2, 2, count)
        self._grams, kept = np.zeros((2, 2, count, 2, count)), slice(old.shape[2] + 1 - count, None)
        self._grams[:, :, :-1, :, :-1] = old[:, :, kept, :, kept]
        self._grams[: len(found), :, -1] = found
        self._grams[: len(found), :, :, :, -1] = found.transpose(0, 2, 3, 1)

    def hold(self, held: Mask | None) -> None:
        """Turn to the face on which these entries stay put."""
        before, self._held = self._held, held
        if not len(self) or before is held:
            return
        if held is None:
            self._grams[0] += self._grams[1]
            self._grams[1] = 0.0
            return
        changed = np.flatnonzero(held if before is None else held != before)
        if self.space.everywhere(not changed.size):
            return
        count = len(self)
        moved: Any = np.zeros((2 * count, 2 * count))
        for first in range(0, changed.size, _GATHERED):
            entries = changed[first : first + _GATHERED]
            blocks = self._newest(0, count) + self._newest(1, count)
            rows = np.concatenate([block.take(entries, axis=1) for block in blocks])
            moved += np.einsum("ik,jk->ij", rows, np.where(held[entries], rows, -rows))
        moved = self.space.total(moved.ravel()).reshape(2, count, 2, count)
        self._grams[0] -= moved
        self._grams[1] += moved

    def _stiffness(self) -> float:
        """Of the first matrix: ‖y‖/‖s‖. The usual yᵀy/sᵀy makes a long memory slow to leave its span."""
        free, held = self._grams[:, :, -1, :, -1]
        squares = free[1, 1] if free[1, 1] > _LEAST_LEFT * held[1, 1] else free[1, 1] + held[1, 1]
        return max(math.sqrt(squares) / math.sqrt(free[0, 0] + held[0, 0]), squares / _SOFTEST)

    def product(self, u: Vector) -> Vector:
        """B u."""
        gram, stiffness = self._grams.sum(axis=0), self._stiffness()
        middle = _middle(np.tril(gram[0, :, 1], -1), stiffness * gram[0, :, 0], np.eye(len(self)))
        image = self._times_roots(u).copy()
        self._correct(image, middle, stiffness, -1.0)
        return self._times_roots(stiffness * image)

    def solve(self, residual: Vector) -> Vector:
        """With the free rows and columns of B. It may hold NaN if rounding has made them singular."""
        if not len(self):  # the diagonal alone, which has no scale yet
            return self._over_roots(self._over_roots(self._on_face(residual)))
        if self._held is None:
            stiffness = self._stiffness()
            return self._over_roots(self._invert(self._over_roots(residual), lambda u: u / stiffness))
        (free, held), stiffness = self._grams, self._stiffness()
        coupling = np.tril(held[0, :, 1], -1) - np.triu(free[0, :, 1])
        changes = np.eye(len(self)) + free[1, :, 1] / stiffness
        image = self._over_roots(self._on_face(residual))
        self._correct(image, _middle(coupling, stiffness * held[0, :, 0], changes), stiffness, 1.0)
        return self._over_roots(self._on_face(image / stiffness))

    def _correct(self, u: Vector, middle: Vector, stiffness: float, sign: float) -> None:
        """Add ±W K⁻¹Wᵀ u / θ to u, where W = [θS, Y] and K is the middle matrix."""
        count, root = len(self), math.sqrt(stiffness)
        sums = np.concatenate([root * self._project(0, u), self._project(1, u) / root])
        try:
            weights = sign * np.linalg.solve(middle, sums)
        except np.linalg.LinAlgError:
            weights = np.full(sums.size, math.nan)
        self._accumulate(u, 0, root * weights[:count])
        self._accumulate(u, 1, weights[count:] / root)

    def solver_from(self, first: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        """Like `solve`, from a multiple of another first inverse and with the pairs cut down to the face."""

        def scaled(u: Vector) -> Vector:
            return self._on_face(self._times_roots(first(self._times_roots(u))))

        newest = self._on_face(self._vectors[1, self._order[-1]])
        square = self.space.dot(newest, scaled(newest)) or 1.0
        return lambda residual: self._over_roots(
            self._invert(self._over_roots(self._on_face(residual)), lambda u: scaled(u) * (_SOFTEST / square))
        )

    def _invert(self, residual: Vector, first: Callable[[Vector], Vector]) -> Vector:
        """The two-loop recursion, as two triangular solves."""
        products = self._grams[0, 0, :, 1]
        useful = products.diagonal() > _ON_FACE
        products = np.where(useful & useful[:, np.newaxis], products, np.eye(len(self)))
        along = dtrsv(products, useful * self._project(0, residual))
        self.space.copy(rest := self._work[0], residual)
        self._accumulate(rest, 1, -along)
        image = first(self._on_face(rest))
        back = dtrsv(products, products.diagonal() * along - useful * self._project(1, image), trans=1)
        self._accumulate(image, 0, back)
        return self._on_face(image)

    def snapshot(self, copy: bool = False) -> Section:
        """Without a copy, it is valid only until the second pair from now."""
        saved: Section = {"slots": self._slots, "order": self._order.tolist()}
        for name, vector in (("roots", self._roots), ("held", self._held)):
            saved |= {} if vector is None else {name: np.asarray(vector, dtype=float)}
        for slot in self._order:
            saved[f"step_{slot}"], saved[f"change_{slot}"] = np.array(self._vectors[:, slot], copy=copy)
        return saved | {"matrix_products": self._grams.copy()}

    def restore(self, saved: Section) -> None:
        self.reset()
        self._roots, order = saved.get("roots"), saved.get("order", [])
        if order and saved["slots"] != self._slots:  # max_memory or the ranks have changed
            for slot in order:
                self.add(self._over_roots(saved[f"step_{slot}"]), self._times_roots(saved[f"change_{slot}"]))
        elif order:
            self._order = np.array(order)
            self._held = saved["held"] != 0 if "held" in saved else None
            self._allocate()
            for slot in order:
                self._vectors[:, slot] = saved[f"step_{slot}"], saved[f"change_{slot}"]
            self._grams = saved["matrix_products"].copy()


def _middle(coupling: Vector, steps: Vector, changes: Vector) -> Vector:
    count = len(steps)
    middle = np.empty((2 * count, 2 * count))
    middle[:count, :count], middle[:count, count:] = steps, coupling
    middle[count:, :count], middle[count:, count:] = coupling.T, -changes
    return middle
