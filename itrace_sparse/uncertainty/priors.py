"""The precision R of a prior, on the unknowns that are not held. As an `Inverse` it is the covariance R⁻¹."""

import contextlib
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import OptimizeWarning

from ..arrays import EPS, Vector, precision_of, real_array
from ..linalg.metric import Metric
from ..linalg.operators import Adapter, Product
from ..linalg.solvers import conjugate_gradients
from ..linalg.space import VectorSpace
from ..linalg.sparse import as_csr
from .entries import symmetric_entries
from .hessians import hessian_spread
from .inverses import Diagonal, Inverse
from .roots import inverse_root

NOT_DEFINITE = (
    "The prior's precision is not positive definite. Add a multiple of the mass matrix or of the identity, "
    "in the objective too, or leave prior out."
)
_MOST_SOLVES = 5000  # for an exact diagonal: about what the samples for an estimate take
_MOST_MISMATCH = 1e-3  # between R⁻¹R v and v
_TOLERANCE, _MOST_ITERATIONS = 1e-12, 10_000


class Prior(Inverse):
    has_diagonal = True  # at a price that is worth paying

    def __init__(self, space: VectorSpace, held: Any, product: Product) -> None:
        self.size, self.space, self.free, self._product = space.size, space, ~held, product

    def apply(self, vector: Vector) -> Vector:
        """R v in a new array, for a v that is zero where held."""
        return self._product(vector) * self.free

    def solve(self, vector: Vector) -> Vector:
        return self.times(vector[:, np.newaxis]).ravel()


class _Known(Prior):
    """By a factor, or by its diagonal."""

    def __init__(
        self, space: VectorSpace, held: Any, product: Product, inverse: Inverse, scales: Vector
    ) -> None:
        super().__init__(space, held, product)
        self._inverse, self._scales = inverse, scales

    def blocks(self, indices: Any) -> Vector:
        scales = self._scales[indices]
        return self._inverse.blocks(indices) * scales[:, :, np.newaxis] * scales[:, np.newaxis]

    def times(self, columns: Vector) -> Vector:
        scales = self._scales[:, np.newaxis]
        return scales * self._inverse.times(scales * columns)

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        return self._scales[:, np.newaxis] * self._inverse.sample(generator, count)


class _ByActions(Prior):
    """Under MPI every method is collective, and indices are those of the rank's own slice."""

    def __init__(self, space: VectorSpace, held: Any, product: Product, solve: Product) -> None:
        super().__init__(space, held, product)
        self._whole_solve, self._holds = solve, space.count(held) > 0
        self.has_diagonal = space.dimension <= _MOST_SOLVES

    def _unheld_solve(self, vector: Vector) -> Vector:
        return self._whole_solve(vector * self.free) * self.free

    def solve(self, vector: Vector) -> Vector:
        if not self._holds:
            return self._unheld_solve(vector)
        solution, converged = conjugate_gradients(
            self.space, self.apply, self._unheld_solve, vector * self.free, _TOLERANCE, _MOST_ITERATIONS
        )
        if not converged:
            raise np.linalg.LinAlgError("The prior cannot be solved with beside the bounds. Give its matrix.")
        return solution

    def times(self, columns: Vector) -> Vector:
        out = np.empty(columns.shape)
        for column, image in zip(columns.T, out.T, strict=True):
            image[:] = self.solve(np.array(column))
        return out

    def blocks(self, indices: Any) -> Vector:
        space, out, wanted = self.space, np.empty(indices.shape + indices.shape[1:]), np.zeros(self.size)
        wanted[indices] = 1.0
        for column in space.share(np.flatnonzero(space.gather(wanted))) - space.offset:
            image = self.solve(1.0 * (np.arange(self.size) == column))
            which, place = np.nonzero(indices == column)
            out[which, place] = image[indices[which]]
        space.maximum(0.0)  # a failure of the last solve comes out here
        return (out + out.transpose(0, 2, 1)) / 2

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        out, converged = np.empty((count, self.size)), np.ones(count, bool)
        for k in range(count):
            noise = generator.standard_normal(self.size) * self.free
            out[k], converged[k] = inverse_root(self.space, self.apply, self.solve, noise)
        if not converged.all():
            message = "The prior is too ill-conditioned to sample accurately by its actions. Give its matrix."
            warnings.warn(message, OptimizeWarning, 2)
        return out.T


def _factored(space: VectorSpace, held: Any, product: Product, matrix: Any, precision: float) -> Prior:
    try:
        spread = hessian_spread(matrix, held, precision, "The prior")
    except np.linalg.LinAlgError:
        raise ValueError(NOT_DEFINITE) from None
    if spread.rank < np.count_nonzero(~held):
        raise ValueError(NOT_DEFINITE)
    return _Known(space, held, product, spread.inverse, spread.scales)


def _from_products(space: VectorSpace, held: Any, product: Product) -> Prior | None:
    """Exact variances and cheap samples need a factor, and so the entries."""
    if space.distributed:
        return None
    matrix, precision = symmetric_entries(product, space.size, EPS)
    return None if matrix is None else _factored(space, held, product, matrix, precision)


def _from_metric(metric: Metric, space: VectorSpace, held: Any) -> Prior:
    adapter = Adapter(space, "the prior")
    product, solve = adapter.function(metric.apply), adapter.function(metric.solve)
    probe = solve(space.random(0)).copy()  # smooth, since rounding would swamp a rough one
    if not _undoes(solve, product, probe, space):
        raise ValueError("The prior's solve does not undo its apply. It must be R⁻¹, not a preconditioner.")
    if not space.dot(probe, product(probe)) > 0:
        raise ValueError(NOT_DEFINITE)
    # The factor may not fit, or the entries that were found may have too few digits for one.
    with contextlib.suppress(MemoryError, ValueError):
        known = _from_products(space, held, product)
        if known and _undoes(known.solve, known.apply, probe * ~held, space):
            return known
    return _ByActions(space, held, product, solve)


def _undoes(solve: Product, product: Product, probe: Vector, space: VectorSpace) -> bool:
    return space.norm(solve(product(probe).copy()) - probe) <= _MOST_MISMATCH * space.norm(probe)


def as_prior(given: Any, space: VectorSpace, held: Any) -> Prior:
    if isinstance(given, Metric):
        return _from_metric(given, space, held)
    adapter = Adapter(space, "the prior")
    if hasattr(given, "matvec"):
        if prior := _from_products(space, held, adapter.product(adapter.normalise(given))):
            return prior
        raise ValueError("No matrix was found in the prior's products. Give it as Metric(apply, solve).")
    with space.together():
        matrix = _as_matrix(given, space, adapter)
    diagonal, product = matrix.diagonal(), adapter.product(matrix)
    if space.everywhere(np.count_nonzero(matrix.data) == np.count_nonzero(diagonal)):
        if not space.everywhere(((diagonal > 0) & (diagonal < np.inf))[~held].all()):
            raise ValueError(NOT_DEFINITE)
        return _Known(
            space, held, product, Diagonal(np.ones(held.size)), np.where(held, np.inf, diagonal) ** -0.5
        )
    if space.distributed:
        raise ValueError("Under MPI, a prior that couples unknowns must be given as Metric(apply, solve).")
    return _factored(space, held, product, matrix, precision_of(given))


def _as_matrix(given: Any, space: VectorSpace, adapter: Adapter) -> Any:
    if not scipy.sparse.issparse(given):
        if isinstance(given, str) and given == "euclidean":
            given = 1.0
        if isinstance(given, str) or callable(given):
            raise TypeError(
                f"prior must be a number, weights, a matrix or Metric(apply, solve), not {given!r}."
            )
        given = real_array(given, "prior")
        if given.ndim < 2 or 1 in given.shape or given.shape == space.shape:
            weights = np.full(space.size, given, float) if not given.ndim else space.from_user(given, "prior")
            places = np.arange(space.size + 1)
            given = scipy.sparse.csr_array((weights, places[:-1], places), (space.size, space.size))
    return as_csr(adapter.normalise(given), "prior").copy()
