"""A UFL form as a constraint: a functional is one row, and a linear form has one for each test function."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from ..arrays import Vector
from ._dolfinx_forms import (
    as_conditions,
    assemble_matrix,
    assemble_scalar,
    assemble_vector,
    check_dependence,
    held_entries,
)
from ._petsc_constraints import as_linear_map, split_rows
from ._quadrature import with_fixed_quadrature
from ._shared import load


class FormRows:
    def __init__(
        self, form: Any, u: Any, bcs: Iterable[Any], free: Any, store: Callable[[Vector], None], comm: Any,
        form_options: dict[str, Any],
    ) -> None:  # fmt: skip
        """`free` marks the unknowns that no condition holds. The rows that `bcs` hold are zero."""
        self._fem, ufl = load("dolfinx.fem"), load("ufl")
        if not isinstance(form, ufl.Form) or len(form.arguments()) > 1:
            raise TypeError("A constraint must be a UFL functional, or a form with one test function.")
        check_dependence("The constraint", form, u)
        self._free, self._store, self._comm, self._options = free, store, comm, form_options
        self._is_functional, space = not form.arguments(), u.function_space
        parts = with_fixed_quadrature(form)
        varying = [part for part in parts if u in part.coefficients()]
        self._values = self._fem.form(parts, **form_options)
        self._slopes, self._jacobian = self._compiled([ufl.derivative(part, u) for part in varying])
        if self._is_functional:
            self._work = self._fem.Function(space).x
        else:
            test_space = form.arguments()[0].ufl_function_space()
            self._rows = ~held_entries(as_conditions(bcs, test_space, "the test function"), test_space)
            self._work, self._weights = self._fem.Function(test_space).x, self._fem.Function(test_space)
            varying = [ufl.action(part, self._weights) for part in varying]
        test, trial = ufl.TestFunction(space), ufl.TrialFunction(space)
        self._curvatures, self._hessian = self._compiled(
            [ufl.derivative(ufl.derivative(part, u, test), u, trial) for part in varying]
        )

    def _compiled(self, parts: list[Any]) -> tuple[list[Any], Any]:
        """Those that do not vanish, and if they are bilinear a matrix with room for them all."""
        parts = [part for part in parts if not load("ufl.algorithms").expand_derivatives(part).empty()]
        forms = self._fem.form(parts, **self._options) if parts else []
        if not (parts and len(parts[0].arguments()) == 2):
            return forms, None
        return forms, load("dolfinx.fem.petsc").create_matrix(self._fem.form(sum(parts), **self._options))

    def _fun(self, x: Vector) -> Any:
        self._store(x)
        if self._is_functional:
            return assemble_scalar(self._values, self._comm)
        return assemble_vector(self._values, self._work, self._rows, self._comm)

    def _jac(self, x: Vector) -> Any:
        self._store(x)
        if self._is_functional:
            return assemble_vector(self._slopes, self._work, self._free, self._comm)[np.newaxis]
        assemble_matrix(self._slopes, self._jacobian, self._comm)
        return as_linear_map(self._jacobian, self._rows, self._free)

    def _hess(self, x: Vector, multipliers: Vector) -> Any:
        self._store(x)
        if not self._is_functional:
            self._weights.x.array[: self._rows.size] = multipliers * self._rows
            self._weights.x.scatter_forward()
        assemble_matrix(self._curvatures, self._hessian, self._comm)
        factor = multipliers[0] if self._is_functional else 1.0
        return as_linear_map(self._hessian, factor * self._free, self._free)

    def between(self, lb: Any, ub: Any) -> NonlinearConstraint:
        hess = self._hess if self._curvatures else None
        if self._is_functional:
            return NonlinearConstraint(self._fun, lb, ub, self._jac, hess)
        lb, ub = np.where(self._rows, lb, 0.0), np.where(self._rows, ub, 0.0)
        return split_rows(self._fun, lb, ub, self._jac, hess)
