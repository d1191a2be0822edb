"""Every call to one of the user's constraints, and the derivatives that it lacks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector, precision_of, real_array
from ..linalg.domain import Box, Domain
from ..linalg.operators import Adapter
from ..linalg.space import VectorSpace
from ..objectives.differences import DifferenceJacobian
from ..status import EvaluationError
from .entries import Entries
from .forms import Constraint
from .slopes import Slopes

_PROBE = 1e-3  # of x, a move that shows curvature far above rounding
_ROUNDOFFS = 100.0  # in a second difference
_STILL_HOLDS = 1e-9  # the relative error of a difference Jacobian that need not be made again
_SPLIT = "If each rank has rows of its own, set the constraint's attribute split = True."


class Block:
    """User code gets arrays of its own, inside the box. A failure is an `EvaluationError` on every rank."""

    def __init__(self, constraint: Constraint, space: VectorSpace, domain: Domain, x0: Vector) -> None:
        self.constraint, self.name, self._space, self._domain = constraint, constraint.name, space, domain
        self.is_linear, self.split = constraint.fun is None, constraint.split and space.distributed
        self.rows: int | None = None  # on this rank, once they have been seen
        self.precision = self._slope_precision = EPS
        self.factors: Vector | None = None  # that the rows of the user's Jacobian have been found to lack
        self._entries = Entries()
        self.calls = 0  # of fun
        self._sizes = 0.01 * np.abs(x0)  # that a variable keeps when it passes near zero
        self._differences: DifferenceJacobian | None = None
        self._kept: Slopes | None = None  # a constant Jacobian, or the last one by differences
        if self.is_linear:
            self._kept = Slopes(constraint.jac, None, self.split, space, f"The matrix of {self.name}")
            self.rows = self._kept.rows
        elif isinstance(constraint.jac, str):
            if space.distributed:
                raise ValueError(f"With comm, the Jacobian of {self.name} cannot be differenced. Pass a jac.")
            # Forward differences would leave too few digits for the curvature and for the verdict.
            scheme = "cs" if constraint.jac == "cs" else "3-point"
            pattern, step = constraint.sparsity, constraint.relative_step
            self._differences = DifferenceJacobian(scheme, pattern, step, x0, domain, is_fit=False)

    def require_same_rows(self) -> None:
        """Before the first product with a shared matrix, which the ranks add up row by row."""
        rows = self.rows or 0
        if not self.split and not self._space.everywhere(rows == self._space.share(rows)):
            raise ValueError(f"The rows of {self.name} differ in number from rank to rank. {_SPLIT}")

    def limits(self) -> tuple[Vector, Vector]:
        """For each row, once the rows are known."""
        lower, upper, space, rows = self.constraint.lower, self.constraint.upper, self._space, self.rows or 0
        with space.together():
            if lower.size not in (1, rows):
                raise ValueError(
                    f"{self.name} has {rows} rows and {lower.size} limits, so they part at row "
                    f"{min(rows, lower.size)}. Give each side one number, or one for each row."
                )
        limits = np.broadcast_to(lower, rows), np.broadcast_to(upper, rows)
        if not (self.split or space.everywhere(np.array_equal(limits, space.share(limits)))):
            raise ValueError(f"The rows or limits of {self.name} differ from rank to rank. {_SPLIT}")
        return limits

    def values(self, x: Vector) -> Vector:
        space = self._space
        if self._kept is not None and self.is_linear:
            values = self._kept.read().product(x)
        else:
            values = space.jointly(self._call, x)
            self.precision = space.maximum(self.precision)
        if not space.everywhere(not (bad := np.flatnonzero(~np.isfinite(values))).size):
            raise EvaluationError(f"not finite at row {bad[0]}" if bad.size else "not finite on another rank")
        if space.distributed and not (self.split or self.is_linear):
            values, own, extent = space.share(values), values, space.max_norm(x)
            alike = own.shape == values.shape and np.allclose(own, values, 1e-6, 1e-9 * extent)
            if not space.everywhere(alike):
                raise ValueError(f"The fun of {self.name} must return the same on every rank. {_SPLIT}")
        return values

    def _call(self, x: Any) -> Any:
        assert self.constraint.fun is not None
        self.calls += 1
        output = self.constraint.fun(self._space.for_user(x if np.iscomplexobj(x) else self._domain.clip(x)))
        if np.iscomplexobj(x):
            if not np.iscomplexobj(output):
                raise TypeError(f"jac='cs' needs the fun of {self.name} to keep complex input complex.")
            return np.array(output).ravel()
        output = real_array(output, f"The value of {self.name}")
        self.precision = max(self.precision, precision_of(output))
        self.rows = output.size if self.rows is None else self.rows
        if output.size != self.rows:
            raise ValueError(
                f"The fun of {self.name} gives {output.size} values, but gave {self.rows} at first."
            )
        return output.astype(np.float64, order="C").ravel()

    def nearby(self, x: Any) -> Any:
        with self._space.together():
            self._space.team.check_clock()
        try:
            return self.values(x)
        except EvaluationError:
            return None

    def slopes(self, x: Vector, values: Vector) -> Slopes:
        """At the point of the last values."""
        if self._kept is not None and self.is_linear:
            return self._kept
        slopes = self._slopes(x, values).read()
        if slopes.matrix is None and not self._space.distributed:
            self._entries.read(slopes, x.size, self._slope_precision)
        if not slopes.is_finite:
            raise EvaluationError("its Jacobian is not finite")
        return slopes

    def _slopes(self, x: Vector, values: Vector) -> Slopes:
        name, space = f"The Jacobian of {self.name}", self._space

        def given() -> Slopes:
            output = self.constraint.jac(space.for_user(x))
            self._slope_precision = max(self._slope_precision, precision_of(output))
            return Slopes(output, self.rows, self.split, space, name).times(self.factors)

        if self._differences is None:
            return space.jointly(given)
        move = self.probe(x)
        change = 0.0 if (moved := self.nearby(x + move)) is None else moved - values
        if (kept := self._kept) is not None and moved is not None:  # as it does for a linear function
            allowed = _STILL_HOLDS * np.abs(change) + 10 * self.precision * (
                np.abs(values) + kept.terms(np.abs(x))
            )
            if (np.abs(change - kept.product(move)) <= allowed).all():
                return kept
        # The steps are chosen for all rows at once, so these must be alike in size.
        units = np.exp2(np.frexp(np.abs(values) + np.abs(change) / _PROBE)[1])

        def scaled(x: Any) -> Any:
            return None if (found := self.nearby(x)) is None else found / units

        matrix = np.zeros((0, x.size))
        if values.size:
            matrix = self._differences(scaled, x, values / units, self.precision, None).matrix
        self._slope_precision = self.precision ** (1 if self._differences.exact else 2 / 3)
        self._kept = Slopes(scipy.sparse.diags_array(units) @ matrix, self.rows, False, space, name)
        return self._kept

    def _scales(self, x: Vector) -> Vector:
        sizes = np.maximum(np.abs(x), self._sizes)
        return np.maximum(sizes, 0.01 * min(self._space.max_norm(sizes), 1.0) or 1.0)

    def probe(self, x: Vector, seed: int = 0) -> Vector:
        """A random move, for which the box has room twice."""
        move = 2 * _PROBE * self._scales(x) * self._space.jitter(seed)
        if isinstance(self._domain, Box):
            move = self._domain.clip(x + self._domain.inward(x, move)) - x
        return 0.5 * move

    def is_flat(self, x: Vector, values: Vector, sums: Vector) -> bool:
        """Whether a second difference shows no curvature here. `sums` is the size of each row's terms."""
        move = self.probe(x)
        if (near := self.nearby(x + move)) is None or (far := self.nearby(x + 2 * move)) is None:
            return False
        rounding = _ROUNDOFFS * self.precision * (sums + np.abs(values) + np.abs(far - values))
        return self._space.everywhere(bool((np.abs(far - 2 * near + values) <= rounding).all()))

    def curvature(self, x: Vector, multipliers: Vector, adapter: Adapter) -> Any:
        """Σ vᵢ∇²cᵢ as the user gives it: a matrix or an operator."""
        hess, space = self.constraint.hess, self._space
        assert hess is not None
        return space.jointly(lambda: adapter.normalise(hess(space.for_user(x), multipliers.copy())))

    @property
    def curvature_precision(self) -> float:
        """Of `differenced_curvature`."""
        return math.sqrt(self._space.maximum(self._slope_precision))

    def differenced_curvature(self, x: Vector, multipliers: Vector, slopes: Slopes) -> Callable[..., Vector]:
        """The product with Σ vᵢ∇²cᵢ, from one more Jacobian."""
        space, here = self._space, slopes.transposed(multipliers)
        scales = self.curvature_precision * self._scales(x)

        def gradient(point: Vector) -> Vector:
            if space.everywhere(np.array_equal(point, x)):
                return here
            kept = self._kept
            try:
                return self._slopes(point, self.values(point)).transposed(multipliers)
            except EvaluationError:
                return np.full(x.size, math.nan)
            finally:
                self._kept = kept

        def product(v: Vector) -> Vector:
            length = 1 / (space.max_norm(v / scales) or 1.0)
            for step in (length, -length):
                ahead, behind = self._domain.straddle(x, step * v)
                if math.isfinite(space.norm(change := gradient(ahead) - gradient(behind))):
                    return change / step
            return space.zeros()

        return product
