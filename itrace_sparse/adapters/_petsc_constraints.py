"""Constraints whose rows are a Vec's entries, and whose Jacobian is a Mat."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import NonlinearConstraint

from ..arrays import Vector
from ._petsc_objects import as_csr, has_entries, several_ranks
from ._shared import operator


def as_linear_map(matrix: Any, rows: Any = True, columns: Any = True) -> Any:
    """A copy on one rank, and otherwise an operator. `rows` and `columns` scale it, or mask it."""
    source, target = matrix.createVecs()
    rows, columns = np.ones(target.getLocalSize()) * rows, np.ones(source.getLocalSize()) * columns
    if several_ranks(matrix) is None and has_entries(matrix):
        return scipy.sparse.diags_array(rows) @ as_csr(matrix) @ scipy.sparse.diags_array(columns)

    def forwards(v: Vector) -> Vector:
        source.array_w[:] = columns * v
        matrix.mult(source, target)
        return rows * target.array_r

    def backwards(w: Vector) -> Vector:
        target.array_w[:] = rows * w
        matrix.multTranspose(target, source)
        return columns * source.array_r

    return operator((rows.size, columns.size), forwards, backwards)


def split_rows(fun: Callable[..., Any], lb: Any, ub: Any, jac: Any, hess: Any = None) -> NonlinearConstraint:
    constraint = NonlinearConstraint(fun, lb, ub, jac, hess)
    constraint.split = True
    return constraint


def of_tao(tao: Any, kind: str, call: Callable[..., Any]) -> NonlinearConstraint:
    """`kind` is "equality" or "inequality", which TAO takes as c(x) ≥ 0. `call` runs a callback by name."""
    values = getattr(tao, f"get{kind.title()}Constraints")()[0]

    def fun(x: Vector) -> Vector:
        call(f"{kind}_constraints", x, values)
        return values.array_r.copy()

    def jac(x: Vector) -> Any:
        matrix, approximation = getattr(tao, f"getJacobian{kind.title()}")()[:2]
        call(f"jacobian_{kind}", x, matrix, approximation)
        return as_linear_map(matrix)

    given = tao.getAttr(f"__jacobian_{kind}__")
    return split_rows(fun, 0.0, 0.0 if kind == "equality" else np.inf, jac if given else "2-point")
