"""What the rest of the solver knows of the Hessian."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPS, Vector
from ..linalg.stopwatch import Task, timed
from ..objectives.oracle import Oracle
from ..state import Saved, Section


class Derivatives(NamedTuple):
    """What the user has supplied, as far as the summary's hints depend on it."""

    source: str  # the function that could return a matrix
    explicit: bool  # whether it has
    sparse: bool
    differenced: dict[Task, str]  # and the arguments that would replace the differences


class Model(Saved, ABC):
    """The curvature of f at the iterate.

    Curvature that is infinite on a bound, as that of x^1.5 is at zero, counts as none. The step off such a
    bound is then too long, and is shortened like any other.
    """

    symmetric = True  # to rounding, so that an asymmetry is the user's mistake
    may_be_sparse = True  # whether its products are worth a look for a matrix
    squares_condition = False  # whether its entries hold fewer digits than its products, as those of JᵀJ do

    def __init__(self, oracle: Oracle) -> None:
        self.oracle, self.space = oracle, oracle.space

    @property
    def precision(self) -> float:
        """The relative error of products."""
        return 10 * EPS if self.symmetric else self.oracle.gradient_precision**0.5

    @property
    def edition(self) -> int:
        """It changes when the model comes to need another strategy."""
        return 0

    @property
    def has_own_norm(self) -> bool:
        """Whether it has learned one for steps, so that the linear solver need not look for a better."""
        return False

    def doubts_own_norm(self, unresolved: bool) -> bool:
        """Whether a verdict must be repeated without it. `unresolved` tells of a direction that it hid."""
        return False

    @property
    def exact_gradient(self) -> bool:
        """If not, it is a difference of values, and sees no more than they do."""
        return self.oracle.exact_gradient

    def move_to(self, x: Vector, value: float, gradient: Vector) -> None:
        self.x, self._value, self._gradient = x, value, gradient

    def forget(self) -> None:
        """f has become another function."""
        return

    @timed(Task.PRODUCTS)
    def product(self, u: Vector) -> Vector:
        """H u, counted and budgeted. It is valid until the next call to user code."""
        return self._finite_on_bounds(self.oracle.counted_product(self._product, u))

    def _finite_on_bounds(self, image: Vector) -> Vector:
        domain = self.oracle.domain
        if domain.bounded and not math.isfinite(self.space.norm(image)):
            return np.where(domain.touching(self.x) & ~np.isfinite(image), 0.0, image)
        return image

    def products(self, block: Vector) -> Vector:
        """Of each row."""
        images = np.empty(block.shape)
        for u, image in zip(block, images, strict=True):
            image[:] = self.product(u)
        return images

    @abstractmethod
    def _product(self, u: Vector) -> Vector: ...

    def matrix(self) -> Any:
        """H as a CSR or dense array, or None where it is known by its products alone."""
        return None

    def as_given(self) -> Any:
        """The matrix, or else the user's own operator, or else None."""
        return self.matrix()

    def diagonal(self) -> Vector | None:
        """H's diagonal, where it follows from the gradient's own source and so can be trusted as much."""
        return None

    def along(self, step: Vector) -> tuple[float, float] | None:
        """The best share of a step and its decrease, if more is known along a line than the quadratic."""
        return None

    def remainder(self, step: Vector) -> Vector | None:
        """After f's value at x + step: the gradient there that is due to curved residuals, if known."""
        return None

    def refine(self, slow_steps: int, stuck: bool) -> bool:
        """Turn to a finer model, if there is one that so many slow steps pay for. A stuck run takes any."""
        return stuck and self.refine_for_verdict()

    def refine_for_verdict(self) -> bool:
        """Give up whatever was only good enough for steps. Returns whether there was any."""
        return False

    def recall(self, saved: Section) -> None:
        """Take up what evaluating the saved point depends on. `restore` follows that evaluation."""
        return

    def derivatives(self) -> Derivatives:
        return Derivatives("hess", False, False, {})
