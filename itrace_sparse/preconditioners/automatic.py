"""The default: a choice by counted work, never by the clock, so that runs repeat to the bit.

Work is counted in entries of a sparse product. A choice stands until the work that it has taken, and its rate
of convergence, show another to be cheaper. A second visit to any is final, so the changes come to an end.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.metric import InnerProduct
from ..linalg.sparse import Rows, as_csr
from ..linalg.stopwatch import Task, timed
from ..objectives.oracle import Oracle
from ..state import State
from .amg import find_block_size
from .base import Choice, Preconditioner, Reconsider
from .descriptions import AMG, Cholesky
from .direct import Direct
from .equilibration import Equilibration
from .matrices import Jacobi
from .multigrid import Multigrid

_STEP_OVERHEAD, _SET_UP_OVERHEAD = 60_000, 3_000_000  # of the interpreter
_SMOOTH = 0.1  # the mean of |row sum| / diagonal, below which constants show the matrix to be ill-conditioned
_SMALL = 1000  # variables, that are not looked at before they prove slow
_LEAST_STEPS = 8  # from which a rate is taken
_DIGITS = math.log(1e6)  # still wanted, whenever the question comes up
_TRUST = 4.0  # a rate predicts at most this times the work so far
# The products that multigrid usually costs: on plain diffusion, on systems, and with anisotropy or jumps.
_EASY_MULTIGRID, _SYSTEM_MULTIGRID, _HARD_MULTIGRID = 150, 330, 700
_CONTACT_PRICE = 6  # a search for the contact set costs a factorisation so much more than a scalar multigrid
_POSITIVE_SHARE, _JUMP = 0.15, 100.0
_ASYMMETRY = 1e-9
_UNEVEN = 10.0  # a diagonal whose entries lie this far apart is worth dividing by


class Automatic(Choice):
    given = False
    current: Preconditioner

    def __init__(self, oracle: Oracle, metric: InnerProduct, has_metric: bool, max_memory: int) -> None:
        self.space, self._oracle, self._metric, self._max_memory = oracle.space, oracle, metric, max_memory
        self._may_scale = not has_metric
        super().__init__(Equilibration(oracle))
        self._factor_work: float | None = None
        self._direct = Direct(oracle, metric, Cholesky())
        self._kind = "none"
        self._tried: dict[str, float] = {}  # the work that each abandoned choice was heading for
        self._spent = 0.0  # by the current choice
        self._looked = self._settled = False
        self._probes: tuple[Vector, Vector] | None = None

    def sharpen(self, state: State, stuck: bool) -> bool:
        return self._may_scale and super().sharpen(state, stuck)

    def review(self, steps: int, reduction: float) -> None:
        if self._kind != "none" and not steps and not self._is_symmetric():
            self._tried["none"] = math.inf
            self._turn_to("none")
        if self._may_scale or self._kind != "none":
            super().review(steps, reduction)
        if (
            self._settled
            or self.space.distributed
            or (not steps and (self._looked or self.space.size < _SMALL))
        ):
            return
        if not scipy.sparse.issparse(hessian := self._hessian()):
            self._settled = True
        elif not steps:
            self._looked = True
            if self._is_smooth(hessian):
                self._turn_to(self._cheapest(hessian, math.inf))
        else:
            step_work = self._step_work(hessian)
            self._spent += step_work
            if steps >= _LEAST_STEPS and steps % 4 == 0:
                rate = -math.log(min(max(reduction, 1e-300), 0.999)) / steps
                digits = (
                    _DIGITS / 2 if 1e-4 < self.current.accuracy < 1 else _DIGITS
                )  # nonlinear steps need fewer
                ahead = step_work * digits / rate
                if kind := self._cheapest(hessian, min(ahead, _TRUST * self._spent)):
                    self._tried[self._kind] = ahead
                    self._turn_to(kind)

    def expect_contact(self) -> None:
        if self._kind != "direct" or "amg" in self._tried:
            return
        matrix, factorisation = as_csr(self._hessian(), "The Hessian"), self._direct.factorisation
        ahead = _CONTACT_PRICE * (factorisation.factor_work + 2 * factorisation.solve_work)
        if find_block_size(matrix) == 1 and _multigrid_work(matrix, is_system=False) < ahead:
            self._tried["direct"] = ahead
            self._turn_to("amg")

    def _hessian(self) -> Any:
        return self._oracle.hessian_matrix() if self._oracle.approximation is None else None

    def _step_work(self, hessian: Any) -> float:
        cycle = self.current.cycle_cost if isinstance(self.current, Multigrid) else 0.0
        return (1 + cycle) * hessian.nnz + 8 * self.space.size + _STEP_OVERHEAD

    @timed(Task.SET_UP)
    def _cheapest(self, hessian: Any, budget: float) -> str | None:
        """The untried choice that should take the least work, if that is within the budget."""
        if budget < _SET_UP_OVERHEAD + 50 * hessian.nnz:  # not even a look at them pays
            return None
        matrix, work = as_csr(hessian, "The Hessian"), {}
        is_system = find_block_size(matrix) > 1
        if self._kind != "amg" and "amg" not in self._tried:
            work["amg"] = _multigrid_work(matrix, is_system)
        factorisation = self._direct.factorisation
        ordering = factorisation.backend_type.ordering_work * matrix.nnz / (4 if is_system else 1)
        if (
            "direct" not in self._tried
            and 2 * ordering <= min(budget, work.get("amg", math.inf)) + _SET_UP_OVERHEAD * 3
        ):
            if self._factor_work is None:
                factorisation.analyse(matrix, find_block_size, self._max_memory)
                self._factor_work = factorisation.factor_work + 2 * factorisation.solve_work
            work["direct"] = self._factor_work + _SET_UP_OVERHEAD
        if (
            self._kind == "none"
            and self._may_scale
            and _is_uneven(matrix, _UNEVEN)
            and not self._is_smooth(matrix)
        ):
            work["jacobi"] = 0.0
        if self._kind == "amg":  # which may be worse than what it replaced
            work |= {kind: 2 * ahead for kind, ahead in self._tried.items()}
        kind = min(work, key=work.__getitem__, default=None)
        return kind if kind and work[kind] < budget else None

    def _is_symmetric(self) -> bool:
        """Plain Lanczos bears with some asymmetry, as from Dirichlet rows whose columns were left in."""
        if not scipy.sparse.issparse(hessian := self._hessian()):
            return False
        space, rows = self.space, Rows.of(hessian)
        u, v = self._probes = self._probes or (space.random(1), space.random(2))
        hu, hv = np.empty((2, space.size))
        rows.multiply(space.team, u, hu)
        rows.multiply(space.team, v, hv)
        return abs(space.dot(v, hu) - space.dot(u, hv)) <= _ASYMMETRY * space.norm(hu)

    def _is_smooth(self, hessian: Any) -> bool:
        sums = np.empty(self.space.size)
        Rows.of(hessian).multiply(self.space.team, np.ones(self.space.size), sums)
        diagonal = np.abs(hessian.diagonal())
        shares = np.divide(np.abs(sums), diagonal, out=np.zeros(sums.size), where=np.abs(sums) < diagonal)
        return bool(np.where(np.abs(sums) < diagonal, shares, sums != 0).mean() < _SMOOTH)

    def _turn_to(self, kind: str | None) -> None:
        if kind is not None:
            self._settled = kind == "direct" or kind in self._tried
            self._take(kind)
            raise Reconsider(new_norm=True)

    def _take(self, kind: str) -> None:
        oracle, metric = self._oracle, self._metric
        self.current.close()
        self._kind, self._spent = kind, 0.0
        if kind == "direct":
            self.current = self._direct
        elif kind == "amg":
            self.current = Multigrid(oracle, metric, AMG())
        else:
            self.current = Jacobi(oracle, metric, None) if kind == "jacobi" else Equilibration(oracle)

    def snapshot(self) -> dict[str, Any]:
        own = (self._kind, dict(self._tried), self._spent, self._looked, self._settled)
        return self.current.snapshot() | {"choice": own}

    def restore(self, x: Vector, saved: dict[str, Any]) -> None:
        kind, self._tried, spent, self._looked, self._settled = saved["choice"]
        self._take(kind)
        self._spent = spent
        if len(saved) > 1:
            self.current.restore(x, saved)


def _multigrid_work(matrix: Any, is_system: bool) -> float:
    products = _SYSTEM_MULTIGRID if is_system else _HARD_MULTIGRID if _is_hard(matrix) else _EASY_MULTIGRID
    return products * (matrix.nnz + _STEP_OVERHEAD) + _SET_UP_OVERHEAD


def _is_hard(matrix: Any) -> bool:
    """Whether it has jumps, or many positive couplings, as anisotropy that the mesh does not follow gives."""
    rows = np.arange(0, matrix.shape[0], matrix.shape[0] // 1000 + 1)
    part = matrix[rows].tocoo()
    own = part.col == rows[part.row]
    diagonal = np.abs(part.data[own])
    positive = np.maximum(part.data[~own], 0).sum() > _POSITIVE_SHARE * diagonal.sum()
    return bool(positive or not diagonal.size or diagonal.max() > _JUMP * diagonal.min())


def _is_uneven(matrix: Any, ratio: float) -> bool:
    diagonal = np.abs(matrix.diagonal())
    return bool(diagonal.max() > ratio * diagonal.min())
