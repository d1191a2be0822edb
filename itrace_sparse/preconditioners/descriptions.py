"""The preconditioners that users name, and the set-up that these objects keep from one solve to the next."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from ..linalg.sparse import as_symmetric_csr
from .amg import near_null_space


class Shelf:
    """Holds what the last solve set up. A solve takes it away while it runs, so that none is ever shared."""

    def __init__(self) -> None:
        self._items: list[Any] = []

    def take(self) -> Any:
        try:
            return self._items.pop()
        except IndexError:
            return None

    def put(self, item: Any) -> None:
        self._items = [item]

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, ()  # factors cannot be pickled or copied


@dataclass(frozen=True, eq=False)
class _Description:
    matrix: Any = None
    _shelf: Shelf = field(default_factory=Shelf, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.matrix is not None and (hasattr(self.matrix, "matvec") or not callable(self.matrix)):
            name = f"The matrix given to {type(self).__name__}"
            object.__setattr__(self, "matrix", as_symmetric_csr(self.matrix, None, name))


@dataclass(frozen=True, eq=False)
class Cholesky(_Description):
    """A sparse factorisation as the preconditioner.

    Pass the same object to one solve after another, as for load steps, and the analysis is kept while the
    pattern holds, and the factor while the matrix does. It may also serve several solves at once.

    Parameters
    ----------
    matrix : sparse matrix or callable, optional
        A symmetric matrix like the Hessian, or a function x ↦ matrix. By default the Hessian itself.
        One that is not positive definite has its diagonal raised.
    """


@dataclass(frozen=True, eq=False)
class AMG(_Description):
    """A multigrid preconditioner.

    Pass the same object to one solve after another, as for time steps, and the hierarchy is kept while the
    matrix stays the same. It may also serve several solves at once.

    Parameters
    ----------
    matrix : sparse matrix or callable, optional
        A symmetric positive definite matrix like the Hessian, or a function x ↦ matrix. By default the
        Hessian itself. It is asked for again only when an old hierarchy has cost as much as a new one.
    coordinates : array_like, optional
        A row for each node, for unknowns interleaved by node. Gives the block size and rigid-body modes.
    modes : array_like, optional
        The near null space outright, a column for each mode.
    block_size : int, optional
        The unknowns of a node. By default it is found from the pattern.
    builder : callable, optional
        ``builder(A)`` returns a pyamg `MultilevelSolver`, as `pyamg.smoothed_aggregation_solver` does. Its
        V cycle, which must be symmetric, takes the place of ours. A is a copy of the shifted matrix, with
        its diagonal raised if it is indefinite: CSR, or BSR if `block_size` is given.
    """

    _: KW_ONLY
    coordinates: Any = field(default=None, repr=False)
    modes: Any = field(default=None, repr=False)
    block_size: int | None = None
    builder: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.builder is not None and not callable(self.builder):
            raise TypeError(
                "builder must be a function of a matrix, such as pyamg.smoothed_aggregation_solver, "
                f"but is {type(self.builder).__name__}."
            )
        if self.builder is not None and not (self.coordinates is None and self.modes is None):
            raise ValueError(
                "A builder gets only the matrix, not coordinates or modes. Bind the modes to it, as in "
                "functools.partial(pyamg.smoothed_aggregation_solver, B=modes)."
            )
        if hasattr(self.matrix, "shape"):
            self._structure(self.matrix.shape[0])

    def _structure(self, size: int) -> dict[str, Any]:
        modes, block_size = near_null_space(size, self.coordinates, self.modes, self.block_size)
        return {"modes": modes, "block_size": block_size}
