"""From the option to a preconditioner, and those that only wrap what the user gave."""

import inspect
import math
import re
import warnings
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse.linalg
from scipy.optimize import OptimizeWarning

from ..arrays import Vector
from ..linalg.metric import InnerProduct
from ..linalg.operators import Adapter, Product, is_matrix
from ..linalg.space import VectorSpace
from ..models.base import Model
from .base import Preconditioner
from .descriptions import AMG, Cholesky
from .direct import Direct
from .matrices import Jacobi
from .multigrid import Multigrid

_SLOW_APPLICATIONS = 25  # at one point
# In fewer dimensions, or for a near multiple of the identity, a likeness says little.
_LEAST_TELLING_SIZE, _LEAST_TURN = 10, 0.1
_ALIKE = 0.45


class MetricInverse(Preconditioner):
    role = "metric"

    def __init__(self, metric: InnerProduct) -> None:
        super().__init__(metric.space)
        self._metric = metric

    def _build(self, x: Vector, multiplier: float) -> None:
        pass

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.copy(out, self._metric.solve(residual))


class SelfMending:
    """An adapter's operator, which may find that it is not definite and become another within a solve."""

    mended = False  # since the last review


class UserOperator(Preconditioner):
    SAVED: ClassVar = Preconditioner.SAVED | {"checked": "_checked"}
    rescales = True

    def __init__(self, model: Model, operator: Any) -> None:
        super().__init__(model.space)
        self._model, self._operator, self._checked = model, operator, False
        adapter = Adapter(self.space, "the preconditioner")
        self._update = getattr(operator, "update", None) if not is_matrix(operator) else None
        is_solver = hasattr(operator, "solve") and not (hasattr(operator, "matvec") or callable(operator))
        if self._update is not None:  # each update may bind a new method
            self._product = adapter.function(lambda r: operator.solve(r) if is_solver else operator.matvec(r))
        elif is_solver:
            self._product = adapter.product(adapter.normalise(_as_operator(operator, self.space.size)))
        elif callable(operator) and not hasattr(operator, "matvec"):
            self._product = adapter.function(operator)
        else:
            self._product = adapter.product(adapter.normalise(operator))
        self.follows_x = self.follows_multiplier = self._update is not None
        self.stiffest = 1e300 if _takes(self._update, "diagonal") else 0.0
        self._diagonal = _inverse_if_diagonal(operator, self.space)
        self.couples = self._diagonal is None

    def diagonal(self) -> Vector | None:
        return self._diagonal

    def stiffen(self, added: Vector | None, diagonal: Any = 1.0) -> None:
        super().stiffen(added, 1.0 if self.stiffest else diagonal)

    def review(self, steps: int, reduction: float) -> bool:
        if not isinstance(operator := self._operator, SelfMending):
            return False
        mended, operator.mended = operator.mended, False
        return mended

    def _build(self, x: Vector, multiplier: float) -> None:
        if self._update is not None:
            extra = {"hessian": self._model.as_given()} if _takes(self._update, "hessian") else {}
            if self.stiffest:
                added = self.stiffening
                extra["diagonal"] = (
                    None if added is None else np.where(added < self.stiffest, added, math.inf)
                )
            self._update(self.space.for_user(x), multiplier, **extra)

    def _apply(self, residual: Vector, out: Vector) -> None:
        if not self._checked and self.space.dimension >= _LEAST_TELLING_SIZE and self._relative is None:
            self._check_direction()
        self.space.copy(out, self._product(residual))

    def _check_direction(self) -> None:
        """Warn of a matrix given for its inverse. Only a slow solve spends a counted product on that."""
        space, model = self.space, self._model
        matrix = None if space.distributed else model.matrix()
        if matrix is None and self._applications < min(_SLOW_APPLICATIONS, space.dimension):
            return
        self._checked = True
        product = model.product if matrix is None else Adapter(space, "the Hessian").product(matrix)
        if _are_alike(space, product, self._product):
            _warn_caller(
                "The preconditioner resembles the Hessian, but must approximate its inverse, so it slows the "
                "solve. For a matrix K like the Hessian, pass its.AMG(K) or scipy.sparse.linalg.splu(K)."
            )


def _inverse_if_diagonal(operator: Any, space: VectorSpace) -> Vector | None:
    alone = scipy.sparse.issparse(operator) and operator.nnz == space.size
    entries = np.ravel(operator.diagonal()).astype(float) if alone else np.zeros(1)
    return 1 / entries if space.everywhere(bool((entries > 1e-300).all())) else None


def _takes(update: Any, keyword: str) -> bool:
    try:
        return keyword in inspect.signature(update).parameters
    except (TypeError, ValueError, NameError):  # a builtin, or annotations that do not resolve
        return False


def _as_operator(solver: Any, size: int) -> Any:
    """One cycle of a pyamg solver, or the `solve` of a factorisation. Both insist on their own precision."""
    if hasattr(solver, "aspreconditioner"):
        cycle = solver.aspreconditioner()
        shape, solve, dtype = cycle.shape, cycle.matvec, cycle.dtype
    else:
        shape, solve, dtype = getattr(solver, "shape", (size, size)), solver.solve, np.float64
    if isinstance(solver, scipy.sparse.linalg.SuperLU):
        dtype = solver.solve(np.zeros(shape[0], np.float32)).dtype
    return SimpleNamespace(shape=shape, matvec=lambda residual: solve(residual.astype(dtype, copy=False)))


def _are_alike(space: VectorSpace, first: Product, second: Product) -> bool:
    """Whether two positive operators turn a random vector the same way. An inverse turns it the other way."""
    u, turns = space.random(0), []
    u /= space.norm(u)
    for product in (first, second):
        image = product(u)
        length, mean, _ = space.dots(image, u, u)
        if not 0 < mean <= length < math.inf:
            return False
        turns.append(image / length - (mean / length) * u)
    largest = max(map(space.norm, turns))
    return largest > _LEAST_TURN and space.norm(turns[0] - turns[1]) < _ALIKE * largest


def _warn_caller(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("itrace_sparse."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)


def preconditioner_for(choice: Any, model: Model, metric: InnerProduct) -> Preconditioner | None:
    """Understand the `preconditioner` option."""
    if choice is None:
        return None
    if choice is AMG or choice is Cholesky:
        raise TypeError(
            f"preconditioner is the class {choice.__name__}. Pass an object: {choice.__name__}()."
        )
    if inspect.isfunction(choice) and re.fullmatch(
        r"pyamg\..*_solver", f"{choice.__module__}.{choice.__name__}"
    ):
        raise TypeError(
            f"preconditioner is pyamg's function {choice.__name__}, which builds a solver. "
            f"Pass its.AMG(builder=pyamg.{choice.__name__}), or a solver that it has built."
        )
    if isinstance(choice, AMG):
        return Multigrid(model, metric, choice)
    if isinstance(choice, Cholesky):
        return Direct(model, metric, choice)
    if not isinstance(choice, str):
        if isinstance(choice, np.ndarray) and (choice.ndim == 1 or choice.shape == model.space.shape):
            choice = scipy.sparse.diags_array(model.space.from_user(choice, "preconditioner"))
        return UserOperator(model, choice)
    if choice == "jacobi":
        return Jacobi(model, metric, None)
    if choice not in ("amg", "direct"):
        raise ValueError(
            "preconditioner must be 'auto', 'direct', 'amg', 'jacobi', None, AMG(...), Cholesky(...) or an "
            f"operator, not {choice!r}."
        )
    return preconditioner_for(AMG() if choice == "amg" else Cholesky(), model, metric)
