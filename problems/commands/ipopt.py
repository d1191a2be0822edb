"""IPOPT, through cyipopt, with exact sparse derivatives and its default settings."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, OptimizeResult

from itrace_sparse.arrays import Vector

from .stacked import Stacked

MISSING = "ipopt needs cyipopt, which conda-forge has: `conda install -c conda-forge cyipopt`."


class _Layout:
    """The fixed places that IPOPT wants for a matrix's entries."""

    def __init__(self, pattern: Any) -> None:
        self._pattern = pattern = scipy.sparse.csr_array(pattern)
        pattern.sum_duplicates()
        self.places = pattern.tocoo().coords
        self._keys = self._keys_of(pattern)

    def _keys_of(self, matrix: Any) -> Any:
        rows, columns = matrix.tocoo().coords
        return rows.astype(np.int64) * matrix.shape[1] + columns

    def entries(self, matrix: Any) -> Vector:
        matrix, pattern = scipy.sparse.csr_array(matrix), self._pattern
        if np.array_equal(matrix.indptr, pattern.indptr) and np.array_equal(matrix.indices, pattern.indices):
            return matrix.data
        keys, values = self._keys_of(matrix)[matrix.data != 0], matrix.data[matrix.data != 0]
        places = np.searchsorted(self._keys, keys).clip(max=self._keys.size - 1)
        if (self._keys[places] != keys).any():
            raise ValueError("A derivative has an entry where it had none at the points sampled.")
        return np.bincount(places, values, self._keys.size).astype(float)


class Ipopt:
    """Making it finds the patterns, which is no part of a timed run."""

    def __init__(self, problem: Any, x0: Vector, constraints: list[Any], bounds: Any) -> None:
        self._problem, self._x0, self._rows = problem, x0, Stacked(constraints, x0)
        self._box = (
            [np.broadcast_to(side, x0.size) for side in (bounds.lb, bounds.ub)] if bounds else [None] * 2
        )
        self.objective, self.gradient, self.constraints = problem.fun, problem.jac, self._rows.values
        random, self._iterations = np.random.default_rng(0), 0
        points = [x0, *(x0 + size * random.uniform(-1, 1, x0.size) for size in (0.01, 1.0))]
        points = [np.clip(x, *self._box) for x in points] if bounds else points
        slopes: Any = 0
        bends: Any = scipy.sparse.eye_array(x0.size)
        for x in points:
            slopes = slopes + (self._rows.jacobian(x) != 0)
            bends = bends + (self._lagrangian(x, random.uniform(1, 2, self._rows.lower.size), 1.0) != 0)
        known = [c.A if isinstance(c, LinearConstraint) else c.finite_diff_jac_sparsity for c in constraints]
        if all(pattern is not None for pattern in known):
            slopes = slopes + (scipy.sparse.vstack([scipy.sparse.csr_array(p) for p in known]) != 0)
        self._slopes, self._bends = _Layout(slopes), _Layout(bends)

    def _lagrangian(self, x: Vector, multipliers: Vector, weight: float) -> Any:
        terms = map(scipy.sparse.csr_array, self._rows.curvatures(x, multipliers))
        return scipy.sparse.tril(
            sum(terms, weight * scipy.sparse.csr_array(self._problem.hess(x))), format="csr"
        )

    def jacobianstructure(self) -> Any:
        return self._slopes.places

    def jacobian(self, x: Vector) -> Vector:
        return self._slopes.entries(self._rows.jacobian(x))

    def hessianstructure(self) -> Any:
        return self._bends.places

    def hessian(self, x: Vector, multipliers: Vector, weight: float) -> Vector:
        return self._bends.entries(self._lagrangian(x, multipliers, weight))

    def intermediate(self, mode: int, iteration: int, *others: Any) -> None:
        self._iterations = iteration

    def solve(self, **options: Any) -> OptimizeResult:
        import cyipopt

        rows = self._rows
        solver = cyipopt.Problem(self._x0.size, rows.lower.size, self, *self._box, rows.lower, rows.upper)
        for name, value in ({"print_level": 0, "sb": "yes"} | options).items():
            solver.add_option(name, value)
        x, report = solver.solve(self._x0.copy())
        message = report["status_msg"].decode()
        return OptimizeResult(x=x, success=report["status"] in (0, 1), message=message, nit=self._iterations)
