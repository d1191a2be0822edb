"""Small operations on PETSc's vectors and matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ._shared import anywhere, load

OPTIONS_PREFIX = "itrace_"


def several_ranks(petsc_object: Any) -> Any:
    """The object's mpi4py communicator, or None on one rank, where the solver has more to choose from."""
    comm = petsc_object.getComm()
    return comm.tompi4py() if comm.getSize() > 1 else None


def on_slices(action: Callable[[Any, Any], None], template: Any) -> Callable[[Vector], Vector]:
    """`action(source, target)` of Vecs, as a function of this rank's entries."""
    source, target = template.duplicate(), template.duplicate()

    def apply(entries: Vector) -> Vector:
        source.array_w[:] = entries
        action(source, target)
        return target.array_r.copy()

    return apply


def has_entries(matrix: Any) -> bool:
    return any(word in (matrix.getType() or "") for word in ("aij", "dense"))


def copy_as_aij(matrix: Any) -> Any:
    return matrix.convert("aij", load("petsc4py.PETSc").Mat())


def as_csr(matrix: Any) -> Any:
    """A copy of a matrix that lies on one rank."""
    rows = matrix if matrix.getType() == "seqaij" else copy_as_aij(matrix)
    return scipy.sparse.csr_array(rows.getValuesCSR()[::-1], shape=matrix.getSize())


def positive(diagonal: Any) -> Vector:
    """The sizes of a Vec's entries, with their mean in place of a zero."""
    mean = diagonal.norm(load("petsc4py.PETSc").NormType.NORM_1) / diagonal.getSize()
    return np.where(diagonal.array_r == 0, mean or 1.0, np.abs(diagonal.array_r))


def decouple(matrix: Any, held: Any) -> None:
    """Cut this rank's marked unknowns off from all others. A diagonal of ones would ignore the units."""
    if not anywhere(several_ranks(matrix), held.any()):
        return
    diagonal = matrix.getDiagonal()
    diagonal.array_w[:] = np.where(held, positive(diagonal), diagonal.array_r)
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(held)
    matrix.zeroRowsColumns(rows.astype(load("petsc4py.PETSc").IntType))
    matrix.setDiagonal(diagonal)
    diagonal.destroy()  # in parallel, petsc4py would keep it until asked to collect garbage
