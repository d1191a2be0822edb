"""The solvers for a sparse Hessian, and their prices."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..linalg.metric import InnerProduct
from ..linalg.recovery import Look
from ..linalg.sparse import Rows, as_csr, local_sizes
from ..linalg.stopwatch import Task, timed
from ..models.base import Model
from .amg import find_block_size
from .amg.coarsening import is_plane_mesh
from .base import Preconditioner
from .chooser import STEP_OVERHEAD, Menu
from .descriptions import AMG, Cholesky
from .direct import Direct
from .dirichlet import SymmetricSource
from .equilibration import Equilibration
from .matrices import Jacobi, sample_entries
from .multigrid import Multigrid

_SET_UP_OVERHEAD = 3_000_000  # the interpreter's
_ORDERING = 95  # for each entry of a scalar matrix
_SMOOTH = 0.1  # the mean of |row sum| / diagonal, below which constants show the matrix to be ill-conditioned
_PLAIN_STEPS = 10  # over the root of that share: the steps of a solve with no preconditioner
_SMALL = 1000  # variables, that are not looked at before they prove slow
# The products that multigrid usually costs: on plain diffusion; on systems and plane triangles, where
# aggregates converge more slowly; and with anisotropy or jumps.
_EASY_MULTIGRID, _SLOW_MULTIGRID, _HARD_MULTIGRID = 150, 330, 700
_CONTACT_PRICE = 12  # a search for the contact set costs factors so much more than a scalar multigrid
_POSITIVE_SHARE, _JUMP = 0.15, 100.0
_UNEVEN = 10.0  # a diagonal whose entries lie this far apart is worth dividing by


class HessianMenu(Menu):
    def __init__(
        self, model: Model, metric: InnerProduct, has_metric: bool, max_memory: int, search_memory: int | None
    ) -> None:
        self.space, self._model, self._metric, self._max_memory = model.space, model, metric, max_memory
        self._may_scale = not has_metric
        self.size, self._source = model.space.size, SymmetricSource(model, search_memory)
        self._direct = Direct(model, metric, Cholesky(), self._source)
        self._factor_work: float | None = None
        self._is_system = False  # as far as is known

    def make(self, kind: str) -> Preconditioner | None:
        if kind == "direct":
            return self._direct
        if kind == "amg":
            return Multigrid(self._model, self._metric, AMG(), self._source)
        if kind == "jacobi":
            return Jacobi(self._model, self._metric, None, self._source)
        return Equilibration(self._model) if self._may_scale else None

    def _hessian(self) -> Any:
        hessian = self._source.latest() if self._model.may_be_sparse and not self.space.distributed else None
        return hessian if scipy.sparse.issparse(hessian) else None

    def opening(self) -> str:
        if self.space.size < _SMALL or (hessian := self._hessian()) is None:
            return self.plain
        if (shares := self._shares(hessian)).mean() >= _SMOOTH:
            return self.plain
        share = float(np.median(shares[:: shares.size // _SMALL]))  # about 2 over the condition number
        set_up = 2 * _ORDERING * hessian.nnz + _SET_UP_OVERHEAD  # about the least that any takes
        if _PLAIN_STEPS * (self.step_work() or 0.0) < share**0.5 * set_up:
            return self.plain
        return self._cheapest("jacobi")

    def _cheapest(self, *excluded: str) -> str:
        prices = self.prices(self.plain, math.inf, set(excluded))
        return min(prices, key=prices.__getitem__, default=self.plain)

    def step_work(self) -> float | None:
        hessian = self._hessian()
        return None if hessian is None else hessian.nnz + 8 * self.space.size + STEP_OVERHEAD

    @timed(Task.SET_UP)
    def prices(self, current: str, budget: float, excluded: set[str]) -> dict[str, float]:
        if budget < _SET_UP_OVERHEAD + 50 * self._hessian().nnz:  # not even a look at them pays
            return {}
        if (hessian := self._source.symmetric()) is None:
            return {}
        matrix, work = as_csr(hessian, "The Hessian"), {}
        may_scale = current == self.plain and self._may_scale and "jacobi" not in excluded
        if may_scale and self._shares(matrix).mean() >= _SMOOTH and _is_uneven(matrix):
            return {"jacobi": 0.0}
        block = find_block_size(matrix)
        if "amg" not in excluded:
            work["amg"] = _multigrid_work(matrix, block > 1)
        factorisation = self._direct.factorisation
        ordering = _ORDERING * matrix.nnz / block**2
        if (
            "direct" not in excluded
            and 2 * ordering <= min(budget, work.get("amg", math.inf)) + _SET_UP_OVERHEAD
        ):
            if self._factor_work is None:
                factorisation.analyse(matrix, lambda _: block, self._max_memory)
                self._factor_work = factorisation.factor_work + 2 * factorisation.solve_work
            work["direct"] = self._factor_work + _SET_UP_OVERHEAD
        return work

    def for_contact(self, current: str) -> tuple[str, float] | None:
        if current != "direct" or self._is_system:
            return None
        matrix, factorisation = as_csr(self._hessian(), "The Hessian"), self._direct.factorisation
        self._is_system = find_block_size(matrix) > 1
        ahead = _CONTACT_PRICE * (factorisation.factor_work + 2 * factorisation.solve_work)
        cheaper = not self._is_system and _multigrid_work(matrix, is_system=False) < ahead
        return ("amg", ahead) if cheaper else None

    def is_opaque(self) -> bool:
        return self._model.may_be_sparse and not self.space.distributed and self._source.latest() is None

    def look(self) -> Look:
        return self._source.look()

    def recover(self, look: Look) -> str | None:
        return self._cheapest() if self._source.recover(look) else None

    def still_serves(self) -> bool:
        """Only plain Lanczos bears with asymmetry."""
        if self._hessian() is None:
            return False
        return self._source.is_reliable if self._source.is_recovered else self._source.symmetric() is not None

    def _shares(self, hessian: Any) -> Any:
        """|row sum| / diagonal, up to one."""
        sums = np.empty(self.space.size)
        Rows.of(hessian).multiply(self.space.team, np.ones(self.space.size), sums)
        sums, diagonal = np.abs(sums), np.abs(hessian.diagonal())
        return np.divide(sums, diagonal, out=(sums != 0).astype(float), where=sums < diagonal)


def _multigrid_work(matrix: Any, is_system: bool) -> float:
    if not is_system and _is_hard(matrix):
        products = _HARD_MULTIGRID
    else:
        products = _SLOW_MULTIGRID if is_system or is_plane_mesh(Rows.of(matrix)) else _EASY_MULTIGRID
    return products * (matrix.nnz + STEP_OVERHEAD) + _SET_UP_OVERHEAD


def _is_hard(matrix: Any) -> bool:
    """Whether it has jumps, or many positive couplings, as anisotropy that the mesh does not follow gives."""
    _, _, values, own = sample_entries(matrix)
    diagonal = np.abs(values[own])
    positive = np.maximum(values[~own], 0).sum() > _POSITIVE_SHARE * diagonal.sum()
    return bool(positive or not diagonal.size or diagonal.max() > _JUMP * diagonal.min())


def _is_uneven(matrix: Any) -> bool:
    diagonal = np.abs(matrix.diagonal())
    couplings = abs(matrix) @ np.ones(diagonal.size) - diagonal
    if max(diagonal.max(), couplings.max()) <= _UNEVEN * diagonal.min():  # these bound the dear local sizes
        return False
    diagonal = np.maximum(diagonal, local_sizes(scipy.sparse.triu(matrix, format="csr")))
    return bool(diagonal.max() > _UNEVEN * diagonal.min())
