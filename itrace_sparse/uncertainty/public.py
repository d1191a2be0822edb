"""The public face of a covariance."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from ..arrays import Vector, real_array
from ..linalg.space import VectorSpace
from .lanczos import LowRank
from .spread import Spread


def generator_for(seed: Any, space: VectorSpace) -> np.random.Generator:
    """Ranks that were given one seed must still draw different numbers."""
    generator = np.random.default_rng(seed)
    return (
        np.random.default_rng([int(generator.integers(2**63)), space.rank])
        if space.distributed
        else generator
    )


class Covariance(LinearOperator):
    """What `covariance` returns: a symmetric `LinearOperator` on the flattened x.

    ``v @ (covariance @ v)`` is the variance of ``v @ x.ravel()``, and is not finite if that is undetermined.
    Under MPI, arrays and indices are those of this rank's slice, and all ranks call each method together.

    Attributes
    ----------
    variances : numpy.ndarray
        Shaped as x. Zero for an unknown that is fixed or on a bound, and inf for an undetermined one.
    undetermined : numpy.ndarray
        A mask shaped as x, of the unknowns that can move with no effect on the fit.
    variance_errors : numpy.ndarray or None
        With a prior, the estimated error of each variance, shaped as x.
    eigenvalues, eigenvectors : numpy.ndarray or None
        With a prior R, the pairs (H − R) v = λ R v that were kept, the largest first. The vectors are
        columns, orthonormal in R. The last few pairs are rough, and only stand in for the rest.
    """

    def __init__(
        self, spread: Spread, space: VectorSpace, deviation: float = 1.0, low_rank: LowRank | None = None
    ) -> None:
        super().__init__(np.dtype(float), (space.size, space.size))
        self._spread, self._space, self._deviation = spread, space, deviation
        self.eigenvalues = None if low_rank is None else low_rank.eigenvalues.copy()
        self.eigenvectors = None if low_rank is None else low_rank.eigenvectors.T
        if self.eigenvectors is not None:
            self.eigenvectors.flags.writeable = False  # too large to copy
        self.variance_errors = None if low_rank is None else space.for_user(low_rank.errors)

    @cached_property
    def variances(self) -> Vector:
        return self._space.for_user(self._spread.variances(self._deviation))

    @cached_property
    def undetermined(self) -> NDArray[np.bool_]:
        return self._space.for_user(self._spread.undetermined)

    def blocks(self, indices: ArrayLike) -> Vector:
        """Marginal or joint covariances.

        Parameters
        ----------
        indices : array_like of int
            Into the flattened x, of shape (k, b) for k blocks, or (b,) for one.

        Returns
        -------
        numpy.ndarray
            Of shape (k, b, b), or (b, b). An undetermined unknown has inf on the diagonal and NaN beside it.
        """
        with self._space.together():
            try:
                array, size = np.asarray(indices), self._space.size
            except ValueError:
                raise ValueError("The rows of indices differ in length. Make a call for each size.") from None
            if not array.ndim or (array.size and array.dtype.kind not in "iu"):
                raise TypeError(
                    "indices must be integers, in a row for each block. For a mask, use np.flatnonzero."
                )
            if array.size and not -size <= int(array.min()) <= int(array.max()) < size:
                raise IndexError(f"indices go from {array.min()} to {array.max()}, but x has {size} entries.")
        rows = array.astype(np.int64).reshape(-1 if array.size else 0, array.shape[-1] or 1) % (size or 1)
        return self._spread.blocks(rows, self._deviation).reshape(array.shape + array.shape[-1:])

    def sample(self, count: int, rng: Any = None) -> Vector:
        """Normal deviations with this covariance and a mean of zero. Add x to them for draws of x.

        Parameters
        ----------
        count : int
        rng : numpy.random.Generator or int, optional
            The source of randomness, or its seed.

        Returns
        -------
        numpy.ndarray
            Of shape ``(count, *x.shape)``, with NaN for undetermined unknowns.
        """
        if not isinstance(count, int | np.integer) or count < 0:
            raise ValueError(f"count must be a whole number of samples, not {count!r}.")
        draws = self._spread.sample(generator_for(rng, self._space), int(count))
        return np.multiply(self._deviation, draws.T, order="C").reshape(count, *self._space.shape)

    def _matmat(self, columns: Any) -> Vector:
        columns = columns.toarray() if hasattr(columns, "toarray") else columns
        return self._spread.times(real_array(columns, "The vector").astype(float), self._deviation)

    def _matvec(self, vector: Any) -> Vector:
        return self._matmat(np.reshape(vector, (self.shape[1], 1)))

    def _adjoint(self) -> "Covariance":
        return self

    _transpose = _adjoint

    def __reduce__(self) -> Any:
        raise TypeError(
            "A Covariance holds a factor that is of this process. Pickle its arrays, or its source."
        )
