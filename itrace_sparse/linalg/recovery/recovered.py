"""A recovered matrix, and the ways to bring it to a new point."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import EPS, Vector
from ..jit import jit
from ..sparse import Rows, as_csr
from .accuracy import NOISIEST, checked_precision, fresh_probe, misfits, tolerance_for
from .assembly import assemble, entries_of, with_values
from .bands import period_of, read_bands
from .colouring import Colouring
from .discovery import correct_rows, discover
from .look import Look, priced, take_look
from .prober import GiveUp, Prober, Products

_MOST_UNEXPLAINED = 0.1  # of the rows. With more, the operator is not linear, or not symmetric.


class Recovered:
    """A matrix that never changes. All else follows from it, so a saved one can be passed here again.

    `error` is the worst misfit of a row in a fresh product, over that row's largest term, and `unexplained`
    counts the rows beyond the tolerance. `precision` is the stated one, or a worse one that was measured.
    These three describe the products that made the matrix, and a refresh does not depend on them.
    """

    def __init__(self, matrix: Any, *, symmetric: bool) -> None:
        ready = isinstance(matrix, scipy.sparse.csr_array) and matrix.dtype == float
        self.matrix = matrix if ready and matrix.has_canonical_format else as_csr(matrix, "matrix")
        self.symmetric = symmetric
        if symmetric and self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(f"matrix has shape {self.matrix.shape}, but a symmetric one must be square.")
        self.error, self.unexplained, self.precision = math.nan, 0, math.nan
        self._colourings: dict[bool, Colouring] = {}

    def refresh_products(self, *, transposed: bool = False) -> float:
        """What `refresh` takes if the pattern holds, with or without `transposed`. It colours the pattern."""
        return self._colouring(transposed).products + 1

    def refresh(
        self, products: Products, precision: float = EPS, most_products: float = math.inf,
        most_bytes: float = math.inf, *, transposed: Products | None = None,
    ) -> "Recovered | None":  # fmt: skip
        """The matrix of another operator on this pattern, which grows if it must. Our values play no part."""
        precision, shape = checked_precision(precision), self.matrix.shape
        prober = Prober(
            products, shape, most_products, most_bytes, symmetric=self.symmetric, transposed=transposed
        )
        colouring = self._colouring(transposed is not None)
        try:
            matrix = colouring.read(prober)
            result = _mended(prober, matrix, precision, keep_pattern=True)
        except GiveUp:
            return None
        if result.matrix.nnz == matrix.nnz:
            result._colourings = self._colourings
        return result

    def refresh_diagonal(self, products: Products, precision: float = EPS) -> "Recovered | None":
        """After one product, this matrix if it still holds. After two, one with a new diagonal, or None.

        A Jacobian is only tested for being unchanged.
        """
        precision, old = checked_precision(precision), self.matrix
        prober, tolerance = Prober(products, old.shape, symmetric=self.symmetric), tolerance_for(precision)
        try:
            image = prober.image(probe := fresh_probe(old.shape[1], seed=2))
            if (errors := misfits(old, probe, image)).max(initial=0.0) <= tolerance:
                return self._sibling(old, errors, precision)
            if not self.symmetric:
                return None
            _fit_diagonal(*Rows.of(old), probe, image, values := np.empty(old.data.size))
            new = with_values(old, values)
            errors = _check(prober, new, seed=3)
        except GiveUp:
            return None
        return self._sibling(new, errors, precision) if errors.max() <= tolerance else None

    def _sibling(self, matrix: Any, errors: Vector, precision: float) -> "Recovered":
        result = _judged(matrix, self.symmetric, errors, precision)
        result._colourings = self._colourings
        return result

    def _colouring(self, reads_rows: bool) -> Colouring:
        reads_rows &= not self.symmetric
        if reads_rows not in self._colourings:
            self._colourings[reads_rows] = Colouring(self.matrix, self.symmetric, reads_rows)
        return self._colourings[reads_rows]


def recover(prober: Prober, precision: float, look: Look | None) -> Recovered:
    if look is None:
        look = take_look(prober, precision)
    prober.afford(look.products, look.memory)
    if look.offsets and (period := period_of(look.offsets, look.products)):
        guess = read_bands(prober, look.offsets, period)
        return _mended(prober, guess, precision, look.entries_per_row)
    matrix, precision = discover(prober, look.entries_per_row, precision)
    return _accepted(prober, matrix, precision)


def _mended(
    prober: Prober, matrix: Any, precision: float, entries: float | None = None, *, keep_pattern: bool = False
) -> Recovered:
    """Check a matrix that was read on a supposed pattern, and search for what it does not explain."""
    errors = _check(prober, matrix, seed=0)
    right = errors <= tolerance_for(precision)
    if right.all():
        return _judged(matrix, prober.symmetric, errors, precision)
    wrong = np.flatnonzero(~right)
    mostly_right = 2 * wrong.size < errors.size
    # The errors in the rows that seem right would add to the noise. They may take a quarter of the digits.
    noise = float(np.quantile(errors[right], 0.99)) if mostly_right else math.inf
    if mostly_right and prober.reads_rows and wrong.size < priced(0.0, prober, precision).products:
        found = correct_rows(prober, matrix, wrong, precision)
    elif noise <= min(precision**0.75, NOISIEST):
        found, _ = discover(prober, 0.0, max(precision, noise), matrix)
    else:  # too much is wrong to build on
        entries = take_look(prober, precision).entries_per_row if entries is None else entries
        found, precision = discover(prober, entries, precision)
    if keep_pattern:
        lists = [entries_of(found, prober.symmetric), entries_of(matrix, prober.symmetric)]
        lists[1] = lists[1]._replace(values=np.zeros(lists[1].values.size))
        found = assemble(lists, prober.shape, prober.symmetric)
    return _accepted(prober, found, precision)


def _check(prober: Prober, matrix: Any, seed: int) -> Vector:
    probe = fresh_probe(prober.shape[1], seed)
    return misfits(matrix, probe, prober.image(probe))


def _accepted(prober: Prober, matrix: Any, precision: float) -> Recovered:
    result = _judged(matrix, prober.symmetric, _check(prober, matrix, seed=1), precision)
    if result.unexplained > _MOST_UNEXPLAINED * prober.shape[0]:
        raise GiveUp
    return result


def _judged(matrix: Any, symmetric: bool, errors: Vector, precision: float) -> Recovered:
    result = Recovered(matrix, symmetric=symmetric)
    result.error, result.precision = float(errors.max(initial=0.0)), precision
    result.unexplained = errors.size - int(np.count_nonzero(errors <= tolerance_for(precision)))
    return result


@jit
def _fit_diagonal(
    starts: Any, columns: Any, values: Vector, probe: Vector, image: Vector, out: Vector
) -> None:
    """The old diagonal is not read, so that a penalty that has gone leaves no rounding error behind."""
    for i in range(image.size):
        rest, k, last = image[i], np.uint64(starts[i]), np.uint64(starts[i + 1])
        place = last
        while k < last:
            diagonal = np.int64(columns[k]) == i
            rest -= 0.0 if diagonal else values[k] * probe[columns[k]]
            out[k], place = values[k], k if diagonal else place
            k += np.uint64(1)
        if place < last:
            out[place] = rest / probe[i]
