"""What all adapters need."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from ..arrays import Vector
from ..status import EvaluationError

_REMEDIES = {
    "dolfinx": "Install DOLFINx with petsc4py, for example with `pip install dolfinx-solver-real`.",
    "jax": "Install it with `pip install jax`.",
    "petsc4py": "Install it for your PETSc, or with `pip install petsc petsc4py`.",
    "pyadjoint": "Install it with `pip install pyadjoint-ad`.",
    "ufl": "It comes with DOLFINx.",
}


class Live:
    """An attribute that is worked out at each reading, unless the user has assigned it."""

    def __init__(self, read: Callable[[Any], Any]) -> None:
        self._read = read

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else self._read(instance)


def operator(
    shape: tuple[int, int], matvec: Callable[[Vector], Any], rmatvec: Callable[[Vector], Any] | None = None
) -> LinearOperator:
    """Symmetric unless `rmatvec` is given. scipy may hand over columns."""
    transposed = rmatvec or matvec
    return LinearOperator(shape, lambda v: matvec(v.ravel()), lambda w: transposed(w.ravel()), dtype=float)


def as_bounds(lower: Vector, upper: Vector) -> Bounds:
    bounds = Bounds()
    bounds.lb, bounds.ub = lower, upper  # its constructor refuses an empty slice
    return bounds


def load(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This adapter needs {package} ({error}). {_REMEDIES[package]}") from error


def anywhere(comm: Any, condition: Any) -> bool:
    return bool(condition) if comm is None else any(comm.allgather(bool(condition)))


def is_elsewhere(comm: Any, point: Vector | None, x: Vector) -> bool:
    """Agreed on by all ranks, since a slice may stay as it was while others move."""
    return anywhere(comm, point is None or not np.array_equal(point, x))


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Share a failure of one rank, so that the others do not wait for it in the communication to follow."""
    if comm is None:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather((repr(error), isinstance(error, EvaluationError)))
        raise
    for rank, report in enumerate(comm.allgather(None)):
        if report is not None:
            description, is_rejection = report
            raise (EvaluationError if is_rejection else RuntimeError)(f"Rank {rank} raised {description}.")
